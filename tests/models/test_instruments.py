"""Instruments in every estimator, against other packages and brute force."""

import io

import numpy as np
import pandas as pd
import pyfixest
import pytest
from linearmodels import IV2SLS
from numpy.testing import assert_allclose
from scipy import linalg
from scipy.optimize import minimize_scalar
from statsmodels.tools.sm_exceptions import ValueWarning

import panelhet
from panelhet import CCE, GroupedFE, InteractiveFE, PanelDataError, SplitGroupedFE
from panelhet.core.estimator import Solver
from panelhet.core.factors.instrumented import search_endogenous
from panelhet.core.factors.least_squares import fit_least_squares
from panelhet.results.results import fit_of
from tests.panels import (
    MODELS,
    SHAPES,
    annihilator,
    as_grid,
    assert_same_fit,
    build,
    dummies,
    make_panel,
)

FORMULAS = {
    "just": ("y ~ z + [p ~ x]", ["p"], ["x"]),
    "over": ("y ~ z + [p ~ x + v]", ["p"], ["x", "v"]),
    "two terms": ("y ~ z + [p + q ~ x + v + u]", ["p", "q"], ["x", "v", "u"]),
}


def priced(shape="balanced", **size):
    """The coefficient of p is 1, and p shares a shock with the error."""
    frame = make_panel(shape, **size)
    shock, u, v, noise = np.random.default_rng(1).standard_normal((4, len(frame)))
    p = 0.7 * frame["x"] + v + shock
    return frame.assign(p=p, q=u - v + noise, u=u, v=v, y=frame["y"] - frame["x"] + p + 0.8 * shock)


def two_stage(frame, endogenous, instruments, effects):
    basis, values, _ = np.linalg.svd(effects, full_matrices=False)
    controls = (
        pd.DataFrame(basis[:, values > 1e-9], frame.index).add_prefix("d").assign(z=frame["z"])
    )
    return IV2SLS(frame["y"], controls, frame[endogenous], frame[instruments], weights=frame["w"])


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("case", FORMULAS)
def test_no_factors_is_two_stage_least_squares(case, shape):
    frame, (formula, endogenous, instruments) = priced(shape), FORMULAS[case]
    results = build(InteractiveFE, frame, formula, n_factors=0).fit("nonrobust")
    effects = np.hstack([dummies(frame["entity"]), dummies(frame["time"])])
    peer = two_stage(frame, endogenous, instruments, effects).fit(
        cov_type="unadjusted", debiased=True
    )
    names = results.params.index
    assert_allclose(results.params, peer.params[names], rtol=1e-8)
    assert_allclose(results.bse, peer.std_errors[names], rtol=1e-8)
    stages = peer.first_stage.diagnostics
    assert_allclose(results.first_stage["f_statistic"], stages["f.stat"], rtol=1e-7)
    assert_allclose(results.first_stage["partial_rsquared"], stages["partial.rsquared"], rtol=1e-7)
    if len(endogenous) == 1:
        text = f"y ~ z | entity + time | p ~ {' + '.join(instruments)}"
        other = pyfixest.feols(text, frame, weights="w", fixef_rm="none")
        assert_allclose(results.params, other.coef()[names], rtol=1e-6)


@pytest.mark.parametrize("shape", ["balanced", "gaps and weights"])
@pytest.mark.parametrize("case", FORMULAS)
def test_grouped_is_two_stage_least_squares_on_its_dummies(case, shape):
    frame, (formula, endogenous, instruments) = priced(shape), FORMULAS[case]
    results = build(GroupedFE, frame, formula).fit()
    g, c = frame["entity"].map(results.entity_groups), frame["time"].map(results.time_groups)
    effects = np.hstack([dummies(frame["entity"], c), dummies(frame["time"], g)])
    # Partialling out the hundreds of dummies leaves the same coefficients, and is far quicker.
    names, root = ["y", "z", *endogenous, *instruments], np.sqrt(frame[["w"]].to_numpy())
    left = frame[names] * root
    left -= effects * root @ linalg.lstsq(effects * root, left, 1e-10, lapack_driver="gelsy")[0]
    peer = IV2SLS(left["y"], left[["z"]], left[endogenous], left[instruments]).fit()
    assert_allclose(results.params, peer.params[results.params.index], rtol=1e-7)


