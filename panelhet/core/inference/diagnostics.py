"""Checks of a fit: dependence left in the residuals, and how much each coefficient rests on."""

import numpy as np

from panelhet.core.arrays import Array, divide, flip, sum_by, sum_of_squares
from panelhet.core.sample import Sample

_CHUNK_CELLS = 2**22


def cd_statistic(resid: Array, observed: Array) -> float:
    """Return Pesaran's CD: scaled correlations of entities, over the periods each pair shares."""
    if observed.all():  # the sum over pairs is then the square of a sum over entities
        centred = resid - resid.mean(axis=1, keepdims=True)
        unit = divide(centred, np.linalg.norm(centred, axis=1, keepdims=True))
        n = int(np.count_nonzero(unit.any(axis=1)))
        total, n_pairs = np.sqrt(resid.shape[1]) * ((unit.sum(axis=0) ** 2).sum() - n), n * (n - 1)
    else:
        total, n_pairs = _pairwise(resid, observed.astype(float))
    return float(total / np.sqrt(2 * n_pairs)) if n_pairs else np.nan


def _pairwise(resid: Array, observed: Array) -> tuple[float, int]:
    n, squares = len(resid), resid**2
    total, n_pairs = 0.0, 0
    for rows in np.array_split(np.arange(n), min(n, 1 + n * n // _CHUNK_CELLS)):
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


def has_rank_at_most(x: Array, rank: int) -> Array:
    """Tell for each regressor whether ``rank`` factors could reproduce it whole."""
    x = flip(x) if x.shape[1] > x.shape[2] else x
    # A generic sketch has the rank of the matrix, up to its own width.
    sketch = np.random.default_rng(0).standard_normal((rank + 1, x.shape[1])) @ x
    values = np.linalg.eigvalsh(sketch @ flip(sketch))
    return values[:, 0] <= 1e-15 * values[:, -1]


def effective_count(
    influence: Array, weights: Array | None, axis: int | None, codes: Array | None
) -> Array:
    """Return for each term how many equal clusters would share its variance as evenly.

    Clusters are ``codes`` of entities (axis 0) or of periods (1); with no axis, of the cells.
    """
    scaled = influence if weights is None else divide(influence, weights)
    parts = np.einsum(f"kit,kit->{'itk' if axis is None else 'it'[axis] + 'k'}", scaled, influence)
    parts = parts.reshape(-1, len(influence))
    parts = parts if codes is None else sum_by(codes.ravel(), parts)
    return 1 / ((parts / parts.sum(axis=0)) ** 2).sum(axis=0)


def variation_left(sample: Sample, regressors: Array) -> Array:
    """Return each regressor's squared correlation with what a transformation leaves of it.

    For a projection that is the share of its variation that is left. A constant is not centred.
    """
    weights = sample.row_weights
    means = np.einsum("kit,it->k", sample.x, weights) / weights.sum()
    centred = sample.x - means[:, None, None]
    constant = sum_of_squares(centred, weights) <= 1e-26 * sum_of_squares(sample.x, weights)
    centred[constant] = sample.x[constant]
    products = np.einsum("kit,kit->k", centred * weights, regressors)
    return products**2 / sum_of_squares(centred, weights) / sum_of_squares(regressors, weights)
