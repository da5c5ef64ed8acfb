"""The minimum of a panel with missing cells, any weights, or terms that lie on neither side."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import compress, islice, product

import numpy as np
from scipy import sparse

from panelhet.core.absorbed import Absorbed, entity_effects
from panelhet.core.arrays import Array, combine
from panelhet.core.effects.sides import Projection, absorbed_effects
from panelhet.core.effects.sparse_effects import Dummies
from panelhet.core.estimate import Convergence, Factors
from panelhet.core.estimator import Solver
from panelhet.core.factors.completion import ROUGH, Completer
from panelhet.core.factors.minimum import Solution, Standardised, standardise
from panelhet.core.factors.profile import OptimizeResult, Profile
from panelhet.core.factors.spectrum import leading_svd
from panelhet.core.factors.starts import search
from panelhet.core.factors.weighted.cells import WeightedCells
from panelhet.core.factors.weighted.descent import descend_weighted
from panelhet.core.factors.weighted.variable_projection import WeightedPoint, WeightedProblem
from panelhet.core.factors.weighted.warm_start import warm_start
from panelhet.core.sample import Sample, shared

# Relative to an observed cell's. Much less stalls the search, and 1e-3 would bias β.
MISSING_CELL_PENALTY = 5e-6
_LARGER_PENALTIES = (1e-2, 1e-3, 1e-4)  # by way of which a search comes down to it
# Bounds the search among trades of factors, in iterations times cells times factors.
_WORK_PER_START = 2e6
# Beyond this many groups, a side's small regressions cost more than sparse dummies do.
_MOST_GROUPS = 16
# From so many factors on, Newton's steps are expensive enough to begin with cheaper ones.
_MANY_FACTORS = 8
_START_TOL = 1e-4  # the stand-in's minima are only starts
# Ends whose values are this close have diverged towards the same limit.
_SAME_LIMIT = 1e-4


def filled_profile(
    panel: Standardised, completer: Completer, n_factors: int, centre: bool, tol: float = ROUGH
) -> Profile:
    """Return a complete stand-in for the panel, in which starts are cheap to screen."""
    filled = np.stack([completer.fill(values, n_factors, tol) for values in (panel.y, *panel.x)])
    filled = completer.centre(filled) if centre else filled
    return Profile(filled[0], filled[1:], n_factors)


def solve_weighted(
    sample: Sample, n_factors: int, effects: str, solver: Solver
) -> tuple[Solution, WeightedPoint]:
    """Solve a panel with missing cells or any weights, starting at the minima of a stand-in."""
    panel, problem = standardise(sample, effects), _problem(sample, effects)
    completer = Completer(panel.index, panel.weights)
    # The more terms there are, the less the filling of any one moves a start.
    tol = ROUGH * np.sqrt(len(panel.x))
    stand_in = filled_profile(panel, completer, n_factors, effects == "twoway", tol)
    own, minima = panel.start(solver), search(stand_in, replace(solver, tol=_START_TOL), None)
    thetas = ([] if own is None else [own]) + [end.point.theta for end in minima]
    starts, ends = [], []
    for start in islice(_starts(panel, problem, completer, thetas, n_factors), solver.n_starts):
        starts.append(start)
        ends.append(descend_weighted(start, solver.maxiter, solver.tol))
        # Minima that differ in the factors alone come from thinly observed units.
        settled = not problem.cells.has_thin_units and all(end.converged for end in ends)
        if len(ends) >= len(thetas) and (settled or _out_of_work(ends, solver)):
            break
    return _finish(sample, effects, solver, starts[0], ends, fix_beta=False)


def weighted_at(
    sample: Sample,
    n_factors: int,
    effects: str,
    solver: Solver,
    params: Array,
    near: Factors | None,
    divergent_cells: tuple[Array, Array] | None,
) -> tuple[Solution, WeightedPoint]:
    """Find the best factors at given coefficients, starting from those of ``near`` if given.

    If there are known to be ``divergent_cells``, the penalty is used from the start.
    """
    panel, problem = standardise(sample, effects), _problem(sample, effects)
    theta = panel.theta(params)
    if near is None:
        completer = Completer(panel.index, panel.weights)
        short = _short_side(panel, problem, completer, theta, n_factors)
        start = WeightedPoint(problem, theta, short)
    else:
        start = _point_near(panel, problem, theta, near)
    if divergent_cells is not None:
        start = start.under(replace(problem, missing_cell_penalty=MISSING_CELL_PENALTY))
    end = descend_weighted(start, solver.maxiter, solver.tol, fix_beta=True)
    if divergent_cells is not None:
        return _solution(
            sample, effects, end.point, Convergence(end.converged, None, divergent_cells)
        ), end.point
    return _finish(sample, effects, solver, start, [end], fix_beta=True, fresh=near is None)


def _point_near(
    panel: Standardised, problem: WeightedProblem, theta: Array, near: Factors
) -> WeightedPoint:
    """Return the point with these factors, and the known terms that are best beside λf'."""
    long, short = (near.loadings, near.factors)[:: -1 if panel.index.is_flipped else 1]
    effects, phi = np.zeros((len(short), problem.known_long.shape[1])), None
    if effects.size or problem.dummies is not None:
        # Without factors the objective is quadratic, and a few steps solve it.
        rest = replace(problem, y=problem.y - problem.cells.product(long, short))
        found = descend_weighted(WeightedPoint(rest, theta, effects), 30, 1e-6, fix_beta=True).point
        effects, phi = found.effects, found.phi
    return WeightedPoint(problem, theta, np.hstack([effects, short]), phi)


