"""Every way of writing a treatment gives the fit of the plain dummy."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import ValueWarning

from panelhet import PanelDataError
from tests.policies import model, staggered

DATA = staggered()
NEVER = np.isinf(DATA["first"])
STEP, FIRST = DATA["year"] - 2000, (DATA["first"] - 2000).mask(NEVER)


def events(data, **options):
    return model(data, **options).fit("cluster").effects()


EXPECTED = events(DATA)


def same(data, **options):
    pd.testing.assert_frame_equal(events(data, **options), EXPECTED)


def year_dates(years):
    return years.map(lambda year: pd.Timestamp(int(year), 1, 1), "ignore")


def months(steps, day=1):
    """The months from August 2019 on, so that they cross a new year."""
    return steps.map(lambda k: pd.Timestamp(2019, 8, day) + pd.DateOffset(months=k), "ignore")


def days(steps):
    return pd.Timestamp("2020-02-24") + pd.to_timedelta(steps, "D")


def text(dates, pattern):
    return pd.to_datetime(dates).dt.strftime(pattern)


def periods(dates, freq="M"):
    return pd.to_datetime(dates).dt.to_period(freq)


YEARS = DATA["first"].mask(NEVER)
MONTH, START = months(STEP), pd.to_datetime(months(FIRST))
FISCAL_YEARS = STEP.map(lambda k: f"20{k + 10}/{k + 11}")
QUARTER, IN_QUARTER = months(3 * STEP + 2), months(3 * FIRST + 4, 20)
SPELLINGS = {
    "missing": (DATA["year"], YEARS),
    "zero": (DATA["year"], YEARS.fillna(0).astype(int)),
    "infinite": (DATA["year"], DATA["first"]),
    "late": (DATA["year"], YEARS.fillna(9999)),
    "nullable": (DATA["year"], YEARS.astype("Int64")),
    "categorical": (DATA["year"], YEARS.astype("category")),
    "in one row": (DATA["year"], YEARS.where(STEP == 0)),
    "numbers as text": (DATA["year"], YEARS.map("{:.0f}".format).replace("nan", "Never")),
    "time as text": (DATA["year"].astype(str), YEARS),
    "between periods": (2 * STEP, 2 * FIRST - 1),
    "zero is a start": (STEP - 5, FIRST - 5),
    "date in a year": (DATA["year"], year_dates(YEARS) + pd.Timedelta(days=200)),
    "year among dates": (year_dates(DATA["year"]), YEARS),
    "dates": (MONTH, START),
    "date objects": (MONTH, START.dt.date),
    "zoned": (MONTH.dt.tz_localize("Asia/Tokyo"), START.dt.tz_localize("Asia/Tokyo")),
    "mid-month": (MONTH, pd.to_datetime(months(FIRST, 15))),
    "month ends": (MONTH + pd.offsets.MonthEnd(), START),
    "start at month end": (MONTH, START + pd.offsets.MonthEnd()),
    "months dated the 12th": (months(STEP, 12), months(FIRST, 20)),
    "months dated at noon": (MONTH + pd.Timedelta(hours=12), months(FIRST, 20)),
    "last moments": (periods(MONTH).dt.end_time, months(FIRST, 20)),
    "ends of fiscal years": (months(12 * STEP + 10, 30), months(12 * FIRST + 1)),
    "first working days": (QUARTER + pd.offsets.BDay(0), IN_QUARTER),
    "decimal quarters": (2019.75 + STEP / 4, IN_QUARTER),
    "quarters as months": (text(QUARTER, "%Y-%m"), IN_QUARTER),
    "mid-month as text": (text(MONTH, "%Y-%m-%d"), text(months(FIRST, 15), "%Y-%m-%d")),
    "mid-month as a code": (text(MONTH, "%Y%m%d").astype(int), text(months(FIRST, 15), "%Y%m%d")),
    "month first": (text(MONTH, "%m/%d/%Y"), text(START, "%m/%d/%Y")),
    "fiscal years": (FISCAL_YEARS, FIRST.map({5: "2015/16", 7: "2017/18"})),
    "periods": (periods(MONTH), periods(START)),
    "date among periods": (periods(MONTH), pd.to_datetime(months(FIRST, 15))),
    "period among dates": (MONTH, periods(START)),
    "text among periods": (periods(MONTH), text(START, "%Y-%m")),
    "text among dates": (MONTH, text(START, "%Y-%m-%d").fillna("never")),
    "text": (text(MONTH, "%b %Y"), text(START, "%b %Y")),
    "day first": (text(months(STEP, 13), "%d/%m/%Y"), text(months(FIRST, 13), "%d/%m/%Y")),
    "codes": (text(MONTH, "%Y%m").astype(int), text(START, "%Y%m").astype(float)),
    "date among codes": (text(MONTH, "%Y%m").astype(int), START),
    "waves": (STEP.map("wave {}".format), FIRST.map("wave {:.0f}".format, "ignore")),
    "days": (days(STEP), days(FIRST)),
    "elapsed": (pd.to_timedelta(STEP, "h"), pd.to_timedelta(FIRST, "h")),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_a_start_in_any_spelling(name):
    time, start = SPELLINGS[name]
    same(DATA.assign(year=time, first=start), start="first")


DAYS = pd.concat([months(STEP, 3), months(STEP, 20)])
COARSENED = {
    "dates": (DAYS, months(FIRST, 15), "M"),
    "after the last date": (DAYS, months(FIRST, 25), "M"),
    "text": (DAYS, text(months(FIRST, 15), "%Y-%m-%d"), "M"),
    "all text": (text(DAYS, "%Y-%m-%d"), text(months(FIRST, 15), "%Y-%m-%d"), "M"),
    "codes": (text(DAYS, "%Y%m%d").astype(int), text(months(FIRST, 15), "%Y%m%d"), "M"),
    "years": (pd.concat([2000 + 2 * STEP, 2001 + 2 * STEP]), 2001 + 2 * FIRST, "2Y"),
}


@pytest.mark.parametrize("name", COARSENED)
def test_a_start_within_a_period_that_freq_made_treats_that_period(name):
    time, start, freq = COARSENED[name]
    rows = pd.concat([DATA.assign(first=start)] * 2).assign(year=time.to_numpy())
    with pytest.warns(ValueWarning, match="starts within a period in 20 entities"):
        same(rows.reset_index(drop=True), start="first", freq=freq, aggregate="mean")


def test_a_partly_treated_period_that_is_left_out_gets_no_warning():
    rows = DATA.assign(year=periods(MONTH), first=months(FIRST, 15))
    table = events(rows, start="first", aggregate="keep", subset=STEP != FIRST)
    assert table.loc[0:, "n"].to_dict() == EXPECTED.loc[1:, "n"].to_dict()


@pytest.mark.parametrize(
    ("time", "start", "freq"),
    [
        (days(7 * STEP), days(7 * FIRST + 3), "W"),
        (months(3 * STEP + 3, 15), IN_QUARTER, "Q"),
        (months(12 * STEP - 1), months(12 * FIRST + 7), "Y-JUN"),
    ],
)
def test_a_start_between_labels_needs_freq_to_count_from_the_earlier(time, start, freq):
    data = DATA.assign(year=time, first=start)
    same(data, start="first", freq=freq)
    with pytest.warns(ValueWarning, match="name the periods with freq="):
        later = events(data, start="first")
    pd.testing.assert_frame_equal(later, events(DATA, start=DATA["first"] + 1))


@pytest.mark.parametrize(
    ("time", "start", "freq"),
    [
        (months(6 * STEP + 4) + pd.offsets.MonthEnd(), months(6 * FIRST + 1, 15), "6M"),
        (MONTH, months(FIRST, 15), "consecutive"),
    ],
)
def test_stating_the_calendar_does_not_move_a_start(time, start, freq):
    for stated in freq, None:
        same(DATA.assign(year=time, first=start), start="first", freq=stated)


def test_a_start_just_after_the_last_label_warns():
    start = days(7 * FIRST).mask(FIRST == 7, days(7 * STEP.max() + 3))
    with pytest.warns(ValueWarning, match="comes after the label 2020-04-27"):
        model(DATA.assign(year=days(7 * STEP)), start=start)


def test_a_start_among_ordered_categories():
    names = np.array(["j", "i", "h", "g", "f", "e", "d", "c", "b", "a"])
    time = pd.Categorical(names[STEP], names, ordered=True)
    start = FIRST.map(dict(enumerate(names)))
    same(DATA.assign(year=time, first=start), start="first")
    same(DATA.assign(year=time, first=start.astype(time.dtype)), start="first")


def test_a_start_beside_year_and_month_columns():
    data = DATA.assign(year=MONTH.dt.year, month=MONTH.dt.month, first=START)
    same(data, start="first", time=["year", "month"])


@pytest.mark.parametrize("dtype", [bool, float, "boolean", "Int8", "category", object])
def test_a_dummy_of_any_type(dtype):
    same(DATA.assign(d=DATA["d"].astype(dtype)))


def test_values_in_place_of_a_name():
    same(DATA, treatment=DATA["d"].to_numpy())
    same(DATA.sample(frac=1, random_state=0), start=DATA["first"])


def test_zero_that_is_also_the_first_period_means_never_and_warns():
    with pytest.warns(ValueWarning, match="two meanings. It is read as never treated"):
        same(DATA.assign(year=STEP, first=FIRST.fillna(0)), start="first")


def test_the_summary_says_how_a_start_was_read():
    start = year_dates(YEARS) + pd.Timedelta(days=200)
    summary = " ".join(str(model(DATA, start=start).fit("cluster").summary()).split())
    assert "A start that is missing means never treated." in summary
    assert "treatment then counts from 2005." in summary


def test_a_start_before_the_sample_is_said_to_mean_always_treated():
    with pytest.warns(ValueWarning, match="cannot be imputed"):
        results = model(DATA, start=YEARS.mask(DATA["unit"] == 0, -1)).fit()
    assert "A start of -1.0 means treated in every" in " ".join(str(results.summary()).split())


def test_a_code_for_never_that_leaves_too_few_controls_is_named():
    with pytest.raises(PanelDataError, match="a code for never treated"):
        model(DATA, start=YEARS.fillna(-1), method="interactive", n_factors=9).fit()


def test_a_missing_outcome_does_not_shift_event_time():
    data = DATA.assign(y=DATA["y"].mask((DATA["year"] == 2005) & (DATA["first"] == 2005)))
    table = events(data)
    assert table.loc[0:4, "n"].tolist() == [10, 20, 20, 10, 10]
    pd.testing.assert_frame_equal(table, events(data, start="first"))


def test_a_start_in_a_period_without_rows_keeps_its_date():
    data = DATA[DATA["year"] != 2005]
    assert events(data, start="first").loc[0:4, "n"].tolist() == [10, 20, 20, 10, 10]
    with pytest.warns(ValueWarning, match="comes on after a gap in 10 entities"):
        assert events(data).loc[0:, "n"].tolist() == [20, 20, 20, 10]


def test_a_missing_treatment_is_counted_and_lost_entities_are_named():
    data = DATA.assign(d=DATA["d"].mask(DATA["unit"] == 2))
    with pytest.warns(ValueWarning, match=r"missing in all rows of 1 entity \(2\)"):
        results = model(data).fit("cluster")
    assert results.rows_left_out == {"missing d": 10}
    assert results.params.equals(model(DATA[DATA["unit"] != 2]).fit("cluster").params)
    with pytest.raises(PanelDataError, match="d is missing in 10 rows"):
        model(data, missing="raise")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"treatment": None}, "Give either treatment="),
        ({"treatment": "d", "start": "first"}, "not both"),
        ({"treatment": "first"}, "pass it as start="),
        ({"treatment": "dd"}, "Did you mean 'd'"),
        ({"start": "d"}, "varies within 20 entities"),
        ({"start": DATA["d"] == 1}, "Pass it as treatment="),
        ({"start": YEARS + 100}, "No row used is treated"),
        ({"start": 0 * STEP + 1990}, "Every row used is treated"),
        ({"start": FIRST.map({5: "early", 7: "late"})}, "cannot be placed among the periods"),
        ({"start": text(START, "%m/%d/%Y"), "time": MONTH}, "day first or month first"),
        ({"start": year_dates(YEARS), "time": FISCAL_YEARS}, "cannot be placed among the periods"),
        ({"start": START, "time": periods(QUARTER, "Q").astype(str), "freq": "Q-JUN"}, "be placed"),
        ({"start": 10 * YEARS + 2, "time": year_dates(DATA["year"])}, "cannot be placed"),
        ({"start": FIRST.map({5: "2021Q3"}), "time": periods(QUARTER, "Q-JUN")}, "be placed"),
        ({"start": START, "time": STEP}, "cannot be placed among the periods"),
    ],
)
def test_a_treatment_that_cannot_be_read(options, message):
    with pytest.raises(PanelDataError, match=message):
        model(DATA, **options)


def test_a_cell_has_one_treatment():
    data = pd.concat([DATA, DATA.head(1).assign(d=1)])
    with pytest.raises(PanelDataError, match="both 0 and 1 within one entity and period"):
        model(data, aggregate="mean")
