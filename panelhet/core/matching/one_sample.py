"""The estimators whose proxies come from the whole panel, and serve its halves too."""

from dataclasses import dataclass, replace

from panelhet.core.arrays import Array
from panelhet.core.estimate import Estimate
from panelhet.core.estimator import Estimator, Solver, minimum_cells
from panelhet.core.factors.first_step import solve_for_proxies
from panelhet.core.factors.minimum import Solution
from panelhet.core.grid import Grid
from panelhet.core.halves import Part
from panelhet.core.matching.differenced import Points
from panelhet.core.matching.feedback import first_influence, share_by_slope, share_by_variance
from panelhet.core.matching.grouped import Grouping
from panelhet.core.matching.neighbor import Neighborhood
from panelhet.core.matching.proxies import JointProxies, ProxyRule, minimum_for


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

    def fit(self, grid: Grid, solver: Solver) -> Estimate:
        grid, rule = grid.sharing(), self.proxies
        if not isinstance(rule, ProxyRule):
            return self.matcher.fit(grid, rule)
        if rule.kind == "joint":
            first = solve_for_proxies(grid, rule.n_factors, solver)
            estimate = self._fit_twice(grid, first, rule.n_proxies)
        else:
            points, first = rule.find(grid, self.matcher.fit, solver)
            estimate = self.matcher.fit(grid, points)
            if share := share_by_variance(grid, first, estimate):
                estimate = replace(estimate, feedback=share * first_influence(grid, first.factors))
        return replace(estimate, factors=first.factors, convergence=first.convergence)

    def _fit_twice(self, grid: Grid, first: Solution, n_proxies: int) -> Estimate:
        """Match on joint proxies at the first β, then at the β that results."""
        joint = JointProxies(grid, n_proxies, first.params)

        def matched_at(params: Array) -> Estimate:
            return self._matcher.fit(grid, joint.at(params))

        once = matched_at(first.params)
        between, earlier = once.params, once.influence
        del once  # its other arrays would stay through two more fits
        twice = matched_at(between)
        share = share_by_slope(grid, twice, between, first.params, matched_at)
        if not share:
            return twice
        earlier = earlier + share * first_influence(grid, first.factors)
        return replace(twice, feedback=share * earlier)

    def fit_half(self, part: Part, full: Estimate, solver: Solver) -> Estimate:
        assert full.proxies is not None
        points = full.proxies[0][part.rows], full.proxies[1][part.columns]
        return self._matcher.take(part.rows, part.columns).fit(part.grid.sharing(), points)
