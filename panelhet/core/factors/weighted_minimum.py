"""The minimum of a panel with missing cells, any weights, or terms that lie on neither side."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import compress, islice, product
from typing import Any

import numpy as np
from scipy import sparse

from panelhet.core.absorbed import Absorbed
from panelhet.core.arrays import Array, combine
from panelhet.core.effects.sides import Projection, absorbed_effects
from panelhet.core.effects.sparse_effects import Dummies
from panelhet.core.estimate import Convergence, Factors
from panelhet.core.estimator import Solver
from panelhet.core.factors.completion import ROUGH, Completer
from panelhet.core.factors.filled import without_span
from panelhet.core.factors.minimum import Solution, Standardised, standardise
from panelhet.core.factors.profile import FilledProfile, OptimizeResult, Profile, lowest_first
from panelhet.core.factors.spectrum import leading_svd
from panelhet.core.factors.starts import search
from panelhet.core.factors.weighted.cells import WeightedCells
from panelhet.core.factors.weighted.descent import descend_weighted, warm_start
from panelhet.core.factors.weighted.variable_projection import WeightedPoint, WeightedProblem
from panelhet.core.observations import SharedCells
from panelhet.core.regression import within
from panelhet.core.sample import Sample, shared

# Relative to an observed cell's. Much less stalls the search, and 1e-3 would bias β.
MISSING_CELL_PENALTY = 5e-6
_LARGER_PENALTIES = (1e-2, 1e-3, 1e-4)  # by way of which a search comes down to it
_EXTENSIONS = 3  # times ``maxiter``, by which the first descent under the penalty may go on
# Bounds the search among trades of factors, in iterations times cells times factors.
_WORK_PER_START = 2e6
# Beyond this many groups, a side's small regressions cost more than sparse dummies do.
_MOST_GROUPS = 16
# From so many factors on, Newton's steps are expensive enough to begin with cheaper ones.
_MANY_FACTORS = 8
_START_TOL, _PASSING_TOL = 1e-4, 1e-3  # the minima of the stand-in, and under larger penalties
_SPARE_FACTORS = 4  # weaker components, each of which may replace a factor in a further start
# Ends whose values are this close have diverged towards the same limit.
_SAME_LIMIT = 1e-4

_Result = OptimizeResult[WeightedPoint]


def filled_profile(
    panel: Standardised, completer: Completer, n_factors: int, centre: bool, tol: float = ROUGH
) -> Profile | FilledProfile:
    """Return a complete stand-in for the panel, in which starts are cheap to screen."""
    filled: Any = [completer.fill(values, n_factors, tol) for values in (panel.y, *panel.x)]
    filled = [*map(completer.centre, filled)] if centre else filled
    if panel.index.is_dense:
        stack = np.array(filled, order="C")
        return Profile(stack[0], stack[1:], n_factors, panel.rest)
    return FilledProfile(filled, n_factors, panel.rest)


class WeightedSearch:
    """Least squares on one sample, by descents from several starts."""

    def __init__(self, sample: Sample, n_factors: int, effects: str, solver: Solver) -> None:
        self._rank, self._effects, self._solver = n_factors, effects, solver
        self._panel = standardise(sample, effects)
        self._problem, self._known, _ = _problem(sample, effects)

    def solve(self) -> tuple[Solution, WeightedPoint]:
        """Find the lowest minimum, starting at those of a complete stand-in."""
        panel, solver = self._panel, self._solver
        # The more terms there are, the less the filling of any one moves a start.
        tol, centre = ROUGH * np.sqrt(len(panel.x)), self._effects == "twoway"
        stand_in = filled_profile(panel, self._completer, self._rank, centre, tol)
        own, minima = panel.start(solver), search(stand_in, replace(solver, tol=_START_TOL), None)
        thetas = ([] if own is None else [own]) + [end.point.theta for end in minima]
        starts, ends = [], []
        for start in islice(self._starts(thetas), solver.n_starts):
            starts.append(start)
            ends.append(self._descend(start, fix_beta=False))
            # Minima that differ in the factors alone come from thinly observed units.
            settled = not self._problem.cells.has_thin_units and all(e.converged for e in ends)
            if len(ends) >= len(thetas) and (settled or self._out_of_work(ends)):
                break
        return self._finish(starts[0], ends, fix_beta=False, fresh=True)

    def at(
        self, params: Array, near: Factors | None, like: Convergence | None
    ) -> tuple[Solution, WeightedPoint]:
        """Find the best factors at given coefficients, as `least_squares_at` describes."""
        theta = self._panel.theta(params)
        if near is None:
            start = WeightedPoint(self._problem, theta, self._short_side(theta, self._rank))
        else:
            start = self._point_near(theta, near)
        if like is None or like.divergent_cells is None:
            return self._finish(start, [self._descend(start, True)], True, fresh=near is None)
        end = self._descend(start.under(MISSING_CELL_PENALTY), fix_beta=True)
        return self._solution(end, None, like.divergent_cells)

    @cached_property
    def _completer(self) -> Completer:
        return Completer(self._panel.index, self._panel.weights)

    def _starts(self, thetas: list[Array]) -> Iterator[WeightedPoint]:
        """Yield each θ with its leading factors; then the first, with a weaker one for one."""
        problem, rank = self._problem, self._rank
        is_expensive = problem.cells.is_ample and rank >= _MANY_FACTORS and problem.dummies is None
        for theta in thetas:
            start = theta, self._short_side(theta, rank)
            yield WeightedPoint(problem, *(warm_start(problem, *start) if is_expensive else start))
        n_free = problem.cells.shape[1] - max(1, problem.known_short.shape[1]) - rank
        n_spare = min(_SPARE_FACTORS, n_free)
        wide = self._short_side(thetas[0], rank + n_spare)
        width = wide.shape[1] - n_spare
        for traded, spare in product(range(rank), range(n_spare)):
            short = wide[:, :width].copy()
            short[:, -1 - traded] = wide[:, width + spare]
            yield WeightedPoint(problem, thetas[0], short)

    def _short_side(self, theta: Array, rank: int) -> Array:
        """Return the columns' own coefficients, and the filled residual's leading factors."""
        problem, completer = self._problem, self._completer
        filled = completer.fill(self._panel.y - combine(theta, self._panel.x), rank)
        long, right = problem.known_long * completer.entity_scale, completer.period_scale
        effects = np.linalg.solve(long.T @ long, long.T @ filled)
        filled = without_span(filled.T, np.linalg.qr(long)[0]).T
        filled = without_span(filled, np.linalg.qr(problem.known_short * right.T)[0])
        return np.column_stack([effects.T, leading_svd(filled, rank)[2]]) / right.T

    def _point_near(self, theta: Array, near: Factors) -> WeightedPoint:
        """Return the point with these factors, and the known terms that are best beside λf'."""
        problem, (long, short) = self._problem, self._panel.oriented(near.loadings, near.factors)
        effects, phi = np.zeros((len(short), problem.known_long.shape[1])), None
        if effects.size or problem.dummies is not None:
            # Without factors the objective is quadratic, and a few steps solve it.
            left = replace(problem, y=problem.y - problem.cells.product(long, short))
            found = descend_weighted(WeightedPoint(left, theta, effects), 30, 1e-6, True).point
            effects, phi = found.effects, found.phi
        return WeightedPoint(problem, theta, np.hstack([effects, short]), phi)

    def _descend(self, start: WeightedPoint, fix_beta: bool, tol: float = 0.0) -> _Result:
        return descend_weighted(start, self._solver.maxiter, max(self._solver.tol, tol), fix_beta)

    def _out_of_work(self, ends: list[_Result]) -> bool:
        work = sum(end.n_iter for end in ends) * self._panel.index.n_cells * (self._rank + 1)
        return bool(work > _WORK_PER_START * self._solver.n_starts)

    def _finish(
        self, start: WeightedPoint, ends: list[_Result], fix_beta: bool, fresh: bool
    ) -> tuple[Solution, WeightedPoint]:
        """Return the lowest end or, if that is no minimum, the lowest under the penalty."""
        best, divergent_cells = lowest_first(ends)[0], None
        if not best.converged and not self._panel.index.is_balanced:
            steady = [e for e in self._with_penalty(start, ends, fix_beta, fresh) if e.converged]
            if steady and not best.point.diverges:
                # The search may only have been slow, so see if the penalty can be let go.
                ends = [*ends, self._descend(steady[0].point.under(0.0), fix_beta)]
                best = lowest_first(ends)[0]
            if steady and not best.converged:
                best, ends, divergent_cells = steady[0], steady, best.point.divergent_cells()
        minima = np.sort([end.point.value for end in ends if end.converged])
        n_minima = int(np.count_nonzero(np.diff(minima, prepend=-np.inf) > 1e-8 * best.point.value))
        return self._solution(best, None if fix_beta else n_minima, divergent_cells)

    def _with_penalty(
        self, start: WeightedPoint, ends: list[_Result], fix_beta: bool, fresh: bool
    ) -> list[_Result]:
        """Descend from the start, if ``fresh`` by way of larger penalties, and from the ends."""
        for penalty in _LARGER_PENALTIES if fresh else ():
            start = self._descend(start.under(penalty), fix_beta, _PASSING_TOL).point
        held, points = [], [end.point for end in lowest_first(ends)]
        rises = np.diff([point.value for point in points], prepend=-np.inf)
        for point in [start, *compress(points, rises > _SAME_LIMIT * points[0].value)]:
            held.append(self._descend(point.under(MISSING_CELL_PENALTY), fix_beta))
            # In a large panel many loadings settle one after another. Going on beats a new start.
            for _ in range(_EXTENSIONS * (len(held) == 1 and points[0].diverges)):
                if not held[0].converged:
                    more = self._descend(held[0].point, fix_beta)
                    held[0] = replace(more, n_iter=held[0].n_iter + more.n_iter)
            if any(end.converged for end in held) and (not fresh or self._out_of_work(held)):
                break
        else:
            if fresh:  # where a diverging fit happened to stop should not decide among minima
                drawn_in = self._descend(
                    points[0].under(_LARGER_PENALTIES[-1]), fix_beta, _PASSING_TOL
                )
                held.append(self._descend(drawn_in.point.under(MISSING_CELL_PENALTY), fix_beta))
        return lowest_first(held)

    def _solution(
        self, end: _Result, n_minima: int | None, divergent_cells: tuple[Array, Array] | None
    ) -> tuple[Solution, WeightedPoint]:
        point, panel, (long, short) = end.point, self._panel, self._known
        factors = panel.factors(long.remove(point.loadings, -2), short.remove(point.factors, -2))
        convergence = Convergence(end.converged, n_minima, divergent_cells)
        return Solution(panel.params(point.theta), factors, convergence), point


