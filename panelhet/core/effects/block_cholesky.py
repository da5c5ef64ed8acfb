"""Solves the singular normal equations of several sets of dummies, and finds their rank.

This is a block Cholesky factorisation, a set at a time. What is left of a set's own block falls
apart into connected components, mostly tiny, and each is factorised on its own. A component that is
too large goes to conjugate gradients, with all the later sets.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components

from panelhet.core.arrays import Array, chunks, divide
from panelhet.core.effects.conjugate_gradients import REDUNDANT, SchurSystem
from panelhet.exceptions import PanelDataError

_LARGEST_BATCHED = 8
_FAIRLY_FULL, _ROWS_AT_ONCE = 0.03, 4096
# A component this large takes seconds, and over a gigabyte.
LARGEST_DENSE = 6000


def turns(sizes: Sequence[int]) -> Array:
    """Number the sets in order of elimination: the largest first, which keeps the rest sparse."""
    return np.argsort(np.argsort(np.negative(sizes), kind="stable"))


class BlockCholesky:
    """Factorises ``gram``, whose columns come in sets of these ``sizes``.

    A set's rows need only hold its own columns and those of sets with later `turns`. Components of
    up to ``largest`` columns are factorised.
    """

    def __init__(
        self, gram: sparse.csr_array, sizes: Sequence[int], largest: int = LARGEST_DENSE
    ) -> None:
        gram, sets = sparse.csr_array(gram), np.repeat(turns(sizes), sizes)
        squares = gram.diagonal()
        scale, is_open = divide(1.0, np.sqrt(squares)), squares > 0
        # What is left of the columns that are still open is gram − links'·links.
        links, diagonal = sparse.csr_array((0, len(sets))), squares.copy()
        self._stages: list[tuple[Array, sparse.csr_array, sparse.csr_array]] = []
        for k in range(len(sizes)):
            own = np.flatnonzero(is_open & (sets == k))
            if not len(own):
                continue
            rows, shared = gram[own], links[:, own]
            components = _components(rows[:, own], shared)
            is_small = np.bincount(components)[components] <= largest
            if is_small.any():
                if not is_small.all():
                    own, rows, shared = own[is_small], rows[is_small], shared[:, is_small]
                left = rows - _cross_product(shared, links) if shared.nnz else rows
                root = _inverse_root(left[:, own].tocoo(), scale[own], components[is_small])
                is_open[own] = False
                link = root.T.tocsr() @ _only(left, is_open)
                self._stages.append((own, root, link))
                diagonal -= np.bincount(link.indices, link.data**2, len(sets))
                is_open &= diagonal > REDUNDANT * squares
                links = sparse.vstack([links, link], format="csr") if links.nnz else link
            if not is_small.all():
                is_open &= ~_nested(gram, scale, sets, k)
                break
        self._rest = rest = np.flatnonzero(is_open)
        self._system = None
        if len(rest):
            half, order = gram[rest][:, rest], sets[rest]
            half.data *= (1 + np.sign(order[half.indices] - order.repeat(np.diff(half.indptr)))) / 2
            # Each set of dummies adds up to the constant, which an earlier set usually spans too.
            constants = order[:, None] == np.unique(order)
            self._system = SchurSystem(half, links[:, rest], scale[rest], diagonal[rest], constants)

    @property
    def is_factorised(self) -> bool:
        return self._system is None

    def find_rank(self, is_hurried: bool = False) -> tuple[int, bool]:
        """Return the rank and True, or an upper bound and False."""
        n_columns = sum(root.shape[1] for _, root, _ in self._stages) + len(self._rest)
        if self._system is None:
            return n_columns, True
        n_redundant, is_exact = self._system.count_redundant(is_hurried)
        return n_columns - n_redundant, is_exact

    def _forward(self, sides: Array) -> tuple[list[Array], Array]:
        parts = []
        for own, root, link in self._stages:
            parts.append(root.T @ sides[own])
            sides = sides - link.T @ parts[-1]
        return parts, sides

    def solve(self, sides: Array, norms: Array) -> Array:
        """Return one solution for each column of ``sides``, from a variable with that norm."""
        (parts, sides), solution = self._forward(sides), np.zeros(sides.shape)
        if self._system is not None:
            solution[self._rest] = self._system.solve(sides[self._rest], norms)
        for (own, root, link), part in zip(self._stages[::-1], parts[::-1], strict=True):
            solution[own] = root @ (part - link @ solution)
        return solution

    def quadratic_forms(self, sides: Array) -> Array:
        """Return s' gram⁺ s for each column s of a sparse matrix."""
        if not self.is_factorised:
            raise PanelDataError(
                f"Over {LARGEST_DENSE:,} absorbed categories are linked, too many to find each "
                "row's leverage. Use cov_type='robust' or 'HC1'."
            )
        return np.sum([(part**2).sum(axis=0) for part in self._forward(sides)[0]], axis=0)


