"""Models that can be fitted but mislead: each gets the right number, or a warning."""

import warnings

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import SpecificationWarning, ValueWarning

from panelhet import CCE, FixedEffects, GroupedFE, InteractiveFE, datasets
from tests.panels import MODELS, assert_same_fit, build, make_panel

FRAME = make_panel().eval("large = entity % 2").eval("q = x + z")


def said(make):
    """Return the results, and the text of all warnings on the way to them."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        results = make().fit()
    return results, " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("terms", "name"),
    [
        ("x:large + [x ~ q]", "x:large"),
        ("I(x * z) + [np.exp(x) ~ q]", "I(x * z)"),
        ("diff(x) + [x ~ q]", "diff(x)"),
        ("[x ~ q + I(x > 1)]", "I(x > 1)"),
        ("made + [x ~ q]", "made"),
        ("square + [x ~ q]", "square"),
        ("[x ~ twin]", "twin"),
    ],
)
def test_a_function_of_an_endogenous_term_is_named(terms, name):
    frame = FRAME.eval("made = x * large\nsquare = x**2\ntwin = 2 * x")
    text = said(lambda: build(FixedEffects, frame, f"y ~ {terms}"))[1]
    assert f"{name} is a function of the endogenous" in text


@pytest.mark.parametrize(
    ("absorb", "message"),
    [("C(large):I(x**2)", "is a function of the endogenous x"), ("lag(y)", "a lag of the outcome")],
)
def test_absorb_hides_no_endogenous_term_and_no_lag(absorb, message):
    formula = "y ~ [x ~ I(q**3)]"
    assert message in said(lambda: build(FixedEffects, FRAME, formula, absorb=absorb))[1]
    assert not said(lambda: build(FixedEffects, FRAME, formula, absorb="C(large):lag(x)"))[1]


@pytest.mark.parametrize(
    "terms", ["[x + x:large ~ q + q:large]", "z + [x:z ~ q:z]", "lag(x) + [x ~ q + lag(x, 2)]"]
)
def test_sound_instruments_get_no_such_warning(terms):
    assert "function of" not in said(lambda: build(FixedEffects, FRAME, f"y ~ {terms}"))[1]


@pytest.mark.parametrize("model", [FixedEffects, GroupedFE, CCE])
def test_instruments_that_add_up_to_the_term_are_not_called_weak(model):
    results, text = said(lambda: build(model, FRAME, "y ~ z + [x ~ q]"))
    assert "reproduce 'x' exactly" in text
    assert "weak" not in text
    assert results.first_stage.loc["x", "f_statistic"] == np.inf


def cigarettes():
    data = datasets.load_cigarettes().rename(columns={"state": "entity", "year": "time"})
    data = data.assign(y=np.log(data["sales"]), x=np.log(data["price"] / data["cpi"]))
    return data.assign(exact=data.groupby("entity")["y"].shift()).dropna(subset="exact")


@pytest.mark.parametrize(
    "spoil",
    [
        lambda lag: lag.round(2),
        lambda lag: lag.clip(*lag.quantile([0.01, 0.99])),
        lambda lag: (100 * lag).round() / 100 + np.random.default_rng(0).normal(0, 0.005, len(lag)),
    ],
)
def test_a_near_lag_is_treated_as_the_lag(spoil):
    data = cigarettes().assign(near=lambda data: spoil(data["exact"]))
    exact, text = said(lambda: build(InteractiveFE, data, "y ~ exact + x", n_factors=None))
    assert "nearly" not in text
    near, text = said(lambda: build(InteractiveFE, data, "y ~ near + x", n_factors=None))
    assert "'near' is nearly, but not exactly, lag 1 of the outcome" in text
    assert near.model.n_factors == exact.model.n_factors == 0
    np.testing.assert_allclose(near.params, exact.params, atol=0.03)
    slope = near.params["x"] / (1 - near.params["near"])
    assert near.long_run().loc["x", "estimate"] == pytest.approx(slope)


def test_lags_of_a_regressor_that_drives_the_outcome_are_not_the_outcomes():
    frame = FRAME.eval("y = x + z / 5")
    assert not said(lambda: build(FixedEffects, frame, "y ~ lag(x, range(3))"))[1]
    assert not said(lambda: build(FixedEffects, FRAME, "y ~ lag(x)"))[1]


@pytest.mark.parametrize("outcome", ["I(lag(y, -5) - lag(y))", "lag(y, -2)", "diff(y, 4)"])
def test_a_local_projection_with_factors_or_matches_points_to_the_impulse_response(outcome):
    for model in (InteractiveFE, GroupedFE):
        assert "impulse_response()" in said(lambda m=model: build(m, FRAME, f"{outcome} ~ x"))[1]
    assert not said(lambda: build(FixedEffects, FRAME, f"{outcome} ~ x"))[1]


@pytest.mark.parametrize("formula", ["diff(y) ~ x", "diff(y, 4) ~ diff(x, 4)"])
def test_a_model_in_differences_is_no_local_projection(formula):
    assert not said(lambda: build(InteractiveFE, FRAME, formula))[1]


@pytest.mark.parametrize("model", [FixedEffects, *MODELS])
def test_singletons_of_an_absorbed_term_are_as_if_absent(model):
    frame = FRAME.assign(
        industry=np.where(FRAME["entity"] < 8, FRAME["entity"] + 2, FRAME["large"])
    )
    options = {"absorb": "C(industry):C(time)"}
    results, text = said(lambda: build(model, frame, **options))
    assert "Left out 192 rows alone in a category of C(industry):C(time)" in text
    expected = said(lambda: build(model, frame[frame["entity"] >= 8], **options))[0]
    assert_same_fit(results, expected)
    assert (results.nobs, results.n_entities) == (528, 22)


def test_singletons_that_others_leave_behind_go_too():
    frame = FRAME.assign(a=FRAME["time"] % 2 + FRAME["large"], b=FRAME.index % 7)
    frame.loc[30, "a"], frame.loc[[30, 99], "b"] = 9, 9
    with pytest.warns(ValueWarning, match="Left out 2 rows"):
        results = build(FixedEffects, frame, absorb="C(b) + C(a)").fit()
    assert set(frame.index) - set(results.resid.index) == {30, 99}


def test_rows_that_absorbed_slopes_fit_exactly_are_counted_out():
    pair = np.where(FRAME["entity"] < 22, FRAME["entity"] // 2, -1)
    absorb = "C(pair):C(time) + C(pair):C(time):I(entity + 1)"
    text = said(lambda: build(FixedEffects, FRAME.assign(pair=pair), absorb=absorb))[1]
    assert "528 rows are fitted exactly" in text
    assert "other 192, of 8 entities" in text
    assert "only 8 clusters" in text


def test_a_grouped_fit_warns_when_most_rows_have_no_match():
    frame = make_panel(n=150, t=60).sample(frac=0.25, random_state=0)
    results, text = said(lambda: build(GroupedFE, frame, n_factors=1))
    active = np.count_nonzero(np.abs(results.resid) > 1e-10)
    assert f"no effect on the fit. It rests on the other {active:,}" in text


def test_a_missing_cluster_that_removes_an_entity_is_named():
    frame = FRAME.assign(area=FRAME["entity"].mask(FRAME["entity"] == 4))
    with pytest.warns(ValueWarning, match=r"of area leave out 1 whole entity \(entity 4\)"):
        build(FixedEffects, frame).fit(cov_kwds={"groups": "area"})


def test_pooled_cce_does_not_centre_its_errors_on_an_erratic_mean():
    frame = make_panel(n=60)
    frame["x"] = frame["x"] * np.where(frame["entity"] == 0, 1e-3, 1)
    results, clean = build(CCE, frame).fit(), build(CCE, make_panel(n=60)).fit()
    assert "erratic" in str(results.summary())
    np.testing.assert_allclose(results.bse, clean.bse, rtol=0.3)
    assert "erratic" not in str(clean.summary())


def test_one_treated_entity_has_about_one_degree_of_freedom():
    data = datasets.load_proposition_99()
    model = FixedEffects.from_formula("packs ~ program", data, entity="state", time="year")
    results, text = said(lambda: model)
    assert "use TreatmentEffects" in text
    # The treated state has 38² times the variance of each of the 38 controls.
    assert results.df_terms.item() == pytest.approx((38**2 + 38) ** 2 / (38**4 + 38))
    assert results.t_test([2]).pvalue == pytest.approx(results.pvalues.item())
    assert results.pvalues.item() > 0.05


def persistent_errors(seed=0, n=150, t=14):
    """Return an autoregression with coefficient .4, one factor, and errors that last."""
    rng = np.random.default_rng(seed)
    x, shocks = rng.normal(size=(2, n, t + 20))
    y, error = np.zeros((2, n, t + 20))
    h = np.outer(rng.normal(size=n), rng.normal(size=t + 20))
    for s in range(1, t + 20):
        error[:, s] = 0.9 * error[:, s - 1] + shocks[:, s]
        y[:, s] = 0.4 * y[:, s - 1] + x[:, s] + h[:, s] + error[:, s]
    entity, time = np.indices((n, t))
    columns = {"entity": entity, "time": time, "y": y[:, 20:], "x": x[:, 20:]}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def test_an_instrumented_lag_of_the_outcome_gets_factors_that_spare_its_instruments():
    formula = "y ~ x + [lag(y) ~ lag(x) + lag(x, 2)]"
    results, text = said(lambda: build(InteractiveFE, persistent_errors(), formula, n_factors=None))
    assert "no end to the factors" in text
    assert results.first_stage["f_statistic"].min() > 10
    assert results.params["lag(y)"] == pytest.approx(0.4, abs=0.05)


def test_a_term_that_single_precision_slopes_nearly_span_is_named():
    frame = make_panel().assign(total=lambda f: 10 + f["x"] + f["z"])
    frame = frame.assign(a=(10 + frame["x"]).astype("float32"), b=frame["z"].astype("float32"))
    with pytest.warns(SpecificationWarning, match="leave almost nothing of 'total'"):
        build(FixedEffects, frame, "y ~ total", absorb="a + b").fit()
    assert build(FixedEffects, frame, "y ~ total", absorb="a").fit().params.item() < 0
