"""Errors and warnings name the cause and the remedy."""

import re

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import ConvergenceWarning, SpecificationWarning, ValueWarning

from panelhet import CCE, GroupedFE, InteractiveFE, NeighborFE, PanelDataError, SplitGroupedFE
from tests.panels import MODELS, SHAPES, assert_same_fit, build, make_panel


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("model", [InteractiveFE, GroupedFE, SplitGroupedFE, NeighborFE])
def test_absorbed_and_collinear_terms(model, shape, scale):
    frame = make_panel(shape)
    terms = {
        "np.sqrt(entity)": "absorbed",
        "np.sin(time)": "absorbed",
        "time - 0.1 * entity + 1990": "absorbed",
        "0 * x + 7": "absorbed",
        "3 * x - z + entity": "collinear with 'x', 'z'",
    }
    for term, cause in terms.items():
        frame["bad"] = scale * eval(term, {"np": np}, dict(frame.items()))
        with pytest.raises(PanelDataError, match=f"'bad'.*{cause}.*Remove"):
            build(model, frame, "y ~ x + z + bad").fit()


@pytest.mark.parametrize("model", MODELS)
def test_repeated_pairs_and_a_constant_outcome(model):
    frame = make_panel()
    with pytest.raises(PanelDataError, match="aggregate"):
        build(model, pd.concat([frame, frame[:2]]))
    with pytest.raises(PanelDataError, match="outcome has no variation"):
        build(model, frame.assign(y=0.1 * frame["entity"])).fit()


@pytest.mark.parametrize(
    ("model", "option"),
    [
        (InteractiveFE, "n_factors"),
        (GroupedFE, "n_factors"),
        (GroupedFE, "n_proxies"),
        (SplitGroupedFE, "n_factors"),
        (NeighborFE, "n_proxies"),
        (NeighborFE, "n_neighbors"),
    ],
)
@pytest.mark.filterwarnings("ignore:With only")
def test_too_many_names_the_largest_value_that_works(model, option):
    frame = make_panel(n=30, t=14)
    with pytest.raises(PanelDataError, match="largest value that works") as caught:
        build(model, frame, **{option: 50}).fit()
    largest = int(re.findall(r"\d+", str(caught.value))[-1])
    assert np.isfinite(build(model, frame, **{option: largest}).fit().bse).all()
    with pytest.raises(PanelDataError):
        build(model, frame, **{option: largest + 1}).fit()


def test_too_many_factors_for_the_halves():
    frame = make_panel(n=30, t=14)
    with pytest.raises(PanelDataError, match="half_factors=5"):
        build(InteractiveFE, frame, n_factors=6).fit(bias_correction="jackknife")
    with pytest.raises(PanelDataError, match=r"works is n_factors=1\."):
        build(SplitGroupedFE, frame, n_factors=3).fit(bias_correction="jackknife")


def test_a_term_that_one_half_absorbs():
    frame = make_panel().assign(z=lambda d: d["z"] * (d["time"] >= 12))
    with pytest.raises(PanelDataError, match=r"first half of the periods.*'z'.*without the jack"):
        build(GroupedFE, frame).fit(bias_correction="jackknife")


