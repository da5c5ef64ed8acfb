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
    sample = read("y ~ lag(x)", data, **options).sample
    assert sample.nobs == (n_rows or len(data) - 20)
    np.testing.assert_array_equal(sample.x[0], sample.y)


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
    with pytest.warns(ValueWarning, match="Part 1 is taken"):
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
    assert read("y ~ lag(x)", data, data["t"] != 2005).sample.nobs == 120
    early = data[(data["t"] > 2004) | (data["id"] == 0)]  # one entity's own gap
    assert read("y ~ lag(x)", early).sample.nobs == 63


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
    with (
        pytest.warns(ValueWarning, match="only 22 of 132 rows. One step of t is 1 year"),
        pytest.warns(ValueWarning, match="18 whole entities"),
    ):
        read("y ~ lag(x)", data)


@pytest.mark.parametrize("freq", [None, "M", "consecutive"])
@pytest.mark.parametrize("year", ["SFY", "FFY", "fin_year", "TaxYear", "water_yr", "survey_year"])
def test_months_of_any_qualified_year_are_doubted(year, freq):
    data = shuffled(fiscal_months()).rename(columns={"year": year})
    with pytest.warns(ValueWarning, match=r"fiscal year.*pd\.Categorical"):
        read("y ~ x", data, time=[year, "month"], freq=freq)
    data["month"] = pd.Categorical(data["month"], [*range(4, 13), 1, 2, 3], ordered=True)
    assert_lags_are_right(data, time=[year, "month"], freq=freq)


@pytest.mark.parametrize(
    "template",
    ["FY{year}-{month:02}", "FY{year}{month:02}", "WY{year} {name}", "tax year {year} m{month}"],
)
def test_months_of_a_qualified_year_in_one_column_warn(template):
    data = fiscal_months()
    data["t"] = [template.format(**row) for row in data.to_dict("records")]
    with pytest.warns(ValueWarning, match="fiscal year"):
        read("y ~ x", shuffled(data))


@pytest.mark.parametrize(
    "time",
    [
        ["FY", "cal_qtr"],
        ["FY", "quarter", "month"],
        ["FY", "month", "day"],
        ["FY", "mes"],
        ["code", "month"],
    ],
)
def test_other_columns_beside_a_fiscal_year_warn(time):
    data = shuffled(fiscal_months())
    year, quarter = data["year"], data["t"].dt.quarter
    data = data.assign(FY=year, cal_qtr=quarter, quarter=quarter, day=1, mes=data["month"])
    data["code"] = year % 100 * 101 + 1
    with pytest.warns(ValueWarning, match="fiscal year"):
        read("y ~ x", data, time=time, freq="consecutive", aggregate="mean")


@pytest.mark.parametrize(
    "time",
    [
        ["obs_year", "obs_month"],
        ["CalendarYear", "month"],
        ["month", "yy"],
        ["ano", "mes"],
        ["fy", "period"],
    ],
)
def test_years_that_leave_no_doubt(time):
    data = shuffled(panel(pd.period_range("2015-01", periods=36, freq="M")))
    year, month = data["t"].dt.year, data["t"].dt.month
    columns = (
        {"month": month, "yy": year % 100} if "yy" in time else {time[0]: year, time[1]: month}
    )
    assert_lags_are_right(data.assign(**columns), time=time)


def test_a_survey_year_beside_named_months_only_warns():
    data = panel(pd.period_range("2015-01", periods=36, freq="M"))
    data = data.assign(survey_year=data["t"].dt.year, month=data["t"].dt.strftime("%b"))
    with pytest.warns(ValueWarning, match="call it just 'year'"):
        assert_lags_are_right(shuffled(data), time=["survey_year", "month"])


def test_a_refused_freq_shows_the_order_before_it_offers_consecutive():
    with (
        pytest.warns(ValueWarning, match="their order is 512020, 522020, 12021"),
        pytest.raises(PanelDataError, match=r"Check the order.*12021, 512020, 522020.*Only if"),
    ):
        read("y ~ x", panel([512020, 522020, 12021]), freq="W")


