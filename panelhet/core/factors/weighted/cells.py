"""The cells that an iterative solver works on, and each row's small regression on them."""

from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from panelhet.core.arrays import Array, members
from panelhet.core.effects.additive import weight_margins
from panelhet.core.estimate import moved
from panelhet.core.index import PanelIndex

# Shortcuts in single precision pay from this many cells on. They need full units to be accurate.
_AMPLE = 30_000
# A unit with a smaller share of its cells observed is thin: its own regression may be unstable.
_THIN_BELOW = 0.5
# Larger tiles multiply quicker, and smaller ones have fewer empty cells.
_TILE_ROWS, _FEWEST_TILES = 128, 8


class Tile(NamedTuple):
    """Some rows, the columns that they have, and their cells' places: among all, and in here."""

    rows: Array
    columns: Array
    places: Array
    within: Array

    def of(self, values: Array) -> Array:
        """Turn (m,) into (columns, rows), with zero in empty cells."""
        block = np.zeros(len(self.columns) * len(self.rows))
        block[self.within] = values[self.places]
        return block.reshape(len(self.columns), -1)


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
        return weighted_grams(self.matrix(weights).T, basis)

    def column_grams(self, weights: Array, basis: Array) -> Array:
        return weighted_grams(self.matrix(weights), basis)

    @cached_property
    def tiles(self) -> list[Tile]:
        """Batches of rows that are observed at about the same time."""
        observed, (n_rows, n_columns) = self.observed, self.shape
        first = np.full(n_rows, n_columns)
        np.minimum.at(first, observed.entity, observed.time)
        n_tiles = min(n_rows, max(_FEWEST_TILES, n_rows // _TILE_ROWS))
        rank = np.lexsort((observed.counts(), first)).argsort()
        tile = (rank * n_tiles // n_rows).astype(np.min_scalar_type(n_tiles))
        places, tiles = self.to_rows(np.arange(len(self.index))), []
        for rows, own in zip(members(tile), members(observed.spread(tile)), strict=True):
            seen = np.bincount(observed.time[own], minlength=n_columns) > 0
            within = (seen.cumsum() - 1)[observed.time[own]] * len(rows)
            within += rows.searchsorted(observed.entity[own])
            tiles.append(Tile(rows, np.flatnonzero(seen), places[own], within))
        return tiles

    @cached_property
    def column_pairs(self) -> PanelIndex:
        """The pairs of columns that share a tile, as cells of a T by T matrix."""
        shared = np.zeros((self.shape[1], self.shape[1]), bool)
        for tile in self.tiles:
            shared[np.ix_(tile.columns, tile.columns)] = True
        return PanelIndex.of((len(shared), len(shared)), np.flatnonzero(shared))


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
