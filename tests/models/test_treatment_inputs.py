"""Treatment effects depend on no variable's origin, unit or storage, and refuse what misleads."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import SpecificationWarning, ValueWarning

from panelhet import FixedEffects, PanelDataError
from panelhet.exceptions import OptionError
from tests.models.test_equivalent_data import in_single_precision, through_parquet, through_stata
from tests.panels import assert_same_fit
from tests.policies import METHODS, model, staggered

DATA = staggered().assign(size=lambda d: np.sin(d["unit"]), v=lambda d: np.cos(d.index))


@pytest.mark.parametrize("method", METHODS)
def test_origins_and_units_do_not_matter(method):
    rng = np.random.default_rng(list(METHODS).index(method))
    units = dict(zip(["yx", "x", "w"], 10 ** rng.uniform(-9, 9, 3), strict=True))
    moved = {name: (DATA[name] + 1e4 * (name != "w")) * unit for name, unit in units.items()}
    expected, found = (
        model(data, "yx ~ x", method, weights="w").fit() for data in (DATA, DATA.assign(**moved))
    )
    back = np.array([1, units["x"]]) / units["yx"]
    assert_allclose(found.params * back, expected.params, rtol=1e-5)
    assert_allclose(found.bse * back, expected.bse, rtol=1e-4)


@pytest.mark.parametrize("cov_type", ["jackknife", "cluster"])
@pytest.mark.parametrize(
    "absorb", ["C(region):t + C(region):I(t**2)", "C(year):size", "C(region):v"]
)
def test_nor_does_the_origin_of_an_absorbed_slope(absorb, cov_type):
    data = DATA.eval("t = year - 2004")
    moved = data.assign(t=data["year"], size=data["size"] + 1e6, v=data["v"] + 1e6)
    assert_same_fit(*(model(d, absorb=absorb).fit(cov_type) for d in (data, moved)), rtol=1e-6)


@pytest.mark.parametrize("copy", [in_single_precision, through_stata, through_parquet])
def test_copies_of_a_frame_fit_alike(copy):
    data = DATA.replace(np.inf, np.nan).astype({"unit": str}).astype({"unit": "category"})
    fits = (model(d, "yx ~ x", start="first", weights="w").fit() for d in (data, copy(data)))
    assert_same_fit(*fits, rtol=1e-5)


@pytest.mark.parametrize("single", ["year", "first"])
@pytest.mark.parametrize("as_text", [False, True])
def test_a_start_meets_its_period_in_either_precision(single, as_text):
    data = staggered(starts=(2004, 2005, 2007, 2008, np.inf))
    months = data.assign(**{name: 2000 + (data[name] - 2000) / 12 for name in ("year", "first")})
    months[single] = months[single].to_numpy("float32").astype(str if as_text else "f").astype("d")
    assert_same_fit(model(months, start="first").fit(), model(data).fit())


@pytest.mark.parametrize("method", METHODS)
def test_rounding_hides_no_identity(method):
    data = in_single_precision(DATA.eval("a = 10 + x / 50\nb = 15 + v / 50\nc = a - b"))
    with pytest.raises(PanelDataError, match=r"'c' is collinear.*precision.*collinear='drop'"):
        model(data, "y ~ a + b + c", method).fit()
    dropped = model(data, "y ~ a + b + c", method, collinear="drop").fit()
    assert_same_fit(dropped, model(data, "y ~ a + b", method).fit())


@pytest.mark.parametrize(("unit", "cause"), [(1e170, "units"), (1e-170, "units"), (0, "one value")])
def test_an_outcome_that_gives_no_standard_error_is_refused(unit, cause):
    with pytest.raises(PanelDataError, match=cause):
        model(DATA.assign(y=DATA["y"] * unit)).fit()


def test_a_lead_as_the_outcome_warns():
    with pytest.warns(SpecificationWarning, match="is a lead"):
        model(DATA, "lag(y, -2) ~ 1")


def test_a_code_for_never_before_the_data_gets_advice_that_runs():
    data = DATA.replace(np.inf, -99)
    with pytest.warns(ValueWarning, match="make it np.inf"):
        model(data, start="first").fit()
    assert_same_fit(model(data.replace(-99, np.inf), start="first").fit(), model(DATA).fit())


@pytest.mark.parametrize("method", METHODS)
def test_controls_with_one_row_are_as_if_absent(method):
    lone = DATA.query("year == 2001").eval("unit = unit + 100")
    with pytest.warns(ValueWarning, match="Left out 30 entities .* seen in one period"):
        results = model(pd.concat([DATA, lone], ignore_index=True), method=method).fit()
    assert results.nobs == len(DATA)
    assert_same_fit(results, model(DATA, method=method).fit())


def test_a_row_of_totals_is_no_treatment():
    totals = DATA[["y", "d"]].sum().to_frame(-1).T
    assert_same_fit(model(pd.concat([DATA, totals])).fit(), model(DATA).fit())


@pytest.mark.parametrize("method", METHODS)
def test_a_dummy_of_the_later_periods_is_sent_to_no_other_method(method):
    with pytest.raises(PanelDataError, match="combine it with the treated group"):
        model(DATA.assign(d=DATA["year"] >= 2005), method=method)


def test_starts_with_two_digits_are_shown_the_periods():
    with pytest.raises(PanelDataError, match=r"no.* untreated past.*Check first .* run from 2000"):
        model(DATA.assign(first=DATA["first"] - 2000), start="first")


def test_a_treatment_of_yes_and_no_gets_advice_that_runs():
    data = DATA.assign(d=np.where(DATA["d"], "yes", "no"))
    with pytest.raises(PanelDataError, match=r"data\['d'\].map\({'no': 0, 'yes': 1}\)"):
        model(data)
    mapped = model(data, treatment=data["d"].map({"no": 0, "yes": 1}))
    assert_same_fit(mapped.fit(), model(DATA).fit())


def test_the_summary_says_that_a_treatment_turns_off():
    pulse = DATA.assign(d=DATA["year"] == DATA["first"])
    assert "d turns off in" in str(model(pulse, method="twoway").fit().summary())
    assert "turns off" not in str(model(DATA, method="twoway").fit().summary())


def test_clusters_in_the_model_are_sent_to_fit():
    with pytest.raises(OptionError, match=r"fit\(cov_kwds={'groups'"):
        model(DATA, cluster="region")


@pytest.mark.parametrize("term", ["C(unit):year", "year:C(unit)"])
def test_entity_trends_in_a_formula_are_sent_to_the_option(term):
    with pytest.raises(PanelDataError, match="pass trends=1"):
        FixedEffects.from_formula(f"y ~ x + {term}", DATA, entity="unit", time="year").fit()
