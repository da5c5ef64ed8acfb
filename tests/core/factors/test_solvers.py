from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

from panelhet.core.effects.additive import TwoWayEffects
from panelhet.core.effects.sides import EFFECTS
from panelhet.core.estimator import Solver
from panelhet.core.factors.first_step import solve_for_proxies
from panelhet.core.factors.least_squares import fit_least_squares
from panelhet.core.factors.profile import Profile
from panelhet.core.factors.weighted import cells
from tests.core.factors.dense import from_grids, index_of
from tests.panels import annihilator, dummies


def factor_panel(n, t, seed=0, strength=1.0, weights=None):
    rng = np.random.default_rng(seed)
    loadings, factors = strength * rng.standard_normal((n, 2)), rng.standard_normal((2, t))
    h, x = loadings @ factors, rng.standard_normal((2, n, t))
    x[0] += loadings * [1, -0.5] @ factors
    y = x[0] - x[1] + h + 0.5 * rng.standard_normal((n, t))
    return from_grids(y, x, weights)


def tail(matrix, rank):
    return (np.linalg.svd(matrix, compute_uv=False)[rank:] ** 2).sum()


@pytest.mark.parametrize("shape", [(20, 12), (170, 160)], ids=["complete", "truncated"])
def test_derivatives_equal_finite_differences(shape):
    sample = factor_panel(*shape)
    grid = sample.index.to_grid
    profile, theta, step = Profile(grid(sample.y), grid(sample.x), 4), np.array([0.8, -0.7]), 1e-6
    point = profile.at(theta)
    assert_allclose(point.value, tail(grid(sample.y_minus_xb(theta)), 4))
    for k, change in enumerate(step * np.eye(2)):
        up, down = profile.at(theta + change), profile.at(theta - change)
        assert_allclose(2 * point.gradient[k], (up.value - down.value) / (2 * step), rtol=1e-6)
        assert_allclose(point.hessian[k], (up.gradient - down.gradient) / (2 * step), rtol=1e-5)


@pytest.mark.parametrize("seed", range(12))
def test_default_starts_match_a_grid_search(seed):
    """The regressor's own factors compete with the outcome's, which makes several minima."""
    rng = np.random.default_rng(seed)
    n, t, rank = rng.integers(20, 70), rng.integers(15, 60), rng.integers(1, 4)
    own, shared = (rng.standard_normal((n, 2)) @ rng.standard_normal((2, t)) for _ in range(2))
    x = rng.uniform(0, 3) * own + rng.uniform(0, 3) * shared + 0.3 * rng.standard_normal((n, t))
    y = x + rng.uniform(0, 3) * shared + rng.standard_normal((n, t))
    betas = np.linspace(-3, 5, 161)
    best = betas[np.argmin([tail(y - beta * x, rank) for beta in betas])]
    lowest = minimize_scalar(lambda b: tail(y - b * x, rank), bounds=(best - 0.05, best + 0.05)).fun
    fit = fit_least_squares(from_grids(y, x[None]), rank, "none", Solver())
    assert (fit.resid**2).sum() <= lowest * (1 + 1e-9)


@pytest.mark.parametrize("n_factors", [2, 5])
def test_accurate_when_factors_dwarf_the_noise(n_factors):
    """As the factors grow, the estimate tends to a limit, which 1e4 times is already near."""
    large, huge = (
        fit_least_squares(factor_panel(60, 40, strength=s), n_factors, "twoway", Solver())
        for s in (1e4, 1e6)
    )
    assert huge.converged
    assert_allclose(huge.params, large.params, atol=1e-5)
    assert_allclose((huge.influence**2).sum(), (large.influence**2).sum(), rtol=1e-3)


@pytest.mark.parametrize("effects", EFFECTS)
@pytest.mark.parametrize("shape", [(25, 14), (14, 25)])
def test_weighted_solver_agrees_with_the_fast_path(effects, shape):
    rng = np.random.default_rng(4)
    weights = rng.uniform(0.5, 2, (shape[0], 1)) * rng.uniform(0.5, 2, shape[1])
    nudged = weights * (1 + 1e-10 * rng.random(shape))
    fast, general = (
        fit_least_squares(factor_panel(*shape, weights=w), 2, effects, Solver())
        for w in (weights, nudged)
    )
    for name in ("params", "influence", "resid"):
        assert_allclose(getattr(general, name), getattr(fast, name), atol=1e-6)


