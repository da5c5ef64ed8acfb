"""The split-sample grouped fixed effects model."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import pandas as pd

from panelhet.core.arrays import Array
from panelhet.core.estimate import Estimate
from panelhet.core.grid import Grid
from panelhet.core.halves import Part
from panelhet.core.nearest import Metric
from panelhet.core.profile import Solver
from panelhet.core.split import SplitOperators, fit_split
from panelhet.models.matching import MatchingModel, check_metric
from panelhet.models.notices import Notice
from panelhet.models.settings import BiasCorrection, Settings
from panelhet.models.sizing import half_masks, has_room, require_room
from panelhet.options import checked_keywords
from panelhet.panel import Panel


class SplitGroupedFE(MatchingModel):
    """The grouped estimator with groups that do not depend on the outcomes they are applied to.

    The panel is cut into four blocks, by halves of the entities in the order of their labels and
    halves of the periods. A block's entities are clustered on proxies from the other periods, and
    its periods on proxies from the other entities. A unit too thinly observed there to have
    proxies stays unmatched, and the summary counts its rows.

    Parameters
    ----------
    endog : array_like
        The outcome, one value for each row.
    exog : array_like
        The regressors, one column each.
    entity, time : array_like, optional
        Each row's labels. By default, the two levels of ``endog``'s index.
    weights, missing, aggregate
        As in `from_formula`.
    n_factors, n_proxies, proxies, metric
        As in `GroupedFE`, with the defaults of a panel of N // 2 by T // 2.

    References
    ----------
    Freeman, H. and Weidner, M. (2023). Linear panel regressions with two-way unobserved
    heterogeneity. Journal of Econometrics 237(1), 105498.
    """

    _bootstrap_scheme = "groups"
    _proxy_divisor = 2

    @checked_keywords
    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        entity: Any = None,
        time: Any = None,
        weights: Any = None,
        missing: str = "drop",
        aggregate: str | None = None,
        n_factors: int | str | None = None,
        n_proxies: int | None = None,
        proxies: str | tuple[pd.DataFrame, pd.DataFrame] = "factors",
        metric: Metric = "euclidean",
    ) -> None:
        self.metric = check_metric(metric)
        panel = self._read(endog, exog, entity, time, weights, missing, aggregate)
        self._settle_proxies(endog, panel, n_factors, n_proxies, proxies, metric=metric)

    def _room(self, panel: Panel) -> Callable[[int], bool]:
        return _room_in(half_masks(panel.grid.observed), len(panel.grid.x))

    def _prepare(self, correction: BiasCorrection) -> BiasCorrection:
        if correction.name == "jackknife":
            grid = self._panel.grid
            quarters = [mask for half in half_masks(grid.observed) for mask in half_masks(half)]
            works, count = _room_in(quarters, len(grid.x)), self.n_factors or 0
            require_room(works, "n_factors", count, 1, self._panel, "the jackknife of the split")
        return super()._prepare(correction)

    def _estimate(self, grid: Grid, solver: Solver) -> Estimate:
        return fit_split(grid, self._supplied or self._rule(solver), self.metric)

    def _estimate_half(self, part: Part, full: Estimate, settings: Settings) -> Estimate:
        if self._supplied is None:
            return self._estimate(part.grid, settings.solver)
        points = self._supplied[0][part.rows], self._supplied[1][part.columns]
        return fit_split(part.grid, points, self.metric)

    def _groups(self, estimate: Estimate, axis: int) -> Array:
        operators = estimate.operators
        assert isinstance(operators, SplitOperators)
        return (operators.flipped() if axis else operators).entity_groups()

    def _own_notices(self, grid: Grid, estimate: Estimate, settings: Settings) -> Iterator[Notice]:
        yield from super()._own_notices(grid, estimate, settings)
        yield Notice("Groups are counted over the four blocks.")

    def _facts(self) -> dict[str, Any]:
        return super()._facts() | {"estimator": "Split-sample grouped", "effects": "Grouped"}


def _room_in(masks: list[Array], n_terms: int) -> Callable[[int], bool]:
    return lambda count: all(has_room(mask, n_terms, count) for mask in masks)
