"""A trust-region Newton method on the weighted objective, from one start."""

import numpy as np

from panelhet.core.arrays import Array
from panelhet.core.factors.profile import OptimizeResult
from panelhet.core.factors.weighted.curvature import Curvature
from panelhet.core.factors.weighted.trust_region import minimise_quadratic
from panelhet.core.factors.weighted.variable_projection import WeightedPoint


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
