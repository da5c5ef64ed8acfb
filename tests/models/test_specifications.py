"""Trends, absorbed terms and event studies, from the formula to the results."""

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm

import panelhet
from panelhet import InteractiveFE, PanelDataError, compare_estimators
from tests.panels import MODELS, SHAPES, build, make_panel

KEYS = {"entity": "entity", "time": "time"}
EVENT = "event(treated, window=(-3, 2))"
# The formula, the options, the same regressors as plain columns, and the effects as dummies.
SPECIFICATIONS = {
    "trends": ("x + z", {"trends": 2}, "x + z", "C(entity):year + C(entity):I(year**2)"),
    "region by year": ("x + z", {"absorb": "C(region):C(time)"}, "x + z", "C(region):C(time)"),
    "slopes by period": ("x + z", {"absorb": "C(time):size"}, "x + z", "C(time):size"),
    "changing category": ("x + z", {"absorb": ["job", "job:v"]}, "x + z", "job + job:v"),
    "event study": (f"x + {EVENT}", {}, "x + before3 + before2 + after0 + after1 + after2", "1"),
    "all at once": (
        f"x + {EVENT}",
        {"trends": 1, "absorb": "C(region):C(time) + job"},
        "x + before3 + before2 + after0 + after1 + after2",
        "C(entity):year + C(region):C(time) + job",
    ),
}


def study(shape, n=24, t=12):
    frame = make_panel(shape, n, t)
    rng = np.random.default_rng(1)
    since = frame["time"] - (frame["entity"] % 4).map({0: 4, 1: 6, 2: 9})
    frame = frame.assign(
        region=frame["entity"] % 3,
        year=frame["time"] - 5.0,
        size=np.sqrt(frame["entity"] + 1),
        job=rng.choice(list("abcd"), len(frame)),
        v=rng.normal(size=len(frame)),
        treated=(since >= 0).astype(int),
        dose=frame["entity"] % 5,
        **{
            f"{'before' if k < 0 else 'after'}{abs(k)}": 1.0 * (since.clip(-3, 2) == k)
            for k in range(-3, 3)
        },
    )
    # An entity that lacks either period around its event cannot be dated.
    near = since.isin([-1, 0]).groupby(frame["entity"]).transform("sum")
    return frame[since.isna() | (near == 2)]


def dummy_regression(frame, regressors, effects):
    x = patsy.dmatrix(f"0 + {regressors}", frame)
    dummies = patsy.dmatrix(f"C(entity) + C(time) + {effects}", frame)
    basis, values, _ = np.linalg.svd(dummies, full_matrices=False)
    exog = np.hstack([x, basis[:, values > 1e-9 * values[0]]])
    return sm.WLS(frame["y"].to_numpy(), exog, frame["w"].to_numpy()).fit()


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("name", SPECIFICATIONS)
def test_without_factors_a_fit_is_the_dummy_regression(name, shape, tmp_path):
    terms, options, regressors, effects = SPECIFICATIONS[name]
    frame = study(shape)
    results = build(InteractiveFE, frame, f"y ~ {terms}", n_factors=0, **options).fit("nonrobust")
    used = frame.loc[results.resid.index]
    expected, k = dummy_regression(used, regressors, effects), len(results.params)
    results.save(tmp_path / "fit.pkl")
    for found in (results, panelhet.load(tmp_path / "fit.pkl")):
        np.testing.assert_allclose(found.params, expected.params[:k], atol=1e-7)
        np.testing.assert_allclose(found.bse, expected.bse[:k], rtol=1e-6)
        assert found.df_resid == expected.df_resid
        np.testing.assert_allclose(
            found.predict(used[::-3]), expected.fittedvalues[::-3], atol=1e-6
        )
        assert str(found.summary()) == str(results.summary())


