"""A fit does not depend on how the same continuous regressors are written."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from panelhet import CCE, FixedEffects, GroupedFE, InteractiveFE, NeighborFE, SplitGroupedFE
from tests.panels import SHAPES, build, make_panel

ESTIMATORS = {
    "fixed effects": (FixedEffects, {}),
    "least squares": (InteractiveFE, {"n_factors": 3}),
    "grouped": (GroupedFE, {}),
    "grouped, joint": (GroupedFE, {"proxies": "joint"}),
    "split": (SplitGroupedFE, {}),
    "split, joint": (SplitGroupedFE, {"proxies": "joint", "n_proxies": 3}),
    "neighbor": (NeighborFE, {}),
    "neighbor, factors": (NeighborFE, {"proxies": "factors"}),
    "pooled": (CCE, {}),
    "mean-group": (CCE, {"kind": "mean-group"}),
}


def rewritten(frame, columns, rng):
    """Recombine, rescale and shift these columns. Old coefficients are the new times a matrix."""
    size = len(columns)
    matrix = rng.standard_normal((size, size)) * 10.0 ** rng.integers(-3, 4, size)
    values = (frame[columns].to_numpy() + rng.normal(0, 20, size)) @ matrix
    return frame.assign(**dict(zip(columns, values.T, strict=True))), matrix


def assert_same_model(old, new, columns, matrix):
    covariance = matrix @ new.cov_params().loc[columns, columns].to_numpy() @ matrix.T
    assert_allclose(matrix @ new.params[columns], old.params[columns], rtol=1e-6, atol=1e-7)
    assert_allclose(np.sqrt(np.diag(covariance)), old.bse[columns], rtol=1e-6)


@pytest.mark.parametrize("correction", [None, "jackknife"])
@pytest.mark.parametrize("shape", ["balanced", "gaps and weights"])
@pytest.mark.parametrize("name", ESTIMATORS)
def test_recombining_shifting_rescaling_and_reordering(name, shape, correction):
    seed = 10 * list(ESTIMATORS).index(name) + SHAPES.index(shape)
    frame, (model, options) = make_panel(shape, n=36, t=30, seed=seed), ESTIMATORS[name]
    frame["square"] = frame["x"] ** 2
    columns = ["x", "square", "z"]
    changed, matrix = rewritten(frame, columns, np.random.default_rng(seed))
    old = build(model, frame, "y ~ x + square + z", **options).fit(bias_correction=correction)
    new = build(model, changed, "y ~ z + x + square", **options).fit(bias_correction=correction)
    assert_same_model(old, new, columns, matrix)


@pytest.mark.parametrize("shape", ["balanced", "gaps"])
@pytest.mark.parametrize("name", ["grouped, joint", "neighbor"])
def test_the_origin_of_a_variable_in_an_interaction_with_a_dummy(name, shape):
    frame, (model, options) = make_panel(shape), ESTIMATORS[name]
    frame["d"] = 1.0 * ((frame["time"] + frame["entity"]) % 12 < 5)
    old, new = (
        build(model, frame.assign(x=frame["x"] - origin), "y ~ x + d + x:d", **options).fit()
        for origin in (0, 20)
    )
    assert_same_model(old, new, ["x", "x:d"], np.eye(2))


@pytest.mark.parametrize("name", ["least squares", "grouped", "neighbor", "pooled"])
def test_recombining_regressors_beside_an_instrumented_one(name):
    frame, (model, options), rng = make_panel(), ESTIMATORS[name], np.random.default_rng(0)
    frame["a"], frame["b"] = frame["x"].to_numpy() + rng.standard_normal((2, len(frame)))
    changed, matrix = rewritten(frame, ["z", "b"], rng)
    old, new = (build(model, d, "y ~ z + b + [x ~ a]", **options).fit() for d in (frame, changed))
    assert_same_model(old, new, ["z", "b"], matrix)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("n_starts", [4, 8])
def test_least_squares_starts_from_the_same_points(seed, n_starts):
    """Regressors of nearly low rank give the objective several minima, so the starts matter."""
    frame, rng = make_panel(n=16, t=12, seed=seed), np.random.default_rng(seed)
    for column in "xz":
        product = rng.standard_normal((16, 2)) @ rng.standard_normal((2, 12))
        frame[column] = 0.1 * frame[column] + product.ravel()
        frame["y"] += product.ravel()
    changed, matrix = rewritten(frame, ["x", "z"], rng)
    old, new = (build(InteractiveFE, data).fit(n_starts=n_starts) for data in (frame, changed))
    assert old.n_minima == new.n_minima
    assert_same_model(old, new, ["x", "z"], matrix)
