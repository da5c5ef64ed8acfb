"""The split-sample grouped estimator: no block's outcomes have a say in its own groups."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from panelhet.core.arrays import Array
from panelhet.core.effects.sides import absorbed_effects
from panelhet.core.estimate import Convergence, Estimate, Operators
from panelhet.core.estimator import Estimator, Solver
from panelhet.core.halves import HALF_NAMES, Part, fitting, half, halves
from panelhet.core.matching.beside_groups import regress_on_groups
from panelhet.core.matching.differenced import Points, Transformed
from panelhet.core.matching.group_operators import GroupOperators, remove_group_effects
from panelhet.core.matching.grouped import Grouping, cluster_within
from panelhet.core.matching.nearest import Metric
from panelhet.core.matching.proxies import ProxyRule, minimum_for
from panelhet.core.regression import within
from panelhet.core.sample import Sample

_Block = tuple[slice, slice]


def _blocks(shape: tuple[int, ...]) -> list[_Block]:
    return list(product(halves(shape[0]), halves(shape[1])))


@dataclass(frozen=True, eq=False)
class SplitOperators(Operators):
    """The operators of four blocks: the first half of the entities, early then late; the second."""

    tag = "split operators"
    blocks: tuple[GroupOperators, ...]

    @property
    def shape(self) -> tuple[int, int]:
        first, last = self.blocks[0], self.blocks[-1]
        return (
            len(first.entity_groups) + len(last.entity_groups),
            len(first.time_groups) + len(last.time_groups),
        )

    def located(self) -> Iterator[tuple[_Block, GroupOperators]]:
        return zip(_blocks(self.shape), self.blocks, strict=True)

    @property
    def entity_rank(self) -> int:
        ranks = [block.entity_rank for block in self.blocks]
        return max(ranks[:2]) + max(ranks[2:])

    def flipped(self) -> SplitOperators:
        return SplitOperators(tuple(self.blocks[index].flipped() for index in (0, 2, 1, 3)))

    def _by_block(self, compute: Callable[[_Block, GroupOperators], Array]) -> Array:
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

    def noise_variance(self) -> Array:
        ones = np.ones(self.shape)
        return self._by_block(lambda at, block: ones[at] * block.noise_variance())

    def apply(self, values: Array, transposed: bool = False) -> Array:
        """Each half of the columns meets the A of that half of the periods."""
        cells = zip(_blocks(values.shape), self.blocks, strict=True)
        pieces = [block.apply(values[at], transposed) for at, block in cells]
        return np.block([pieces[:2], pieces[2:]])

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

    def groups(self, axis: int) -> Array:
        """Return each unit's group in each half of the other side, numbered across all blocks."""
        if axis:
            return self.flipped().groups(0)
        groups, taken = np.empty((self.shape[0], 2), dtype=int), 0
        for index, ((rows, _), block) in enumerate(self.located()):
            groups[rows, index % 2] = block.entity_groups + taken
            taken += int(block.entity_groups.max()) + 1
        return groups


def _from_half(
    sample: Sample, side: int, index: int, rule: ProxyRule, metric: Metric, solver: Solver
) -> tuple[Array, bool]:
    """Return proxies for one side, from one half of the other side, and whether they converged."""
    with fitting("split", HALF_NAMES[index], 1 - side):
        source = half(sample, 1 - side, index, minimum_for(rule))
        found, first = rule.find(source.sample.sharing(), Grouping(metric).fit, solver)
    points = np.full((sample.shape[side], found[side].shape[1]), np.nan)
    points[(source.rows, source.columns)[side]] = found[side]
    return points, first.convergence.converged


@dataclass(frozen=True, eq=False)
class SplitSample(Estimator):
    """The split estimator, with proxies that are estimated in halves or given."""

    proxies: ProxyRule | Points
    metric: Metric
    bootstrap_scheme = "groups"

    @property
    def minimum(self) -> tuple[int, int]:
        return minimum_for(self.proxies)

    def fit(self, sample: Sample, solver: Solver) -> Estimate:
        return _fit_split(sample, self.proxies, self.metric, solver)

    def fit_half(self, part: Part, full: Estimate, solver: Solver) -> Estimate:
        proxies = self.proxies
        if not isinstance(proxies, ProxyRule):
            proxies = proxies[0][part.rows], proxies[1][part.columns]
        return _fit_split(part.sample, proxies, self.metric, solver)


def _fit_split(
    sample: Sample, proxies: ProxyRule | Points, metric: Metric, solver: Solver
) -> Estimate:
    """Group each block on proxies from outside it, then pool the four transformed blocks."""
    base = within(sample, "twoway")
    metric = proxies.search(metric) if isinstance(proxies, ProxyRule) else metric
    points, convergence = {}, None
    for side, index in product((0, 1), (0, 1)):
        if isinstance(proxies, ProxyRule):
            points[side, index], found = _from_half(
                sample, side, 1 - index, proxies, metric, solver
            )
            convergence = Convergence(found and (convergence is None or convergence.converged))
        else:
            points[side, index] = proxies[side]
    panels = base.sample.stacked()
    known = absorbed_effects(sample, "twoway")
    regions, eras = known.loadings.blocks, known.factors.blocks
    blocks, dimension, n_unused = [], 0, 0
    for index, (rows, columns) in enumerate(_blocks(sample.shape)):
        entity_half, time_half = divmod(index, 2)
        transformed, block = remove_group_effects(
            panels[:, rows, columns],
            None if sample.weights is None else sample.weights[rows, columns],
            cluster_within(
                points[0, time_half][rows], None if regions is None else regions[rows], metric
            ),
            cluster_within(
                points[1, entity_half][columns], None if eras is None else eras[columns], metric
            ),
        )
        panels[:, rows, columns] = transformed.panels
        blocks.append(block)
        dimension, n_unused = (
            dimension + transformed.df_after_effects,
            n_unused + transformed.n_unused,
        )
    pooled, operators = Transformed(panels, dimension, n_unused), SplitOperators(tuple(blocks))
    estimate = regress_on_groups(sample, pooled, operators)
    by_half = tuple(_stacked(points[side, 0], points[side, 1]) for side in (0, 1))
    return replace(estimate, proxies=(by_half[0], by_half[1]), convergence=convergence)


def _stacked(*by_half: Array) -> Array:
    """Pad with zeros: joint proxies may leave a term out in one half only."""
    width = max(points.shape[1] for points in by_half)
    return np.stack([np.pad(points, ((0, 0), (0, width - points.shape[1]))) for points in by_half])