def test_cce_is_two_stage_least_squares_after_the_averages():
    frame = priced()
    results = build(CCE, frame, FORMULAS["over"][0]).fit()
    averages = frame.groupby("time")[["y", "z", "p", "x", "v"]].transform("mean").assign(one=1)
    effects = np.hstack(
        [dummies(frame["entity"]) * averages[[name]].to_numpy() for name in averages]
    )
    peer = two_stage(frame, ["p"], ["x", "v"], effects).fit()
    assert_allclose(results.params, peer.params[results.params.index], rtol=1e-7)


@pytest.mark.parametrize("case", ["just", "over"])
def test_with_factors_equals_a_search_over_the_endogenous_coefficient(case):
    frame, (formula, _, instruments) = priced(), FORMULAS[case]

    def misfit(a):
        trial = frame.assign(y=frame["y"] - a * frame["p"])
        fit = build(InteractiveFE, trial, f"y ~ z + {' + '.join(instruments)}").fit()
        left, right = (
            annihilator(side.assign(one=1).to_numpy()) for side in (fit.loadings, fit.factors)
        )
        projected = np.column_stack(
            [(left @ as_grid(frame, n) @ right).ravel() for n in fit.params.index]
        )
        beyond = annihilator(projected[:, :1]) @ projected[:, 1:]
        return np.sum((beyond @ fit.params[instruments]) ** 2)

    best = minimize_scalar(misfit, bounds=(0, 2), options={"xatol": 1e-8}).x
    results = build(InteractiveFE, frame, formula).fit()
    given = build(InteractiveFE, frame.assign(y=frame["y"] - best * frame["p"]), "y ~ z").fit()
    assert results.converged
    assert_allclose(results.params[["p", "z"]], [best, given.params["z"]], rtol=1e-5)


@pytest.mark.parametrize("shape", ["balanced", "gaps"])
def test_influence_weights_are_the_response_to_the_outcome(shape):
    frame, formula = priced(shape), FORMULAS["just"][0]
    results = build(InteractiveFE, frame, formula, n_factors=1).fit()
    change = 1e-3 * (frame["z"] + frame["p"])
    moved = build(InteractiveFE, frame.assign(y=frame["y"] + change), formula, n_factors=1).fit()
    response = results._fit.influence @ change.to_numpy()
    assert_allclose(response, moved.params - results.params, rtol=0.1)


@pytest.mark.parametrize("shape", ["balanced", "gaps and weights"])
@pytest.mark.parametrize("model", MODELS)
def test_every_estimator_removes_the_endogeneity(model, shape):
    frame = priced(shape, n=40, t=36)
    # The jackknife of the split would have nine periods, too few with these gaps.
    correction = None if model is SplitGroupedFE and shape != "balanced" else "jackknife"
    results = build(model, frame, "y ~ z + [p ~ v]", trends=1).fit(bias_correction=correction)
    assert abs(results.params["p"] - 1) < 4 * results.bse["p"] < 0.8
    assert "First-stage F" in str(results.summary())
    file = io.BytesIO()
    results.save(file)
    loaded = panelhet.load(io.BytesIO(file.getvalue()))
    pd.testing.assert_frame_equal(loaded.first_stage, results.first_stage)
    assert_same_fit(loaded.get_robustcov_results(), results)


@pytest.mark.parametrize("model", MODELS)
def test_units_do_not_matter(model):
    frame, formula = priced(), FORMULAS["over"][0]
    expected = build(model, frame, formula).fit()
    changed = build(model, frame.assign(p=frame["p"] * 1e6, v=frame["v"] * 1e-7), formula).fit()
    scale = pd.Series({"p": 1e6, "z": 1})
    assert_allclose((changed.params * scale)[["p", "z"]], expected.params[["p", "z"]], rtol=1e-5)
    assert_allclose(changed.first_stage, expected.first_stage, rtol=1e-4, atol=1e-12)


