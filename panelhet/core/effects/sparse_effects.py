"""Weighted least squares on any absorbed terms, which are never expanded into dense dummies."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from panelhet.core.absorbed import Absorbed, Cells
from panelhet.core.arrays import Array, by_code, chunks, divide, renumber
from panelhet.core.effects.block_cholesky import LARGEST_DENSE, BlockCholesky, turns
from panelhet.core.index import PanelIndex

_LEVERAGE_CHUNK = 20_000
# Beyond this many linked categories, conjugate gradients are usually quicker than factorising.
_QUICKLY_FACTORISED = 300
# A slope with less than this share of its norm left holds rounding error.
_ROUNDING = 1e-11


class Dummies:
    """The sparse columns of some terms: one for each category that the observed cells have.

    In ``matrix``, slopes are made orthogonal to what other terms span within their categories.
    Otherwise the square of a calendar year could not be told from the year and a constant. It is
    the terms' own columns, which `at` gives, times ``mixing``.
    """

    def __init__(self, terms: Sequence[Absorbed], index: PanelIndex) -> None:
        self.terms, self.cells = terms, Cells.observed(index)
        self._levels, codes, values = [], [], []
        for term in terms:
            combinations, own = term.at(self.cells)
            codes.append(renumber(combinations))
            values.append(own)
            self._levels.append(by_code(codes[-1], combinations))
        self.sizes = [len(levels) for levels in self._levels]
        self._firsts = np.cumsum([0, *self.sizes])
        self.mixing = sparse.eye_array(self._firsts[-1], format="csr")
        order = sorted(
            range(len(terms)), key=lambda k: (terms[k].values is not None, -self.sizes[k])
        )
        for place, k in enumerate(order):
            if terms[k].values is not None:
                values[k] = self._orthogonalised(k, order[:place], codes, values)
        self.matrix = self._rows(codes, values)

    def _orthogonalised(
        self, k: int, earlier: list[int], codes: list[Array], values: list[Array]
    ) -> Array:
        """Return term k's values, less their fit by each term with categories within its own."""
        own, left = codes[k], values[k].astype(float)
        parents = {j: by_code(codes[j], own) for j in earlier}
        finer = [j for j in earlier if np.array_equal(parents[j][codes[j]], own)]
        floor = _ROUNDING**2 * np.bincount(own, left**2)
        for j in 2 * finer:  # Gram-Schmidt needs a second pass to stay orthogonal
            slopes = divide(np.bincount(own, left * values[j]), np.bincount(own, values[j] ** 2))
            left -= slopes[own] * values[j]
            places = self._firsts[j] + np.arange(self.sizes[j]), self._firsts[k] + parents[j]
            step = sparse.csr_array((slopes[parents[j]], places), self.mixing.shape)
            self.mixing = self.mixing - self.mixing @ step
        return left * (np.bincount(own, left**2) > floor)[own]

    def _rows(self, codes: list[Array], values: list[Array]) -> sparse.csr_array:
        n_rows, n_terms = len(codes[0]), len(codes)
        kind = np.int32 if max(n_rows * n_terms, self._firsts[-1]) < 2**31 else np.int64
        columns = np.empty((n_rows, n_terms), kind)
        for k, own in enumerate(codes):
            columns[:, k] = self._firsts[k] + own
        starts = n_terms * np.arange(n_rows + 1, dtype=kind)
        layout = np.column_stack(values).ravel(), columns.ravel(), starts
        return sparse.csr_array(layout, (n_rows, self._firsts[-1]))

    def gram(self, weights: Array) -> sparse.csr_array:
        """Return the cross-products of each term with itself and the terms eliminated after it."""
        matrix, order, blocks = self.matrix, turns(self.sizes), []
        values, columns = (own.reshape(len(weights), -1) for own in (matrix.data, matrix.indices))
        steps = np.arange(len(weights) + 1, dtype=matrix.indptr.dtype)
        for k, size in enumerate(self.sizes):
            later = np.flatnonzero(order >= order[k])
            own = weights * values[:, k], columns[:, k] - int(self._firsts[k]), steps
            others = matrix
            if order[k]:
                entries = (part.take(later, axis=1).ravel() for part in (values, columns))
                others = sparse.csr_array((*entries, len(later) * steps), matrix.shape)
            blocks.append(sparse.csc_array(own, (size, len(weights))).tocsr() @ others)
        return sparse.vstack(blocks, format="csr")

    def columns(self) -> list[tuple[Array, Array]]:
        """Return each term's (n,) codes and values in ``matrix``."""
        codes, values = (
            flat.reshape(-1, len(self.terms)) for flat in (self.matrix.indices, self.matrix.data)
        )
        return list(zip((codes - self._firsts[:-1]).T, values.T.copy(), strict=True))

    def at(self, cells: Cells) -> tuple[sparse.csr_array, Array]:
        """Return the rows of these cells, and whether all their categories have a column."""
        codes, values, known = [], [], np.ones(len(cells.rows), bool)
        for term, levels in zip(self.terms, self._levels, strict=True):
            combinations, own = term.at(cells)
            codes.append(np.minimum(np.searchsorted(levels, combinations), len(levels) - 1))
            values.append(own)
            known &= levels[codes[-1]] == combinations
        return self._rows(codes, values), known


