"""The within transformation: exact removal of additive entity and time effects."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy import sparse

from panelhet.core.arrays import Array, divide, flip
from panelhet.core.effects.sides import EFFECTS, absorbed_effects, all_terms
from panelhet.core.effects.sparse_effects import SparseEffects
from panelhet.core.index import PanelIndex
from panelhet.core.sample import Sample, shared

# A sparse panel whose units are linked this widely goes to conjugate gradients.
_WIDEST_BAND = 2000


class Laplacian:
    """Solves for one side's effects once the other side's are eliminated.

    Their normal equations are those of a graph, whose (..., T, T) ``links`` are overwritten. Taking
    each pivot as the sum of the links that remain involves no subtraction. A pivot is then exactly
    zero where a connected part of the panel ends, so the rank needs no tolerance. Links between
    units that are ``band`` or more apart must be zero.
    """

    def __init__(self, links: Array, band: int | None = None) -> None:
        size, band = links.shape[-1], band or links.shape[-1]
        self._links, self._pivots = links, np.zeros(links.shape[:-1])
        self._onward = [slice(j + 1, j + band) for j in range(size - 1)]
        for j, later in enumerate(self._onward):
            earlier = slice(max(0, j + 1 - band), j)
            through = self._pivots[..., None, earlier] * links[..., None, earlier, j]
            onward = links[..., j, later] + (through @ links[..., earlier, later])[..., 0, :]
            self._pivots[..., j] = onward.sum(axis=-1)
            links[..., j, later] = divide(onward, self._pivots[..., j, None])
        self.rank = int(np.count_nonzero(self._pivots))

    def solve(self, sums: Array) -> Array:
        """Return the (..., T) effects, given the sums by period, which are overwritten."""
        steps = list(enumerate(self._onward))
        for j, later in steps:
            sums[..., later] += self._links[..., j, later] * sums[..., j, None]
        effects = divide(sums, self._pivots)
        for j, later in reversed(steps):
            effects[..., j] += (self._links[..., j, later] * effects[..., later]).sum(axis=-1)
        return effects


def _banded(links: sparse.sparray, band: int) -> Array:
    """Return a T by T array that stores only what lies within 2·``band`` above its diagonal."""
    size, width = links.shape[0], 2 * band
    if width >= size:
        return links.toarray()
    upper, stored = sparse.triu(links, 1), np.zeros(size * (width + 1))
    stored[upper.row.astype(np.intp) * width + upper.col] = upper.data
    return as_strided(stored, (size, size), (width * stored.itemsize, stored.itemsize))


def _longest_spell(index: PanelIndex) -> int:
    """Return the most periods from an entity's first to its last or, on a dense panel, T."""
    if index.is_dense or index.is_flipped:
        return index.shape[1]
    ends = np.flatnonzero(np.diff(index.entity, append=-1))
    return int((index.time[ends] - index.time[np.append(0, ends[:-1] + 1)]).max()) + 1


class TwoWayEffects:
    """The weighted two-way within transformation. The long side's effects are eliminated first.

    Short spells link only periods that are near each other, and so leave a band matrix.
    """

    def __init__(self, index: PanelIndex, weights: Array) -> None:
        spell = _longest_spell(index)
        self._is_flipped, band = spell > index.shape[0], min(spell, index.shape[0])
        self._long = long = index.flipped() if self._is_flipped else index
        totals = long.sums(weights)
        self._weights, self._shares = weights, weights * long.spread(divide(1.0, totals))
        links = long.matrix(weights).T @ long.matrix(self._shares)
        self._laplacian = Laplacian(links if long.is_dense else _banded(links, band), band)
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


class Removal(NamedTuple):
    """What removes some terms from (..., n) arrays, and their rank or an upper bound on it."""

    remove: Callable[[Array], Array]
    rank: int
    is_exact: bool = True


@shared
def projection(sample: Sample, effects: str) -> Removal:
    """Return the removal of the effects and the absorbed terms."""
    by_entity, by_period = EFFECTS[effects]
    (n_entities, n_periods), index, weights = sample.shape, sample.index, sample.weights
    is_tangled = not index.is_dense and min(_longest_spell(index), n_entities) > _WIDEST_BAND
    if not is_two_sided(sample, effects) and (
        sample.absorbed or (is_tangled and effects == "twoway")
    ):
        general = SparseEffects(all_terms(sample, effects), index, sample.row_weights)
        return Removal(general.remove, general.rank, general.rank_is_exact)
    if sample.absorbed:
        known = absorbed_effects(sample, effects)
        grid = None if weights is None else index.to_grid(weights)
        down, across = (None, None) if grid is None else (grid[:, :1], flip(grid[:1]))
        left = (n_entities - known.loadings.rank) * (n_periods - known.factors.rank)

        def remove(values: Array) -> Array:
            one_side = known.factors.remove(index.to_grid(values), -1, across)
            return index.from_grid(known.loadings.remove(one_side, -2, down))

        return Removal(remove, sample.nobs - left)
    if by_entity and by_period and weights is not None:
        both = TwoWayEffects(index, weights)
        return Removal(both.remove, both.rank)
    rank = by_entity * n_entities + by_period * n_periods - (by_entity and by_period)
    sides = [index] * by_entity + [index.flipped()] * by_period
    return Removal(partial(_demean, weights=weights, sides=sides), rank)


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
