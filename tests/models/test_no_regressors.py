"""The formula "y ~ 1" fits the heterogeneity alone."""

import io

import numpy as np
import pytest
from numpy.testing import assert_allclose

import panelhet
from panelhet import FixedEffects, GroupedFE, InteractiveFE
from tests.panels import MODELS, annihilator, as_grid, build, dummies, make_panel


@pytest.mark.parametrize("shape", ["balanced", "gaps and weights"])
@pytest.mark.parametrize("model", [FixedEffects, *MODELS])
def test_the_outcome_is_heterogeneity_and_residual(model, shape):
    frame, file = make_panel(shape), io.BytesIO()
    results = build(model, frame, "y ~ 1").fit()
    assert results.params.empty
    assert "Observations" in (summary := str(results.summary()))
    assert "Cluster" not in summary
    assert_allclose(results.heterogeneity + results.resid, frame["y"], atol=1e-10)
    assert 0 < results.resid.std() < frame["y"].std()
    results.save(file)
    file.seek(0)
    assert_allclose(panelhet.load(file).predict(frame), results.heterogeneity, atol=1e-10)


def test_factors_are_principal_components():
    frame = make_panel()
    y = as_grid(frame, "y")
    values = np.linalg.svd(y - y.mean(0) - y.mean(1, keepdims=True) + y.mean(), compute_uv=False)
    assert build(InteractiveFE, frame, "y ~ 1").fit().ssr == pytest.approx((values[2:] ** 2).sum())


@pytest.mark.parametrize("size", [(30, 24), (700, 48)])
def test_with_gaps_the_fit_is_that_of_the_outcome_less_its_regressors(size):
    frame = make_panel("gaps and weights", *size)
    full = build(InteractiveFE, frame).fit()
    alone = build(InteractiveFE, frame.assign(y=full.heterogeneity + full.resid), "y ~ 1").fit()
    assert_allclose(alone.resid, full.resid, atol=1e-5)


def test_grouped_is_a_dummy_regression():
    frame = make_panel("gaps")
    results = build(GroupedFE, frame, "y ~ 1").fit()
    entity, time = frame["entity"], frame["time"]
    pairs = (entity, time.map(results.time_groups)), (time, entity.map(results.entity_groups))
    expected = annihilator(np.hstack([dummies(*pair) for pair in pairs])) @ frame["y"]
    assert_allclose(results.resid, expected, atol=1e-9)
