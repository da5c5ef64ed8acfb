"""The minimum of a panel with missing cells, any weights, or terms that lie on neither side."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, product

import numpy as np

from panelhet.core.absorbed import entity_effects, entity_slopes
from panelhet.core.arrays import Array, combine
from panelhet.core.effects.sides import known_terms
from panelhet.core.effects.sparse_effects import Dummies
from panelhet.core.estimate import Convergence, Factors
from panelhet.core.estimator import Solver
from panelhet.core.factors.completion import Completer
from panelhet.core.factors.minimum import Solution, Standardised, standardise
from panelhet.core.factors.profile import Profile
from panelhet.core.factors.spectrum import leading_svd
from panelhet.core.factors.starts import search
from panelhet.core.factors.variable_projection import (
    End,
    WeightedPoint,
    WeightedProblem,
    descend_weighted,
)
from panelhet.core.grid import Grid, shared

# Bounds the search among trades of factors, in iterations times cells times factors.
_WORK_PER_START = 2e6
# Beyond this many groups, the rows' small regressions cost more than sparse dummies do.
_MOST_ROW_GROUPS = 16


def filled_profile(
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
    problem, completer = _problem(grid, effects), Completer(panel.weights, panel.y.shape)
    stand_in = filled_profile(panel, completer, n_factors, effects == "twoway")
    own = panel.start(solver)
    thetas = [] if own is None else [own]
    thetas += [end.point.theta for end in search(stand_in, solver, None)[1]]
    observed = problem.weights > 0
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
    return _solution(grid, effects, point, converged, n_minima), point


def hold_weighted(
    grid: Grid, n_factors: int, effects: str, solver: Solver, params: Array, near: Factors | None
) -> tuple[Solution, WeightedPoint]:
    """Find the best factors at given coefficients, starting from those of ``near`` if given."""
    panel, problem = standardise(grid, effects), _problem(grid, effects)
    theta = panel.theta(params)
    if near is None:
        short = _short_side(problem, Completer(panel.weights, panel.y.shape), theta, n_factors)
    else:
        factors = near.loadings if panel.flipped else near.factors
        short = np.hstack([np.zeros((len(factors), int(problem.column_effects))), factors])
    start = WeightedPoint(problem, theta, short)
    point, converged, _ = descend_weighted(start, solver.maxiter, solver.tol, hold=True)
    return _solution(grid, effects, point, converged, None), point


@shared
def _problem(grid: Grid, effects: str) -> WeightedProblem:
    """Divide the known terms among those of the rows, the columns' effects, and sparse dummies."""
    panel, known = standardise(grid, effects), known_terms(grid, effects)
    rows, columns = (
        (known.loadings, known.factors) if panel.flipped else (known.factors, known.loadings)
    )
    weights = np.ones(panel.y.shape) if panel.weights is None else panel.weights
    terms = [term.flipped() if panel.flipped else term for term in known.others]
    own = rows.dense()
    if rows.n_groups > _MOST_ROW_GROUPS:
        assert rows.groups is not None
        terms.append(replace(entity_effects(*weights.shape), period_codes=rows.groups[None]))
        own = rows.columns
    terms += [term.flipped() for term in entity_slopes(weights.shape[1], columns.columns)]
    if columns.blocks is not None:
        by_block = replace(entity_effects(*weights.shape[::-1]), period_codes=columns.blocks[None])
        terms.append(by_block.flipped())
    dummies = Dummies(terms, weights > 0).on_grid(weights.shape) if terms else None
    return WeightedProblem(panel.y, panel.x, weights, own, columns.n_groups == 1, dummies)


def _solution(
    grid: Grid, effects: str, point: WeightedPoint, converged: bool, n_minima: int | None
) -> Solution:
    panel, known = standardise(grid, effects), known_terms(grid, effects)
    rows, columns = np.nonzero(panel.orient(point.runaway))
    convergence = Convergence(converged, n_minima, (rows, columns) if len(rows) else None)
    long, short = (
        (known.factors, known.loadings) if panel.flipped else (known.loadings, known.factors)
    )
    factors = panel.factors(long.remove(point.loadings, -2), short.remove(point.factors, -2))
    return Solution(panel.params(point.theta), factors, convergence)


def _weighted_starts(
    problem: WeightedProblem, completer: Completer, thetas: list[Array], n_factors: int
) -> Iterator[WeightedPoint]:
    """Yield each θ with its leading factors; then the first, with one traded for a later one."""
    for theta in thetas:
        yield WeightedPoint(problem, theta, _short_side(problem, completer, theta, n_factors))
    n_spare = min(4, problem.y.shape[1] - max(1, problem.known.shape[1]) - n_factors)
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
    known = np.linalg.qr(problem.known * right.T)[0]
    filled = filled - (filled @ known) @ known.T
    return np.column_stack([effects.T, leading_svd(filled, n_factors)[2]]) / right.T
