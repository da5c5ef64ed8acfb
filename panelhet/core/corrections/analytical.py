"""Moon and Weidner's (2017) analytical bias correction for least squares."""

from collections.abc import Iterator

import numpy as np

from panelhet.core.arrays import Array, flip, lag_pairs
from panelhet.core.effects.sides import absorbed_effects
from panelhet.core.estimate import Correction, Estimate
from panelhet.core.factors.factor_operators import inverse_roots
from panelhet.core.regression import regress, within
from panelhet.core.sample import Sample


def analytical_correction(
    sample: Sample, fit: Estimate, effects: str, bandwidth: int
) -> Correction:
    """Correct for predetermined regressors, up to ``bandwidth`` periods, and heteroskedasticity."""
    known = absorbed_effects(sample, effects)
    x = within(sample, effects).sample.x
    weights = sample.row_weights
    n_factors = 0 if fit.factors is None else fit.factors.factors.shape[1]
    loadings, factors = np.empty((sample.shape[0], 0)), np.empty((sample.shape[1], 0))
    if fit.factors is not None:
        loadings, factors = fit.factors.loadings, fit.factors.factors
    # Additive effects, trends and the like are loadings and factors that are known.
    loadings = np.hstack([known.loadings.dense(), loadings])
    factors = np.hstack([known.factors.dense(), factors])
    bias = np.zeros(len(x))
    if bandwidth and factors.shape[1]:
        bias += _feedback(x, fit.resid, weights, factors, lag_pairs(sample.calendar, bandwidth))
    if n_factors:
        bias += _unequal_variance(x, fit.resid, weights, loadings, factors, n_factors)
        bias += _unequal_variance(flip(x), fit.resid.T, weights.T, factors, loadings, n_factors)
    basis = regress(
        Sample(fit.resid, fit.regressors, sample.weights, sample.names), 0 * bias, ""
    ).basis
    return Correction(fit.params + basis @ (basis.T @ bias))


def _own_inverses(factors: Array, weights: Array) -> Array:
    """Return (f' diag(w_i) f)⁻¹ for each entity."""
    roots = inverse_roots(factors, weights.T)
    return roots @ flip(roots)


def _feedback(
    x: Array,
    resid: Array,
    weights: Array,
    factors: Array,
    pairs: Iterator[tuple[int, Array, Array]],
) -> Array:
    """b1: errors move later regressors, and the projection on the factors links the two."""
    inverses = _own_inverses(factors, weights).reshape(len(resid), -1)
    x, resid = x * weights, resid * weights
    total = np.zeros(len(x))
    for _, earlier, later in pairs:
        products = factors[earlier, :, None] * factors[later, None, :]
        projector = inverses @ products.reshape(len(earlier), inverses.shape[1]).T
        total += np.einsum("it,kit->k", projector * resid[:, earlier], x[:, :, later])
    return total


def _unequal_variance(
    x: Array, resid: Array, weights: Array, loadings: Array, factors: Array, n_factors: int
) -> Array:
    """b2, from variances that differ by entity; on flipped panels, b3."""
    estimated = slice(-n_factors, None)
    on_factors = np.einsum("irs,kis->kir", _own_inverses(factors, weights), (x * weights) @ factors)
    on_factors = on_factors[:, :, estimated]
    mass = weights.mean(axis=1, keepdims=True)
    dual = (mass * loadings) @ np.linalg.inv(loadings.T @ (mass * loadings))
    beyond_loadings = on_factors - loadings @ (dual.T @ on_factors)
    variances = (weights * resid**2).sum(axis=1) / (weights > 0).mean(axis=1)
    return np.einsum("i,kir,ir->k", variances, beyond_loadings, dual[:, estimated])
