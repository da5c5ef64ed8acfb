"""Constructors, subclasses and attributes, as a user of statsmodels expects them."""

import inspect
import io

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from panelhet import (
    CCE,
    FixedEffects,
    GroupedFE,
    InteractiveFE,
    NeighborFE,
    PanelDataError,
    compare,
    compare_estimators,
    hausman,
    load,
)
from tests.panels import MODELS, assert_same_fit, build, make_panel

FRAME = make_panel()
KEYS = {"entity": "entity", "time": "time"}


@pytest.mark.parametrize("model", [*MODELS, FixedEffects])
def test_from_formula_runs_the_constructor_of_a_subclass(model):
    class Tagged(model):
        def __init__(self, endog, exog, tag=None, **options):
            super().__init__(endog, exog, trends=1, **options)
            self.tag, self.mean = tag, self.endog.mean()

    mine = Tagged.from_formula("y ~ x + z", FRAME, **KEYS, tag="mine")
    assert (mine.tag, mine.formula) == ("mine", "y ~ x + z")
    assert mine.mean == pytest.approx(FRAME["y"].mean())
    expected = model.from_formula("y ~ x + z", FRAME, **KEYS, trends=1).fit()
    assert_same_fit(mine.fit(), expected, rtol=0)


@pytest.mark.parametrize("change", [np.exp, lambda y: y[:10], lambda y: y.to_numpy(), len])
def test_a_subclass_cannot_silently_change_a_formulas_values(change):
    class Changed(FixedEffects):
        def __init__(self, endog, exog, **options):
            super().__init__(change(endog), exog, **options)

    with pytest.raises(PanelDataError, match="Pass them unchanged"):
        build(Changed, FRAME)


def test_missing_clusters_leave_a_subclass_and_its_state():
    class Tagged(GroupedFE):
        pass

    frame = FRAME.assign(region=FRAME["region"].where(FRAME["entity"] >= 18))
    model = build(Tagged, frame)
    model.tag = "mine"
    with pytest.warns(UserWarning, match="18 whole entities"):
        results = model.fit(cov_kwds={"groups": "region"})
    assert (type(results.model), results.model.tag) == (Tagged, "mine")
    assert (len(model.endog), len(results.model.endog)) == (len(frame), 12 * 24)
    assert (model.n_proxies, results.model.n_proxies) == (5, 3)
    assert_same_fit(results, build(GroupedFE, frame.dropna()).fit(cov_kwds={"groups": "region"}))


@pytest.mark.parametrize("model", [*MODELS, FixedEffects])
def test_no_option_can_be_set_later(model):
    built = build(model, FRAME)
    names = {"formula", *inspect.signature(model).parameters} - {"endog", "exog"}
    assert names >= {"entity", "weights", "trends"}
    for name in names:
        with pytest.raises(PanelDataError, match=f"{name} cannot be set.*new {model.__name__}"):
            setattr(built, name, 12)


def test_options_that_a_model_fixes_cannot_be_set_either():
    for model in (FixedEffects, CCE):
        with pytest.raises(PanelDataError, match=r"no option 'n_factors'.*use InteractiveFE"):
            build(model, FRAME).n_factors = 12
    with pytest.raises(PanelDataError, match="no option 'metric'"):
        build(NeighborFE, FRAME).metric = "cityblock"


@pytest.mark.parametrize("model", [*MODELS, FixedEffects])
def test_an_option_of_the_model_that_is_given_to_fit_is_sent_back(model):
    built = build(model, FRAME)
    for name in inspect.signature(model).parameters.keys() - {"endog", "exog"}:
        with pytest.raises(PanelDataError, match="Give it to from_formula"):
            built.fit(**{name: 1})


def test_signatures_list_the_options_that_are_passed_on():
    for function in (GroupedFE.from_formula, compare_estimators):
        parameters = inspect.signature(function).parameters
        assert parameters["missing"].default == "drop"
        assert "endogenous" not in parameters
    assert inspect.signature(GroupedFE.fit).parameters["n_starts"].default == 8
    with pytest.raises(PanelDataError, match="write the instruments in it"):
        build(GroupedFE, FRAME, endogenous="x", instruments=FRAME[["z"]])


@pytest.mark.parametrize(
    ("effects", "dummies"),
    [("twoway", "+ C(entity) + C(time)"), ("entity", "+ C(entity)"), ("none", "")],
)
def test_fixed_effects_are_the_dummy_regression(effects, dummies):
    frame = make_panel("gaps and weights")
    ours = build(FixedEffects, frame, effects=effects).fit("nonrobust")
    theirs = smf.wls(f"y ~ x + z {dummies}", frame, weights=frame["w"]).fit()
    assert_allclose(ours.params, theirs.params[ours.params.index])
    assert_allclose(ours.bse, theirs.bse[ours.params.index])
    same = build(InteractiveFE, frame, effects=effects, n_factors=0).fit("nonrobust")
    assert ours.summary().as_text() == same.summary().as_text()


def test_fixed_effects_are_saved_compared_and_tested():
    results, general = build(FixedEffects, FRAME).fit(), build(InteractiveFE, FRAME).fit()
    results.save(file := io.BytesIO())
    loaded = load(io.BytesIO(file.getvalue()))
    assert type(loaded.model) is FixedEffects
    assert_same_fit(loaded.model.fit(), results, rtol=0)
    assert "Two-way fixed effects" in str(compare([loaded, general]))
    table = compare_estimators("y ~ x + z", FRAME, **KEYS, estimators="twoway")
    assert type(table.results["Two-way FE"].model) is FixedEffects
    with pytest.warns(UserWarning, match="restricted fit first"):
        hausman(general, results)
    with pytest.raises(PanelDataError, match="use InteractiveFE"):
        build(FixedEffects, FRAME, n_factors=2)
