"""The points that stand in for α and γ when entities and periods are matched."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from panelhet.core.arrays import Array, flip
from panelhet.core.estimate import Estimate
from panelhet.core.estimator import Solver, minimum_cells
from panelhet.core.factors.completion import Completer
from panelhet.core.factors.first_step import solve_for_proxies
from panelhet.core.factors.minimum import Solution
from panelhet.core.factors.spectrum import leading_svd
from panelhet.core.grid import Grid
from panelhet.core.matching.differenced import Points
from panelhet.core.regression import within
from panelhet.exceptions import PanelDataError

Step = Callable[[Grid, Points], Estimate]

# A variable with almost no noise would otherwise drown the others in the joint proxies.
_LEAST_NOISE = 0.2


@dataclass(frozen=True)
class ProxyRule:
    """``n_proxies`` "factors" or "joint" proxies, after least squares with ``n_factors``."""

    kind: str
    n_factors: int
    n_proxies: int

    def find(self, grid: Grid, step: Step, solver: Solver) -> tuple[Points, Solution]:
        """Estimate the proxies. Joint ones are made twice, the second time at ``step``'s β."""
        first = solve_for_proxies(grid, self.n_factors, solver)
        if self.kind == "factors":
            kept = slice(self.n_proxies)
            points = first.factors.loadings[:, kept], first.factors.factors[:, kept]
        else:
            joint = _JointProxies(within(grid, "twoway").grid, self.n_proxies)
            points = joint.at(step(grid, joint.at(first.params)).params)
        return points, first


def minimum_for(proxies: ProxyRule | Points) -> tuple[int, int]:
    """Return the observations that an entity, and a period, needs to have these proxies."""
    return minimum_cells(proxies.n_factors if isinstance(proxies, ProxyRule) else 0, "twoway")


class _JointProxies:
    """Principal components of the residual and the regressors, side by side."""

    def __init__(self, grid: Grid, n_proxies: int) -> None:
        if n_proxies > min(grid.shape) - 2:
            raise PanelDataError(
                f"n_proxies={n_proxies} is too many for {grid.shape[0]} entities and "
                f"{grid.shape[1]} periods. The largest value that works is {min(grid.shape) - 2}."
            )
        self._grid, self._rank = grid, n_proxies
        self._completer = Completer(grid.weights, grid.shape)
        self._regressors = [self._in_noise_units(term) / np.sqrt(len(grid.x)) for term in grid.x]

    def _in_noise_units(self, values: Array) -> Array:
        rank, (n_entities, n_periods) = self._rank, values.shape
        values = self._completer.centre(self._completer.fill(values, rank))
        total = float(np.vdot(values, values))
        tail = total - (leading_svd(values, rank)[1] ** 2).sum()
        noise = tail / ((n_entities - rank) * (n_periods - rank))
        return values / np.sqrt(max(noise, _LEAST_NOISE**2 * total / values.size, 1e-300))

    def at(self, params: Array) -> Points:
        panels = np.stack([self._in_noise_units(self._grid.remainder(params)), *self._regressors])
        entities = self._components(panels) / self._completer.entity_scale
        return entities, self._components(flip(panels)) / self._completer.period_scale.T

    def _components(self, panels: Array) -> Array:
        vectors, values, _ = leading_svd(np.hstack(list(panels)), self._rank + 1)
        return vectors[:, :-1] * np.sqrt(np.maximum(values[:-1] ** 2 - values[-1] ** 2, 0))
