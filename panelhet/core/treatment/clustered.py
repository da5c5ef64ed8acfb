"""The clustered covariance of two-way imputation, and its regression on leads.

Both follow Borusyak, Jaravel and Spiess (2024). An average of errors is a weighted sum of all
outcomes, Σ v·y. Its variance is Σ_clusters (Σ v·e)², where e is the residual in a fitted row and,
in a predicted row, the error less its mean in the cohort and period.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from panelhet.core.absorbed import crossed
from panelhet.core.arrays import Array
from panelhet.core.treatment.additive_fit import AdditiveFit
from panelhet.core.treatment.data import Averages, Imputation, TreatmentData
from panelhet.core.treatment.twoway import design_of, fitted_weights, placebo_rows

_NUMBERS_AT_ONCE = 4_000_000  # in one block of solutions, which bounds the memory of many groups


def clustered_average(data: TreatmentData, imputation: Imputation, groups: Array) -> Averages:
    """Average the errors by ``groups`` (m,), each of which has only effects or only placebos."""
    design, size, listed = design_of(data), groups.max() + 1, groups >= 0
    variance = np.zeros(size)
    for part, held_out in (imputation.treated, False), (~imputation.treated, placebo_rows(data)):
        if not (part & listed).any():
            continue
        fit = AdditiveFit(design, fitted_weights(data, held_out))
        shares, scores = _shares_and_scores(data, imputation, np.where(part, groups, -1), size)
        sides, moments = fit.sides(shares), _fit_and_moments(data, fit)[1]
        # A cluster's score is scores − moments·θ. Its square is expanded, as both are sparse.
        squares, products = moments.T @ moments, (moments.T @ scores).tocsc()
        variance += (scores**2).sum(axis=0)
        step = max(_NUMBERS_AT_ONCE // sides.shape[0], 1)
        for block in (slice(first, first + step) for first in range(0, size, step)):
            theta = fit.solve(sides[:, block].toarray())
            rest = squares @ theta - 2 * products[:, block].toarray()
            variance[block] += (theta * rest).sum(axis=0)
    group, weights = groups[listed], imputation.weights[listed]
    estimate = np.bincount(group, weights * imputation.errors[listed]) / np.bincount(group, weights)
    n_clusters = np.bincount(np.unique(imputation.cluster[listed] * size + group) % size)
    df = np.full(size, data.n_clusters - 1.0)
    return Averages(estimate, variance.clip(0), df, np.bincount(group), n_clusters, None)


def clustered_covariance(data: TreatmentData, imputation: Imputation) -> Array:
    """Return the (1 + K, 1 + K) covariance of the average effect and β."""
    fit = AdditiveFit(design_of(data), fitted_weights(data))
    shares, own_scores = _shares_and_scores(data, imputation, imputation.treated - 1, 1)
    sides = np.c_[-fit.sides(shares).toarray(), _picking_last(fit, len(data.x))]
    scores = _fit_and_moments(data, fit)[1] @ fit.solve(sides)
    scores[:, :1] += own_scores.toarray()
    return np.asarray(scores.T @ scores)


def regress_on_leads(data: TreatmentData, leads: Array, count: int) -> tuple[Array, Array]:
    """Return the coefficients of leads 1 to ``count`` in the untreated rows, and their covariance.

    ``leads`` (n,) has the periods until treatment. Earlier rows are the reference.
    """
    wanted = np.arange(1, count + 1)
    names = (*data.names, *(f"lead {lead}" for lead in wanted))
    design = design_of(replace(data, x=np.r_[data.x, leads == wanted[:, None]], names=names))
    fit = AdditiveFit(design, fitted_weights(data))
    coefficients, moments = _fit_and_moments(data, fit)
    scores = moments @ fit.solve(_picking_last(fit, count))
    # The usual small-sample factor, which does not count terms that lie within clusters.
    n, n_clusters = int((~data.treated).sum()), data.n_clusters
    factor = n_clusters / (n_clusters - 1) * (n - 1) / max(n - len(coefficients), 1)
    return coefficients[-count:], factor * scores.T @ scores


def _picking_last(fit: AdditiveFit, count: int) -> Array:
    """Return the (s, count) columns of the identity that pick the last shared coefficients."""
    size = fit.design.shared.shape[1]
    return np.eye(size, count, count - size)


def _fit_and_moments(data: TreatmentData, fit: AdditiveFit) -> tuple[Array, sparse.csr_array]:
    """Return the (s,) shared coefficients and the clusters' (C, s) moments.

    Own terms add nothing to a score, since a cluster holds whole entities.
    """
    coefficients, errors = fit.fit((data.y - data.y.mean())[:, None])
    return coefficients[:, 0], fit.moments(errors[:, 0], data.cluster)


def _shares_and_scores(
    data: TreatmentData, imputation: Imputation, groups: Array, size: int
) -> tuple[sparse.csc_array, sparse.csc_array]:
    """Return the (n, G) weight of each row in each average, and the errors' own (C, G) scores."""
    at = np.flatnonzero(groups >= 0)
    group, errors = groups[at], imputation.errors[at]
    shares = imputation.weights[at] / np.bincount(group, imputation.weights[at])[group]
    cell = crossed(imputation.cohort[at] * len(data.steps) + imputation.time[at], group)
    centred = errors - (np.bincount(cell, shares**2 * errors) / np.bincount(cell, shares**2))[cell]
    return (
        sparse.csc_array((shares, (imputation.rows[at], group)), (len(data.y), size)),
        sparse.csc_array(
            (shares * centred, (imputation.cluster[at], group)), (data.cluster.max() + 1, size)
        ),
    )
