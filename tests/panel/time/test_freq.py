"""Stating the calendar, and being told how time was read."""

import numpy as np
import pandas as pd
import pytest

import panelhet
from panelhet import InteractiveFE, PanelDataError
from panelhet.panel.rows.keys import describe_periods
from panelhet.storage.panel_state import key_from_state, key_to_state
from tests.panel.support import assert_same, clean, read

DAYS = pd.date_range("2018-11-20", periods=300, freq="4D")


def labelled(labels):
    data = clean(3, len(labels))
    return data.assign(t=pd.Series(labels).take(data["t"]).array)


def described(panel):
    return describe_periods(panel.source.time, panel.layout.periods)


@pytest.mark.parametrize(
    ("period", "aliases"),
    [
        ("Y", ["Y", "A", "YE", "YS", "AS", "BYE", "A-DEC", "y", "annual", pd.offsets.YearEnd()]),
        ("Y-JUN", ["Y-JUN", "A-JUN", "YE-JUN", "YS-JUL"]),
        ("Q", ["Q", "QE", "QS", "Q-MAR", "QS-APR", "BQ", "quarterly"]),
        ("Q-JAN", ["Q-JAN", "QS-FEB"]),
        ("M", ["M", "ME", "MS", "BM", "BME", "m", " 1M", pd.offsets.MonthBegin()]),
        ("W", ["W", "W-SUN"]),
        ("W-WED", ["W-WED"]),
        ("D", ["D"]),
    ],
)
def test_dates_fall_in_the_periods_of_pandas(period, aliases):
    ordinals = DAYS.to_period(period).asi8
    for alias in aliases:
        time = read("y ~ x", labelled(DAYS), freq=alias, aggregate="mean").source.time
        np.testing.assert_array_equal(time.steps[time.codes[:300]], ordinals - ordinals[0])


