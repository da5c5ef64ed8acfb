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
from panelhet.core.treatment.twoway import TwoWay

_NUMBERS_AT_ONCE = 4_000_000  # in one block of scores, which bounds the memory of many groups


def clustered_average(data: TreatmentData, imputation: Imputation, groups: Array) -> Averages:
    """Average the errors by ``groups`` (m,), each of which has only effects or only placebos."""
    model = TwoWay.of(data)
    size, listed = groups.max() + 1, groups >= 0
    estimate, variance = np.zeros(size), np.zeros(size)
    for part, fitted in (
        (imputation.treated, np.ones(len(data.y), bool)),
        (~imputation.treated, ~model.placebo_rows()),
    ):
        if not (part & listed).any():
            continue
        fit = model.fit(fitted)
        shares, own_scores = _shares_and_scores(data, imputation, np.where(part, groups, -1), size)
        sides = (model.design.matrix[imputation.rows].T @ shares).tocsc()
        moments = _moments(model, fit)
        estimate += imputation.errors @ shares
        step = max(_NUMBERS_AT_ONCE // sides.shape[0], 1)
        for block in (slice(first, first + step) for first in range(0, size, step)):
            scores = own_scores[:, block] - moments @ fit.solve(sides[:, block].toarray())
            variance[block] += (scores**2).sum(axis=0)
    pairs = np.unique(groups[listed] * (data.cluster.max() + 1) + imputation.cluster[listed])
    n_clusters = np.bincount(pairs // (data.cluster.max() + 1))
    df = np.full(size, float(data.cluster.max()))
    return Averages(estimate, variance, df, np.bincount(groups[listed]), n_clusters, None)


def clustered_covariance(data: TreatmentData, imputation: Imputation) -> Array:
    """Return the (1 + K, 1 + K) covariance of the average effect and β."""
    model = TwoWay.of(data)
    fit = model.fit(np.ones(len(data.y), bool))
    shares, own_scores = _shares_and_scores(data, imputation, imputation.treated - 1, 1)
    side = (model.design.matrix[imputation.rows].T @ shares).toarray()
    scores = _moments(model, fit) @ fit.solve(np.c_[-side, _picking_beta(model)])
    scores[:, :1] += own_scores.toarray()
    return np.asarray(scores.T @ scores)


def regress_on_leads(data: TreatmentData, leads: Array, count: int) -> tuple[Array, Array]:
    """Return the coefficients of leads 1 to ``count`` in the untreated rows, and their covariance.

    ``leads`` (n,) has the periods until treatment. Earlier rows are the reference.
    """
    wanted = np.arange(1, count + 1)
    names = (*data.names, *(f"lead {lead}" for lead in wanted))
    model = TwoWay.of(replace(data, x=np.r_[data.x, leads == wanted[:, None]], names=names))
    fit = model.fit(np.ones(len(data.y), bool))
    scores = _moments(model, fit) @ fit.solve(_picking_beta(model)[:, -count:])
    # Stata's small-sample factor, which does not count terms that lie within clusters.
    n, n_clusters = int((~data.treated).sum()), len(np.unique(data.cluster[~data.treated]))
    n_shared = sum(model.design.sizes[len(model.own_terms) :])
    factor = n_clusters / (n_clusters - 1) * (n - 1) / max(n - n_shared, 1)
    return fit.coefficients(model.outcomes)[-count:, 0], factor * scores.T @ scores


def _picking_beta(model: TwoWay) -> Array:
    """Return the (p, K) columns of the identity that pick β out of all coefficients."""
    size, count = model.design.matrix.shape[1], len(model.data.x)
    return np.eye(size, count, count - size)


def _moments(model: TwoWay, fit: AdditiveFit) -> sparse.csr_array:
    """Return each cluster's sum of regressors times weighted residuals, (C, p)."""
    weighted = fit.weights * fit.errors(model.outcomes[:, :1])[:, 0]
    by_cluster = sparse.csr_array((weighted, (model.data.cluster, np.arange(len(weighted)))))
    return by_cluster @ model.design.matrix


def _shares_and_scores(
    data: TreatmentData, imputation: Imputation, groups: Array, size: int
) -> tuple[sparse.csc_array, sparse.csc_array]:
    """Return the (m, G) weight of each error in each average, and the errors' (C, G) scores."""
    at = np.flatnonzero(groups >= 0)
    group, errors = groups[at], imputation.errors[at]
    shares = imputation.weights[at] / np.bincount(group, imputation.weights[at])[group]
    cell = crossed(crossed(imputation.cohort[at], imputation.time[at]), group)
    centred = errors - (np.bincount(cell, shares**2 * errors) / np.bincount(cell, shares**2))[cell]
    return (
        sparse.csc_array((shares, (at, group)), (len(groups), size)),
        sparse.csc_array(
            (shares * centred, (imputation.cluster[at], group)), (data.cluster.max() + 1, size)
        ),
    )
