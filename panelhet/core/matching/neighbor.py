"""The estimator that compares each cell with its nearest entities and periods."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from panelhet.core.arrays import Array, divide, sum_by
from panelhet.core.estimate import Estimate
from panelhet.core.grid import Grid
from panelhet.core.matching.differenced import Points, Transformed, regress_transformed
from panelhet.core.matching.nearest import Space
from panelhet.core.matching.neighbor_operators import NeighborOperators
from panelhet.core.regression import within
from panelhet.exceptions import PanelDataError


@dataclass(frozen=True)
class Neighborhood:
    """Matches each entity, and each period, with this many others."""

    n_neighbors: int

    def take(self, rows: Array, columns: Array) -> Neighborhood:
        return self

    def fit(self, grid: Grid, proxies: Points) -> Estimate:
        """Find the neighbours, and run OLS on the differences from their means."""
        if self.n_neighbors >= min(grid.shape):
            raise PanelDataError(
                f"n_neighbors={self.n_neighbors} is too many for {grid.shape[0]} entities and "
                f"{grid.shape[1]} periods. The largest value that works is {min(grid.shape) - 1}."
            )
        base = within(grid, "twoway")
        entities, periods = (Space(points).nearest(self.n_neighbors)[1] for points in proxies)
        operators = NeighborOperators(entities, periods, grid.weights)
        difference = (
            _PlainDifference(operators)
            if grid.weights is None
            else _RectangleDifference(operators, grid.weights)
        )
        (n_entities, n_periods), n_unused = grid.shape, difference.n_unused
        lost = n_entities * n_periods - operators.entity_rank * operators.flipped().entity_rank
        panels = np.stack([difference.apply(values) for values in base.grid.stacked()])
        estimate = regress_transformed(
            base,
            Transformed(panels, grid.nobs - n_unused - lost, n_unused),
            operators,
            "the neighbours' means",
            lambda terms: np.stack([difference.adjoint(values) for values in terms]),
        )
        return replace(
            estimate, noise_trace=difference.noise_trace, paper_dimension=None, proxies=proxies
        )


class _PlainDifference:
    """A·B' on a balanced panel without weights."""

    def __init__(self, operators: NeighborOperators) -> None:
        self._a, self._b = operators.matrix(), operators.flipped().matrix()
        self.noise_trace = float((self._a.data**2).sum() * (self._b.data**2).sum())
        self.n_unused = 0

    def apply(self, values: Array) -> Array:
        return (self._b @ (self._a @ values).T).T

    def adjoint(self, values: Array) -> Array:
        return (self._b.T @ (self._a.T @ values).T).T


class _RectangleDifference:
    """The mean of a cell's double differences, over the rectangles that are wholly observed.

    A rectangle joins the cell to a neighbouring entity and a neighbouring period, and weighs as
    its far corner does. Without gaps this is A·B'. With them, unlike differencing one side after
    the other, it still removes effects that are additive near the cell.
    """

    def __init__(self, operators: NeighborOperators, weights: Array) -> None:
        self._rows, self._columns = operators.entity_neighbors.T, operators.time_neighbors.T
        self._weights, self._observed = weights, weights > 0
        by_row = np.zeros((len(self._rows), *weights.shape))
        by_column = np.zeros((len(self._columns), *weights.shape))
        corners = np.zeros(weights.shape)
        for a, b, corner in self._corners():
            by_row[a] += corner
            by_column[b] += corner
            corners += corner
        self._inverse = divide(1.0, corners)
        self._used = corners > 0
        self._by_row, self._by_column = by_row * self._inverse, by_column * self._inverse
        noise = divide(1.0, weights)
        variance = self._inverse + sum(
            shares**2 * noise[rows] for shares, rows in zip(self._by_row, self._rows, strict=True)
        )
        for shares, columns in zip(self._by_column, self._columns, strict=True):
            variance += shares**2 * noise[:, columns]
        n_used = int(np.count_nonzero(self._used))
        self.noise_trace = n_used + float(np.vdot(variance, weights))
        self.n_unused = int(np.count_nonzero(weights)) - n_used

    def _corners(self) -> Iterator[tuple[int, int, Array]]:
        beside = [self._observed.take(columns, axis=1) for columns in self._columns]
        for a, rows in enumerate(self._rows):
            weights, above = self._weights[rows], self._observed & self._observed[rows]
            for b, columns in enumerate(self._columns):
                yield a, b, weights.take(columns, axis=1) * (above & beside[b])

    def apply(self, values: Array) -> Array:
        moved = [values[rows] for rows in self._rows]
        far = sum(w * moved[a].take(self._columns[b], axis=1) for a, b, w in self._corners())
        result = values * self._used + far * self._inverse
        for shares, neighbor in zip(self._by_row, moved, strict=True):
            result -= shares * neighbor
        for shares, columns in zip(self._by_column, self._columns, strict=True):
            result -= shares * values.take(columns, axis=1)
        return result

    def adjoint(self, values: Array) -> Array:
        result, scaled = values * self._used, values * self._inverse
        returning = -self._by_row * values
        for a, b, corner in self._corners():
            returning[a] += _scatter(self._columns[b], (corner * scaled).T).T
        for rows, back in zip(self._rows, returning, strict=True):
            result += _scatter(rows, back)
        for shares, columns in zip(self._by_column, self._columns, strict=True):
            result -= _scatter(columns, (shares * values).T).T
        return result


def _scatter(positions: Array, values: Array) -> Array:
    """Undo taking rows at ``positions``, in the sense of the adjoint."""
    sums = sum_by(positions, values)
    return np.pad(sums, ((0, len(values) - len(sums)), (0, 0)))
