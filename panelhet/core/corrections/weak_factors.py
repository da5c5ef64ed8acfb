"""Armstrong, Weidner and Zeleneev's debiased estimator, whose bias is bounded for weak factors.

An estimate ⟨A, Y − Γ̂⟩ errs by ⟨A, ε⟩ + ⟨A, Γ − Γ̂⟩, and the second part is at most s₁(A) times
the nuclear norm of Γ − Γ̂, where s₁ is the largest singular value. So the weights A trade their
variance ‖A‖² against s₁(A).
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from panelhet.core.arrays import Array, combine, flip, inner
from panelhet.core.estimate import Factors
from panelhet.core.factors.spectrum import leading_svd
from panelhet.core.sample import Sample


@dataclass(frozen=True, eq=False)
class Debiased:
    """Coefficients, each cell's part in their error, and their worst bias for one weak factor."""

    params: Array
    scores: Array  # (K, n): A times the residual
    bias_per_factor: Array


def debias(sample: Sample, factors: Factors) -> Debiased:
    """Debias least squares with these factors, on a complete panel without its additive effects."""
    index, rank = sample.index, factors.factors.shape[1]
    weights = minimax_weights(index.to_grid(sample.x), 2 * rank * np.sqrt(sample.shape).sum())

    def estimate(heterogeneity: Array) -> Array:
        return inner(weights, (index.to_grid(sample.y) - heterogeneity)[None])[:, 0]

    # The factors are fitted again, at coefficients that a weak factor cannot have misled.
    y_minus_xb = index.to_grid(sample.y_minus_xb(estimate(factors.loadings @ factors.factors.T)))
    left, values, right = leading_svd(y_minus_xb, rank)
    heterogeneity = (left * values) @ right.T
    resid = y_minus_xb - heterogeneity
    # s₁ of the residual stands in for that of the noise, which sets how large a factor can hide.
    bias = 2 * _largest_singular_value(resid) * np.array([*map(_largest_singular_value, weights)])
    return Debiased(estimate(heterogeneity), index.from_grid(weights * resid), bias)


def minimax_weights(x: Array, bound: float) -> Array:
    """For each term k, minimise bound²·s₁(A)² + ‖A‖² subject to ⟨A, X_j⟩ = 1 if j = k, else 0."""
    if x.shape[1] < x.shape[2]:
        return flip(minimax_weights(flip(x), bound))
    n_terms = len(x)
    # Orthonormal panels, with x = root'·basis, make the search blind to the terms' scales.
    columns, root = np.linalg.qr(x.reshape(n_terms, -1).T)
    basis, inverse = columns.T.reshape(x.shape), np.linalg.inv(root)
    # Rotating the rows changes no singular value, and leaves at most K·T rows that are not zero.
    short = np.stack(np.hsplit(np.linalg.qr(np.hstack(list(basis)), mode="r"), n_terms))
    weights = np.empty(x.shape)
    for k, target in enumerate(inverse):  # the constraints say that ⟨A, basis⟩ = target
        capped = _capped(combine(_best_mix(short, target, bound), basis), bound)[0]
        moments = inner(basis, capped[None])[:, 0]
        scale = (target @ target) / (target @ moments)
        # Meeting the constraints exactly keeps the interval valid wherever the search stopped.
        weights[k] = scale * capped + combine(target - scale * moments, basis)
    return weights


def _best_mix(basis: Array, target: Array, bound: float) -> Array:
    """Solve the dual: minimise the convex function of `_capped` over mixes with a fixed target'mix.

    It is the regression of one term on the others under a Huber loss on the singular values.
    """
    start = target / np.linalg.norm(target)  # the residual of OLS on the other terms
    free = np.linalg.svd(start[None])[2][1:]
    if len(free) == 0:
        return start
    unit = _capped(combine(start, basis), bound)[1]

    def objective(step: Array) -> tuple[float, Array]:
        capped, value = _capped(combine(start + step @ free, basis), bound)
        return value / unit, 2 * free @ inner(basis, capped[None])[:, 0] / unit

    found = optimize.minimize(
        objective, np.zeros(len(free)), jac=True, method="BFGS", options={"gtol": 1e-7}
    )
    return start + found.x @ free


def _capped(panel: Array, bound: float) -> tuple[Array, float]:
    """Return the A that maximises 2⟨A, panel⟩ − bound²·s₁(A)² − ‖A‖², and that maximum.

    It is the panel with its singular values s capped at the μ for which Σ(s − μ)₊ = bound²·μ.
    """
    left, values, right = np.linalg.svd(panel, full_matrices=False)
    cap = (np.cumsum(values) / (bound**2 + np.arange(1, len(values) + 1))).max()
    kept = np.minimum(values, cap)
    return (left * kept) @ right, float(kept @ values)


def _largest_singular_value(panel: Array) -> float:
    return float(leading_svd(panel, 1)[1][0])
