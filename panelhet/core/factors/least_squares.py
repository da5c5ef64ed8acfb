"""The least squares estimator with interactive fixed effects."""

from dataclasses import dataclass, replace

import numpy as np

from panelhet.core.absorbed import Cells
from panelhet.core.arrays import Array, combine, inner, weigh
from panelhet.core.effects.additive import is_two_sided
from panelhet.core.effects.sides import absorbed_effects, all_terms
from panelhet.core.effects.sparse_effects import SparseEffects
from panelhet.core.estimate import AbsorbedCounts, Convergence, Estimate, Factors
from panelhet.core.estimator import Estimator, Solver, minimum_cells
from panelhet.core.factors.factor_operators import annihilate, factor_operators
from panelhet.core.factors.instrumented import search_endogenous
from panelhet.core.factors.minimum import Solution, complete_at, solve_complete, standardise
from panelhet.core.factors.profile import Point
from panelhet.core.factors.weighted.curvature import profiled
from panelhet.core.factors.weighted.variable_projection import WeightedPoint
from panelhet.core.factors.weighted_minimum import WeightedSearch, with_dummies
from panelhet.core.regression import Transformation, linear_estimate, regress, within
from panelhet.core.sample import Sample, shared


@dataclass(frozen=True)
class LeastSquares(Estimator):
    """Bai's estimator; with no factors, plain fixed effects or OLS."""

    n_factors: int
    effects: str = "twoway"

    @property
    def minimum(self) -> tuple[int, int]:
        return minimum_cells(self.n_factors, self.effects)

    def fit(self, sample: Sample, solver: Solver) -> Estimate:
        return fit_least_squares(sample, self.n_factors, self.effects, solver)

    def heterogeneity_at(
        self, cells: Cells, fitted: Array, sample: Sample, estimate: Estimate
    ) -> Array:
        """Carry the effects and factors into other cells, as far as the data determine them."""
        inside = super().heterogeneity_at(cells, fitted, sample, estimate)
        # Where a penalty holds the fit, it and not the data decide what missing cells get.
        if estimate.divergent_cells or not estimate.converged or not np.isnan(inside).any():
            return inside
        found, terms = estimate.factors, all_terms(sample, self.effects)
        outside = np.zeros(len(inside))
        if found is not None:
            outside = np.einsum("nr,nr->n", found.loadings[cells.entity], found.factors[cells.time])
            fitted = fitted - sample.index.product(found.loadings, found.factors)
        if terms:
            outside += SparseEffects(terms, sample.index, sample.row_weights).predict(fitted, cells)
        return np.where(np.isnan(inside), outside, inside)


@shared
def fit_least_squares(sample: Sample, n_factors: int, effects: str, solver: Solver) -> Estimate:
    """Minimise the weighted sum of squares over β, the known terms and ``n_factors`` factors."""
    sample = sample.sharing()
    if n_factors == 0:
        return _without_factors(sample, effects)
    if sample.instruments is not None:
        return _instrumented(sample, n_factors, effects, solver)
    if is_two_sided(sample, effects) and not sample.absorbed_in_cells:
        return _estimate(sample, effects, *solve_complete(sample, n_factors, effects, solver))
    return _estimate(sample, effects, *WeightedSearch(sample, n_factors, effects, solver).solve())


def least_squares_at(
    sample: Sample,
    n_factors: int,
    effects: str,
    solver: Solver,
    params: Array,
    near: Factors | None,
    like: Convergence | None = None,
) -> Estimate:
    """Fit all but β, which is fixed at ``params``. A search for factors starts from ``near``.

    The influence weights are H⁻¹wX̃, for half the Hessian H of the profiled objective there.
    If the search that ended ``like`` this needed the penalty, so does this one.
    """
    if n_factors == 0:
        resid = within(sample, effects).sample.pooled().y_minus_xb(params)
        fit = fit_least_squares(sample, 0, effects, solver)
        return replace(fit, params=params, resid=resid, y_minus_xb=resid)
    if is_two_sided(sample, effects) and not sample.absorbed_in_cells:
        return _estimate(sample, effects, *complete_at(sample, n_factors, effects, params))
    search = WeightedSearch(sample, n_factors, effects, solver)
    return _estimate(sample, effects, *search.at(params, near, like))


def _without_factors(sample: Sample, effects: str) -> Estimate:
    base = within(sample, effects)
    none = Factors(np.empty((sample.shape[0], 0)), np.empty((sample.shape[1], 0)))
    how, n_absorbed = _transformation(sample, effects, none)
    estimate = linear_estimate(base.sample, base.sample, how)
    paper_df = None if sample.instruments else len(sample.observations)
    return replace(estimate, paper_df=paper_df, n_absorbed=n_absorbed)


