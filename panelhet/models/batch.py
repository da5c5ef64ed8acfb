"""Fits several models on one sample, sharing their common steps."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from panelhet.exceptions import PanelDataError
from panelhet.models.clusters import drop_unlabelled, read_clusters
from panelhet.models.notices import Notice, issue
from panelhet.models.results import PanelResults
from panelhet.models.settings import Settings
from panelhet.models.sizing import drop_thin_units
from panelhet.panel import Panel

if TYPE_CHECKING:
    from panelhet.models.base import PanelModel

Builder = Callable[[Panel], "PanelModel"]
Outcome = tuple[PanelResults | None, list[Notice]]

# One demanding model must not take more than this share of the rows from all the others.
_LARGEST_LOSS = 0.25


def fit_on_one_sample(panel: Panel, jobs: Sequence[tuple[Builder, Settings]]) -> list[Outcome]:
    """Return each job's results and notices or, if it cannot be fitted, None and the reason."""
    groups = jobs[0][1].covariance.options.get("groups")
    panel = drop_unlabelled(panel, groups)
    if groups is not None:
        read_clusters(panel, groups)  # a fault here is the user's to mend, not one estimator's
    panel, notices = drop_thin_units(panel, _common_minimum(panel, [build for build, _ in jobs]))
    issue(notices)
    shared = panel.grid.sharing()
    outcomes: list[Outcome] = []
    for build, settings in jobs:
        try:
            model = build(panel)
            grid = model._panel.grid
            if grid.nobs < shared.nobs:
                raise PanelDataError(
                    f"It needs {model._minimum[0]} observations for each entity and "
                    f"{model._minimum[1]} for each period, which too much of the panel lacks."
                )
            outcomes.append(model._fit(shared if grid is panel.grid else grid.sharing(), settings))
        except PanelDataError as error:
            outcomes.append((None, [Notice(str(error))]))
    return outcomes


def _common_minimum(panel: Panel, builders: Sequence[Builder]) -> tuple[int, int]:
    if panel.grid.weights is None:
        return 1, 1
    models = []
    for build in builders:
        try:
            models.append(build(panel))
        except PanelDataError:
            continue  # the fit itself meets this again, and reports it
    sizes = [model._panel.grid.nobs for model in models if min(model._minimum) > 1]
    enough = (1 - _LARGEST_LOSS) * max(sizes, default=0)
    minima = [model._minimum for model in models if model._panel.grid.nobs >= enough]
    return max((m[0] for m in minima), default=1), max((m[1] for m in minima), default=1)
