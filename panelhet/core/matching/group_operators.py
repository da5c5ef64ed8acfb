"""The grouped transformation: a two-way within transformation inside each block."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

from panelhet.core.arrays import Array, divide, flip, group_means, sum_by, well_observed
from panelhet.core.effects.additive import TwoWayEffects
from panelhet.core.estimate import Operators
from panelhet.core.leverage import adjust_for_means, typical_weights, variance_beyond_means
from panelhet.core.matching.differenced import Transformed


def _members_by_size(groups: Array) -> Iterator[Array]:
    """Yield, for each size of group, a matrix with the members of one group in each row."""
    order = np.argsort(groups, kind="stable")
    sizes = np.bincount(groups)[groups[order]]
    for size in np.unique(sizes[sizes > 1]):
        yield order[sizes == size].reshape(-1, size)


@dataclass(frozen=True, eq=False)
class GroupOperators(Operators):
    """A and B remove the means of these groups, numbered from zero.

    ``compared`` marks the cells that the transformation leaves something of; like ``weights``,
    it is None on a balanced panel without weights.
    """

    tag = "group operators"
    entity_groups: Array
    time_groups: Array
    weights: Array | None
    compared: Array | None

    @property
    def entity_rank(self) -> int:
        return len(self.entity_groups) - int(self.entity_groups.max()) - 1

    def flipped(self) -> GroupOperators:
        weights, compared = (None if a is None else a.T for a in (self.weights, self.compared))
        return GroupOperators(self.time_groups, self.entity_groups, weights, compared)

    def groups(self, axis: int) -> Array:
        return (self.entity_groups, self.time_groups)[axis][:, None]

    def entity_resid(self, remainder: Array, resid: Array) -> Array:
        one_sided = remainder - group_means(remainder, self.entity_groups, self.weights)
        if self.weights is None:
            return one_sided
        # AE is the residual plus a level in each block. With gaps, only a level that is constant
        # in the block drops out of the scores as it should.
        return resid + group_means(one_sided.T, self.time_groups, self.weights.T).T

    def adjust(self, values: Array, clusters: Array | None) -> Array:
        return adjust_for_means(values, self.entity_groups, self._mass, clusters)

    def noise_variance(self) -> Array:
        return variance_beyond_means(self.entity_groups, self._mass)

    def apply(self, values: Array, transposed: bool = False) -> Array:
        mass = typical_weights(self.weights)
        if mass is None or not transposed:
            return values - group_means(values, self.entity_groups, mass)
        return values - mass * group_means(values / mass, self.entity_groups, mass)

    @property
    def _mass(self) -> Array:
        """Each entity's weight in its block's means.

        A harmonic mean over the compared cells gives the exact leverage in a block of two by two,
        and wherever weights are separable.
        """
        if self.weights is None or self.compared is None:
            return np.ones((len(self.entity_groups), 1))
        periods, weights, compared = self.time_groups, self.weights.T, self.compared.T
        counts = sum_by(periods, compared.astype(float))
        mass = divide(counts**2, sum_by(periods, divide(compared, weights)))
        # Blocks without comparisons matter to the jackknife, whose halves regroup.
        return (mass + 1e-12 * sum_by(periods, weights)).take(periods, axis=0).T

    def squared_correlation(self, first: Array, second: Array) -> float:
        groups = self.entity_groups[first]
        together = groups[groups == self.entity_groups[second]]
        return float((1 / (np.bincount(self.entity_groups)[together] - 1) ** 2).sum())


def remove_group_effects(
    panels: Array, weights: Array | None, entity_groups: Array, time_groups: Array
) -> tuple[Transformed, GroupOperators]:
    """Remove entity by time-group and period by entity-group effects from a stack of panels."""
    if weights is None:
        operators = GroupOperators(entity_groups, time_groups, None, None)
        transformed = np.empty_like(panels)
        for values, out in zip(panels, transformed, strict=True):
            values = np.ascontiguousarray((values - group_means(values, entity_groups, None)).T)
            out[:] = flip(values - group_means(values, time_groups, None))
        sides = [np.bincount(groups) for groups in (entity_groups, time_groups)]
        n_used = np.prod([sizes[sizes > 1].sum() for sizes in sides])
        dimension = operators.entity_rank * operators.flipped().entity_rank
        return Transformed(transformed, dimension, int(panels[0].size - n_used)), operators

    transformed, compared = np.zeros_like(panels), np.zeros(weights.shape, dtype=bool)
    dimension = 0
    for rows, columns in product(_members_by_size(entity_groups), _members_by_size(time_groups)):
        cells = rows[:, None, :, None] * weights.shape[1] + columns[None, :, None, :]
        block_weights = weights.take(cells)
        # A cell alone in its row or column of a block is fitted exactly.
        kept = well_observed(block_weights > 0, 2, 2)
        effects = TwoWayEffects(block_weights * kept)
        for values, out in zip(panels, transformed, strict=True):
            out.put(cells, effects.remove(values.take(cells)))
        compared.put(cells, kept)
        dimension += int(np.count_nonzero(kept)) - effects.rank
    n_unused = int(np.count_nonzero(weights) - np.count_nonzero(compared))
    operators = GroupOperators(entity_groups, time_groups, weights, compared)
    return Transformed(transformed, dimension, n_unused), operators
