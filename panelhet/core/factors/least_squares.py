"""The least squares estimator with interactive fixed effects."""

from dataclasses import dataclass

import numpy as np

from panelhet.core.additive import EFFECTS, TwoWayEffects, is_separable, means
from panelhet.core.arrays import Array, combine, weigh, with_constant
from panelhet.core.estimate import Estimate, Factors
from panelhet.core.estimator import Estimator, Solver, minimum_cells
from panelhet.core.factors.factor_operators import FactorOperators
from panelhet.core.factors.minimum import solve_complete, solve_weighted, standardise
from panelhet.core.grid import Grid, shared
from panelhet.core.regression import regress, triangular_root, within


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

    def extend(self, fitted: Array, grid: Grid, estimate: Estimate) -> Array:
        """Carry the effects and factors into missing cells, as far as they reach."""
        if grid.weights is None or not estimate.converged:
            return super().extend(fitted, grid, estimate)
        factors, effects = estimate.factors, self.effects
        product = np.zeros(grid.shape) if factors is None else factors.loadings @ factors.factors.T
        additive = fitted - product
        if effects == "twoway":
            both = TwoWayEffects(grid.weights)
            connected = both.rank == sum(grid.shape) - 1
            additive = both.fit(additive) if connected else np.full(grid.shape, np.nan)
        elif effects == "none":
            additive = np.zeros(grid.shape)
        else:
            additive = means(additive, grid.weights, -1 if effects == "entity" else -2)
        return np.where(grid.observed, fitted, additive + product)


@shared
def fit_least_squares(grid: Grid, n_factors: int, effects: str, solver: Solver) -> Estimate:
    """Minimise the weighted sum of squares over β, additive effects and ``n_factors`` factors."""
    grid = grid.sharing()
    base = within(grid, effects)
    params, convergence, hessian = base.ols.params, None, None
    factors = Factors(np.empty((grid.shape[0], 0)), np.empty((grid.shape[1], 0)))
    if n_factors == 0:
        regressors = base.grid.x
        resid = remainder = base.grid.remainder(params)
    elif is_separable(grid.weights):
        solution, best = solve_complete(grid, n_factors, effects, solver)
        params, factors, convergence = solution.params, solution.factors, solution.convergence
        remainder, hessian = base.grid.remainder(params), best.point.hessian
        resid = remainder - factors.loadings @ factors.factors.T
        regressors = _annihilate(base.grid.x, factors, grid.weights)
    else:
        solution, point = solve_weighted(grid, n_factors, effects, solver)
        params, factors, convergence = solution.params, solution.factors, solution.convergence
        panel = standardise(grid, effects)
        remainder, resid = base.grid.remainder(params), panel.orient(point.resid)
        hessian = point.profile_hessian() if convergence.converged else None
        projected = panel.orient(point.projected_regressors())
        regressors = combine(np.linalg.inv(base.ols.basis).T, projected)

    if n_factors:
        projected_grid = Grid(resid, regressors, grid.weights, grid.names)
        absorber, remedy = f"the {n_factors} factors", "Use fewer factors, or remove the term."
        inverse = regress(projected_grid, 1e-3 * base.norms, absorber, remedy).basis
    else:
        inverse = base.ols.basis
    # Away from a minimum the curvature means nothing, and X̃'X̃ stands in for it.
    if hessian is not None and np.linalg.eigvalsh(hessian)[0] > 0:
        inverse = base.ols.basis @ np.linalg.inv(np.linalg.cholesky(hessian)).T
    by_entity, by_period = EFFECTS[effects]
    dimension = grid.nobs - base.rank - factor_parameters(grid.shape, n_factors, effects)
    operators = FactorOperators(
        _orthonormal(with_constant(factors.loadings, by_period)),
        _orthonormal(with_constant(factors.factors, by_entity)),
        grid.weights,
    )
    return Estimate(
        params,
        combine(inverse @ inverse.T, weigh(regressors, grid.weights)),
        regressors,
        resid,
        remainder,
        operators,
        dimension,
        noise_trace=dimension,
        paper_dimension=grid.nobs - factor_parameters(grid.shape, n_factors, "none"),
        factors=factors if n_factors else None,
        convergence=convergence,
    )


def factor_parameters(shape: tuple[int, int], n_factors: int, effects: str) -> int:
    """Count the free parameters of λf' beside these additive effects."""
    return n_factors * (sum(shape) - n_factors - sum(EFFECTS[effects]))


def _orthonormal(columns: Array) -> Array:
    if columns.shape[1] == 0:
        return columns
    root = triangular_root(columns)
    if np.diag(root).all():
        return columns @ np.linalg.inv(root)
    return np.linalg.qr(columns)[0]


def _annihilate(x: Array, factors: Factors, weights: Array | None) -> Array:
    """Remove the loadings and the factors from each regressor, under separable weights."""
    by_entity = 1.0 if weights is None else np.sqrt(weights[:, :1])
    by_period = 1.0 if weights is None else np.sqrt(weights[:1].T)
    left = _orthonormal(factors.loadings * by_entity)
    right = _orthonormal(factors.factors * by_period)
    x = x - (x @ (right * by_period)) @ (right / by_period).T
    x -= (left / by_entity) @ ((left * by_entity).T @ x)
    return x
