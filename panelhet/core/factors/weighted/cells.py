"""The cells that an iterative solver works on, and each row's small regression on them."""

from functools import cache, cached_property

import numpy as np
from scipy import sparse

from panelhet.core.arrays import Array

# With a smaller share of the sample observed, it is quicker to list the cells than to mask them.
_LISTED_BELOW = 0.25
_AMPLE = 30_000


class CellSet:
    """All cells of a sample or, where few are observed, those alone. Values on them are flat."""

    def __init__(self, weights: Array) -> None:
        self.shape, self.grid_weights = weights.shape, weights
        self.positions: Array | slice = slice(None)
        self.listed = np.count_nonzero(weights) < _LISTED_BELOW * weights.size
        if self.listed:
            self.positions = np.flatnonzero(weights)
            self._pattern = sparse.csr_array(weights)
            self._counts = np.diff(self._pattern.indptr)
        self.weights = self.pick(weights)
        observed = weights > 0
        self.has_thin_units = min(observed.mean(axis=0).min(), observed.mean(axis=1).min()) < 0.5
        # Shortcuts in single precision need the cells to pay, and full units to be accurate.
        self.is_ample = weights.size >= _AMPLE and not self.has_thin_units

    def pick(self, panels: Array) -> Array:
        return np.ascontiguousarray(
            panels.reshape(*panels.shape[:-2], self.grid_weights.size)[..., self.positions]
        )

    def on_grid(self, values: Array) -> Array:
        """Return a panel with these values in the observed cells, and zero elsewhere."""
        panel = np.zeros(self.grid_weights.size)
        panel[self.positions] = values * (self.weights > 0)
        return panel.reshape(self.shape)

    def matrix(self, values: Array) -> Array:
        """Return the values as something to multiply by, without a copy."""
        if not self.listed:
            return values.reshape(self.shape)
        return sparse.csr_array((values, self._pattern.indices, self._pattern.indptr), self.shape)

    def product(self, left: Array, right: Array) -> Array:
        """Return ``left @ right.T`` in the cells."""
        if not self.listed:
            return (left @ right.T).ravel()
        rows = np.repeat(np.ascontiguousarray(left), self._counts, axis=0)
        columns = np.ascontiguousarray(right).take(self._pattern.indices, axis=0)
        return np.einsum("nr,nr->n", rows, columns)

    def row_grams(self, weights: Array, basis: Array) -> Array:
        """Return basis' diag(w) basis for each row's weights w, with the rows last."""
        return _grams(self.matrix(weights).T, basis)

    def column_grams(self, weights: Array, basis: Array) -> Array:
        return _grams(self.matrix(weights), basis)

    @cached_property
    def tiles(self) -> list[tuple[Array, Array]]:
        """Batches of rows that are observed at about the same time, with their columns."""
        observed = self.grid_weights > 0
        order = np.lexsort((observed.sum(axis=1), observed.argmax(axis=1)))
        batches = np.array_split(order, max(8, len(order) // 128))
        return [(rows, np.flatnonzero(observed[rows].any(axis=0))) for rows in batches if len(rows)]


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
    """Overwrite matrices, stacked along the last axis, with their inverse Cholesky factors.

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
    """Overwrite matrices, stacked along the last axis, with their inverses."""
    work = inverse_roots(grams)
    for j in range(len(work)):
        work[j, : j + 1] = np.einsum("ri,rsi->si", work[j:, j], work[j:, : j + 1])
        work[:j, j] = work[j, :j]
    return work


def solve_each(inverses: Array, sides: Array) -> Array:
    """Multiply each row of ``sides`` by its own matrix."""
    return np.einsum("rsi,si->ri", inverses, np.ascontiguousarray(sides.T)).T
