import pickle

import numpy as np
import pytest

from panelhet import PanelDataError
from panelhet.storage.panel_state import panel_from_state, panel_to_state
from tests.panel.support import clean, keep_cells, read, read_xy, shuffled


@pytest.fixture
def data():
    data = clean()
    return shuffled(data.assign(z=np.cos(data["x"]), v=np.sin(data["y"])))


def instruments_of(panel):
    found = panel.sample.instruments
    endogenous = [panel.sample.names[k] for k in found.endogenous]
    return endogenous, dict(zip(found.names, panel.rows(found.z), strict=True))


@pytest.mark.parametrize(
    ("formula", "regressors", "endogenous", "instruments"),
    [
        ("y ~ w + [x ~ z]", "w + x", ["x"], "z"),
        ("y ~ [x + d ~ z + v + z:v] + w", "x + d + w", ["x", "d"], "z + v + z:v"),
        ("y~[np.exp(x)~g]", "np.exp(x)", ["np.exp(x)"], "g"),
        ("y ~ [x ~ lag(z)] + g - 1", "x + g", ["x"], "lag(z)"),
        (
            "y ~ [g ~ C(w, levels=[4, 3, 2, 1])]",
            "g",
            ["g[T.b]", "g[T.c]"],
            "C(w, levels=[4, 3, 2, 1])",
        ),
    ],
)
def test_brackets_give_the_columns_of_plain_formulas(
    data, formula, regressors, endogenous, instruments
):
    panel = read(formula, data)
    used = data.index.isin(panel.row_index)
    x, z = (read(f"y ~ {terms}", data, used) for terms in (regressors, instruments))
    assert panel.sample.names == x.sample.names
    np.testing.assert_array_equal(panel.sample.x, x.sample.x)
    cells = np.random.default_rng(0).random(panel.sample.shape) < 0.8
    for got, wanted in [
        (panel, z),
        (panel.with_intercept(), z),
        (pickle.loads(pickle.dumps(panel)), z),
        (
            keep_cells(panel_from_state(panel_to_state(panel)), cells, "test"),
            keep_cells(z, cells, "test"),
        ),
    ]:
        assert instruments_of(got)[0] == endogenous
        assert got.sample.instruments.names == wanted.sample.names
        np.testing.assert_array_equal(got.sample.instruments.z, wanted.sample.x)


def test_other_brackets_keep_their_meaning(data):
    scale = {"[a ~ b]": 2.0}
    panel = read("y ~ I(x * scale['[a ~ b]']) + I(v * np.array([1, 3])[~0])", data)
    assert panel.sample.instruments is None
    expected = [data["x"] * scale["[a ~ b]"], data["v"] * 3]
    np.testing.assert_array_equal(panel.rows(panel.sample.x), expected)


def test_missing_instruments_drop_rows_but_new_rows_need_none(data):
    panel = read("y ~ [x ~ z + g]", data.assign(z=data["z"].mask(data["t"] == 2)))
    assert panel.left_out == {"missing z": 6}
    np.testing.assert_array_equal(panel.new_rows(data[["x"]]).x, data[["x"]])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ [x + d ~ z]", "too few instruments: 1 ('z') for 2"),
        ("y ~ [g ~ z]", "too few instruments"),
        ("y ~ x + [x ~ z]", "x is both exogenous and endogenous"),
        ("y ~ [x ~ x + z]", "x cannot be its own instrument"),
        ("y ~ w + [x ~ z + w]", "w is both a regressor and an excluded instrument"),
        ("y ~ [x ~ y]", "y is on both sides"),
        ("y ~ [x ~ z] + [d ~ v]", "write them in one"),
        ("y ~ w:[x ~ z]", "must be added to the right side"),
        ("y ~ w + [x ~ ]", "must have endogenous terms left"),
        ("y ~ w + [x ~ 1]", "must have endogenous terms left"),
    ],
)
def test_faulty_brackets_are_refused(data, formula, message):
    with pytest.raises(PanelDataError) as caught:
        read(formula, data)
    assert message in str(caught.value)


def from_arrays(data, **options):
    exog = data[["w", "x"]].assign(const=1)[["const", "w", "x"]]
    return read_xy(data["y"], exog, entity=data["id"], time=data["t"], **options)


@pytest.mark.parametrize("endogenous", ["x", ["x"], 2, [-1]])
def test_arrays_give_the_same_instruments(data, endogenous):
    data = data.assign(z=data["z"].mask(data["t"] == 2))
    expected = read("y ~ w + [x ~ z + v]", data).sample.instruments
    for given in (
        data[["z", "v"]].sort_index(),
        data[["z", "v"]].to_numpy(),
        data[["z", "v"]].set_axis(["x", "w"], axis=1),
    ):
        found = from_arrays(data, endogenous=endogenous, instruments=given).sample.instruments
        assert found.endogenous == expected.endogenous == (1,)
        np.testing.assert_array_equal(found.z, expected.z)


def test_faulty_arrays_are_refused(data):
    for endogenous, instruments, message in [
        ("x", None, "go together"),
        (["x", "w"], data["z"], "too few"),
        (data["v"], data["z"], "not their values"),
        ("v", data["z"], "exog has no column 'v'"),
        ("x", "z", "must hold values"),
        ("x", data[["z", "w"]], "'w' is in both"),
        ("const", data["z"], "the intercept"),
        ("x", np.ones(4), "has 4 rows"),
    ]:
        with pytest.raises(PanelDataError, match=message):
            from_arrays(data, endogenous=endogenous, instruments=instruments)