class SparseEffects:
    """The projection on ``terms`` under these (n,) weights."""

    def __init__(self, terms: Sequence[Absorbed], index: PanelIndex, weights: Array) -> None:
        self._dummies = dummies = Dummies(terms, index)
        self._weights, self._matrix = weights, dummies.matrix
        self._solver = self._factorise(_QUICKLY_FACTORISED)
        self.rank, self.rank_is_exact = self._solver.find_rank(is_hurried=True)
        if not self.rank_is_exact:
            self._solver = self._factorise(LARGEST_DENSE)
            self.rank, self.rank_is_exact = self._solver.find_rank()

    def _factorise(self, largest: int) -> BlockCholesky:
        return BlockCholesky(self._dummies.gram(self._weights), self._dummies.sizes, largest)

    def _fit(self, values: Array) -> Array:
        """Return coefficients for the columns of an (n, m) array, with one step of refinement.

        That step is solved to the precision of the residual, so a large level costs no digits.
        """
        first = self._solve(values)
        return first + self._solve(values - self._matrix @ first)

    def _solve(self, values: Array) -> Array:
        weighted = self._weights[:, None] * values
        norms = np.sqrt(np.einsum("nm,nm->m", weighted, values))
        return self._solver.solve(self._matrix.T @ weighted, norms)

    def remove(self, variables: Array, n_terms: int | None = None) -> Array:
        """Subtract the fit or, with ``n_terms``, only the part of it that the first terms make."""
        values, dummies = variables.reshape(-1, len(self._weights)).T, self._dummies
        matrix, coefficients = self._matrix, self._fit(values)
        if n_terms is not None:
            matrix, coefficients = dummies.at(dummies.cells)[0], dummies.mixing @ coefficients
            coefficients[sum(dummies.sizes[:n_terms]) :] = 0
        return np.subtract(values.T, (matrix @ coefficients).T).reshape(variables.shape)

    def predict(self, variable: Array, cells: Cells) -> Array:
        """Return the fit in any cells, with NaN where the observed ones do not determine it."""
        rows, known = self._dummies.at(cells)
        rows = rows @ self._dummies.mixing
        # A cell is determined if any coefficients at all can be recovered there from their fit.
        norms = np.sqrt((self._matrix**2).sum(axis=0))
        probe = np.random.default_rng(0).standard_normal(len(norms)) / np.where(norms, norms, 1)
        values = np.column_stack([variable, self._matrix @ probe])
        fitted, recovered = (rows @ self._fit(values)).T
        known &= np.abs(recovered - rows @ probe) <= 1e-6 * (abs(rows) @ np.abs(probe))
        return np.where(known, fitted, np.nan)

    def leverage(self) -> Array:
        """Return the diagonal of the projection."""
        solver = self._solver if self._solver.is_factorised else self._factorise(LARGEST_DENSE)
        rows = (self._matrix[at].T.tocsr() for at in chunks(len(self._weights), _LEVERAGE_CHUNK))
        return np.concatenate([solver.quadratic_forms(chunk) for chunk in rows]) * self._weights
