"""The nearest-neighbour fixed effects model."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from panelhet.core.estimator import Estimator
from panelhet.core.grid import Grid
from panelhet.core.matching.neighbor import Neighborhood
from panelhet.core.matching.one_sample import OneSample
from panelhet.fitting.fit import Fit, Setup
from panelhet.fitting.notices import Notice
from panelhet.models.common.base import PanelModel
from panelhet.models.common.proxy_choice import ProxyOptions, ProxySource
from panelhet.options import check_count, check_flag, checked_keywords
from panelhet.panel.panel import Panel
from panelhet.panel.read import DataOptions

_MOST_NEIGHBORS = 8


@dataclass(frozen=True, eq=False)
class NeighborOptions(ProxyOptions):
    name, shown = "NeighborFE", ("n_factors", "n_proxies", "n_neighbors", "cell_weights")
    title, effects_name = "Neighbor fixed effects", "Neighbor"
    proxies: Any = "joint"
    n_neighbors: Any = None
    cell_weights: Any = True

    def set_up(self, panel: Panel) -> Setup:
        setup = super().set_up(panel)
        return replace(setup, asked=setup.asked | {"n_neighbors": self.n_neighbors})

    def estimator(self, panel: Panel, proxies: ProxySource, own: dict[str, Any]) -> Estimator:
        asked = _usual_neighbors(panel) if self.n_neighbors is None else self.n_neighbors
        own["n_neighbors"] = check_count("n_neighbors", asked, 1)
        own["cell_weights"] = check_flag("cell_weights", self.cell_weights)
        return OneSample(Neighborhood(own["n_neighbors"], own["cell_weights"]), proxies)

    def notices(self, fit: Fit, grid: Grid) -> Iterator[Notice]:
        yield from super().notices(fit, grid)
        if self.cell_weights and fit.setup.options["n_neighbors"] > 1:
            yield Notice("Cells where h is steep weigh less, which assumes one β for all cells.")


def _usual_neighbors(panel: Panel) -> int:
    """Return √min(N, T), rounded up, as far as the halves of a jackknife have room for it."""
    size = min(panel.grid.shape)
    return max(1, min(_MOST_NEIGHBORS, math.ceil(size**0.5), size // 2 - 1))


class NeighborFE(PanelModel):
    """Regression on differences from the means of the nearest entities and the nearest periods.

    It keeps more degrees of freedom than pairs do. This estimator is not in Freeman and Weidner's
    paper, and the evidence for it is simulation.

    Parameters
    ----------
    endog, exog, entity, time, weights, missing, aggregate, freq, trends, absorb
        As in `GroupedFE`.
    endogenous, instruments
        As in `GroupedFE`.
    n_neighbors : int, optional
        How many neighbours each entity and each period has. By default the square root of
        min(N, T), rounded up, and at most 8.
    cell_weights : bool
        Whether to weigh down the cells where h is steep, which carry most of the bias. This
        assumes one β for all cells, as the model does. If effects differ, it changes their average.
    n_factors, n_proxies, proxies
        As in `GroupedFE`, but with joint proxies by default.
    """

    _options_type = NeighborOptions
    metric = "euclidean"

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
        freq: str | None = None,
        trends: int = 0,
        absorb: Any = None,
        endogenous: Any = None,
        instruments: Any = None,
        n_neighbors: int | None = None,
        cell_weights: bool = True,
        n_factors: int | str | None = None,
        n_proxies: int | None = None,
        proxies: str | tuple[pd.DataFrame, pd.DataFrame] = "joint",
    ) -> None:
        how = DataOptions(
            entity, time, weights, missing, aggregate, freq, trends, absorb, endogenous, instruments
        )
        options = NeighborOptions(n_factors, n_proxies, proxies, n_neighbors, cell_weights)
        super().__init__(endog, exog, how, options)
