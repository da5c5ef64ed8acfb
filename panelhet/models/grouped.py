"""The two-way grouped fixed effects model.

The method is `Grouped.fit` in core/matching/grouped.py, which has the paper's three steps: least
squares with factors gives proxies, units are clustered on them, and OLS has the groups' effects.
This file only turns the user's options into its arguments. `fit` calls it through
fitting/run.py, and takes the covariance from fitting/covariances.py.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import pandas as pd

from panelhet.core.estimator import Estimator
from panelhet.core.matching.grouped import Grouped
from panelhet.core.matching.nearest import Metric
from panelhet.core.matching.proxies import Points, ProxyRule
from panelhet.exceptions import OptionError
from panelhet.models.common.base import PanelModel
from panelhet.models.common.matching import MatchingOptions, check_metric
from panelhet.options import takes_keywords_of
from panelhet.panel.panel import Panel
from panelhet.panel.read import DataOptions


@dataclass(frozen=True, eq=False)
class GroupedOptions(MatchingOptions):
    name, shown = "GroupedFE", ("n_factors", "n_proxies", "metric")
    title = "Grouped fixed effects"
    metric: Metric = "euclidean"
    entity_groups: Any = None
    time_groups: Any = None

    @property
    def needs_proxies(self) -> bool:
        return self.entity_groups is None or self.time_groups is None

    def with_matching(self, panel: Panel) -> Self:
        return replace(
            self,
            metric=check_metric(self.metric),
            entity_groups=_read_groups(panel, "entity_groups", self.entity_groups, 0),
            time_groups=_read_groups(panel, "time_groups", self.time_groups, 1),
        )

    def estimator(self, proxies: ProxyRule | Points) -> Estimator:
        given = self.entity_groups, self.time_groups
        codes = (None if groups is None else pd.factorize(groups)[0] for groups in given)
        return Grouped(proxies, self.metric, *codes)


def _read_groups(panel: Panel, option: str, groups: Any, axis: int) -> pd.Series | None:
    if groups is None:
        return None
    if not isinstance(groups, str | pd.Series | dict):
        raise OptionError(f"{option} must be a column's name, or a Series indexed by label.")
    groups = pd.Series(groups) if isinstance(groups, dict) else groups
    return panel.align(groups, axis, option).copy()


class GroupedFE(PanelModel):
    """Freeman and Weidner's grouped estimator, which differences h out among similar units.

    Entities and periods are each clustered into groups of two or three on proxies for α and γ.
    OLS then has an effect for each entity in each group of periods, and for each period in each
    group of entities.

    Parameters
    ----------
    endog : array_like
        The outcome, one value for each row.
    exog : array_like
        The regressors, one column each.
    entity, time : array_like, optional
        Each row's labels. By default, the two levels of ``endog``'s index.
    weights, missing, aggregate, freq, trends, absorb, collinear
        As in `from_formula`.
    endogenous : str, int or list of these, optional
        The columns of ``exog`` to instrument, by name or position.
    instruments : array_like, optional
        The excluded instruments, one column each.
    n_factors : int or {"ic1", "ic2", "ic3", "er", "gr", "parallel"}, optional
        The factors of the least squares step, or a criterion that chooses them.
        By default min(N, T) to the power 0.45, rounded, and no fewer than the proxies it supplies.
    n_proxies : int, optional
        The dimension of the proxies. By default min(N, T) // 4, from 1 up to 5. If joint, it is
        for each variable: min(N, T) // 3 up to 20 or, if more, min(N, T) // 2 up to 8.
    proxies : {"factors", "joint"} or pair of DataFrame
        "factors", the paper's, are the leading loadings and factors. "joint" proxies also use the
        regressors. Your own are a frame indexed by entity and a frame indexed by period.
    metric : str or callable
        Any metric of `scipy.spatial.distance.cdist`. Those other than Euclidean, city block and
        Chebyshev distance take time quadratic in the number of units.
    entity_groups, time_groups : str or Series, optional
        Groups of your own, of any size: a column of the data, or a Series indexed by label.
        That side is then not clustered.

    References
    ----------
    Freeman, H. and Weidner, M. (2023). Linear panel regressions with two-way unobserved
    heterogeneity. Journal of Econometrics 237(1), 105498.
    """

    _options_type = GroupedOptions

    @takes_keywords_of(GroupedOptions, DataOptions)
    def __init__(self, endog: Any, exog: Any, **options: Any) -> None:
        super().__init__(endog, exog, **options)
