"""Nearest neighbours of points under any of scipy's metrics. Ties go to the lower position."""

import math
from collections.abc import Callable
from functools import cached_property
from itertools import combinations, starmap
from typing import Any

import numpy as np
from scipy.spatial import KDTree, distance

from panelhet.core.arrays import Array, members
from panelhet.exceptions import PanelDataError

Metric = str | Callable[[Array, Array], float]

# Metrics that order neighbours as a Minkowski distance does, so that a k-d tree serves.
_TREE_POWERS = {
    "euclidean": 2,
    "sqeuclidean": 2,
    "minkowski": 2,
    "cityblock": 1,
    "chebyshev": np.inf,
}
_CHUNK_CELLS = 2**22

# Euclidean distance, by a search that stays quick in many dimensions and may miss a neighbour.
NEARLY_EUCLIDEAN = "nearly euclidean"
_BLOCK_SIZE = 128
_BLOCKS_SEARCHED = 8
# So many of the heaviest points are compared with all others: one chance match would move the fit.
_HEAVIEST = 256


class Space:
    """Points, one a row, with a distance."""

    def __init__(self, points: Array, metric: Metric = "euclidean") -> None:
        self._exact = metric != NEARLY_EUCLIDEAN
        self._points = np.ascontiguousarray(points, dtype=float)
        self._metric = metric if self._exact else "euclidean"
        # scipy would estimate these from whichever points one call is given.
        known = points[~np.isnan(points[:, 0])]
        self._scales: dict[str, Any] = {}
        if metric in ("seuclidean", "se", "s"):
            self._scales["V"] = known.var(axis=0, ddof=1)
        elif metric in ("mahalanobis", "mahal", "mah"):
            self._scales["VI"] = np.linalg.pinv(np.atleast_2d(np.cov(known.T)))

    @cached_property
    def _blocks(self) -> list[Array]:
        rows = np.arange(len(self._points))
        if len(rows) <= _BLOCKS_SEARCHED * _BLOCK_SIZE:
            return np.array_split(rows, -(-len(rows) // _BLOCK_SIZE))
        return _close_blocks(self._points.astype(np.float32), rows)

    def close_order(self) -> Array:
        """Return the positions in an order in which, among many points, neighbours come close."""
        return np.concatenate(self._blocks)

    def among(self, rows: list[int]) -> list[float]:
        """Return the distances between a few points, pair by pair as `combinations` lists them."""
        points = self._points.take(rows, axis=0)
        if self._metric == "euclidean":
            return list(starmap(math.dist, combinations(points.tolist(), 2)))
        return list(self._distances(points, points)[np.triu_indices(len(rows), 1)])

    def diameters(self, groups: Array) -> Array:
        """Return the largest distance within each group."""
        parts = (self._points[rows] for rows in members(groups))
        return np.array([self._distances(own, own).max() if len(own) > 1 else 0.0 for own in parts])

    def nearest(self, count: int, mass: Array | None = None) -> tuple[Array, Array]:
        """Return the distances to, and positions of, each point's ``count`` nearest others.

        The nearly Euclidean search heeds the points' (n,) ``mass``. It multiplies a squared
        distance by 1/m_i + 1/m_j, so that a point without mass is no other's neighbour.
        """
        if not self._exact:
            unequal = mass is not None and np.ptp(mass) > 1e-9 * mass.max()
            return _nearest_by_blocks(self._points, self._blocks, count, mass if unequal else None)
        n = len(self._points)
        on_tree = isinstance(self._metric, str) and self._metric in _TREE_POWERS
        lengths, found = self._by_tree(count + 1) if on_tree else self._by_table(count + 1)
        # A point is among its own nearest, unless enough earlier copies of it crowd it out.
        itself = found == np.arange(n)[:, None]
        itself[~itself.any(axis=1), -1] = True
        return lengths[~itself].reshape(n, count), found[~itself].reshape(n, count)

    def _distances(self, first: Array, second: Array) -> Array:
        table = distance.cdist(first, second, self._metric, **self._scales)
        if not np.isfinite(table).all():
            raise PanelDataError(
                f"The metric {self._metric!r} is not defined for these proxies. "
                "Use more proxies, or another metric such as 'euclidean'."
            )
        return table

    def _by_table(self, count: int) -> tuple[Array, Array]:
        n = len(self._points)
        lengths, found = [], []
        for chunk in np.array_split(self._points, min(n, 1 + n * n // _CHUNK_CELLS)):
            table = self._distances(chunk, self._points)
            found.append(np.argsort(table, axis=1, kind="stable")[:, :count].copy())
            lengths.append(np.take_along_axis(table, found[-1], axis=1))
        return np.vstack(lengths), np.vstack(found)

    def _by_tree(self, count: int) -> tuple[Array, Array]:
        points, power = self._points, _TREE_POWERS[str(self._metric)]
        kept = self._first_copies(count)
        tree = KDTree(points[kept], leafsize=32, balanced_tree=False)
        lengths, found = np.empty((len(points), count)), np.empty((len(points), count), dtype=int)
        # Asking in the tree's own order keeps its leaves in the processor's cache.
        pending = tree.indices if len(kept) == len(points) else np.arange(len(points))
        width = count + 1
        while len(pending):
            width = min(width, len(kept))
            near, positions = tree.query(points[pending], width, p=power)
            tied = (near[:, 1:] == near[:, :-1]).any(axis=1)
            order = np.lexsort((positions[tied], near[tied]))
            positions[tied] = np.take_along_axis(positions[tied], order, axis=1)
            lengths[pending], found[pending] = near[:, :count], kept[positions[:, :count]]
            # A tie that reaches the end of the list may go on beyond it.
            pending = pending[(near[:, -1] == near[:, count - 1]) & (width < len(kept))]
            width *= 2
        return lengths, found

    def _first_copies(self, count: int) -> Array:
        """Later copies of a point win no tie, and would make the tree search quadratic."""
        points = self._points
        if np.diff(np.sort(points[:, 0])).all():
            return np.arange(len(points))
        order = np.lexsort(points.T)
        late = (points[order[count:]] == points[order[:-count]]).all(axis=1)
        return np.setdiff1d(order, order[count:][late])


def _nearest_by_blocks(
    points: Array, blocks: list[Array], count: int, mass: Array | None
) -> tuple[Array, Array]:
    """Compare each block of close points with the blocks whose centres are nearest to its own.

    This is an inverted-file search. Its time is linear in the points, and it is exact, to single
    precision, while there are no more blocks than are searched.
    """
    n, n_searched = len(points), max(_BLOCKS_SEARCHED, 4 * count // _BLOCK_SIZE)
    if len(blocks) <= n_searched:
        beside = np.tile(np.arange(len(blocks)), (len(blocks), 1))
    else:
        centres = np.array([points[rows].mean(axis=0) for rows in blocks])
        others = Space(centres, NEARLY_EUCLIDEAN).nearest(n_searched - 1)[1]
        beside = np.column_stack([np.arange(len(blocks)), others])
    # |p − q|² = |p|² + (−2p, 1)·(q, |q|²), so one product ranks all of a block's candidates.
    norms, ones = np.einsum("ij,ij->i", points, points)[:, None], np.ones((n, 1))
    queries, keys = [-2 * points, ones], [points, norms]
    searches = list(zip(blocks, beside, strict=True))
    if mass is not None:  # the product then gives all of |p − q|², times the sum of two noises
        noise = np.minimum(mass.max() / mass, 1e20)[:, None]
        queries, keys = [*queries, norms], [*keys, ones]
        queries, keys = [noise * q for q in queries] + queries, keys + [noise * k for k in keys]
        if len(blocks) > n_searched:
            heavy = np.argsort(-mass, kind="stable")[:_HEAVIEST]
            searches += [(rows, np.arange(len(blocks))) for rows in np.array_split(heavy, 4)]
    asked, lifted = (np.hstack(parts, dtype=np.float32) for parts in (queries, keys))
    by_block = [lifted[rows] for rows in blocks]
    squares, found, place = np.empty((n, count)), np.empty((n, count), int), np.empty(n, int)
    for rows, near in searches:
        candidates = np.concatenate([blocks[other] for other in near])
        table = asked[rows] @ np.concatenate([by_block[other] for other in near]).T
        own, place[candidates] = np.arange(len(rows)), np.arange(len(candidates))
        table[own, place[rows]] = np.inf
        flat, starts = table.ravel(), own * len(candidates)
        best, least = np.empty((count, len(rows)), dtype=int), np.empty((count, len(rows)))
        for rank in range(count):
            cells = table.argmin(axis=1, out=best[rank]) + starts
            least[rank], flat[cells] = flat[cells], np.inf
        squares[rows], found[rows] = least.T, candidates[best.T]
    squares = squares + norms if mass is None else squares / (noise + noise[found, 0])
    return np.sqrt(np.maximum(squares, 0)), found


def _close_blocks(points: Array, rows: Array) -> list[Array]:
    """Halve these points along their principal axis, over and over, into blocks."""
    n_blocks = -(-len(rows) // _BLOCK_SIZE)
    if n_blocks == 1:
        return [rows]
    centre = np.ones(len(rows), points.dtype) @ points / len(rows)
    covariance = points.T @ points / len(rows) - np.outer(centre, centre)
    # The power method: every row of a high power is nearly the principal axis.
    power = np.linalg.matrix_power(covariance / (np.linalg.norm(covariance) + 1e-30), 16)
    axis = power[power.diagonal().argmax()]
    axis /= np.abs(axis).max() + 1e-30
    along = points @ axis - centre @ axis
    along *= np.copysign(1, along**2 @ along)  # the sign of the axis must not move the cut
    cut = len(rows) * (n_blocks // 2) // n_blocks
    order = np.argpartition(along, cut)
    halves = order[:cut], order[cut:]
    return [block for half in halves for block in _close_blocks(points[half], rows[half])]
