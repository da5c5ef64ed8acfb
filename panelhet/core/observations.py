"""The user's m observations in a sample's n cells: one in each, or several.

With several, a sum of squares is that of the cells' means, under the cells' total weights, plus
that of the deviations from those means, which hold no h. The deviations of V variables span at
most V dimensions, so in an orthonormal basis each variable has just V coordinates. A *pooled* array
lists a variable's n means and then those coordinates, which have unit weights. Its inner products
are those over all observations, so least squares on it costs no more than on the cells.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NoReturn, Self

import numpy as np
from scipy import sparse

from panelhet.core.absorbed import Absorbed, Cells
from panelhet.core.arrays import Array, chunks, divide, renumber, triangular_root, weigh
from panelhet.core.index import PanelIndex, Selection

# Among deviations of unit norm, a combination with a smaller one is rounding error.
_SPANNED = 1e-12


class RepeatingIndex(PanelIndex):
    """An index of observations in any order, whose cells repeat. It has no N by T array."""

    @property
    def is_dense(self) -> bool:
        return False

    def to_grid(self, values: Array) -> NoReturn:
        raise TypeError("Observations that share cells have no grid. Use the cells' means.")

    @property
    def _pattern(self) -> NoReturn:
        raise TypeError("Observations that share cells are not sorted. Use the cells' means.")

    def product(self, loadings: Array, factors: Array) -> Array:
        return np.einsum("mr,mr->m", loadings[self.entity], factors[self.time])

    def spread(self, by_entity: Array) -> Array:
        return by_entity.take(self.entity, axis=-1)

    def sums(self, values: Array, times: Array | None = None) -> Array:
        return _totals(self.entity, values, self.shape[0], times)

    def counts(self, rows: Array | None = None) -> Array:
        return np.bincount(self.entity if rows is None else self.entity[rows], None, self.shape[0])

    def select(self, rows: Array) -> Selection:
        part = super().select(rows)
        entity, time = renumber(self.entity[rows]), renumber(self.time[rows])
        shape = part.index.shape
        return replace(part, index=RepeatingIndex(shape, entity * shape[1] + time))


def repeating(cells: PanelIndex, cell: Array) -> RepeatingIndex:
    """Return the index of observations that have these positions among the cells."""
    return RepeatingIndex(cells.shape, cell if cells.cells is None else cells.cells[cell])


@dataclass(frozen=True, eq=False)
class Observations:
    """One observation in each of the ``cells``. A pooled array is then the array by cell."""

    cells: PanelIndex
    weights: Array | None  # (m,)

    @property
    def index(self) -> PanelIndex:
        """Each observation's entity and period."""
        return self.cells

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def row_weights(self) -> Array:
        return np.ones(len(self)) if self.weights is None else self.weights

    @property
    def df(self) -> int:
        """The degrees of freedom that the observations have beyond those of the cells."""
        return 0

    def values(self, pooled: Array) -> Array:
        """Turn a pooled variable, or a stack of them, into values by observation."""
        return pooled

    def influence(self, pooled: Array) -> Array:
        """Turn weights on a pooled array into weights on the observations."""
        return pooled

    def spread(self, by_cell: Array) -> Array:
        """Turn (..., n) into (..., m): each observation gets its cell's value."""
        return by_cell

    def totals(self, values: Array) -> Array:
        """Turn (..., m) into (..., n) by adding up each cell."""
        return values

    def share_left(self, of_cells: Array) -> Array:
        """Turn 1 − h, for the leverage h of each cell, into that of each observation."""
        return of_cells

    def adopt(self, pooled: Array, other: Observations) -> Array:
        """Write in this basis an array that was pooled in the ``other`` one."""
        return pooled

    def terms(self, of_cells: list[Absorbed] | tuple[Absorbed, ...]) -> tuple[Absorbed, ...]:
        """Return these terms of the cells, and those that vary within cells, by observation."""
        return tuple(of_cells)

    def select(self, part: Selection) -> Selection:
        """Return the observations in a part of the cells, in the order of its cells."""
        return part


