import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import pdist
from statsmodels.iolib.summary2 import summary_col
from statsmodels.tools.sm_exceptions import ValueWarning

from panelhet import GroupedFE, InteractiveFE, NeighborFE, PanelDataError, SplitGroupedFE
from tests.panels import MODELS, SHAPES, as_grid, build, dummies, make_panel


@pytest.mark.parametrize("correction", [None, "jackknife"])
@pytest.mark.parametrize("model", MODELS)
def test_parts_add_up_on_the_rows_used(model, correction):
    frame = make_panel("gaps and weights", n=40, t=36).sample(frac=1, random_state=0)
    frame.iloc[5, frame.columns.get_loc("x")] = np.nan
    results, used = build(model, frame).fit(bias_correction=correction), frame.dropna()
    assert results.nobs == len(used)
    pd.testing.assert_series_equal(
        results.fittedvalues + results.resid, used["y"], check_names=False
    )
    assert_allclose(results.fittedvalues, used[["x", "z"]] @ results.params + results.heterogeneity)
    assert_allclose(results.ssr, (used["w"] * results.resid**2).sum())
    predicted = results.predict(frame.assign(x=frame["x"] + 1))
    assert_allclose(predicted, (results.fittedvalues + results.params["x"]).reindex(frame.index))
    assert_allclose(results.predict(heterogeneity=False), used[["x", "z"]] @ results.params)


@pytest.mark.parametrize("effects", ["twoway", "entity", "time", "none"])
def test_least_squares_predicts_missing_cells(effects):
    full = make_panel()
    i, t = full["entity"], full["time"]
    full["y"] = full["x"] + np.sin(i) * np.cos(t) + 1e-7 * full["z"]
    full["y"] += (effects in ("twoway", "entity")) * i + (effects in ("twoway", "time")) * t**0.5
    results = build(
        InteractiveFE, full.sample(frac=0.85, random_state=0), "y ~ x", n_factors=1, effects=effects
    ).fit()
    assert_allclose(results.predict(full), full["y"], atol=1e-5)


def test_unknown_heterogeneity_is_nan_with_a_warning():
    frame = make_panel()
    results = build(GroupedFE, frame[1:]).fit()
    new = frame[:3].assign(entity=[0, 0, 99])
    with pytest.warns(ValueWarning, match="2 of 3 predictions"):
        assert results.predict(new).isna().tolist() == [True, False, True]
    assert_allclose(results.predict(new, heterogeneity=False), new[["x", "z"]] @ results.params)


@pytest.mark.parametrize("use_t", [True, False])
def test_tests_and_intervals_share_one_distribution(use_t):
    results = build(GroupedFE, make_panel()).fit(use_t=use_t)
    assert results.df_resid_inference == 30 - results.entity_groups.nunique()
    assert (results.df_terms < results.df_resid_inference).all()
    law = stats.t(results.df_terms) if use_t else stats.norm()
    assert_allclose(results.conf_int(0.1)[1], results.params + law.ppf(0.95) * results.bse)
    assert_allclose(results.pvalues, 2 * law.sf(abs(results.params / results.bse)))
    expected = 2 * law.sf(abs(results.params - 1) / results.bse)[0]
    assert_allclose(results.t_test("x = 1").pvalue, expected)
    assert_allclose(results.wald_test("x = 1").pvalue, expected)
    assert_allclose(results.wald_test_terms().table["pvalue"], results.pvalues)
    with pytest.raises(PanelDataError, match="the terms are 'x', 'z'"):
        results.t_test("q = 0")


def test_summary_col():
    fits = [build(model, make_panel()).fit() for model in MODELS]
    table = summary_col(fits, info_dict={"N": lambda results: results.nobs}).as_text()
    assert all(
        f"{fit.params['x']:.4f}" in table and f"({fit.bse['z']:.4f})" in table for fit in fits
    )


def test_singular_values_and_variation_left():
    frame = make_panel()
    results = build(InteractiveFE, frame).fit()
    assert_allclose((results.singular_values[2:] ** 2).sum(), results.ssr)
    assert_allclose(results.singular_values[:2], np.sqrt(24 * (results.loadings**2).sum()))
    grouped = build(GroupedFE, frame).fit()
    g, c = frame["entity"].map(grouped.entity_groups), frame["time"].map(grouped.time_groups)
    effects = np.hstack([dummies(frame["entity"], c), dummies(frame["time"], g)])
    x = frame[["x", "z"]].to_numpy()
    left = x - effects @ np.linalg.lstsq(effects, x, rcond=None)[0]
    assert_allclose(grouped.variation_left, left.var(axis=0) / x.var(axis=0))


@pytest.mark.parametrize("shape", SHAPES)
def test_cd_statistic_is_a_sum_over_pairs(shape):
    frame = make_panel(shape)
    results = build(GroupedFE, frame).fit()
    resid = pd.DataFrame(as_grid(frame.assign(e=results.resid), "e").T)
    shared = resid.notna().astype(int).T @ resid.notna().astype(int)
    terms = (resid.corr() * np.sqrt(shared)).to_numpy()[np.triu_indices(30, 1)]
    assert_allclose(results.cd_test().statistic, terms.sum() / np.sqrt(len(terms)))


def test_group_distances():
    frame = make_panel()
    results = build(GroupedFE, frame, n_proxies=2).fit()
    expected = [
        pdist(points).max() for _, points in results.loadings[[1, 2]].groupby(results.entity_groups)
    ]
    assert_allclose(results.group_distances.loc["entity", "distance"], expected)
    split = build(SplitGroupedFE, frame).fit().group_distances
    assert split.groupby("side")["size"].sum().tolist() == [60, 48]
    assert len(build(NeighborFE, frame).fit().group_distances) == 30 + 24
    assert build(InteractiveFE, frame).fit().group_distances is None


def test_the_first_stage_is_the_regression_on_the_instruments():
    frame = make_panel().eval("q = x + 2 * z")
    results = build(InteractiveFE, frame, "y ~ [q ~ z]", n_factors=0).fit()
    stage = build(InteractiveFE, frame, "q ~ z", n_factors=0).fit()
    assert_allclose(results.first_stage.loc["q", "f_statistic"], stage.tvalues["z"] ** 2)
    assert stage.first_stage is None


def test_covariances_are_picked_by_name():
    results = build(InteractiveFE, make_panel()).fit()
    assert results.cov_params(column="z") == results.cov_params().loc["z", "z"]
    assert_allclose(results.cov_params(column=["z", "x"]), results.cov_params().iloc[::-1, ::-1])