def _out_of_work(ends: list[OptimizeResult[WeightedPoint]], solver: Solver) -> bool:
    point = ends[0].point
    size = np.prod(point.problem.cells.shape) * (point.factors.shape[1] + 1)
    return bool(sum(end.n_iter for end in ends) * size > _WORK_PER_START * solver.n_starts)


def _lowest_first(ends: list[OptimizeResult[WeightedPoint]]) -> list[OptimizeResult[WeightedPoint]]:
    return sorted(ends, key=lambda end: end.point.value * (1 - 1e-10 * end.converged))


def _finish(
    sample: Sample,
    effects: str,
    solver: Solver,
    start: WeightedPoint,
    ends: list[OptimizeResult[WeightedPoint]],
    fix_beta: bool,
    fresh: bool = True,
) -> tuple[Solution, WeightedPoint]:
    """Return the lowest end or, if that is no minimum, the lowest under the penalty."""
    best, divergent_cells = _lowest_first(ends)[0], None
    if not best.converged and not sample.index.is_balanced:
        held = _with_penalty(start, ends, solver, fix_beta, fresh)
        steady = _lowest_first([end for end in held if end.converged])
        if steady and not best.point.diverges:
            # The search may only have been slow, so see if the penalty can be let go.
            released = steady[0].point.under(start.problem)
            ends = [*ends, descend_weighted(released, solver.maxiter, solver.tol, fix_beta)]
            best = _lowest_first(ends)[0]
        if steady and not best.converged:
            reach = best.point.reach() * ~start.problem.cells.observed.to_grid(
                np.ones(sample.nobs, bool)
            )
            reach = reach.T if start.problem.cells.observed.is_flipped else reach
            rows, columns = np.nonzero(reach >= min(1, reach.max()))
            best, ends, divergent_cells = steady[0], steady, (rows, columns)
    minima = np.sort([end.point.value for end in ends if end.converged])
    n_minima = int(np.count_nonzero(np.diff(minima, prepend=-np.inf) > 1e-8 * best.point.value))
    convergence = Convergence(best.converged, None if fix_beta else n_minima, divergent_cells)
    return _solution(sample, effects, best.point, convergence), best.point


def _with_penalty(
    start: WeightedPoint,
    ends: list[OptimizeResult[WeightedPoint]],
    solver: Solver,
    fix_beta: bool,
    fresh: bool,
) -> list[OptimizeResult[WeightedPoint]]:
    """Descend from the start, if ``fresh`` by way of larger penalties, and then from the ends."""
    problem = replace(start.problem, missing_cell_penalty=MISSING_CELL_PENALTY)
    for weight in _LARGER_PENALTIES if fresh else ():
        start = start.under(replace(problem, missing_cell_penalty=weight))
        start = descend_weighted(start, solver.maxiter, max(solver.tol, 1e-3), fix_beta).point
    held: list[OptimizeResult[WeightedPoint]] = []
    points = [end.point for end in _lowest_first(ends)]
    rises = np.diff([point.value for point in points], prepend=-np.inf)
    for point in [start, *compress(points, rises > _SAME_LIMIT * points[0].value)]:
        held.append(descend_weighted(point.under(problem), solver.maxiter, solver.tol, fix_beta))
        if any(end.converged for end in held) and (not fresh or _out_of_work(held, solver)):
            break
    return held


