"""What the estimators that match entities and periods on proxies have in common."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Self

from panelhet.core.effects.sides import absorbed_effects
from panelhet.core.estimate import AbsorbedCounts, Estimate, Operators
from panelhet.core.estimator import Estimator, Solver, minimum_cells
from panelhet.core.halves import Subsample
from panelhet.core.index import Selection
from panelhet.core.matching.nearest import NEARLY_EUCLIDEAN, Metric
from panelhet.core.matching.proxies import Points, ProxyRule
from panelhet.core.regression import Transformation, linear_estimate, within
from panelhet.core.sample import Sample
from panelhet.exceptions import PanelDataError

_REMEDY = (
    "A term must differ between matched entities, and change between matched periods. For a "
    "policy dummy, use TreatmentEffects, or time_groups that join periods before and after its "
    "start. With short spells, where matched entities share few periods, use InteractiveFE."
)


@dataclass(frozen=True, eq=False)
class MatchingEstimator(Estimator):
    """Compares units whose ``proxies``, estimated by a rule or given, are near under ``metric``."""

    proxies: ProxyRule | Points
    metric: Metric

    @abstractmethod
    def match(self, sample: Sample, points: Points) -> Estimate:
        """Match on these proxies, and regress on the differences between matches."""

    @property
    def minimum(self) -> tuple[int, int]:
        n_factors = self.proxies.n_factors if isinstance(self.proxies, ProxyRule) else 0
        return minimum_cells(n_factors, "twoway")

    @property
    def half_minimum(self) -> tuple[int, int]:
        return minimum_cells(0, "twoway")

    @property
    def search_metric(self) -> Metric:
        """The metric to search by: joint proxies have too many dimensions for an exact tree."""
        is_joint = isinstance(self.proxies, ProxyRule) and self.proxies.kind == "joint"
        return NEARLY_EUCLIDEAN if is_joint and self.metric == "euclidean" else self.metric

    def for_part(self, place: Selection) -> Self:
        """Return the estimator for a part of the sample."""
        return self

    def fit_half(self, part: Subsample, full: Estimate, solver: Solver) -> Estimate:
        """A half is matched anew, on the proxies of the whole sample."""
        assert full.proxies is not None
        points = full.proxies[0][part.place.entities], full.proxies[1][part.place.periods]
        return self.for_part(part.place).match(part.sample, points)


def regress_on_differences(sample: Sample, differences: Sample, how: Transformation) -> Estimate:
    """Run OLS, or 2SLS, on what matching has left of the sample."""
    df, n_terms = how.df_after_effects + differences.observations.df, len(differences.exogenous)
    if df <= n_terms:
        raise PanelDataError(
            f"After removing {how.absorber}, {max(df, 0)} degrees of freedom are left for "
            f"{n_terms} regressors: too few matched entities share matched periods. "
            "Use a larger or fuller panel, fewer regressors, or InteractiveFE."
        )
    levels = within(sample, "twoway").sample
    estimate = linear_estimate(levels, differences, replace(how, remedy=_REMEDY))
    return replace(estimate, paper_df=None if sample.instruments else df)


def count_absorbed(sample: Sample, operators: Operators, lost: int) -> AbsorbedCounts:
    """Divide the degrees of freedom that absorbed terms take after matching."""
    known = absorbed_effects(sample, "twoway")
    in_entities = min(lost, operators.entity_rank * known.factors.columns.shape[1])
    in_periods = operators.flipped().entity_rank * known.loadings.columns.shape[1]
    in_periods = min(lost - in_entities, in_periods)
    return AbsorbedCounts(in_entities, in_periods, lost - in_entities - in_periods)
