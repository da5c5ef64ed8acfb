"""The objective of least squares with factors under any cell weights, by variable projection.

It is Σ w (y − x·θ − Dφ − a_i'k_t − g_i'b_t − λ_i'f_t)² on a tall panel, with known k and g and
sparse dummies D. Given the rest, each row's a_i and λ_i are a small regression, and are always
solved exactly (Golub and Pereyra). What is left to search over is θ, b, f and φ.

With a penalty ε it gains ε Σ u_i v_t (g_i'b_t + λ_i'f_t)², for the margins u and v of w. That
is nothing beside an observed cell's own weight, but it is all that holds the fit in a missing one.
"""

from __future__ import annotations

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from panelhet.core.arrays import Array, divide, inner
from panelhet.core.factors.weighted.cells import (
    WeightedCells,
    inverses,
    quadratic_forms,
    solve_each,
)

# A fit this many times the largest observed residual is no longer held by the data.
_DIVERGENT = 30.0
_CELLS_AT_ONCE = 2**16  # of the fit in missing cells, which is never held whole


@dataclass(frozen=True, eq=False)
class WeightedProblem:
    """A tall panel with orthonormal x, on its ``cells``, and what is fitted beside the factors.

    Each row has its own coefficients on the columns of ``known_short``, and each column on those
    of ``known_long``. ``dummies`` has any further terms, with a row for each cell. Where cells have
    several observations, ``rest`` has the cross-products of y, x and the dummies within cells.
    """

    cells: WeightedCells
    y: Array  # (m,)
    x: Array  # (K, m)
    known_short: Array  # (T, ·)
    known_long: Array  # (N, ·)
    dummies: sparse.csr_array | None = None
    rest: Any = None
    missing_cell_penalty: float = 0.0

    @cached_property
    def margins(self) -> tuple[Array, Array]:
        """The columns εu and v."""
        if not self.missing_cell_penalty:
            return np.zeros((self.cells.shape[0], 1)), np.ones((self.cells.shape[1], 1))
        by_row, by_column = self.cells.margins
        return self.missing_cell_penalty * by_row, by_column

    @cached_property
    def single_x(self) -> Array:
        return self.x.astype(np.float32)

    def explained(self, theta: Array, phi: Array) -> Array:
        """Return x·θ + Dφ."""
        used = np.flatnonzero(theta)
        values = theta[used[0]] * self.x[used[0]] if len(used) == 1 else theta @ self.x
        return values if self.dummies is None else values + self.dummies @ phi

    def within_cells(self, y: float, theta: Array, phi: Array) -> Array:
        """Return the products within cells of y, x and D with this combination of the three."""
        weights = np.concatenate([[y], theta, phi])
        return 0 * weights if self.rest is None else self.rest @ weights