def with_dummies(sample: Sample, effects: str, phi: Array) -> Sample:
    """Add the search's dummies to the deviations of y and x, with (1 + K, ·) coefficients."""
    levels = within(sample, effects).sample
    rows = levels.by_observation()
    variables = rows.stacked()
    variables[: len(phi)] += (_problem(sample, effects)[2] @ phi.T).T
    moved = rows.collapsed(variables)
    assert levels.shared_cells is not None and moved.shared_cells is not None
    rebased = replace(levels.shared_cells, basis=moved.shared_cells.basis)
    return replace(levels, shared_cells=rebased, deviations=moved.deviations)


@shared
def _problem(
    sample: Sample, effects: str
) -> tuple[WeightedProblem, tuple[Projection, Projection], Any]:
    """Divide the known terms among those of the rows, those of the columns, and sparse dummies.

    Also return their span on the long side and on the short one, and the dummies by observation.
    """
    panel, known = standardise(sample, effects), absorbed_effects(sample, effects)
    long, short = panel.oriented(known.loadings, known.factors)
    cells = WeightedCells(panel.index, sample.row_weights)
    terms = [term.flipped() if panel.index.is_flipped else term for term in known.others]
    of_rows, by_column_group = _columns_and_terms(short, cells.shape[0])
    of_columns, by_row_group = _columns_and_terms(long, cells.shape[1])
    terms += by_column_group + [term.flipped() for term in by_row_group]
    rows, rest = panel.within.sample.observations, panel.rest
    dummies = by_observation = None
    if terms or sample.absorbed_in_cells:
        terms = [term.flipped() if panel.index.is_flipped else term for term in terms]
        means = by_observation = Dummies(rows.terms(terms), rows.index).matrix
        if isinstance(rows, SharedCells):
            means, rest = _within_cells(rows, by_observation, panel.deviations)
        entries = means.tocoo()
        places = cells.to_rows(np.arange(len(cells.index)))[entries.row], entries.col
        dummies = sparse.csr_array((entries.data, places), (len(cells.index), entries.shape[1]))
    y, x = cells.from_rows(panel.y), cells.from_rows(panel.x)
    return (
        WeightedProblem(cells, y, x, of_rows, of_columns, dummies, rest),
        (long, short),
        by_observation,
    )


def _within_cells(rows: SharedCells, dummies: Any, deviations: Any) -> tuple[Any, Any]:
    """Return the dummies' cell means, and the cross-products within cells of y, x and them."""
    means, weighted = rows.averaging() @ dummies, sparse.diags_array(rows.row_weights) @ dummies
    own = dummies.T @ weighted - means.T @ sparse.diags_array(rows.cell_weights) @ means
    border = sparse.csr_array(deviations @ (rows.basis @ weighted))
    blocks = [[deviations @ deviations.T, border], [border.T, own]]
    return means, sparse.block_array(blocks, format="csr")


def _columns_and_terms(side: Projection, n_opposite: int) -> tuple[Array, list[Absorbed]]:
    """Return a side as columns, and as a term if it has too many groups for that."""
    if side.groups is None or side.n_groups <= _MOST_GROUPS:
        return side.dense(), []
    return side.columns, [Absorbed(np.arange(n_opposite), side.groups)]
