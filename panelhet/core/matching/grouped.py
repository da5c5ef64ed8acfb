"""Freeman and Weidner's two-way grouped fixed effects estimator."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from panelhet.core.arrays import Array, members, renumber
from panelhet.core.effects.sides import absorbed_effects
from panelhet.core.estimate import Estimate
from panelhet.core.estimator import Solver
from panelhet.core.index import Selection
from panelhet.core.matching.estimator import MatchingEstimator
from panelhet.core.matching.first_step_adjustment import allow_for_first_step
from panelhet.core.matching.group_regression import regress_on_groups
from panelhet.core.matching.nearest import Metric, Space
from panelhet.core.matching.proxies import Points, find_proxies
from panelhet.core.sample import Sample


@dataclass(frozen=True, eq=False)
class Grouped(MatchingEstimator):
    """Groups are formed by clustering, except on a side that has them already."""

    entity_groups: Array | None = None
    time_groups: Array | None = None
    bootstrap_scheme = "groups"

    def fit(self, sample: Sample, solver: Solver) -> Estimate:
        """Run the paper's three steps."""
        sample = sample.sharing()
        # Step 1: fit least squares with factors. Its loadings and factors are proxies for α and γ.
        proxies = find_proxies(sample, self.proxies, solver).refined(sample, self.match)
        # Step 2: cluster the entities, and the periods, into twos and threes with close proxies.
        entity_groups, time_groups = self.cluster(sample, proxies.points)
        # Step 3: run OLS with entity by time-group effects and period by entity-group effects.
        estimate = regress_on_groups(sample, entity_groups, time_groups)
        # For the standard errors alone: the groups rest on step 1's β, whose error carries over.
        return allow_for_first_step(sample, estimate, proxies, self.match)

    def match(self, sample: Sample, points: Points) -> Estimate:
        return regress_on_groups(sample, *self.cluster(sample, points))

    def cluster(self, sample: Sample, points: Points) -> tuple[Array, Array]:
        """Return the (N,) groups of the entities and the (T,) groups of the periods."""
        known = absorbed_effects(sample, "twoway")
        given = self.entity_groups, self.time_groups
        entities, periods = (
            cluster_within(own, side.blocks, self.search_metric) if ids is None else renumber(ids)
            for own, ids, side in zip(points, given, (known.loadings, known.factors), strict=True)
        )
        return entities, periods

    def for_part(self, place: Selection) -> Self:
        entities, periods = self.entity_groups, self.time_groups
        return replace(
            self,
            entity_groups=None if entities is None else entities[place.entities],
            time_groups=None if periods is None else periods[place.periods],
        )


def cluster_within(points: Array, blocks: Array | None, metric: Metric) -> Array:
    """Cluster within blocks, which absorbs their effects. Units without proxies stay alone."""
    known = ~np.isnan(points[:, 0])
    if blocks is None and known.all():
        return pair_up(points, metric)
    first_members = np.arange(len(points))
    for rows in members(np.zeros(len(points), int) if blocks is None else blocks):
        rows = rows[known[rows]]
        groups = pair_up(points[rows], metric)
        first_members[rows] = rows[np.unique(groups, return_index=True)[1]][groups]
    # Those that stay alone come last.
    return renumber(first_members + len(points) * ~known)


def pair_up(points: Array, metric: Metric = "euclidean") -> Array:
    """Cluster (n, d) points into twos and threes, numbered in order of first member.

    The paper merges, over and over, the lone point that is nearest to any other. No group is ever
    closed to newcomers, since a group of four splits at once. So a lone point always joins its
    nearest neighbour, and one pass in order of that distance does the same in O(n log n).
    """
    n = len(points)
    if n < 4:
        return np.zeros(n, dtype=int)
    space = Space(points, metric)
    lengths, neighbours = space.nearest(1)
    order = np.argsort(lengths[:, 0], kind="stable")
    groups: list[tuple[int, ...]] = [()] * n
    for point, neighbour in zip(order.tolist(), neighbours[order, 0].tolist(), strict=True):
        if groups[point]:
            continue
        joined = (*(groups[neighbour] or (neighbour,)), point)
        for group in _best_pairs(space, joined) if len(joined) == 4 else (joined,):
            for member in group:
                groups[member] = group
    return renumber(np.fromiter(map(min, groups), int, n))


def _best_pairs(space: Space, four: tuple[int, ...]) -> tuple[tuple[int, int], ...]:
    a, b, c, d = sorted(four)
    pairings = ((a, b), (c, d)), ((a, c), (b, d)), ((a, d), (b, c))
    ab, ac, ad, bc, bd, cd = space.among([a, b, c, d])
    totals = [ab + cd, ac + bd, ad + bc]
    return pairings[totals.index(min(totals))]
