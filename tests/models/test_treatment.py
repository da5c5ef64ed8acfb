"""TreatmentEffects and its results, as a user meets them."""

import copy
import io
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import SpecificationWarning, ValueWarning

import panelhet
from panelhet import PanelDataError, TreatmentEffects
from tests.policies import METHODS, model, staggered

DATA = staggered()
TREATED = DATA["d"] == 1


@pytest.fixture(scope="module", params=METHODS)
def results(request):
    return model(DATA, "yx ~ x", request.param, weights="w").fit()


def test_the_effect_and_the_slope_are_found(results):
    truth = np.average(DATA["effect"][TREATED], weights=DATA["w"][TREATED])
    assert_allclose(results.params, [truth, 2], atol=0.15)
    assert_allclose(results.effects().loc[0:, "estimate"], [1, 2, 3, 4, 5], atol=0.35)
    assert results.pretrend_test().pvalue > 0.05
    assert np.linalg.eigvalsh(results.cov_params()).min() > 0


@pytest.mark.parametrize(
    ("by", "columns"),
    [
        ("cohort", "first"),
        ("entity", "unit"),
        ("time", "year"),
        ("region", "region"),
        (["region", "time"], ["region", "year"]),
    ],
)
def test_effects_are_weighted_means_of_the_gap_to_the_counterfactual(results, by, columns):
    rows = DATA.assign(gap=(DATA["yx"] - results.counterfactual) * DATA["w"])[TREATED]
    groups, table = rows.groupby(columns), results.effects(by)
    assert list(table.columns) == ["estimate", "std_error", "lower", "upper", "n"]
    assert table.index.tolist() == list(groups.groups)
    assert_allclose(table["estimate"], groups["gap"].sum() / groups["w"].sum())
    assert table["n"].tolist() == groups.size().tolist()
    assert (table["std_error"] > 0).all()


def test_the_pretrend_test_shows_the_placebo_errors_that_it_tests(results):
    shown = results.effects().loc[-2:-1].drop(columns="n")
    pd.testing.assert_frame_equal(results.pretrend_test(2).estimates, shown)


def test_one_group_of_all_rows_is_the_att(results):
    row = results.effects(np.zeros(len(DATA)), alpha=0.1).iloc[0]
    assert_allclose(row[["lower", "upper"]], results.conf_int(0.1).loc["ATT"])


@pytest.mark.parametrize("method", METHODS)
def test_placebo_errors_are_out_of_sample(method):
    """A shock just before treatment shows in full there, and in no earlier period."""
    data = staggered(starts=(2007, np.inf))
    shocked = data.assign(y=data["y"] + 3 * (data["year"] == data["first"] - 1))
    plain, moved = (model(frame, method=method).fit() for frame in (data, shocked))
    shift = (moved.effects() - plain.effects()).loc[:-1, "estimate"]
    assert_allclose(shift, [0, 0, 3], atol=1e-8)
    assert moved.pretrend_test().pvalue < 1e-4


@pytest.mark.parametrize("method", METHODS)
def test_order_origin_and_unit_do_not_matter(method):
    other = DATA.sample(frac=1, random_state=1).assign(y=lambda d: 1e4 + 1e-2 * d["y"])
    first, second = (model(frame, method=method).fit() for frame in (DATA, other))
    assert_allclose(100 * second.effects().iloc[:, :4], first.effects().iloc[:, :4], atol=1e-5)
    assert second.counterfactual.index.equals(other.index)
    assert_allclose(
        100 * (second.counterfactual.sort_index() - 1e4), first.counterfactual, atol=1e-5
    )


def test_the_constructor_takes_arrays():
    indexed = DATA.set_index(["unit", "year"])
    made = TreatmentEffects(indexed["yx"], indexed[["x"]], start=indexed["first"], method="twoway")
    assert_allclose(made.fit("cluster").params, model(DATA, "yx ~ x").fit("cluster").params)
    y, unit, year, d = (DATA[name].to_numpy() for name in ("y", "unit", "year", "d"))
    made = TreatmentEffects(y, entity=unit, time=year, treatment=d, method="twoway")
    assert_allclose(made.fit("cluster").params, model(DATA).fit("cluster").params)
    with pytest.raises(PanelDataError, match="method cannot be set"):
        made.method = "synthetic"


def test_cell_means_are_fitted_as_such():
    rows = pd.concat([DATA.assign(y=DATA["y"] + k * DATA["x"], half=k) for k in (1, -1)])
    results = model(rows, aggregate="mean").fit("cluster")
    assert_allclose(results.effects("region"), model(DATA).fit("cluster").effects("region"))
    with pytest.raises(PanelDataError, match="half varies within cells"):
        results.effects("half")


