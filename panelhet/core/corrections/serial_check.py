"""A test of the dynamic correction's assumption that the errors are serially uncorrelated.

For u = (I − P_i)e, entity i's moment is Σ_t u_t u_(t−1) + b_i Σ_t u_t², where
b_i = Σ_t P_i[t, t − 1] / tr(I − P_i) undoes the correlation that its own effects and loadings make.
The lags' coefficients take up much of any true correlation, so the variance allows for their being
estimated, as in Durbin's h.
"""

import numpy as np

from panelhet.core.arrays import Array, column_products, divide, lag_pairs
from panelhet.core.corrections.analytical import later_rows
from panelhet.core.corrections.recentred_score import entity_series
from panelhet.core.estimate import Estimate, typical_weights
from panelhet.core.factors.factor_operators import entity_inverses
from panelhet.core.sample import Sample


def serial_correlation_terms(
    sample: Sample, fit: Estimate, influence: Array, effects: str
) -> Array:
    """Return each entity's part in a sum that has mean zero if the errors are uncorrelated."""
    index, series, ones = sample.index, entity_series(sample, fit, effects), np.ones(sample.nobs)
    # P_i has no weights, so that the moments hold whatever those are.
    inverses = entity_inverses(index, series, None if index.is_balanced else ones)

    def project(values: Array) -> Array:
        own = inverses @ (index.matrix(values) @ series)[:, :, None]
        return values - index.product(own[:, :, 0], series)

    def traces(rows: Array, products: Array) -> Array:
        return ((index.matrix(rows) @ products) * inverses.reshape(len(inverses), -1)).sum(axis=1)

    following, products = later_rows(index, series, *next(lag_pairs(sample.calendar, 1))[1:])
    paired, free = following >= 0, index.counts() - traces(ones, column_products(series))
    resid, shifts = project(fit.resid), divide(traces(1.0 * paired, products), free.round())
    slopes = 2 * index.spread(shifts) * resid + paired * resid[following]  # of the moments, in u
    slopes[following[paired]] += resid[paired]
    slopes, mass = project(slopes), typical_weights(index, sample.weights)
    slopes = slopes if mass is None else slopes * index.spread(mass[:, 0])
    moves = index.sums(influence, fit.resid)
    return index.sums(resid, slopes) / 2 - (fit.regressors @ slopes) @ moves