def _estimate(
    sample: Sample, effects: str, solution: Solution, point: Point | WeightedPoint
) -> Estimate:
    base, factors = within(sample, effects), solution.factors
    levels, n, n_factors = base.sample, sample.nobs, factors.factors.shape[1]
    basis = standardise(sample, effects).basis
    if isinstance(point, Point):
        resid = levels.y_minus_xb(solution.params)
        resid -= sample.index.product(factors.loadings, factors.factors)
        regressors = annihilate(sample.index, base.sample.x, factors, sample.weights)
        hessian: Array | None = point.hessian
    else:
        resid = point.problem.cells.to_rows(point.resid)
        projected, phi, hessian = profiled(point, solution.convergence.converged)
        to_terms = np.linalg.inv(basis).T
        regressors = combine(to_terms, projected)
        if sample.absorbed_in_cells:
            of_y = (to_terms @ phi).T @ solution.params - point.phi
            levels = with_dummies(sample, effects, np.vstack([of_y, to_terms @ phi]))
    pooled = levels.pooled()
    y_minus_xb, rows = pooled.y_minus_xb(solution.params), levels.observations
    if levels.shared_cells is not None:  # no factor touches the deviations
        resid = np.append(resid, y_minus_xb[n:])
        regressors = np.hstack([regressors, pooled.x[:, n:]])
    absorber, remedy = f"the {n_factors} factors", "Use fewer factors, or remove the term."
    projected_sample = Sample(sample.index, resid, regressors, pooled.weights, sample.names)
    inverse = regress(projected_sample, 1e-3 * base.norms, absorber, remedy).basis
    # Away from a minimum the curvature means nothing, and X̃'X̃ stands in for it.
    if hessian is not None and (np.linalg.eigvalsh(hessian) > 0).all():
        inverse = basis @ np.linalg.inv(np.linalg.cholesky(hessian)).T
    how, n_absorbed = _transformation(sample, effects, factors)
    return Estimate(
        solution.params,
        combine(inverse @ inverse.T, weigh(regressors, pooled.weights)),
        regressors,
        resid,
        y_minus_xb,
        how.operators,
        how.df_after_effects + rows.df,
        noise_trace=how.df_after_effects + rows.df,
        shared_cells=levels.shared_cells,
        paper_df=len(rows) - factor_parameters(sample.shape, n_factors, 0),
        factors=factors,
        convergence=solution.convergence,
        n_absorbed=n_absorbed,
    )


def _transformation(
    sample: Sample, effects: str, factors: Factors
) -> tuple[Transformation, AbsorbedCounts]:
    """Describe what the effects and factors remove, and count what its operators leave out."""
    known, rank = absorbed_effects(sample, effects), within(sample, effects).rank
    (n_entities, n_periods), n_factors = sample.shape, factors.factors.shape[1]
    n_loadings, n_series = known.loadings.rank, known.factors.rank
    df = sample.nobs - rank - factor_parameters(sample.shape, n_factors, n_loadings + n_series)
    on_sides = n_entities * n_periods - (n_entities - n_loadings) * (n_periods - n_series)
    operators = factor_operators(sample.index, known, factors, sample.weights)
    return Transformation(operators, df, ""), AbsorbedCounts(0, 0, max(0, rank - on_sides))


def _instrumented(sample: Sample, n_factors: int, effects: str, solver: Solver) -> Estimate:
    """Find the endogenous coefficients, and then the others by least squares given them."""
    assert sample.instruments is not None

    def inner_fit(trial: Sample, how: Solver) -> tuple[Array, Array]:
        fit = fit_least_squares(trial, n_factors, effects, how)
        return fit.params, fit.regressors

    found = search_endogenous(sample, n_factors, effects, inner_fit, solver)
    last = trial = fit_least_squares(found.trial, n_factors, effects, found.solver)
    endogenous = list(sample.instruments.endogenous)
    n_own = len(sample.x) - len(endogenous)
    params, own = found.params.copy(), np.setdiff1d(np.arange(len(sample.x)), endogenous)
    if n_own:
        warm = replace(solver, start=tuple(params[own]))
        last = fit_least_squares(found.trial.with_terms(range(n_own)), n_factors, effects, warm)
        params[own] = last.params
    fit = least_squares_at(
        sample, n_factors, effects, solver, params, last.factors, last.convergence
    )
    rows, levels = fit.observations, within(sample, effects).sample
    influence = np.empty_like(fit.regressors)
    of_instruments = rows.adopt(trial.influence[n_own:], trial.observations)
    influence[endogenous] = combine(found.response, of_instruments)
    if n_own:
        x = last.observations.adopt(levels.pooled().x[endogenous], levels.observations)
        passed_on = combine(inner(last.influence, x), influence[endogenous])
        influence[own] = rows.adopt(last.influence, last.observations) - passed_on
    z = rows.adopt(trial.regressors[n_own:], trial.observations)
    projected = sample.on_cells().unstacked(np.vstack([fit.resid, fit.regressors, z]))
    how = Transformation(fit.operators, fit.df_after_effects - rows.df, f"the {n_factors} factors")
    stages = linear_estimate(levels, sample.unpooled(projected, fit.shared_cells), how).first_stages
    assert last.convergence is not None
    converged = found.converged and last.converged and not found.at_jump
    return replace(
        fit,
        influence=influence,
        first_stages=stages,
        paper_df=None,
        convergence=replace(last.convergence, converged=converged),
    )


def factor_parameters(shape: tuple[int, int], n_factors: int, n_known: int) -> int:
    """Count the free parameters of λf' beside so many known loadings and factors."""
    return n_factors * (sum(shape) - n_factors - n_known)
