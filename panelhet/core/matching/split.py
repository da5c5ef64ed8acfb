"""The split-sample grouped estimator: no block's outcomes have a say in its own groups."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import cast

import numpy as np

from panelhet.core.arrays import Array
from panelhet.core.effects.sides import absorbed_effects
from panelhet.core.estimate import Convergence, Estimate, Operators
from panelhet.core.estimator import Solver
from panelhet.core.halves import HALF_NAMES, Subsample, fitting, half, halves
from panelhet.core.index import PanelIndex, Selection
from panelhet.core.matching.estimator import MatchingEstimator
from panelhet.core.matching.group_operators import GroupOperators
from panelhet.core.matching.group_regression import regress_without_groups, remove_group_effects
from panelhet.core.matching.grouped import Grouped, cluster_within
from panelhet.core.matching.proxies import Points, ProxyRule, find_proxies
from panelhet.core.regression import within
from panelhet.core.sample import Sample

_Block = tuple[slice, slice]


def _blocks(shape: tuple[int, ...]) -> list[_Block]:
    return list(product(halves(shape[0]), halves(shape[1])))


def quarters(index: PanelIndex) -> list[Selection]:
    """Return the first half of the entities, early and then late, and then the second half."""
    entities, periods = (np.arange(n) for n in index.shape)
    return [index.take(entities[rows], periods[columns]) for rows, columns in _blocks(index.shape)]


@dataclass(frozen=True, eq=False)
class SplitSample(MatchingEstimator):
    """The split estimator, with proxies that are estimated in halves or given."""

    bootstrap_scheme = "groups"

    def fit(self, sample: Sample, solver: Solver) -> Estimate:
        """Find each side's proxies in each half of the other side, for use in the opposite half."""
        within(sample, "twoway")  # a fault of the whole sample is not to be blamed on a half
        if not isinstance(self.proxies, ProxyRule):
            return self.match(sample, self.proxies)
        found = [[self._from_half(sample, side, 1 - h, solver) for h in (0, 1)] for side in (0, 1)]
        entities, periods = (_stacked(first[0], second[0]) for first, second in found)
        converged = all(converged for side in found for _, converged in side)
        return replace(self.match(sample, (entities, periods)), convergence=Convergence(converged))

    def _from_half(
        self, sample: Sample, side: int, index: int, solver: Solver
    ) -> tuple[Array, bool]:
        """Return one side's proxies from one half of the other side, and whether they converged."""
        with fitting("split", HALF_NAMES[index], 1 - side):
            source = half(sample, 1 - side, index, self.minimum)
            match = Grouped(self.proxies, self.metric).match
            found = find_proxies(source.sample, self.proxies, solver).refined(source.sample, match)
        points = np.full((sample.shape[side], found.points[side].shape[1]), np.nan)
        points[(source.place.entities, source.place.periods)[side]] = found.points[side]
        return points, found.first is None or found.first.convergence.converged

    def match(self, sample: Sample, points: Points) -> Estimate:
        """Group each of the four blocks on its own proxies, and pool them in one regression."""
        entities, periods = (np.broadcast_to(p, (2, *p.shape[-2:])) for p in points)
        known = absorbed_effects(sample, "twoway")
        variables = within(sample, "twoway").sample.stacked()

        def cluster(points: Array, units: Array, blocks: Array | None) -> Array:
            nests = None if blocks is None else blocks[units]
            return cluster_within(points[units], nests, self.search_metric)

        parts = []
        for number, place in enumerate(quarters(sample.index)):
            entity_half, time_half = divmod(number, 2)
            own = variables.take(place.rows, axis=1)
            weights = None if sample.weights is None else sample.weights[place.rows]
            entity_groups = cluster(entities[time_half], place.entities, known.loadings.blocks)
            time_groups = cluster(periods[entity_half], place.periods, known.factors.blocks)
            parts.append(
                remove_group_effects(own, place.index, weights, entity_groups, time_groups)
            )
            variables[:, place.rows] = own
        blocks = cast(tuple[GroupOperators, ...], tuple(part.operators for part in parts))
        pooled = replace(
            parts[0],
            operators=SplitOperators(sample.index, sample.weights, blocks),
            df_after_effects=sum(part.df_after_effects for part in parts),
            n_unused=sum(part.n_unused for part in parts),
        )
        estimate = regress_without_groups(sample, variables, pooled)
        return replace(estimate, proxies=(entities, periods))

    @property
    def half_minimum(self) -> tuple[int, int]:
        return self.minimum

    def fit_half(self, part: Subsample, full: Estimate, solver: Solver) -> Estimate:
        """A half estimates its own proxies, so that it too is a split estimator."""
        if isinstance(self.proxies, ProxyRule):
            return self.fit(part.sample, solver)
        entities, periods = self.proxies
        return self.match(part.sample, (entities[part.place.entities], periods[part.place.periods]))


