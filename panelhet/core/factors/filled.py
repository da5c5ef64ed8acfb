"""A filled panel that is mostly empty, held as its observed cells and a fit of low rank."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from panelhet.core.arrays import Array, inner
from panelhet.core.index import PanelIndex


@dataclass(frozen=True, eq=False)
class SparsePlusLowRank:
    """The N by T matrix ``index.matrix(values) + left @ right.T``, which is never formed."""

    index: PanelIndex
    values: Array  # (n,)
    left: Array  # (N, r)
    right: Array  # (T, r)

    __array_ufunc__ = None  # so that an array on the left leaves the operation to this class

    @property
    def shape(self) -> tuple[int, int]:
        return self.index.shape

    @property
    def T(self) -> SparsePlusLowRank:
        return SparsePlusLowRank(self.index.flipped(), self.values, self.right, self.left)

    def __len__(self) -> int:
        return self.index.shape[0]

    def __array__(self, *_: Any, **__: Any) -> Array:
        return self.index.to_grid(self.values) + self.left @ self.right.T

    def __matmul__(self, other: Matrix) -> Array:
        own = self.index.matrix(self.values)
        if not isinstance(other, SparsePlusLowRank):
            return own @ other + self.left @ (self.right.T @ other)
        both_sparse: Any = own @ other.index.matrix(other.values)
        product = np.hstack([own @ other.left, self.left]) @ np.vstack(
            [other.right.T, self.right.T @ other]
        )
        return product + both_sparse.toarray()

    def __rmatmul__(self, other: Array) -> Array:
        return (self.T @ other.T).T

    def __mul__(self, number: float) -> SparsePlusLowRank:
        return replace(self, values=self.values * number, left=self.left * number)

    __rmul__ = __mul__

    def __truediv__(self, number: float) -> SparsePlusLowRank:
        return self * (1 / number)


Matrix = Array | SparsePlusLowRank


def sparse_plus_low_rank(index: PanelIndex, values: Array, left: Array, right: Array) -> Matrix:
    """Return this matrix: as an array if the panel is dense, like `PanelIndex.matrix`."""
    matrix = SparsePlusLowRank(index, values, left, right)
    return np.asarray(matrix) if index.is_dense else matrix


def observed_values(index: PanelIndex, matrix: Matrix) -> Array:
    """Return a matrix by row."""
    if isinstance(matrix, SparsePlusLowRank):
        return matrix.values + index.product(matrix.left, matrix.right)
    return index.from_grid(matrix)


def combination(coefficients: Array, matrices: Sequence[SparsePlusLowRank]) -> SparsePlusLowRank:
    """Return a linear combination of matrices that have one index."""
    parts = [matrix * number for number, matrix in zip(coefficients, matrices, strict=True)]
    left, right = np.hstack([p.left for p in parts]), np.hstack([p.right for p in parts])
    return SparsePlusLowRank(parts[0].index, np.sum([p.values for p in parts], 0), left, right)


def without_span(matrix: Matrix, basis: Array) -> Matrix:
    """Return M(I − QQ'), for a (T, r) orthonormal basis Q."""
    if not isinstance(matrix, SparsePlusLowRank):
        return matrix - (matrix @ basis) @ basis.T
    # Projecting the low-rank part's own columns keeps the digits where the basis removes most.
    left = np.hstack([matrix.left, matrix.index.matrix(matrix.values) @ -basis])
    right = np.hstack([matrix.right - basis @ (basis.T @ matrix.right), basis])
    return replace(matrix, left=left, right=right)


def inner_products(matrices: Sequence[Any]) -> Array:
    """Return the inner products among K matrices of one kind and one index, as (K, K)."""
    if not isinstance(matrices[0], SparsePlusLowRank):
        return np.array([[np.einsum("it,it", a, b) for a in matrices] for b in matrices])
    values = np.stack([m.values for m in matrices])
    mixed = inner(values, np.stack([m.index.product(m.left, m.right) for m in matrices]))
    low = [[np.vdot(a.left.T @ b.left, a.right.T @ b.right) for a in matrices] for b in matrices]
    return inner(values, values) + mixed + mixed.T + low
