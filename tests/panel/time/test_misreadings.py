"""Labels that could be misread, the warnings on them, and the remedies that those name."""

import copy

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import ValueWarning

import panelhet
from panelhet import InteractiveFE, PanelDataError
from tests.panel.support import read, shuffled

FISCAL_ORDER = pd.date_range("2015-04", periods=12, freq="MS").strftime("%b").tolist()


def panel(times):
    """Return 20 entities, in which y is exactly the x of the row before."""
    data = pd.DataFrame([(i, t) for i in range(20) for t in times], columns=["id", "t"])
    data["x"] = np.random.default_rng(0).normal(size=len(data))
    return data.assign(y=data.groupby("id")["x"].shift().fillna(0))


def assert_lags_are_right(data, n_rows=None, **options):
    grid = read("y ~ lag(x)", data, **options).grid
    assert grid.nobs == (n_rows or len(data) - 20)
    np.testing.assert_array_equal(grid.x[0], grid.y)


def fiscal_months():
    data = panel(pd.period_range("2015-04", periods=36, freq="M"))
    first = data["t"].dt.year - (data["t"].dt.month < 4)
    return data.assign(
        span=[f"{year}/{year % 100 + 1}" for year in first],
        fiscal_year=first,
        year=first,
        name=data["t"].dt.strftime("%b"),
        month=data["t"].dt.month,
    )


@pytest.mark.parametrize("year", ["span", "fiscal_year"])
def test_named_months_of_fiscal_years_need_their_order(year):
    data = shuffled(fiscal_months())
    with pytest.raises(PanelDataError, match=r"fiscal year.*pd\.Categorical"):
        read("y ~ x", data, time=[year, "name"])
    data["name"] = pd.Categorical(data["name"], FISCAL_ORDER, ordered=True)
    assert_lags_are_right(data, time=[year, "name"])


@pytest.mark.parametrize("template", ["{name} {span}", "FY{year} {name}"])
def test_named_months_of_fiscal_years_in_one_column_are_refused(template):
    data = fiscal_months()
    data["t"] = [template.format(**row) for row in data.to_dict("records")]
    with pytest.raises(PanelDataError, match="fiscal year"):
        read("y ~ x", shuffled(data))


def test_numbered_months_of_fiscal_years_warn():
    data = shuffled(fiscal_months())
    with pytest.warns(ValueWarning, match="Month 1 is taken"):
        read("y ~ x", data, time=["span", "month"])
    data["month"] = pd.Categorical(data["month"], [*range(4, 13), 1, 2, 3], ordered=True)
    assert_lags_are_right(data, time=["span", "month"])


def test_the_order_of_the_rows_betrays_an_unnamed_fiscal_year():
    with pytest.warns(ValueWarning, match="from 2015 Dec to 2015 Jan, as in a fiscal year"):
        read("y ~ x", fiscal_months(), time=["year", "name"])
    with pytest.warns(ValueWarning, match="from Dec to Jan"):
        read("y ~ x", panel(FISCAL_ORDER))


@pytest.mark.parametrize("kind", [int, float, str])
def test_codes_without_a_leading_zero(kind):
    labels = [kind(f"{year}{month}") for year in (2010, 2011, 2012) for month in range(1, 13)]
    assert_lags_are_right(shuffled(panel(labels)))


def test_unpadded_months_read_as_decimals_are_refused():
    with pytest.raises(PanelDataError, match="dtype="):
        read("y ~ x", panel([2010.8, 2010.9, 2010.1, 2010.11, 2010.12]))


@pytest.mark.parametrize("labels", [[97, 98, 99, 0, 1], [9911, 9912, 1, 2, 3]])
def test_two_digit_years_that_pass_2000_warn(labels):
    with pytest.warns(ValueWarning, match="four digits"):
        read("y ~ x", panel(labels))


def test_quarters_of_fiscal_years():
    labels = [f"Q{q} {year}/{year + 1}" for year in range(15, 21) for q in (1, 2, 3, 4)]
    assert_lags_are_right(shuffled(panel(labels)))


def test_entities_with_different_ends_of_the_month():
    data = panel(pd.date_range("2015-01-31", periods=24, freq="ME"))
    data["t"] = data["t"].where(data["id"] < 10, data["t"].map(pd.offsets.BMonthEnd().rollback))
    with pytest.warns(ValueWarning, match="24 months make 32 periods.*freq='M'"):
        read("y ~ x", data)
    assert len(read("y ~ x", data, freq="M").periods) == 24
    assert_lags_are_right(data, freq="M")


