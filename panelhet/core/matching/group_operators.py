"""The operators that subtract groups' means, for the covariance of the grouped estimators."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from panelhet.core.absorbed import crossed
from panelhet.core.arrays import Array, by_code, divide, group_means, sum_by
from panelhet.core.estimate import Operators, moved
from panelhet.core.index import PanelIndex
from panelhet.core.leverage import adjust_for_means, leverage_gain, shares_in_means


@dataclass(frozen=True, eq=False)
class GroupOperators(Operators):
    """A and B remove the means of these groups, numbered from zero.

    ``compared`` marks the rows that the transformation leaves something of; like ``weights``,
    it is None on a balanced panel without weights.
    """

    entity_groups: Array
    time_groups: Array
    compared: Array | None

    @property
    def entity_rank(self) -> int:
        return len(self.entity_groups) - int(self.entity_groups.max()) - 1

    def flipped(self) -> GroupOperators:
        groups = self.time_groups, self.entity_groups
        return GroupOperators(self.index.flipped(), self.weights, *groups, self.compared)

    def on_index(self, index: PanelIndex) -> GroupOperators:
        compared = None if self.compared is None else moved(self.compared, self.index, index)
        return replace(super().on_index(index), compared=compared)

    def groups(self, axis: int) -> Array:
        return (self.entity_groups, self.time_groups)[axis][:, None]

    def entity_resid(self, y_minus_xb: Array, resid: Array) -> Array:
        index, weights = self.index, self.weights
        one_sided = y_minus_xb - index.group_means(y_minus_xb, self.entity_groups, weights)
        if weights is None:
            return one_sided
        # AE is the residual plus a level in each block. With gaps, only a level that is constant
        # in the block drops out of the scores as it should.
        return resid + index.flipped().group_means(one_sided, self.time_groups, weights)

    def leverage_gain(self) -> Array:
        strips, blocks, mass = self._strips
        return self._by_row(1 + leverage_gain(shares_in_means(blocks, mass)), strips)

    def noise_variance(self) -> Array:
        strips, blocks, mass = self._strips
        shares = shares_in_means(blocks, mass)
        return self._by_row(1 - 2 * shares + sum_by(blocks, shares**2).take(blocks, axis=0), strips)

    def adjust_clusters(self, values: Array, clusters: Array) -> Array:
        return self._adjusted(values, clusters, None)

    def cluster_resid(self, y_minus_xb: Array, resid: Array, clusters: Array) -> Array:
        if self.weights is None:
            return super().cluster_resid(y_minus_xb, resid, clusters)
        return self._adjusted(resid, clusters, self.entity_resid(y_minus_xb, resid) - resid)

    def _adjusted(self, values: Array, clusters: Array, levels: Array | None) -> Array:
        """Adjust values plus any ``levels``, which hold in all of a strip, empty cells included."""
        index, (strips, blocks, mass) = self.index, self._strips
        parts = crossed(clusters, self.entity_groups)
        pieces = parts if strips is None else crossed(blocks, by_code(strips, index.spread(parts)))
        totals = (self._by_row(sum_by(own, mass)[own], strips) for own in (pieces, blocks))
        sums = index.group_sums(values * self._by_row(mass, strips), parts)
        if levels is not None and strips is not None:
            sums += np.bincount(pieces, mass[:, 0] * by_code(strips, levels))[pieces[strips]]
            values = values + levels
        return values + adjust_for_means(sums, *totals)

    def apply(self, matrix: Array, transposed: bool = False) -> Array:
        mass = self.mass
        if mass is None or not transposed:
            return matrix - group_means(matrix, self.entity_groups, mass)
        return matrix - mass * group_means(matrix / mass, self.entity_groups, mass)

    def apply_by_row(self, values: Array) -> Array:
        index, groups, mass = self.index, self.entity_groups, self.mass
        if mass is None:
            return values - index.group_means(values, groups, None)
        shares = shares_in_means(groups, mass)[:, 0]
        return values - index.group_sums(values * index.spread(shares), groups)

    def apply_gram(self, values: Array) -> Array:
        index, groups, mass = self.index, self.entity_groups, self.mass
        if mass is None:
            return self.apply_by_row(values)
        shares = shares_in_means(groups, mass)
        beyond = index.spread((shares - sum_by(groups, shares**2)[groups])[:, 0])
        return self.apply_by_row(values) - beyond * index.group_sums(values, groups)

    def _by_row(self, column: Array, strips: Array | None) -> Array:
        return self.index.spread(column[:, 0]) if strips is None else column[strips, 0]

    @cached_property
    def _strips(self) -> tuple[Array | None, Array, Array]:
        """Each row's strip, which is one entity in one time group; each strip's block and weight.

        The weight, a harmonic mean over the compared rows, gives the exact leverage in a block of
        two by two, and wherever weights are separable. Without weights the entities serve.
        """
        index, weights, compared = self.index, self.weights, self.compared
        if weights is None or compared is None:
            return None, self.entity_groups, np.ones((index.shape[0], 1))
        era = self.time_groups[index.time]
        strips = crossed(index.entity, era)
        counts, inverse = (np.bincount(strips, v) for v in (compared, divide(compared, weights)))
        # Blocks without comparisons matter to the jackknife, whose halves regroup.
        mass = divide(counts**2, inverse) + 1e-12 * np.bincount(strips, weights)
        one_row = by_code(strips, np.arange(len(strips)))
        blocks = crossed(self.entity_groups[index.entity[one_row]], era[one_row])
        return strips, blocks, mass[:, None]

    def squared_correlation(self, first: Array, second: Array) -> float:
        groups = self.entity_groups[first]
        together = groups[groups == self.entity_groups[second]]
        return float((1 / (np.bincount(self.entity_groups)[together] - 1) ** 2).sum())
