"""The cells that an iterative solver works on, and each row's small regression on them."""

from functools import cache, cached_property
from typing import Any

import numpy as np

from panelhet.core.arrays import Array
from panelhet.core.effects.additive import weight_margins
from panelhet.core.estimate import moved
from panelhet.core.factors.weighted.tiles import Tiles
from panelhet.core.index import PanelIndex

# Shortcuts in single precision pay from this many cells on. They need full units to be accurate.
_AMPLE = 30_000
# A unit with a smaller share of its cells observed is thin: its own regression may be unstable.
_THIN_BELOW = 0.5
# With more cells than this for each observed one, tiles are slower than a sparse matrix.
_MOST_PADDING = 3


class WeightedCells:
    """The m cells that a solver works on, of a tall matrix with N rows and T columns.

    They are the observed ones, and with no weight the gaps that lie among them: all those of a
    dense panel, or those within the tiles of spells. Values are then matrices as they lie.
    """

    def __init__(self, observed: PanelIndex, weights: Array) -> None:
        self.observed, self.shape = observed, observed.shape
        self.index: Any = PanelIndex(self.shape) if observed.is_dense else observed
        if not observed.is_dense and len(self.tiles) <= _MOST_PADDING * len(observed):
            self.index = self.tiles
        self.matrix, self.product = self.index.matrix, self.index.product
        self.weights = self.from_rows(weights)
        shares = (side.counts().min() / side.shape[1] for side in (observed, observed.flipped()))
        self.has_thin_units = min(shares) < _THIN_BELOW
        self.is_ample = len(self.index) >= _AMPLE and not self.has_thin_units

    def from_rows(self, values: Array) -> Array:
        """Turn (..., n) into (..., m)."""
        if not isinstance(self.index, Tiles):
            return moved(values, self.observed, self.index) if self.index.is_dense else values
        padded = np.zeros((*values.shape[:-1], len(self.index)))
        padded[..., self.index.places] = values
        return padded

    def to_rows(self, values: Array) -> Array:
        """Turn (..., m) into (..., n)."""
        if not isinstance(self.index, Tiles):
            return moved(values, self.index, self.observed) if self.index.is_dense else values
        return values.take(self.index.places, axis=-1)

    @cached_property
    def margins(self) -> tuple[Array, Array]:
        """An (N, 1) and a (T, 1) array, whose outer product has the weights' totals."""
        by_row, by_column = weight_margins(self.observed, self.to_rows(self.weights))
        return by_row, by_column.T

    def row_grams(self, weights: Array, basis: Array) -> Array:
        """Return basis' diag(w) basis for each row's weights w: (R, R, N) for a (T, R) basis."""
        return weighted_grams(self.matrix(weights).T, basis)

    def column_grams(self, weights: Array, basis: Array) -> Array:
        return weighted_grams(self.matrix(weights), basis)

    @cached_property
    def tiles(self) -> Tiles:
        return Tiles(self.observed)


def weighted_grams(weights: Array, basis: Array) -> Array:
    """Return basis' diag(w) basis for each column w of a (T, N) matrix, as (R, R, N)."""
    vectors, (first, second, places) = np.ascontiguousarray(basis.T), _pairs(basis.shape[1])
    products = vectors[first]
    products *= vectors[second]
    return np.ascontiguousarray(products @ weights).take(places, axis=0)


def quadratic_forms(index: PanelIndex, matrices: Array, basis: Array) -> Array:
    """Return b_t' M_i b_t by cell, for an (R, R, N) stack of symmetric M and a (T, R) basis."""
    first, second, _ = _pairs(basis.shape[1])
    products = basis[:, first] * basis[:, second] * np.where(first == second, 1, 2)
    return index.product(matrices[first, second].T, products)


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
        grams[j, j], grams[j, j + 1 :] = 1 / np.sqrt(pivot), 0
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