def _stacked(*by_half: Array) -> Array:
    """Pad with zeros: joint proxies may leave a term out in one half only."""
    width = max(points.shape[1] for points in by_half)
    return np.stack([np.pad(points, ((0, 0), (0, width - points.shape[1]))) for points in by_half])


@dataclass(frozen=True, eq=False)
class SplitOperators(Operators):
    """The group operators of the four `quarters`."""

    blocks: tuple[GroupOperators, ...]

    def located(self) -> Iterator[tuple[_Block, GroupOperators]]:
        return zip(_blocks(self.index.shape), self.blocks, strict=True)

    @property
    def entity_rank(self) -> int:
        ranks = [block.entity_rank for block in self.blocks]
        return max(ranks[:2]) + max(ranks[2:])

    @property
    def period_blocks(self) -> tuple[slice, ...]:
        return halves(self.index.shape[1])

    def flipped(self) -> SplitOperators:
        blocks = tuple(self.blocks[number].flipped() for number in (0, 2, 1, 3))
        return SplitOperators(self.index.flipped(), self.weights, blocks)

    def on_index(self, index: PanelIndex) -> SplitOperators:
        pairs = zip(self.blocks, quarters(index), strict=True)
        blocks = tuple(block.on_index(place.index) for block, place in pairs)
        return replace(super().on_index(index), blocks=blocks)

    def _by_row(self, method: str, *arrays: Array, by_entity: tuple[Array, ...] = ()) -> Array:
        """Call a method of each block, with its own rows and entities of these arrays."""
        index, result = self.index, np.empty(len(self.index))
        quarter = 2 * (index.entity >= index.shape[0] // 2) + (index.time >= index.shape[1] // 2)
        for number, ((entities, _), block) in enumerate(self.located()):
            rows = quarter == number
            own = [values[rows] for values in arrays] + [values[entities] for values in by_entity]
            result[rows] = getattr(block, method)(*own)
        return result

    def entity_resid(self, y_minus_xb: Array, resid: Array) -> Array:
        return self._by_row("entity_resid", y_minus_xb, resid)

    def leverage_gain(self) -> Array:
        return self._by_row("leverage_gain")

    def noise_variance(self) -> Array:
        return self._by_row("noise_variance")

    def apply_by_row(self, values: Array) -> Array:
        return self._by_row("apply_by_row", values)

    def apply_gram(self, values: Array) -> Array:
        return self._by_row("apply_gram", values)

    def adjust_clusters(self, values: Array, clusters: Array) -> Array:
        return self._by_row("adjust_clusters", values, by_entity=(clusters,))

    def cluster_resid(self, y_minus_xb: Array, resid: Array, clusters: Array) -> Array:
        return self._by_row("cluster_resid", y_minus_xb, resid, by_entity=(clusters,))

    def apply(self, matrix: Array, transposed: bool = False) -> Array:
        """Each half of the columns meets the A of that half of the periods."""
        cells = zip(_blocks(matrix.shape), self.blocks, strict=True)
        pieces = [block.apply(matrix[at], transposed) for at, block in cells]
        return np.block([pieces[:2], pieces[2:]])

    def squared_correlation(self, first: Array, second: Array) -> float:
        total, pairs = 0.0, np.stack([first, second])
        for (rows, _), block in self.located():
            inside = ((rows.start <= pairs) & (pairs < rows.stop)).all(axis=0)
            total += block.squared_correlation(*(pairs[:, inside] - rows.start))
        return total / 2

    def groups(self, axis: int) -> Array:
        """Return each unit's group in each half of the other side, numbered across all blocks."""
        if axis:
            return self.flipped().groups(0)
        groups, taken = np.empty((self.index.shape[0], 2), dtype=int), 0
        for index, ((rows, _), block) in enumerate(self.located()):
            groups[rows, index % 2] = block.entity_groups + taken
            taken += int(block.entity_groups.max()) + 1
        return groups