SPELLINGS = {
    "dates": lambda d: {"t": d},
    "zoned": lambda d: {"t": d.tz_localize("Asia/Tokyo")},
    "daily Periods": lambda d: {"t": d.to_period("D")},
    "monthly Periods": lambda d: {"t": d.to_period("M")},
    "day first": lambda d: {"t": d.strftime("%d/%m/%Y")},
    "named months": lambda d: {"t": d.strftime("%b %Y")},
    "day codes": lambda d: {"t": d.strftime("%Y%m%d").astype(int)},
    "month codes": lambda d: {"t": d.strftime("%Y%m").astype(int)},
    "decimal years": lambda d: {"t": np.round(d.year + (d.month - 1) / 12, 2)},
    "ordered": lambda d: {"t": pd.Categorical(d.strftime("%Y-%m"), ordered=True)},
    "two columns": lambda d: {"year": d.year, "month": d.strftime("%b")},
    "three columns": lambda d: {"year": d.year, "month": d.month, "day": d.day},
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_any_labels_are_coarsened_saved_and_predicted(spelling, tmp_path):
    data = clean(20, len(DAYS))
    dates = DAYS[data["t"]]
    keys = SPELLINGS[spelling](dates)
    fit = {"entity": "id", "aggregate": "mean", "n_factors": 0}
    formula, quarterly, data = (
        "y ~ d + lag(x)",
        data.assign(t=dates.to_period("Q")),
        data.assign(**keys),
    )
    expected = read(formula, quarterly, aggregate="mean")
    assert_same(read(formula, data, time=list(keys), freq="Q", aggregate="mean"), expected)

    # The new rows have other days, a month that the fit lacks, and a later quarter.
    seen = (dates < "2021-12-01") & (dates.day % 2 == 1)
    results = InteractiveFE.from_formula(
        formula, data[seen], time=list(keys), freq="Q", **fit
    ).fit()
    plain = InteractiveFE.from_formula(formula, quarterly[seen], time="t", **fit).fit()
    results.save(tmp_path / "fit")
    for rows, with_h in (
        (~seen & (dates.year > 2018), False),
        (~seen & (dates.year == 2020), True),
    ):
        wanted = plain.predict(quarterly[rows], heterogeneity=with_h)
        assert wanted.notna().mean() > 0.9
        for fitted in (results, panelhet.load(tmp_path / "fit")):
            pd.testing.assert_series_equal(fitted.predict(data[rows], heterogeneity=with_h), wanted)


@pytest.mark.parametrize(
    ("labels", "freq", "steps"),
    [
        ([1990, 1992, 1996], "Y", [0, 2, 6]),
        ([1990, 1992, 1996], "2Y", [0, 1, 3]),
        ([1991, 1996, 2002, 2011], "5Y", [0, 1, 2, 4]),
        (["2019H2", "2020H1", "2021H1"], "6M", [0, 1, 3]),
        ([20191, 20192, 20201], None, [0, 1, 2]),
        ([20191, 20192, 20201], "Q", [0, 1, 4]),
        ([20191, 20192, 20201], "M", [0, 1, 12]),
        ([201901, 201902, 202001], "Q", [0, 1, 4]),
        ([201901, 201902, 202001], "W", [0, 1, 52]),
        (["01/01/2020", "01/02/2020", "01/04/2020"], "M", [0, 1, 3]),
        ([43472, 43479, 43493], "W", [0, 1, 3]),
        ([43472, 43486, 43514], "2W", [0, 1, 3]),
        ([720, 722, 724], "M", [0, 2, 4]),
        (["wave 1", "wave 2", "wave 5"], "Y", [0, 1, 4]),
        (["2020-01-02", "2020-01-03", "2020-01-06"], "B", [0, 1, 2]),
        (["2020-01-02", "2020-01-03", "2020-01-06"], "D", [0, 1, 4]),
        (["2020-01-02 09:58", "2020-01-02 10:01", "2020-01-02 12:30"], "h", [0, 1, 3]),
        (pd.to_timedelta([0, 8, 21], unit="D"), "7D", [0, 1, 3]),
        ([1990, 1993, 2001], "consecutive", [0, 1, 2]),
    ],
)
def test_steps_on_a_stated_calendar(labels, freq, steps):
    assert read("y ~ x", labelled(labels), freq=freq).period_steps.tolist() == steps


def test_earlier_new_rows_do_not_move_periods_of_several_years():
    data = labelled(range(1988, 2005))
    panel = read("y ~ x", data[data["t"] >= 1990], freq="5Y", aggregate="mean")
    positions = panel.new_rows(data[data["id"] == 0]).period_positions
    assert positions.tolist() == [-1, -1, *[0] * 5, *[1] * 5, *[2] * 5]


def test_parts_of_fiscal_years_stay_in_their_year():
    data = labelled([f"Q{q} {year}/{year + 1}" for year in (15, 16) for q in (1, 2, 3, 4)])
    panel = read("y ~ x", data, freq="Y-MAR", aggregate="mean")
    assert panel.periods.tolist() == ["Q1 15/16", "Q1 16/17"]


@pytest.mark.parametrize(
    ("labels", "freq", "cause"),
    [
        ([2000, 2001, 2002], "Q", "does not lie within"),
        (["2020-01", "2020-02", "2020-03"], "D", "does not lie within"),
        (["2020-W04", "2020-W05", "2020-W06"], "M", "does not lie within"),
        (["2020-01-03", "2020-01-04", "2020-01-06"], "B", "Saturdays"),
        ([43831, 43832, 43833], "M", "neither dates nor counts"),
        ([43831, 43832, 43838], "W", "neither dates nor counts"),
        ([1, 2, 3], "2Y", "neither dates nor counts"),
    ],
)
def test_a_calendar_that_the_labels_cannot_have_is_refused(labels, freq, cause):
    with pytest.raises(PanelDataError, match=f"freq='{freq}' does not suit.*{cause}"):
        read("y ~ x", labelled(labels), freq=freq)


@pytest.mark.parametrize("freq", ["", "0M", "-1M", "X", "M-JAN", "Q-SUN", "ms", 12, ["M"]])
def test_unknown_frequencies_are_refused(freq):
    with pytest.raises(PanelDataError, match=r"freq cannot be.*'consecutive'"):
        read("y ~ x", clean(), freq=freq)


@pytest.mark.parametrize(
    ("labels", "freq", "sentence"),
    [
        ([2000, 2001, 2003], None, "Annual, 2000 to 2003; 1 period missing for all"),
        ([1990, 1995, 2010], None, "Steps of 5 years, 1990 to 2010; 2 periods missing for all"),
        (pd.date_range("2013", periods=3, freq="YS"), None, "Annual, 2013 to 2015"),
        (pd.date_range("2000", periods=9, freq="BME"), None, "Monthly, 2000-01 to 2000-09"),
        (pd.date_range("2000", periods=9, freq="QE"), None, "Quarterly, 2000Q1 to 2002Q1"),
        (pd.date_range("2021", periods=3, freq="W-FRI"), None, "Weekly, 2021-01-01 to 2021-01-15"),
        (pd.bdate_range("2021", periods=3), None, "Working days, 2021-01-01 to 2021-01-05"),
        (pd.date_range("2021", periods=3), None, "Daily, 2021-01-01 to 2021-01-03"),
        (["Dec-19", "Jan-20", "Feb-20"], None, "Monthly, Dec-19 to Feb-20"),
        ([2019.75, 2020.0, 2020.25], None, "Quarterly, 2019.75 to 2020.25"),
        ([1, 2, 3], None, "Steps of 1, 1 to 3"),
        ([1990, 1993, 2001], None, "Unevenly spaced, taken as consecutive: 1990, 1993, 2001"),
        ([1990, 1993, 2001], "consecutive", "Consecutive: 1990, 1993, 2001"),
        (range(1, 20), "consecutive", "Consecutive: 1, 2, 3, 4, 5, 6, ..., 19"),
        (pd.Categorical(["b", "a"], ["b", "a"], True), None, "Ordered categories, b to a"),
    ],
)
def test_the_calendar_in_words(labels, freq, sentence):
    assert described(read("y ~ x", labelled(labels), freq=freq)) == sentence


def test_the_summary_shows_a_gap_in_the_periods_used():
    data = clean(20).assign(t=lambda data: data["t"] + 2000)
    used = (data["t"] > 2000) & (data["t"] != 2004)
    model = InteractiveFE.from_formula("y ~ x", data, used, entity="id", time="t", n_factors=0)
    summary = " ".join(str(model.fit().summary()).split())
    assert "Annual, 2001 to 2014; 1 period missing for all" in summary


def test_a_key_saved_without_its_calendars_name_keeps_its_gaps():
    state = key_to_state(read("y ~ x", labelled([2000, 2001, 2003])).source.time)
    key = key_from_state({name: state[name] for name in ("name", "codes", "labels", "steps")})
    sentence = describe_periods(key, np.arange(3))
    assert sentence == "Evenly spaced, 2000 to 2003; 1 period missing for all"
