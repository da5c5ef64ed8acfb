"""The split-sample grouped fixed effects model."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pandas as pd

from panelhet.core.estimator import Estimator
from panelhet.core.grid import Grid
from panelhet.core.matching.nearest import Metric
from panelhet.core.matching.split import SplitSample
from panelhet.fitting.fit import Fit, Setup
from panelhet.fitting.notices import Notice
from panelhet.fitting.settings import BiasCorrection
from panelhet.models.common.base import PanelModel
from panelhet.models.common.factor_count import Room, room_in
from panelhet.models.common.metrics import check_metric
from panelhet.models.common.proxy_choice import ProxyOptions, ProxySource
from panelhet.models.common.sizing import half_masks, require_room
from panelhet.options import checked_keywords
from panelhet.panel.panel import Panel
from panelhet.panel.read import DataOptions


@dataclass(frozen=True, eq=False)
class SplitOptions(ProxyOptions):
    name, shown, divisor = "SplitGroupedFE", ("n_factors", "n_proxies", "metric"), 2
    title = "Split-sample grouped"
    metric: Metric = "euclidean"

    def estimator(self, panel: Panel, proxies: ProxySource, own: dict[str, Any]) -> Estimator:
        own["metric"] = check_metric(self.metric)
        return SplitSample(proxies, own["metric"])

    def room(self, panel: Panel) -> Room:
        return room_in(panel, masks=half_masks(panel.grid.observed))

    def prepare(self, setup: Setup, correction: BiasCorrection) -> BiasCorrection:
        if correction.name == "jackknife":
            panel, count = setup.panel, setup.options["n_factors"] or 0
            quarters = [m for half in half_masks(panel.grid.observed) for m in half_masks(half)]
            works = room_in(panel, masks=quarters)
            require_room(works, "n_factors", count, 1, panel, "the jackknife of the split")
        return super().prepare(setup, correction)

    def notices(self, fit: Fit, grid: Grid) -> Iterator[Notice]:
        yield from super().notices(fit, grid)
        yield Notice(
            "Groups are counted over the four blocks, "
            "whose halves follow the order of the entities' labels."
        )


class SplitGroupedFE(PanelModel):
    """The grouped estimator with groups that do not depend on the outcomes they are applied to.

    The panel is cut into four blocks, by halves of the entities in the order of their labels and
    halves of the periods. A block's entities are clustered on proxies from the other periods, and
    its periods on proxies from the other entities. A unit too thinly observed there to have
    proxies stays unmatched, and the summary counts its rows.

    Parameters
    ----------
    endog, exog, entity, time, weights, missing, aggregate, freq, trends, absorb
        As in `GroupedFE`.
    endogenous, instruments
        As in `GroupedFE`.
    n_factors, n_proxies, proxies, metric
        As in `GroupedFE`, with the defaults of a panel of N // 2 by T // 2.

    References
    ----------
    Freeman, H. and Weidner, M. (2023). Linear panel regressions with two-way unobserved
    heterogeneity. Journal of Econometrics 237(1), 105498.
    """

    _options_type = SplitOptions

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
        n_factors: int | str | None = None,
        n_proxies: int | None = None,
        proxies: str | tuple[pd.DataFrame, pd.DataFrame] = "factors",
        metric: Metric = "euclidean",
    ) -> None:
        how = DataOptions(
            entity, time, weights, missing, aggregate, freq, trends, absorb, endogenous, instruments
        )
        options = SplitOptions(n_factors, n_proxies, proxies, metric)
        super().__init__(endog, exog, how, options)
