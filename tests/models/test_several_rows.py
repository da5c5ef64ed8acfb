"""aggregate="keep": several rows in a cell, against regressions on the rows themselves."""

import io

import numpy as np
import pandas as pd
import pyfixest
import pytest
from scipy import optimize

import panelhet
from panelhet import CCE, FixedEffects, GroupedFE, InteractiveFE, NeighborFE, TreatmentEffects
from panelhet.exceptions import PanelDataError
from tests.panels import MODELS, annihilator, assert_same_fit, build, dummies, make_panel

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ValueWarning")
EXACT = pyfixest.MapDemeaner(fixef_tol=1e-12)
IV = "y ~ rate + [x ~ z + q]"


def sales(n=16, t=12, seed=0, empty=0.1, weighted=False):
    """Return shuffled rows: x, z and q vary within cells, and rate does not."""
    rng = np.random.default_rng(seed)
    alpha, gamma = rng.random((n, 1)), rng.random(t)
    h = (3 * np.sin(4 * alpha * gamma) + alpha).ravel()
    counts = rng.integers(1, 6, n * t) * (rng.random(n * t) >= empty)
    cell = rng.permutation(np.repeat(np.arange(n * t), counts))
    rate, shock = (rng.standard_normal(n * t)[cell] for _ in range(2))
    z, q, own, error = rng.standard_normal((4, len(cell)))
    kind, x = rng.integers(5, size=len(cell)), z + 0.7 * q + own + h[cell]
    y = x - 0.5 * rate + h[cell] + 0.3 * shock + 0.5 * error
    columns = {"entity": cell // t, "time": cell % t, "y": y, "x": x, "z": z, "q": q, "rate": rate}
    frame = pd.DataFrame(columns | {"kind": kind, "region": cell // t // 2})
    frame["buyer"] = rng.integers(25, size=len(cell))
    frame["w"] = rng.uniform(0.3, 3, len(cell)) if weighted else 1.0
    return frame.set_axis(rng.permutation(len(frame)) + 1000)


def kept(model, frame, formula="y ~ x + rate", **options):
    return build(model, frame, formula, aggregate="keep", **options)


def removing(frame, *blocks):
    """Return what takes these columns out of others, on the scale of the weights' roots."""
    root = np.sqrt(frame["w"].to_numpy())[:, None]
    remove = annihilator(root * np.hstack(blocks))
    return lambda *names: remove @ (root * frame[list(names)].to_numpy())


def ols(y, x):
    return np.linalg.lstsq(x, y, rcond=None)[0].ravel()


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("absorb", [None, "kind"])
@pytest.mark.parametrize("formula", ["y ~ x + rate", IV])
def test_fixed_effects_equal_pyfixest(weighted, absorb, formula):
    frame = sales(weighted=weighted)
    # An entity with a single cell still has variation within it.
    frame = frame[
        (frame["entity"] > 0) | (frame["time"] == frame["time"][frame["entity"] == 0].mode()[0])
    ]
    model = kept(FixedEffects, frame, formula, absorb=absorb and "C(kind)")
    effects = "entity + time" + " + kind" * bool(absorb)
    text = f"y ~ rate | {effects} | x ~ z + q" if formula == IV else f"{formula} | {effects}"
    for ours, vcov in ("nonrobust", "iid"), ("HC1", "hetero"):
        results = model.fit(cov_type=ours)
        theirs = pyfixest.feols(text, frame, vcov, weights="w", demeaner=EXACT)
        np.testing.assert_allclose(results.params, theirs.coef()[results.params.index], rtol=1e-8)
        np.testing.assert_allclose(results.bse, theirs.se()[results.params.index], rtol=1e-8)
    assert results.nobs == len(frame)
    assert results.resid.index.equals(frame.index)
    np.testing.assert_allclose(results.resid, theirs.resid(), atol=1e-8)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("extra", [{}, {"absorb": "C(kind)"}, {"absorb": "C(kind):q", "trends": 1}])
def test_grouped_is_the_dummy_regression_on_its_groups(weighted, extra):
    frame = sales(weighted=weighted)
    model = kept(GroupedFE, frame, n_factors=2, n_proxies=2, **extra)
    results, entity, time = model.fit(cov_type="HC2"), frame["entity"], frame["time"]
    blocks = [
        dummies(entity, results.time_groups[time]),
        dummies(time, results.entity_groups[entity]),
    ]
    if "trends" in extra:
        blocks += [dummies(entity) * frame[["time"]].to_numpy()]
        blocks += [dummies(frame["kind"]) * frame[["q"]].to_numpy()]
    elif extra:
        blocks += [dummies(frame["kind"])]
    left, root = removing(frame, *blocks), np.sqrt(frame["w"].to_numpy())
    x, y = left("x", "rate"), left("y")[:, 0]
    np.testing.assert_allclose(results.params, ols(y, x), rtol=1e-8)
    resid = y - x @ ols(y, x)
    np.testing.assert_allclose(results.resid * root, resid, atol=1e-8)
    share = np.diag(annihilator(np.hstack([root[:, None] * np.hstack(blocks), x])))
    assert results.df_resid == round(share.sum())
    scores = np.linalg.pinv(x) * resid / np.sqrt(np.maximum(share, 1e-9))
    np.testing.assert_allclose(results.bse, np.linalg.norm(scores, axis=1), rtol=1e-7)


def test_neighbor_adds_a_quarter_of_its_scaled_differences_to_the_variation_within_cells():
    frame = sales(empty=0).groupby(["entity", "time"]).sample(3, replace=True, random_state=0)
    rng = np.random.default_rng(0)
    frame[["x", "y"]] += rng.standard_normal((len(frame), 2))
    proxies = rng.random((16, 1)), rng.random((12, 1))
    near = [np.argsort(np.abs(side - side.T), axis=1)[:, 1:3] for side in proxies]
    operator = np.kron(*(np.eye(len(own)) - np.eye(len(own))[own].mean(axis=1) for own in near))
    columns = frame.groupby(["entity", "time"])[["y", "x", "rate"]]
    inside = frame[["y", "x", "rate"]].to_numpy() - columns.transform("mean").to_numpy()
    between = operator @ columns.mean().to_numpy() * np.sqrt(3 / 4 / (operator**2).sum(1).mean())
    both = np.vstack([inside, between])
    options = {"proxies": [*map(pd.DataFrame, proxies)], "n_neighbors": 2, "cell_weights": False}
    results = kept(NeighborFE, frame, **options).fit()
    np.testing.assert_allclose(results.params, ols(both[:, 0], both[:, 1:]), rtol=1e-8)


@pytest.mark.parametrize("case", ["equal counts", "gaps and weights", "absorbed", "long"])
def test_interactive_is_the_minimum_over_the_rows(case):
    frame = sales(*((5, 7) if case == "long" else (7, 5)), seed=1, empty=0, weighted=case != "long")
    if case == "equal counts":
        frame = frame.groupby(["entity", "time"]).sample(3, replace=True, random_state=0)
        noise = np.random.default_rng(0).standard_normal((2, len(frame)))
        frame = frame.assign(x=frame["x"] + noise[0], y=frame["y"] + noise.sum(axis=0), w=1.0)
    elif case == "gaps and weights":
        frame = frame[(frame["entity"] != 2) | (frame["time"] != 3)]
    absorb = "C(kind)" if case in ("absorbed", "long") else None
    results = kept(InteractiveFE, frame, n_factors=1, absorb=absorb).fit(cov_type="HC0")
    entities, periods = dummies(frame["entity"]), dummies(frame["time"])
    root = np.sqrt(frame[["w"]].to_numpy())
    known = [frame[["x", "rate"]], entities, periods, *[dummies(frame["kind"])] * bool(absorb)]

    def given(factor, y):
        columns = root * np.hstack([*known, entities * (periods @ factor)[:, None]])
        coefficients = ols(root * y[:, None], columns)
        return root[:, 0] * y - columns @ coefficients, coefficients[:2]

    def minimum(y, starts):
        ends = [
            optimize.least_squares(lambda f: given(f, y)[0], f, xtol=1e-14, ftol=1e-15)
            for f in starts
        ]
        return min(ends, key=lambda end: end.cost).x

    y = frame["y"].to_numpy()
    best = minimum(y, np.random.default_rng(0).standard_normal((3, periods.shape[1])))
    resid, params = given(best, y)
    np.testing.assert_allclose(results.params, params, rtol=1e-6)
    np.testing.assert_allclose(results.resid * root[:, 0], resid, atol=1e-5)
    assert results.ssr == pytest.approx(resid @ resid, rel=1e-9)


@pytest.mark.parametrize("absorb", [None, "C(kind)"])
@pytest.mark.parametrize(
    ("model", "formula", "options"),
    [
        (InteractiveFE, "y ~ x + rate", {"n_factors": 1}),
        (InteractiveFE, IV, {"n_factors": 1}),
        (CCE, "y ~ x", {"kind": "mean-group"}),
    ],
)
def test_influence_weights_are_the_estimates_derivative(model, formula, options, absorb):
    frame = sales(weighted=True, empty=0)
    step = np.random.default_rng(1).standard_normal(len(frame))
    # A step within cells leaves the cross-section averages as they are.
    cells = [frame["entity"], frame["time"]]
    step -= (step * frame["w"]).groupby(cells).transform("sum") / frame["w"].groupby(
        cells
    ).transform("sum")
    fits = [
        kept(
            model, frame.assign(y=frame["y"] + size * step), formula, absorb=absorb, **options
        ).fit()
        for size in (0, 0.01, -0.01)
    ]
    predicted = panelhet.results.results.fit_of(fits[0]).influence @ step
    change = (fits[1].params - fits[2].params) / 0.02
    # The weights are of the first order: they omit products with residuals, which absorbed terms
    # and surplus instruments bring in.
    exact = formula != IV and not absorb
    np.testing.assert_allclose(predicted, change, atol=(1e-4 if exact else 0.1) * fits[0].bse.min())


@pytest.mark.parametrize("kind", ["pooled", "mean-group"])
@pytest.mark.parametrize("absorb", [None, "C(kind)"])
def test_cce_is_its_regression_on_the_rows(kind, absorb):
    frame = sales(weighted=True, empty=0)
    results = kept(CCE, frame, "y ~ x", kind=kind, absorb=absorb).fit()
    sums = frame[["y", "x", "w"]].mul(frame["w"], axis=0).assign(w=frame["w"])
    sums = sums.groupby(frame["time"]).transform("sum")
    entities = dummies(frame["entity"])
    blocks = [
        entities * (sums[[name]].to_numpy() / sums[["w"]].to_numpy()) for name in ("y", "x", "w")
    ]
    left = removing(frame, *blocks, *[dummies(frame["kind"])] * bool(absorb))
    if kind == "pooled":
        expected = ols(left("y"), left("x"))
    else:
        own = pd.DataFrame(entities * frame[["x"]].to_numpy(), frame.index).add_prefix("x")
        left = removing(frame.join(own), *blocks, *[dummies(frame["kind"])] * bool(absorb))
        expected = ols(left("y"), left(*own.columns)).mean()
    np.testing.assert_allclose(results.params, expected, rtol=1e-8)


@pytest.mark.parametrize("groups", ["entity", "time", "region"])
def test_default_covariance_is_bell_and_mccaffreys_on_the_rows(groups):
    frame = sales(empty=0).groupby(["entity", "time"]).sample(2, replace=True, random_state=0)
    noise = np.random.default_rng(0).standard_normal((2, len(frame)))
    frame = frame.assign(y=frame["y"] + noise[0], q=noise[1]).reset_index(drop=True)
    frame["q"] -= frame.groupby(["entity", "time"])["q"].transform("mean")
    results = kept(FixedEffects, frame, "y ~ q").fit(cov_kwds={"groups": groups})
    # Of a regressor that varies within cells alone, the effects take nothing.
    q, codes = frame["q"].to_numpy(), frame[groups].to_numpy()
    leverage = np.bincount(codes, q**2) / (q @ q)
    scores = np.bincount(codes, q * results.resid) / (q @ q) / np.sqrt(1 - leverage)
    assert results.bse["q"] == pytest.approx(np.linalg.norm(scores), rel=1e-8)


@pytest.mark.parametrize("model", [*MODELS, FixedEffects])
def test_one_row_in_each_cell_is_as_without_the_option(model):
    frame = make_panel("gaps and weights").sample(frac=1, random_state=0)
    plain, same = (build(model, frame, aggregate=how).fit() for how in (None, "keep"))
    assert str(plain.summary()) == str(same.summary())
    pd.testing.assert_series_equal(plain.resid, same.resid, check_exact=True)


@pytest.mark.parametrize("model", [*MODELS, FixedEffects])
@pytest.mark.parametrize("fit", [{}, {"cov_type": "cluster", "cov_kwds": {"groups": "region"}}])
def test_a_row_split_in_two_is_the_same_row(model, fit):
    frame = make_panel("gaps and weights")
    halves = pd.concat([frame.assign(w=frame["w"] * share) for share in (0.3, 0.7)])
    assert_same_fit(
        build(model, frame).fit(**fit), kept(model, halves, "y ~ x + z").fit(**fit), 1e-5
    )


@pytest.mark.parametrize("model", [*MODELS, FixedEffects])
@pytest.mark.parametrize("options", [{}, {"absorb": "C(kind)"}])
def test_results_go_by_row_and_are_saved_whole(model, options):
    frame = sales(24, 16, weighted=True, empty=0.03)
    results = kept(model, frame, **options).fit(
        bias_correction="jackknife" if model is GroupedFE else None
    )
    rewritten = frame.sample(frac=1, random_state=1).assign(x=lambda f: 1e3 * f["x"] + 50)
    other = kept(model, rewritten, **options).fit(
        bias_correction="jackknife" if model is GroupedFE else None
    )
    np.testing.assert_allclose(other.params * [1e3, 1], results.params, rtol=1e-5)
    np.testing.assert_allclose(other.bse * [1e3, 1], results.bse, rtol=1e-5)
    np.testing.assert_allclose(results.fittedvalues + results.resid, frame["y"], atol=1e-9)
    np.testing.assert_allclose(results.predict(frame), results.fittedvalues, atol=1e-7)
    n_cells = len(frame.groupby(["entity", "time"]))
    words = " ".join(str(results.summary()).split())
    assert f"Observations {len(frame):,}" in words.replace(":", "")
    assert f"Cells {n_cells}" in words.replace(":", "")
    results.save(file := io.BytesIO())
    opened = panelhet.load(io.BytesIO(file.getvalue()))
    pd.testing.assert_series_equal(opened.predict(frame), results.predict(frame))
    assert_same_fit(*(own.get_robustcov_results(groups="region") for own in (opened, results)))


def test_jackknife_is_made_of_fits_to_the_halves_rows():
    frame = sales(empty=0)
    sides = frame["entity"] < 8, frame["time"] < 6
    halves = [kept(FixedEffects, frame[side == first]).fit() for side in sides for first in (0, 1)]
    model = kept(FixedEffects, frame)
    expected = 3 * model.fit().params - sum(half.params for half in halves) / 2
    np.testing.assert_allclose(model.fit(bias_correction="jackknife").params, expected, rtol=1e-8)


@pytest.mark.parametrize("model", [FixedEffects, GroupedFE, NeighborFE])
def test_every_covariance_is_near_the_truth_under_independent_errors(model):
    frame, rng = sales(40, 30), np.random.default_rng(1)
    choices = [{"cov_type": name} for name in ("robust", "driscoll-kraay")]
    choices += [{"groups": g} for g in ("entity", "buyer", ["entity", "time"])]
    choices += [{"cov_type": "bootstrap", "reps": 100, "rng": 0}] * (model is GroupedFE)
    ratios = []
    for _ in range(4):
        frame["y"] = frame["x"] + rng.standard_normal(len(frame))
        results = kept(model, frame).fit(cov_type="nonrobust")
        ratios += [[results.get_robustcov_results(**own).bse / results.bse for own in choices]]
    np.testing.assert_allclose(np.sqrt(np.square(ratios).mean(axis=0)), 1, atol=0.25)


def test_clusters_of_single_rows_are_robust_errors():
    frame = sales().assign(row=lambda f: np.arange(len(f)))
    model = kept(FixedEffects, frame)
    by_row = model.fit(cov_kwds={"groups": "row"})
    np.testing.assert_allclose(by_row.bse, model.fit(cov_type="robust").bse, rtol=0.03)


def test_rows_that_leave_take_no_others_of_their_cell_with_them():
    frame = sales(empty=0)
    frame["buyer"] = frame["buyer"].mask(frame["q"] > 1.5)
    frame.loc[frame.index[0], "kind"] = 99
    options, fit = {"absorb": "C(kind)"}, {"cov_kwds": {"groups": "buyer"}}
    results, rest = kept(FixedEffects, frame, **options).fit(**fit), frame.iloc[1:].dropna()
    assert_same_fit(results, kept(FixedEffects, rest, **options).fit(**fit))
    assert results.resid.index.equals(rest.index)
    without = kept(FixedEffects, rest[rest["kind"] != 2], **options).fit().params
    np.testing.assert_allclose(results.leave_one_out(by="kind", progress=False).loc[2], without)


def test_a_lag_needs_one_value_in_each_cell():
    frame = sales(empty=0)
    earlier = frame.groupby(["entity", "time"])["rate"].first().groupby("entity").shift()
    by_hand = frame.join(earlier.rename("before"), on=["entity", "time"]).dropna()
    lagged = kept(FixedEffects, frame, "y ~ x + lag(rate)").fit()
    assert_same_fit(lagged, kept(FixedEffects, by_hand, "y ~ x + before").fit())
    with pytest.raises(PanelDataError, match=r"lag\(x\) has no meaning by row"):
        kept(FixedEffects, frame, "y ~ lag(x)")


def test_repeated_rows_are_refused_with_both_choices():
    with pytest.raises(PanelDataError, match=r"aggregate='keep'.*aggregate='mean'"):
        build(FixedEffects, sales(), "y ~ x")


def test_collinear_columns_are_judged_on_the_rows():
    frame = sales().assign(twice=lambda f: 2 * f["x"])
    frame["within"] = frame["q"] - frame.groupby(["entity", "time"])["q"].transform("mean")
    results = kept(GroupedFE, frame, "y ~ x + twice + within + region", collinear="drop").fit()
    assert_same_fit(results, kept(GroupedFE, frame, "y ~ x + within").fit())


def test_a_comparison_has_pooled_ols_on_the_rows():
    frame = sales(24, 16, empty=0)
    table = panelhet.compare_estimators(
        "y ~ x", frame, entity="entity", time="time", aggregate="keep"
    )
    pooled = next(iter(table.results.values()))
    assert pooled.params["x"] == pytest.approx(np.polyfit(frame["x"], frame["y"], 1)[0])
    assert pooled.rsquared == pytest.approx(frame["x"].corr(frame["y"]) ** 2)
    assert "Cells" in str(table)


@pytest.mark.parametrize("method", ["twoway", "shrinkage", "synthetic", "interactive"])
def test_treatment_effects_go_by_row(method):
    frame = sales(30, 12, weighted=True, empty=0)
    frame["d"] = (frame["entity"] % 3 == 0) & (frame["time"] >= 7 + frame["entity"] % 2)
    frame["y"] += frame["d"] * frame["kind"]
    options = {
        "treatment": "d",
        "method": method,
        "n_factors": 2 if method == "interactive" else None,
    }
    results = kept(TreatmentEffects, frame, "y ~ x + rate", **options).fit()
    treated = frame[frame["d"]]
    errors = treated["y"] - results.counterfactual[treated.index]
    assert results.params["ATT"] == pytest.approx(np.average(errors, weights=treated["w"]))
    np.testing.assert_allclose(np.diff(results.effects(by="kind")["estimate"]), 1, atol=0.5)
    if method == "twoway":
        untreated = pyfixest.feols(
            "y ~ x + rate | entity + time", frame[~frame["d"]], weights="w", demeaner=EXACT
        )
        np.testing.assert_allclose(results.params[1:], untreated.coef(), rtol=1e-8)
    else:
        assert results.params["x"] == pytest.approx(1, abs=0.1)