def test_firms_with_different_ends_of_the_year():
    data = panel(range(2000, 2010))
    ends = {"year": data["t"], "month": 3 + 3 * (data["id"] % 4), "day": 28}
    data["t"] = pd.to_datetime(ends)
    with (
        pytest.warns(ValueWarning, match="One step is 1 quarter. Pass freq='Y'"),
        pytest.raises(PanelDataError, match=r"No rows.*One step of t is 1 quarter.*freq="),
    ):
        read("y ~ lag(x)", data)
    assert_lags_are_right(data, freq="Y")
    assert len(read("y ~ x", data, freq="Q").periods) == 40


@pytest.mark.parametrize(
    "dates",
    [
        pd.date_range("1995-01", periods=120, freq="MS"),
        pd.date_range("1995-01", periods=12, freq="QS"),
        pd.date_range("1995-01", periods=60, freq="W"),
        pd.date_range("1995-01-01", "1995-12-31"),  # only the order of the rows tells
    ],
)
def test_swapped_days_and_months_warn(dates):
    misread = pd.to_datetime(dates.strftime("%d/%m/%Y"), format="mixed")
    with pytest.warns(ValueWarning, match="Day and month look swapped.*dayfirst"):
        read("y ~ x", panel(misread))


def test_days_that_only_look_swapped_can_be_stated():
    days = [pd.Timestamp(year, 1, day) for year in (2001, 2002) for day in range(1, 13)]
    assert read("y ~ x", panel(days), freq="D").period_steps[12] == 365


WITH_GAP = [year for year in range(2000, 2009) if year != 2004]


@pytest.mark.parametrize(
    ("term", "lost"),
    [("lag(x)", 2005), ("diff(x)", 2005), ("lag(x, 2)", 2006), ("lag(x, -1)", 2003)],
)
def test_a_lost_period_is_shown_with_both_sides_of_the_gap(term, lost):
    with pytest.warns(ValueWarning, match=f"{lost}, with nothing between 2003 and 2005.*1 year"):
        periods = read(f"y ~ {term}", panel(WITH_GAP)).periods
    assert lost not in periods


def test_a_period_lost_for_want_of_values_warns():
    data = panel(range(2000, 2009))
    with pytest.warns(ValueWarning, match="nothing between 2003 and 2005"):
        read("y ~ lag(x)", data.assign(x=data["x"].mask(data["t"] == 2004)))


def test_losses_at_the_ends_or_outside_the_subset_do_not_warn():
    data = panel(range(2000, 2009))
    late = data.assign(x=data["x"].mask(data["t"] < 2003))
    assert read("y ~ lag(lag(x)) + lag(x, -2)", late).periods.tolist() == [2005, 2006]
    data = panel(WITH_GAP)
    assert read("y ~ lag(x)", data, data["t"] != 2005).grid.nobs == 120
    early = data[(data["t"] > 2004) | (data["id"] == 0)]  # one entity's own gap
    assert read("y ~ lag(x)", early).grid.nobs == 63


def test_the_warning_comes_once_for_a_model(tmp_path):
    data, formula = panel(WITH_GAP), "y ~ center(x) + lag(x, 2) + diff(x, 3)"
    with pytest.warns(ValueWarning) as caught:
        model = InteractiveFE.from_formula(formula, data, entity="id", time="t", n_factors=0)
    assert len(caught) == 1
    results = model.fit()  # from here on, a warning is an error
    results.save(tmp_path / "fit")
    for again in (copy.deepcopy(results), panelhet.load(tmp_path / "fit")):
        pd.testing.assert_series_equal(again.predict(data), results.predict(data))


def test_annual_waves_that_turn_biennial():
    data = panel([1994, 1995, 1996, 1997, 1999, 2001, 2003])
    with pytest.warns(ValueWarning, match="3 periods.*One step of t is 1 year.*'consecutive'"):
        assert_lags_are_right(data, 60)
    assert_lags_are_right(data, freq="consecutive")


def test_a_lag_that_finds_few_rows_says_what_a_step_is():
    data = panel(range(2000, 2012))
    data = data[(data["id"] < 2) | ((data["id"] + data["t"]) % 2 == 0)]
    with pytest.warns(ValueWarning, match="only 22 of 132 rows. One step of t is 1 year"):
        read("y ~ lag(x)", data)
