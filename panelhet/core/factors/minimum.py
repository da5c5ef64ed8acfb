"""Finds the least squares coefficients and factors of a panel, on the path its weights allow."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, product

import numpy as np

from panelhet.core.additive import EFFECTS, is_separable
from panelhet.core.arrays import Array, combine, flip, weigh
from panelhet.core.estimate import Convergence, Factors
from panelhet.core.estimator import Solver
from panelhet.core.factors.completion import Completer
from panelhet.core.factors.profile import Descent, Profile
from panelhet.core.factors.spectrum import leading_svd
from panelhet.core.factors.starts import search
from panelhet.core.factors.variable_projection import (
    End,
    WeightedPoint,
    WeightedProblem,
    descend_weighted,
)
from panelhet.core.grid import Grid, shared
from panelhet.core.regression import Within, within

# Bounds the search among trades of factors, in iterations times cells times factors.
_WORK_PER_START = 2e6


@dataclass(frozen=True, eq=False)
class Standardised:
    """The panel as the solvers want it: tall, with x orthonormal and y the OLS residual.

    Its coefficients θ are free of the regressors' units, and θ = 0 is OLS.
    """

    within: Within
    y: Array
    x: Array
    weights: Array | None
    flipped: bool

    def params(self, theta: Array) -> Array:
        return self.within.ols.params + self.within.ols.basis @ theta

    def start(self, solver: Solver) -> Array | None:
        if solver.start is None:
            return None
        ols = self.within.ols
        return np.linalg.solve(ols.basis, np.array(solver.start) - ols.params)

    def orient(self, values: Array) -> Array:
        """Turn a solver's panel to entities by periods."""
        return np.ascontiguousarray(flip(values)) if self.flipped else values

    def factors(self, long: Array, short: Array) -> Factors:
        return normalise(short, long) if self.flipped else normalise(long, short)


@shared
def standardise(grid: Grid, effects: str) -> Standardised:
    base = within(grid, effects)
    y, x = base.grid.remainder(base.ols.params), combine(base.ols.basis.T, base.grid.x)
    weights, flipped = grid.weights, grid.shape[0] < grid.shape[1]
    if flipped:
        y, x = np.ascontiguousarray(y.T), np.ascontiguousarray(flip(x))
        weights = None if weights is None else np.ascontiguousarray(weights.T)
    return Standardised(base, y, x, weights, flipped)


def normalise(loadings: Array, factors: Array) -> Factors:
    """Rotate so that f'f/T = I and λ'λ is diagonal; each factor's largest entry is positive."""
    if factors.shape[1] == 0:
        return Factors(loadings, factors)
    basis, root = np.linalg.qr(factors)
    loadings = loadings @ root.T
    rotation = leading_svd(loadings, factors.shape[1])[2]
    basis = basis @ rotation
    signs = np.sign(basis[np.abs(basis).argmax(axis=0), np.arange(basis.shape[1])])
    size = np.sqrt(len(basis))
    return Factors(loadings @ (rotation * signs / size), basis * signs * size)


@dataclass(frozen=True, eq=False)
class Solution:
    """Coefficients and factors of a standardised panel."""

    params: Array
    factors: Factors
    convergence: Convergence


@shared
def solve_complete(
    grid: Grid, n_factors: int, effects: str, solver: Solver
) -> tuple[Solution, Descent]:
    """Solve a panel whose weights are separable, and so only a change of scale."""
    panel = standardise(grid, effects)
    scale = None if panel.weights is None else np.sqrt(panel.weights)
    profile = Profile(weigh(panel.y, scale), weigh(panel.x, scale), n_factors)
    best, ends = search(profile, solver, panel.start(solver))
    long, short = best.point.scores, best.point.vectors
    if scale is not None:
        long, short = long / scale[:, :1], short / scale[:1].T * scale[0, 0]
    convergence = Convergence(best.converged, sum(end.converged for end in ends))
    return Solution(panel.params(best.point.theta), panel.factors(long, short), convergence), best


def _filled_profile(
    panel: Standardised, completer: Completer, n_factors: int, centre: bool
) -> Profile:
    """Return a complete stand-in for the panel, in which starts are cheap to screen."""
    filled = np.stack([completer.fill(values, n_factors) for values in (panel.y, *panel.x)])
    filled = completer.centre(filled) if centre else filled
    return Profile(filled[0], filled[1:], n_factors)