class WeightedPoint:
    """The fit at θ, φ and ``short``, which is b beside f. Steps list the three in that order."""

    def __init__(
        self, problem: WeightedProblem, theta: Array, short: Array, phi: Array | None = None
    ) -> None:
        self.problem, self.theta, cells = problem, theta, problem.cells
        n_dummies = 0 if problem.dummies is None else problem.dummies.shape[1]
        self.phi = np.zeros(n_dummies) if phi is None else phi
        self.n_fixed, self.n_added = problem.known_short.shape[1], problem.known_long.shape[1]
        by_row, by_column = problem.margins
        # Only the span of the factors matters, so keep a basis of it that is orthonormal under v.
        root = np.sqrt(by_column)
        basis = np.linalg.qr(root * np.hstack([problem.known_short, short[:, self.n_added :]]))[0]
        self.span, self._dual = basis / root, basis * root
        self._basis = self.span  # this one stays in double precision
        self.factors = self.span[:, self.n_fixed :]
        self.effects = self._beyond_span(short[:, : self.n_added])
        self.short = np.column_stack([self.effects, self.factors])
        self._inverses = inverses(self.row_grams())
        self._target = problem.y - problem.explained(theta, self.phi)
        if self.n_added:
            self._target -= cells.product(problem.known_long, self.effects)
        rows = solve_each(self._inverses, cells.matrix(cells.weights * self._target) @ self.span)
        self.resid = self._target - cells.product(rows, self.span)
        # The Gram matrices square the condition number, so the solution is refined once.
        sides = cells.matrix(cells.weights * self.resid) @ self.span
        sides[:, self.n_fixed :] -= by_row * rows[:, self.n_fixed :]
        refinement = solve_each(self._inverses, sides)
        self.resid -= cells.product(refinement, self.span)
        self._rows = rows + refinement
        self.loadings = self._rows[:, self.n_fixed :]
        self.long = np.column_stack([problem.known_long, self.loadings])
        self.weighted_resid = cells.weights * self.resid
        self._resid_matrix = cells.matrix(self.weighted_resid)
        self.held = self.long.T @ (by_row * self.long)
        penalty = np.vdot(self.held, self.short.T @ (by_column * self.short))
        self._rest = problem.within_cells(1.0, -theta, -self.phi)
        rest = self._rest[0] - self._rest[1:] @ np.concatenate([theta, self.phi])
        self.value = float(self.weighted_resid @ self.resid + penalty + max(rest, 0))

    def row_grams(self) -> Array:
        grams = self.problem.cells.row_grams(self.problem.cells.weights, self.span)
        np.einsum("rri->ri", grams)[self.n_fixed :] += self.problem.margins[0].T
        return grams

    def _beyond_span(self, columns: Array) -> Array:
        return columns - self.span @ (self._dual.T @ columns)

    def split(self, step: Array) -> tuple[Array, Array, Array]:
        first, last = len(self.theta), len(self.theta) + self.short.size
        return step[:first], step[first:last].reshape(self.short.shape), step[last:]

    def joined(self, theta: Array, short: Array, phi: Array) -> Array:
        """Return derivatives as one vector, without those along the span, which moves nothing."""
        short = short - self._dual @ (self._basis.T @ short)
        return np.concatenate([theta, short.ravel(), phi])

    def moved(self, step: Array) -> WeightedPoint:
        theta, short, phi = self.split(step)
        point = WeightedPoint(self.problem, self.theta + theta, self.short + short, self.phi + phi)
        change = np.linalg.norm(point.long - self.long, axis=0)
        if self.problem.cells.is_ample and all(change < 0.05 * np.linalg.norm(self.long, axis=0)):
            point._preconditioner = self._preconditioner  # it is still good enough
        return point

    def in_single_precision(self) -> WeightedPoint | None:
        """Return a copy whose Hessian products are twice as quick, if they keep enough digits."""
        problem, cells = self.problem, self.problem.cells
        if not cells.is_ample or problem.missing_cell_penalty or problem.dummies is not None:
            return None
        by_row = cells.matrix(cells.weights).max(axis=1)
        sizes = np.array([by_row.min(), by_row.max(), self.value])
        condition = (np.einsum("rri->i", self._inverses) * by_row).max()
        if (
            np.abs(np.log10(sizes + 1e-300)).max() > 12
            or condition > 1e3
            or self.value < 1e18 * self.rounding
        ):
            return None
        point, cells = copy(self), copy(cells)
        for name in ("long", "span", "_inverses", "_resid_matrix"):
            setattr(point, name, getattr(self, name).astype(np.float32))
        cells.weights = cells.weights.astype(np.float32)
        point.problem = replace(problem, cells=cells, x=problem.single_x)
        return point

    def under(self, penalty: float) -> WeightedPoint:
        """Return the same point under another penalty."""
        problem = replace(self.problem, missing_cell_penalty=penalty)
        return WeightedPoint(problem, self.theta, self.short, self.phi)

    @cached_property
    def rounding(self) -> float:
        """A sum of squares that cannot be told from zero."""
        return 1e-24 * float(self.problem.cells.weights @ self._target**2) + 1e-300

    def _reach(self) -> Iterator[tuple[int, Array]]:
        """Yield a first row, and from there the fit's size over that which counts as divergent."""
        largest = np.abs(self._target * (self.problem.cells.weights > 0)).max()
        # A trend may rightly be far out where it is not observed. A constant has no such excuse.
        long, short = (self._rows, self.span) if self.n_fixed < 2 else (self.loadings, self.factors)
        short, size = short / (_DIVERGENT * largest + 1e-300), 1 + _CELLS_AT_ONCE // len(short)
        for first in range(0, len(long), size):
            yield first, np.abs(long[first : first + size] @ short.T)

    @cached_property
    def diverges(self) -> bool:
        """Whether the fit in some missing cell is growing without bound."""
        return not self.problem.missing_cell_penalty and any(r.max() > 1 for _, r in self._reach())

    def divergent_cells(self) -> tuple[Array, Array]:
        """Return the entities and periods of missing cells that diverge, or else of the nearest.

        Of these, only each entity's and each period's farthest is listed.
        """
        observed, found = self.problem.cells.observed, []
        for first, reach in self._reach():
            rows, columns = np.arange(len(reach)), np.arange(reach.shape[1])
            reach[observed.find(first + rows[:, None], columns) >= 0] = 0
            at = np.r_[rows, reach.argmax(axis=0)], np.r_[reach.argmax(axis=1), columns]
            found.append((first + at[0], at[1], reach[at]))
        rows, columns, reach = map(np.concatenate, zip(*found, strict=True))
        far = np.column_stack([columns, rows] if observed.is_flipped else [rows, columns])
        entities, periods = np.unique(far[reach >= min(1, reach.max())], axis=0).T
        return entities, periods

    def _collect(self, weighted: Array, short: Array, rest: Array) -> Array:
        dummies, end = self.problem.dummies, 1 + len(self.theta)
        phi = self.phi if dummies is None else weighted @ dummies + rest[end:]
        return self.joined(self.problem.x @ weighted + rest[1:end], short, phi)

    def gradient(self) -> Array:
        held = self.problem.margins[1] * (self.effects @ self.held[: self.n_added])
        short = self._resid_matrix.T @ self.long - held
        return -self._collect(self.weighted_resid, short, self._rest)

    def response(self, step: Array, exact: bool) -> tuple[Array, Array]:
        """Return the change in the fit along a step, and in the rows' own coefficients."""
        problem, cells = self.problem, self.problem.cells
        theta, short, phi = self.split(step.astype(self.span.dtype))
        change = cells.product(self.long, short)
        if theta.any() or phi.any():
            change += problem.explained(theta, phi)
        sides = cells.matrix(cells.weights * change) @ -self.span
        if exact:
            turn = short[:, self.n_added :]
            sides[:, self.n_fixed :] += self._resid_matrix @ turn
            if problem.missing_cell_penalty:
                by_row, by_column = problem.margins
                overlap = self.effects.T @ (by_column * turn)
                sides[:, self.n_fixed :] -= (by_row * problem.known_long) @ overlap
        rows = solve_each(self._inverses, sides)
        change += cells.product(rows, self.span)
        return change, rows

    def hessian_times(self, step: Array, exact: bool = True) -> Array:
        """Multiply by half the Hessian or, if not ``exact``, by its Gauss-Newton part."""
        problem = self.problem
        change, rows = self.response(step, exact)
        change *= problem.cells.weights
        short, loadings = problem.cells.matrix(change).T @ self.long, rows[:, self.n_fixed :]
        if exact:
            short[:, self.n_added :] -= self._resid_matrix.T @ loadings
        if problem.missing_cell_penalty:
            by_row, by_column = problem.margins
            short += by_column * (self.split(step)[1] @ self.held)
            if exact:
                overlap = (by_row * problem.known_long).T @ loadings
                short[:, self.n_added :] += by_column * (self.effects @ overlap)
        theta, _, phi = self.split(step)
        return self._collect(change, short, problem.within_cells(0.0, theta, phi))

    @property
    def x_on_span(self) -> Array:
        """Each row's weighted products of x with the span, as (K, N, ·)."""
        cells = self.problem.cells
        sides = [cells.matrix(cells.weights * term) @ self.span for term in self.problem.x]
        return np.reshape(sides, (len(sides), *self._rows.shape))

    @cached_property
    def _preconditioner(self) -> tuple[Array, Array, Array]:
        """Inverse diagonal blocks of the Gauss-Newton matrix: for θ, each column, and each φ."""
        cells, dummies = self.problem.cells, self.problem.dummies
        kept = 1 - cells.weights * quadratic_forms(cells.index, self._inverses, self.span)
        norms = np.sqrt((self.long**2).sum(axis=0)) + 1e-150
        outer = np.outer(norms, norms)[:, :, None]
        blocks = cells.column_grams(cells.weights * np.clip(kept, 1e-12, 1), self.long / norms)
        blocks += self.held[:, :, None] / outer * self.problem.margins[1].T
        sides = self.x_on_span
        fitted = inner(sides, np.array([solve_each(self._inverses, side) for side in sides]))
        shares, axes = np.linalg.eigh(fitted)
        terms = axes / np.maximum(1 - shares, 1e-10) @ axes.T
        diagonal = (
            self.phi if dummies is None else (cells.weights * np.clip(kept, 0.01, 1)) @ dummies**2
        )
        if self.problem.rest is not None:
            diagonal = diagonal + self.problem.rest.diagonal()[1 + len(self.theta) :]
        return terms, inverses(blocks) / outer, divide(1.0, diagonal)

    def precondition(self, gradient: Array) -> Array:
        terms, blocks, diagonal = self._preconditioner
        theta, short, phi = self.split(gradient)
        short = self._beyond_span(solve_each(blocks, short))
        return np.concatenate([terms @ theta, short.ravel(), diagonal * phi])
