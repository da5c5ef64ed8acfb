"""The within transformation: exact removal of additive entity and time effects."""

from collections.abc import Callable
from functools import partial

import numpy as np

from panelhet.core.arrays import Array, divide, flip
from panelhet.core.effects.sides import EFFECTS, absorbed_effects, all_terms
from panelhet.core.effects.sparse_effects import SparseEffects
from panelhet.core.index import PanelIndex
from panelhet.core.sample import Sample, shared


class Laplacian:
    """Solves for one side's effects once the other side's are eliminated.

    Their normal equations are those of a graph, whose (..., T, T) ``links`` are overwritten. Taking
    each pivot as the sum of the links that remain involves no subtraction. A pivot is then exactly
    zero where a connected part of the panel ends, so the rank needs no tolerance.
    """

    def __init__(self, links: Array) -> None:
        self._links, self._pivots = links, np.zeros(links.shape[:-1])
        for j in range(links.shape[-1] - 1):
            onward = links[..., j, j + 1 :]
            self._pivots[..., j] = onward.sum(axis=-1)
            shares = divide(onward, self._pivots[..., j, None])
            links[..., j + 1 :, j + 1 :] += onward[..., :, None] * shares[..., None, :]
            links[..., j, j + 1 :] = shares
        self.rank = int(np.count_nonzero(self._pivots))

    def solve(self, sums: Array) -> Array:
        """Return the (..., T) effects, given the sums by period, which are overwritten."""
        n = sums.shape[-1]
        for j in range(n - 1):
            sums[..., j + 1 :] += self._links[..., j, j + 1 :] * sums[..., j, None]
        effects = divide(sums, self._pivots)
        for j in range(n - 2, -1, -1):
            effects[..., j] += (self._links[..., j, j + 1 :] * effects[..., j + 1 :]).sum(axis=-1)
        return effects


class TwoWayEffects:
    """The weighted two-way within transformation. The long side's effects are eliminated first."""

    def __init__(self, index: PanelIndex, weights: Array) -> None:
        self._is_flipped = index.shape[1] > index.shape[0]
        self._long = long = index.flipped() if self._is_flipped else index
        totals = long.sums(weights)
        self._weights, self._shares = weights, weights * long.spread(divide(1.0, totals))
        links = long.matrix(weights).T @ long.matrix(self._shares)
        self._laplacian = Laplacian(links if long.is_dense else links.toarray())  # type: ignore[attr-defined]
        self.rank = int(np.count_nonzero(totals)) + self._laplacian.rank

    def effects(self, values: Array) -> tuple[Array, Array]:
        """Return the (..., N) entity effects and the (..., T) time effects of (..., n) values."""
        long, short = self._long, self._long.flipped()
        means = long.sums(values, self._shares)
        second = self._laplacian.solve(short.sums(values - long.spread(means), self._weights))
        first = means - long.sums(short.spread(second), self._shares)
        return (second, first) if self._is_flipped else (first, second)

    def remove(self, values: Array) -> Array:
        index = self._long.flipped() if self._is_flipped else self._long
        by_entity, by_period = self.effects(values)
        return values - (index.spread(by_entity) + index.flipped().spread(by_period))


def entity_means(index: PanelIndex, values: Array, weights: Array | None) -> Array:
    """Turn (..., n) values into (..., N) weighted means."""
    totals = index.counts() if weights is None else index.sums(weights)
    return divide(index.sums(values, weights), totals)


def _demean(values: Array, weights: Array | None, sides: list[PanelIndex]) -> Array:
    for side in sides:
        means = side.spread(entity_means(side, values, weights))
        values = np.subtract(values, means, out=means)
    return values


@shared
def projection(sample: Sample, effects: str) -> tuple[Callable[[Array], Array], int]:
    """Return what removes the effects and absorbed terms from (..., n) arrays, and its rank."""
    by_entity, by_period = EFFECTS[effects]
    (n_entities, n_periods), index, weights = sample.shape, sample.index, sample.weights
    if sample.absorbed and not is_two_sided(sample, effects):
        general = SparseEffects(all_terms(sample, effects), index, sample.row_weights)
        return general.remove, general.rank
    if sample.absorbed:
        known = absorbed_effects(sample, effects)
        grid = None if weights is None else index.to_grid(weights)
        down, across = (None, None) if grid is None else (grid[:, :1], flip(grid[:1]))
        left = (n_entities - known.loadings.rank) * (n_periods - known.factors.rank)

        def remove(values: Array) -> Array:
            one_side = known.factors.remove(index.to_grid(values), -1, across)
            return index.from_grid(known.loadings.remove(one_side, -2, down))

        return remove, sample.nobs - left
    if by_entity and by_period and weights is not None:
        both = TwoWayEffects(index, weights)
        return both.remove, both.rank
    rank = by_entity * n_entities + by_period * n_periods - (by_entity and by_period)
    sides = [index] * by_entity + [index.flipped()] * by_period
    return partial(_demean, weights=weights, sides=sides), rank


def is_two_sided(sample: Sample, effects: str) -> bool:
    """Tell whether the effects are a projection of the entities, then one of the periods."""
    if sample.absorbed and absorbed_effects(sample, effects).others:
        return False
    return is_separable(sample.index, sample.weights)


def weight_margins(index: PanelIndex, weights: Array) -> tuple[Array, Array]:
    """Return an (N, 1) and a (1, T) array whose product has the weights' own totals."""
    observed, by_period = index.matrix(np.ones(len(index))), np.ones(index.shape[1])
    entity_totals, period_totals = index.sums(weights), index.flipped().sums(weights)
    for _ in range(10):  # proportional fitting; exact at once for a complete panel
        by_entity = entity_totals / (observed @ by_period)
        by_period = period_totals / (observed.T @ by_entity)
    return by_entity[:, None], by_period[None, :]


def is_separable(index: PanelIndex, weights: Array | None) -> bool:
    """Tell whether every cell is observed, with an entity's weight times a period's."""
    if weights is None:
        return True
    if not (index.is_balanced and weights.all()):
        return False
    grid = index.to_grid(weights)
    return bool(np.allclose(grid[:, :1] * (grid[:1] / grid[0, 0]), grid, rtol=1e-13, atol=0))
