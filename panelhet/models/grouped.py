"""The two-way grouped fixed effects model."""

from __future__ import annotations

from typing import Any

import pandas as pd

from panelhet.core.arrays import Array
from panelhet.core.estimate import Estimate
from panelhet.core.group_operators import GroupOperators
from panelhet.core.grouped import Grouping
from panelhet.core.nearest import Metric
from panelhet.exceptions import OptionError
from panelhet.models.matching import OneSampleModel, check_metric
from panelhet.options import checked_keywords


class GroupedFE(OneSampleModel):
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
    weights, missing, aggregate
        As in `from_formula`.
    n_factors : int or {"ic1", "ic2", "ic3", "er", "gr"}, optional
        The factors of the least squares step, or a criterion that chooses them.
        By default min(N, T) to the power 0.45, rounded, and no fewer than the proxies it supplies.
    n_proxies : int, optional
        The dimension of the proxies. By default min(N, T) // 4, from 1 up to 5 (10 if joint).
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

    _bootstrap_scheme = "groups"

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
        entity_groups: str | pd.Series | None = None,
        time_groups: str | pd.Series | None = None,
    ) -> None:
        self.metric = check_metric(metric)
        panel = self._read(endog, exog, entity, time, weights, missing, aggregate)
        needed = entity_groups is None or time_groups is None
        self._settle_proxies(endog, panel, n_factors, n_proxies, proxies, needed, metric=metric)
        self._grouping = Grouping(
            self.metric,
            self._read_groups("entity_groups", entity_groups, 0),
            self._read_groups("time_groups", time_groups, 1),
        )

    def _read_groups(self, option: str, groups: Any, axis: int) -> Array | None:
        if groups is None:
            return None
        if not isinstance(groups, str | pd.Series | dict):
            raise OptionError(f"{option} must be a column's name, or a Series indexed by label.")
        groups = pd.Series(groups) if isinstance(groups, dict) else groups
        self._options[option] = self._panel.align(groups, axis, option).copy()
        return pd.factorize(self._options[option])[0]

    def _matcher(self) -> Grouping:
        return self._grouping

    def _groups(self, estimate: Estimate, axis: int) -> Array:
        operators = estimate.operators
        assert isinstance(operators, GroupOperators)
        return (operators.entity_groups, operators.time_groups)[axis][:, None]

    def _facts(self) -> dict[str, Any]:
        return super()._facts() | {"estimator": "Grouped fixed effects", "effects": "Grouped"}
