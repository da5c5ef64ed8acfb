"""The nearest-neighbour fixed effects model."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from panelhet.core.estimator import Estimator
from panelhet.core.matching.neighbor import Neighborhood
from panelhet.core.matching.one_sample import OneSample
from panelhet.models.common.base import PanelModel
from panelhet.models.common.proxy_choice import ProxyOptions, ProxySource
from panelhet.options import check_count, checked_keywords
from panelhet.panel.panel import Panel
from panelhet.panel.read import DataOptions


@dataclass(frozen=True, eq=False)
class NeighborOptions(ProxyOptions):
    name, shown = "NeighborFE", ("n_factors", "n_proxies", "n_neighbors")
    title, effects_name = "Neighbor fixed effects", "Neighbor"
    proxies: Any = "joint"
    n_neighbors: int = 5

    def estimator(self, panel: Panel, proxies: ProxySource, own: dict[str, Any]) -> Estimator:
        own["n_neighbors"] = check_count("n_neighbors", self.n_neighbors, 1)
        return OneSample(Neighborhood(own["n_neighbors"]), proxies)


class NeighborFE(PanelModel):
    """OLS on differences from the means of each entity's and each period's nearest neighbours.

    It keeps more degrees of freedom than pairs do. This estimator is not in Freeman and Weidner's
    paper, and the evidence for it is simulation.

    Parameters
    ----------
    endog, exog, entity, time, weights, missing, aggregate, freq, trends, absorb
        As in `GroupedFE`.
    endogenous, instruments
        As in `GroupedFE`.
    n_neighbors : int
        How many neighbours each entity and each period has.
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
        n_neighbors: int = 5,
        n_factors: int | str | None = None,
        n_proxies: int | None = None,
        proxies: str | tuple[pd.DataFrame, pd.DataFrame] = "joint",
    ) -> None:
        how = DataOptions(
            entity, time, weights, missing, aggregate, freq, trends, absorb, endogenous, instruments
        )
        options = NeighborOptions(n_factors, n_proxies, proxies, n_neighbors)
        super().__init__(endog, exog, how, options)
