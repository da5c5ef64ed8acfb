"""Rows that are observed at about the same time, as small dense blocks of a sparse panel."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from panelhet.core.arrays import Array, members
from panelhet.core.index import PanelIndex

# Larger tiles multiply quicker, and smaller ones have fewer empty cells.
_TILE_ROWS, _FEWEST_TILES = 128, 8


class Tiles:
    """Batches of a tall panel's rows, each with the columns that any of them has.

    Values lie tile after tile, each as a (columns, rows) array. Products are those of `PanelIndex`.

    Attributes
    ----------
    members : list of (rows, columns, observed cells)
    places : (n,) int array
        Where each observed cell lies among the values.
    """

    def __init__(self, observed: PanelIndex) -> None:
        self.shape = n_rows, n_columns = observed.shape
        first = np.full(n_rows, n_columns)
        np.minimum.at(first, observed.entity, observed.time)
        n_tiles = min(n_rows, max(_FEWEST_TILES, n_rows // _TILE_ROWS))
        rank = np.lexsort((observed.counts(), first)).argsort()
        tile = (rank * n_tiles // n_rows).astype(np.min_scalar_type(n_tiles))
        self.members, self.places, starts = [], np.empty(len(observed), int), [np.zeros(3, int)]
        for rows, own in zip(members(tile), members(observed.spread(tile)), strict=True):
            seen = np.bincount(observed.time[own], minlength=n_columns) > 0
            within = (seen.cumsum() - 1)[observed.time[own]] * len(rows)
            self.places[own] = starts[-1][2] + within + rows.searchsorted(observed.entity[own])
            self.members.append((rows, np.flatnonzero(seen), own))
            starts.append(starts[-1] + [len(rows), seen.sum(), len(rows) * seen.sum()])
        self._spans = [tuple(map(slice, *ends)) for ends in pairwise(np.array(starts).tolist())]
        self._rows = np.concatenate([rows for rows, _, _ in self.members])
        self._columns = np.concatenate([columns for _, columns, _ in self.members])
        self._back, n_listed = self._rows.argsort(), len(self._columns)
        entries = np.ones(n_listed), self._columns, np.arange(n_listed + 1)
        self._collect = sparse.csc_array(entries, (n_columns, n_listed))

    def __len__(self) -> int:
        return int(self._spans[-1][2].stop)

    @cached_property
    def column_pairs(self) -> PanelIndex:
        """The pairs of columns that share a tile, as cells of a T by T matrix."""
        shared = np.zeros((self.shape[1], self.shape[1]), bool)
        for _, columns, _ in self.members:
            shared[np.ix_(columns, columns)] = True
        return PanelIndex.of((len(shared), len(shared)), np.flatnonzero(shared))

    def blocks_of(self, by_row: Array) -> Iterator[Array]:
        """Turn (n,) into one tile after another, with zero in empty cells."""
        for (rows, columns, own), (_, _, cells) in zip(self.members, self._spans, strict=True):
            block = np.zeros(len(columns) * len(rows))
            block[self.places[own] - cells.start] = by_row[own]
            yield block.reshape(len(columns), -1)

    def _blocks(self, values: Array) -> Iterator[tuple[slice, slice, Array]]:
        for rows, columns, cells in self._spans:
            yield rows, columns, values[cells].reshape(-1, rows.stop - rows.start)

    def product(self, long: Array, short: Array) -> Array:
        values, long, short = (
            np.empty(len(self)),
            long.take(self._rows, 0),
            short.take(self._columns, 0),
        )
        for rows, columns, block in self._blocks(values):
            np.dot(short[columns], long[rows].T, block)
        return values

    def matrix(self, values: Array) -> TiledMatrix:
        return TiledMatrix(self, values)

    def times_short(self, values: Array, short: Array) -> Array:
        result, short = np.empty((self.shape[0], short.shape[1])), short.take(self._columns, 0)
        for rows, columns, block in self._blocks(values):
            np.dot(block.T, short[columns], result[rows])
        return result.take(self._back, axis=0)

    def times_long(self, values: Array, long: Array) -> Array:
        parts, long = np.empty((len(self._columns), long.shape[1])), long.take(self._rows, 0)
        for rows, columns, block in self._blocks(values):
            np.dot(block, long[rows], parts[columns])
        return self._collect @ parts


@dataclass(frozen=True, eq=False)
class TiledMatrix:
    """An N by T matrix, or its transpose, that can only be multiplied with."""

    tiles: Tiles
    values: Array
    is_transposed: bool = False

    __array_ufunc__ = None  # so that an array on the left leaves the operation to this class

    @property
    def T(self) -> TiledMatrix:
        return replace(self, is_transposed=not self.is_transposed)

    def __matmul__(self, other: Array) -> Array:
        times = self.tiles.times_long if self.is_transposed else self.tiles.times_short
        return times(self.values, other)

    def __rmatmul__(self, other: Array) -> Array:
        return (self.T @ other.T).T