@pytest.mark.parametrize("method", METHODS)
def test_what_cannot_be_imputed_is_named_and_left_out(method):
    data = staggered(n=40, starts=(1990, 2005, 2008, 2008))
    named = r"2 periods \(2008, 2009\), for want of controls; 10 entities \(0, 4, 8"
    named += r"[^)]*\), never seen untreated"
    with pytest.warns(ValueWarning, match=f"Of 190 treated rows, 160 cannot be imputed.*{named}"):
        results = model(data, method=method, start="first").fit()
    assert results.effects("time")["n"].to_dict() == {2005: 10, 2006: 10, 2007: 10}
    assert results.counterfactual.isna().sum() == 160
    assert "160 cannot be imputed" in str(results.summary())
    assert_allclose(results.params, 2, atol=0.3)


@pytest.mark.parametrize("options", [{"trends": 1}, {"method": "interactive"}])
def test_periods_are_not_blamed_for_a_cohort_whose_past_is_too_short(options):
    with pytest.warns(ValueWarning, match=r"every average: 10 entities \(0, 3, [^;]*$"):
        model(staggered(starts=(2001, 2007, np.inf)), **options).fit()


@pytest.mark.parametrize("method", METHODS)
def test_with_a_fold_for_each_cluster_the_dealing_does_not_matter(method, monkeypatch):
    def fits(**cov_kwds):
        for order in np.arange(30), np.random.default_rng(0).permutation(30):
            monkeypatch.setattr("panelhet.core.treatment.controls._shuffled", lambda _, o=order: o)
            yield model(staggered(starts=(2005, np.inf, np.inf)), method=method).fit(
                cov_kwds=cov_kwds
            )

    (first, second), (each, again) = fits(), fits(n_folds=1000)
    assert not np.allclose(first.bse, second.bse, rtol=1e-4)
    assert_allclose(each.bse, again.bse, rtol=1e-6)
    assert_allclose(each.params, first.params)
    assert "jackknife has 20 folds" in str(each.summary())


@pytest.mark.parametrize(
    ("method", "cov_type"), [*((method, "jackknife") for method in METHODS), ("twoway", "cluster")]
)
def test_entities_that_are_always_treated_change_nothing(method, cov_type):
    data = staggered(n=60, starts=(1990, 2005, 2007, 2008, np.inf))
    options = {"formula": "yx ~ x", "method": method, "start": "first"}
    without = model(data[data["first"] > 1990], **options).fit(cov_type)
    with pytest.warns(ValueWarning, match="120 cannot be imputed"):
        results = model(data, **options).fit(cov_type)
    assert_allclose(results.conf_int(), without.conf_int(), atol=1e-7)
    assert_allclose(results.effects(), without.effects(), atol=1e-7)
    assert results.nobs == without.nobs == 480


def test_clusters_hold_whole_entities():
    data = DATA.assign(pair=(DATA["unit"] // 2).mask(DATA["unit"] == 29))
    with pytest.warns(UserWarning, match="pair leave out 1 whole entity"):
        results = model(data).fit(cov_kwds={"groups": "pair"})
    assert results.rows_left_out == {"missing cluster": 10}
    assert panelhet.compare([results]).as_frame().loc["Clusters"].iloc[0, 0] == "15"
    with pytest.raises(PanelDataError, match="year varies within 30 entities"):
        model(data).fit(cov_kwds={"groups": "year"})


def test_clustered_errors_warn_where_they_miss_the_treated_noise():
    with pytest.warns(ValueWarning, match="With 1 treated cluster, clustered standard errors"):
        model(staggered(starts=(2005, *[np.inf] * 29))).fit("cluster")
    with pytest.warns(ValueWarning, match="rest on one cluster"):
        model(DATA).fit("cluster").effects("entity")


def test_covariates_must_be_identified_by_the_untreated():
    with pytest.raises(PanelDataError, match="'d' is zero in every untreated row"):
        model(DATA, "y ~ d", "shrinkage").fit()
    dropped = model(DATA, "yx ~ d + x + region", collinear="drop").fit("cluster")
    assert dropped.params.equals(model(DATA, "yx ~ x").fit("cluster").params)
    assert "untreated rows: d." in " ".join(str(dropped.summary()).split())
    with pytest.warns(SpecificationWarning, match="a lag of the outcome"):
        model(DATA, "y ~ lag(y)")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: model(DATA, method="synthetic", trends=1), "trends.*method='twoway'"),
        (lambda: model(DATA, method="shrinkage", absorb="C(region):x"), "absorb.*'twoway'"),
        (
            lambda: model(DATA, method="synthetic", treatment=DATA["d"] * (DATA["year"] < 2009)),
            "turns off in 20 entities.*method='twoway'",
        ),
        (lambda: model(DATA, treatment=DATA["first"] < 2010), "marks the treated group"),
        (lambda: model(DATA, start={0: 2005}), r"data\['unit'\]\.map\(\{label: date"),
        (lambda: model(DATA).sensitivity(), "pass the results to compare"),
        (lambda: model(DATA, method="interactive", n_factors=None), "needs n_factors"),
        (lambda: model(DATA, n_factors=2), "n_factors is for method='interactive'"),
        (lambda: model(DATA, "y ~ [x ~ w]"), "no instruments"),
        (lambda: model(DATA, treatmnet="d"), "Did you mean 'treatment'"),
        (lambda: model(DATA, method="synthetic").fit("cluster"), "is for method='twoway'"),
        (lambda: model(DATA).fit("robust"), "cov_type cannot be 'robust'"),
        (lambda: model(DATA).fit(cov_kwds={"reps": 9}), "no option 'reps'"),
        (lambda: model(staggered(starts=[2005])).fit(), "No treated row can be imputed"),
        (lambda: model(DATA).fit("cluster").effects("cohorts"), "Did you mean 'cohort'"),
        (lambda: model(DATA).fit("cluster").pretrend_test(7), "can test 6 periods"),
        (
            lambda: model(staggered(starts=(2001, np.inf))).fit().pretrend_test(),
            "too few periods before treatment",
        ),
    ],
)
def test_errors_name_the_remedy(call, message):
    with pytest.raises(PanelDataError, match=message):
        call()


