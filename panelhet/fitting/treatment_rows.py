"""A panel and its treatment as the arrays by row that the imputations take."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from panelhet.core.arrays import Array, renumber
from panelhet.core.effects.sides import all_terms
from panelhet.core.effects.sparse_effects import Dummies
from panelhet.core.sample import Sample
from panelhet.core.treatment.data import TreatmentData
from panelhet.exceptions import PanelDataError
from panelhet.fitting.clusters import label_cells
from panelhet.fitting.notices import Notice
from panelhet.panel.adoption import Adoption, show_entities
from panelhet.panel.panel import Panel
from panelhet.panel.starts import calendar_steps


@dataclass(frozen=True, eq=False)
class TreatmentRows:
    """The n rows used, in the order of the panel's sample."""

    data: TreatmentData
    source_rows: Array  # (n,) the position in the user's data of each row, or of one in its cell
    event_time: Array  # (n,) as in `Adoption`

    @classmethod
    def of(cls, panel: Panel, adoption: Adoption, cluster: Array | None = None) -> "TreatmentRows":
        """Lay out a panel. ``cluster`` (n,) has codes from zero; by default, the entities'."""
        sample, layout = panel.sample.by_observation(), panel.layout
        entity = sample.index.entity
        source_rows = np.empty(sample.nobs, int)
        source_rows[layout.places] = np.flatnonzero(layout.used)
        treated = adoption.treated[source_rows] == 1
        steps = calendar_steps(panel.source.time)[layout.periods]
        # An entity whose treatment lies beyond its rows is a control like any other.
        start = np.full(sample.shape[0], len(steps))
        start[entity[treated]] = np.searchsorted(steps, adoption.start[source_rows[treated]])
        data = TreatmentData(
            y=sample.y,
            x=sample.x,
            weights=None if panel.weights_name is None else sample.weights,
            entity=entity,
            time=sample.index.time,
            treated=treated,
            cluster=entity if cluster is None else cluster,
            steps=sample.calendar,
            start=start,
            names=sample.names,
            absorbed=_absorbed(sample),
            rounding=sample.rounding,
        )
        event_time = np.where(start[entity] < len(steps), adoption.event_time[source_rows], np.nan)
        return cls(data, source_rows, event_time)


def _absorbed(sample: Sample) -> tuple[tuple[Array, Array], ...]:
    """Return the absorbed terms' codes and values, with slopes that are free of their origin."""
    if not sample.absorbed:
        return ()
    effects = all_terms(replace(sample, absorbed=()), "twoway")
    return tuple(Dummies([*effects, *sample.absorbed], sample.index).columns()[len(effects) :])


def with_treatment_known(panel: Panel, adoption: Adoption) -> Panel:
    """Leave out the rows whose treatment is missing, as those with any other missing value are."""
    unknown = np.isnan(adoption.treated) & panel.layout.used
    if not unknown.any():
        return panel
    if panel.missing == "raise":
        raise PanelDataError(
            f"{adoption.name} is missing in {panel.source.show_rows(unknown)}. "
            "Pass missing='drop' to leave such rows out."
        )
    kept = np.ones(len(panel.sample.observations), bool)
    kept[panel.layout.places[unknown[panel.layout.used]]] = False
    return panel.keep(kept, f"missing {adoption.name}")


def without_lone_controls(panel: Panel, adoption: Adoption) -> tuple[Panel, list[Notice]]:
    """Leave out controls seen in one period, which would count as clusters but show no change."""
    entity, used = panel.sample.index.entity, panel.layout.used
    alone = np.bincount(entity)[entity] == 1
    alone[panel.layout.rows[adoption.treated[used] == 1]] = False
    if not alone.any():
        return panel, []
    rows = np.flatnonzero(used)[alone[panel.layout.rows]]
    notice = Notice(
        f"Left out {show_entities(panel.source, rows)} seen in one period, which shows no change.",
        ValueWarning,
        "Check the labels or, to silence this, drop those units beforehand.",
    )
    return panel.keep(~alone, "unit with too few observations"), [notice]


def entity_clusters(panel: Panel, groups: Any) -> tuple[Array | None, str]:
    """Return the (n,) codes of clusters that hold whole entities, and their name."""
    ways = label_cells(panel, groups)
    if not ways:
        return None, panel.entity_name
    if len(ways) > 1:
        raise PanelDataError("TreatmentEffects clusters in one way. Give one column as groups.")
    codes, name = renumber(ways[0][0]), ways[0][1]
    entity = panel.sample.observations.index.entity
    of_entity = np.empty(len(panel.entities), int)
    of_entity[entity] = codes
    if (split := of_entity[entity] != codes).any():
        rows = np.flatnonzero(panel.layout.used)[split[panel.layout.places]]
        raise PanelDataError(
            f"A cluster must hold whole entities, but {name} varies within "
            f"{show_entities(panel.source, rows)}. Cluster by the entity, or by something coarser."
        )
    return codes, name
