"""The estimator that compares each cell with its nearest entities and periods."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from panelhet.core.arrays import Array, inner, weigh
from panelhet.core.effects.additive import projection
from panelhet.core.estimate import NONE_ABSORBED, Estimate, Factors, typical_weights
from panelhet.core.estimator import Solver
from panelhet.core.halves import Subsample
from panelhet.core.index import PanelIndex
from panelhet.core.matching.differences import PlainDifference, RectangleDifference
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

# Where cells have several rows, the deviations within them hold neither h nor the error that a
# cell shares. The differences between cells hold both, and amplify noise. So they are scaled to
# keep this share of a regressor that is white noise, which is what the paper's pairs keep.
_SHARE_OF_CELLS = 0.25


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
        weights = sample.weights
        sides = zip(points, (index, index.flipped()), strict=True)
        around = Surroundings(*(self._nearest(own, side, sample.weights) for own, side in sides))
        difference = (
            PlainDifference(around, index)
            if weights is None
            else RectangleDifference(around, index, weights)
        )
        differences = base.unstacked(difference.apply(levels.variables))
        if sample.shared_cells is not None:
            scale = _SHARE_OF_CELLS * (n - difference.n_unused) / max(difference.noise_trace, 1)
            differences = replace(differences, weights=scale * sample.row_weights)
        if levels.terms is not None:
            plain = base.y_minus_xb(_plain_params(differences.pooled()))
            variables = plain, *levels.terms
            flatness = flatness_weights(index, variables, weights, around, levels.term_weight)
            if flatness is not None:
                differences = replace(differences, weights=weigh(flatness, differences.weights))

        def adjoint(values: Array) -> Array:
            """What was projected out first is not annulled by the differences."""
            values = difference.adjoint(values)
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
