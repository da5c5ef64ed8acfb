"""The estimator that compares each cell with its nearest entities and periods."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from panelhet.core.arrays import Array, divide, inner, weigh
from panelhet.core.effects.additive import projection
from panelhet.core.estimate import NONE_ABSORBED, Estimate, Factors, typical_weights
from panelhet.core.estimator import Solver
from panelhet.core.halves import Subsample
from panelhet.core.index import PanelIndex
from panelhet.core.matching.estimator import (
    MatchingEstimator,
    count_absorbed,
    regress_on_differences,
)
from panelhet.core.matching.first_step_adjustment import allow_for_first_step, moment_mixing
from panelhet.core.matching.nearest import Space
from panelhet.core.matching.neighbor_operators import NeighborOperators
from panelhet.core.matching.proxies import Match, Points, find_proxies, matchable_terms
from panelhet.core.matching.strong_factors import StrongFactors, count_strong, n_parameters
from panelhet.core.matching.surroundings import NeighborMeans, Surroundings, flatness_weights
from panelhet.core.regression import Transformation, within
from panelhet.core.sample import Sample
from panelhet.exceptions import PanelDataError


class _Levels(NamedTuple):
    """A sample without its additive effects and its ``strong`` factors."""

    variables: Array  # as `Sample.stacked` lays them out
    terms: Array | None  # the (m, n) matchable terms, if cells are to be weighed
    strong: StrongFactors
    term_weight: float  # how much the terms count in the cell weights, beside the residual


@dataclass(frozen=True, eq=False)
class Neighbor(MatchingEstimator):
    """Matches each entity, and each period, with ``n_neighbors`` others.

    With ``cell_weights``, the regression weighs down cells whose surroundings vary much.
    """

    n_neighbors: int
    cell_weights: bool
    bootstrap_scheme = None

    def fit(self, sample: Sample, solver: Solver) -> Estimate:
        """Fit least squares, remove its strong factors, and compare neighbours in what is left."""
        sample, strong = sample.sharing(), StrongFactors()
        proxies = find_proxies(sample, self.proxies, solver)
        if (first := proxies.first) is not None:
            strong = StrongFactors.leading(sample, first.factors, count_strong(sample, first))
        term_weight = 1.0 if proxies.joint is None else proxies.joint.term_weight
        match = self._matching(sample, strong, term_weight)
        proxies = proxies.refined(sample, match)
        return allow_for_first_step(sample, match(sample, proxies.points), proxies, match)

    def match(self, sample: Sample, points: Points) -> Estimate:
        return self._matching(sample, StrongFactors(), 1.0)(sample, points)

    def fit_half(self, part: Subsample, full: Estimate, solver: Solver) -> Estimate:
        """A half loses the whole sample's strong factors, and is matched on its proxies."""
        if full.factors is None:
            return super().fit_half(part, full, solver)
        chosen = full.operators
        assert full.proxies is not None and isinstance(chosen, NeighborOperators)
        sample, entities, periods = part.sample.sharing(), part.place.entities, part.place.periods
        factors = Factors(full.factors.loadings[entities], full.factors.factors[periods])
        strong = StrongFactors.leading(sample, factors, chosen.n_strong_factors)
        points = full.proxies[0][entities], full.proxies[1][periods]
        return self._matching(sample, strong, chosen.term_weight)(sample, points)

    def _matching(self, sample: Sample, strong: StrongFactors, term_weight: float) -> Match:
        """Do once what does not depend on the proxies, and return the rest as a function."""
        variables = strong.remove(within(sample, "twoway").sample.stacked())
        terms = strong.remove(matchable_terms(sample)) if self.cell_weights else None
        return partial(self._compare, levels=_Levels(variables, terms, strong, term_weight))

    def _compare(self, sample: Sample, points: Points, levels: _Levels) -> Estimate:
        """Find the neighbours, subtract their means, weigh the cells, and regress."""
        index, n, strong = sample.index, sample.nobs, levels.strong
        base = within(sample, "twoway").sample.unstacked(levels.variables)
        weights = None if sample.weights is None else index.to_grid(sample.weights)
        sides = zip(points, (index, index.flipped()), strict=True)
        around = Surroundings(*(self._nearest(own, side, sample.weights) for own, side in sides))
        difference = (
            _PlainDifference(around) if weights is None else _RectangleDifference(around, weights)
        )
        left = index.from_grid(difference.apply(index.to_grid(levels.variables)))
        differences = base.unstacked(left)
        if levels.terms is not None:
            plain = base.y_minus_xb(_plain_params(differences.pooled()))
            grids = [index.to_grid(values) for values in (plain, *levels.terms)]
            flatness = flatness_weights(grids, weights, around, levels.term_weight)
            if flatness is not None:
                flatness = weigh(index.from_grid(flatness), sample.weights)
                differences = replace(differences, weights=flatness)

        def adjoint(values: Array) -> Array:
            """What was projected out first is not annulled by the differences."""
            values = index.from_grid(difference.adjoint(index.to_grid(values)))
            if not (sample.absorbed or strong.count):
                return values
            values = strong.remove(values if sample.weights is None else values / sample.weights)
            if sample.absorbed:
                values = projection(sample, "twoway").remove(values)
            return weigh(values, sample.weights)

        neighbors = around.entities.neighbors, around.periods.neighbors
        operators = NeighborOperators(
            index, sample.weights, *neighbors, strong.count, levels.term_weight
        )
        how = replace(_transformation(sample, operators, difference.n_unused), adjoint=adjoint)
        estimate = regress_on_differences(sample, differences, how)
        df = how.df_after_effects
        noise_trace = difference.noise_trace * df / (df + sum(how.n_absorbed))
        return replace(
            estimate,
            y_minus_xb=base.pooled().y_minus_xb(estimate.params),
            first_stages=tuple(
                replace(
                    own,
                    y_minus_xb=np.append(strong.remove(own.y_minus_xb[None, :n]), own.resid[n:]),
                )
                for own in estimate.first_stages
            ),
            noise_trace=noise_trace + estimate.observations.df,
            paper_df=None,
        )

    def _nearest(self, points: Array, side: PanelIndex, weights: Array | None) -> NeighborMeans:
        if self.n_neighbors >= min(side.shape):
            raise PanelDataError(
                f"n_neighbors={self.n_neighbors} is too many for {side.shape[0]} entities and "
                f"{side.shape[1]} periods. The largest value that works is {min(side.shape) - 1}."
            )
        space, mass = Space(points, self.search_metric), typical_weights(side, weights)
        found = space.nearest(self.n_neighbors, None if mass is None else mass[:, 0])[1]
        return NeighborMeans(found, space.close_order())


def _transformation(sample: Sample, operators: NeighborOperators, n_unused: int) -> Transformation:
    """Count the degrees of freedom that the differences, absorbed terms and factors take."""
    lost = sample.index.n_cells - operators.entity_rank * operators.flipped().entity_rank
    absorbed = max(0, within(sample, "twoway").rank - sum(sample.shape) + 1)
    counts = count_absorbed(sample, operators, absorbed) if absorbed else NONE_ABSORBED
    # Factors are fitted to the errors, so they shrink the scores of both sides. Counting them
    # so is the correction of Freeman and Weidner's standard error for least squares.
    n_strong = operators.n_strong_factors
    counts = counts._replace(crossing=counts.crossing + n_parameters(sample, n_strong))
    df = sample.nobs - n_unused - lost - sum(counts)
    absorber = "the strong factors and " * bool(n_strong) + "the neighbours' means"
    return Transformation(operators, df, absorber, n_unused=n_unused, n_absorbed=counts)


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
