"""What models ask of a Panel."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import ValueWarning

from panelhet.exceptions import PanelDataError
from tests.panel.support import TIMES, assert_same, clean, keep_cells, read, read_xy, shuffled

DATA = clean()


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ g * center(x)"])
@pytest.mark.parametrize("options", [{}, {"weights": "w"}, {"aggregate": "mean"}])
@pytest.mark.parametrize("also", [[], [(3, 4)]])
def test_keep_is_as_if_the_other_rows_were_absent(formula, options, also):
    data = shuffled(DATA.assign(g=DATA["g"].where(DATA["id"] > 0, "A first")))
    cells = np.ones((6, 15), bool)
    for cell in [(0,), (..., 2), *also]:
        cells[cell] = False
    panel = keep_cells(read(formula, data, **options), cells, "thin")
    expected = read(formula, data[cells[data["id"], data["t"]]], **options)
    assert_same(panel, expected)
    assert panel.left_out == {"thin": 20 + len(also)}
    for name in ("row_index", "entities", "periods", "period_steps"):
        assert getattr(panel, name).tolist() == getattr(expected, name).tolist()
    assert panel.sample.x.flags.c_contiguous
    np.testing.assert_array_equal(panel.new_rows(DATA[20:25]).x, expected.new_rows(DATA[20:25]).x)


def test_keeping_nothing_is_refused():
    with pytest.raises(PanelDataError, match="thin: 90"):
        keep_cells(read("y ~ x", DATA), np.zeros((6, 15), bool), "thin")


def test_later_edits_of_the_frame_change_nothing():
    data = clean()
    panel = read("y ~ g + lag(x)", data)
    data.loc[:, "x"] = 0.0
    data.index = data.index[::-1]
    cells = np.arange(6)[:, None] > 0
    assert_same(keep_cells(panel, cells, "thin"), read("y ~ g + lag(x)", DATA[15:]))


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x - 1", "y ~ g + x", "y ~ g + x - 1"])
def test_with_intercept_is_the_pooled_design(formula):
    data = DATA.drop(5)
    panel = read(formula, data).with_intercept()
    expected = read(formula.removesuffix(" - 1"), data, effects="none")
    assert_same(panel, expected)
    assert_same(panel.with_intercept(), expected)
    np.testing.assert_array_equal(panel.new_rows(data).x.T, panel.rows(panel.sample.x))


@pytest.mark.parametrize("effects", ["twoway", "none"])
@pytest.mark.parametrize("columns", [["x", "d"], ["x", "const", "d"]])
def test_arrays_take_new_rows(effects, columns):
    data = DATA.assign(const=1.0).set_index(["id", "t"]).drop((0, 5))
    panel = read_xy(data["y"], data[columns], effects=effects)
    kept = columns if effects == "none" else ["x", "d"]
    assert list(panel.sample.names) == kept
    for new in (data[columns[::-1]], data[columns].to_numpy(), data[kept].to_numpy()):
        np.testing.assert_array_equal(panel.new_rows(new).x, data[kept])
    new = panel.new_rows(data[columns].to_numpy()[:2], entity=[5, 9], time=np.array([np.nan, 3]))
    assert (new.entity_positions.tolist(), new.period_positions.tolist()) == ([5, -1], [-1, 3])
    with pytest.raises(PanelDataError, match="have 5 columns"):
        panel.new_rows(np.ones((2, 5)))


def test_new_rows_have_nan_where_an_input_is_missing():
    panel = read("y ~ g + center(x)", DATA, DATA["id"] > 0)
    new = pd.DataFrame(
        {
            "id": [1, 0, 77, None],
            "t": [2, 99, 3, 4],
            "g": ["b", None, "c", "a"],
            "x": [1, 2, 3, None],
        },
        index=list("pqrr"),
    )
    x, entities, periods, index = panel.new_rows(new)
    mean = DATA["x"][15:].mean()
    np.testing.assert_allclose(x, [[1, 0, 1 - mean], [np.nan] * 3, [0, 1, 3 - mean], [np.nan] * 3])
    assert (entities.tolist(), periods.tolist()) == ([0, -1, -1, -1], [2, -1, 3, 4])
    assert index.equals(new.index)
    assert panel.new_rows(new[:0]).x.shape == (0, 3)
    assert np.isnan(panel.new_rows(new.assign(x=None)).x).all()
    with pytest.warns(ValueWarning, match="category that the fit did not have"):
        assert np.isnan(panel.new_rows(new.assign(g="z")).x).all()
    with pytest.raises(PanelDataError, match="no column 'x'"):
        panel.new_rows(new.drop(columns="x"))
    with pytest.raises(PanelDataError, match="held numbers in the fit"):
        panel.new_rows(new.assign(id="1"))


@pytest.mark.parametrize("case", ["years", "YYYYMM", "zoned", "Periods", "{:%b %Y}", "ordered"])
def test_lags_of_new_rows_come_from_them_and_then_from_the_fit(case):
    data = DATA.assign(t=TIMES[case](DATA))
    panel = read("y ~ lag(y) + diff(x)", data[DATA["t"] < 12])
    expected = read("y ~ lag(y) + diff(x)", data).sample.x.reshape(2, 6, -1)
    new = panel.new_rows(data[DATA["t"] >= 12])
    np.testing.assert_array_equal(new.x.T.reshape(2, 6, 3), expected[:, :, -3:])
    assert (new.period_positions == -1).all()
    ahead = panel.new_rows(data[DATA["t"] >= 12].drop(columns="y")).x.reshape(6, 3, 2)
    np.testing.assert_array_equal(ahead[:, 0].T, expected[:, :, -3])
    assert np.isnan(ahead[:, 1:]).all()


def test_lags_of_new_rows_need_the_fits_calendar():
    panel = read("y ~ lag(y)", DATA.assign(t=DATA["t"] * 2))
    with pytest.raises(PanelDataError, match="not on the calendar"):
        panel.new_rows(DATA)
    with pytest.raises(PanelDataError, match="need their id"):
        panel.new_rows(DATA[["y"]])


CLUSTERED = shuffled(DATA.assign(state=DATA["id"] // 2, y=DATA["y"].where(DATA.index != 1)))
STATES = (DATA["id"] // 2).drop(1)


@pytest.mark.parametrize(
    "groups",
    [
        "state",
        CLUSTERED["state"],
        CLUSTERED["state"].sort_index(),
        CLUSTERED["state"].astype(str).to_numpy(),
        CLUSTERED.dropna()["state"].tolist(),
        CLUSTERED.dropna()["state"].sort_index(),
        pd.Series([2, 2, 1, 1, 0, 0], index=[5, 4, 3, 2, 1, 0]),
    ],
)
def test_clusters_may_be_given_in_many_ways(groups):
    np.testing.assert_array_equal(read("y ~ x", CLUSTERED).cluster_codes(groups)[0], STATES)


def test_clusters_by_entity_time_and_index_level():
    panel = read("y ~ x", CLUSTERED.set_index(["state", "t"]))
    assert panel.cluster_codes("state")[1] == "state"
    np.testing.assert_array_equal(panel.cluster_codes("state")[0], STATES)
    assert panel.cluster_codes("id")[0].tolist() == DATA["id"].drop(1).tolist()
    assert panel.cluster_codes("t")[0].tolist() == DATA["t"].drop(1).tolist()
    by_period = pd.Series(np.arange(15) // 5, name="era")
    assert panel.cluster_codes(by_period)[0].tolist() == (DATA["t"] // 5).drop(1).tolist()


def test_missing_cluster_labels_get_minus_one():
    codes, _ = read("y ~ x", DATA.assign(s=DATA["id"].where(DATA["id"] > 0))).cluster_codes("s")
    assert codes[::15].tolist() == [-1, 0, 1, 2, 3, 4]


def test_doubtful_clusters_are_refused():
    panel = read("y ~ x", clean(6, 6))
    groups = pd.Series([0, 0, 1, 1, 2, 2])
    with pytest.raises(PanelDataError, match="could stand for id or t"):
        panel.cluster_codes(groups)
    assert panel.cluster_codes(groups.rename_axis("t"))[0].tolist() == groups.tolist() * 6
    for bad, message in [("gg", "Did you mean 'g'"), ([1, 2], "2 values"), (groups[1:], "every")]:
        with pytest.raises(PanelDataError, match=message):
            panel.cluster_codes(bad)


def test_clusters_of_aggregated_cells():
    twice = pd.concat([DATA, DATA.assign(g="z")], ignore_index=True)
    panel = read("y ~ x", twice, aggregate="mean")
    np.testing.assert_array_equal(panel.cluster_codes("d")[0].ravel(), DATA["d"])
    np.testing.assert_array_equal(panel.cluster_codes(DATA["d"].to_numpy())[0].ravel(), DATA["d"])
    with pytest.raises(PanelDataError, match="varies within cells"):
        panel.cluster_codes("g")


def test_align_orders_by_label_and_names_what_is_wrong():
    panel = read("y ~ x", DATA.assign(t=TIMES["dates"](DATA)))
    values = pd.Series(np.arange(7.0), index=range(6, -1, -1))
    assert panel.align(values, 0, "groups").tolist() == [6, 5, 4, 3, 2, 1]
    dates = pd.date_range("2019-07-01", periods=15, freq="MS")
    proxies = pd.DataFrame({"f": range(15)}, dates)
    assert panel.align(proxies[::-1], 1, "proxies")["f"].tolist() == list(range(15))
    for bad, message in [
        (values.drop(2), "lacks 1 of the 6 labels of id: 2"),
        (pd.concat([values, values.iloc[:1]]), "repeats labels of id: 6"),
        (values.where(values != 3), "missing values for these labels of id: 3"),
        (values.to_numpy(), "indexed by id"),
    ]:
        with pytest.raises(PanelDataError, match=message):
            panel.align(bad, 0, "groups")
