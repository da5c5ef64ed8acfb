"""A lagged outcome: the correction against its definition, and what its user is told."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning, SpecificationWarning, ValueWarning

from panelhet import GroupedFE, InteractiveFE, PanelDataError, compare_estimators, datasets, hausman
from panelhet.core.corrections.serial_check import serial_correlation_terms
from panelhet.results.results import fit_of
from tests.panels import annihilator, assert_same_fit, build, dummies
from tests.studies.dynamic import draw

UNADJUSTED = {"small_sample": False}


def panel(n=60, t=14, n_factors=0, lags=(0.5,), seed=0, **more):
    return draw(np.random.default_rng(seed), n, t, n_factors, lags, **more)


def corrected(frame, formula="y ~ y1 + x", n_factors=0, cov_kwds=None, **options):
    model = build(InteractiveFE, frame, formula, n_factors=n_factors, **options)
    return model.fit(cov_kwds=cov_kwds, bias_correction="dynamic")


def entity_terms(frame, params, resid, x, series):
    """Each entity's term of the recentred score, for y1, y2 and x, in dense matrices."""
    n = len(series)
    shift = np.eye(n, k=-1)
    response = np.linalg.inv(np.eye(n) - params[0] * shift - params[1] * shift @ shift)
    terms = []
    for rows in frame.groupby("entity").indices.values():
        times, w, e = frame["time"].to_numpy()[rows], frame["w"].to_numpy()[rows], resid[rows]
        f = series[times] * w[:, None]
        weighted_projector = f @ np.linalg.solve(series[times].T @ f, f.T)
        variance = w @ e**2 / (w.sum() - np.trace(weighted_projector))
        lags = shift @ response, shift @ shift @ response
        traces = [np.trace(weighted_projector @ c[np.ix_(times, times)]) for c in lags]
        terms.append(x[rows].T @ (w * e) + variance * np.array([*traces, 0]))
    return np.array(terms)


def two_lags(uneven, n_factors=0):
    frame = panel(40, 14, n_factors, (0.3, 0.2)).assign(w=1.0)
    if uneven:
        rng = np.random.default_rng(1)
        frame["w"] = rng.uniform(0.5, 2, len(frame))
        frame = frame[(rng.random(len(frame)) > 0.05) & (frame["time"] != 6)]
    return frame


@pytest.mark.parametrize("trends", [0, 1])
@pytest.mark.parametrize("uneven", [False, True])
def test_fixed_effects_solve_the_equation_and_have_its_sandwich(uneven, trends):
    frame = two_lags(uneven)
    results = corrected(frame, "y ~ y1 + y2 + x", trends=trends)
    series, root = np.vander(np.arange(14), trends + 1), np.sqrt(frame[["w"]].to_numpy())
    own = [dummies(frame["entity"]) * column[frame["time"], None] for column in series.T]
    remove = annihilator(root * np.hstack([*own, dummies(frame["time"])]))
    free = remove @ (root * frame[["y", "y1", "y2", "x"]].to_numpy()) / root

    def terms(params):
        return entity_terms(frame, params, free[:, 0] - free[:, 1:] @ params, free[:, 1:], series)

    params = results.params.to_numpy()
    assert_allclose(terms(params).sum(axis=0), 0, atol=1e-5)
    slopes = [(terms(params + h) - terms(params - h)).sum(axis=0) / 2e-6 for h in 1e-6 * np.eye(3)]
    scores = terms(params) @ np.linalg.inv(slopes)
    # The clustered covariance makes up for the one entity in 40 that time effects take.
    unadjusted = results.get_robustcov_results(**UNADJUSTED)
    expected = np.sqrt((scores**2).sum(axis=0) * 40 / 39)
    assert_allclose(unadjusted.bse, expected, rtol=0.01 if uneven else 1e-6)


@pytest.mark.parametrize("uneven", [False, True])
def test_with_factors_the_equation_holds_at_their_best_fit(uneven):
    frame = two_lags(uneven, n_factors=1)
    results = corrected(frame, "y ~ y1 + y2 + x", n_factors=1)
    h = frame.assign(h=results.heterogeneity).pivot(index="entity", columns="time", values="h")
    complete = h.dropna()
    factor = np.linalg.svd((complete - complete.mean()).T.apply(lambda s: s - s.mean()))[0][:, 0]
    series = np.ones((14, 2))
    series[h.columns, 1] = factor
    resid, x = results.resid.to_numpy(), frame[["y1", "y2", "x"]].to_numpy()
    terms = entity_terms(frame, results.params.to_numpy(), resid, x, series)
    assert_allclose(terms.sum(axis=0), 0, atol=1e-3)


