"""The cells that an iterative solver works on, and each row's small regression on them."""

from functools import cache, cached_property

import numpy as np
from scipy import sparse

from panelhet.core.arrays import Array
from panelhet.core.effects.additive import weight_margins
from panelhet.core.estimate import moved
from panelhet.core.index import PanelIndex

# Shortcuts in single precision pay from this many cells on. They need full units to be accurate.
_AMPLE = 30_000
# A unit with a smaller share of its cells observed is thin: its own regression may be unstable.
_THIN_BELOW = 0.5


class WeightedCells:
    """The m cells that a solver works on, of a tall matrix with N rows and T columns.

    They are the observed ones. But a dense panel's gaps are included too, with no weight, so that
    its values are a matrix as they lie.
    """

    def __init__(self, observed: PanelIndex, weights: Array) -> None:
        self.observed, self.shape = observed, observed.shape
        self.index = PanelIndex(self.shape) if observed.is_dense else observed
        self.matrix, self.product = self.index.matrix, self.index.product
        self.weights = self.from_rows(weights)
        shares = (side.counts().min() / side.shape[1] for side in (observed, observed.flipped()))
        self.has_thin_units = min(shares) < _THIN_BELOW
        self.is_ample = len(self.index) >= _AMPLE and not self.has_thin_units

    def from_rows(self, values: Array) -> Array:
        """Turn (..., n) into (..., m)."""
        return moved(values, self.observed, self.index) if self.index.is_dense else values

    def to_rows(self, values: Array) -> Array:
        """Turn (..., m) into (..., n)."""
        return moved(values, self.index, self.observed) if self.index.is_dense else values

    @cached_property
    def margins(self) -> tuple[Array, Array]:
        """An (N, 1) and a (T, 1) array, whose outer product has the weights' totals."""
        by_row, by_column = weight_margins(self.observed, self.to_rows(self.weights))
        return by_row, by_column.T

    def row_grams(self, weights: Array, basis: Array) -> Array:
        """Return basis' diag(w) basis for each row's weights w: (R, R, N) for a (T, R) basis."""
        return _grams(self.matrix(weights).T, basis)

    def column_grams(self, weights: Array, basis: Array) -> Array:
        return _grams(self.matrix(weights), basis)

    @cached_property
    def tiles(self) -> list[tuple[Array, Array]]:
        """Batches of rows that are observed at about the same time, with their columns."""
        observed, first = self.observed, np.full(self.shape[0], self.shape[1])
        np.minimum.at(first, observed.entity, observed.time)
        order = np.lexsort((observed.counts(), first))
        batches = [rows for rows in np.array_split(order, max(8, len(order) // 128)) if len(rows)]
        seen = sparse.csr_array(observed.matrix(np.ones(len(observed))))
        return [(rows, np.unique(seen[rows].indices)) for rows in batches]

    def on_tile(self, values: Array, rows: Array, columns: Array) -> Array:
        """Turn (..., m) into (..., columns, rows), with zero in empty cells."""
        places = self.index.find(rows, columns[:, None])
        return values.take(places, axis=-1) * (places >= 0)


def _grams(weights: Array, basis: Array) -> Array:
    vectors, (first, second, places) = np.ascontiguousarray(basis.T), _pairs(basis.shape[1])
    products = vectors[first]
    products *= vectors[second]
    return np.ascontiguousarray(products @ weights).take(places, axis=0)


@cache
def _pairs(size: int) -> tuple[Array, Array, Array]:
    """Return the rows and columns of a lower triangle, and each entry's place in that list."""
    first, second = np.tril_indices(size)
    places = np.empty((size, size), int)
    places[first, second] = places[second, first] = np.arange(len(first))
    return first, second, places


def inverse_roots(grams: Array) -> Array:
    """Overwrite an (R, R, N) stack of matrices with their inverse Cholesky factors.

    LAPACK spends its time on overhead at this size, so Cholesky's steps run on all at once.
    The ridge only matters where a matrix is singular.
    """
    ridge = 1e-13 * np.einsum("rri->ri", grams).max(axis=0, initial=0) + 1e-200
    for j in range(len(grams)):
        row = np.einsum("rsi,si->ri", grams[:j, :j], grams[j, :j])
        pivot = np.maximum(grams[j, j] - np.einsum("ri,ri->i", row, row), 0) + ridge
        grams[j, j], grams[j, j + 1 :] = pivot**-0.5, 0
        grams[j, :j] = np.einsum("ri,rsi->si", row * -grams[j, j], grams[:j, :j])
    return grams


def inverses(grams: Array) -> Array:
    """Overwrite an (R, R, N) stack of matrices with their inverses."""
    work = inverse_roots(grams)
    for j in range(len(work)):
        work[j, : j + 1] = np.einsum("ri,rsi->si", work[j:, j], work[j:, : j + 1])
        work[:j, j] = work[j, :j]
    return work


def solve_each(inverses: Array, sides: Array) -> Array:
    """Multiply each row of (N, R) ``sides`` by its own matrix in an (R, R, N) stack."""
    return np.einsum("rsi,si->ri", inverses, np.ascontiguousarray(sides.T)).T
