"""The two-way grouped fixed effects estimator."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from panelhet.core.arrays import Array, members, renumber
from panelhet.core.effects.sides import absorbed_effects
from panelhet.core.estimate import Estimate
from panelhet.core.matching.beside_groups import regress_on_groups
from panelhet.core.matching.differenced import Points
from panelhet.core.matching.group_operators import remove_group_effects
from panelhet.core.matching.nearest import Metric
from panelhet.core.matching.pairing import cluster
from panelhet.core.regression import within
from panelhet.core.sample import Sample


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

    def fit(self, sample: Sample, proxies: Points) -> Estimate:
        """Form the groups, and run OLS without their effects."""
        known = absorbed_effects(sample, "twoway")
        sides = zip(
            proxies,
            (self.entity_groups, self.time_groups),
            (known.loadings, known.factors),
            strict=True,
        )
        entity_groups, time_groups = (
            cluster_within(points, side.blocks, self.metric) if given is None else renumber(given)
            for points, given, side in sides
        )
        transformed, operators = remove_group_effects(
            within(sample, "twoway").sample.stacked(), sample.weights, entity_groups, time_groups
        )
        return replace(regress_on_groups(sample, transformed, operators), proxies=proxies)


def cluster_within(points: Array, blocks: Array | None, metric: Metric) -> Array:
    """Cluster within blocks, which absorbs their effects. Units without proxies stay alone."""
    known = ~np.isnan(points[:, 0])
    if blocks is None and known.all():
        return cluster(points, metric)
    first_members = np.arange(len(points))
    for rows in members(np.zeros(len(points), int) if blocks is None else blocks):
        rows = rows[known[rows]]
        groups = cluster(points[rows], metric)
        first_members[rows] = rows[np.unique(groups, return_index=True)[1]][groups]
    # Those that stay alone come last.
    return renumber(first_members + len(points) * ~known)
