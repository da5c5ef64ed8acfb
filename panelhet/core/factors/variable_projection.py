"""Least squares with factors under any cell weights, by variable projection.

The objective is Σ w (y − x·θ − Dφ − a_i'k_t − b_t − λ_i'f_t)² on a tall panel, with known k and
sparse dummies D. Given the rest, each row's a_i and λ_i are a small regression, and are always
solved exactly (Golub and Pereyra). A trust-region Newton method moves θ, b, f and φ.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from panelhet.core.arrays import Array, column_products, combine, divide, flip, inner, with_constant
from panelhet.core.factors.trust_region import minimise_quadratic

# A fit this many times the largest observed residual is no longer held by the data.
_RUNAWAY = 30.0


@dataclass(frozen=True, eq=False)
class WeightedProblem:
    """A tall panel with orthonormal x, and what is fitted beside the factors.

    Each row has its own coefficients on the ``known`` columns. ``dummies`` has any further terms,
    with a row for each cell of the flattened panel.
    """

    y: Array
    x: Array
    weights: Array
    known: Array
    column_effects: bool
    dummies: sparse.csr_array | None = None


def _inverse_grams(weights: Array, products: Array, size: int) -> Array:
    """Invert basis' diag(w) basis for each row w, into an array with the rows last.

    LAPACK spends its time on overhead at this size, so Cholesky's steps run on all rows at once.
    The ridge only matters where a matrix is singular.
    """
    grams = products.T @ weights.T
    ridge = 1e-13 * grams[:: size + 1].max(axis=0) + 1e-200
    work = grams.reshape(size, size, -1)
    for j in range(size):  # row j becomes that of the inverse of the Cholesky factor
        row = np.einsum("rsi,si->ri", work[:j, :j], work[j, :j])
        pivot = np.maximum(work[j, j] - np.einsum("ri,ri->i", row, row), 0) + ridge
        work[j, j], work[j, j + 1 :] = pivot**-0.5, 0
        work[j, :j] = np.einsum("ri,rsi->si", row * -work[j, j], work[:j, :j])
    for j in range(size):  # and then that of the inverse
        work[j, : j + 1] = np.einsum("ri,rsi->si", work[j:, j], work[j:, : j + 1])
        work[:j, j] = work[j, :j]
    return work


def _solve(inverses: Array, sides: Array) -> Array:
    return np.einsum("rsi,si->ri", inverses, np.ascontiguousarray(sides.T)).T


class WeightedPoint:
    """The fit at θ and ``short``: the column effects, if any, beside the factors."""

    def __init__(
        self, problem: WeightedProblem, theta: Array, short: Array, phi: Array | None = None
    ) -> None:
        self.problem, self.theta = problem, theta
        self.phi = (
            np.zeros(0 if problem.dummies is None else problem.dummies.shape[1])
            if phi is None
            else phi
        )
        self._fixed, self._added = problem.known.shape[1], int(problem.column_effects)
        # Only the span of the factors matters, so keep an orthonormal basis of it.
        self._span = np.linalg.qr(np.hstack([problem.known, short[:, self._added :]]))[0]
        self.factors = self._span[:, self._fixed :]
        effects = self._beyond_span(short[:, : self._added])
        self.short = np.column_stack([effects, self.factors])
        self._products = column_products(self._span)
        self._inverses = _inverse_grams(problem.weights, self._products, self._span.shape[1])
        target = problem.y - combine(theta, problem.x) - effects.sum(axis=1)
        if problem.dummies is not None:
            target -= (problem.dummies @ self.phi).reshape(target.shape)
        rows = self._row_fit(target)
        rows += self._row_fit(target - rows @ self._span.T)  # undoes the ridge and rounding
        self.loadings = rows[:, self._fixed :]
        self._long = with_constant(self.loadings, problem.column_effects)
        self._target, self.fit = target, rows @ self._span.T
        self.resid = (target - self.fit) * (problem.weights > 0)
        self._weighted_resid = problem.weights * self.resid
        self.value = float(np.vdot(self._weighted_resid, self.resid))

    def _row_fit(self, values: Array) -> Array:
        return _solve(self._inverses, (self.problem.weights * values) @ self._span)

    def _beyond_span(self, columns: Array) -> Array:
        return columns - self._span @ (self._span.T @ columns)

    def _split(self, step: Array) -> tuple[Array, Array, Array]:
        first, last = len(self.theta), len(self.theta) + self.short.size
        return step[:first], step[first:last].reshape(self.short.shape), step[last:]

    def moved(self, step: Array) -> WeightedPoint:
        theta, short, phi = self._split(step)
        return WeightedPoint(self.problem, self.theta + theta, self.short + short, self.phi + phi)

    @cached_property
    def rounding(self) -> float:
        """A sum of squares that cannot be told from zero."""
        return 1e-24 * float(np.vdot(self.problem.weights, self._target**2)) + 1e-300

    @cached_property
    def runaway(self) -> Array:
        """The missing cells in which the fit is growing without bound."""
        observed = self.problem.weights > 0
        return np.abs(self.fit) > _RUNAWAY * np.abs(self._target * observed).max()

    def _collect(self, weighted: Array, short: Array) -> Array:
        x, dummies, flat = self.problem.x, self.problem.dummies, weighted.ravel()
        phi = self.phi if dummies is None else flat @ dummies
        return np.concatenate([x.reshape(len(x), -1) @ flat, self._beyond_span(short).ravel(), phi])

    def gradient(self) -> Array:
        return -self._collect(self._weighted_resid, self._weighted_resid.T @ self._long)

    def _response(self, step: Array, exact: bool) -> tuple[Array, Array]:
        """Return the change in the fit along a step, and in the rows' own coefficients."""
        theta, short, phi = self._split(step)
        change = self._long @ short.T
        if theta.any():
            change += combine(theta, self.problem.x)
        if self.problem.dummies is not None:
            change += (self.problem.dummies @ phi).reshape(change.shape)
        sides = -(self.problem.weights * change) @ self._span
        if exact:
            sides[:, self._fixed :] += self._weighted_resid @ short[:, self._added :]
        rows = _solve(self._inverses, sides)
        change += rows @ self._span.T
        return change, rows

    def hessian_times(self, step: Array, exact: bool = True) -> Array:
        """Multiply by half the Hessian or, if not ``exact``, by its Gauss-Newton part."""
        change, rows = self._response(step, exact)
        change *= self.problem.weights
        short = change.T @ self._long
        if exact:
            short[:, self._added :] -= self._weighted_resid.T @ rows[:, self._fixed :]
        return self._collect(change, short)

    @cached_property
    def _preconditioner(self) -> tuple[Array, Array, Array]:
        """Inverse diagonal blocks of the Gauss-Newton matrix: for θ, each column, and each φ."""
        weights, x = self.problem.weights, self.problem.x
        leverage = weights * (self._inverses.reshape(-1, len(weights)).T @ self._products.T)
        free = weights * np.clip(1 - leverage, 1e-12, 1)
        norms = np.sqrt((self._long**2).sum(axis=0)) + 1e-150
        blocks = _inverse_grams(free.T, column_products(self._long / norms), len(norms))
        x = x - flip(self._span @ flip(np.stack([self._row_fit(term) for term in x])))
        terms = np.linalg.inv(inner(x * weights, x) + 1e-14 * np.eye(len(x)))
        dummies = self.problem.dummies
        diagonal = (
            self.phi
            if dummies is None
            else (weights * np.clip(1 - leverage, 0.01, 1)).ravel() @ dummies**2
        )
        return terms, blocks / np.outer(norms, norms)[:, :, None], divide(1.0, diagonal)

    def precondition(self, gradient: Array) -> Array:
        terms, blocks, diagonal = self._preconditioner
        theta, short, phi = self._split(gradient)
        return np.concatenate(
            [terms @ theta, self._beyond_span(_solve(blocks, short)).ravel(), diagonal * phi]
        )

    def _profiled_step(self, term: int, exact: bool, rtol: float) -> tuple[Array, bool]:
        """Return a unit step in one coefficient, with the factors' best response to it."""
        step = np.zeros(len(self.theta) + self.short.size + len(self.phi))
        step[term] = 1
        in_short = np.arange(len(step)) >= len(self.theta)
        response = minimise_quadratic(
            self.hessian_times(step, exact) * in_short,
            lambda path: self.hessian_times(path, exact) * in_short,
            self.precondition,
            rtol,
            maxiter=500,
        )
        return step + response.direction, not response.cut_short

    def projected_regressors(self) -> Array:
        """Return x without what changes in the effects, loadings and factors could fit."""
        steps = (self._profiled_step(k, False, 1e-9)[0] for k in range(len(self.theta)))
        observed = self.problem.weights > 0
        return np.stack([self._response(step, False)[0] * observed for step in steps])

    def profile_hessian(self) -> Array | None:
        """Return half the Hessian in θ with the factors profiled out, if this is a minimum."""
        steps, convex = zip(
            *(self._profiled_step(k, True, 1e-5) for k in range(len(self.theta))), strict=True
        )
        products = np.array([self.hessian_times(step) for step in steps])
        return np.array(steps) @ products.T if all(convex) else None


