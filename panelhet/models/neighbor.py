"""The nearest-neighbour fixed effects model."""

from __future__ import annotations

from typing import Any

import pandas as pd

from panelhet.core.neighbor import Neighborhood
from panelhet.models.matching import OneSampleModel
from panelhet.options import check_count, checked_keywords


class NeighborFE(OneSampleModel):
    """OLS on differences from the means of each entity's and each period's nearest neighbours.

    It keeps more degrees of freedom than pairs do. This estimator is not in Freeman and Weidner's
    paper, and the evidence for it is simulation.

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
    n_neighbors : int
        How many neighbours each entity and each period has.
    n_factors, n_proxies, proxies
        As in `GroupedFE`, but with joint proxies by default.
    """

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
        n_neighbors: int = 5,
        n_factors: int | str | None = None,
        n_proxies: int | None = None,
        proxies: str | tuple[pd.DataFrame, pd.DataFrame] = "joint",
    ) -> None:
        self.n_neighbors = count = check_count("n_neighbors", n_neighbors, 1)
        panel = self._read(endog, exog, entity, time, weights, missing, aggregate)
        self._settle_proxies(endog, panel, n_factors, n_proxies, proxies, n_neighbors=count)

    def _matcher(self) -> Neighborhood:
        return Neighborhood(self.n_neighbors)

    def _facts(self) -> dict[str, Any]:
        return super()._facts() | {
            "estimator": "Neighbor fixed effects",
            "effects": "Neighbor",
            "n_neighbors": self.n_neighbors,
        }
