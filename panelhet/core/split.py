"""The split-sample grouped estimator: no block's outcomes have a say in its own groups."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from panelhet.core.arrays import Array, renumber
from panelhet.core.clustering import cluster
from panelhet.core.estimate import Convergence, Estimate
from panelhet.core.grid import Grid
from panelhet.core.group_operators import GroupOperators, remove_group_effects
from panelhet.core.grouped import GROUP_EFFECTS, Grouping
from panelhet.core.halves import HALF_NAMES, fitting, half, halves
from panelhet.core.matched import Points, Transformed, regress_transformed, stacked
from panelhet.core.nearest import Metric
from panelhet.core.proxies import ProxyRule
from panelhet.core.regression import within

Cells = tuple[slice, slice]


def _blocks(shape: tuple[int, ...]) -> list[Cells]:
    return list(product(halves(shape[0]), halves(shape[1])))


@dataclass(frozen=True, eq=False)
class SplitOperators:
    """The operators of four blocks: the first half of the entities, early then late; the second."""

    blocks: tuple[GroupOperators, ...]

    @property
    def shape(self) -> tuple[int, int]:
        first, last = self.blocks[0], self.blocks[-1]
        return (
            len(first.entity_groups) + len(last.entity_groups),
            len(first.time_groups) + len(last.time_groups),
        )

    def located(self) -> Iterator[tuple[Cells, GroupOperators]]:
        return zip(_blocks(self.shape), self.blocks, strict=True)

    @property
    def entity_rank(self) -> int:
        ranks = [block.entity_rank for block in self.blocks]
        return max(ranks[:2]) + max(ranks[2:])

    def flipped(self) -> SplitOperators:
        return SplitOperators(tuple(self.blocks[index].flipped() for index in (0, 2, 1, 3)))

    def _by_block(self, compute: Callable[[Cells, GroupOperators], Array]) -> Array:
        pieces = [compute(cells, block) for cells, block in self.located()]
        return np.block([pieces[:2], pieces[2:]])

    def entity_resid(self, remainder: Array, resid: Array) -> Array:
        return self._by_block(lambda at, block: block.entity_resid(remainder[at], resid[at]))

    def adjust(self, values: Array, clusters: Array | None) -> Array:
        return self._by_block(
            lambda at, block: block.adjust(
                values[at], None if clusters is None else clusters[at[0]]
            )
        )

    def squared_correlation(self, first: Array, second: Array) -> float:
        total = 0.0
        for (rows, _), block in self.located():
            inside = (np.minimum(first, second) >= rows.start) & (
                np.maximum(first, second) < rows.stop
            )
            total += block.squared_correlation(
                first[inside] - rows.start, second[inside] - rows.start
            )
        return total / 2

    def entity_groups(self) -> Array:
        """Return each entity's group in each half of the periods, numbered across all blocks."""
        groups, taken = np.empty((self.shape[0], 2), dtype=int), 0
        for index, ((rows, _), block) in enumerate(self.located()):
            groups[rows, index % 2] = block.entity_groups + taken
            taken += int(block.entity_groups.max()) + 1
        return groups


def _groups(points: Array, metric: Metric) -> Array:
    """Cluster the units that have proxies. The others stay alone, and so add nothing."""
    known = ~np.isnan(points[:, 0])
    groups = len(points) + np.arange(len(points))
    groups[known] = cluster(points[known], metric)
    return renumber(groups)


def _from_half(
    grid: Grid, side: int, index: int, rule: ProxyRule, metric: Metric
) -> tuple[Array, bool]:
    """Return proxies for one side, from one half of the other side, and whether they converged."""
    with fitting("split", HALF_NAMES[index], 1 - side):
        source = half(grid, 1 - side, index, (rule.n_factors + 2, rule.n_factors + 2))
        proxies = rule.find(source.grid, Grouping(metric).fit)
    points = np.full((grid.shape[side], rule.n_proxies), np.nan)
    points[(source.rows, source.columns)[side]] = proxies.points[side]
    return points, proxies.convergence is None or proxies.convergence.converged


def fit_split(grid: Grid, proxies: ProxyRule | Points, metric: Metric) -> Estimate:
    """Group each block on proxies from outside it, then pool the four transformed blocks."""
    base = within(grid, "twoway")
    points, convergence = {}, None
    for side, index in product((0, 1), (0, 1)):
        if isinstance(proxies, ProxyRule):
            points[side, index], found = _from_half(grid, side, 1 - index, proxies, metric)
            convergence = Convergence(found and (convergence is None or convergence.converged))
        else:
            points[side, index] = proxies[side]
    panels = stacked(base.grid)
    blocks, dimension, n_unused = [], 0, 0
    for index, (rows, columns) in enumerate(_blocks(grid.shape)):
        entity_half, time_half = divmod(index, 2)
        transformed, block = remove_group_effects(
            panels[:, rows, columns],
            None if grid.weights is None else grid.weights[rows, columns],
            _groups(points[0, time_half][rows], metric),
            _groups(points[1, entity_half][columns], metric),
        )
        panels[:, rows, columns] = transformed.panels
        blocks.append(block)
        dimension, n_unused = dimension + transformed.dimension, n_unused + transformed.n_unused
    pooled, operators = Transformed(panels, dimension, n_unused), SplitOperators(tuple(blocks))
    estimate = regress_transformed(base, pooled, operators, GROUP_EFFECTS)
    by_half = tuple(np.stack([points[side, 0], points[side, 1]]) for side in (0, 1))
    return replace(estimate, proxies=(by_half[0], by_half[1]), convergence=convergence)
