"""Freeman and Weidner's clustering into groups of two or three."""

import numpy as np

from panelhet.core.arrays import Array, renumber
from panelhet.core.matching.nearest import Metric, Space


def cluster(points: Array, metric: Metric = "euclidean") -> Array:
    """Return a group for each point, numbered in order of first member.

    The paper merges, over and over, the lone point that is nearest to any other. No group is ever
    closed to newcomers, since a group of four splits at once. So a lone point always joins its
    nearest neighbour, and one pass in order of that distance does the same in O(n log n).
    """
    n = len(points)
    if n < 4:
        return np.zeros(n, dtype=int)
    space = Space(points, metric)
    lengths, neighbours = space.nearest(1)
    order = np.argsort(lengths[:, 0], kind="stable")
    groups: list[tuple[int, ...]] = [()] * n
    for point, neighbour in zip(order.tolist(), neighbours[order, 0].tolist(), strict=True):
        if groups[point]:
            continue
        joined = (*(groups[neighbour] or (neighbour,)), point)
        for group in _best_pairs(space, joined) if len(joined) == 4 else (joined,):
            for member in group:
                groups[member] = group
    return renumber(np.fromiter(map(min, groups), int, n))


def _best_pairs(space: Space, four: tuple[int, ...]) -> tuple[tuple[int, int], ...]:
    a, b, c, d = sorted(four)
    pairings = ((a, b), (c, d)), ((a, c), (b, d)), ((a, d), (b, c))
    ab, ac, ad, bc, bd, cd = space.among([a, b, c, d])
    totals = [ab + cd, ac + bd, ad + bc]
    return pairings[totals.index(min(totals))]