@pytest.mark.parametrize(
    ("model", "options", "fit_options", "message"),
    [
        (GroupedFE, {"n_factor": 2}, {}, "Did you mean 'n_factors'"),
        (GroupedFE, {"metric": "euclidian"}, {}, "Did you mean 'euclidean'"),
        (GroupedFE, {"proxies": "jiont"}, {}, "Did you mean 'joint'"),
        (GroupedFE, {"proxies": np.ones((2, 3))}, {}, "pair of frames"),
        (GroupedFE, {"n_factors": 2, "n_proxies": 3}, {}, "exceeds n_factors"),
        (GroupedFE, {"n_factors": 2.5}, {}, "whole number"),
        (GroupedFE, {"n_factors": 0}, {}, "at least 1"),
        (GroupedFE, {"entity_groups": [1, 2]}, {}, "or a Series indexed by label"),
        (GroupedFE, {"effects": "none"}, {}, "no option 'effects'"),
        (InteractiveFE, {"effects": "two-way"}, {}, "Did you mean 'twoway'"),
        (InteractiveFE, {"n_factors": "ic4"}, {}, "Did you mean 'ic"),
        (CCE, {"kind": "meangroup"}, {}, "Did you mean 'mean-group'"),
        (GroupedFE, {}, {"covtype": "robust"}, "Did you mean 'cov_type'"),
        (GroupedFE, {}, {"cov_type": "robsut"}, "Did you mean 'robust'"),
        (GroupedFE, {}, {"cov_type": "HAC"}, "nearest is cov_type='driscoll-kraay'"),
        (GroupedFE, {}, {"cov_kwds": {"group": "region"}}, "Did you mean 'groups'"),
        (GroupedFE, {}, {"cov_kwds": {"groups": "regoin"}}, "region"),
        (CCE, {}, {"cov_kwds": {"groups": "x"}}, "by clusters of entities"),
        (GroupedFE, {}, {"cov_kwds": {"groups": "w"}}, "single cluster"),
        (GroupedFE, {}, {"bias_correction": "jacknife"}, "Did you mean 'jackknife'"),
        (GroupedFE, {}, {"bias_correction": "analytical"}, "use 'jackknife'"),
        (
            GroupedFE,
            {},
            {"bias_correction": "jackknife", "half_factors": 1},
            "is for InteractiveFE",
        ),
        (InteractiveFE, {}, {"bandwidth": 2}, "only with bias_correction='analytical'"),
        (InteractiveFE, {}, {"start_params": [1]}, "each of 'x', 'z'"),
        (
            GroupedFE,
            {},
            {"cov_type": "bootstrap", "cov_kwds": {"scheme": "entities"}},
            "Use scheme='groups'",
        ),
        (
            InteractiveFE,
            {},
            {"cov_type": "bootstrap", "cov_kwds": {"scheme": "groups"}},
            "Use scheme='entities'",
        ),
        (NeighborFE, {}, {"cov_type": "bootstrap"}, "Use cov_type='cluster'"),
        (NeighborFE, {}, {"cov_type": "freeman-weidner"}, "Use cov_type='cluster'"),
        (GroupedFE, {}, {"groups": "region"}, "Pass it as cov_kwds"),
        (GroupedFE, {}, {"cov_type": "kernel", "cov_kwds": {"maxlags": 24}}, "exceeds the 23"),
        (InteractiveFE, {}, {"bias_correction": "analytical", "bandwidth": 24}, "exceeds the 23"),
        (CCE, {}, {"cov_type": "robust"}, "spread of the entities"),
        (CCE, {}, {"cov_type": "nonrobust"}, "spread of the entities"),
    ],
)
def test_bad_options(model, options, fit_options, message):
    with pytest.raises(PanelDataError, match=message):
        build(model, make_panel(), **options).fit(**fit_options)


def test_misspelt_option_of_the_array_constructor():
    frame = make_panel().set_index(["entity", "time"])
    with pytest.raises(PanelDataError, match="Did you mean 'n_proxies'"):
        GroupedFE(frame["y"], frame[["x"]], nproxies=2)


def test_thin_units_are_dropped_repeatedly_with_one_warning():
    frame = make_panel()
    # Period 23 has enough entities only while entity 0, which has too few periods, is counted.
    frame = frame.query("(entity > 0 or time > 20) and (time < 23 or entity < 4)")
    with pytest.warns(
        ValueWarning, match=r"1 entity \(0\) and 1 period \(23\).*at least 4"
    ) as seen:
        results = build(InteractiveFE, frame).fit()
    assert len(seen) == 1
    assert seen[0].filename.endswith("panels.py")
    assert results.rows_left_out == {"unit with too few observations": 6}
    assert_same_fit(results, build(InteractiveFE, frame.query("entity > 0 and time < 23")).fit())