class End(NamedTuple):
    """Where a descent ended."""

    point: WeightedPoint
    converged: bool
    n_iter: int


def descend_weighted(point: WeightedPoint, maxiter: int, tol: float, hold: bool = False) -> End:
    """Minimise from a point; with ``hold``, at its θ. Stop early once the fit runs away."""

    def free(direction: Array) -> Array:
        direction[: hold * len(point.theta)] = 0
        return direction

    def curvature(path: Array) -> Array:
        return free(point.hessian_times(path))

    radius = 0.3 * np.sqrt(point.value)
    values = [point.value]
    for n_iter in range(maxiter + 1):
        gradient = free(point.gradient())
        slope = float(gradient @ point.precondition(gradient))
        if slope <= tol**2 * point.value + point.rounding:
            return End(point, not point.runaway.any(), n_iter)
        stalled = len(values) > 5 and values[-6] - point.value < 1e-4 * point.value
        if n_iter == maxiter or (stalled and point.runaway.any()):
            break
        closeness = slope / point.value
        rtol = max(min(0.2, closeness**0.2), 0.3 * tol / np.sqrt(closeness))
        step = minimise_quadratic(gradient, curvature, point.precondition, rtol, 100, radius)
        trial = point.moved(step.direction)
        slack = 1e-13 * point.value + 0.01 * np.sqrt(point.rounding) * np.sqrt(point.value)
        gain_ratio = ((point.value - trial.value) / 2 + slack) / (step.gain + slack)
        if gain_ratio < 0.25:
            radius = min(radius, 10 * np.sqrt(step.gain)) / 3
        elif gain_ratio > 0.7 and step.cut_short:
            radius *= 2
        if gain_ratio > 0.01:
            point = trial
            values.append(point.value)
    return End(point, False, n_iter)