def test_weak_instruments_warn():
    frame = priced()
    with pytest.warns(ValueWarning, match="instruments are weak for 'p'"):
        build(InteractiveFE, frame, "y ~ [p ~ u]", n_factors=0).fit()
    frame["q"] = frame["p"] + np.random.default_rng(2).standard_normal(len(frame))
    with pytest.warns(ValueWarning, match="given the other instrumented terms"):
        results = build(InteractiveFE, frame, "y ~ [p + q ~ x + v]", n_factors=0).fit()
    assert results.first_stage["f_statistic"].min() > 100


@pytest.mark.parametrize("model", MODELS)
def test_an_absorbed_instrument_is_refused(model):
    with pytest.raises(PanelDataError, match=r"'region'.*absorbed.*instrument"):
        build(model, priced(), "y ~ z + [p ~ region]").fit()


def carrying_the_factor(own):
    rng = np.random.default_rng(0)
    h = np.outer(rng.normal(size=100), rng.normal(size=50)).ravel()
    v, e, w = rng.normal(size=(3, 5000))
    entity, time = np.divmod(np.arange(5000), 50)
    x = h + own * v + 0.7 * e + w
    return pd.DataFrame(
        {"entity": entity, "time": time, "z": h + own * v, "x": x, "y": x + 2 * h + e}
    )


def test_a_jump_in_the_trial_regression_is_not_taken_for_its_slope():
    sample = fit_of(
        build(InteractiveFE, priced(), FORMULAS["just"][0], n_factors=0).fit()
    ).panel.sample

    def search(jump):
        def inner(trial, solver):
            fit = fit_least_squares(trial, 0, "twoway", solver)
            return fit.params + jump * np.sign(fit.params), fit.regressors

        return search_endogenous(sample, 1, "twoway", inner, Solver())

    smooth, broken = search(0), search(0.01)
    assert (smooth.at_jump, broken.at_jump) == (False, True)
    assert_allclose(broken.response, smooth.response, rtol=1e-6)


@pytest.mark.filterwarnings("ignore")
def test_a_real_search_that_ends_at_a_jump_has_no_tiny_standard_error():
    data = panelhet.datasets.load_cigarettes().sample(frac=0.88, random_state=0)
    data = data.eval(
        "y = log(sales)\np = log(price / cpi)\nw = log(ndi / cpi)\nz = log(pimin / cpi)"
    )
    model = InteractiveFE.from_formula(
        "y ~ w + [p ~ z + lag(p)]", data, entity="state", time="year", trends=1
    )
    # Fits with other factors or instruments have 0.1 or more; across the jump it would be 0.0004.
    assert model.fit().bse["p"] > 0.05


def test_the_comparison_says_when_it_corrects_by_the_jackknife():
    table = panelhet.compare_estimators(
        "y ~ lag(y) + [p ~ x]",
        priced(),
        entity="entity",
        time="time",
        estimators="twoway-corrected",
    )
    assert any("dynamic correction does not apply" in note for note in table.notes)


def test_an_instrument_that_carries_the_factor_does_not_lead_to_the_false_root():
    results = build(InteractiveFE, carrying_the_factor(0.15), "y ~ [x ~ z]", n_factors=1).fit()
    assert abs(results.params["x"] - 1) < 0.3


@pytest.mark.filterwarnings("ignore:The instruments are weak")
@pytest.mark.parametrize("model", [InteractiveFE, GroupedFE])
def test_an_instrument_of_low_rank_warns(model):
    with pytest.warns(ValueWarning, match="could absorb nearly all of the instrument 'z'"):
        build(model, carrying_the_factor(0), "y ~ [x ~ z]", n_factors=1).fit()
