"""The least squares estimator with interactive fixed effects."""

from dataclasses import dataclass, replace

import numpy as np

from panelhet.core.absorbed import Cells
from panelhet.core.arrays import Array, combine, inner, weigh
from panelhet.core.effects.additive import is_two_sided
from panelhet.core.effects.sides import all_terms, known_terms
from panelhet.core.effects.sparse_effects import SparseEffects
from panelhet.core.estimate import Convergence, Estimate, Factors
from panelhet.core.estimator import Estimator, Solver, minimum_cells
from panelhet.core.factors.factor_operators import FactorOperators, annihilate, factor_operators
from panelhet.core.factors.instrumented import search_endogenous
from panelhet.core.factors.minimum import Solution, hold_complete, solve_complete, standardise
from panelhet.core.factors.profile import Point
from panelhet.core.factors.weighted.curvature import profiled
from panelhet.core.factors.weighted.variable_projection import WeightedPoint
from panelhet.core.factors.weighted_minimum import hold_weighted, solve_weighted
from panelhet.core.grid import Grid, shared
from panelhet.core.linear import Transformation, linear_estimate
from panelhet.core.regression import regress, within


@dataclass(frozen=True)
class LeastSquares(Estimator):
    """Bai's estimator; with no factors, plain fixed effects or OLS."""

    n_factors: int
    effects: str = "twoway"

    @property
    def minimum(self) -> tuple[int, int]:
        return minimum_cells(self.n_factors, self.effects)

    def fit(self, grid: Grid, solver: Solver) -> Estimate:
        return fit_least_squares(grid, self.n_factors, self.effects, solver)

    def heterogeneity_at(
        self, cells: Cells, fitted: Array, grid: Grid, estimate: Estimate
    ) -> Array:
        """Carry the effects and factors into other cells, as far as the data determine them."""
        inside = super().heterogeneity_at(cells, fitted, grid, estimate)
        # Where a small weight holds the fit, it and not the data decide what missing cells get.
        held = estimate.convergence is not None and estimate.convergence.runaway is not None
        if held or not estimate.converged or not np.isnan(inside).any():
            return inside
        found, terms = estimate.factors, all_terms(grid, self.effects)
        product = np.zeros(grid.shape) if found is None else found.loadings @ found.factors.T
        outside = product[cells.rows, cells.columns]
        if terms:
            outside += SparseEffects(terms, grid.cell_weights).predict(fitted - product, cells)
        return np.where(np.isnan(inside), outside, inside)


@shared
def fit_least_squares(grid: Grid, n_factors: int, effects: str, solver: Solver) -> Estimate:
    """Minimise the weighted sum of squares over β, the known terms and ``n_factors`` factors."""
    grid = grid.sharing()
    if n_factors == 0:
        return _without_factors(grid, effects)
    if grid.instruments is not None:
        return _instrumented(grid, n_factors, effects, solver)
    if is_two_sided(grid, effects):
        solution, best = solve_complete(grid, n_factors, effects, solver)
        return _estimate(grid, effects, solution, best.point)
    return _estimate(grid, effects, *solve_weighted(grid, n_factors, effects, solver))


def least_squares_at(
    grid: Grid,
    n_factors: int,
    effects: str,
    solver: Solver,
    params: Array,
    near: Factors | None,
    like: Convergence | None = None,
) -> Estimate:
    """Fit all but β, which is held at ``params``. A search for factors starts from ``near``.

    The influence weights are H⁻¹wX̃, for half the Hessian H of the profiled objective there.
    If the search that ended ``like`` this needed the small weight, so does this one.
    """
    if n_factors == 0:
        resid = within(grid, effects).grid.remainder(params)
        return replace(
            fit_least_squares(grid, 0, effects, solver), params=params, resid=resid, remainder=resid
        )
    if is_two_sided(grid, effects):
        return _estimate(grid, effects, *hold_complete(grid, n_factors, effects, params))
    runaway = None if like is None else like.runaway
    return _estimate(
        grid, effects, *hold_weighted(grid, n_factors, effects, solver, params, near, runaway)
    )


def _without_factors(grid: Grid, effects: str) -> Estimate:
    base = within(grid, effects)
    none = Factors(np.empty((grid.shape[0], 0)), np.empty((grid.shape[1], 0)))
    operators, dimension, hidden = _room(grid, effects, none)
    estimate = linear_estimate(base.grid, base.grid, Transformation(operators, dimension, ""))
    return replace(estimate, paper_dimension=None if grid.instruments else grid.nobs, hidden=hidden)


