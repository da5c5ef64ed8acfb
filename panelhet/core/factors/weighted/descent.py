"""A trust-region Newton method on the weighted objective, from one start."""

import numpy as np
from scipy.linalg import lapack

from panelhet.core.arrays import Array, combine, flip
from panelhet.core.factors.profile import OptimizeResult
from panelhet.core.factors.weighted.curvature import Curvature
from panelhet.core.factors.weighted.trust_region import minimise_quadratic
from panelhet.core.factors.weighted.variable_projection import WeightedPoint, WeightedProblem

# The warm start's tuning affects only the time, as Newton's method finishes from wherever it ends.
_MOST_STEPS = 400
_SETTLED = 1e-5  # a step's change in the fit, over the residual
_MOMENTUM = 0.97


def descend_weighted(
    point: WeightedPoint, maxiter: int, tol: float, fix_beta: bool = False
) -> OptimizeResult[WeightedPoint]:
    """Minimise from a point; with ``fix_beta``, at its θ. Stop early once the fit diverges."""

    def free(direction: Array) -> Array:
        direction[: fix_beta * len(point.theta)] = 0
        return direction

    def curvature(path: Array) -> Array:
        return free(hessian(path))

    radius, hessian = 0.3 * np.sqrt(point.value), Curvature(point, rough=True)
    values = [point.value]
    for n_iter in range(maxiter + 1):
        gradient = free(point.gradient())
        slope = float(gradient @ point.precondition(gradient))
        if slope <= tol**2 * point.value + point.rounding:
            return OptimizeResult(point, not point.diverges, n_iter)
        stalled = len(values) > 5 and values[-6] - point.value < 1e-4 * point.value
        if n_iter == maxiter or (stalled and point.diverges):
            break
        closeness = slope / point.value
        rtol = max(min(0.2, closeness**0.2), 0.3 * tol / np.sqrt(closeness))
        most = 300 if point.problem.missing_cell_penalty else 100
        step = minimise_quadratic(gradient, curvature, point.precondition, rtol, most, radius)
        trial = point.moved(step.direction)
        slack = 1e-13 * point.value + 0.01 * np.sqrt(point.rounding) * np.sqrt(point.value)
        gain_ratio = ((point.value - trial.value) / 2 + slack) / (step.gain + slack)
        if gain_ratio < 0.25:
            radius = min(radius, 10 * np.sqrt(step.gain)) / 3
        elif gain_ratio > 0.7 and step.cut_short:
            radius *= 2
        if gain_ratio > 0.01:
            point, hessian = trial, Curvature(trial, expected=hessian.n_products, rough=True)
            values.append(point.value)
    return OptimizeResult(point, False, n_iter)


def warm_start(problem: WeightedProblem, theta: Array, short: Array) -> tuple[Array, Array]:
    """Return a better θ and short side, for a dense problem without dummies, by cheap steps.

    Factors that fit little but noise have far to turn, and each Newton step on the way inverts a
    matrix for every row. These steps invert none: they are alternating regressions that treat all
    weights as the largest, with Nesterov's momentum, in single precision.
    """
    shape, weights = problem.cells.shape, problem.cells.matrix(problem.cells.weights)
    n_added, width = problem.known_long.shape[1], short.shape[1]
    by_row, by_column = (np.sqrt(side) for side in problem.cells.margins)
    scale = by_row * by_column.T
    kept, target = weights / scale**2, (problem.y - theta @ problem.x).reshape(shape) * scale
    unit = np.linalg.norm(target) + 1e-150
    kept, target = _single(kept / kept.max()), _single(target / unit)
    x = _single(problem.x.reshape(-1, *shape) * scale).reshape(problem.x.shape)
    # The fit is left'right. Rows own the last of these vectors, and columns the first ``width``.
    right = np.hstack([short, problem.known_short]) * by_column
    left = np.pad(problem.known_long * by_row, ((0, 0), (0, right.shape[1] - n_added)))
    sizes = np.linalg.norm(right, axis=0)
    sizes[:n_added] = unit / np.linalg.norm(left[:, :n_added], axis=0)
    left, right = _single(left * sizes / unit), _single(right / sizes)
    pull = np.empty_like(target)

    def weighted_resid() -> Array:
        np.matmul(right.T, left, out=pull)
        return np.multiply(np.subtract(target, pull, out=pull), kept, out=pull)

    moved, before, run, last = np.zeros(len(theta)), (left.copy(), right.copy()), 0, np.inf
    for n_steps in range(_MOST_STEPS):
        for now, earlier in zip((left, right), before, strict=True):
            onward = now - earlier
            onward *= min(run / (run + 3), _MOMENTUM)
            earlier[:] = now
            now += onward
        own = right[n_added:]
        left[n_added:] += _solve(own @ own.T, own) @ weighted_resid()
        slopes = left[:width] @ weighted_resid().T
        step = _solve(left[:width] @ left[:width].T, slopes)
        right[:width] += step
        value = float(np.vdot(pull, pull))
        if n_steps % 2 == 0:
            along = x @ pull.ravel()
            target -= combine(along, x).reshape(target.shape)
            moved += along
        # Momentum builds up again from nothing whenever it has carried the fit uphill.
        run, last = (run + 1) * (value < last * (1 + 1e-6)), value
        if np.vdot(step, slopes) <= _SETTLED**2 * value + 1e-13:
            break
    return theta + unit * moved, (right[:width].T * sizes[:width]) / by_column


def _single(values: Array) -> Array:
    return np.array(flip(values), np.float32, order="C")


def _solve(gram: Array, sides: Array) -> Array:
    """At this size numpy's own checks would take most of the time."""
    gram = gram.copy()
    gram.flat[:: len(gram) + 1] = gram.diagonal() * (1 + 1e-5) + 1e-12
    return lapack.sgesv(gram, sides)[2]
