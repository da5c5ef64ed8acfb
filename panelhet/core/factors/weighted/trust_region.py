"""Preconditioned conjugate gradients within a trust region (Steihaug's method).

scipy's version takes no preconditioner, without which the factors' scales make it crawl.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from panelhet.core.arrays import Array

Operator = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Step:
    """A step, the fall in the quadratic model along it, and whether the region cut it short."""

    direction: Array
    gain: float
    cut_short: bool


def minimise_quadratic(
    gradient: Array,
    hessian: Operator,
    precondition: Operator,
    rtol: float,
    maxiter: int,
    radius: float = np.inf,
) -> Step:
    """Minimise g's + s'Hs/2 over steps s no longer than ``radius`` in the preconditioner's norm."""
    step, resid = np.zeros_like(gradient), -gradient
    path = precondition(resid)
    size = first_size = float(resid @ path)
    step_step, step_path, path_path, gain = 0.0, 0.0, size, 0.0
    for _ in range(maxiter):
        if size <= rtol**2 * first_size:
            break
        product = hessian(path)
        curvature = float(path @ product)
        length = size / curvature if curvature > 1e-14 * path_path else np.inf
        next_step_step = step_step + length * (2 * step_path + length * path_path)
        if next_step_step >= radius**2:
            if np.isfinite(radius):
                room = step_path**2 + path_path * (radius**2 - step_step)
                length = (np.sqrt(room) - step_path) / path_path
                step, gain = step + length * path, gain + length * (size - length * curvature / 2)
            return Step(step, gain, True)
        step, resid = step + length * path, resid - length * product
        gain += length * size / 2
        smoothed = precondition(resid)
        ratio = float(resid @ smoothed) / size
        size *= ratio
        step_step, step_path = next_step_step, ratio * (step_path + length * path_path)
        path, path_path = smoothed + ratio * path, size + ratio**2 * path_path
    return Step(step, gain, False)
