import pickle

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import ValueWarning

from panelhet import PanelDataError
from panelhet.storage.panel_state import panel_from_state, panel_to_state
from tests.panel.support import clean, keep_cells, months, read, shuffled

STARTS = {0: 4, 1: 7, 2: 7, 3: 11}


@pytest.fixture
def data():
    data = clean()
    start = data["id"].map(STARTS)
    return shuffled(data.assign(start=start, d=(data["t"] >= start).astype(int)))


def by_definition(data, times, window=(-5, 4)):
    since = (data["t"] - data["start"]).clip(*window)
    return np.column_stack([since == k for k in times]).astype(float)


def assert_dummies(panel, data, times, window=(-5, 4)):
    assert panel.sample.names == tuple(f"event(d)[{k}]" for k in times)
    expected = by_definition(data.loc[panel.row_index], times, window)
    np.testing.assert_array_equal(panel.rows(panel.sample.x).T, expected)


def event_positions(panel):
    return {
        title: {time: name and panel.sample.names.index(name) for time, name in names.items()}
        for title, names in panel.events.items()
    }


USUAL = [-5, -4, -3, -2, 0, 1, 2, 3, 4]


@pytest.mark.parametrize(
    ("options", "window", "times"),
    [
        ("", (-5, 4), USUAL),
        (", window=(-2, 1), reference=-2", (-2, 1), [-1, 0, 1]),
        (", [-3, 1], [-3, -1]", (-3, 1), [-2, 0, 1]),
        (", window=(-1, None)", (-1, None), range(11)),
        (", window=None, reference=0", (None, None), [*range(-11, 0), *range(1, 11)]),
    ],
)
def test_dummies_equal_their_definition(data, options, window, times):
    assert_dummies(read(f"y ~ event(d{options})", data), data, times, window)


def test_event_time_follows_the_calendar_and_all_rows(data):
    data = data[data["t"] != 9]
    given = data.assign(t=months(data), d=data["d"] == 1, y=data["y"].mask(data["t"] == 7))
    assert_dummies(read("y ~ event(d)", given, data["t"] != 4), data, USUAL)


def test_positions_and_notes_survive_every_change(data):
    panel = read("y ~ x + event(d, window=(-2, 1))", data)
    assert event_positions(panel) == {"event(d)": {-2: 1, -1: None, 0: 2, 1: 3}}
    assert event_positions(panel.with_intercept()) == {"event(d)": {-2: 2, -1: None, 0: 3, 1: 4}}
    assert panel.notes == (
        "event(d) is relative to period -1, where 0 is the first treated period; -2 takes in all "
        "earlier periods; 1 takes in all later periods. 4 entities treated and 2 entities never "
        "treated.",
    )
    for copied in (panel_from_state(panel_to_state(panel)), pickle.loads(pickle.dumps(panel))):
        assert (copied.events, copied.notes) == (panel.events, panel.notes)
        kept = keep_cells(copied, ~np.isin(np.arange(15), list(STARTS.values())), "test")
        assert event_positions(kept) == {"event(d)": {-2: 1, -1: None, 1: 2}}
        assert "no coefficient, in 1 period: 0" in kept.notes[0]


def test_interactions_give_a_series_each(data):
    panel = read("y ~ event(d, (-1, 1)):C(id % 2)", data)
    assert list(panel.events) == ["event(d):C(id % 2)[0]", "event(d):C(id % 2)[1]"]
    odd = panel.rows(panel.sample.x[event_positions(panel)["event(d):C(id % 2)[1]"][1]])
    np.testing.assert_array_equal(odd, (data["t"] > data["start"]) & (data["id"] % 2 == 1))


def test_entities_treated_from_the_start_are_left_out(data):
    data.loc[data["id"] == 5, "d"] = 1
    with pytest.warns(ValueWarning, match=r"\(id 5\) are treated from their first period"):
        panel = read("y ~ event(d)", data)
    assert panel.left_out == {"treated from the start": 15}
    assert "treated from the start: 1 entity" in panel.notes[0]
    assert_dummies(panel, data, USUAL)
    assert_dummies(read("y ~ event(d)", data, data["id"] != 5), data, USUAL)


