"""A test of the dynamic correction's assumption that the errors are serially uncorrelated.

For u = (I − P_i)e, entity i's moment is Σ_t u_t u_(t−1) + b_i Σ_t u_t², where
b_i = Σ_t P_i[t, t − 1] / tr(I − P_i) undoes the correlation that its own effects and loadings make.
The lags' coefficients take up much of any true correlation, so the variance allows for their being
estimated, as in Durbin's h.
"""

import numpy as np

from panelhet.core.arrays import Array, divide, lag_pairs, weigh
from panelhet.core.corrections.recentred_score import entity_series
from panelhet.core.estimate import Estimate
from panelhet.core.factors.factor_operators import inverse_roots
from panelhet.core.leverage import typical_weights
from panelhet.core.sample import Sample


def serial_correlation_terms(
    sample: Sample, fit: Estimate, influence: Array, effects: str
) -> Array:
    """Return each entity's part in a sum that has mean zero if the errors are uncorrelated."""
    series = entity_series(sample, fit, effects)
    observed = 1.0 * (sample.observed[:1] if sample.weights is None else sample.observed)
    # P_i = QQ' has no weights, so that the moments hold whatever those are.
    basis = observed[:, :, None] * (series @ inverse_roots(series, observed.T))

    def project(panel: Array) -> Array:
        return panel - (basis @ (panel[:, None] @ basis).transpose(0, 2, 1))[:, :, 0]

    _, earlier, later = next(lag_pairs(sample.calendar, 1))
    resid, free = project(fit.resid), observed.sum(axis=1) - (basis**2).sum(axis=(1, 2))
    shifts = divide((basis[:, earlier] * basis[:, later]).sum(axis=(1, 2)), free.round())
    slopes = 2 * shifts[:, None] * resid  # of the moments, in u
    slopes[:, earlier] += resid[:, later]
    slopes[:, later] += resid[:, earlier]
    slopes = weigh(project(slopes * observed), typical_weights(sample.weights))
    response = np.einsum("kit,it->k", fit.regressors, slopes)
    moves = np.einsum("kit,it->ik", influence, fit.resid)
    return (resid * slopes).sum(axis=1) / 2 - moves @ response