@shared
def _problem(sample: Sample, effects: str) -> WeightedProblem:
    """Divide the known terms among those of the rows, those of the columns, and sparse dummies."""
    panel, known = standardise(sample, effects), absorbed_effects(sample, effects)
    long, short = _sides(sample, effects)
    cells = WeightedCells(panel.index, sample.row_weights)
    terms = [term.flipped() if panel.index.is_flipped else term for term in known.others]
    of_rows, by_column_group = _columns_and_terms(short, cells.shape[0])
    of_columns, by_row_group = _columns_and_terms(long, cells.shape[1])
    terms += by_column_group + [term.flipped() for term in by_row_group]
    dummies = None
    if terms:
        entries = Dummies(terms, panel.index).matrix.tocoo()
        places = cells.to_rows(np.arange(len(cells.index)))[entries.row]
        shape = len(cells.index), entries.shape[1]
        dummies = sparse.csr_array((entries.data, (places, entries.col)), shape)
    y, x = cells.from_rows(panel.y), cells.from_rows(panel.x)
    return WeightedProblem(cells, y, x, of_rows, of_columns, dummies)


def _sides(sample: Sample, effects: str) -> tuple[Projection, Projection]:
    """Return the known terms' span on the long side, and on the short one."""
    known = absorbed_effects(sample, effects)
    if standardise(sample, effects).index.is_flipped:
        return known.factors, known.loadings
    return known.loadings, known.factors


def _columns_and_terms(side: Projection, n_opposite: int) -> tuple[Array, list[Absorbed]]:
    """Return a side as columns, and as a term if it has too many groups for that."""
    if side.groups is None or side.n_groups <= _MOST_GROUPS:
        return side.dense(), []
    by_group = replace(entity_effects(n_opposite, len(side.groups)), period_codes=side.groups)
    return side.columns, [by_group]


def _solution(
    sample: Sample, effects: str, point: WeightedPoint, convergence: Convergence
) -> Solution:
    panel, (long, short) = standardise(sample, effects), _sides(sample, effects)
    factors = panel.factors(long.remove(point.loadings, -2), short.remove(point.factors, -2))
    return Solution(panel.params(point.theta), factors, convergence)


def _starts(
    panel: Standardised,
    problem: WeightedProblem,
    completer: Completer,
    thetas: list[Array],
    n_factors: int,
) -> Iterator[WeightedPoint]:
    """Yield each θ with its leading factors; then the first, with one traded for a later one."""
    is_expensive = problem.cells.is_ample and n_factors >= _MANY_FACTORS and problem.dummies is None
    for theta in thetas:
        start = theta, _short_side(panel, problem, completer, theta, n_factors)
        yield WeightedPoint(problem, *(warm_start(problem, *start) if is_expensive else start))
    n_spare = min(4, panel.index.shape[1] - max(1, problem.known_short.shape[1]) - n_factors)
    wide = _short_side(panel, problem, completer, thetas[0], n_factors + n_spare)
    width = wide.shape[1] - n_spare
    for traded, spare in product(range(n_factors), range(n_spare)):
        short = wide[:, :width].copy()
        short[:, -1 - traded] = wide[:, width + spare]
        yield WeightedPoint(problem, thetas[0], short)


def _short_side(
    panel: Standardised, problem: WeightedProblem, completer: Completer, theta: Array, rank: int
) -> Array:
    """Return the columns' own coefficients and the leading factors of the filled residual at θ."""
    filled = completer.fill(panel.y - combine(theta, panel.x), rank)
    long, right = problem.known_long * completer.entity_scale, completer.period_scale
    effects = np.linalg.solve(long.T @ long, long.T @ filled)
    filled = filled - long @ effects
    known = np.linalg.qr(problem.known_short * right.T)[0]
    filled = filled - (filled @ known) @ known.T
    return np.column_stack([effects.T, leading_svd(filled, rank)[2]]) / right.T
