"""The estimators whose proxies come from the whole panel, and serve its halves too."""

from dataclasses import dataclass, replace

from panelhet.core.estimate import Estimate
from panelhet.core.estimator import Estimator, Solver, minimum_cells
from panelhet.core.grid import Grid
from panelhet.core.halves import Part
from panelhet.core.matching.differenced import Points
from panelhet.core.matching.grouped import Grouping
from panelhet.core.matching.neighbor import Neighborhood
from panelhet.core.matching.proxies import ProxyRule, minimum_for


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

    def fit(self, grid: Grid, solver: Solver) -> Estimate:
        step = self.matcher.fit
        if not isinstance(self.proxies, ProxyRule):
            return step(grid, self.proxies)
        points, first = self.proxies.find(grid, step, solver)
        return replace(step(grid, points), factors=first.factors, convergence=first.convergence)

    def fit_half(self, part: Part, full: Estimate, solver: Solver) -> Estimate:
        assert full.proxies is not None
        points = full.proxies[0][part.rows], full.proxies[1][part.columns]
        return self.matcher.take(part.rows, part.columns).fit(part.grid, points)
