"""The cells around a cell, and weights that fall where those differ much.

Where h is steep, neighbours' differences leave the most of it, and those cells carry the bias.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from panelhet.core.arrays import Array, divide
from panelhet.core.index import PanelIndex

# A cell whose local variance exceeds the median by the tolerance has a quarter of the weight. The
# least tolerance suits white noise, and was chosen on the simulated designs.
_LEAST_TOLERANCE = 0.13
# Real noise is unequal, and weight would be lost to it. Its spread shows below the median, where h
# adds little. White noise has up to 1.3/√(cells around) of it, and the tolerance is 4 times the
# rest. The 4 was chosen on the panels that the study "real-panels" does not hold out.
_WHITE_SPREAD, _TOLERANCE_BY_SPREAD = 1.3, 4.0
# Up to this many units, a dense matrix multiplies faster than a sparse one.
_DENSE_UP_TO = 128
_CELLS_AT_ONCE = 2**18  # of a sparse panel, whose empty cells have surroundings too


def mean_matrix(neighbors: Array, shares: Array) -> sparse.csr_array:
    n, count = neighbors.shape
    starts = np.arange(n + 1) * count
    return sparse.csr_array((shares.ravel(), neighbors.ravel(), starts), (n, n), copy=True)


class NeighborMeans:
    """S, the matrix that gives each unit of one side the mean over its listed neighbours.

    Many units are visited in ``order``. If that keeps neighbours close, their rows stay in the
    processor's cache.
    """

    def __init__(self, neighbors: Array, order: Array) -> None:
        n, count = neighbors.shape
        self.neighbors, self._order, self._dense = neighbors, order, None
        if n <= _DENSE_UP_TO:
            self._dense = np.zeros((n, n))
            np.put_along_axis(self._dense, neighbors, 1 / count, axis=1)
        else:
            shares, starts = np.full(n * count, 1 / count), np.arange(n + 1) * count
            self._sorted = sparse.csr_array((shares, neighbors[order].ravel(), starts), (n, n))
            self._back = np.argsort(order)

    def of_rows(self, values: Array, transposed: bool = False) -> Array:
        """Return S·values, or S'·values."""
        if self._dense is not None:
            return (self._dense.T if transposed else self._dense) @ values
        if transposed:
            return self._sorted.T @ values.take(self._order, axis=0)
        return (self._sorted @ values).take(self._back, axis=0)

    def of_columns(self, values: Array, transposed: bool = False) -> Array:
        """Return values·S', or values·S."""
        if self._dense is not None:
            return values @ (self._dense if transposed else self._dense.T)
        return np.ascontiguousarray(self.of_rows(values.T, transposed).T)


@dataclass(frozen=True)
class Surroundings:
    """Gives each cell the mean over its neighbouring entities in its neighbouring periods."""

    entities: NeighborMeans
    periods: NeighborMeans

    @property
    def size(self) -> int:
        return int(self.entities.neighbors.shape[1] * self.periods.neighbors.shape[1])

    def __call__(self, values: Array) -> Array:
        return self.periods.of_columns(self.entities.of_rows(values))


