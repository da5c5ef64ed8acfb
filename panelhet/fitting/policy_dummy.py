"""The warning for a policy dummy in an estimator that learns h from the treated rows too."""

from collections.abc import Iterator

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from panelhet.core.arrays import Array
from panelhet.core.index import PanelIndex
from panelhet.exceptions import show_some
from panelhet.fitting.notices import Notice
from panelhet.panel.panel import Panel


def policy_dummy_notices(panel: Panel, learners: str) -> Iterator[Notice]:
    """Name the dummies that stay on, except those of an event study, whose effects may change."""
    sample = panel.sample
    of_events = {name for columns in panel.events.values() for name in columns.values()}
    names = [
        name
        for name, values in zip(sample.names, sample.x, strict=True)
        if name not in of_events and _stays_on(values, sample.index)
    ]
    if names:
        yield Notice(
            f"{show_some(names)} is a dummy that stays on, like a policy. If its effect changes "
            f"over time, the {learners} take that change for heterogeneity, and the coefficient "
            "can be far from the average effect. TreatmentEffects allows for such a change.",
            SpecificationWarning,
        )


def _stays_on(values: Array, index: PanelIndex) -> bool:
    """Tell whether (n,) values, in order of entity and time, switch one way and then last."""
    if len(np.unique(values[:100])) > 2:  # most regressors are ruled out at no cost
        return False
    entity = index.entity
    changes = np.diff(values) * (np.diff(entity) == 0)
    switches = np.flatnonzero(changes) + 1
    if not len(switches) or np.ptp(changes[switches - 1]) or len(np.unique(values)) > 2:
        return False
    # An effect in an entity's last period alone has no time to change.
    return bool((np.append(entity, -1)[switches + 1] == entity[switches]).any())
