"""The split-sample grouped fixed effects model. The method is in core/matching/split.py."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

from panelhet.core.estimator import Estimator
from panelhet.core.matching.nearest import Metric
from panelhet.core.matching.proxies import Points, ProxyRule
from panelhet.core.matching.split import SplitSample
from panelhet.core.sample import Sample
from panelhet.fitting.fit import Fit
from panelhet.fitting.notices import Notice
from panelhet.fitting.settings import BiasCorrection
from panelhet.models.common.base import PanelModel
from panelhet.models.common.matching import MatchingOptions, check_metric
from panelhet.models.common.sizing import IsFeasible, feasible_in, four_halves, require_feasible
from panelhet.options import takes_keywords_of
from panelhet.panel.panel import Panel
from panelhet.panel.read import DataOptions


@dataclass(frozen=True, eq=False)
class SplitOptions(MatchingOptions):
    name, shown, divisor = "SplitGroupedFE", ("n_factors", "n_proxies", "metric"), 2
    title = "Split-sample grouped"
    metric: Metric = "euclidean"

    def feasible_in(self, panel: Panel) -> IsFeasible:
        return feasible_in(panel.sample, parts=four_halves(panel.sample.index))

    def with_matching(self, panel: Panel) -> Self:
        return replace(self, metric=check_metric(self.metric))

    def estimator(self, proxies: ProxyRule | Points) -> Estimator:
        return SplitSample(proxies, self.metric)

    def check_correction(self, panel: Panel, correction: BiasCorrection) -> BiasCorrection:
        if correction.name == "jackknife":
            quarters = [m for half in four_halves(panel.sample.index) for m in four_halves(half)]
            is_feasible, count = feasible_in(panel.sample, parts=quarters), self.n_factors or 0
            require_feasible(
                is_feasible, "n_factors", count, 1, panel, "the jackknife of the split"
            )
        return super().check_correction(panel, correction)

    def notices(self, fit: Fit, sample: Sample) -> Iterator[Notice]:
        yield from super().notices(fit, sample)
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
    endog, exog, entity, time, ...
        The data, and all the options that say how it is read, are as in `GroupedFE`.
    n_factors, n_proxies, proxies, metric
        As in `GroupedFE`, with the defaults of a panel of N // 2 by T // 2.

    References
    ----------
    Freeman, H. and Weidner, M. (2023). Linear panel regressions with two-way unobserved
    heterogeneity. Journal of Econometrics 237(1), 105498.
    """

    _options_type = SplitOptions

    @takes_keywords_of(SplitOptions, DataOptions)
    def __init__(self, endog: Any, exog: Any, **options: Any) -> None:
        super().__init__(endog, exog, **options)
