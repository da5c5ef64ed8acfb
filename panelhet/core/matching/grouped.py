"""The two-way grouped fixed effects estimator."""

from __future__ import annotations

from dataclasses import dataclass, replace

from panelhet.core.arrays import Array, renumber
from panelhet.core.estimate import Estimate
from panelhet.core.grid import Grid
from panelhet.core.matching.differenced import Points, regress_transformed
from panelhet.core.matching.group_operators import remove_group_effects
from panelhet.core.matching.nearest import Metric
from panelhet.core.matching.pairing import cluster
from panelhet.core.regression import within

GROUP_EFFECTS = "the group effects"


@dataclass(frozen=True, eq=False)
class Grouping:
    """How groups are formed: by clustering under ``metric``, except on a side that has them."""

    metric: Metric = "euclidean"
    entity_groups: Array | None = None
    time_groups: Array | None = None

    def take(self, rows: Array, columns: Array) -> Grouping:
        """Return the grouping of a part of the panel."""
        return replace(
            self,
            entity_groups=None if self.entity_groups is None else self.entity_groups[rows],
            time_groups=None if self.time_groups is None else self.time_groups[columns],
        )

    def fit(self, grid: Grid, proxies: Points) -> Estimate:
        """Form the groups, and run OLS without their effects."""
        base = within(grid, "twoway")
        entity_groups, time_groups = (
            cluster(points, self.metric) if given is None else renumber(given)
            for points, given in zip(proxies, (self.entity_groups, self.time_groups), strict=True)
        )
        transformed, operators = remove_group_effects(
            base.grid.stacked(), grid.weights, entity_groups, time_groups
        )
        estimate = regress_transformed(base, transformed, operators, GROUP_EFFECTS)
        return replace(estimate, proxies=proxies)