def _components(block: sparse.csr_array, shared: sparse.csr_array) -> Array:
    """Label the columns that block − shared'·shared connects, without forming it."""
    size, entries = block.shape[0] + shared.shape[0], np.ones(block.nnz + shared.nnz)
    starts = np.concatenate([block.indptr, block.nnz + shared.indptr[1:]])
    graph = sparse.csr_array(
        (entries, np.concatenate([block.indices, shared.indices]), starts), (size, size)
    )
    return connected_components(graph, directed=False)[1][: block.shape[0]]


def _only(matrix: sparse.csr_array, columns: Array) -> sparse.csr_array:
    """Return a matrix of the same shape, with the entries in a mask of its columns."""
    kept = matrix.copy()
    kept.data *= columns[kept.indices]
    kept.eliminate_zeros()
    return kept


def _nested(gram: sparse.csr_array, scale: Array, sets: Array, first: int) -> Array:
    """Mask the columns that one earlier set spans, as firm by year dummies do those of years."""
    nested = np.zeros(len(sets), bool)
    for k in range(first, sets.max()):
        own = np.flatnonzero(sets == k)
        rows = gram[own]
        rows.data **= 2
        explained = scale**2 * (scale[own] ** 2 @ rows)
        if explained[sets == k].max() < 1 + REDUNDANT:  # the set's own columns are orthogonal
            nested |= (sets > k) & (explained > 1 - REDUNDANT)
    return nested


def _cross_product(left: sparse.csr_array, right: sparse.csr_array) -> sparse.csr_array:
    """Return left'·right. Columns that are fairly full multiply far quicker as dense ones."""
    n_rows = left.shape[0]
    is_full = [
        np.bincount(m.indices, None, m.shape[1]) > _FAIRLY_FULL * n_rows for m in (left, right)
    ]
    full = left[:, is_full[0]], right[:, is_full[1]]
    among_full = np.zeros((full[0].shape[1], full[1].shape[1]))
    for at in chunks(n_rows, _ROWS_AT_ONCE):
        one, other = (columns[at].toarray() for columns in full)
        among_full += one.T @ other
    down, across = (sparse.eye_array(len(mask), format="csr")[mask] for mask in is_full)
    of_full = sparse.csr_array(among_full) @ across + full[0].T.tocsr() @ _only(right, ~is_full[1])
    return _only(left, ~is_full[0]).T.tocsr() @ right + down.T.tocsr() @ of_full


def _inverse_root(matrix: sparse.coo_array, scale: Array, components: Array) -> sparse.csr_array:
    """Return a sparse S of full column rank, for which SS' is a generalised inverse.

    The rank is judged once rows and columns are multiplied by ``scale``.
    """
    entries = matrix.data * scale[matrix.row] * scale[matrix.col]
    order = np.argsort(components, kind="stable")
    sizes = np.bincount(components)[components]
    place, pieces = np.empty(len(order), int), []
    for size in np.unique(sizes):
        members = order[sizes[order] == size]
        place[members] = np.arange(len(members))
        inside = sizes[matrix.row] == size
        blocks = np.zeros((len(members), size))
        blocks[place[matrix.row[inside]], place[matrix.col[inside]] % size] = entries[inside]
        roots = np.concatenate(list(_dense_roots(blocks.reshape(-1, size, size))))
        block, column = np.nonzero(roots.any(axis=1))
        rows = members.reshape(-1, size)[block].ravel()
        layout = (
            roots[block, :, column].ravel() * scale[rows],
            rows,
            size * np.arange(len(block) + 1),
        )
        pieces.append(sparse.csc_array(layout, (len(order), len(block))))
    root = sparse.hstack(pieces, format="csr")
    # Long indices here would spread to every product, and slow it.
    kind = np.int32 if root.nnz < 2**31 else np.int64
    narrow = root.indices.astype(kind), root.indptr.astype(kind)
    return sparse.csr_array((root.data, *narrow), root.shape)


def _dense_roots(blocks: Array) -> Iterator[Array]:
    """Yield stacks of inverse roots, with a column of zeros for each lost dimension."""
    if blocks.shape[1] <= _LARGEST_BATCHED:
        values, vectors = np.linalg.eigh(blocks)
        yield vectors * divide(1.0, np.sqrt(values * (values > REDUNDANT)))[:, None, :]
        return
    for block in blocks:
        upper, pivots, rank, _ = lapack.dpstrf(block, tol=REDUNDANT)
        root = np.zeros_like(block)
        root[pivots[:rank] - 1, :rank] = np.triu(lapack.dtrtri(upper[:rank, :rank])[0])
        yield root[None]