def test_the_standard_error_allows_for_the_movement_of_the_factors():
    frame = panel(150, 14, 1)
    results, x = corrected(frame, n_factors=1, cov_kwds=UNADJUSTED), frame[["y1", "y1", "x"]]

    def centred(values):
        grid = np.reshape(values.to_numpy(), (150, 14))
        return grid - grid.mean(0) - grid.mean(1, keepdims=True) + grid.mean()

    def terms(params):
        e = centred(frame["y"] - frame[["y1", "x"]] @ params)
        left, _, right = np.linalg.svd(e, full_matrices=False)
        remove = annihilator(left[:, :1])
        free = np.column_stack([(remove @ centred(x.iloc[:, k])).ravel() for k in range(3)])
        series, full = np.column_stack([np.ones(14), right[0]]), [params[0], 0, params[1]]
        return entity_terms(frame.assign(w=1.0), full, (remove @ e).ravel(), free, series)[:, ::2]

    params = results.params.to_numpy()
    slopes = [(terms(params + h) - terms(params - h)).sum(axis=0) / 2e-6 for h in 1e-6 * np.eye(2)]
    scores = terms(params) @ np.linalg.inv(slopes)
    assert_allclose(results.bse, np.sqrt((scores**2).sum(axis=0) * 150 / 148), rtol=0.02)


@pytest.mark.parametrize("n_factors", [0, 2])
def test_the_default_counts_the_factors_and_the_correction_finds_the_truth(n_factors):
    model = build(InteractiveFE, panel(300, 20, n_factors), "y ~ y1 + x", n_factors=None)
    results = model.fit(bias_correction="dynamic")
    assert results.n_factors == n_factors
    assert "chosen by parallel analysis" in str(results.summary())
    assert (abs(results.params - [0.5, 0.3]) < 3 * results.bse).all()
    assert results.params_uncorrected["y1"] < 0.5 - 3 * results.bse["y1"]
    ratios = model.factor_criteria(3)["parallel"]
    assert (ratios < 1).idxmax() == n_factors


@pytest.mark.parametrize("n_factors", [0, 1])
def test_one_model_in_several_spellings(n_factors):
    frame = panel(n_factors=n_factors, lags=(0.3, 0.2), t=18).assign(dy=lambda f: f.y - f.y1)
    frame["x1"] = frame.groupby("entity")["x"].shift()
    frame["dx"] = frame["x"] - frame["x1"]
    spellings = {
        "y ~ lag(y) + lag(y, 2) + x + lag(x)": "x",
        "y ~ I(1e6 * y1) + y2 + I(x1 / 1e6) + x": "x",
        "y ~ y1 + I(y1 - y2) + x + dx": "x",
        "diff(y) ~ lag(y) + lag(diff(y)) + diff(x) + lag(x)": "lag(x)",
        "dy ~ y1 + y2 + dx + x1": "x1",
    }
    fits = [corrected(frame, f, n_factors, subset=frame["time"] > 1) for f in spellings]
    for results, name in zip(fits, spellings.values(), strict=True):
        assert list(results.long_run().index) == [name]
        assert_allclose(results.resid, fits[0].resid, atol=1e-5)
        assert_allclose(results.long_run().iloc[0, :2], fits[0].long_run().iloc[0, :2], rtol=1e-3)


def test_lags_are_found_on_the_calendar():
    interrupted = panel(t=30).query("time % 4 != 3")
    with pytest.warns(SpecificationWarning, match="'y1' is a lagged outcome"):
        build(InteractiveFE, interrupted, "y ~ y1", n_factors=0).fit()
    seasonal = corrected(panel(t=60), "y ~ lag(y) + lag(y, 24) + x + lag(x, 24)")
    assert list(seasonal.long_run().index) == ["x"]


def test_three_waves_are_enough():
    results = corrected(panel(2000, 3, lags=(0.2,)), "y ~ lag(y) + x", n_factors=None)
    assert (abs(results.params - [0.2, 0.3]) < 3 * results.bse).all()
    assert results.bse.max() < 0.1


