"""The removal of absorbed terms, against a regression on their dense dummies."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from panelhet.core.absorbed import Cells
from panelhet.core.effects import conjugate_gradients, sparse_effects
from panelhet.core.effects.additive import projection
from panelhet.core.effects.sides import all_terms
from panelhet.core.effects.sparse_effects import SparseEffects
from tests.core.factors.dense import TERMS, WEIGHTS, absorbing_panel, on_observed, span


def weighted(sample, values):
    return (values * np.sqrt(sample.row_weights))[:, None]


def dense_residual(sample, design):
    basis, y = span(on_observed(sample, design)), weighted(sample, sample.y)
    return y - basis @ (basis.T @ y), basis


@pytest.mark.parametrize("shape", [(36, 7), (8, 19)])
@pytest.mark.parametrize("weighting", WEIGHTS)
@pytest.mark.parametrize("kind", TERMS)
def test_residual_and_rank(kind, weighting, shape):
    sample, design = absorbing_panel(kind, weighting, shape)
    expected, basis = dense_residual(sample, design)
    remove, rank, is_exact = projection(sample, "twoway")
    assert is_exact
    assert rank == basis.shape[1]
    assert_allclose(weighted(sample, remove(sample.y)), expected, atol=1e-9)
    assert_allclose(remove(sample.stacked())[0], remove(sample.y), atol=1e-9)


@pytest.mark.parametrize("kind", TERMS)
def test_leverage_and_prediction(kind):
    sample, design = absorbing_panel(kind, "gaps and weights", (24, 9))
    effects = SparseEffects(all_terms(sample, "twoway"), sample.index, sample.weights)
    basis = dense_residual(sample, design)[1]
    assert_allclose(effects.leverage(), (basis**2).sum(axis=1), atol=1e-9)

    cells = np.indices(sample.shape).reshape(2, -1)
    rows = sample.index.find(*cells)
    seen = on_observed(sample, design)
    inverse = np.linalg.pinv(seen, 1e-9)
    determined = np.abs(design @ inverse @ seen - design).max(axis=1) < 1e-7
    expected = np.where(determined, design @ inverse @ weighted(sample, sample.y)[:, 0], np.nan)
    # A missing cell's occupation is not in the sample.
    asked = (rows >= 0) | (kind not in ("occupation", "all"))
    found = effects.predict(sample.y, Cells(*cells, rows))
    assert_allclose(found[asked], expected[asked], atol=1e-8)
    assert determined.all() == (kind != "many regions")


@pytest.mark.parametrize("kind", TERMS)
def test_conjugate_gradients_take_over_from_large_components(kind, monkeypatch):
    monkeypatch.setattr(sparse_effects, "_QUICKLY_FACTORISED", 3)
    monkeypatch.setattr(conjugate_gradients, "_STEPS_A_COLUMN", 100)
    sample, design = absorbing_panel(kind, "gaps and weights", (36, 12))
    expected, basis = dense_residual(sample, design)
    effects = SparseEffects(all_terms(sample, "twoway"), sample.index, sample.weights)
    assert_allclose(weighted(sample, effects.remove(sample.y)), expected, atol=1e-7)
    assert (effects.rank, effects.rank_is_exact) == (basis.shape[1], True)
    assert_allclose(effects.leverage(), (basis**2).sum(axis=1), atol=1e-9)
