"""The estimators whose proxies come from the whole panel, and serve its halves too."""

from dataclasses import dataclass, replace

from panelhet.core.arrays import Array
from panelhet.core.estimate import Estimate
from panelhet.core.estimator import Estimator, Solver, minimum_cells
from panelhet.core.factors.first_step import solve_for_proxies
from panelhet.core.factors.minimum import Solution
from panelhet.core.halves import Part
from panelhet.core.matching.differenced import Points
from panelhet.core.matching.feedback import first_influence, share_by_slope, share_by_variance
from panelhet.core.matching.grouped import Grouping
from panelhet.core.matching.neighbor import Neighborhood
from panelhet.core.matching.proxies import JointProxies, ProxyRule, minimum_for
from panelhet.core.sample import Sample


@dataclass(frozen=True, eq=False)
class OneSample(Estimator):
    """Finds proxies unless they are given, and lets ``matcher`` turn them into an estimate."""

    matcher: Grouping | Neighborhood
    proxies: ProxyRule | Points

    @property
    def bootstrap_scheme(self) -> str | None:
        return "groups" if isinstance(self.matcher, Grouping) else None

    @property
    def minimum(self) -> tuple[int, int]:
        return minimum_for(self.proxies)

    @property
    def half_minimum(self) -> tuple[int, int]:
        return minimum_cells(0, "twoway")

    @property
    def _matcher(self) -> Grouping | Neighborhood:
        if not isinstance(self.proxies, ProxyRule):
            return self.matcher
        return replace(self.matcher, metric=self.proxies.search(self.matcher.metric))

    def fit(self, sample: Sample, solver: Solver) -> Estimate:
        sample, rule = sample.sharing(), self.proxies
        if not isinstance(rule, ProxyRule):
            return self.matcher.fit(sample, rule)
        if rule.kind == "joint":
            first = solve_for_proxies(sample, rule.n_factors, solver)
            estimate = self._fit_twice(sample, first, rule.n_proxies)
        else:
            points, first = rule.find(sample, self.matcher.fit, solver)
            estimate = self.matcher.fit(sample, points)
            if share := share_by_variance(sample, first, estimate):
                estimate = replace(
                    estimate, feedback=share * first_influence(sample, first.factors)
                )
        return replace(estimate, factors=first.factors, convergence=first.convergence)

    def _fit_twice(self, sample: Sample, first: Solution, n_proxies: int) -> Estimate:
        """Match on joint proxies at the first β, then at the β that results."""
        joint = JointProxies(sample, n_proxies, first.params)

        def matched_at(params: Array) -> Estimate:
            return self._matcher.fit(sample, joint.at(params))

        once = matched_at(first.params)
        between, earlier = once.params, once.influence
        del once  # its other arrays would stay through two more fits
        twice = matched_at(between)
        share = share_by_slope(sample, twice, between, first.params, matched_at)
        if not share:
            return twice
        earlier = earlier + share * first_influence(sample, first.factors)
        return replace(twice, feedback=share * earlier)

    def fit_half(self, part: Part, full: Estimate, solver: Solver) -> Estimate:
        assert full.proxies is not None
        points = full.proxies[0][part.rows], full.proxies[1][part.columns]
        return self._matcher.take(part.rows, part.columns).fit(part.sample.sharing(), points)
