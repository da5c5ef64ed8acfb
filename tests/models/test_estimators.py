"""Each estimator against its definition, written out with dummies and dense matrices."""

from itertools import product

import numpy as np
import pandas as pd
import pyfixest
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from linearmodels import PanelOLS
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from panelhet import CCE, GroupedFE, InteractiveFE, NeighborFE, PanelDataError, SplitGroupedFE
from panelhet.core.matching.grouped import pair_up
from tests.panels import SHAPES, as_grid, assert_same_fit, build, dummies, make_panel

pytestmark = pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")


def with_groups(frame, results):
    return frame.assign(
        g=frame["entity"].map(results.entity_groups), c=frame["time"].map(results.time_groups)
    )


def assert_equals_dummy_regression(results, frame, g, c):
    effects = np.hstack([dummies(frame["entity"], c), dummies(frame["time"], g)])
    ols = sm.WLS(frame["y"].to_numpy(), np.hstack([frame[["x", "z"]], effects]), frame["w"]).fit()
    assert_allclose(results.params, ols.params[:2], rtol=1e-8)
    assert_allclose(results.resid, ols.resid, atol=1e-8)
    assert results.df_resid == ols.df_resid
    assert_allclose(
        results.get_robustcov_results("nonrobust", small_sample=False).bse, ols.bse[:2], rtol=1e-7
    )


def own_proxies(n=30, t=24):
    rng = np.random.default_rng(7)
    return pd.DataFrame(rng.random((n, 2))), pd.DataFrame(rng.random((t, 2)))


@pytest.mark.parametrize("shape", SHAPES)
def test_grouped_equals_a_dummy_regression_and_pyfixest(shape):
    frame = make_panel(shape)
    results = build(GroupedFE, frame).fit()
    frame = with_groups(frame, results)
    assert_equals_dummy_regression(results, frame, frame["g"], frame["c"])
    peer = pyfixest.feols("y ~ x + z | entity^c + time^g", frame, weights="w", fixef_rm="none")
    assert_allclose(results.params, peer.coef(), rtol=1e-5)