def _estimate(
    grid: Grid, effects: str, solution: Solution, point: Point | WeightedPoint
) -> Estimate:
    base, factors = within(grid, effects), solution.factors
    remainder, n_factors = base.grid.remainder(solution.params), factors.factors.shape[1]
    if isinstance(point, Point):
        resid = remainder - factors.loadings @ factors.factors.T
        regressors = annihilate(base.grid.x, factors, grid.weights)
        hessian: Array | None = point.hessian
    else:
        panel = standardise(grid, effects)
        resid = panel.orient(point.problem.cells.on_grid(point.resid))
        projected, hessian = profiled(point, solution.convergence.converged)
        regressors = combine(np.linalg.inv(base.ols.basis).T, panel.orient(projected))
    absorber, remedy = f"the {n_factors} factors", "Use fewer factors, or remove the term."
    projected_grid = Grid(resid, regressors, grid.weights, grid.names)
    inverse = regress(projected_grid, 1e-3 * base.norms, absorber, remedy).basis
    # Away from a minimum the curvature means nothing, and X̃'X̃ stands in for it.
    if hessian is not None and np.linalg.eigvalsh(hessian)[0] > 0:
        inverse = base.ols.basis @ np.linalg.inv(np.linalg.cholesky(hessian)).T
    operators, dimension, hidden = _room(grid, effects, factors)
    return Estimate(
        solution.params,
        combine(inverse @ inverse.T, weigh(regressors, grid.weights)),
        regressors,
        resid,
        remainder,
        operators,
        dimension,
        noise_trace=dimension,
        paper_dimension=grid.nobs - factor_parameters(grid.shape, n_factors, 0),
        factors=factors,
        convergence=solution.convergence,
        hidden=hidden,
    )


def _room(
    grid: Grid, effects: str, factors: Factors
) -> tuple[FactorOperators, int, tuple[int, int, int]]:
    """Return the operators, the dimensions that are left, and the parameters hidden from them."""
    known, rank = known_terms(grid, effects), within(grid, effects).rank
    n_known = known.loadings.rank + known.factors.rank
    dimension = grid.nobs - rank - factor_parameters(grid.shape, factors.factors.shape[1], n_known)
    on_sides = grid.y.size - (grid.shape[0] - known.loadings.rank) * (
        grid.shape[1] - known.factors.rank
    )
    hidden = 0, 0, max(0, rank - on_sides)
    return factor_operators(known, factors, grid.weights), dimension, hidden


def _instrumented(grid: Grid, n_factors: int, effects: str, solver: Solver) -> Estimate:
    """Find the endogenous coefficients, and then the others by least squares given them."""
    assert grid.instruments is not None

    def inner_fit(trial: Grid, how: Solver) -> tuple[Array, Array]:
        fit = fit_least_squares(trial, n_factors, effects, how)
        return fit.params, fit.regressors

    found = search_endogenous(grid, n_factors, effects, inner_fit, solver)
    last = trial = fit_least_squares(found.trial, n_factors, effects, found.solver)
    endogenous, n_own = (
        list(grid.instruments.endogenous),
        len(trial.params) - len(grid.instruments.z),
    )
    params, influence = found.params.copy(), np.empty_like(grid.x)
    influence[endogenous] = combine(found.response, trial.influence[n_own:])
    if n_own:
        own = np.setdiff1d(np.arange(len(params)), endogenous)
        given = replace(found.trial, x=grid.x[own], names=found.trial.names[:n_own], memo=None)
        last = fit_least_squares(
            given, n_factors, effects, replace(solver, start=tuple(params[own]))
        )
        passed_on = combine(inner(last.influence, grid.x[endogenous]), influence[endogenous])
        params[own], influence[own] = last.params, last.influence - passed_on
    fit = least_squares_at(grid, n_factors, effects, solver, params, last.factors, last.convergence)
    projected = grid.unstacked(
        np.concatenate([fit.resid[None], fit.regressors, trial.regressors[n_own:]])
    )
    how = Transformation(fit.operators, fit.dimension, f"the {n_factors} factors")
    assert last.convergence is not None
    converged = found.converged and last.converged and not found.at_jump
    return replace(
        fit,
        influence=influence,
        first_stages=linear_estimate(within(grid, effects).grid, projected, how).first_stages,
        paper_dimension=None,
        convergence=replace(last.convergence, converged=converged),
    )


def factor_parameters(shape: tuple[int, int], n_factors: int, n_known: int) -> int:
    """Count the free parameters of λf' beside so many known loadings and factors."""
    return n_factors * (sum(shape) - n_factors - n_known)