@pytest.mark.parametrize("weighted", [False, True])
def test_influence_weights_have_the_exact_curvature(weighted):
    """W = H⁻¹X̃, with H taken here from finite differences of the profiled gradient."""
    rng = np.random.default_rng(5)
    weights = rng.uniform(0.5, 2, (25, 18)) * (rng.random((25, 18)) > 0.1) if weighted else None
    sample = factor_panel(25, 18, weights=weights)
    fit = fit_least_squares(sample, 3, "twoway", Solver(tol=1e-11))
    pull, grid = sample.row_weights * fit.regressors, sample.index.to_grid

    def profiled(beta):
        # The weighted residual at a fixed β, by alternating projections from the fitted values.
        w = np.ones(sample.shape) if weights is None else weights / weights.max()
        remainder = grid(sample.y_minus_xb(beta))
        fitted = grid(sample.y_minus_xb(fit.params) - fit.resid)
        for _ in range(4000 if weighted else 1):
            filled = w * remainder + (1 - w) * fitted
            centred = filled - filled.mean(0) - filled.mean(1, keepdims=True) + filled.mean()
            u, s, vt = np.linalg.svd(centred, full_matrices=False)
            fitted = filled - centred + (u[:, :3] * s[:3]) @ vt[:3]
        return (1 if weights is None else weights) * (remainder - fitted)

    step = 1e-4 * np.eye(2)[0]
    change = profiled(fit.params - step) - profiled(fit.params + step)
    hessian_column = np.einsum("kit,it->k", grid(sample.x), change) / 2e-4
    assert_allclose(np.tensordot(hessian_column, fit.influence, 1), pull[0], atol=2e-3)


def test_factors_are_normalised():
    factors = fit_least_squares(factor_panel(20, 30), 3, "twoway", Solver()).factors
    assert_allclose(factors.factors.T @ factors.factors / 30, np.eye(3), atol=1e-12)
    squares = factors.loadings.T @ factors.loadings
    assert_allclose(squares, np.diag(np.sort(np.diag(squares))[::-1]), atol=1e-9)
    assert (factors.factors.max(axis=0) == np.abs(factors.factors).max(axis=0)).all()


@pytest.mark.parametrize("seed", range(10))
def test_within_equals_dummies_on_sparse_disconnected_panels(seed):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(2, 9, 2))
    weights = rng.uniform(0.1, 5, shape) * (rng.random(shape) < 0.45)
    weights[0, 0] = 1
    values, (rows, columns) = rng.standard_normal(shape), np.nonzero(weights)
    root = np.sqrt(weights[rows, columns])
    design = root[:, None] * np.hstack([dummies(rows), dummies(columns)])
    effects = TwoWayEffects(index_of(weights), weights[rows, columns])
    expected = annihilator(design) @ (root * values[rows, columns]) / root
    assert_allclose(effects.remove(values[rows, columns]), expected, atol=1e-10)
    assert effects.rank == np.linalg.matrix_rank(design)


@pytest.mark.parametrize("seed", range(15))
def test_completion_stays_finite_where_factors_leave_nothing(seed):
    rng = np.random.default_rng(seed)
    weights = rng.lognormal(0, 2, (4, 4)) * (1 - np.eye(4) * (rng.random(4) < 0.6))
    found = solve_for_proxies(factor_panel(4, 4, seed, weights=weights), 1, Solver())
    assert np.isfinite(found.params).all()
    assert np.isfinite(found.factors.loadings).all()


@pytest.mark.parametrize(
    ("effects", "strength", "unit"),
    [("twoway", 1, 1), ("none", 1, 1e-20), ("entity", 1e5, 1e20), ("time", 30, 1)],
)
def test_single_precision_shortcuts_end_at_the_same_minimum(effects, strength, unit, monkeypatch):
    rng = np.random.default_rng(1)
    weights = rng.uniform(0.5, 2, (90, 40)) * (rng.random((90, 40)) > 0.1)
    x, error = rng.standard_normal((2, 90, 40))
    y = x + strength * rng.standard_normal((90, 8)) @ rng.standard_normal((8, 40)) + 0.3 * error
    sample = from_grids(unit * y, x[None], weights)
    plain = fit_least_squares(sample, 8, effects, Solver())
    monkeypatch.setattr(cells, "_AMPLE", 0)
    quick = fit_least_squares(sample, 8, effects, Solver())
    assert quick.converged
    assert_allclose(quick.params, plain.params, rtol=1e-7)
    assert_allclose(quick.influence, plain.influence, atol=1e-8)


def test_any_number_of_starts_stays_finite():
    sample = factor_panel(12, 10)
    sample = replace(sample, x=sample.x[:1], names=("a",))
    few, many = (fit_least_squares(sample, 1, "twoway", Solver(n_starts=n)) for n in (8, 4200))
    assert (many.resid**2).sum() <= (few.resid**2).sum() * (1 + 1e-9)