def test_the_long_run_follows_the_delta_method_and_outlives_the_data():
    results = corrected(panel(), "y ~ y1 + x + lag(x)")
    rho, now, before = results.params
    effect = (now + before) / (1 - rho)
    gradient = np.array([effect, 1, 1]) / (1 - rho)
    table = results.long_run(alpha=0.1)
    assert list(table) == ["estimate", "std_error", "lower", "upper"]
    error = np.sqrt(gradient @ results.cov_params() @ gradient)
    assert_allclose(table.loc["x"].iloc[:2], [effect, error])
    assert_allclose((table["upper"] - effect) / error, 1.68, atol=0.02)
    loaded = pickle.loads(pickle.dumps(results))
    assert_same_fit(loaded.get_robustcov_results(), results)
    loaded.remove_data()
    pd.testing.assert_frame_equal(copy.deepcopy(loaded).long_run(0.1), table)


def test_dummies_of_event_time_and_periods_are_not_lags_of_each_other():
    frame = panel()
    since = (frame["time"] - 4 - frame["entity"] % 5).where(frame["entity"] % 2 == 0, -9)
    frame = frame.assign(law=(since >= 0) * 1, at=(since == 0) * 1, then=(since == 1) * 1)
    for formula, options in [
        ("y ~ y1 + event(law, window=(-2, 2))", {}),
        ("y ~ y1 + at + then", {}),
        ("y ~ y1 + I(1 * (time > 4)) + I(1 * (time > 8))", {"effects": "entity"}),
        ("y ~ y1 + C(time)", {"effects": "entity"}),
    ]:
        results = corrected(frame, formula, **options)
        assert set(results.long_run().index) == set(results.params.index) - {"y1"}
    assert list(corrected(frame, "y ~ y1 + law + lag(law)").long_run().index) == ["law"]
    frame["rate"] = np.random.default_rng(0).standard_normal(14)[frame["time"]]
    shared = corrected(frame, "y ~ y1 + rate + lag(rate)", effects="entity")
    assert list(shared.long_run().index) == ["rate"]


def test_without_a_root_the_interval_is_the_score_tests():
    steps = np.random.default_rng(0).standard_normal((100, 10))
    steps[:, 1:] += 0.3 * steps[:, :-1]  # more persistent than any first-order model
    entity, time = np.indices(steps.shape)
    columns = {"entity": entity, "time": time, "y": steps.cumsum(axis=1), "x": steps[::-1]}
    frame = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    with pytest.warns(ConvergenceWarning, match="no root.*closest approach"):
        results = corrected(frame, "y ~ lag(y)", cov_kwds=UNADJUSTED, effects="entity")
    y = columns["y"]
    now, before = (part - part.mean(axis=1, keepdims=True) for part in (y[:, 1:], y[:, :-1]))

    def score(rho):
        e, trace = now - rho * before, sum((9 - d) * rho ** (d - 1) for d in range(1, 9)) / 9
        terms = (before * e).sum(axis=1) + (e**2).sum(axis=1) / 8 * trace
        return terms.sum(), np.linalg.norm(terms)

    candidates = np.arange(0.5, 1.5, 0.001)
    values, errors = np.array([score(rho) for rho in candidates]).T
    estimate = results.params.iloc[0]
    assert values.min() > 0
    assert_allclose(estimate, candidates[values.argmin()], atol=1e-3)
    accepted = candidates[values - values.min() < 1.96 * errors]
    assert_allclose(1.96 * results.bse, abs(accepted - estimate).max(), atol=2e-3)
    assert not results.converged
    with pytest.raises(PanelDataError, match="no root"):
        results.get_robustcov_results("bootstrap")
    with pytest.warns(ConvergenceWarning):
        results = corrected(frame, "y ~ lag(y) + x")
    with pytest.warns(ValueWarning, match="no long run"):
        assert results.long_run().loc["x", "upper"] == np.inf


def test_a_root_is_found_beyond_a_passing_turn_of_the_score():
    formula = "np.log(sales) ~ lag(np.log(sales)) + np.log(price / cpi) + np.log(ndi / cpi)"
    data = datasets.load_cigarettes()
    model = InteractiveFE.from_formula(formula, data, entity="state", time="year", n_factors=2)
    assert model.fit(bias_correction="dynamic").converged


