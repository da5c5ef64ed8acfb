"""The cells around a cell, and weights that fall where those differ much.

Where h is steep, neighbours' differences leave the most of it, and those cells carry the bias.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from panelhet.core.arrays import Array, divide

# A cell whose local variance exceeds the median by the tolerance has a quarter of the weight. The
# least tolerance suits white noise, and was chosen on the simulated designs.
_LEAST_TOLERANCE = 0.13
# Real noise is unequal, and weight would be lost to it. Its spread shows below the median, where h
# adds little. White noise has up to 1.3/√(cells around) of it, and the tolerance is 4 times the
# rest. The 4 was chosen on the panels that the study "real-panels" does not hold out.
_WHITE_SPREAD, _TOLERANCE_BY_SPREAD = 1.3, 4.0
# Up to this many units, a dense matrix multiplies faster than a sparse one.
_DENSE_UP_TO = 128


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
    panels: Sequence[Array], weights: Array | None, around: Surroundings, term_weight: float = 1.0
) -> Array | None:
    """Return (1 + (max(v − 1, 0)/tolerance)²)⁻², for the local variance v over its median.

    v is the variance over the cells ``around`` a cell. It is added up over the panels, a residual
    and then any terms, and averaged once more by ``around``. A residual that comes without terms
    has a noisier v, and twice the least tolerance.
    """
    if around.size == 1:
        return None
    if weights is None:
        variance = known = around(_pooled((_spread(p, around) for p in panels), term_weight))
    else:
        variance, known = _weighted_variance(panels, weights, around, term_weight)
    places = [int(0.16 * known.size), known.size // 2]  # a normal standard deviation apart
    low, typical = np.partition(known, places, None)[places] if known.size else (0.0, 0.0)
    if low <= 0:
        return None
    spread = typical / low - 1 - _WHITE_SPREAD / np.sqrt(around.size)
    least = _LEAST_TOLERANCE * (2 if len(panels) == 1 else 1)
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
    panels: Sequence[Array], weights: Array, around: Surroundings, term_weight: float
) -> tuple[Array, Array]:
    """Return v in every cell, and v in the observed cells around which there is any spread."""
    mass = around(weights)
    per_mass = divide(1.0, mass)
    # What the squares about a weighted mean are expected to be, for unit variances.
    room = mass - around(weights**2) * per_mass / around.size
    several = room > 1e-9 * mass
    squares = (around(weights * p * p) - around(weights * p) ** 2 * per_mass for p in panels)
    room = around(room * several)
    variance = divide(around(_pooled(squares, term_weight) * several), room)
    return variance, variance[(room > 0) & (weights > 0)]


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
