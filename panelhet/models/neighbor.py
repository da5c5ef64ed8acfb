"""The nearest-neighbour fixed effects model. The method is in core/matching/neighbor.py."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

from panelhet.core.estimator import Estimator
from panelhet.core.matching.neighbor import Neighbor
from panelhet.core.matching.proxies import Points, ProxyRule
from panelhet.core.sample import Sample
from panelhet.fitting.fit import Fit
from panelhet.fitting.notices import Notice
from panelhet.models.common.base import PanelModel
from panelhet.models.common.matching import MatchingOptions
from panelhet.options import check_count, check_flag, takes_keywords_of
from panelhet.panel.panel import Panel
from panelhet.panel.read import DataOptions

# More neighbours average out more noise, but lie further away, which leaves more of h.
_MOST_NEIGHBORS = 8


@dataclass(frozen=True, eq=False)
class NeighborOptions(MatchingOptions):
    name = "NeighborFE"
    shown = ("n_factors", "n_proxies", "n_neighbors", "cell_weights", "metric")
    title, effects_name = "Neighbor fixed effects", "Neighbor"
    proxies: Any = "joint"
    n_neighbors: Any = None
    cell_weights: Any = True

    def with_matching(self, panel: Panel) -> Self:
        count = _default_neighbors(panel) if self.n_neighbors is None else self.n_neighbors
        return replace(
            self,
            n_neighbors=check_count("n_neighbors", count, 1),
            cell_weights=check_flag("cell_weights", self.cell_weights),
        )

    def estimator(self, proxies: ProxyRule | Points) -> Estimator:
        return Neighbor(proxies, "euclidean", self.n_neighbors, self.cell_weights)

    def notices(self, fit: Fit, sample: Sample) -> Iterator[Notice]:
        yield from super().notices(fit, sample)
        if self.cell_weights and self.n_neighbors > 1:
            yield Notice("Poorly matched cells weigh less, which assumes one slope for all cells.")


def _default_neighbors(panel: Panel) -> int:
    """Return √min(N, T), rounded up, as far as the halves of a jackknife have room for it."""
    size = min(panel.sample.shape)
    return max(1, min(_MOST_NEIGHBORS, math.ceil(size**0.5), size // 2 - 1))


class NeighborFE(PanelModel):
    """Regression on differences from the means of the nearest entities and the nearest periods.

    The strong factors of least squares are removed first. This estimator is not in Freeman and
    Weidner's paper, and rests on simulations and on placebo studies with real panels.

    Parameters
    ----------
    endog, exog, entity, time, ...
        The data, and all the options that say how it is read, are as in `GroupedFE`.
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

    @takes_keywords_of(NeighborOptions, DataOptions)
    def __init__(self, endog: Any, exog: Any, **options: Any) -> None:
        super().__init__(endog, exog, **options)
