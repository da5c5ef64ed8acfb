"""What the observations' deviations from their cells' means add to the scores of clusters.

No operator touches the deviations, so their part needs none of the adjustments of the cells' part.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from panelhet.core.absorbed import Cells, crossed
from panelhet.core.arrays import Array, chunks, inner, weigh
from panelhet.core.estimate import Estimate
from panelhet.core.inference.covariance import Clusters


class WithinCells(NamedTuple):
    """By cluster, inner products of the influence weights v on the deviations, if any."""

    scores: Any = 0.0  # (C, K), with the residuals
    target: Any = None  # (C, K, K), with v itself
    on_regressors: Any = None  # (C, K, K)
    on_influence: Any = None  # (C, K, K), with the fit's own influence weights W
    gram: Any = 0.0  # (K, K), W with itself over all clusters


def within_cells(fit: Estimate, influence: Array, clusters: Clusters) -> WithinCells:
    """Add up (K, m) influence weights, for clusters of entities or of periods."""
    if (rows := fit.shared_cells) is None:
        return WithinCells()
    n, width = len(fit.index), len(rows.basis)
    of_cell, means = clusters.by_row(fit.index), rows.totals(influence) / rows.cell_weights
    products = np.zeros((clusters.count, len(influence), width + 2 * len(influence)))
    gram = np.zeros((len(influence), len(influence)))
    for at in chunks(len(rows), max(2**16, clusters.count)):
        cell, basis = rows.cell[at], rows.basis[:, at]
        weights = None if rows.weights is None else rows.weights[at]
        v = influence[:, at] - weigh(means[:, cell], weights)
        own = weigh(fit.influence[:, n:] @ basis, weights)
        gram += inner(own, own)
        others = np.ascontiguousarray(np.vstack([basis, v, own]).T)
        pattern, shape = (of_cell[cell], np.arange(len(cell) + 1)), (clusters.count, len(cell))
        for k, term in enumerate(v):
            products[:, k] += sparse.csc_array((term, *pattern), shape) @ others
    on_basis, target, on_influence = np.split(products, [width, width + len(influence)], axis=2)
    scores, on_regressors = on_basis @ fit.y_minus_xb[n:], on_basis @ fit.regressors[:, n:].T
    return WithinCells(scores, target, on_regressors, on_influence, gram)


def absorbed_inflation(fit: Estimate, clusters: Clusters) -> float:
    """Return the factor that makes up for terms that vary in cells, unless clusters nest them."""
    if (rows := fit.shared_cells) is None or not rows.n_absorbed:
        return 1.0
    codes = clusters.by_row(rows.index)
    categories = [term.at(Cells.observed(rows.index))[0] for term in rows.absorbed]
    if all(crossed(own, codes).max() + 1 == len(np.unique(own)) for own in categories):
        return 1.0
    return 1 + rows.n_absorbed / max(fit.df_after_effects, 1)
