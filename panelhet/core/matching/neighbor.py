"""The estimator that compares each cell with its nearest entities and periods."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from panelhet.core.arrays import Array, divide, inner, weigh
from panelhet.core.effects.additive import projection
from panelhet.core.estimate import Estimate
from panelhet.core.matching.differenced import (
    Points,
    Transformed,
    hidden_parameters,
    regress_transformed,
)
from panelhet.core.matching.feedback import moment_mixing
from panelhet.core.matching.nearest import Metric, Space
from panelhet.core.matching.neighbor_operators import NeighborOperators
from panelhet.core.matching.proxies import matchable_terms
from panelhet.core.matching.surroundings import NeighborMeans, Surroundings, flatness_weights
from panelhet.core.regression import within
from panelhet.core.sample import Sample
from panelhet.exceptions import PanelDataError


@dataclass(frozen=True)
class Neighborhood:
    """Matches each entity, and each period, with this many others.

    With ``cell_weights``, the regression weighs down cells whose surroundings vary much.
    """

    n_neighbors: int
    cell_weights: bool
    metric: Metric = "euclidean"

    def take(self, rows: Array, columns: Array) -> Neighborhood:
        return self

    def _means(self, points: Array) -> NeighborMeans:
        space = Space(points, self.metric)
        return NeighborMeans(space.nearest(self.n_neighbors)[1], space.close_order())

    def fit(self, sample: Sample, proxies: Points) -> Estimate:
        """Find the neighbours, and regress on the differences from their means."""
        if self.n_neighbors >= min(sample.shape):
            raise PanelDataError(
                f"n_neighbors={self.n_neighbors} is too many for {sample.shape[0]} entities and "
                f"{sample.shape[1]} periods. The largest value that works is {min(sample.shape) - 1}."
            )
        base = within(sample, "twoway")
        entities, periods = (self._means(points) for points in proxies)
        around = Surroundings(entities, periods)
        operators = NeighborOperators(entities.neighbors, periods.neighbors, sample.weights)
        difference = (
            _PlainDifference(around)
            if sample.weights is None
            else _RectangleDifference(around, sample.weights)
        )
        lost = sample.y.size - operators.entity_rank * operators.flipped().entity_rank
        absorbed = max(0, base.rank - sum(sample.shape) + 1)
        transformed = Transformed(
            difference.apply(base.sample.stacked()),
            sample.nobs - difference.n_unused - lost - absorbed,
            difference.n_unused,
            hidden=hidden_parameters(sample, operators, absorbed) if absorbed else (0, 0, 0),
        )
        if self.cell_weights:
            plain = base.sample.y_minus_xb(_plain_params(base.sample.unstacked(transformed.panels)))
            flatness = flatness_weights([plain, *matchable_terms(sample)], sample.weights, around)
            transformed = replace(transformed, cell_weights=flatness)

        def adjoint(panels: Array) -> Array:
            """Absorbed terms were projected out first, and the differences do not annul them."""
            panels = difference.adjoint(panels)
            if not sample.absorbed:
                return panels
            unweighted = panels if sample.weights is None else divide(panels, sample.weights)
            return weigh(projection(sample, "twoway")[0](unweighted), sample.weights)

        estimate = regress_transformed(
            base, transformed, operators, "the neighbours' means", adjoint
        )
        noise_trace = (
            difference.noise_trace
            * estimate.df_after_effects
            / (estimate.df_after_effects + absorbed)
        )
        return replace(estimate, noise_trace=noise_trace, paper_df=None, proxies=proxies)


def _plain_params(differences: Sample) -> Array:
    """Estimate β without cell weights. What is not identified is left for the last fit to name."""
    weighted = weigh(differences.exogenous, differences.weights)
    mixing = moment_mixing(differences, weighted, differences.exogenous)
    return mixing @ inner(weighted, differences.y[None])[:, 0]


class _PlainDifference:
    """A·B' on a balanced panel without weights."""

    def __init__(self, around: Surroundings) -> None:
        self._entities, self._periods = around.entities, around.periods
        shapes = self._entities.neighbors.shape, self._periods.neighbors.shape
        self.noise_trace = float(np.prod([n * (1 + 1 / count) for n, count in shapes]))
        self.n_unused = 0

    def apply(self, panels: Array, transposed: bool = False) -> Array:
        result = np.empty(panels.shape)
        for values, out in zip(panels, result, strict=True):
            np.subtract(values, self._entities.of_rows(values, transposed), out=out)
            out -= self._periods.of_columns(out, transposed)
        return result

    def adjoint(self, panels: Array) -> Array:
        return self.apply(panels, transposed=True)


class _RectangleDifference:
    """The mean of a cell's double differences, over the rectangles that are wholly observed.

    A rectangle joins the cell to a neighbouring entity and a neighbouring period, and weighs as
    its far corner does. Without gaps this is A·B'. With them, unlike differencing one side after
    the other, it still removes effects that are additive near the cell.
    """

    def __init__(self, around: Surroundings, weights: Array) -> None:
        self._entities, self._periods, self._weights = around.entities, around.periods, weights
        count = self._periods.neighbors.shape[1]
        by_entity = [(rows, mass) for rows, _, _, mass in self._rectangles()]
        self._inverse = divide(1.0, np.asarray(sum(mass for _, mass in by_entity)))
        # Under variances of 1/weight: that of the far corners' part, then of the near corners'.
        noise, variance = divide(1.0, weights), self._inverse / count
        for rows, mass in by_entity:
            variance += (mass * self._inverse) ** 2 * noise[rows]
        for columns, _, _, mass in _rectangles(self._periods, self._entities, weights.T):
            variance += (mass.T * self._inverse) ** 2 * noise[:, columns]
        n_used = int(np.count_nonzero(self._inverse))
        self.noise_trace = n_used + float(np.vdot(variance, weights))
        self.n_unused = int(np.count_nonzero(weights)) - n_used

    def _rectangles(self) -> Iterator[tuple[Array, Array, Array, Array]]:
        return _rectangles(self._entities, self._periods, self._weights)

    def apply(self, panels: Array) -> Array:
        result = np.zeros(panels.shape)
        for rows, pair, both, mass in self._rectangles():
            for values, out in zip(panels, result, strict=True):
                gap = values - values[rows]
                out += mass * gap
                out -= both * self._periods.of_columns(pair * gap)
        return result * self._inverse

    def adjoint(self, panels: Array) -> Array:
        result, n = np.zeros(panels.shape), panels.shape[1]
        panels = panels * self._inverse
        for rows, pair, both, mass in self._rectangles():
            scatter = sparse.csc_array((np.ones(n), rows, np.arange(n + 1)), (n, n))
            for values, out in zip(panels, result, strict=True):
                gap = mass * values - pair * self._periods.of_columns(both * values, True)
                out += gap
                out -= scatter @ gap
        return result


def _rectangles(
    side: NeighborMeans, other: NeighborMeans, weights: Array
) -> Iterator[tuple[Array, Array, Array, Array]]:
    """Yield each row's first neighbour, then its second, and so on, with three panels.

    They are the neighbour's weights where both rows are observed, the mask of those cells, and
    the mean weight of the far corners of a cell's rectangles through that neighbour.
    """
    observed = weights > 0
    for rows in np.ascontiguousarray(side.neighbors.T):
        pair = weights[rows] * observed
        both = pair > 0
        yield rows, pair, both, both * other.of_columns(pair)