@pytest.mark.parametrize("shape", ["balanced", "gaps and weights"])
def test_predict_uses_the_absorbed_terms_of_new_rows(shape):
    frame = study(shape)
    absorb = "job + job:v"
    results = build(InteractiveFE, frame, n_factors=0, trends=1, absorb=absorb).fit()
    formula = f"y ~ x + z + C(entity) + C(time) + C(entity):year + {absorb}"
    y, x = patsy.dmatrices(formula, frame)
    root = np.sqrt(frame[["w"]].to_numpy())
    params = np.linalg.lstsq(root * x, root * y, rcond=1e-10)[0]
    new = frame.assign(job="b", v=frame["v"] + 1)
    expected = patsy.dmatrix(x.design_info, new) @ params
    np.testing.assert_allclose(results.predict(new), expected[:, 0], atol=1e-6)
    with pytest.raises(PanelDataError, match="no column 'job'"):
        results.predict(new.drop(columns="job"))
    alone = results.predict(new[["x", "z"]], heterogeneity=False)
    np.testing.assert_allclose(alone, new[["x", "z"]] @ results.params)


def test_arrays_give_the_fit_of_the_formula():
    frame = study("gaps").eval("v = v + x")
    options = {"entity": frame["entity"], "time": frame["time"], "n_factors": 0, "trends": 1}
    iv = {"endogenous": "x", "instruments": frame[["v", "after0"]]}
    arrays = InteractiveFE(frame["y"], frame[["z", "x"]], absorb=frame["job"], **iv, **options)
    formula = InteractiveFE.from_formula("y ~ z + [x ~ v + after0]", frame, absorb="job", **options)
    pd.testing.assert_series_equal(arrays.fit().params, formula.fit().params)


def test_an_absorbed_margin_gives_an_interaction_its_reference():
    frame = study("gaps")
    term = "C(time, Treatment(3)):dose"
    results = build(InteractiveFE, frame, f"y ~ {term}", absorb="dose", n_factors=0).fit("robust")
    periods = [k for k in range(12) if k != 3]
    by_hand = " + ".join(f"I(dose * (time == {k}))" for k in periods)
    np.testing.assert_allclose(results.params, dummy_regression(frame, by_hand, "1").params[:11])
    assert results.params.index[3] == "C(time, Treatment(3))[T.4]:dose"


COLLINEAR_TREND = r"'C\(region\)\[\w+\]:time'.*collinear='drop'.*absorb="


@pytest.mark.parametrize("model", MODELS)
def test_every_estimator_names_the_column_and_the_option(model):
    with pytest.raises(PanelDataError, match=COLLINEAR_TREND):
        build(model, study("balanced", 40, 24), "y ~ x + C(region):time").fit()


def test_a_comparison_and_a_criterion_name_them_too():
    frame, formula = study("balanced"), "y ~ x + C(region):time"
    with pytest.raises(PanelDataError, match=COLLINEAR_TREND):
        compare_estimators(formula, frame, **KEYS)
    with pytest.raises(PanelDataError, match=COLLINEAR_TREND):
        build(InteractiveFE, frame, formula, n_factors="ic1").fit()


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("x + C(time)", r"No variation is left in 'C\(time\)\[T.1\]'.*absorbed by"),
        ("x + job + I(job == 'a')", "is collinear with"),
        ("x + size + C(region):time", r"left in 'size'.*:time' is collinear"),
        ("x + I(2 * x) + C(region):time", r"collinear with.*Also collinear: "),
        ("x + event(time > 5)", r"left in 'event\(time > 5\)\[-5\]'.*at one time"),
    ],
)
def test_other_faults_keep_their_own_cause(terms, message):
    with pytest.raises(PanelDataError, match=message):
        build(InteractiveFE, study("balanced"), f"y ~ {terms}", n_factors=0).fit()


def test_without_controls_an_open_window_needs_two_references():
    frame = study("balanced").query("entity % 4 < 3")
    with pytest.raises(PanelDataError, match="two references"):
        build(InteractiveFE, frame, "y ~ event(treated, None)", n_factors=0).fit()
    model = build(InteractiveFE, frame, "y ~ event(treated, None, [-5, -1])", n_factors=0)
    assert len(model.fit("robust").params) == len(range(-9, 8)) - 2


def test_dropped_rows_are_named_when_terms_turn_collinear():
    frame = study("balanced")
    frame = frame.assign(u=frame["x"] + (frame["time"] == 2) * frame["v"])
    frame["z"] = frame["z"].mask(frame["time"] == 2)
    with pytest.raises(PanelDataError, match=r"'u' is collinear.*left out.*missing z: 24"):
        build(InteractiveFE, frame, "y ~ x + z + u", n_factors=0).fit()
