"""Messy frames through the public estimators."""

import functools
import warnings

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import ModelWarning

from panelhet import CCE, GroupedFE, InteractiveFE, NeighborFE, PanelDataError, SplitGroupedFE
from tests.panel.support import ENTITIES, HAS_ARROW, NUMBERS, SAME, TIMES, cases, clean, shuffled

DATA = clean(16, 15)
# Each of these depends on the order of the periods, or on their calendar.
FITS = {
    "grouped jackknife": (GroupedFE, {"n_factors": 1}, {"bias_correction": "jackknife"}),
    "split": (SplitGroupedFE, {"n_factors": 1}, {}),
    "kernel": (InteractiveFE, {"n_factors": 1}, {"cov_type": "driscoll-kraay"}),
}


def estimates(fit, data, formula="y ~ x + d", **keys):
    model, options, fit_options = FITS[fit]
    keys = {"entity": "id", "time": "t", **keys}
    results = model.from_formula(formula, data, **keys, **options).fit(**fit_options)
    return np.array([results.params, results.bse])


@functools.cache
def clean_estimates(fit):
    return estimates(fit, DATA)


@pytest.mark.parametrize("case", cases(SAME))
def test_messy_frames_give_the_same_estimates(case):
    data, keys = SAME[case](DATA)
    for fit in FITS:
        np.testing.assert_allclose(estimates(fit, data, **keys), clean_estimates(fit), rtol=1e-7)


@pytest.mark.parametrize("fit", FITS)
def test_text_order_would_have_given_other_estimates(fit):
    in_text_order = DATA.assign(t=DATA["t"].astype(str).rank(method="dense"))
    assert not np.allclose(estimates(fit, in_text_order), clean_estimates(fit), rtol=1e-4)


@pytest.mark.parametrize("fit", FITS)
def test_rows_left_out_are_as_if_absent(fit):
    data = DATA.copy()
    data.loc[3, "w"], data.loc[40, "w"], data.loc[77, "x"] = 0, np.nan, np.nan
    data["id"] = data["id"].mask(data.index == 100)
    messy = estimates(fit, shuffled(data), weights="w", subset=data.index.drop(200))
    expected = estimates(fit, DATA.drop([3, 40, 77, 100, 200]), weights="w")
    np.testing.assert_allclose(messy, expected, rtol=1e-7)


@pytest.mark.parametrize("fit", FITS)
def test_aggregation_equals_a_fit_of_the_means(fit):
    sales = pd.concat([DATA.assign(y=DATA["y"] + 1), DATA.assign(y=DATA["y"] - 1), DATA[::3]])
    aggregated = estimates(fit, shuffled(sales), aggregate="mean")
    np.testing.assert_allclose(aggregated, clean_estimates(fit), rtol=1e-7)


@pytest.mark.parametrize("fit", FITS)
def test_arrays_give_the_formulas_estimates(fit):
    model, options, fit_options = FITS[fit]
    data = shuffled(DATA)
    keys = {"entity": data["id"].to_numpy(), "time": TIMES["{:%b %Y}"](data).tolist()}
    results = model(data["y"].to_numpy(), data[["x", "d"]].to_numpy(), **keys, **options)
    results = results.fit(**fit_options)
    np.testing.assert_allclose([results.params, results.bse], clean_estimates(fit), rtol=1e-7)


FORMULAS = [
    "y ~ x",
    "y ~ x + d",
    "y ~ x + g",
    "y ~ x * C(d) - 1",
    "y ~ lag(y) + diff(x)",
    "np.log(w) ~ center(x) + I(x > 0)",
    "d ~ standardize(x):g",
    "y ~ x + np.log(w) + I(2 * x)",
]
JUNK = [np.nan] * 6 + [None, pd.NA, 0, -1, np.inf, 1e12, "", "n/a", "1,5", pd.Timestamp("2020")]


def random_problem(rng, *, faulty):
    """Return a small, messy frame, a formula and options. Only a faulty one may be refused."""

    def pick(choices):
        choices = [c for c in choices if HAS_ARROW or "Arrow" not in str(c)]
        return choices[rng.integers(len(choices))]

    sizes = ([2, 4, 9, 14, 17, 20], [2, 3, 8, 12, 14, 15]) if faulty else ([24, 26], [24, 30])
    data = clean(*map(pick, sizes), seed=rng.integers(1000))
    keys = {"t": TIMES[pick(TIMES)](data), "id": ENTITIES[pick(ENTITIES)](data)}
    if faulty and rng.random() < 0.2:
        data[pick(["x", "y"])] = pick([1.0, data.index // 15 * 1.0, data["d"] * 1e-9])
    if rng.random() < 0.3:
        data = NUMBERS[pick(NUMBERS)](data)
    if rng.random() < 0.5:
        data = data.assign(**keys)
    share = pick([1, 1, 0.9, 0.6] if faulty else [1, 0.95])
    data = data.sample(frac=share, replace=faulty and rng.random() < 0.15, random_state=rng)
    for _ in range(rng.poisson(0.7) * faulty):
        name = pick(data.columns)
        values = data[name].astype(object).to_numpy(copy=True)
        values[rng.random(len(data)) < pick([0.02, 0.02, 0.3, 1])] = pick(JUNK)
        data[name] = pd.Series(values, data.index, object)
    options = {"weights": pick([None, None, "w"]), "aggregate": pick([None, None, "mean"])}
    fit_options = {
        "cov_type": pick(["cluster", "cluster", "robust", "driscoll-kraay"]),
        "bias_correction": pick([None, None, "jackknife"]),
    }
    return data, pick(FORMULAS if faulty else FORMULAS[:-1]), options, fit_options


def fit_random_problem(model, seed, *, faulty):
    """Return whether a fit came out. If one does, it must be finite and add up."""
    rng = np.random.default_rng(seed)
    data, formula, options, fit_options = random_problem(rng, faulty=faulty)
    if model is not CCE:
        options["n_factors"] = int(rng.integers(1, 3))
    elif not faulty:
        fit_options["cov_type"] = "cluster"  # CCE has no covariance by cell
    before = data.copy()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", ModelWarning)
        try:
            results = model.from_formula(formula, data, entity="id", time="t", **options)
            results = results.fit(**fit_options)
            predicted = results.predict(data)
        except PanelDataError:
            if not faulty:
                raise
            return False
        finally:
            assert data.equals(before)
        assert np.isfinite([results.params, results.bse]).all(), seed
        assert np.isfinite(results.resid + results.fittedvalues).all(), seed
        assert len(results.resid) == results.nobs
        assert str(results.summary())
        assert predicted.index.equals(data.index)
    return True


@pytest.mark.parametrize("model", [InteractiveFE, GroupedFE, SplitGroupedFE, NeighborFE, CCE])
def test_random_frames_give_a_finite_result_or_a_clear_error(model):
    assert all(fit_random_problem(model, seed, faulty=False) for seed in range(12))
    fitted = [fit_random_problem(model, seed, faulty=True) for seed in range(60)]
    assert 5 <= sum(fitted) < len(fitted)
