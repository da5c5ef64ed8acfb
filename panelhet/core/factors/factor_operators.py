"""The annihilators of loadings and of factors, for the covariance of least squares."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from panelhet.core.additive import is_separable
from panelhet.core.arrays import Array, column_products, divide, flip, members
from panelhet.core.estimate import Operators, leverage_gain


def inverse_roots(basis: Array, weights: Array) -> Array:
    """Return, for each column w of ``weights``, an S with SS' = (basis' diag(w) basis)⁺."""
    size = basis.shape[1]
    if weights.shape[1] == 1:
        grams = (basis.T @ (weights * basis))[None]
    else:
        grams = (weights.T @ column_products(basis)).reshape(-1, size, size)
    values, vectors = np.linalg.eigh(grams)
    values = np.where(values > 1e-13 * values[:, -1:], values, 0)
    return vectors * divide(1.0, np.sqrt(values))[:, None, :]


@dataclass(frozen=True, eq=False)
class FactorOperators(Operators):
    """A and B remove these orthonormal bases. Under weights, A differs from period to period."""

    tag = "factor operators"
    entity_basis: Array
    time_basis: Array
    weights: Array | None

    @property
    def entity_rank(self) -> int:
        return self.entity_basis.shape[0] - self.entity_basis.shape[1]

    def flipped(self) -> FactorOperators:
        weights = None if self.weights is None else self.weights.T
        return FactorOperators(self.time_basis, self.entity_basis, weights)

    def entity_resid(self, remainder: Array, resid: Array) -> Array:
        return resid

    def adjust(self, values: Array, clusters: Array | None) -> Array:
        basis = self.entity_basis
        if basis.shape[1] == 0:
            return values
        weights = np.ones((len(basis), 1)) if self.weights is None else self.weights
        if is_separable(self.weights):
            weights = weights[:, :1]
        roots = inverse_roots(basis, weights)
        if clusters is not None:
            return _adjust_clusters(values, clusters, basis, np.sqrt(weights), roots)
        if len(roots) == 1:
            spread = ((basis @ roots[0]) ** 2).sum(axis=1, keepdims=True)
        else:
            spread = column_products(basis) @ (roots @ flip(roots)).reshape(len(roots), -1).T
        return values * (1 + leverage_gain(weights * spread))

    def squared_correlation(self, first: Array, second: Array) -> float:
        basis = self.entity_basis
        free = np.maximum(1 - (basis**2).sum(axis=1), 1e-9)
        products = np.einsum("ir,ir->i", basis[first], basis[second])
        return float((products**2 / free[first] / free[second]).sum())


def _adjust_clusters(
    values: Array, clusters: Array, basis: Array, scale: Array, roots: Array
) -> Array:
    """A_cc = I − ZZ' for a thin Z, so its inverse root changes only the span of Z."""
    adjusted = values * scale
    for rows in members(clusters):
        thin = scale[rows].T[:, :, None] * (basis[rows] @ roots)
        span, lengths, _ = np.linalg.svd(thin, full_matrices=False)
        along = flip(span) @ adjusted[rows].T[:, :, None]
        adjusted[rows] += (span @ (leverage_gain(lengths**2)[:, :, None] * along))[:, :, 0].T
    return divide(adjusted, scale)
