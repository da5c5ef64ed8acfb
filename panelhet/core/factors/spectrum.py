"""Leading singular vectors of a tall matrix, and how they respond to a change in it."""

from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import lapack

from panelhet.core.arrays import Array, inner
from panelhet.core.factors.filled import Matrix

# From this many columns on, it pays to compute the leading eigenvectors alone.
_TRUNCATE_FROM = 150
# Below this ratio of eigenvalues, forming E'E has cost the smaller one too many digits.
_GRAM_RANGE = 1e-6


class Spectrum:
    """The R leading eigenpairs (μ_r, v_r) of E'E, in falling order."""

    def __init__(self, values: Array, vectors: Array, rank: int) -> None:
        self.values, self.vectors = values[:rank], np.ascontiguousarray(vectors[:, :rank])
        self._rest = values[rank:], vectors[:, rank:]

    def coupling(self, changes: Array) -> Array:
        """Return Σ_r Σ_{j>R} (c_kr'v_j)(c_lr'v_j) / (μ_r − μ_j) for changes c of K by T by R."""
        values, vectors = self._rest
        gaps = np.maximum(self.values - values[:, None], 1e-12 * self.values + 1e-300)
        scaled = (np.ascontiguousarray(vectors.T) @ changes) / np.sqrt(gaps)
        return inner(scaled, scaled)


class _Truncated(Spectrum):
    """Never finds the trailing eigenvectors: their sum is a solve with the tridiagonal form."""

    def __init__(self, gram: Array, rank: int) -> None:
        n = len(gram)
        packed, self._diagonal, self._beside, self._tau, _ = lapack.dsytrd(
            gram.T, lower=1, lwork=64 * n, overwrite_a=1
        )
        self._reflectors = np.asfortranarray(packed[1:, :-1])
        unit = np.abs(self._diagonal).max() + 1e-300  # bisection squares the entries
        values, vectors = linalg.eigh_tridiagonal(
            self._diagonal / unit, self._beside / unit, select="i", select_range=(n - rank, n - 1)
        )
        self.values, self._leading = unit * values[::-1], vectors[:, ::-1].copy()
        self.vectors = self._rotate(self._leading, "N")

    def _rotate(self, columns: Array, transpose: str) -> Array:
        workspace = 64 * (columns.shape[1] + 65)
        rest = lapack.dormqr("L", transpose, self._reflectors, self._tau, columns[1:], workspace)
        return np.vstack([columns[:1], rest[0]])

    def coupling(self, changes: Array) -> Array:
        n_terms, n, rank = changes.shape
        rotated = self._rotate(changes.transpose(1, 2, 0).reshape(n, -1), "T")
        rotated -= self._leading @ (self._leading.T @ rotated)
        total = np.zeros((n_terms, n_terms))
        for value, sides in zip(self.values, np.split(rotated, rank, axis=1), strict=True):
            # The nudge keeps the system regular; the sides have no part along v_r.
            shifted = value * (1 + 1e-11) - self._diagonal
            total += sides.T @ lapack.dgtsv(-self._beside, shifted, -self._beside, sides)[3]
        return total


def gram_spectrum(gram: Array, rank: int) -> Spectrum:
    """Decompose a cross-product matrix, which may be overwritten."""
    if len(gram) >= max(_TRUNCATE_FROM, 6 * rank):
        return _Truncated(gram, rank)
    values, vectors = np.linalg.eigh(gram)
    return Spectrum(np.maximum(values[::-1], 0), vectors[:, ::-1], rank)


def gram_of(matrix: Matrix) -> Array:
    """Return M'M as an array, whether M is dense, sparse or filled."""
    gram: Any = matrix.T @ matrix
    return gram.toarray() if sparse.issparse(gram) else gram


def spectrum(matrix: Matrix, rank: int) -> Spectrum:
    """Decompose a matrix with no more columns than rows: if dense, at any spread of scales."""
    if rank == 0:
        return Spectrum(np.empty(0), np.empty((matrix.shape[1], 0)), 0)
    found = gram_spectrum(gram_of(matrix), rank)
    if found.values[-1] > _GRAM_RANGE * found.values[0] or not isinstance(matrix, np.ndarray):
        return found
    _, singular, vectors = np.linalg.svd(np.linalg.qr(matrix, mode="r"))
    return Spectrum(singular**2, vectors.T, rank)


def leading_svd(matrix: Matrix, rank: int) -> tuple[Array, Array, Array]:
    """Return the leading left vectors, singular values and right vectors of any matrix."""
    if matrix.shape[0] < matrix.shape[1]:
        right, values, left = leading_svd(matrix.T, rank)
        return left, values, right
    found = spectrum(matrix, rank)
    values = np.sqrt(np.maximum(found.values, 0))
    return matrix @ found.vectors / np.where(values > 0, values, 1), values, found.vectors
