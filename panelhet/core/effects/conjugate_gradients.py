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
# Random probes for the rank, each of which costs a solution. One suffices if the guesses are right.
_PROBES = 1, 4, 16, 64


class SchurSystem:
    """The semidefinite matrix half + half' − link'·link, which is nearly full and so never formed.

    It has this ``diagonal``, and the columns of ``guesses`` are likely to lie in its null space.
    Tolerances apply once its rows and columns are multiplied by ``scale``.
    """

    def __init__(
        self,
        half: sparse.csr_array,
        link: sparse.csr_array,
        scale: Array,
        diagonal: Array,
        guesses: Array,
    ) -> None:
        self._matrices = half, half.T, link, link.T
        self._scale, self._diagonal = scale[:, None], diagonal * scale**2
        self._guesses = guesses / self._scale

    def _times(self, vectors: Array) -> Array:
        upper, lower, link, back = self._matrices
        plain = self._scale * vectors.reshape(len(vectors), -1)
        return self._scale * (upper @ plain + lower @ plain - back @ (link @ plain))

    def solve(self, sides: Array, norms: Array) -> Array:
        """Return one solution for each column of ``sides``, from a variable with that norm."""
        return self._scale * self._solve_scaled(self._scale * sides, norms)

    def _solve_scaled(self, sides: Array, norms: Array) -> Array:
        system = LinearOperator((len(sides), len(sides)), self._times, dtype=float)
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
        such remainders add fewer dimensions than there are of them, all of it has been found.
        """
        rng, n_guesses = np.random.default_rng(0), self._guesses.shape[1]
        remainders = self._unrecovered(self._guesses)
        n_guessed = self._null_dimensions(remainders)
        for count in _PROBES:
            shape = len(remainders), n_guesses + count - remainders.shape[1]
            remainders = np.hstack([remainders, self._unrecovered(rng.standard_normal(shape))])
            n_null = self._null_dimensions(remainders)
            if n_null < n_guessed + count:
                return n_null, True
        return n_null, False

    def _unrecovered(self, probes: Array) -> Array:
        return probes - self._solve_scaled(self._times(probes), np.linalg.norm(probes, axis=0))

    def _null_dimensions(self, vectors: Array) -> int:
        """Count those within the span of these vectors. This is never more than the matrix has."""
        basis = np.linalg.qr(vectors)[0]
        return int((np.linalg.eigvalsh(basis.T @ self._times(basis)) <= REDUNDANT).sum())
