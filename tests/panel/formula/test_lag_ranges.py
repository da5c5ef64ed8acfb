"""A range of lags is the formula with each of them written out."""

import numpy as np
import pytest

from panelhet import PanelDataError
from panelhet.storage.panel_state import panel_from_state, panel_to_state
from tests.panel.support import clean, read

DATA = clean().drop([20, 50])


@pytest.mark.parametrize(
    ("short", "spelt"),
    [
        ("lag(x, range(0, 3)) + d", "lag(x, 0) + lag(x, 1) + lag(x, 2) + d"),
        ("lag(y, range(1, most + 1)) + lag(y, 2)", "lag(y, 1) + lag(y, 2)"),
        ("lag(np.log(w), around)", "lag(np.log(w), -1) + lag(np.log(w), 0) + lag(np.log(w), 1)"),
        ("I(w * lag(x, [1, 3])**2)", "I(w * lag(x, 1)**2) + I(w * lag(x, 3)**2)"),
        ("g * diff(x, np.arange(1, 3))", "g * (diff(x, 1) + diff(x, 2))"),
        ("[lag(x, (0, 1)) ~ lag(w, range(2))]", "[lag(x, 0) + lag(x, 1) ~ lag(w, 0) + lag(w, 1)]"),
    ],
)
def test_a_range_gives_the_single_lags(short, spelt):
    most, around = 2, range(-1, 2)  # noqa: F841
    panel, expected = read(f"y ~ {short}", DATA), read(f"y ~ {spelt}", DATA)
    assert panel.formula == f"y ~ {short}"
    for copy in (panel, panel_from_state(panel_to_state(panel))):
        assert (copy.terms, copy.lagged_outcome) == (expected.terms, expected.lagged_outcome)
        np.testing.assert_array_equal(copy.new_rows(DATA).x, expected.new_rows(DATA).x)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ lag(x, range(0))", "at least one"),
        ("y ~ lag(x, range(10**9))", "fewer than"),
        ("y ~ lag(x, [0.5])", "whole numbers"),
        ("y ~ lag(x, range(most))", "'most'"),
        ("y ~ lag(y, range(3))", "the outcome itself"),
        ("lag(y, range(2)) ~ x", "must be one column"),
    ],
)
def test_bad_ranges_are_refused(formula, message):
    with pytest.raises(PanelDataError, match=message):
        read(formula, DATA)
