"""Panels with gaps: the objective's derivatives, and the penalty where it has no minimum."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares
from statsmodels.tools.sm_exceptions import ValueWarning

from panelhet import InteractiveFE, datasets
from panelhet.core.effects.additive import weight_margins
from panelhet.core.estimator import Solver
from panelhet.core.factors.least_squares import fit_least_squares, least_squares_at
from panelhet.core.factors.weighted.cells import WeightedCells
from panelhet.core.factors.weighted.curvature import Curvature
from panelhet.core.factors.weighted.variable_projection import WeightedPoint, WeightedProblem
from panelhet.core.factors.weighted_minimum import MISSING_CELL_PENALTY
from panelhet.core.regression import within
from tests.core.factors.dense import from_grids, index_of


@pytest.mark.parametrize("missing_cell_penalty", [0, 0.05])
@pytest.mark.parametrize("layout", ["listed", "tiled", "masked"])
def test_derivatives_equal_finite_differences(layout, missing_cell_penalty):
    rng = np.random.default_rng(0)
    since = (np.arange(40) - np.arange(90)[:, None]) % 40
    since = rng.permuted(since, axis=1) if layout == "listed" else since
    index = index_of(since < (30 if layout == "masked" else 9))
    cells = WeightedCells(index, index.from_grid(rng.uniform(0.5, 2, since.shape)))
    assert (cells.index is index, cells.index is cells.tiles) == (
        layout == "listed",
        layout == "tiled",
    )
    y, *x = cells.from_rows(index.from_grid(rng.standard_normal((3, 90, 40))))
    known = rng.standard_normal((40, 2)), rng.standard_normal((90, 2))
    x = np.linalg.solve(np.linalg.cholesky(cells.weights * x @ np.transpose(x)), x)  # orthonormal
    problem = WeightedProblem(cells, y, x, *known, missing_cell_penalty=missing_cell_penalty)
    point = WeightedPoint(problem, np.array([0.3, -0.2]), rng.standard_normal((40, 4)))
    step = point.precondition(rng.standard_normal(162))
    step /= np.linalg.norm(step)
    up, down = point.moved(1e-4 * step).value, point.moved(-1e-4 * step).value
    assert_allclose(2 * point.gradient() @ step, (up - down) / 2e-4, rtol=1e-5)
    # A second difference needs a longer step to stand above rounding error.
    second = (sum(point.moved(h * step).value for h in (1e-3, -1e-3)) - 2 * point.value) / 1e-6
    assert_allclose(2 * step @ point.hessian_times(step), second, rtol=1e-4)
    for exact in (False, True):
        by_matrix = Curvature(point, exact, expected=10**6)(step)
        assert_allclose(by_matrix, point.hessian_times(step, exact), atol=1e-9)


def without_minimum(weighted):
    """An outlier's row and column can both be fitted, at the cost of the cell that they share."""
    rng = np.random.default_rng(0)
    x, y = rng.standard_normal((2, 12, 8))
    y = x + 0.1 * y
    y[0] += 2 * rng.standard_normal(8)
    y[:, 0] += 2 * rng.standard_normal(12)
    weights = rng.uniform(50, 200, (12, 8)) if weighted else np.ones((12, 8))
    weights[0, 0] = 0
    return from_grids(y, x[None], weights)


@pytest.mark.parametrize("weighted", [False, True])
def test_the_missing_cell_penalty_gives_the_minimum_and_curvature_of_its_objective(weighted):
    sample = without_minimum(weighted)
    fit = fit_least_squares(sample, 1, "none", Solver())
    assert fit.converged
    assert np.array_equal(fit.convergence.divergent_cells, [[0], [0]])
    held = np.sqrt(
        MISSING_CELL_PENALTY * np.multiply(*weight_margins(sample.index, sample.weights))
    )

    def profiled(beta):
        def misfit(free):
            product = np.outer(free[:12], free[12:])
            resid = np.sqrt(sample.weights) * (
                sample.y_minus_xb(beta) - sample.index.from_grid(product)
            )
            return np.concatenate([resid, (held * product).ravel()])

        start = np.concatenate([fit.factors.loadings[:, 0], fit.factors.factors[:, 0]])
        return (
            2 * least_squares(misfit, start, "3-point", xtol=1e-14, ftol=1e-14, x_scale="jac").cost
        )

    down, centre, up = (profiled(fit.params + shift) for shift in (-1e-3, 0, 1e-3))
    curvature = (up + down - 2 * centre) / 2e-6
    assert abs(up - down) / 4e-3 / curvature < 1e-5
    assert_allclose(
        curvature * fit.influence, sample.weights * fit.regressors, rtol=1e-3, atol=1e-6
    )

    for like in (None, fit.convergence):
        again = least_squares_at(sample, 1, "none", Solver(), fit.params, fit.factors, like)
        assert again.converged
        assert_allclose(again.resid, fit.resid, atol=1e-6)


def test_the_missing_cell_penalty_follows_the_scale_of_the_weights():
    sample = without_minimum(True)
    first, second = (
        fit_least_squares(replace(sample, weights=scale * sample.weights), 1, "twoway", Solver())
        for scale in (1, 1e-6)
    )
    assert first.convergence.divergent_cells is not None
    assert_allclose(first.params, second.params, rtol=1e-6)
    assert np.vdot(
        sample.weights * first.resid, within(sample, "twoway").sample.x
    ) == pytest.approx(0, abs=1e-4)


def test_a_search_that_is_cut_short_is_not_passed_off_as_converged():
    fit = fit_least_squares(without_minimum(False), 1, "none", Solver(maxiter=1))
    assert not fit.converged


def test_the_summary_says_so_and_missing_cells_are_not_predicted():
    data = datasets.load_texas_housing().query("month < '2008'").dropna()
    labels = {"entity": "region", "time": "month"}
    results = InteractiveFE.from_formula(
        "np.log(price) ~ inventory", data, n_factors=4, **labels
    ).fit()
    assert results.converged
    assert str(results.summary()).count("small penalty") == 1
    everywhere = datasets.load_texas_housing().query("month < '2008'").assign(inventory=5.0)
    with pytest.warns(ValueWarning, match="NaN"):
        predicted = results.predict(everywhere)
    assert predicted.dropna().index.equals(results.resid.dropna().index)
