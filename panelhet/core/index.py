"""Where a panel's rows lie: an entity and a period for each, and sums and products over them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from panelhet.core.arrays import Array, batches, divide, flip, group_means, sum_by

ENTITIES, PERIODS, ROWS = 0, 1, 2
# With this share of the cells observed, an N by T array is quicker than a sparse matrix, and
# takes at most four times the memory of the rows.
_DENSE_FROM = 0.25
# Products are made for so many numbers at a time, which stay in the processor's cache. With at most
# so many cells to a row, it is quicker to multiply whole blocks and pick the rows from them.
_IN_CACHE, _BLOCKED_WITHIN = 2**16, 16


@dataclass(frozen=True, eq=False)
class PanelIndex:
    """The observed cells of N entities and T periods, sorted by entity and then by period.

    Values "by row" have these n cells on their last axis. On a balanced panel they are an N by T
    array laid flat, and the methods here then work on that array without a copy.

    Attributes
    ----------
    shape : (N, T)
    cells : (n,) int array or None
        ``entity * T + period`` for each row. None stands for every cell.
    is_flipped : bool
        Whether entities and periods have swapped names, as `flipped` does. The rows, and
        ``cells``, stay as they were.
    """

    shape: tuple[int, int]
    cells: Array | None = None
    is_flipped: bool = False

    @classmethod
    def of(cls, shape: tuple[int, int], cells: Array) -> PanelIndex:
        """Return the index of these distinct, sorted cells."""
        return cls(shape, None if len(cells) == shape[0] * shape[1] else cells)

    def __len__(self) -> int:
        return self.n_cells if self.cells is None else len(self.cells)

    @property
    def n_cells(self) -> int:
        """N·T, empty cells included."""
        return self.shape[0] * self.shape[1]

    @property
    def is_balanced(self) -> bool:
        return self.cells is None

    @property
    def is_dense(self) -> bool:
        return len(self) >= _DENSE_FROM * self.n_cells

    def flipped(self) -> PanelIndex:
        """Swap entities and periods, so that code for one side serves the other too."""
        return self._flipped

    @cached_property
    def _flipped(self) -> PanelIndex:
        other = replace(self, shape=self.shape[::-1], is_flipped=not self.is_flipped)
        vars(other)["_flipped"] = self  # flipping back then finds what this one has cached
        return other

    @property
    def _stored_shape(self) -> tuple[int, int]:
        return self.shape[::-1] if self.is_flipped else self.shape

    def _codes(self, of_outer: bool) -> Array:
        cells = np.arange(len(self)) if self.cells is None else self.cells
        return cells // self._stored_shape[1] if of_outer else cells % self._stored_shape[1]

    @cached_property
    def entity(self) -> Array:
        """Each row's entity, from 0 to N − 1."""
        return self._codes(not self.is_flipped)

    @cached_property
    def time(self) -> Array:
        """Each row's period, from 0 to T − 1."""
        return self._codes(self.is_flipped)

    def at(self, rows: Array) -> tuple[Array, Array]:
        """Return the entities and the periods of a few rows."""
        codes = np.divmod(rows if self.cells is None else self.cells[rows], self._stored_shape[1])
        return codes[::-1] if self.is_flipped else codes

    def find(self, entity: Array, time: Array) -> Array:
        """Return the row of each of these cells, or −1 where it is not observed."""
        outer, inner = (time, entity) if self.is_flipped else (entity, time)
        cells = outer * self._stored_shape[1] + inner
        if self.cells is None:
            return cells
        rows = np.minimum(np.searchsorted(self.cells, cells), len(self) - 1)
        return np.where(self.cells[rows] == cells, rows, -1)

    def to_grid(self, values: Array) -> Array:
        """Turn (..., n) into (..., N, T), with zero in empty cells. This costs N·T, not n."""
        if self.cells is not None:
            filled = np.zeros((*values.shape[:-1], self.n_cells), values.dtype)
            for term in np.ndindex(values.shape[:-1]):  # twice as quick as all terms at once
                filled[term][self.cells] = values[term]
            values = filled
        grid = values.reshape(*values.shape[:-1], *self._stored_shape)
        return flip(grid) if self.is_flipped else grid

    def from_grid(self, grid: Array) -> Array:
        """Turn (..., N, T) into (..., n)."""
        grid = flip(grid) if self.is_flipped else grid
        values = grid.reshape(*grid.shape[:-2], self.n_cells)
        return values if self.cells is None else values.take(self.cells, axis=-1)

    def matrix(self, values: Array) -> Array:
        """Turn (n,) into an N by T matrix to multiply with: dense, or sparse if most is empty."""
        if self.is_dense:
            return self.to_grid(values)
        matrix = sparse.csr_array((values, *self._pattern), self._stored_shape)
        return matrix.T if self.is_flipped else matrix

    @cached_property
    def _pattern(self) -> tuple[Array, Array]:
        starts = np.searchsorted(self._codes(True), np.arange(self._stored_shape[0] + 1))
        return self._codes(False), starts

    def pick(self, matrix: Array, groups: Array | None = None) -> Array:
        """Return by row the entries of a matrix with a row for each entity, or for each group."""
        if self.cells is None:
            return self.from_grid(matrix if groups is None else matrix.take(groups, axis=0))
        rows = self.entity if groups is None else groups[self.entity]
        if not sparse.issparse(matrix):
            return matrix[rows, self.time]
        return np.asarray(sparse.csr_array(matrix)[rows, self.time]).ravel()

    def product(self, loadings: Array, factors: Array) -> Array:
        """Return by row the product of (N, R) loadings and (T, R) factors."""
        if self.is_flipped:
            return self.flipped().product(factors, loadings)
        if self.cells is None:
            return (loadings @ factors.T).ravel()
        values, (time, starts) = np.empty(len(self)), self._pattern
        is_blocked = self.n_cells < _BLOCKED_WITHIN * len(self)
        per_entity = self.shape[1] if is_blocked else factors.shape[1] * len(self) // len(loadings)
        size, factors = 1 + _IN_CACHE // (1 + per_entity), np.ascontiguousarray(factors)
        for first in range(0, len(loadings), size):
            own, bounds = loadings[first : first + size], starts[first : first + size + 1]
            rows = slice(bounds[0], bounds[-1])
            if is_blocked:
                values[rows] = (own @ factors.T).take(self.cells[rows] - first * self.shape[1])
            else:
                own = np.repeat(own, np.diff(bounds), axis=0)
                values[rows] = np.einsum("nr,nr->n", own, factors.take(time[rows], axis=0))
        return values

    def spread(self, by_entity: Array) -> Array:
        """Turn (..., N) into (..., n): each row gets its entity's value."""
        if not self.is_flipped:
            return np.repeat(by_entity, self.counts(), axis=-1)
        if self.cells is None:
            return np.tile(by_entity, self.shape[1])
        return by_entity.take(self.entity, axis=-1)

    def sums(self, values: Array, times: Array | None = None) -> Array:
        """Turn (..., n) into (..., N): each entity's sum of ``values``, or of values·times."""
        if self.cells is None:
            if times is None:
                return self.to_grid(values).sum(axis=-1)
            return np.einsum("...it,...it->...i", self.to_grid(values), self.to_grid(times))
        values = values if times is None else values * times
        if not self.is_flipped and self.counts().all():
            return np.add.reduceat(values, self._pattern[1][:-1], axis=-1, dtype=float)
        sums = [np.bincount(self.entity, v, self.shape[0]) for v in values.reshape(-1, len(self))]
        return np.reshape(sums, (*values.shape[:-1], self.shape[0]))

    def counts(self, rows: Array | None = None) -> Array:
        """Return each entity's number of rows, or of those in a mask."""
        rows = None if rows is None or rows.all() else rows
        if rows is None and self.cells is None:
            return np.full(self.shape[0], self.shape[1])
        if rows is None and not self.is_flipped:
            return np.diff(self._pattern[1])
        return np.bincount(self.entity if rows is None else self.entity[rows], None, self.shape[0])

    def narrowed(self, values: Array) -> tuple[int, Array]:
        """Return (n,) values by entity if they vary no further, or else by period, or by row."""
        for axis, side in (ENTITIES, self), (PERIODS, self.flipped()):
            by_unit = np.zeros(side.shape[0], values.dtype)
            by_unit[side.entity] = values
            if np.array_equal(side.spread(by_unit), values):
                return axis, by_unit
        return ROWS, values

    def cross_products(self, left: Array, right: Array) -> Array:
        """Turn (K, n) and (L, n) into (N, K, L): each entity's sums of products."""
        if len(left) <= 2:
            sums = np.array([self.sums(right, term) for term in left])
            return sums.reshape(len(left), len(right), self.shape[0]).transpose(2, 0, 1)
        if self.cells is None:
            return self.to_grid(left).transpose(1, 0, 2) @ self.to_grid(right).transpose(1, 2, 0)
        sums = np.zeros((self.shape[0], len(left), len(right)))
        for entities, rows in self._batches(len(left)):
            own = left.take(rows, axis=1)
            other = own if right is left else right.take(rows, axis=1)
            sums[entities] = own.transpose(1, 0, 2) @ other.transpose(1, 2, 0)
        return sums

    def mix(self, matrices: Array, values: Array) -> Array:
        """Multiply each row of (L, n) values by its entity's matrix in (N, K, L)."""
        if len(values) == 1:
            return self.spread(matrices[:, :, 0].T) * values
        if self.cells is None:
            return self.from_grid((matrices @ self.to_grid(values).swapaxes(0, 1)).swapaxes(0, 1))
        mixed = np.empty((matrices.shape[1], len(self)))
        for entities, rows in self._batches(len(values)):
            own = matrices[entities] @ values.take(rows, axis=1).swapaxes(0, 1)
            mixed[:, rows] = own.swapaxes(0, 1)
        return mixed

    def _batches(self, n_terms: int) -> Iterator[tuple[Array, Array]]:
        """Yield m entities that have equally many rows, and an (m, count) array of those."""
        for alike in batches(self.entity):
            for rows in np.array_split(
                alike, min(len(alike), 1 + n_terms * alike.size // _IN_CACHE)
            ):
                yield self.entity[rows[:, 0]], rows

    def group_sums(self, values: Array, groups: Array) -> Array:
        """Give each row the sum of (n,) values over its group of entities in its period."""
        return self.pick(sum_by(groups, self.matrix(values)), groups)

    def group_means(self, values: Array, groups: Array, weights: Array | None) -> Array:
        if weights is None:
            return self.from_grid(group_means(self.to_grid(values), groups, None))
        return divide(self.group_sums(values * weights, groups), self.group_sums(weights, groups))

    def shape_of(self, rows: Array) -> tuple[int, int]:
        """Count the entities and the periods that have any row of a mask."""
        entities, periods = self.counts(rows), self.flipped().counts(rows)
        return int(np.count_nonzero(entities)), int(np.count_nonzero(periods))

    def well_observed(self, per_entity: Array | int, per_period: Array | int) -> Array:
        """Mask the rows that stay once entities and periods with too few are left out in turn."""
        kept = np.ones(len(self), bool)
        while True:
            entities = self.counts(kept) >= per_entity
            periods = self.flipped().counts(kept) >= per_period
            if entities.all() and periods.all():
                return kept
            left = kept & self.spread(entities) & self.flipped().spread(periods)
            if np.array_equal(left, kept):
                return kept
            kept = left

    def take(self, entities: Array, periods: Array) -> Selection:
        """Return the rows of these entities, which may repeat, in these sorted periods."""
        assert not self.is_flipped
        shape = len(entities), len(periods)
        if self.cells is None:
            rows = (entities[:, None] * self.shape[1] + periods).ravel()
            return Selection(PanelIndex(shape), rows, entities, periods)
        starts = self._pattern[1]
        lengths = np.diff(starts)[entities]
        entity = np.repeat(np.arange(len(entities)), lengths)
        rows = np.arange(len(entity)) + (starts[entities] - lengths.cumsum() + lengths)[entity]
        place = np.full(self.shape[1], -1)
        place[periods] = np.arange(len(periods))
        time = place[self.time[rows]]
        index = PanelIndex.of(shape, (entity * len(periods) + time)[time >= 0])
        return Selection(index, rows[time >= 0], entities, periods)

    def select(self, rows: Array) -> Selection:
        """Return the rows in a mask, without the entities and periods that have none of them."""
        kept = self.counts(rows) > 0, self.flipped().counts(rows) > 0
        entities, periods = np.flatnonzero(kept[0]), np.flatnonzero(kept[1])
        entity, time = kept[0].cumsum()[self.entity[rows]], kept[1].cumsum()[self.time[rows]]
        index = PanelIndex.of((len(entities), len(periods)), (entity - 1) * len(periods) + time - 1)
        return Selection(index, np.flatnonzero(rows), entities, periods)


@dataclass(frozen=True, eq=False)
class Selection:
    """A part of a panel: its index, and where its rows, entities and periods lie in the whole."""

    index: PanelIndex
    rows: Array
    entities: Array
    periods: Array
