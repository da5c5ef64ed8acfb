"""Products with the Hessian of the weighted objective, and what it says about θ."""

from functools import cached_property

import numpy as np
from scipy import sparse

from panelhet.core.arrays import Array, inner
from panelhet.core.factors.weighted.cells import inverse_roots
from panelhet.core.factors.weighted.trust_region import Operator, minimise_quadratic
from panelhet.core.factors.weighted.variable_projection import WeightedPoint

# The Hessian is formed only if it has at most so many entries: in all, or for each cell.
_MOST_ENTRIES, _ENTRIES_PER_CELL = 4e6, 20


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
        self._matrix: Operator | None = None
        self._rough, self._expected = rough, expected

    @cached_property
    def _patience(self) -> float:
        break_even = _break_even(self._point, self._quickest is not self._point)
        return 0 if self._expected > break_even else break_even

    @cached_property
    def _quickest(self) -> WeightedPoint:
        return (self._point.in_single_precision() if self._rough else None) or self._point

    def __call__(self, step: Array) -> Array:
        self.n_products += 1
        if self.n_products <= self._patience:
            return self._quickest.hessian_times(step, self._exact)
        if self._matrix is None:
            self._matrix = _as_matrix(self._point, self._exact)
        return self._matrix(step)

    def precisely(self, step: Array) -> Array:
        return self._point.hessian_times(step, self._exact) if self._matrix is None else self(step)


def _break_even(point: WeightedPoint, in_single_precision: bool) -> float:
    """Return how many products cost as much as the matrix, from rough times in nanoseconds."""
    cells, n_terms, rank = point.problem.cells, len(point.theta), point.span.shape[1]
    if point.problem.dummies is not None or not point.factors.size:
        return np.inf
    shapes, n_pairs = [cells.shape], cells.shape[1] ** 2
    if cells.has_thin_units:
        shapes = [(len(rows), len(columns)) for rows, columns, _ in cells.tiles.members]
        n_pairs = len(cells.tiles.column_pairs)
    entries = n_pairs * point.short.shape[1] ** 2
    if entries > max(_MOST_ENTRIES, _ENTRIES_PER_CELL * len(cells.weights)):
        return np.inf
    matrix = 0.0
    for n_rows, n_columns in shapes:
        width = n_terms + n_columns * point.short.shape[1]
        matrix += n_rows * rank * width * (5 + width / 35) + 2 * width**2 + 1e5
    per_cell = 1.3 * n_terms + (15 + 2 * rank if cells.index is cells.observed else 5 + 0.4 * rank)
    per_cell /= 1 + in_single_precision
    return matrix / max(len(cells.weights) * per_cell + 5e4 - entries / 3, 1)


def _as_matrix(point: WeightedPoint, exact: bool) -> Operator:
    """Form the curvature at fixed loadings, less B'B for what the rows' response takes away.

    Two columns have a block in it only if some row has both. θ has a dense border.
    """
    problem, cells = point.problem, point.problem.cells
    tiles, pairs = cells.tiles, cells.tiles.column_pairs
    (by_row, by_column), n_terms = problem.margins, len(point.theta)
    (n_columns, width), rank, n_added = point.short.shape, point.span.shape[1], point.n_added
    roots = inverse_roots(point.row_grams())
    outer = np.einsum("rsi,kis->kri", roots, point.x_on_span, optimize=True)
    # The penalty ties the loadings to b'f, whose changes join θ in the border.
    overlaps = np.empty((0, point.short.size))
    if exact and problem.missing_cell_penalty and n_added:
        tied = np.einsum("iq,rji->qjri", by_row * problem.known_long, roots[:, point.n_fixed :])
        outer = np.concatenate([outer, tied.reshape(-1, *outer.shape[1:])])
        overlaps = np.kron((by_column * point.effects).T, np.eye(width)[n_added:])
    corner = np.diag(1.0 * (np.arange(len(outer)) < n_terms)) - inner(outer, outer)
    border, blocks = np.zeros((len(outer), n_columns, width)), np.zeros((len(pairs), width, width))
    for k, term in enumerate(problem.x):
        border[k] = cells.matrix(cells.weights * term).T @ point.long
    own = cells.column_grams(cells.weights, point.long) + point.held[:, :, None] * by_column.T
    blocks[pairs.find(np.arange(n_columns), np.arange(n_columns))] = own.T
    by_tile = (tiles.blocks_of(cells.to_rows(v)) for v in (cells.weights, point.weighted_resid))
    for (rows, columns, _), weights, resid in zip(tiles.members, *by_tile, strict=True):
        own = roots.take(rows, axis=2)
        spread = (point.span[columns] @ own).swapaxes(0, 1) * weights[:, None]
        root = np.empty((len(columns), width, rank, len(rows)))
        np.multiply(spread[:, None], point.long[rows].T.copy()[:, None], out=root)
        if exact:
            turned = own[:, point.n_fixed :].transpose(1, 0, 2)
            root[:, n_added:] -= resid[:, None, None] * turned
        root = root.reshape(len(columns) * width, -1)
        border[:, columns] -= inner(outer.take(rows, axis=2), root).reshape(-1, len(columns), width)
        among = (root @ root.T).reshape(len(columns), width, -1, width).swapaxes(1, 2)
        blocks[pairs.find(columns[:, None], columns)] -= among
    starts, edge = np.append(0, pairs.counts().cumsum()), border.reshape(-1, point.short.size)
    middle = sparse.bsr_array((blocks, pairs.time, starts), (point.short.size,) * 2)
    middle = middle.toarray() if pairs.is_dense else middle

    def times(step: Array) -> Array:
        short = step[n_terms:]
        rim = np.concatenate([step[:n_terms], overlaps @ short])
        on_rim = corner @ rim + edge @ short
        short = middle @ short + rim @ edge + on_rim[n_terms:] @ overlaps
        return point.joined(on_rim[:n_terms], short.reshape(n_columns, width), point.phi)

    return times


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


def profiled(point: WeightedPoint, is_minimum: bool) -> tuple[Array, Array, Array | None]:
    """Return x, by row, without what changes in the effects, loadings and factors could fit.

    Next come the dummies' coefficients in that, and at a minimum half the Hessian in θ with all
    those profiled out.
    """
    n_terms, cells = len(point.theta), point.problem.cells
    if not n_terms:
        return np.empty((0, len(cells.to_rows(point.resid)))), np.empty((0, len(point.phi))), None
    steps = np.eye(n_terms, n_terms + point.short.size + len(point.phi))
    _respond(point, Curvature(point, False, 15 * n_terms), steps, 1e-9)
    projected = np.stack([cells.to_rows(point.response(step, False)[0]) for step in steps])
    phi = steps[:, n_terms + point.short.size :].copy()
    # The Hessian's error is the square of the responses'.
    curvature = Curvature(point, True, 15 * n_terms, rough=True)
    if not (is_minimum and _respond(point, curvature, steps, 1e-4)):
        return projected, phi, None
    return projected, phi, steps @ np.array([curvature.precisely(step) for step in steps]).T
