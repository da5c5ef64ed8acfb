"""Products with the Hessian of the weighted objective, and what it says about θ."""

from functools import cached_property

import numpy as np

from panelhet.core.arrays import Array
from panelhet.core.factors.weighted.cells import inverse_roots
from panelhet.core.factors.weighted.trust_region import minimise_quadratic
from panelhet.core.factors.weighted.variable_projection import WeightedPoint

# With more parameters than this, the Hessian is never formed: it would take over 30 MB.
_LARGEST_MATRIX = 2000


class Curvature:
    """Multiplies by half the Hessian at a point or, if not ``exact``, by its Gauss-Newton part.

    Each product passes over the cells, until those made or ``expected`` cost as much as forming
    the matrix does. From then on the matrix is used, which changes nothing but the time.
    If ``rough``, five digits are enough.
    """

    def __init__(
        self, point: WeightedPoint, exact: bool = True, expected: int = 0, rough: bool = False
    ) -> None:
        self._point, self._exact, self.n_products = point, exact, 0
        self._matrix: Array | None = None
        self._rough = rough
        break_even = _break_even(point)
        self._patience = 0 if expected > break_even else break_even

    @cached_property
    def _quickest(self) -> WeightedPoint:
        return (self._point.in_single_precision() if self._rough else None) or self._point

    def __call__(self, step: Array) -> Array:
        self.n_products += 1
        if self.n_products <= self._patience:
            return self._quickest.hessian_times(step, self._exact)
        if self._matrix is None:
            self._matrix = _matrix(self._point, self._exact)
        return self._point.joined(*self._point.split(self._matrix @ step))

    def precisely(self, step: Array) -> Array:
        return self._point.hessian_times(step, self._exact) if self._matrix is None else self(step)


def _break_even(point: WeightedPoint) -> float:
    """Return how many products cost as much as the matrix, from rough times in nanoseconds."""
    cells, n_terms, rank = point.problem.cells, len(point.theta), point.span.shape[1]
    size = n_terms + point.short.size
    if point.problem.dummies is not None or size > _LARGEST_MATRIX or not point.factors.size:
        return np.inf
    matrix = 0.0
    for rows, columns in cells.tiles:
        width = n_terms + len(columns) * point.short.shape[1]
        matrix += len(rows) * rank * width * (5 + width / 35) + 3 * width**2 + 1e5
    per_cell = 1.3 * n_terms + (5 + 0.4 * rank if cells.index.is_dense else 15 + 4 * rank)
    return matrix / max(len(cells.weights) * per_cell + 5e4 - size**2 / 4, 1)


def _matrix(point: WeightedPoint, exact: bool) -> Array:
    """Return the curvature at fixed loadings, less B'B for what the rows' response takes away."""
    problem, cells = point.problem, point.problem.cells
    (by_row, by_column), n_terms = problem.margins, len(point.theta)
    (n_columns, width), rank, n_added = point.short.shape, point.span.shape[1], point.n_added
    size, roots = n_terms + point.short.size, inverse_roots(point.row_grams())
    weighted = [cells.matrix(cells.weights * term) for term in problem.x]
    sides = np.reshape([term @ point.span for term in weighted], (n_terms, cells.shape[0], rank))
    dense = np.einsum("rsi,kis->kri", roots, sides, optimize=True)
    # The penalty ties the loadings to b'f, whose changes enter as further parameters.
    overlaps = np.empty((0, size))
    if exact and problem.missing_cell_penalty and n_added:
        tied = np.einsum("iq,rji->qjri", by_row * problem.known_long, roots[:, point.n_fixed :])
        dense = np.concatenate([dense, tied.reshape(-1, *dense.shape[1:])])
        overlaps = np.kron((by_column * point.effects).T, np.eye(width)[n_added:])
        overlaps = np.pad(overlaps, ((0, 0), (n_terms, 0)))
    total = np.zeros((size + len(overlaps),) * 2)
    others = np.r_[:n_terms, size : len(total)]
    by_cell = np.stack([cells.weights, point.weighted_resid])
    for rows, columns in cells.tiles:
        own, (weights, resid) = roots[:, :, rows], cells.on_tile(by_cell, rows, columns)
        spread = np.tensordot(point.span[columns], own, (1, 1)) * weights[:, None]
        root = np.empty((len(others) + len(columns) * width, rank, len(rows)))
        root[: len(others)] = dense[:, :, rows]
        block = root[len(others) :].reshape(len(columns), width, rank, -1)
        np.multiply(spread[:, None], point.long[rows].T[:, None], out=block)
        if exact:
            turned = own[:, point.n_fixed :].transpose(1, 0, 2)
            block[:, n_added:] -= resid[:, None, None] * turned
        root = root.reshape(len(root), -1)
        places = np.r_[others, (n_terms + width * columns[:, None] + np.arange(width)).ravel()]
        total[np.ix_(places, places)] -= root @ root.T
    total = total[:size] + overlaps.T @ total[size:]
    total = total[:, :size] + total[:, size:] @ overlaps
    cross = np.reshape([term.T @ point.long for term in weighted], (n_terms, point.short.size))
    total[:n_terms] += np.hstack([np.eye(n_terms), cross])
    total[n_terms:, :n_terms] += cross.T
    blocks = cells.column_grams(cells.weights, point.long) + point.held[:, :, None] * by_column.T
    places = n_terms + np.arange(n_columns * width).reshape(n_columns, width).T
    total[places[:, None], places[None]] += blocks
    return total


def _respond(point: WeightedPoint, curvature: Curvature, steps: Array, rtol: float) -> bool:
    """Add to each step in θ the best response of all else, and tell whether there is one."""
    rest, convex = np.arange(steps.shape[1]) >= len(point.theta), True
    for step in steps:
        slope = curvature.precisely(step) * rest
        response = minimise_quadratic(
            slope, lambda path: curvature(path) * rest, point.precondition, rtol, 2000
        )
        step += response.direction
        convex &= not response.cut_short
    return convex


def profiled(point: WeightedPoint, is_minimum: bool) -> tuple[Array, Array | None]:
    """Return x, by row, without what changes in the effects, loadings and factors could fit.

    At a minimum, also return half the Hessian in θ with those profiled out.
    """
    n_terms, cells = len(point.theta), point.problem.cells
    if not n_terms:
        return np.empty((0, len(cells.to_rows(point.resid)))), None
    steps = np.eye(n_terms, n_terms + point.short.size + len(point.phi))
    _respond(point, Curvature(point, False, 15 * n_terms), steps, 1e-9)
    projected = np.stack([cells.to_rows(point.response(step, False)[0]) for step in steps])
    # The Hessian's error is the square of the responses'.
    curvature = Curvature(point, True, 15 * n_terms, rough=True)
    if not (is_minimum and _respond(point, curvature, steps, 1e-4)):
        return projected, None
    return projected, steps @ np.array([curvature.precisely(step) for step in steps]).T