def test_what_only_a_regression_has_says_what_to_use(results):
    for name, instead in ("resid", "counterfactual"), ("impulse_response", "effects"):
        with pytest.raises(AttributeError, match=f"Use {instead}"):
            getattr(results, name)


def test_a_refit_without_a_group_is_the_fit_of_the_rest(results):
    refits = results.leave_one_out("region")
    rest = model(DATA[DATA["region"] == 0], "yx ~ x", results.model.method, weights="w").fit()
    assert_allclose(refits.loc[1], rest.params)
    assert len(results.plot_leave_one_out(refits).axes) == 2


def test_the_refit_without_the_only_treated_entity_is_reported():
    results = model(staggered(n=8, starts=[2005] + [np.inf] * 7)).fit()
    with pytest.warns(ValueWarning, match="1 of 8 refits failed.*No row used is treated"):
        refits = results.leave_one_out()["ATT"]
    assert_allclose(refits[1:].mean(), results.params["ATT"])


def test_saved_results_open_whole(results):
    file = io.BytesIO()
    results.save(file)
    file.seek(0)
    for twin in panelhet.load(file), pickle.loads(pickle.dumps(results)), copy.deepcopy(results):
        assert str(twin.summary()) == str(results.summary())
        assert twin.effects(["region", "event"]).equals(results.effects(["region", "event"]))
        assert twin.counterfactual.equals(results.counterfactual)
        assert twin.pretrend_test().pvalue == results.pretrend_test().pvalue
        assert twin.model.method == results.model.method


def test_a_saved_model_fits_again_and_data_can_be_left_out(tmp_path):
    results = model(DATA, start="first", trends=1).fit("cluster", {"groups": DATA["unit"] // 2})
    results.save(tmp_path / "whole")
    loaded = panelhet.load(tmp_path / "whole")
    assert loaded.effects().equals(results.effects())
    assert loaded.model.fit("cluster").params.equals(results.params)
    results.save(tmp_path / "bare", remove_data=True)
    bare = panelhet.load(tmp_path / "bare")
    assert bare.conf_int().equals(results.conf_int())
    with pytest.raises(PanelDataError, match="data were removed"):
        bare.effects()


def test_the_methods_stand_in_one_table():
    fits = {method: model(DATA, method=method).fit() for method in METHODS}
    table = panelhet.compare(
        fits
        | {
            "dummy": panelhet.FixedEffects.from_formula(
                "y ~ d", DATA, entity="unit", time="year"
            ).fit()
        },
        rename={"d": "ATT"},
        digits=3,
    )
    row = next(line for line in table.as_latex().splitlines() if "ATT" in line)
    assert all(f"{fit.params['ATT']:.3f}" in row for fit in fits.values())
    assert table.as_frame().loc["Treated entities"].iloc[0].tolist() == ["20"] * 4 + [""]


def test_the_progress_bar_shows_when_asked(capsys):
    model(DATA).fit(progress=False)
    assert capsys.readouterr().err == ""
    model(DATA).fit(progress=True)
    assert "10/10" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["InteractiveFE", "GroupedFE", "NeighborFE", "SplitGroupedFE"])
def test_other_estimators_warn_of_a_policy_dummy(name, recwarn):
    data = staggered(n=40, t=20, starts=(*range(2003, 2018, 2), np.inf, np.inf))
    data["y"] -= data["effect"]

    def warned(dummy):
        recwarn.clear()
        getattr(panelhet, name).from_formula(
            "y ~ d", data.assign(d=dummy), entity="unit", time="year", n_factors=1
        ).fit()
        return any("TreatmentEffects allows" in str(warning.message) for warning in recwarn)

    assert warned(data["d"])
    assert warned(5 - 2 * data["d"])
    assert not warned(data["x"] > 0)
    assert not warned(data["effect"])


def test_advice_on_codes_for_never_is_only_for_starts():
    with pytest.warns(ValueWarning, match=r"subset= to silence this\.$"):
        model(staggered(starts=(2000, 2005, np.inf))).fit()
