"""Weighted least squares on any absorbed terms, which are never expanded into dense dummies."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from panelhet.core.absorbed import Absorbed, Cells
from panelhet.core.arrays import Array
from panelhet.core.effects.block_cholesky import BlockCholesky
from panelhet.core.effects.conditioning import recombination
from panelhet.core.index import PanelIndex

_LEVERAGE_CHUNK = 20_000


class Dummies:
    """The sparse columns of some terms: one for each category that the observed cells have.

    Slopes may be recombined, which keeps their span, but for the last ``apart`` terms.
    """

    def __init__(self, terms: Sequence[Absorbed], index: PanelIndex, apart: int = 0) -> None:
        self.terms, self.cells = terms, Cells.observed(index)
        found = [term.at(self.cells) for term in terms]
        self._levels = [np.unique(codes) for codes, _ in found]
        self._mixing = None
        if any(term.values is not None for term in terms):
            self._mixing = recombination(*zip(*found[: len(terms) - apart], strict=True))
        self.sizes = [len(levels) for levels in self._levels]
        self.matrix = self.at(self.cells)[0]

    def at(self, cells: Cells) -> tuple[sparse.csr_array, Array]:
        """Return the rows of these cells, and whether all their categories have a column."""
        columns, entries, known, first = [], [], np.ones(len(cells.rows), bool), 0
        for term, levels in zip(self.terms, self._levels, strict=True):
            codes, values = term.at(cells)
            position = np.minimum(np.searchsorted(levels, codes), len(levels) - 1)
            known &= levels[position] == codes
            columns.append(first + position)
            entries.append(values)
            first += len(levels)
        if (mixing := self._mixing) is not None:
            entries[: len(mixing)] = mixing @ entries[: len(mixing)]
        starts = len(self.terms) * np.arange(len(known) + 1)
        layout = np.column_stack(entries).ravel(), np.column_stack(columns).ravel(), starts
        return sparse.csr_array(layout, (len(known), first)), known


class SparseEffects:
    """The projection on ``terms`` under these (n,) weights."""

    def __init__(
        self, terms: Sequence[Absorbed], index: PanelIndex, weights: Array, apart: int = 0
    ) -> None:
        self._dummies = dummies = Dummies(terms, index, apart)
        self._weights = weights
        # Eliminating the terms with the most categories first keeps what is left sparse.
        sets = np.split(np.arange(sum(dummies.sizes)), np.cumsum(dummies.sizes)[:-1])
        sets.sort(key=len, reverse=True)
        self._order = np.concatenate(sets)
        self._matrix = dummies.matrix[:, self._order]
        self._weighted = (sparse.diags_array(self._weights) @ self._matrix).T.tocsr()
        self._solver = BlockCholesky(self._weighted @ self._matrix, [len(s) for s in sets])
        self.rank = self._solver.rank

    def _fit(self, values: Array) -> Array:
        """Return coefficients for the columns of an (n, m) array, with one step of refinement."""
        norms = np.sqrt(self._weights @ values**2)
        first = self._solver.solve(self._weighted @ values, norms)
        return first + self._solver.solve(self._weighted @ (values - self._matrix @ first), norms)

    def remove(self, variables: Array, n_terms: int | None = None) -> Array:
        """Subtract the fit or, with ``n_terms``, only the part of it that the first terms make."""
        values = variables.reshape(-1, len(self._weights)).T
        coefficients = self._fit(values)
        coefficients[self._order >= sum(self._dummies.sizes[:n_terms])] = 0
        return np.subtract(values.T, (self._matrix @ coefficients).T).reshape(variables.shape)

    def predict(self, variable: Array, cells: Cells) -> Array:
        """Return the fit in any cells, with NaN where the observed ones do not determine it."""
        rows, known = self._dummies.at(cells)
        rows = rows[:, self._order]
        # A cell is determined if any coefficients at all can be recovered there from their fit.
        probe = np.random.default_rng(0).standard_normal(len(self._order))
        values = np.column_stack([variable, self._matrix @ probe])
        fitted, recovered = (rows @ self._fit(values)).T
        known &= np.abs(recovered - rows @ probe) <= 1e-6 * (abs(rows) @ np.abs(probe))
        return np.where(known, fitted, np.nan)

    def leverage(self) -> Array:
        """Return the diagonal of the projection."""
        chunks = range(0, len(self._weights), _LEVERAGE_CHUNK)
        rows = (self._matrix[first : first + _LEVERAGE_CHUNK].T.tocsr() for first in chunks)
        forms = np.concatenate([self._solver.quadratic_forms(chunk) for chunk in rows])
        return forms * self._weights
