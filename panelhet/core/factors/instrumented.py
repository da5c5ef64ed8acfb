"""Moon, Shum and Weidner's search for the coefficients of endogenous terms.

For trial coefficients a, regress Y − X·a on the exogenous terms and the instruments, with factors.
The estimate brings the instruments' coefficients γ nearest to zero: it minimises γ'Mγ, where M is
the cross-product of what the factors and the exogenous terms leave of the instruments.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from scipy.optimize import least_squares

from panelhet.core.arrays import Array, combine, divide, sum_of_squares, triangular_root, weigh
from panelhet.core.estimator import Solver
from panelhet.core.factors.minimum import tall
from panelhet.core.factors.spectrum import gram_of, gram_spectrum
from panelhet.core.observations import pooled_weights
from panelhet.core.regression import two_stage_params, within
from panelhet.core.sample import Sample
from panelhet.exceptions import PanelDataError

# Fits a trial regression, and returns its coefficients and its projected regressors, pooled.
Inner = Callable[[Sample, Solver], tuple[Array, Array]]

_STEP = 1e-4  # of the finite differences, in units of the outcome over the regressor
_MOST_ROUNDS = 3  # of following one minimum; a search that keeps changing it has not converged
_LEAST_SHARE = 1e-3  # of a term, that the common components must leave for a start without them


@dataclass(frozen=True, eq=False)
class Endogenous:
    """All coefficients, the trial regression at them, and a solver that starts at its minimum.

    Errors that move γ by d move the endogenous coefficients by ``response @ d``. The search ended
    ``at_jump`` if the trial regression changes to another of its minima there.
    """

    params: Array
    trial: Sample
    solver: Solver
    response: Array
    converged: bool
    at_jump: bool


def search_endogenous(
    sample: Sample, n_factors: int, effects: str, fit: Inner, solver: Solver
) -> Endogenous:
    """Minimise by Gauss-Newton steps."""
    assert sample.instruments is not None
    base, endogenous = within(sample, effects), list(sample.instruments.endogenous)
    n_instruments = len(sample.instruments.z)
    start = _start(base.sample, n_factors) if solver.start is None else np.array(solver.start)
    pooled, left = sample.pooled(), base.sample.pooled()
    unit = np.sqrt(sum_of_squares(left.y_minus_xb(start), left.weights))
    scale, origin = unit / base.norms[endogenous], start[endogenous]

    warm, at_jump = solver, False

    def trial(point: Array) -> Sample:
        return sample.on_exogenous(pooled.y - combine(origin + scale * point, pooled.x[endogenous]))

    def solve(point: Array, how: Solver) -> tuple[Array, Array]:
        params, projected = fit(trial(point).sharing(), how)
        weights = pooled_weights(sample.weights, projected)
        scaled = weigh(projected, None if weights is None else np.sqrt(weights))
        root = triangular_root(scaled.T)[-n_instruments:, -n_instruments:]
        return params, root * np.sign(np.diag(root))[:, None] / unit

    def misfit(point: Array) -> Array:
        nonlocal warm
        params, root = solve(point, warm)
        warm = replace(warm, start=tuple(params))
        return root @ params[-n_instruments:]

    def slopes(point: Array) -> Array:
        nonlocal at_jump
        here, moves = misfit(point), _STEP * np.eye(len(point))
        ahead = np.column_stack([misfit(point + h) - here for h in moves]) / _STEP
        behind = np.column_stack([here - misfit(point - h) for h in moves]) / _STEP
        # A difference across a jump is huge, and would make the standard errors tiny.
        sizes = np.linalg.norm([ahead, behind], axis=1)
        jumps = np.linalg.norm(ahead - behind, axis=0) > sizes.min(axis=0)
        at_jump = bool(jumps.any())
        return np.where(jumps, np.where(sizes[0] < sizes[1], ahead, behind), (ahead + behind) / 2)

    # Steps follow one minimum of the trial regression. A search from all starts then checks it.
    point, thorough = np.zeros(len(endogenous)), replace(solver, start=None)
    params, root = solve(point, thorough)
    for _ in range(_MOST_ROUNDS):
        warm = replace(solver, n_starts=1, start=tuple(params))
        end = least_squares(misfit, point, slopes, xtol=1e-7, ftol=1e-10, gtol=1e-12, max_nfev=50)
        point = end.x
        params, root = solve(point, replace(warm, n_starts=solver.n_starts))
        if settled := np.allclose(root @ params[-n_instruments:], end.fun, rtol=0, atol=1e-4):
            break
    all_params = np.empty(len(sample.x))
    all_params[endogenous] = origin + scale * point
    all_params[np.setdiff1d(np.arange(len(sample.x)), endogenous)] = params[:-n_instruments]
    response = -scale[:, None] * (np.linalg.pinv(end.jac) @ root)
    # With as many instruments as terms, anything but γ = 0 is a local minimum of no use.
    solved = n_instruments > len(endogenous) or np.abs(end.fun).max() < 1e-4
    warm = replace(solver, n_starts=1, start=tuple(params))
    converged = bool(settled and end.success and solved)
    return Endogenous(all_params, trial(point).sharing(), warm, response, converged, at_jump)


def _start(sample: Sample, n_factors: int) -> Array:
    """Run 2SLS without the principal components that all the variables share.

    Plain 2SLS is a poor start: if the instruments carry the factors, the residual there may have
    none left, which makes γ zero at a second, inconsistent point.
    """
    index, variables = tall(sample.index), sample.stacked()
    squares = sum_of_squares(variables, None)
    grams = (
        gram_of(index.matrix(values)) for values in divide(variables, np.sqrt(squares)[:, None])
    )
    common = gram_spectrum(reduce(np.add, grams), n_factors).vectors
    scores = np.stack([index.matrix(values) @ common for values in variables])
    if (1 - divide((scores**2).sum(axis=(1, 2)), squares))[1:].min() > _LEAST_SHARE:
        left = variables - np.stack([index.product(own, common) for own in scores])
        with suppress(PanelDataError):  # a term of low rank may need those components
            return two_stage_params(sample.unstacked(left))
    return two_stage_params(sample)
