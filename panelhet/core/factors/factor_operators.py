"""The annihilators of loadings and of factors, for the covariance of least squares."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from panelhet.core.arrays import Array, column_products, divide, flip, members
from panelhet.core.effects.additive import is_separable
from panelhet.core.effects.sides import AbsorbedEffects, Projection
from panelhet.core.estimate import Factors, Operators
from panelhet.core.leverage import (
    adjust_for_means,
    leverage_gain,
    shares_in_means,
    typical_weights,
    variance_beyond_means,
)
from panelhet.core.regression import triangular_root


def _grams(basis: Array, weights: Array) -> Array:
    if weights.shape[1] == 1:
        return (basis.T @ (weights * basis))[None]
    return (weights.T @ column_products(basis)).reshape(-1, basis.shape[1], basis.shape[1])


def inverse_roots(basis: Array, weights: Array) -> Array:
    """Return, for each column w of ``weights``, an S with SS' = (basis' diag(w) basis)⁺."""
    values, vectors = np.linalg.eigh(_grams(basis, weights))
    values = np.where(values > 1e-13 * values[:, -1:], values, 0)
    return vectors * divide(1.0, np.sqrt(values))[:, None, :]


@dataclass(frozen=True, eq=False)
class FactorOperators(Operators):
    """A and B remove these orthonormal bases, and the means of any blocks, such as regions.

    Under weights, A differs from period to period.
    """

    tag = "factor operators"
    entity_basis: Array
    time_basis: Array
    weights: Array | None
    entity_blocks: Array | None = None
    time_blocks: Array | None = None

    @property
    def entity_rank(self) -> int:
        n_blocks = 0 if self.entity_blocks is None else int(self.entity_blocks.max()) + 1
        return self.entity_basis.shape[0] - self.entity_basis.shape[1] - n_blocks

    def flipped(self) -> FactorOperators:
        weights = None if self.weights is None else self.weights.T
        return FactorOperators(
            self.time_basis, self.entity_basis, weights, self.time_blocks, self.entity_blocks
        )

    def entity_resid(self, remainder: Array, resid: Array) -> Array:
        return resid

    def _distinct_weights(self) -> Array:
        """Return a column of weights for each period, or one if A is the same in all."""
        if self.weights is None:
            return np.ones((len(self.entity_basis), 1))
        return self.weights[:, :1] if is_separable(self.weights) else self.weights

    def _forms(self, middles: Array) -> Array:
        """Return l_i' M_t l_i for the rows l of the basis, and one M for each period."""
        basis = self.entity_basis
        if len(middles) == 1:
            return np.einsum("ir,ir->i", basis @ middles[0], basis)[:, None]
        return column_products(basis) @ middles.reshape(len(middles), -1).T

    def adjust(self, values: Array, clusters: Array | None) -> Array:
        basis, blocks, weights = self.entity_basis, self.entity_blocks, self._distinct_weights()
        if clusters is not None and blocks is not None:
            values = adjust_for_means(values, blocks, weights, clusters)
        leverage = 0.0 if blocks is None else shares_in_means(blocks, weights)
        if basis.shape[1]:
            roots = inverse_roots(basis, weights)
            if clusters is not None:
                return _adjust_clusters(values, clusters, basis, np.sqrt(weights), roots)
            leverage = leverage + weights * self._forms(roots @ flip(roots))
        return (
            values if clusters is not None else values * (1 + leverage_gain(np.asarray(leverage)))
        )

    def noise_variance(self) -> Array:
        """(1 − h)² for a cell itself, and the squares of the others' parts in its fit."""
        basis, blocks, weights = self.entity_basis, self.entity_blocks, self._distinct_weights()
        variance = (
            np.ones(weights.shape) if blocks is None else variance_beyond_means(blocks, weights)
        )
        if basis.shape[1] == 0:
            return variance
        roots = inverse_roots(basis, weights)
        inverses = roots @ flip(roots)
        if self.weights is None:
            return variance - self._forms(inverses)
        spread = inverses @ _grams(basis, weights**2) @ inverses
        return variance - 2 * weights * self._forms(inverses) + self._forms(spread)

    @cached_property
    def _mass(self) -> Array | None:
        return typical_weights(self.weights)

    def apply(self, values: Array, transposed: bool = False) -> Array:
        mass, side = self._mass, Projection(self.entity_blocks, self.entity_basis)
        if mass is None or not transposed:
            return side.remove(values, -2, mass)
        return mass * side.remove(values / mass, -2, mass)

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


def factor_operators(
    known: AbsorbedEffects, factors: Factors, weights: Array | None
) -> FactorOperators:
    """Return the operators that remove the known and the estimated loadings and factors."""

    def basis(side: Projection, estimated: Array, weights: Array | None) -> Array:
        if side.blocks is None:
            return orthonormal(np.hstack([side.dense(), estimated]))
        mass = typical_weights(weights)
        return orthonormal(side.centred(np.hstack([side.columns, estimated]), mass))

    return FactorOperators(
        basis(known.loadings, factors.loadings, weights),
        basis(known.factors, factors.factors, None if weights is None else weights.T),
        weights,
        known.loadings.blocks,
        known.factors.blocks,
    )


def orthonormal(columns: Array) -> Array:
    if columns.shape[1] == 0:
        return columns
    root = triangular_root(columns)
    if np.diag(root).all():
        return columns @ np.linalg.inv(root)
    return np.linalg.qr(columns)[0]


def annihilate(x: Array, factors: Factors, weights: Array | None) -> Array:
    """Remove the loadings and the factors from each regressor. It is exact if weights separate."""
    masses = (None, None) if weights is None else map(typical_weights, (weights, weights.T))
    by_entity, by_period = (1.0 if mass is None else np.sqrt(mass) for mass in masses)
    left = orthonormal(factors.loadings * by_entity)
    right = orthonormal(factors.factors * by_period)
    x = x - (x @ (right * by_period)) @ (right / by_period).T
    x -= (left / by_entity) @ ((left * by_entity).T @ x)
    return x if weights is None else x * (weights > 0)
