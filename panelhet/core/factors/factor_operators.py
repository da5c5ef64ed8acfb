"""The annihilators of loadings and of factors, for the covariance of least squares."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from panelhet.core.absorbed import crossed
from panelhet.core.arrays import Array, batches, divide, flip, sum_by, triangular_root
from panelhet.core.effects.additive import is_separable
from panelhet.core.effects.sides import AbsorbedEffects, Projection
from panelhet.core.estimate import Factors, Operators, typical_weights
from panelhet.core.factors.weighted.cells import quadratic_forms, weighted_grams
from panelhet.core.index import PanelIndex
from panelhet.core.leverage import adjust_for_means, leverage_gain, shares_in_means


def _grams(index: PanelIndex, series: Array, weights: Array | None) -> Array:
    """Return f'W_i f for each entity, as (N, R, R), for (T, R) series. Without weights N is 1."""
    if weights is None:
        return (series.T @ series)[None]
    if index.shape[0] == 1:
        return (series.T @ (weights[:, None] * series))[None]
    return weighted_grams(index.matrix(weights).T, series).T


def entity_roots(index: PanelIndex, series: Array, weights: Array | None) -> Array:
    """Return for each entity an S with SS' = (f'W_i f)⁺, in the shape of `_grams`."""
    values, vectors = np.linalg.eigh(_grams(index, series, weights))
    values = np.where(values > 1e-13 * values[:, -1:], values, 0)
    return vectors * divide(1.0, np.sqrt(values))[:, None, :]


def entity_inverses(index: PanelIndex, series: Array, weights: Array | None) -> Array:
    roots = entity_roots(index, series, weights)
    return roots @ flip(roots)


@dataclass(frozen=True, eq=False)
class FactorOperators(Operators):
    """A and B remove these orthonormal bases, and the means of any blocks, such as regions.

    Under weights, A differs from period to period.
    """

    entity_basis: Array  # (N, R)
    time_basis: Array  # (T, R)
    entity_blocks: Array | None = None  # (N,)
    time_blocks: Array | None = None  # (T,)

    @property
    def entity_rank(self) -> int:
        n_blocks = 0 if self.entity_blocks is None else int(self.entity_blocks.max()) + 1
        return self.entity_basis.shape[0] - self.entity_basis.shape[1] - n_blocks

    def flipped(self) -> FactorOperators:
        bases = self.time_basis, self.entity_basis, self.time_blocks, self.entity_blocks
        return FactorOperators(self.index.flipped(), self.weights, *bases)

    def entity_resid(self, y_minus_xb: Array, resid: Array) -> Array:
        return resid

    @cached_property
    def _distinct(self) -> tuple[PanelIndex, Array]:
        """The index and the weights or, if A is the same in all periods, those of the first."""
        first = PanelIndex((self.index.shape[0], 1))
        if self.weights is None:
            return first, np.ones(len(first))
        if is_separable(self.index, self.weights):
            return first, self.index.to_grid(self.weights)[:, 0]
        return self.index, self.weights

    def _by_row(self, values: Array) -> Array:
        return values if self._distinct[0] is self.index else self.index.spread(values)

    def _forms(self, middles: Array) -> Array:
        """Return l_i' M_t l_i for the rows l of the basis, and an (R, R) M for each period."""
        basis = self.entity_basis
        if len(middles) == 1:
            return np.einsum("ir,ir->i", basis @ middles[0], basis)
        return quadratic_forms(self.index.flipped(), middles.T, basis)

    def _block_shares(self) -> Array:
        index, weights = self._distinct
        if self.entity_blocks is None:
            return np.zeros(len(index))
        return divide(weights, index.group_sums(weights, self.entity_blocks))

    def leverage_gain(self) -> Array:
        (index, weights), leverage = self._distinct, self._block_shares()
        if self.entity_basis.shape[1]:
            inverses = entity_inverses(index.flipped(), self.entity_basis, weights)
            leverage += weights * self._forms(inverses)
        return self._by_row(1 + leverage_gain(leverage))

    def noise_variance(self) -> Array:
        """(1 − h)² for a cell itself, and the squares of the others' parts in its fit."""
        (index, weights), basis, shares = self._distinct, self.entity_basis, self._block_shares()
        if self.weights is None:  # A is then an orthogonal projection
            return self._by_row(1 - shares - np.einsum("ir,ir->i", basis, basis))
        variance = 1 - 2 * shares
        if self.entity_blocks is not None:
            variance += index.group_sums(shares**2, self.entity_blocks)
        if basis.shape[1]:
            inverses = entity_inverses(index.flipped(), basis, weights)
            spread = inverses @ _grams(index.flipped(), basis, weights**2) @ inverses
            variance += self._forms(spread) - 2 * weights * self._forms(inverses)
        return self._by_row(variance)

    def adjust_clusters(self, values: Array, clusters: Array) -> Array:
        """A_cc = I − ZZ' for a thin Z, so its inverse root changes only the span of Z."""
        (index, weights), basis, blocks = self._distinct, self.entity_basis, self.entity_blocks
        if blocks is not None:
            parts = crossed(clusters, blocks)
            totals = (self._by_row(index.group_sums(weights, own)) for own in (parts, blocks))
            sums = self.index.group_sums(values * self._by_row(weights), parts)
            values = values + adjust_for_means(sums, *totals)
        if basis.shape[1] == 0:
            return values
        roots, scale = entity_roots(index.flipped(), basis, weights), np.sqrt(weights)[:, None]
        # Periods that share one A are the columns of one matrix.
        adjusted = scale * (values[:, None] if index is self.index else self.index.to_grid(values))
        for rows in batches(crossed(index.spread(clusters), index.time)):
            thin = scale[rows] * (basis[index.entity[rows]] @ roots[index.time[rows[:, 0]]])
            span, lengths, _ = np.linalg.svd(thin, full_matrices=False)
            gains = leverage_gain(lengths**2)[:, :, None]
            adjusted[rows] += span @ (gains * (flip(span) @ adjusted[rows]))
        adjusted = divide(adjusted, scale)
        return adjusted[:, 0] if index is self.index else self.index.from_grid(adjusted)

    def apply(self, matrix: Array, transposed: bool = False) -> Array:
        mass, side = self.mass, Projection(self.entity_blocks, self.entity_basis)
        if mass is None or not transposed:
            return side.remove(matrix, -2, mass)
        return mass * side.remove(matrix / mass, -2, mass)

    def apply_by_row(self, values: Array) -> Array:
        index, blocks = self.index, self.entity_blocks
        if index.is_dense:
            return index.from_grid(self.apply(index.to_grid(values)))
        basis, dual, shares = self._parts
        fit = index.product(basis, index.matrix(values).T @ dual)
        if blocks is not None:
            fit += index.group_sums(values * index.spread(shares[:, 0]), blocks)
        return values - fit

    def apply_gram(self, values: Array) -> Array:
        """A'v is v less a part of low rank and less the blocks' sums, and A meets each in turn."""
        index, blocks = self.index, self.entity_blocks
        if index.is_dense:
            return super().apply_gram(values)
        (basis, dual, shares), matrix = self._parts, index.matrix(values)
        result = self.apply_by_row(values) - index.product(self.apply(dual), matrix.T @ basis)
        if blocks is not None:
            sums = sum_by(blocks, matrix)
            beyond = shares - sum_by(blocks, shares**2)[blocks]
            result -= index.pick(sums, blocks) * index.spread(beyond[:, 0])
            result += index.product(basis, sums.T @ sum_by(blocks, shares * dual))
        return result

    @cached_property
    def _parts(self) -> tuple[Array, Array, Array]:
        """On a panel with gaps, A subtracts basis·dual', and blocks' means with (N, 1) shares."""
        blocks, mass = self.entity_blocks, self.mass
        assert mass is not None
        basis = Projection(blocks, self.entity_basis).centred(self.entity_basis, mass)
        dual = mass * basis @ np.linalg.inv(basis.T @ (mass * basis))
        return basis, dual, mass if blocks is None else shares_in_means(blocks, mass)

    def squared_correlation(self, first: Array, second: Array) -> float:
        basis = self.entity_basis
        free = np.maximum(1 - (basis**2).sum(axis=1), 1e-9)
        products = np.einsum("ir,ir->i", basis[first], basis[second])
        return float((products**2 / free[first] / free[second]).sum())