def solve_weighted(
    grid: Grid, n_factors: int, effects: str, solver: Solver
) -> tuple[Solution, WeightedPoint]:
    """Solve a panel with missing cells or any weights, starting at the minima of a stand-in."""
    panel = standardise(grid, effects)
    assert panel.weights is not None
    by_row, by_column = EFFECTS[effects][:: -1 if panel.flipped else 1]
    problem = WeightedProblem(panel.y, panel.x, panel.weights, by_row, by_column)
    completer = Completer(panel.weights, panel.y.shape)
    stand_in = _filled_profile(panel, completer, n_factors, effects == "twoway")
    own = panel.start(solver)
    thetas = [] if own is None else [own]
    thetas += [end.point.theta for end in search(stand_in, solver, None)[1]]
    observed = panel.weights > 0
    thin = min(observed.mean(axis=0).min(), observed.mean(axis=1).min()) < 0.5
    ends: list[End] = []
    for start in islice(_weighted_starts(problem, completer, thetas, n_factors), solver.n_starts):
        ends.append(descend_weighted(start, solver.maxiter, solver.tol))
        # Minima that differ in the factors alone come from thinly observed units.
        settled = not thin and all(end.converged for end in ends)
        work = sum(end.n_iter for end in ends) * observed.size * (n_factors + 1)
        if len(ends) >= len(thetas) and (settled or work > _WORK_PER_START * solver.n_starts):
            break
    point, converged, _ = min(ends, key=lambda end: end.point.value * (1 - 1e-10 * end.converged))
    minima = np.sort([end.point.value for end in ends if end.converged])
    n_minima = int(np.count_nonzero(np.diff(minima, prepend=-np.inf) > 1e-8 * point.value))
    rows, columns = np.nonzero(panel.orient(point.runaway))
    convergence = Convergence(converged, n_minima, (rows, columns) if len(rows) else None)
    long = point.loadings - by_column * point.loadings.mean(axis=0)
    factors = panel.factors(long, point.factors)
    return Solution(panel.params(point.theta), factors, convergence), point


def _weighted_starts(
    problem: WeightedProblem, completer: Completer, thetas: list[Array], n_factors: int
) -> Iterator[WeightedPoint]:
    """Yield each θ with its leading factors; then the first, with one traded for a later one."""
    for theta in thetas:
        yield WeightedPoint(problem, theta, _short_side(problem, completer, theta, n_factors))
    n_spare = min(4, problem.y.shape[1] - 1 - n_factors)
    wide = _short_side(problem, completer, thetas[0], n_factors + n_spare)
    width = wide.shape[1] - n_spare
    for traded, spare in product(range(n_factors), range(n_spare)):
        short = wide[:, :width].copy()
        short[:, -1 - traded] = wide[:, width + spare]
        yield WeightedPoint(problem, thetas[0], short)


def _short_side(
    problem: WeightedProblem, completer: Completer, theta: Array, n_factors: int
) -> Array:
    """Return the column effects and leading factors of the residual at θ, once filled."""
    filled = completer.fill(problem.y - combine(theta, problem.x), n_factors)
    left, right = completer.entity_scale, completer.period_scale
    effects = np.empty((0, filled.shape[1]))
    if problem.column_effects:
        effects = left.T @ filled / (left**2).sum()
        filled = filled - left * effects
    if problem.row_effects:
        filled = filled - (filled @ right.T) * right / (right**2).sum()
    return np.column_stack([effects.T, leading_svd(filled, n_factors)[2]]) / right.T


@shared
def solve_for_proxies(grid: Grid, n_factors: int, solver: Solver) -> Solution:
    """Fit factors beside two-way effects, in a way that converges with missing cells too."""
    if is_separable(grid.weights):
        return solve_complete(grid, n_factors, "twoway", solver)[0]
    panel = standardise(grid, "twoway")
    completer = Completer(panel.weights, panel.y.shape)
    stand_in = _filled_profile(panel, completer, n_factors, True)
    theta = search(stand_in, solver, panel.start(solver))[0].point.theta
    found = completer.fit(panel.y, stand_in.x, theta, n_factors, maxiter=solver.maxiter)
    left, values, right = leading_svd(completer.centre(found.filled), n_factors)
    long, short = left * values / completer.entity_scale, right / completer.period_scale.T
    return Solution(
        panel.params(found.theta), panel.factors(long, short), Convergence(found.converged)
    )
