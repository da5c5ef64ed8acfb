"""Normal equations whose columns are linked too widely to factorise, and their rank."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from panelhet.core.arrays import Array
from panelhet.exceptions import PanelDataError

# A column with less than this share of its sum of squares left is taken to be redundant.
REDUNDANT = 1e-10
# What may be left of the normal equations, relative to the variable's norm.
_TOLERANCE = 1e-11
_MOST_STEPS = 20_000
# Each probe for the rank costs a solution. Three suffice for a third effect beside two-way ones.
_PROBES = 3, 12, 48


class SchurSystem:
    """The semidefinite matrix ``gram`` − link'·link, which is nearly full and so never formed."""

    def __init__(self, gram: sparse.csr_array, link: sparse.csr_array, diagonal: Array) -> None:
        self._gram, self._link, self._diagonal = gram, link, diagonal

    def _times(self, vectors: Array) -> Array:
        return self._gram @ vectors - self._link.T @ (self._link @ vectors)

    def solve(self, sides: Array, norms: Array) -> Array:
        """Return one solution for each column of ``sides``, from a variable with that norm."""
        system = LinearOperator(self._gram.shape, self._times, dtype=float)
        jacobi, solutions = sparse.diags_array(1 / self._diagonal), np.empty(sides.shape)
        for side, norm, out in zip(sides.T, norms, solutions.T, strict=True):
            # The system is singular, so it has no solution for what is only rounding error.
            tolerance = _TOLERANCE * norm + 1e-300
            out[:], failed = cg(system, side, rtol=0, atol=tolerance, maxiter=_MOST_STEPS, M=jacobi)
            if failed:
                raise PanelDataError(
                    "The absorbed terms cannot be told apart from each other and the effects: too "
                    "few entities link their categories. Absorb coarser categories."
                )
        return solutions

    @cached_property
    def redundant(self) -> tuple[int, bool]:
        """The number of redundant columns, and whether those are all.

        What cannot be recovered of random coefficients from their fit lies in the null space. Once
        such remainders span fewer dimensions than there are of them, they span all of it.
        """
        rng, size = np.random.default_rng(0), len(self._diagonal)
        remainders = np.empty((size, 0))
        for count in _PROBES:
            probes = rng.standard_normal((size, count - remainders.shape[1]))
            found = self.solve(self._times(probes), np.full(probes.shape[1], np.sqrt(size)))
            remainders = np.hstack([remainders, probes - found])
            basis = np.linalg.qr(remainders)[0]
            n_null = int((np.linalg.eigvalsh(basis.T @ self._times(basis)) <= REDUNDANT).sum())
            if n_null < count:
                return n_null, True
        return n_null, False