def factor_operators(
    index: PanelIndex, known: AbsorbedEffects, factors: Factors, weights: Array | None
) -> FactorOperators:
    """Return the operators that remove the known and the estimated loadings and factors."""

    def basis(units: PanelIndex, side: Projection, estimated: Array) -> Array:
        if side.blocks is None:
            return orthonormal(np.hstack([side.dense(), estimated]))
        mass = typical_weights(units, weights)
        return orthonormal(side.centred(np.hstack([side.columns, estimated]), mass))

    left = basis(index, known.loadings, factors.loadings)
    right = basis(index.flipped(), known.factors, factors.factors)
    return FactorOperators(index, weights, left, right, known.loadings.blocks, known.factors.blocks)


def orthonormal(columns: Array) -> Array:
    if columns.shape[1] == 0:
        return columns
    root = triangular_root(columns)
    if np.diag(root).all():
        return columns @ np.linalg.inv(root)
    return np.linalg.qr(columns)[0]


def annihilate(index: PanelIndex, x: Array, factors: Factors, weights: Array | None) -> Array:
    """Remove the loadings and the factors from (K, n) regressors: exactly, if weights separate."""

    def with_dual(units: PanelIndex, columns: Array) -> tuple[Array, Array]:
        mass = typical_weights(units, weights)
        scale = 1.0 if mass is None else np.sqrt(mass)
        basis = orthonormal(columns * scale)
        return basis / scale, basis * scale

    left, left_dual = with_dual(index, factors.loadings)
    right, right_dual = with_dual(index.flipped(), factors.factors)
    free = np.empty(x.shape)
    for values, out in zip(x, free, strict=True):
        matrix = index.matrix(values)
        by_entity = matrix @ right_dual
        by_period = (left_dual.T @ matrix).T - right @ (by_entity.T @ left_dual)
        fit = index.product(np.hstack([by_entity, left]), np.hstack([right, by_period]))
        np.subtract(values, fit, out=out)
    return free