@pytest.mark.parametrize("freq", [None, "Y", "consecutive"])
@pytest.mark.parametrize("kind", [str, int])
@pytest.mark.parametrize("first", [1990, 2005, 2018])
def test_school_years_of_four_digits(first, kind, freq):
    labels = [kind(f"{y % 100:02}{(y + 1) % 100:02}") for y in range(first, first + 15)]
    assert_lags_are_right(shuffled(panel(labels)), freq=freq)


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ lag(x)"])
@pytest.mark.parametrize(
    ("start", "days", "freq", "merged", "remedy"),
    [
        ("1993-01-02", 364, "Y", "1994-01-01, 1994-12-31", "Y-JUN"),
        ("2015-01-03", 91, "Q", "2016-10-01, 2016-12-31", "13W"),
    ],
)
def test_dates_that_freq_merges_are_named(formula, start, days, freq, merged, remedy):
    data = shuffled(panel(pd.date_range(start, periods=12, freq=f"{days}D")))
    with pytest.raises(
        PanelDataError, match=f"freq='{freq}' makes one period of {merged}.*{remedy}"
    ):
        read(formula, data, freq=freq)
    assert_lags_are_right(data, freq=remedy)


def test_local_midnights_stored_in_utc_are_told_to_convert():
    months = pd.date_range("2015-01", periods=24, freq="MS", tz="Europe/London")
    data = panel(months.tz_convert("UTC"))
    with pytest.raises(PanelDataError, match="tz_convert"):
        read("y ~ lag(x)", data, freq="M")
    assert_lags_are_right(data.assign(t=data["t"].dt.tz_convert("Europe/London")))


def test_merged_dates_are_named_on_a_day_without_midnight():
    days = pd.date_range("2017-10-14 12:00", periods=40, freq="D", tz="America/Sao_Paulo")
    with pytest.raises(PanelDataError, match="freq='M' makes one period of"):
        read("y ~ lag(x)", panel(days), freq="M")


def test_lags_that_leave_one_period_are_blamed():
    with pytest.raises(PanelDataError, match=r"all but 2002 are lost to lags.*One step is 1 year"):
        read("y ~ lag(x, 2)", panel([2000, 2001, 2002]))


def test_labels_of_one_form_are_not_called_unlike():
    with pytest.raises(PanelDataError, match="no time order") as caught:
        read("y ~ x", panel(["Jan-Jun 2015", "Jul-Dec 2015", "Jan-Jun 2016"]))
    assert "Unlike" not in str(caught.value)


def test_a_lost_lag_shows_the_order_before_it_offers_consecutive():
    labels = pd.date_range("2015", periods=48, freq="MS").strftime("%m%y")
    with (
        pytest.warns(ValueWarning, match="end in the year"),
        pytest.warns(ValueWarning, match="Check the order.*0115, 0116, 0117, 0118, 0215.*Only if"),
    ):
        read("y ~ lag(x)", panel(labels))


@pytest.mark.parametrize("freq", [None, "consecutive"])
@pytest.mark.parametrize("kind", [str, int])
@pytest.mark.parametrize("start", ["1999-11-22", "2015-11-23"])
@pytest.mark.parametrize(
    ("code", "step"),
    [("%m%y", "MS"), ("%m%y", "QS"), ("%V%G", "7D"), ("%V%g", "7D")]
    + [(code, step) for code in ("%d%m%y", "%m%d%y") for step in ("D", "B", "7D")],
)
def test_codes_that_end_in_the_year_are_doubted(code, step, start, kind, freq):
    labels = [kind(text) for text in pd.date_range(start, periods=60, freq=step).strftime(code)]
    right = ", ".join(map(str, labels[:6]))
    with pytest.warns(ValueWarning, match=f"end in the year, their order is {right}"):
        read("y ~ x", shuffled(panel(labels)), freq=freq)


@pytest.mark.parametrize(
    "labels",
    [
        pd.date_range("2015-06", periods=40, freq="MS").strftime("%y%m"),
        pd.date_range("2001-01", periods=144, freq="MS").strftime("%y%m"),
        pd.date_range("2015-11-20", periods=80).strftime("%y%m%d"),
        pd.date_range("2015-03-20", periods=80).strftime("%m%d%y"),
        pd.date_range("2015-03-20", periods=80).strftime("%m%d"),
        [101, 102, 103, 201, 202, 203, 301, 302, 303],
        [900, 930, 1000, 1030, 1100, 1130],
        range(100, 500),
    ],
)
def test_codes_in_time_order_are_not_doubted(labels):
    assert_lags_are_right(shuffled(panel(labels)), freq="consecutive")