def flatness_weights(
    index: PanelIndex,
    variables: Sequence[Array],
    weights: Array | None,
    around: Surroundings,
    term_weight: float = 1.0,
) -> Array | None:
    """Return (1 + (max(v − 1, 0)/tolerance)²)⁻², for the local variance v over its median.

    v is the variance over the cells ``around`` a cell. It is added up over the variables, a
    residual and then any terms, and averaged once more by ``around``. A residual that comes
    without terms has a noisier v, and twice the least tolerance.
    """
    if around.size == 1:
        return None
    if weights is None:
        spreads = (_spread(index.to_grid(values), around) for values in variables)
        variance = known = around(_pooled(spreads, term_weight)).ravel()
    else:
        variance, known = _weighted_variance(index, variables, weights, around, term_weight)
    places = [int(0.16 * known.size), known.size // 2]  # a normal standard deviation apart
    low, typical = np.partition(known, places, None)[places] if known.size else (0.0, 0.0)
    if low <= 0:
        return None
    spread = typical / low - 1 - _WHITE_SPREAD / np.sqrt(around.size)
    least = _LEAST_TOLERANCE * (2 if len(variables) == 1 else 1)
    tolerance = max(least, _TOLERANCE_BY_SPREAD * spread)
    # In place, as these are the largest arrays of the fit.
    variance -= typical
    excess = np.maximum(variance, 0, out=variance)
    excess /= tolerance * typical
    excess *= excess
    excess += 1
    excess *= excess
    return np.reciprocal(excess, out=excess)


def _weighted_variance(
    index: PanelIndex,
    variables: Sequence[Array],
    weights: Array,
    around: Surroundings,
    term_weight: float,
) -> tuple[Array, Array]:
    """Return v in every row, and v in those around which there is any spread."""
    resid, *terms = variables
    inputs = [weights, weights**2, weights * resid**2, weights * resid]
    if terms:
        inputs += [weights * sum(term**2 for term in terms), *(weights * term for term in terms)]
    sums, totals = np.zeros((2 + bool(terms), len(index))), np.zeros(1 + bool(terms))
    for means, add_around in _strips(index, inputs, around):
        mass = next(means)
        per_mass = divide(1.0, mass)
        # What the squares about a weighted mean are expected to be, for unit variances.
        room = mass - next(means) * per_mass / around.size
        squares = [next(means) - next(means) ** 2 * per_mass]
        if terms:
            squares.append(next(means) - sum(mean**2 for mean in means) * per_mass)
        totals += [part.sum() for part in squares]
        several = room > 1e-9 * mass
        add_around([part * several for part in (room, *squares)], sums)
    if terms:
        sums[1] += sums[2] * (len(terms) * term_weight * totals[0] / max(totals[1], 1e-300))
    variance = divide(sums[1], sums[0])
    return variance, variance[(sums[0] > 0) & (weights > 0)]


def _strips(
    index: PanelIndex, inputs: list[Array], around: Surroundings
) -> Iterator[tuple[Iterator[Array], Callable[[list[Array], Array], None]]]:
    """Go through all cells, a few periods at a time unless the panel is dense.

    Yield the means of the (n,) inputs around those cells, and a function that adds to sums by row
    the means around the rows of values in those cells.
    """

    def add_whole(parts: list[Array], sums: Array) -> None:
        sums += [index.from_grid(around(part)) for part in parts]

    if index.is_dense:
        yield (around(index.to_grid(values)) for values in inputs), add_whole
        return
    entities, neighbors, shape = around.entities, around.periods.neighbors, index.shape[::-1]
    by_period = sparse.csr_array(index.flipped().matrix(np.arange(len(index))))
    pattern = by_period.indices, by_period.indptr
    matrices = [sparse.csr_array((values[by_period.data], *pattern), shape) for values in inputs]
    means = mean_matrix(neighbors, np.full(neighbors.shape, 1 / neighbors.shape[1]))
    users, width = means.T.tocsr(), 1 + _CELLS_AT_ONCE // shape[1]

    def add_strip(parts: list[Array], sums: Array) -> None:
        links = users[first : first + width].tocoo()
        reached = by_period[links.col]
        cells = reached.indices * parts[0].shape[1] + links.row.repeat(np.diff(reached.indptr))
        for part, out in zip(parts, sums, strict=True):
            np.add.at(out, reached.data, entities.of_rows(part).take(cells) / neighbors.shape[1])

    for first in range(0, len(neighbors), width):
        strip = means[first : first + width]
        yield (entities.of_rows((strip @ m).toarray("F").T) for m in matrices), add_strip


def _spread(values: Array, around: Surroundings) -> Array:
    squares, means = around(values * values), around(values)
    means *= means
    return np.subtract(squares, means, out=squares)


def _pooled(squares: Iterator[Array], term_weight: float) -> Array:
    """Add up a residual's squares and the terms', whose mean total is ``term_weight`` times its."""
    pooled, terms, count = next(squares), np.zeros(()), 0
    for part in squares:
        terms, count = np.add(part, terms, out=part), count + 1
    if count:
        terms *= count * term_weight * pooled.sum() / max(np.sum(terms), 1e-300)
        pooled += terms
    return pooled
