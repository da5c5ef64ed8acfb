"""Entities and periods, however they are written."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import ValueWarning

from panelhet.exceptions import PanelDataError
from tests.panel.support import SAME, TIMES, assert_same, cases, clean, months, read, shuffled

FORMULA = "y ~ x * d + lag(x)"


@pytest.mark.parametrize("case", cases(SAME))
def test_messy_frames_read_as_the_clean_one(case):
    data, keys = SAME[case](clean())
    before = data.copy() if isinstance(data, pd.DataFrame) else None
    panel = read(FORMULA, data, **keys)
    assert_same(panel, read(FORMULA, clean()))
    assert panel.period_steps.tolist() == list(range(14))
    new = panel.new_rows(data, **keys) if case == "Series as keys" else panel.new_rows(data)
    placed = new.period_positions >= 0
    assert placed.sum() == panel.sample.nobs
    rows = panel.sample.index.find(new.entity_positions[placed], new.period_positions[placed])
    np.testing.assert_array_equal(new.x[placed].T, panel.sample.x[:, rows])
    if before is not None:
        pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize("case", cases(TIMES))
def test_a_gap_that_all_entities_share_shows(case):
    data = clean()
    data = data.assign(t=TIMES[case](data))[data["t"] != 9]
    assert read("y ~ x", data).period_steps.tolist() == [*range(9), *range(10, 15)]


def test_the_sample_is_the_pivoted_frame():
    data = shuffled(clean().assign(t=TIMES["{:%b %Y}"](clean())))
    panel = read("y ~ x", data)
    assert panel.periods[:2].tolist() == ["Jul 2019", "Aug 2019"]
    wide = data.pivot(index="id", columns="t", values="y").loc[panel.entities, panel.periods]
    np.testing.assert_array_equal(panel.sample.y, wide.to_numpy().ravel())
    assert panel.row_index.equals(data.index)
    np.testing.assert_array_equal(panel.rows(panel.sample.x), [data["x"]])
    assert (panel.entity_name, panel.time_name, panel.sample.weights) == ("id", "t", None)


def labelled(labels):
    data = clean(4, len(labels))
    return data.assign(t=[labels[t] for t in data["t"]])


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["01/02/2020", "02/01/2020", "03/02/2020"], "day first and month first"),
        (["1.2.20", "2.1.20", "7.9.20"], "day first and month first"),
        (["19-11-15", "19-12-15", "20-01-15"], "more than one way"),
        (["Jan 30", "Jan 31", "Feb 01", "Feb 02"], "more than one way"),
        (["before", "during", "after"], "no time order"),
        (["Spring 2020", "Fall 2020", "Spring 2021"], "no time order"),
        (["Nov", "Dec", "Jan"], "no time order"),
        (["13/01/2020", "01/14/2020", "01/15/2020"], "no time order"),
        (["2020-01", "2020-02", "Total"], "Unlike the rest: 'Total'"),
        (["2020-01", "2020-02", ""], "Unlike the rest: ''"),
        (["2020-02-28", "2020-02-29", "2020-02-30"], "no time order"),
    ],
)
def test_text_without_one_order_is_refused(labels, message):
    with pytest.raises(PanelDataError, match=message) as caught:
        read("y ~ x", labelled(labels))
    assert "pd.to_datetime(..., format=...)" in str(caught.value)
    assert "ordered=True" in str(caught.value)


def test_two_digit_years_span_the_century():
    labels = ["Jan-63", "Jan-68", "Jan-73", "Jan-98", "Jan-03"]
    panel = read("y ~ x", labelled(labels))
    assert panel.periods.tolist() == labels
    assert panel.period_steps.tolist() == [0, 1, 2, 7, 8]


def test_a_fiscal_year_as_a_spreadsheet_writes_it():
    labels = pd.date_range("2019-07", periods=12, freq="MS").strftime("%b-%y").tolist()
    assert read("y ~ x", labelled(labels)).periods.tolist() == labels


def test_year_month_and_day_make_dates():
    data = clean()
    dates = pd.date_range("2020-02-22", periods=15)[data["t"]]
    parts = data.assign(year=dates.year, month=dates.month, day=dates.day)
    panel = read(FORMULA, parts, time=["day", "month", "year"])
    assert_same(panel, read(FORMULA, data))
    assert panel.periods[-1] == (7, 3, 2020)


@pytest.mark.parametrize(
    ("part", "count"), [("half", 2), ("quarter", 4), ("month", 12), ("week", 52)]
)
def test_a_columns_name_says_how_many_parts_a_year_has(part, count):
    data = labelled([(2019, 1), (2019, 2), (2020, 1), (2020, 2)])
    data[["year", part]] = data["t"].tolist()
    assert read("y ~ x", data, time=["year", part]).period_steps.tolist() == [
        0,
        1,
        count,
        count + 1,
    ]


def test_irregular_periods_are_ordered_but_have_no_lags():
    data = labelled(pd.to_datetime(["2020-01-01", "2020-01-03", "2020-01-08", "2020-02-19"]))
    assert read("y ~ x", data).period_steps.tolist() == [0, 1, 2, 3]
    with pytest.raises(PanelDataError, match="evenly spaced"):
        read("y ~ lag(x)", data)


@pytest.mark.parametrize(
    ("labels", "shown"),
    [
        (["Kent", "kent ", "York"], "'Kent', 'kent '"),
        (["Kent", "\ufeffKent\xa0", "York"], "differ only"),
        (["Acme Inc", "Acme Inc.", "York"], "'Acme Inc', 'Acme Inc.'"),
        ([1, "1", 2], "1, '1'"),
        (["Kent", "nan", ""], "spell a missing value.*'', 'nan'"),
    ],
)
def test_lookalike_entities_are_shown_and_kept_apart(labels, shown):
    data = clean(3)
    with pytest.warns(ValueWarning, match=shown):
        panel = read("y ~ x", data.assign(id=[labels[i] for i in data["id"]]))
    assert len(panel.entities) == 3


def test_one_period_written_two_ways_is_one_period():
    data = clean().assign(t=TIMES["{}Q{}"](clean()))
    data.loc[0, "t"] = "2018q1 "
    with pytest.warns(ValueWarning, match="'2018Q1', '2018q1 '"):
        panel = read("y ~ x", data)
    assert_same(panel, read("y ~ x", clean()))
    assert panel.new_rows(data).period_positions[0] == 0


def test_alphabetical_categories_of_dates_warn():
    data = clean().assign(t=pd.Categorical(TIMES["t1"](clean()), ordered=True))
    with pytest.warns(ValueWarning, match="alphabetical"):
        read("y ~ x", data)


@pytest.mark.parametrize("entity", [np.arange(90), np.linspace(0, 1, 90)])
def test_one_row_for_each_entity_is_refused(entity):
    with pytest.raises(PanelDataError, match="Each entity has one row"):
        read("y ~ x", clean().assign(id=entity))


@pytest.mark.parametrize("repeats", [1, 2])
def test_timestamps_are_refused_before_a_grid_is_made(repeats):
    data = clean(100_000, 2)  # a grid of up to 160 GB
    data["t"] = pd.to_datetime(np.arange(len(data)) % (len(data) // repeats) * 7, unit="s")
    with pytest.raises(PanelDataError, match=r"fill at most 0\.00\d%.*coarsen"):
        read("y ~ x", data)


def test_an_index_with_time_first_is_refused():
    data = clean().assign(t=months(clean())).set_index(["t", "id"])
    with pytest.raises(PanelDataError, match="swaplevel"):
        read("y ~ x", data, entity=None, time=None)


def test_repeated_pairs_are_shown():
    data = clean().assign(t=months(clean()).dt.to_period("M"))
    with pytest.raises(PanelDataError, match=r"2 pairs.*\(0, 2019-08\).*aggregate='mean'"):
        read("y ~ x", pd.concat([data, data.iloc[[1, 20]]]))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"entity": "ID"}, "no column 'ID'. Did you mean 'id'"),
        ({"time": ["t", "ww"]}, "no column 'ww'. Did you mean 'w'"),
        ({"entity": None}, "Say which column is the entity"),
        ({"time": "id"}, "both entity and time"),
        ({"entity": np.arange(7)}, "7 values for 90 rows"),
        ({"entity": np.zeros(90)}, "A panel needs several"),
        ({"time": np.zeros(90)}, "has one value"),
        ({"time": np.full(90, np.nan)}, "missing time: 90"),
        ({"time": np.full(90, np.inf)}, "infinite"),
        ({"entity": pd.Series([[1]] * 90)}, "cannot serve as labels"),
    ],
)
def test_bad_keys_are_named(keys, message):
    with pytest.raises(PanelDataError, match=message):
        read("y ~ x", clean(), **keys)
