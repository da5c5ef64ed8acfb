"""Checks of a fit: dependence left in the residuals, and how much each coefficient rests on."""

import numpy as np
from scipy import sparse

from panelhet.core.arrays import Array, divide, sum_of_squares
from panelhet.core.estimate import Estimate
from panelhet.core.index import ROWS, PanelIndex
from panelhet.core.inference.covariance import Clusters
from panelhet.core.sample import Sample

_CHUNK_CELLS = 2**22


def cd_statistic(index: PanelIndex, resid: Array) -> float:
    """Return Pesaran's CD: scaled correlations of entities, over the periods each pair shares."""
    if index.is_balanced:  # the sum over pairs is then the square of a sum over entities
        resid = index.to_grid(resid)
        centred = resid - resid.mean(axis=1, keepdims=True)
        unit = divide(centred, np.linalg.norm(centred, axis=1, keepdims=True))
        n = int(np.count_nonzero(unit.any(axis=1)))
        total, n_pairs = np.sqrt(resid.shape[1]) * ((unit.sum(axis=0) ** 2).sum() - n), n * (n - 1)
    else:
        total, n_pairs = _pairwise(index, resid)
    return float(total / np.sqrt(2 * n_pairs)) if n_pairs else np.nan


def _pairwise(index: PanelIndex, resid: Array) -> tuple[float, int]:
    """Compare a few entities at a time, of about the same dates, with all who share a period."""
    n, total, n_pairs = index.shape[0], 0.0, 0
    values, marks = (sparse.csr_array(index.matrix(v)) for v in (resid, np.ones(len(index))))
    by_date = np.argsort(index.sums(index.time) / index.counts())
    for chunk in np.array_split(by_date, min(n, 1 + n * n // _CHUNK_CELLS)):
        periods = np.unique(marks[chunk].indices)
        others = np.flatnonzero(marks[:, periods].sum(axis=1))
        resid, observed = (own[others][:, periods].toarray() for own in (values, marks))
        rows, squares = np.searchsorted(others, chunk), resid**2
        shared = observed[rows] @ observed.T
        own, other = resid[rows] @ observed.T, observed[rows] @ resid.T
        own_squares, other_squares = squares[rows] @ observed.T, observed[rows] @ squares.T
        variances = (own_squares - divide(own**2, shared)) * (
            other_squares - divide(other**2, shared)
        )
        usable = (variances > 1e-12 * own_squares * other_squares) & (shared > 1)
        usable[np.arange(len(rows)), rows] = False
        products = resid[rows] @ resid.T - divide(own * other, shared)
        total += float((products[usable] * np.sqrt(shared[usable] / variances[usable])).sum())
        n_pairs += int(usable.sum())
    return total, n_pairs


def has_rank_at_most(index: PanelIndex, x: Array, rank: int) -> Array:
    """Tell for each of (K, n) regressors whether ``rank`` factors could reproduce it whole."""
    long = index if index.shape[0] > index.shape[1] else index.flipped()
    # A generic sketch has the rank of the matrix, up to its own width.
    mixing = np.random.default_rng(0).standard_normal((rank + 1, long.shape[1])).T
    sketches = (long.matrix(term) @ mixing for term in x)
    values = [np.linalg.eigvalsh(sketch.T @ sketch) for sketch in sketches]
    return np.array([own[0] <= 1e-15 * own[-1] for own in values], bool)


def effective_count(fit: Estimate, clusters: Clusters | None) -> Array:
    """Return for each term how many equal clusters, or rows, would share its variance as evenly."""
    rows, counts = fit.observations, []
    for term in fit.influence:
        parts = rows.influence(term) ** 2 / (1 if rows.weights is None else rows.weights)
        if clusters is not None and clusters.axis != ROWS:
            parts = (rows.index.flipped() if clusters.axis else rows.index).sums(parts)
        parts = parts if clusters is None else clusters.totals(parts)
        counts.append(1 / ((parts / parts.sum()) ** 2).sum())
    return np.array(counts)


def variation_left(sample: Sample, regressors: Array) -> Array:
    """Return each regressor's squared correlation with what a transformation leaves of it.

    For a projection that is the share of its variation that is left. A constant is not centred.
    """
    weights = sample.row_weights
    means = sample.x @ weights / weights.sum()
    centred = sample.x - means[:, None]
    constant = sum_of_squares(centred, weights) <= 1e-26 * sum_of_squares(sample.x, weights)
    centred[constant] = sample.x[constant]
    products = np.einsum("kn,kn->k", centred * weights, regressors)
    return products**2 / sum_of_squares(centred, weights) / sum_of_squares(regressors, weights)
