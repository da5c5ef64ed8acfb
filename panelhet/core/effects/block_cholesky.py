"""Solves the singular normal equations of several sets of dummies, and finds their rank.

This is a block Cholesky factorisation, a set at a time. What is left of a set's own block falls
apart into connected components, mostly tiny, and each is factorised on its own.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import cg

from panelhet.core.arrays import Array, divide
from panelhet.exceptions import PanelDataError

# A column with less than this share of its sum of squares left is taken to be redundant.
_REDUNDANT = 1e-10
_LARGEST_BATCHED = 8
_FAIRLY_FULL, _ROWS_AT_ONCE = 0.03, 4096
# From a component this large on, the rest is solved by conjugate gradients.
_LARGEST_DENSE = 6000


class BlockCholesky:
    """Factorises ``gram``, whose columns come in sets of these ``sizes``, the largest first.

    ``rank`` is exact unless conjugate gradients are needed. It then counts one redundant column in
    each connected component, which may be too few.
    """

    def __init__(self, gram: sparse.csr_array, sizes: Sequence[int]) -> None:
        self._scale = sparse.diags_array(divide(1.0, np.sqrt(gram.diagonal())), format="csr")
        gram = self._scale @ gram @ self._scale
        self._stages: list[tuple[sparse.csr_array, sparse.csr_array]] = []
        self.rank = 0
        for size in sizes:
            own = gram[:size, :size]
            live = sparse.diags_array(1.0 * (own.diagonal() > _REDUNDANT), format="csr")
            own = live @ own @ live
            components = connected_components(own, directed=False)[1]
            if np.bincount(components).max() > _LARGEST_DENSE:
                kept = gram.diagonal() > _REDUNDANT
                self.rank += int(kept.sum()) - len(np.unique(components[kept[:size]]))
                break
            root = _inverse_root(own.tocoo(), components)
            link = (root.T @ gram[:size, size:]).tocsr()
            gram = gram[size:, size:] - _cross_product(link)
            self._stages.append((root, link))
            self.rank += root.shape[1]
        self._rest = gram

    def _forward(self, sides: Array) -> tuple[list[Array], Array]:
        sides, parts = self._scale @ sides, []
        for root, link in self._stages:
            parts.append(root.T @ sides[: root.shape[0]])
            sides = sides[root.shape[0] :] - link.T @ parts[-1]
        return parts, sides

    def solve(self, sides: Array, norms: Array) -> Array:
        """Return one solution for each column of ``sides``, from a variable with that norm."""
        parts, solution = self._forward(sides)
        if len(solution):
            solution = np.column_stack(list(map(self._iterate, solution.T, norms)))
        for (root, link), part in zip(self._stages[::-1], parts[::-1], strict=True):
            solution = np.vstack([root @ (part - link @ solution), solution])
        return self._scale @ solution

    def quadratic_forms(self, sides: Array) -> Array:
        """Return s' gram⁺ s for each column s of a sparse matrix."""
        parts, rest = self._forward(sides)
        if rest.shape[0]:
            raise PanelDataError(
                f"Over {_LARGEST_DENSE:,} absorbed categories are linked, too many to find each "
                "row's leverage. Use cov_type='robust' or 'HC1'."
            )
        return np.sum([(part**2).sum(axis=0) for part in parts], axis=0)

    def _iterate(self, side: Array, norm: float) -> Array:
        diagonal = self._rest.diagonal()
        jacobi = sparse.diags_array(divide(1.0, diagonal * (diagonal > _REDUNDANT)))
        live = side * (diagonal > _REDUNDANT)
        # The system is singular, so it has no solution for what is only rounding error.
        solution, failed = cg(
            self._rest, live, rtol=0, atol=1e-11 * norm + 1e-300, maxiter=20_000, M=jacobi
        )
        if failed:
            raise PanelDataError(
                "The absorbed terms cannot be told apart from each other and the effects: too few "
                "entities link their categories. Absorb coarser categories."
            )
        return solution


def _cross_product(link: sparse.csr_array) -> sparse.csr_array:
    """Return link'link. Columns that are fairly full multiply far quicker as dense ones."""
    n_rows, size = link.shape
    is_full = np.bincount(link.indices, minlength=size) > _FAIRLY_FULL * n_rows
    full, thin = link[:, is_full], link @ sparse.diags_array(1.0 * ~is_full, format="csr")
    among_full = np.zeros((full.shape[1],) * 2)
    for first in range(0, n_rows, _ROWS_AT_ONCE):
        dense = full[first : first + _ROWS_AT_ONCE].toarray()
        among_full += dense.T @ dense
    place = sparse.eye_array(size, format="csr")[is_full]
    with_thin = thin.T.tocsr() @ full @ place
    rest = thin.T.tocsr() @ thin + place.T.tocsr() @ sparse.csr_array(among_full) @ place
    return rest + with_thin + with_thin.T


def _inverse_root(matrix: sparse.coo_array, components: Array) -> sparse.csr_array:
    """Return a sparse S of full column rank, for which SS' is a generalised inverse."""
    order = np.argsort(components, kind="stable")
    sizes = np.bincount(components)[components]
    place, pieces = np.empty(len(order), int), []
    for size in np.unique(sizes):
        members = order[sizes[order] == size]
        place[members] = np.arange(len(members))
        inside = sizes[matrix.row] == size
        blocks = np.zeros((len(members), size))
        blocks[place[matrix.row[inside]], place[matrix.col[inside]] % size] = matrix.data[inside]
        roots = np.concatenate(list(_dense_roots(blocks.reshape(-1, size, size))))
        block, column = np.nonzero(roots.any(axis=1))
        rows = members.reshape(-1, size)[block].ravel()
        layout = roots[block, :, column].ravel(), rows, size * np.arange(len(block) + 1)
        pieces.append(sparse.csc_array(layout, (len(order), len(block))))
    return sparse.hstack(pieces, format="csr")


def _dense_roots(blocks: Array) -> Iterator[Array]:
    """Yield stacks of inverse roots, with a column of zeros for each lost dimension."""
    if blocks.shape[1] <= _LARGEST_BATCHED:
        values, vectors = np.linalg.eigh(blocks)
        yield vectors * divide(1.0, np.sqrt(values * (values > _REDUNDANT)))[:, None, :]
        return
    for block in blocks:
        upper, pivots, rank, _ = lapack.dpstrf(block, tol=_REDUNDANT)
        root = np.zeros_like(block)
        root[pivots[:rank] - 1, :rank] = np.triu(lapack.dtrtri(upper[:rank, :rank])[0])
        yield root[None]