def test_a_gap_before_the_first_one_is_told(data):
    data = data.assign(d=data["d"].mask((data["id"] == 0) & (data["t"] == 4)))
    with pytest.warns(ValueWarning, match=r"\(id 0\) have a gap just before their first 1"):
        panel = read("y ~ event(d)", data)
    assert panel.left_out == {"missing event(d)": 1}
    assert "For 1 entity, the first 1 follows a gap" in panel.notes[0]
    assert_dummies(panel, data.assign(start=data["start"].replace(4, 5)), USUAL)


def test_a_missing_start_does_not_lose_the_controls_silently(data):
    with pytest.warns(ValueWarning, match=r"\(id 4, 5\) have no value of the treatment"):
        read("y ~ event(t >= start)", data)
    panel = read("y ~ event(t >= start.fillna(np.inf))", data)
    np.testing.assert_array_equal(panel.rows(panel.sample.x).T, by_definition(data, USUAL))


def test_a_reversal_is_refused_unless_the_subset_ends_before_it(data):
    data.loc[(data["id"] == 1) & (data["t"] == 13), "d"] = 0
    with pytest.raises(PanelDataError, match=r"switches off, from 1 to 0 \(id 1\)"):
        read("y ~ event(d)", data)
    assert_dummies(read("y ~ event(d)", data, data["t"] < 13), data, USUAL)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ event(2 * d)", "treatment of 0 or 1"),
        ("y ~ event(start.fillna(0))", r"event\(time >= start\)"),
        ("y ~ event(g)", "must hold numbers"),
        ("y ~ event(0 * d)", "there is no event"),
        ("y ~ event(d, window=5)", "window must be"),
        ("y ~ event(d, window=(4, -5))", "window must run"),
        ("y ~ event(d, reference=-9)", "inside the window"),
        ("y ~ event(d, (-20, 4), -15)", "no row used is in the reference period -15"),
        ("y ~ event(d, ref=-2)", "'ref'"),
        ("y ~ I(event(d) * x)", "cannot stand inside another call"),
        ("y ~ lag(event(d))", "put event"),
        ("event(d) ~ x", "cannot be the outcome"),
    ],
)
def test_faulty_events_are_refused(data, formula, message):
    with pytest.raises(PanelDataError, match=message):
        read(formula, data)


def test_uneven_periods_are_refused(data):
    with pytest.raises(PanelDataError, match="freq='consecutive'"):
        read("y ~ event(d)", data.assign(t=np.sqrt(data["t"] + 2)))


def test_the_users_own_event_wins(data):
    named = data.rename(columns={"d": "event"})
    assert read("y ~ event", named).sample.names == ("event",)
    assert list(read("y ~ event(event)", named).events) == ["event(event)"]

    def event(values, scale):
        return scale * values

    panel = read("y ~ event(x, scale=2)", data)
    assert panel.events == {}
    np.testing.assert_array_equal(panel.rows(panel.sample.x[0]), event(data["x"], 2))


def test_new_rows_are_dated_by_themselves_and_the_fit(data):
    fitted = read("y ~ event(d)", data)
    late = data[data["t"] == 8]
    future = pd.DataFrame({"id": [3, 4, 9, 9], "t": [15, 15, 1, 2], "d": [1, 1, 0, 1]})
    for panel in (fitted, panel_from_state(panel_to_state(fitted))):
        np.testing.assert_array_equal(panel.new_rows(late).x, by_definition(late, USUAL))
        assert not panel.new_rows(data.assign(d=0)).x.any()
        expected = by_definition(future.assign(start=[11, 15, 2, 2]), USUAL)
        np.testing.assert_array_equal(panel.new_rows(future).x, expected)
    with pytest.warns(ValueWarning, match="get NaN"):
        assert np.isnan(fitted.new_rows(future.iloc[3:]).x).all()


def test_rows_of_a_cell_share_their_event_time(data):
    panel = read("y ~ event(d)", pd.concat([data, data]), aggregate="mean")
    np.testing.assert_array_equal(panel.sample.x, read("y ~ event(d)", data).sample.x)
