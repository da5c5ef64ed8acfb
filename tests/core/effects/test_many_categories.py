"""Thousands of absorbed categories and short spells: exact counts, and memory that follows rows."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from panelhet import CCE, FixedEffects, GroupedFE, NeighborFE, PanelDataError, SplitGroupedFE
from panelhet.core import index
from panelhet.core.effects import additive, conjugate_gradients, sparse_effects
from panelhet.core.inference import diagnostics
from tests.panels import build


def spells(n_entities, n_periods, length, n_jobs=1):
    rng = np.random.default_rng(0)
    entity = np.repeat(np.arange(n_entities), length)
    first = rng.permutation(n_entities) % (n_periods - length + 1)
    time = (first[:, None] + np.arange(length)).ravel()
    x, noise = rng.standard_normal((2, len(entity)))
    job = rng.integers(n_jobs, size=len(entity))
    columns = {"entity": entity, "time": time, "job": job, "state": entity % 20}
    return pd.DataFrame(columns | {"x": x, "y": x + np.sin(job + time) + noise})


def dense_fit(frame, *categories):
    """Return the slope and the residual degrees of freedom of the regression on all dummies."""
    dummies = [pd.get_dummies(frame[name]) for name in ("entity", "time", *categories)]
    design = np.column_stack([frame["x"], *dummies])
    params, _, rank, _ = np.linalg.lstsq(design, frame["y"], rcond=1e-9)
    return params[0], len(frame) - rank


def separate_markets():
    """Six sets of entities, each with 20 jobs of its own, so that six jobs are redundant."""
    frame = spells(180, 14, 12, 20)
    return frame.assign(job=frame["job"] + 20 * (frame["entity"] % 6))


def test_conjugate_gradients_count_every_redundant_category(monkeypatch):
    monkeypatch.setattr(sparse_effects, "_QUICKLY_FACTORISED", 3)
    monkeypatch.setattr(sparse_effects, "LARGEST_DENSE", 3)
    frame = separate_markets()
    results = build(FixedEffects, frame, "y ~ x", absorb="C(job)").fit()
    assert_allclose((results.params["x"], results.df_resid), dense_fit(frame, "job"), rtol=1e-9)
    assert "lower bound" not in str(results.summary())
    with pytest.raises(PanelDataError, match="leverage"):
        results.get_robustcov_results("HC3")


def test_conjugate_gradients_do_not_depend_on_a_level():
    frame = spells(600, 10, 10, 500)
    shifted = frame.assign(x=frame["x"] + 1e7, y=frame["y"] - 1e7)
    fits = (build(FixedEffects, own, "y ~ x", absorb="C(job)").fit() for own in (frame, shifted))
    assert_allclose(*(fit.resid for fit in fits), atol=1e-7)


@pytest.mark.parametrize("model", [FixedEffects, GroupedFE, CCE])
def test_a_count_that_is_cut_short_is_called_a_bound(model, monkeypatch):
    frame = separate_markets()
    exact = build(model, frame, "y ~ x", absorb="C(job)").fit()
    monkeypatch.setattr(sparse_effects, "_QUICKLY_FACTORISED", 3)
    monkeypatch.setattr(sparse_effects, "LARGEST_DENSE", 3)
    monkeypatch.setattr(conjugate_gradients, "_PROBES", (1,))
    bound = build(model, frame, "y ~ x", absorb="C(job)").fit()
    assert bound.df_resid < exact.df_resid
    assert_allclose(bound.params, exact.params, rtol=1e-7)
    assert "are a lower bound" in " ".join(str(bound.summary()).split())
    assert "lower bound" not in str(exact.summary())


@pytest.mark.parametrize("widest", [2000, 2])
def test_short_spells_in_a_calendar_with_a_break(widest, monkeypatch):
    monkeypatch.setattr(additive, "_WIDEST_BAND", widest)
    early = spells(120, 60, 4)
    late = early.assign(entity=early["entity"] + 120, time=early["time"] + 100, y=early["y"] ** 2)
    frame = pd.concat([early, late])
    results = build(FixedEffects, frame, "y ~ x").fit()
    assert_allclose((results.params["x"], results.df_resid), dense_fit(frame), rtol=1e-9)


def test_pairs_of_short_spells_are_all_in_the_cd_statistic(monkeypatch):
    monkeypatch.setattr(diagnostics, "_CHUNK_CELLS", 500)
    frame = spells(120, 40, 6)
    results = build(FixedEffects, frame, "y ~ x").fit()
    wide = frame.assign(resid=results.resid).pivot(index="time", columns="entity", values="resid")
    shared = wide.notna().T.astype(float) @ wide.notna().astype(float)
    terms = (wide.corr() * np.sqrt(shared)).to_numpy()[np.triu_indices(120, 1)]
    expected = np.nansum(terms) / np.sqrt(np.isfinite(terms).sum())
    assert_allclose(results.cd_test().statistic, expected, rtol=1e-8)


def peak(frame, model=FixedEffects, groups=None, **options):
    tracemalloc.start()
    build(model, frame, "y ~ x", **options).fit(cov_kwds=groups and {"groups": groups})
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return most


@pytest.mark.filterwarnings("ignore:The averages move")
@pytest.mark.parametrize(
    ("model", "groups"), [(FixedEffects, None), (FixedEffects, "state"), (CCE, None)]
)
def test_memory_follows_the_rows_and_not_the_calendar(model, groups):
    small, large = (peak(spells(25 * t, t, 10), model, groups) for t in (40, 400))
    assert large < 12 * small


@pytest.mark.parametrize("absorb", [None, "C(region):C(time)"])
@pytest.mark.parametrize("model", [FixedEffects, GroupedFE, NeighborFE, SplitGroupedFE])
def test_sparse_matrices_give_the_clustered_errors_of_dense_ones(model, absorb, monkeypatch):
    frame = spells(120, 12, 12).sample(frac=0.9, random_state=0)
    frame = frame.assign(region=frame["entity"] % 3, weight=1 + frame["entity"] % 7)
    sizes = {} if model is FixedEffects else {"n_factors": 1, "n_proxies": 1}
    results = build(model, frame, "y ~ x", weights="weight", absorb=absorb, **sizes).fit()
    dense = results.get_robustcov_results("cluster", groups="state")
    monkeypatch.setattr(index, "_DENSE_FROM", 2)
    sparse = results.get_robustcov_results("cluster", groups="state")
    assert_allclose([sparse.bse, sparse.df_terms], [dense.bse, dense.df_terms], rtol=1e-8)


def test_spells_may_fill_any_share_of_the_grid():
    frame = spells(6000, 1000, 3)
    results = build(FixedEffects, frame, "y ~ x").fit()
    assert results.df_resid == 18_000 - (6000 + 1000 - 1) - 1
    assert_allclose(results.resid.groupby(frame["time"]).sum(), 0, atol=1e-8)
    with pytest.raises(PanelDataError, match="coarsen"):
        build(FixedEffects, frame.assign(time=frame["time"] * 331 % 1000), "y ~ x")


def test_memory_follows_the_rows_and_not_the_pairs_of_categories():
    small, large = (peak(spells(n, 40, 36, n * 4 // 5), absorb="C(job)") for n in (500, 5000))
    assert large < 12 * small
