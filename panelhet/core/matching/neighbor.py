"""The estimator that compares each cell with its nearest entities and periods."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from panelhet.core.arrays import Array, divide, inner, weigh
from panelhet.core.effects.additive import projection
from panelhet.core.estimate import Estimate
from panelhet.core.estimator import Solver
from panelhet.core.matching.estimator import (
    MatchingEstimator,
    count_absorbed,
    regress_on_differences,
)
from panelhet.core.matching.first_step_adjustment import allow_for_first_step, moment_mixing
from panelhet.core.matching.nearest import Space
from panelhet.core.matching.neighbor_operators import NeighborOperators
from panelhet.core.matching.proxies import Points, find_proxies, matchable_terms
from panelhet.core.matching.surroundings import NeighborMeans, Surroundings, flatness_weights
from panelhet.core.regression import Transformation, within
from panelhet.core.sample import Sample
from panelhet.exceptions import PanelDataError


@dataclass(frozen=True, eq=False)
class Neighbor(MatchingEstimator):
    """Matches each entity, and each period, with ``n_neighbors`` others.

    With ``cell_weights``, the regression weighs down cells whose surroundings vary much.
    """

    n_neighbors: int
    cell_weights: bool
    bootstrap_scheme = None

    def fit(self, sample: Sample, solver: Solver) -> Estimate:
        sample = sample.sharing()
        proxies = find_proxies(sample, self.proxies, solver, self.match)
        return allow_for_first_step(sample, self.match(sample, proxies.points), proxies, self.match)

    def match(self, sample: Sample, points: Points) -> Estimate:
        """Find the neighbours, subtract their means, weigh the cells, and regress."""
        index, base = sample.index, within(sample, "twoway")
        weights = None if sample.weights is None else index.to_grid(sample.weights)
        around = Surroundings(*(self._nearest(own, sample.shape) for own in points))
        difference = (
            _PlainDifference(around) if weights is None else _RectangleDifference(around, weights)
        )
        left = index.from_grid(difference.apply(index.to_grid(base.sample.stacked())))
        differences = base.sample.unstacked(left)
        if self.cell_weights:
            plain = base.sample.y_minus_xb(_plain_params(differences.pooled()))
            grids = [index.to_grid(values) for values in (plain, *matchable_terms(sample))]
            if (flatness := flatness_weights(grids, weights, around)) is not None:
                flatness = weigh(index.from_grid(flatness), sample.weights)
                differences = replace(differences, weights=flatness)

        def adjoint(values: Array) -> Array:
            """Absorbed terms were projected out first, and the differences do not annul them."""
            values = index.from_grid(difference.adjoint(index.to_grid(values)))
            if not sample.absorbed:
                return values
            unweighted = values if sample.weights is None else values / sample.weights
            return weigh(projection(sample, "twoway")[0](unweighted), sample.weights)

        neighbors = around.entities.neighbors, around.periods.neighbors
        operators = NeighborOperators(index, sample.weights, *neighbors)
        lost = index.n_cells - operators.entity_rank * operators.flipped().entity_rank
        absorbed = max(0, base.rank - sum(sample.shape) + 1)
        df = sample.nobs - difference.n_unused - lost - absorbed
        how = Transformation(
            operators, df, "the neighbours' means", adjoint=adjoint, n_unused=difference.n_unused
        )
        if absorbed:
            how = replace(how, n_absorbed=count_absorbed(sample, operators, absorbed))
        estimate = regress_on_differences(sample, differences, how)
        noise_trace = difference.noise_trace * df / (df + absorbed) + estimate.observations.df
        return replace(estimate, noise_trace=noise_trace, paper_df=None)

    def _nearest(self, points: Array, shape: tuple[int, int]) -> NeighborMeans:
        if self.n_neighbors >= min(shape):
            raise PanelDataError(
                f"n_neighbors={self.n_neighbors} is too many for {shape[0]} entities and "
                f"{shape[1]} periods. The largest value that works is {min(shape) - 1}."
            )
        space = Space(points, self.search_metric)
        return NeighborMeans(space.nearest(self.n_neighbors)[1], space.close_order())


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
        by_entity = [
            (rows, mass)
            for rows, _, _, mass in _rectangles(self._entities, self._periods, self._weights)
        ]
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

    def apply(self, panels: Array) -> Array:
        result = np.zeros(panels.shape)
        for rows, pair, both, mass in _rectangles(self._entities, self._periods, self._weights):
            for values, out in zip(panels, result, strict=True):
                gap = values - values[rows]
                out += mass * gap
                out -= both * self._periods.of_columns(pair * gap)
        return result * self._inverse

    def adjoint(self, panels: Array) -> Array:
        result, n = np.zeros(panels.shape), panels.shape[1]
        panels = panels * self._inverse
        for rows, pair, both, mass in _rectangles(self._entities, self._periods, self._weights):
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