def test_an_uncorrected_fit_gives_the_size_of_its_bias():
    results = corrected(panel())
    bias = results.params_uncorrected["y1"] - results.params["y1"]
    with pytest.warns(SpecificationWarning, match=f"by about {bias:.2g}. Use .*'dynamic'"):
        results.model.fit()
    build(InteractiveFE, panel(), "y ~ y1 + x", n_factors=0, effects="time").fit()


def test_an_instrument_silences_the_warning_unless_it_is_a_lag_too():
    frame = panel(200, lags=(0.5, 0.0))
    build(InteractiveFE, frame, "y ~ x + [y1 ~ lag(x)]", n_factors=0).fit()
    with pytest.warns(SpecificationWarning, match="'y2' is a lagged outcome"):
        build(InteractiveFE, frame, "y ~ x + [y1 ~ y2]", n_factors=0).fit()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {}, "no regressor is a lagged outcome"),
        ("y ~ lag(y) * x", {}, r"'lag\(y\):x' is not just an earlier value"),
        ("y ~ y1 * x", {}, "'y1:x' is not just an earlier value"),
        ("y ~ y1 + [x ~ lag(x)]", {}, "has instruments"),
        ("y ~ y1 + x", {"absorb": "C(job)"}, "divides entities into parts"),
    ],
)
def test_models_that_the_correction_does_not_cover(formula, options, message):
    frame = panel().eval("job = 2 * entity + (time > 4 + entity % 5)")
    with pytest.raises(PanelDataError, match=message):
        corrected(frame, formula, **options)


def test_other_refusals():
    frame = panel()
    with pytest.raises(PanelDataError, match="'dynamic' is for InteractiveFE"):
        build(GroupedFE, frame, "y ~ y1 + x").fit(bias_correction="dynamic")
    with pytest.raises(PanelDataError, match="has instruments"):
        build(InteractiveFE, frame, "y ~ [x ~ lag(x)]").fit(bias_correction="analytical")
    with pytest.raises(PanelDataError, match="no regressor is a lagged outcome"):
        build(InteractiveFE, frame, "y ~ x").fit().long_run()
    results = corrected(frame)
    for options in ({"cov_type": "robust"}, {"cov_type": "HC1"}, {"groups": "time"}):
        with pytest.raises(PanelDataError, match="sum over entities"):
            results.get_robustcov_results(**options)


def test_the_bootstrap_agrees_with_the_sandwich():
    results = corrected(panel(100))
    assert_allclose(
        results.get_robustcov_results("bootstrap", reps=100).bse, results.bse, rtol=0.25
    )


def test_the_comparison_corrects_by_default():
    frame = panel(100, 16, 1)
    table = compare_estimators("y ~ y1 + x", frame, entity="entity", time="time", long_run=True)
    fits = table.results
    assert list(fits) == ["Two-way FE", "Corrected FE", "Corrected LS (1)", "Corrected LS (2)"]
    assert_same_fit(fits["Corrected LS (1)"], corrected(frame, n_factors=1))
    assert any(note.startswith("Two-way FE") and "biases" in note for note in table.notes)
    assert hausman(fits["Corrected FE"], fits["Corrected LS (1)"]).pvalue < 0.001
    row = next(line for line in str(table).splitlines() if line.startswith("Hausman"))
    assert row.count("0.0") == 2


def test_serially_correlated_errors_warn_and_the_remedy_works():
    frame = panel(200, 25, serial=0.3)
    with pytest.warns(SpecificationWarning, match="serially correlated.*Add a further lag"):
        corrected(frame)
    # An AR(1) error is a further lag of everything: y2 has −.5·.3, and the long run is unchanged.
    mended = corrected(frame, "y ~ y1 + lag(y1) + x + lag(x)")
    assert_allclose(mended.params, [0.8, -0.15, 0.3, -0.09], atol=3 * mended.bse.max())


@pytest.mark.parametrize("uneven", [False, True])
def test_the_serial_statistic_is_standard_normal_without_correlation(uneven):
    statistics = []
    for seed in range(60):
        frame, rng = panel(300, 8, seed=seed), np.random.default_rng(seed)
        frame["w"] = rng.lognormal(size=len(frame)) if uneven else 1.0
        fit = fit_of(corrected(frame))
        terms = serial_correlation_terms(fit.panel.sample, fit.final, fit.influence, "twoway")
        statistics.append(terms.sum() / np.linalg.norm(terms))
    assert abs(np.mean(statistics)) < 3 / np.sqrt(60)
    assert abs(np.std(statistics) - 1) < 3 / np.sqrt(120)
