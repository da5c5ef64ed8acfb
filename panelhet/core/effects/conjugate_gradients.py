"""Normal equations whose columns are linked too widely to factorise, and their rank."""

from itertools import pairwise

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
# Probes that take more steps than this show that factorising the columns would be quicker.
_STEPS_A_COLUMN = 0.25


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
        solutions = self._iterate(self._scale * sides, norms, _MOST_STEPS)
        if solutions is None:
            raise PanelDataError(
                "The absorbed terms cannot be told apart from each other and the effects: too few "
                "entities link their categories. Absorb coarser categories."
            )
        return self._scale * solutions

    def _iterate(self, sides: Array, norms: Array, most_steps: int) -> Array | None:
        """Solve the scaled system, or return None if a column takes more steps."""
        system = LinearOperator((len(sides), len(sides)), self._times, dtype=float)
        jacobi, solutions = sparse.diags_array(1 / self._diagonal), np.empty(sides.shape)
        for side, norm, out in zip(sides.T, norms, solutions.T, strict=True):
            # The system is singular, so it has no solution for what is only rounding error.
            tolerance = _TOLERANCE * norm + 1e-300
            out[:], failed = cg(system, side, rtol=0, atol=tolerance, maxiter=most_steps, M=jacobi)
            if failed:
                return None
        return solutions

    def count_redundant(self, is_hurried: bool) -> tuple[int, bool]:
        """Return a number of redundant columns, and whether those are all.

        What cannot be recovered of random coefficients from their fit lies in the null space. Once
        such remainders add fewer dimensions than there are of them, all of it has been found. A
        hurried count gives up where factorising would be quicker.
        """
        rng, size = np.random.default_rng(0), len(self._diagonal)
        remainders, n_null, n_guessed = np.empty((size, 0)), 0, 0
        for before, count in pairwise((0, 0, *_PROBES)):
            probes = rng.standard_normal((size, count - before)) if count else self._guesses
            steps = 1 + int(_STEPS_A_COLUMN * size / max(count, 1)) if is_hurried else _MOST_STEPS
            found = self._iterate(self._times(probes), np.linalg.norm(probes, axis=0), steps)
            if found is None:
                break
            remainders = np.hstack([remainders, probes - found])
            n_null = self._null_dimensions(remainders)
            if not count:
                n_guessed = n_null
            elif n_null < n_guessed + count:
                return n_null, True
        return n_null, False

    def _null_dimensions(self, vectors: Array) -> int:
        """Count those within the span of these vectors. This is never more than the matrix has."""
        basis = np.linalg.qr(vectors)[0]
        return int((np.linalg.eigvalsh(basis.T @ self._times(basis)) <= REDUNDANT).sum())