@pytest.mark.parametrize("shape", SHAPES)
def test_own_groups_of_any_size(shape):
    frame = make_panel(shape)
    entity_groups = pd.Series(list("abcd") * 7 + ["alone", "b"]).sample(frac=1, random_state=0)
    time_groups = pd.Series(np.arange(24) // 7)
    results = build(GroupedFE, frame, entity_groups=entity_groups, time_groups=time_groups).fit()
    assert results.entity_groups.tolist() == entity_groups.sort_index().tolist()
    assert results.factors is None
    frame = with_groups(frame, results)
    assert_equals_dummy_regression(results, frame, frame["g"], frame["c"])


def test_own_groups_on_one_side_leave_the_other_clustered():
    frame = make_panel()
    results = build(GroupedFE, frame, time_groups=pd.Series(np.arange(24) // 3)).fit()
    assert results.entity_groups.equals(build(GroupedFE, frame).fit().entity_groups)
    assert results.time_groups.nunique() == 8


def test_own_proxies_and_metric():
    entities, periods = own_proxies()
    model = build(GroupedFE, make_panel(), proxies=(entities[::-1], periods), metric="cityblock")
    results = model.fit()
    assert results.entity_groups.tolist() == pair_up(entities.to_numpy(), "cityblock").tolist()
    assert results.time_groups.tolist() == pair_up(periods.to_numpy(), "cityblock").tolist()


@pytest.mark.parametrize("shape", SHAPES)
def test_split_equals_a_dummy_regression(shape):
    frame = make_panel(shape, n=31, t=25)
    results = build(SplitGroupedFE, frame).fit()
    g = results.entity_groups.to_numpy()[frame["entity"], (frame["time"] >= 12) * 1]
    c = results.time_groups.to_numpy()[frame["time"], (frame["entity"] >= 15) * 1]
    assert_equals_dummy_regression(results, frame, g, c)


@pytest.mark.parametrize("proxies", ["factors", "joint"])
@pytest.mark.parametrize("shape", ["balanced", "gaps and weights"])
@pytest.mark.parametrize(("upper", "late"), list(product([0, 1], [0, 1])))
def test_a_blocks_outcomes_cannot_move_its_groups(proxies, shape, upper, late):
    frame = make_panel(shape)
    block = ((frame["entity"] >= 15) == upper) & ((frame["time"] >= 12) == late)
    noise = 5 * np.random.default_rng(1).standard_normal(len(frame))
    fits = [
        build(SplitGroupedFE, data, proxies=proxies).fit()
        for data in (frame, frame.assign(y=frame["y"] + block * noise))
    ]

    def together(groups, half, column):
        own = np.array_split(groups.to_numpy()[:, column], 2)[half]
        return (own[:, None] == own).tolist()

    assert together(fits[0].entity_groups, upper, late) == together(
        fits[1].entity_groups, upper, late
    )
    assert together(fits[0].time_groups, late, upper) == together(fits[1].time_groups, late, upper)
    assert not fits[0].entity_groups.equals(fits[1].entity_groups)


@pytest.mark.parametrize("shape", SHAPES)
def test_no_factors_and_no_effects_is_statsmodels(shape):
    frame, formula = make_panel(shape), "y ~ x * C(region) + I(z**2)"
    results = build(InteractiveFE, frame, formula, n_factors=0, effects="none").fit("nonrobust")
    ols = smf.wls(formula, frame, weights=frame["w"]).fit()
    assert list(results.params.index) == list(ols.params.index)
    assert_same_fit(results, ols)
    assert_allclose(results.pvalues, ols.pvalues, rtol=1e-6)
    assert_allclose(results._description.rsquared, ols.rsquared)
    ours, theirs = results.wald_test_terms().table, ols.wald_test_terms(scalar=True).table
    assert_allclose(ours["statistic"].astype(float), theirs["statistic"].astype(float))
    assert "Pooled OLS" in str(results.summary())


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("effects", ["twoway", "entity", "time"])
def test_no_factors_is_linearmodels(shape, effects):
    frame = make_panel(shape)
    results = build(InteractiveFE, frame, n_factors=0, effects=effects).fit("nonrobust")
    data = frame.set_index(["entity", "time"])
    peer = PanelOLS(
        data["y"],
        data[["x", "z"]],
        weights=data["w"],
        entity_effects=effects != "time",
        time_effects=effects != "entity",
    ).fit()
    assert_allclose(results.params, peer.params, rtol=1e-7)
    assert_allclose(results.bse, peer.std_errors, rtol=1e-7)
    assert_allclose(results.rsquared_within, peer.rsquared, rtol=1e-7)
    assert results.df_resid == peer.df_resid


@pytest.mark.parametrize("shape", SHAPES)
def test_neighbor_equals_the_mean_of_double_differences(shape):
    frame, proxies = make_panel(shape), own_proxies()
    near = [np.argsort(cdist(side, side), axis=1)[:, 1:4] for side in proxies]
    row = {cell: k for k, cell in enumerate(zip(frame["entity"], frame["time"], strict=True))}
    w, operator = frame["w"].to_numpy(), np.zeros((len(frame), len(frame)))
    for (i, t), k in row.items():
        for j, s in product(near[0][i], near[1][t]):
            corners = [row.get(cell) for cell in [(i, t), (j, t), (i, s), (j, s)]]
            if None not in corners:
                operator[k, corners] += w[corners[3]] * np.array([1, -1, -1, 1])
        operator[k] /= operator[k, k] or 1
    x, y = operator @ frame[["x", "z"]].to_numpy(), operator @ frame["y"].to_numpy()
    influence = np.linalg.solve(x.T * w @ x, x.T * w) @ operator
    params = influence @ frame["y"].to_numpy()
    variance = w @ (y - x @ params) ** 2 / ((w[:, None] * operator**2 / w).sum() - 2)
    results = build(NeighborFE, frame, proxies=proxies, n_neighbors=3, cell_weights=False).fit(
        "nonrobust"
    )
    assert_allclose(results.params, params)
    assert_allclose(results.cov_params(), variance * influence / w @ influence.T)


@pytest.mark.parametrize("shape", SHAPES)
def test_pooled_cce_equals_a_regression_on_averages(shape):
    frame = make_panel(shape)
    sums = frame[["y", "x", "z"]].mul(frame["w"], axis=0).groupby(frame["time"]).transform("sum")
    averages = sums.div(frame.groupby("time")["w"].transform("sum"), axis=0).assign(one=1)
    own = [dummies(frame["entity"]) * averages[[name]].to_numpy() for name in averages]
    ols = sm.WLS(frame["y"].to_numpy(), np.hstack([frame[["x", "z"]], *own]), frame["w"]).fit()
    results = build(CCE, frame).fit()
    assert_allclose(results.params, ols.params[:2])
    assert results.df_resid == ols.df_resid


@pytest.mark.parametrize("model", [InteractiveFE, SplitGroupedFE, CCE])
@pytest.mark.parametrize("shape", ["balanced", "entity weights"])
def test_jackknife_refits_each_half(model, shape):
    frame = make_panel(shape, n=41, t=33)
    options = {} if model is CCE else {"n_factors": 2}
    halves = ["entity < 20", "entity >= 20", "time < 16", "time >= 16"]
    parts = sum(build(model, frame.query(half), **options).fit().params for half in halves)
    results = build(model, frame, **options).fit(bias_correction="jackknife")
    assert_allclose(results.params, 3 * results.params_uncorrected - parts / 2, rtol=1e-6)


def test_half_factors():
    frame = make_panel("gaps")
    halves = ["entity < 15", "entity >= 15", "time < 12", "time >= 12"]
    parts = sum(
        build(InteractiveFE, frame.query(half), n_factors=1).fit().params for half in halves
    )
    results = build(InteractiveFE, frame).fit(bias_correction="jackknife", half_factors=1)
    assert_allclose(results.params, 3 * results.params_uncorrected - parts / 2, rtol=1e-6)


@pytest.mark.parametrize("effects", ["none", "twoway"])
def test_analytical_correction_follows_moon_and_weidner(effects):
    frame, m = make_panel(), 3
    model = build(InteractiveFE, frame, "y ~ x + z - 1", effects=effects)
    plain = model.fit()
    loadings, factors = plain.loadings.to_numpy(), plain.factors.to_numpy()
    xi = np.linalg.pinv(loadings @ factors.T).T
    if effects == "twoway":
        loadings, factors = sm.add_constant(loadings), sm.add_constant(factors)
    on_factors = factors @ np.linalg.pinv(factors)
    off_factors, off_loadings = (
        np.eye(24) - on_factors,
        np.eye(30) - loadings @ np.linalg.pinv(loadings),
    )
    e = plain.resid.to_numpy().reshape(30, 24)
    x = np.stack([as_grid(frame, name) for name in "xz"])
    if effects == "twoway":
        x = x - x.mean(1, keepdims=True) - x.mean(2, keepdims=True) + x.mean((1, 2), keepdims=True)
    band = np.triu(np.tril(on_factors, m), 1)
    bias = np.einsum("ts,it,kis->k", band, e, x)
    bias += np.einsum("i,kit,it->k", (e**2).sum(1), off_loadings @ x, xi)
    bias += np.einsum("t,kit,it->k", (e**2).sum(0), x @ off_factors, xi)
    free = (off_loadings @ x @ off_factors).reshape(2, -1)
    corrected = model.fit(bias_correction="analytical", bandwidth=m)
    assert_allclose(
        corrected.params - plain.params, np.linalg.solve(free @ free.T, bias), rtol=1e-6
    )


def test_own_groups_given_for_each_row_are_not_matched_by_row_number():
    whole = make_panel()
    frame = whole[5:]
    by_label = {"entity_groups": pd.Series(np.arange(30) % 10), "time_groups": "era"}
    expected = build(GroupedFE, frame, **by_label).fit()
    for groups in ("region", frame["region"], whole["region"]):
        results = build(GroupedFE, frame, entity_groups=groups, time_groups=frame["era"]).fit()
        assert_same_fit(results, expected)
    with pytest.raises(PanelDataError, match="vary within entity"):
        build(GroupedFE, frame, proxies=(frame[["z"]], frame[["era"]]))