@dataclass(frozen=True, eq=False)
class SharedCells(Observations):
    """Observations of which some share a cell."""

    cell: Array  # (m,) each one's position among the cells
    basis: Array  # (V, m) of the deviations, orthonormal under the weights
    absorbed: tuple[Absorbed, ...] = ()  # terms that vary within cells, by observation
    n_absorbed: int = 0  # the parameters of those terms, once they are removed
    count_is_exact: bool = True

    @classmethod
    def of(
        cls, cells: PanelIndex, cell: Array, weights: Array | None, variables: Array
    ) -> tuple[Self, Array]:
        """Pool (V, m) variables, which are overwritten by the basis."""
        means = np.array([centre_in_cells(values, cell, weights) for values in variables])
        scale = np.ones(1) if weights is None else np.sqrt(weights)
        scale, parts = np.broadcast_to(scale, len(cell)), chunks(len(cell))
        roots = [triangular_root((variables[:, at] * scale[at]).T) for at in parts]
        root = triangular_root(np.vstack(roots))
        norms = np.linalg.norm(root, axis=0)
        _, lengths, axes = np.linalg.svd(divide(root, norms))
        lengths = lengths * (lengths > _SPANNED)
        whiten = divide(divide(axes, lengths[:, None]), norms)
        for at in parts:
            variables[:, at] = whiten @ variables[:, at]
        coordinates = norms[:, None] * axes.T * lengths
        return cls(cells, weights, cell, variables), np.hstack([means, coordinates])

    @cached_property
    def index(self) -> PanelIndex:
        return repeating(self.cells, self.cell)

    def __len__(self) -> int:
        return len(self.cell)

    @property
    def df(self) -> int:
        return len(self) - len(self.cells) - self.n_absorbed

    @cached_property
    def cell_weights(self) -> Array:
        return np.bincount(self.cell, self.weights).astype(float)

    def shares(self) -> Array:
        """Return each observation's share of its cell's weight."""
        return weigh(self.spread(1 / self.cell_weights), self.weights)

    def values(self, pooled: Array, chosen: Array | None = None) -> Array:
        means, coordinates = (part.copy() for part in np.split(pooled, [len(self.cells)], axis=-1))
        values = np.empty((*pooled.shape[:-1], len(self if chosen is None else chosen)))
        for at in chunks(values.shape[-1]):
            own = at if chosen is None else chosen[at]
            values[..., at] = means.take(self.cell[own], axis=-1) + coordinates @ self.basis[:, own]
        return values

    def influence(self, pooled: Array) -> Array:
        values = self.values(pooled / pooled_weights(self.cell_weights, pooled))
        return values if self.weights is None else np.multiply(values, self.weights, out=values)

    def spread(self, by_cell: Array) -> Array:
        return by_cell.take(self.cell, axis=-1)

    def totals(self, values: Array) -> Array:
        return _totals(self.cell, values, len(self.cells))

    def share_left(self, of_cells: Array) -> Array:
        left = 1 - self.shares() * self.spread(1 - of_cells)
        return left * (1 - self.n_absorbed / left.sum())

    def adopt(self, pooled: Array, other: Observations) -> Array:
        assert isinstance(other, SharedCells)
        if other.basis is self.basis:
            return pooled
        n, change = len(self.cells), weigh(other.basis, self.weights) @ self.basis.T
        return np.concatenate([pooled[..., :n], pooled[..., n:] @ change], axis=-1)

    def terms(self, of_cells: list[Absorbed] | tuple[Absorbed, ...]) -> tuple[Absorbed, ...]:
        each = Selection(self.index, self.cell, *map(np.arange, self.cells.shape))
        return *(term.take(each) for term in of_cells), *self.absorbed

    def varies(self, term: Absorbed) -> bool:
        """Tell whether a term by observation has several codes or values in some cell."""
        if not term.varies_by_cell:
            return False
        first = self.spread(self.representatives())
        return any((part != part[first]).any() for part in term.at(Cells.observed(self.index)))

    def representatives(self) -> Array:
        """Return one observation of each cell."""
        chosen = np.empty(len(self.cells), int)
        chosen[self.cell] = np.arange(len(self))
        return chosen

    def averaging(self) -> sparse.csr_array:
        """Return the n by m matrix that takes the cells' means."""
        return sparse.csr_array((self.shares(), (self.cell, np.arange(len(self)))))

    def select(self, part: Selection) -> Selection:
        chosen = self.averaging()[part.rows]
        cell = np.repeat(np.arange(len(part.rows)), np.diff(chosen.indptr))
        return replace(part, index=repeating(part.index, cell), rows=chosen.indices)


def _totals(codes: Array, values: Array, count: int, times: Array | None = None) -> Array:
    totals = [
        np.bincount(codes, weigh(own, times), count) for own in values.reshape(-1, len(codes))
    ]
    return np.reshape(totals, (*values.shape[:-1], count))


def centre_in_cells(values: Array, cell: Array, weights: Array | None) -> Array:
    """Overwrite (m,) values with their deviations, and return the (n,) weighted means."""
    totals = np.bincount(cell, weights)
    # Starting from one of its own values keeps what is constant in a cell exactly so.
    start = np.empty(len(totals))
    start[cell] = values
    values -= start[cell]
    rest = np.bincount(cell, weigh(values, weights)) / totals
    values -= rest[cell]
    return start + rest


def pooled_weights(weights: Array | None, pooled: Array) -> Array | None:
    """Extend the cells' weights to the coordinates of a pooled array."""
    if weights is None or len(weights) == pooled.shape[-1]:
        return weights
    return np.append(weights, np.ones(pooled.shape[-1] - len(weights)))
