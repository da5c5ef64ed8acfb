"""Double differences between each cell and its neighbouring entities and periods."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from panelhet.core.arrays import Array, divide
from panelhet.core.index import PanelIndex
from panelhet.core.matching.surroundings import NeighborMeans, Surroundings


class PlainDifference:
    """A·B' of (m, n) values, on a balanced panel without weights."""

    def __init__(self, around: Surroundings, index: PanelIndex) -> None:
        self._entities, self._periods, self._index = around.entities, around.periods, index
        shapes = self._entities.neighbors.shape, self._periods.neighbors.shape
        self.noise_trace = float(np.prod([n * (1 + 1 / count) for n, count in shapes]))
        self.n_unused = 0

    def apply(self, variables: Array, transposed: bool = False) -> Array:
        result = np.empty(variables.shape)
        for values, out in zip(*map(self._index.to_grid, (variables, result)), strict=True):
            np.subtract(values, self._entities.of_rows(values, transposed), out=out)
            out -= self._periods.of_columns(out, transposed)
        return result

    def adjoint(self, variables: Array) -> Array:
        return self.apply(variables, transposed=True)


class RectangleDifference:
    """The mean of a cell's double differences, over the rectangles that are wholly observed.

    A rectangle joins the cell to a neighbouring entity and a neighbouring period, and weighs as
    its far corner does. Without gaps this is A·B'. With them, unlike differencing one side after
    the other, it still removes effects that are additive near the cell.
    """

    def __init__(self, around: Surroundings, index: PanelIndex, weights: Array) -> None:
        self._index, kind = index, _OnGrid if index.is_dense else _OnRows
        self._entities = kind(around.entities, index)
        self._periods = kind(around.periods, index.flipped())
        self._weights = weights = self._laid_out(weights)
        # Under variances of 1/weight, each side's near corners add to the far corners' part.
        noise, total, near = divide(1.0, weights), np.zeros(weights.shape), np.zeros(weights.shape)
        for side, other in (self._entities, self._periods), (self._periods, self._entities):
            for partners, _, _, mass in self._rectangles(side, other):
                near += mass**2 * side.take(noise, partners)
                if side is self._entities:
                    total += mass
        self._inverse = divide(1.0, total)
        variance = self._inverse / around.periods.neighbors.shape[1] + near * self._inverse**2
        n_used = int(np.count_nonzero(total))
        self.noise_trace = n_used + float(np.vdot(variance, weights))
        self.n_unused = int(np.count_nonzero(weights)) - n_used

    def apply(self, variables: Array) -> Array:
        variables = self._laid_out(variables)
        result = np.zeros(variables.shape)
        for partners, pair, both, mass in self._rectangles(self._entities, self._periods):
            for values, out in zip(variables, result, strict=True):
                gap = values - self._entities.take(values, partners)
                out += mass * gap
                out -= both * self._periods.mean(pair * gap)
        return self._by_row(result * self._inverse)

    def adjoint(self, variables: Array) -> Array:
        variables = self._laid_out(variables) * self._inverse
        result = np.zeros(variables.shape)
        for partners, pair, both, mass in self._rectangles(self._entities, self._periods):
            n = len(partners)
            scatter = sparse.csc_array((np.ones(n), partners, np.arange(n + 1)), (n, n))
            for values, out in zip(variables, result, strict=True):
                gap = mass * values - pair * self._periods.mean(both * values, True)
                out += gap
                out -= scatter @ gap
        return self._by_row(result)

    def _laid_out(self, values: Array) -> Array:
        return self._index.to_grid(values) if self._index.is_dense else values

    def _by_row(self, values: Array) -> Array:
        return self._index.from_grid(values) if self._index.is_dense else values

    def _rectangles(self, side: "_Side", other: "_Side") -> Iterator[tuple[Array, ...]]:
        """Yield the cells of each unit's first neighbour, then its second, with three arrays.

        They are the neighbour's weights where both are observed, the mask of those cells, and
        the mean weight of the far corners of a cell's rectangles through that neighbour.
        """
        observed = self._weights > 0
        for partners, exists in zip(side.partners, side.exists, strict=True):
            pair = side.take(self._weights, partners) * (observed if exists is None else exists)
            both = pair > 0
            yield partners, pair, both, both * other.mean(pair)


class _OnGrid:
    """One side's neighbours, for values in an N by T array."""

    def __init__(self, means: NeighborMeans, side: PanelIndex) -> None:
        self._axis, self.partners = int(side.is_flipped), np.ascontiguousarray(means.neighbors.T)
        self.exists = [None] * len(self.partners)
        self.mean = means.of_columns if side.is_flipped else means.of_rows

    def take(self, values: Array, partners: Array) -> Array:
        return values.take(partners, axis=self._axis)


class _OnRows:
    """One side's neighbours, for values by row. A neighbour's cell may not exist."""

    def __init__(self, means: NeighborMeans, side: PanelIndex) -> None:
        found = np.array([side.find(side.spread(units), side.time) for units in means.neighbors.T])
        self.exists, starts = found >= 0, np.append(0, (found >= 0).sum(axis=0).cumsum())
        entries = np.full(starts[-1], 1 / len(found)), found.T[self.exists.T], starts
        self._means = sparse.csr_array(entries, (len(side), len(side)))
        self.partners = np.maximum(found, 0, out=found)

    def take(self, values: Array, partners: Array) -> Array:
        return values.take(partners)

    def mean(self, values: Array, transposed: bool = False) -> Array:
        return (self._means.T if transposed else self._means) @ values


_Side = _OnGrid | _OnRows
