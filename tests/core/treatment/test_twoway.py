"""Two-way imputation against outside values and against regressions on dense dummies."""

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

from panelhet import TreatmentEffects, datasets
from panelhet.core.treatment.controls import Controls
from tests.policies import model, staggered

EFFECTS = "0 + x + C(unit) + C(year)"
CASES = {
    "plain": ({}, EFFECTS),
    "trends": ({"trends": 1}, f"{EFFECTS} + C(unit):I(year - 2005)"),
    "absorb": ({"absorb": "C(region):C(year)"}, f"{EFFECTS} + C(region):C(year)"),
    "slopes": ({"absorb": "C(unit):w"}, f"{EFFECTS} + C(unit):w"),
    "seasons": ({"absorb": "C(unit):C(year % 2)"}, f"{EFFECTS} + C(unit):C(year % 2)"),
}


def messy():
    """Gaps, and a treatment that turns off again in a third of the treated."""
    data = staggered(starts=(2005, 2007, np.inf), n=36)
    data.loc[(data["unit"] < 12) & (data["year"] == 2009), "d"] = 0
    return data.drop(data.index[data["year"] < 2004][::13])


def dense_predictor(data, terms, fitted):
    """Return the matrices that turn y into every row's prediction, and into the slope of x."""
    design = patsy.dmatrix(terms, data, return_type="dataframe")
    root = np.sqrt(data["w"].to_numpy() * fitted)
    solve = np.linalg.pinv(design.to_numpy() * root[:, None], 1e-10) * root
    return design.to_numpy() @ solve, solve[design.columns.get_loc("x")]


def test_castle_laws_match_didimputation():
    """The values are those of the R package didimputation 0.5.1."""
    results = TreatmentEffects.from_formula(
        "np.log(homicide_rate) ~ 1",
        datasets.load_castle_doctrine(),
        entity="state",
        time="year",
        treatment="law",
        method="twoway",
    ).fit(cov_type="cluster")
    close = {"rtol": 0, "atol": 1e-6}
    assert_allclose([*results.params, *results.bse], [0.06689984, 0.05669355], **close)
    by_event = [
        [0.07266787, 0.06270302, 0.08246399, 0.04091441, 0.11334871],
        [0.05808897, 0.06727721, 0.07211902, 0.06567942, 0.04403236],
    ]
    assert_allclose(results.effects().loc[0:, ["estimate", "std_error"]].T, by_event, **close)
    leads = [[0.04431504, -0.01381710, 0.07908568], [0.04916719, 0.04815590, 0.07405088]]
    test = results.pretrend_test(leads=3)
    assert_allclose(test.estimates[["estimate", "std_error"]].T, leads, **close)


@pytest.mark.parametrize("case", CASES)
def test_estimates_and_clustered_covariance_follow_their_definitions(case):
    data, (options, terms) = messy(), CASES[case]
    data["pair"] = data["unit"] // 2
    results = model(data, "yx ~ x", weights="w", **options).fit("cluster", {"groups": "pair"})

    treated, y = data["d"].to_numpy() == 1, data["yx"].to_numpy()
    predict, slope = dense_predictor(data, terms, ~treated)
    assert_allclose(results.counterfactual[treated], (predict @ y)[treated], atol=1e-8)
    shares = data["w"].to_numpy() * treated / data["w"][treated].sum()
    influence = np.array([shares - shares @ predict, slope])
    assert_allclose(results.params, influence @ y)

    errors = y - predict @ y
    cells = pd.DataFrame({"top": shares**2 * errors, "bottom": shares**2}, data.index)
    sums = cells.groupby([data["first"], data["year"]]).transform("sum")
    errors -= np.where(treated, sums["top"] / sums["bottom"], 0)
    scores = pd.DataFrame((influence * errors).T).groupby(data["pair"].to_numpy()).sum()
    assert_allclose(results.cov_params(), scores.T @ scores, rtol=1e-7)
    overall = results.effects(by=pd.Series("all", data.index))
    assert_allclose(overall["std_error"], results.bse["ATT"])


@pytest.mark.parametrize("case", ["plain", "trends"])
def test_placebo_errors_are_the_effects_of_an_earlier_start(case):
    data, options = staggered(t=12, starts=(2006, 2008, np.inf)), CASES[case][0]
    placebos = model(data, "yx ~ x", **options).fit("cluster").effects(["cohort", "event"])
    data["earlier"] = data["first"].replace({2006: 2003, 2008: 2004})
    earlier = model(data, "yx ~ x", start="earlier", **options).fit("cluster")
    expected = earlier.effects(["cohort", "event"])
    for cohort, moved in (2006, 2003), (2008, 2004):
        own = expected.loc[moved].loc[0 : cohort - moved - 1]
        assert_allclose(placebos.loc[cohort].loc[:-1], own, atol=1e-9)


def test_with_one_treated_entity_the_jackknife_is_the_controls_own_spread():
    """Each control's difference in differences estimates the treated entity's noise."""
    data = staggered(n=11, starts=(2006, *[np.inf] * 10))
    change = data.groupby(["unit", data["year"] >= 2006])["y"].mean().unstack().diff(axis=1)[True]
    controls = change[1:]
    results = model(data).fit()
    assert_allclose(results.params, change[0] - controls.mean())
    held_out = (controls - controls.mean()) * 10 / 9
    assert_allclose(results.bse**2, controls.var() / 10 + (held_out**2).mean())


def test_the_sparse_solver_agrees_with_the_dense_one(monkeypatch):
    made = model(messy(), "yx ~ x", weights="w", trends=1, absorb="C(region):C(year)")
    dense = [made.fit(cov_type).effects() for cov_type in ("jackknife", "cluster")]
    monkeypatch.setattr("panelhet.core.treatment.additive_fit._LARGEST_DENSE", 0)
    assert_allclose([made.fit(cov_type).effects() for cov_type in ("jackknife", "cluster")], dense)


def test_the_slope_has_the_jackknife_of_refits(monkeypatch):
    data, fold = staggered(), np.arange(30) % 5
    controls = Controls(fold, np.array([2, 5]), np.array([2, 5]))
    parts = (data[fold[data["unit"]] != j] for j in range(5))
    slopes = [model(part, "yx ~ x").fit("cluster").params["x"] for part in parts]
    monkeypatch.setattr("panelhet.core.treatment.twoway.deal_controls", lambda *_: controls)
    assert_allclose(model(data, "yx ~ x").fit().bse["x"] ** 2, 4 * np.var(slopes))


def test_rows_that_the_untreated_do_not_determine_are_left_out():
    """One untreated period gives a level, but no trend."""
    data = staggered(n=45, starts=(2001, 2005, np.inf))
    with pytest.warns(ValueWarning, match=r"135 cannot be imputed.*15 entities \(0, 3, 6"):
        results = model(data, trends=1).fit()
    assert results.counterfactual.isna().equals((data["first"] == 2001) & (data["d"] == 1))
    assert_allclose(results.params, model(data[data["first"] > 2001], trends=1).fit().params)


def test_event_time_starts_again_with_each_spell():
    data = staggered(starts=(2003, np.inf))
    data.loc[data["year"].between(2005, 2006), "d"] = 0
    assert model(data).fit().effects().loc[0:, "n"].tolist() == [30, 30, 15]
