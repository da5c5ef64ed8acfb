"""Least squares on additive effects, fitted on some rows in order to predict others."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from panelhet.core.arrays import Array, renumber
from panelhet.core.effects.block_cholesky import BlockCholesky

# A coefficient for each of the (n,) codes, times the (n,) values or, for None, times one.
Term = tuple[Array, Array | None]


@dataclass(frozen=True, eq=False)
class Design:
    """Sparse regressors, (n, p), whose columns come in sets of these ``sizes``."""

    matrix: sparse.csr_array
    sizes: list[int]

    @classmethod
    def of(cls, terms: Sequence[Term]) -> "Design":
        codes = [renumber(own) for own, _ in terms]
        sizes = [int(own.max()) + 1 for own in codes]
        n, firsts = len(codes[0]), np.cumsum([0, *sizes])
        columns = np.column_stack([own + first for own, first in zip(codes, firsts, strict=False)])
        entries = np.column_stack([np.ones(n) if v is None else v for _, v in terms])
        layout = entries.ravel(), columns.ravel(), len(terms) * np.arange(n + 1)
        return cls(sparse.csr_array(layout, (n, firsts[-1])), sizes)

    def beside(self, x: Array) -> "Design":
        """Add (K, n) covariates as the last columns."""
        if not len(x):
            return self
        matrix = sparse.hstack([self.matrix, sparse.csr_array(x.T)], format="csr")
        return Design(matrix, [*self.sizes, len(x)])

    def probe(self) -> Array:
        """Return an (n,) outcome that the design fits exactly, with arbitrary coefficients.

        Where a prediction of it is wrong, the fitted rows do not determine the prediction.
        """
        largest = abs(self.matrix).max(axis=0).toarray().ravel()
        draws = np.random.default_rng(0).standard_normal(len(largest))
        return self.matrix @ (draws / np.where(largest > 0, largest, 1))


class AdditiveFit:
    """Weighted least squares on the rows of a design whose (n,) ``weights`` are positive."""

    def __init__(self, design: Design, weights: Array) -> None:
        self.design, self.weights = design, weights
        self._rows = np.flatnonzero(weights)
        self._matrix = design.matrix[self._rows]
        self._weighted = (sparse.diags_array(weights[self._rows]) @ self._matrix).T.tocsr()
        self._solver = BlockCholesky(self._weighted @ self._matrix, design.sizes)

    def coefficients(self, values: Array) -> Array:
        """Turn (n, m) outcomes into (p, m) coefficients, with one step of refinement."""
        values = values[self._rows]
        norms = np.sqrt(self.weights[self._rows] @ values**2)
        first = self._solver.solve(self._weighted @ values, norms)
        return first + self._solver.solve(self._weighted @ (values - self._matrix @ first), norms)

    def errors(self, values: Array) -> Array:
        """Return (n, m) outcomes less their prediction, in the rows not fitted too."""
        return values - self.design.matrix @ self.coefficients(values)

    def solve(self, sides: Array) -> Array:
        """Solve the normal equations for (p, m) right-hand sides."""
        scale = np.sqrt(self.weights[self._rows].mean())
        return self._solver.solve(sides, np.linalg.norm(sides, axis=0) / scale)


def is_determined(probe_errors: Array) -> Array:
    """Tell, from the errors in predicting `Design.probe`, where a prediction is identified."""
    return np.asarray(np.abs(probe_errors) < 1e-6)
