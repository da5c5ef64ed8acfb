"""A Panel as plain state, as a pickle and as a copy."""

import copy
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy import log  # noqa: F401
from scipy import special  # noqa: F401

from panelhet.exceptions import PanelDataError
from panelhet.storage.panel_state import panel_from_state, panel_to_state
from tests.panel.support import SAME, assert_same, cases, clean, keep_cells, read, read_xy

DATA = clean()


def assert_plain(state):
    if type(state) is dict:
        assert all(type(key) is str for key in state)
        state = list(state.values())
    if type(state) is list:
        for item in state:
            assert_plain(item)
    elif type(state) is np.ndarray:
        assert not state.dtype.hasobject
    else:
        assert state is None or type(state) in (bool, int, float, str)


def through_state(panel):
    state = panel_to_state(panel)
    assert_plain(state)
    return panel_from_state(state)


def assert_restored(restored, panel, data):
    assert_same(restored, panel)
    for name in ("entities", "periods", "row_index"):
        pd.testing.assert_index_equal(getattr(restored, name), getattr(panel, name))
    for name in ("formula", "left_out", "n_aggregated", "weights_name", "lagged_outcome"):
        assert getattr(restored, name) == getattr(panel, name)
    np.testing.assert_array_equal(restored.period_steps, panel.period_steps)
    for got, wanted in zip(restored.new_rows(data)[:3], panel.new_rows(data), strict=False):
        np.testing.assert_array_equal(got, wanted)


@pytest.mark.parametrize("case", cases(SAME))
def test_every_kind_of_label_and_column_is_restored(case):
    data, keys = SAME[case](DATA)
    panel = read("y ~ center(x) + lag(d)", data, **keys)
    restored = through_state(panel)
    assert_restored(restored, panel, data)
    pd.testing.assert_frame_equal(restored.source.frame, panel.source.frame, check_dtype=False)


@pytest.mark.parametrize(
    "restore", [through_state, copy.deepcopy, lambda panel: pickle.loads(pickle.dumps(panel))]
)
@pytest.mark.parametrize("options", [{}, {"weights": "w", "aggregate": "mean"}])
def test_variables_transforms_and_later_steps_survive(restore, options):
    knots, scale = np.array([-0.5, 0.5]), {"by": 2}  # noqa: F841
    formula = "y ~ C(g, Sum) + cr(x, knots=knots) + log(w * scale['by']) + special.expit(lag(y))"
    data = DATA.assign(notes=[[i] for i in range(90)], y=DATA["y"].where(DATA.index != 20))
    panel = read(formula, data, data["t"] < 13, **options)
    panel = keep_cells(panel, np.arange(6)[:, None] > 0, "thin").with_intercept()
    restored = restore(panel)
    assert_restored(restored, panel, data)
    assert_restored(restore(restored), panel, data)
    cells = np.arange(5)[:, None] > 0
    assert_same(keep_cells(restored, cells, "thin"), keep_cells(panel, cells, "thin"))
    np.testing.assert_array_equal(restored.cluster_codes("d")[0], panel.cluster_codes("d")[0])


def test_array_panels_are_restored():
    data = DATA.set_index(["id", "t"])
    panel = read_xy(data["y"], data[["x", "d"]], weights=data["w"])
    assert_restored(through_state(panel), panel, data)


def test_the_users_own_function_is_looked_for_in_main(monkeypatch):
    def halve(values):
        return values / 2

    panel = read("y ~ halve(x) + g", DATA)
    assert_restored(copy.deepcopy(panel), panel, DATA)
    restored = through_state(panel)
    assert_same(restored.with_intercept(), panel.with_intercept())
    with pytest.raises(PanelDataError, match="your own 'halve'"):
        restored.new_rows(DATA)
    monkeypatch.setattr(sys.modules["__main__"], "halve", halve, raising=False)
    assert_restored(restored, panel, DATA)


def test_state_is_restored_in_a_new_process(tmp_path):
    panel = read("y ~ g + special.expit(center(x))", DATA)
    (tmp_path / "state").write_bytes(pickle.dumps(panel_to_state(panel)))
    script = (
        "import pickle, sys; from panelhet.storage.panel_state import panel_from_state;"
        "panel = panel_from_state(pickle.load(open(sys.argv[1], 'rb')));"
        "print(panel.new_rows({'g': ['b'], 'x': [1.0]}).x.sum())"
    )
    printed = subprocess.check_output([sys.executable, "-c", script, tmp_path / "state"])
    assert float(printed) == pytest.approx(1 + 1 / (1 + np.exp(DATA["x"].mean() - 1)))
