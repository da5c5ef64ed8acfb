"""Moon and Weidner's (2017) analytical bias correction for least squares."""

import numpy as np

from panelhet.core.arrays import Array, lag_pairs
from panelhet.core.effects.sides import absorbed_effects
from panelhet.core.estimate import Correction, Estimate
from panelhet.core.factors.factor_operators import entity_inverses
from panelhet.core.index import PanelIndex
from panelhet.core.regression import regress, within
from panelhet.core.sample import Sample


def analytical_correction(
    sample: Sample, fit: Estimate, effects: str, bandwidth: int
) -> Correction:
    """Correct for predetermined regressors, up to ``bandwidth`` periods, and heteroskedasticity."""
    known, x = absorbed_effects(sample, effects), within(sample, effects).sample.x
    # Additive effects, trends and the like are loadings and factors that are known.
    loadings, factors = known.loadings.dense(), known.factors.dense()
    index, weights, bias = sample.index, sample.row_weights, np.zeros(len(x))
    resid = fit.on_cells().resid  # only the cells' means have a part in h, and so a bias
    if fit.factors is not None:
        loadings = np.hstack([loadings, fit.factors.loadings])
        factors = np.hstack([factors, fit.factors.factors])
        n_factors = fit.factors.factors.shape[1]
        for side in (index, loadings, factors), (index.flipped(), factors, loadings):
            bias += _unequal_variance(*side, x, resid, weights, n_factors)
    if bandwidth and factors.shape[1]:
        bias += _predetermined(sample, x, resid, factors, bandwidth)
    projected = Sample(index, fit.resid, fit.regressors, fit.weights, sample.names)
    basis = regress(projected, 0 * bias, "").basis
    return Correction(fit.params + basis @ (basis.T @ bias))


def _predetermined(sample: Sample, x: Array, resid: Array, factors: Array, bandwidth: int) -> Array:
    """b1: errors move later regressors, and the projection on the factors links the two."""
    index, weights = sample.index, sample.row_weights
    inverses = entity_inverses(index, factors, weights).reshape(index.shape[0], -1)
    x, resid, total = x * weights, resid * weights, np.zeros(len(x))
    for _, earlier, later in lag_pairs(sample.calendar, bandwidth):
        rows, products = later_rows(index, factors, earlier, later)
        total += x.take(rows, axis=1) @ (index.product(inverses, products) * resid * (rows >= 0))
    return total


def later_rows(
    index: PanelIndex, series: Array, earlier: Array, later: Array
) -> tuple[Array, Array]:
    """Pair each of the ``earlier`` periods t with its ``later`` one s.

    Return each row's partner, or −1, and a (T, R²) array of f_t f_s' for the (T, R) ``series``.
    """
    partner = np.full(len(series), -1)
    partner[earlier] = later
    periods = index.flipped().spread(partner)
    rows = np.where(periods < 0, -1, index.find(index.entity, periods))
    return rows, (series[:, :, None] * series[partner, None, :]).reshape(len(series), -1)


def _unequal_variance(
    index: PanelIndex,
    loadings: Array,
    factors: Array,
    x: Array,
    resid: Array,
    weights: Array,
    n_factors: int,
) -> Array:
    """b2, from variances that differ by entity; with a flipped index, b3."""
    estimated = slice(-n_factors, None)
    sides = np.stack([index.matrix(term * weights) @ factors for term in x])
    inverses = entity_inverses(index, factors, weights)[:, estimated]
    on_factors = np.einsum("irs,kis->kir", inverses, sides)
    mass = index.sums(weights)[:, None]
    dual = (mass * loadings) @ np.linalg.inv(loadings.T @ (mass * loadings))
    beyond_loadings = on_factors - loadings @ (dual.T @ on_factors)
    variances = index.sums(weights, resid**2) * index.shape[1] / index.counts()
    return np.einsum("i,kir,ir->k", variances, beyond_loadings, dual[:, estimated])