def test_rows_that_are_left_out_do_not_move_the_defaults():
    """With 17 entities the default is 4 factors; with 16 it is 3."""
    frame = make_panel(n=17)
    clean = build(GroupedFE, frame.query("entity > 0"), n_proxies=1).fit()
    assert clean.n_factors == 3
    with pytest.warns(ValueWarning, match="Left out"):
        assert_same_fit(build(GroupedFE, frame[22:], n_proxies=1).fit(), clean)
    clusters = {"groups": frame["entity"].where(frame["entity"] > 0)}
    with pytest.warns(ValueWarning, match="1 whole entity"):
        assert_same_fit(build(GroupedFE, frame, n_proxies=1).fit(cov_kwds=clusters), clean)


def test_default_factors_do_not_empty_a_rotating_panel():
    frame = make_panel(n=300, t=60).query("(time - entity) % 60 < 6")
    assert build(GroupedFE, frame).n_factors == 2


@pytest.mark.parametrize("shape", ["balanced", "gaps"])
@pytest.mark.parametrize("model", [InteractiveFE, GroupedFE, SplitGroupedFE])
def test_maxiter(model, shape):
    with pytest.warns(ConvergenceWarning, match="Raise maxiter"):
        results = build(model, make_panel(shape)).fit(maxiter=1)
    assert not results.converged
    assert "did not converge" in str(results.summary())


@pytest.mark.parametrize("model", [GroupedFE, SplitGroupedFE, NeighborFE, CCE])
def test_a_lagged_outcome_warns(model):
    with pytest.warns(SpecificationWarning, match=r"'lag\(y\)' is a lagged outcome.*analytical"):
        build(model, make_panel(), "y ~ x + lag(y)").fit()


def test_a_lagged_outcome_sets_the_bandwidth():
    model = build(InteractiveFE, make_panel(), "y ~ x + lag(y)")
    expected = model.fit(bias_correction="analytical", bandwidth=4)
    assert_same_fit(model.fit(bias_correction="analytical"), expected)


@pytest.mark.filterwarnings("ignore:.*a dummy that stays on")
def test_terms_that_factors_can_absorb_are_named():
    frame = make_panel()
    frame["treated"] = (frame["entity"] < 10) * (frame["time"] > 11) * 1.0
    with pytest.warns(SpecificationWarning, match="could absorb 'treated' whole"):
        build(InteractiveFE, frame, "y ~ x + treated").fit()
    factor = 100 * np.sin(frame["entity"]) * np.cos(frame["time"])
    frame = frame.assign(z=frame["z"] + factor, y=frame["y"] + factor)
    with pytest.warns(SpecificationWarning, match="nearly all the variation of 'z'"):
        build(InteractiveFE, frame, n_factors=3).fit()


def test_cce_without_slopes_for_every_entity():
    frame = make_panel().assign(z=lambda d: d["z"] * (d["entity"] != 7))
    with pytest.raises(PanelDataError, match=r"\(7\).*kind='pooled'"):
        build(CCE, frame, kind="mean-group").fit()
    assert "rather than Pesaran's" in " ".join(build(CCE, frame).fit()._description.notes)


@pytest.mark.parametrize("cov_type", ["cluster", "robust", "driscoll-kraay"])
@pytest.mark.filterwarnings("ignore:.*a dummy that stays on")
def test_a_policy_in_one_entity_warns(cov_type):
    frame = make_panel().eval("policy = 1.0 * (entity == 3) * (time >= 9)")
    groups = {"entity_groups": pd.Series(np.arange(30) // 2), "time_groups": "era"}
    with pytest.warns(ValueWarning, match="estimate of 'policy' rests on very few"):
        build(GroupedFE, frame, "y ~ x + policy", **groups).fit(cov_type)


def test_a_policy_that_no_period_group_spans():
    frame = make_panel().eval("policy = 1.0 * (entity < 9) * (time >= 10)")
    with pytest.raises(PanelDataError, match=r"'policy'.*before and after its start"):
        build(GroupedFE, frame, "y ~ x + policy", time_groups="era").fit()


def test_many_regressors_are_noted():
    results = build(GroupedFE, make_panel(), "y ~ x:C(region) + z:C(time)").fit(
        "robust", {"small_sample": False}
    )
    assert "regressors use 34 of" in " ".join(results._description.notes)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("I(region^2)", r"I\(x\*\*2\)"),
        ("z**2", r"Write I\(z\*\*2\)"),
        ("z.shift(1).fillna(0)", r"Use lag\(x\)"),
        ("lag(np.cumsum(z))", "order of the rows"),
    ],
)
def test_formulas_that_would_mislead(term, message):
    with pytest.raises(PanelDataError, match=message):
        build(GroupedFE, make_panel(), f"y ~ x + {term}")


def test_months_before_years_are_not_taken_for_numbers():
    frame = make_panel()
    text = [f"{t % 12 + 1:02}.{2000 + t // 12}" for t in frame["time"]]
    expected = build(SplitGroupedFE, frame).fit()
    assert_same_fit(build(SplitGroupedFE, frame.assign(time=text)).fit(), expected)
    with pytest.raises(PanelDataError, match="Read the column as text"):
        build(SplitGroupedFE, frame.assign(time=np.array(text, float)))


@pytest.mark.filterwarnings("ignore:.*a dummy that stays on")
def test_a_standard_error_of_zero_is_refused():
    frame = make_panel().eval("policy = 1.0 * (entity == 3) * (time >= 9)")
    model = build(
        GroupedFE, frame, "y ~ policy", entity_groups=frame["entity"] // 2, time_groups="era"
    )
    with pytest.raises(PanelDataError, match="'policy' would be zero"):
        model.fit()
    assert model.fit("nonrobust").bse.item() > 0.1


def test_cce_warns_when_levels_leak_into_its_averages():
    frame = make_panel("gaps").eval("y = y + 20 * sin(entity)")
    with pytest.warns(SpecificationWarning, match="Subtract each entity's mean"):
        build(CCE, frame).fit()
    columns = ["y", "x", "z"]
    frame[columns] -= frame.groupby("entity")[columns].transform("mean")
    assert build(CCE, frame).fit()._description.notes == ()


def test_an_option_given_to_the_wrong_call_is_sent_to_the_right_one():
    frame = make_panel()
    with pytest.raises(PanelDataError, match=r"^fit has no option 'n_factors'.*from_formula"):
        build(GroupedFE, frame).fit(n_factors=2)
    with pytest.raises(PanelDataError, match="Clustering is by entity"):
        build(GroupedFE, frame).fit(cluster_entity=True)
    with pytest.raises(PanelDataError, match=r"Give it to fit\(\)"):
        build(GroupedFE, frame, cov_type="robust")


def test_names_in_a_formula_that_are_no_columns():
    frame = make_panel().rename(columns={"z": "R&D"})
    with pytest.raises(PanelDataError, match="model adds entity and time effects"):
        build(GroupedFE, frame, "y ~ x + EntityEffects")
    with pytest.raises(PanelDataError, match=r"write Q\('R&D'\)"):
        build(GroupedFE, frame, "y ~ x + R&D")


@pytest.mark.filterwarnings("ignore:.*no observed match")
@pytest.mark.parametrize("model", [InteractiveFE, GroupedFE, NeighborFE])
def test_short_spells_are_named_when_a_search_fails(model):
    frame = make_panel(n=300, t=60)
    spells = frame[(frame["time"] - frame["entity"]) % 60 < 12]
    with pytest.warns(ConvergenceWarning, match="Only 20% of the entity-period cells.*aggregate"):
        assert not build(model, spells).fit(maxiter=1).converged


def test_other_packages_spellings_get_ours():
    frame = make_panel().assign(law=lambda d: 1 * (d["time"] > d["entity"]))
    for call, message in [
        (lambda: build(GroupedFE, frame).fit("CR2"), "nearest is cov_type='cluster'"),
        (lambda: build(GroupedFE, frame).fit(cov_kwds={"groups": "region^era"}), r"\.ngroup"),
        (lambda: build(GroupedFE, frame, fe="region"), "use absorb"),
        (lambda: build(GroupedFE, frame, "y ~ event(law, ref=-2)"), "'reference'"),
    ]:
        with pytest.raises(PanelDataError, match=message):
            call()
