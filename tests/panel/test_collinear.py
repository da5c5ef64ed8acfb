"""collinear="drop" against the rank of the dummy regression, and panels with no regressors."""

import numpy as np
import pandas as pd
import pytest

from panelhet import FixedEffects, PanelDataError
from panelhet.core.regression import within
from panelhet.storage.panel_state import panel_from_state, panel_to_state
from tests.panel.support import assert_same, clean, keep_cells, read, read_xy
from tests.panels import MODELS, assert_same_fit, build, make_panel
from tests.policies import staggered

DATA = clean(12, 9).drop([3, 43, 44]).eval("size = id ** 2").eval("region = id % 3")
DATA = DATA.assign(post=DATA["t"] > 4, start=np.where(DATA["region"], 3 + DATA["region"], np.inf))
DUMMIES = {"twoway": ["id", "t"], "entity": ["id"], "time": ["t"], "none": []}


@pytest.mark.parametrize("effects", DUMMIES)
@pytest.mark.parametrize(
    "terms",
    [
        "x + size * post",
        "x + I(0 * x) + w + I(x - w + t) + d",
        "C(region) * C(t) + x",
        "I(1.0 * (t >= start)):C(region)",
        "C(region):C(id > 0):x + size",
    ],
)
def test_the_columns_kept_are_those_that_raise_the_rank(terms, effects):
    whole = read(f"y ~ {terms}", DATA, effects=effects)
    design = pd.get_dummies(DATA[DUMMIES[effects]].astype(str)) if effects != "none" else DATA[[]]
    design, expected = np.column_stack([design, np.zeros(len(DATA))]).astype(float), []
    for name, column in zip(whole.sample.names, whole.rows(whole.sample.x), strict=True):
        rank, design = np.linalg.matrix_rank(design), np.column_stack([design, column])
        expected += [name] * int(np.linalg.matrix_rank(design) - rank)
    panel = read(f"y ~ {terms}", DATA, effects=effects, collinear="drop")
    assert list(panel.sample.names) == expected
    assert set(panel.dropped) == set(whole.sample.names) - set(expected)
    assert sorted(k for at in panel.terms.values() for k in at) == list(range(len(expected)))
    for copy in (panel, panel_from_state(panel_to_state(panel))):
        assert all(name in " ".join(copy.notes) for name in panel.dropped)
        np.testing.assert_array_equal(copy.new_rows(DATA).x.T, panel.rows(panel.sample.x))


def test_the_notes_give_each_cause():
    panel = read("y ~ x + size + I(0 * x) + I(2 * x)", DATA, collinear="drop")
    assert panel.notes == (
        "Columns left out as zero in every row: I(0 * x).",
        "Columns left out as absorbed: size.",
        "Columns left out as collinear: I(2 * x).",
    )


@pytest.mark.parametrize("other", ["w", "g"])
def test_a_column_that_only_lost_rows_identify_goes_with_them(other):
    data = DATA.eval("rare = x * (id == 0)")
    panel = read(f"y ~ size + rare + {other}", data, collinear="drop")
    kept = keep_cells(panel, np.arange(12)[:, None] > 0, "thin")
    assert "rare" in panel.sample.names
    assert set(kept.dropped) == {"size", "rare"}
    assert_same(kept, read(f"y ~ {other}", data[data["id"] > 0]))


def test_instruments_are_dropped_too_while_enough_remain():
    panel = read("y ~ size + w + [x ~ size:C(t) + I(2 * w)]", DATA, collinear="drop")
    assert (panel.sample.names, panel.sample.instruments.endogenous) == (("w", "x"), (1,))
    assert len(panel.sample.instruments.names) == 8
    assert within(panel.sample, "twoway").rank == 12 + 9 - 1
    assert read("y ~ w + [size ~ d]", DATA, collinear="drop").sample.instruments is None
    with pytest.raises(PanelDataError, match=r"too few instruments: 0.*absorbed: size"):
        read("y ~ [x ~ size]", DATA, collinear="drop")


def test_a_dropped_event_dummy_is_a_reference():
    panel = read("y ~ event(t >= start, None)", DATA[DATA["region"] > 0], collinear="drop")
    (series,) = panel.events.values()
    assert [period for period, name in series.items() if name is None] == [-1, 4]


def test_arrays_drop_columns_and_take_them_in_new_rows():
    data = DATA.set_index(["id", "t"])
    exog = data[["size", "x", "w"]].to_numpy()
    panel = read_xy(data["y"], exog, collinear="drop")
    assert panel.sample.names == ("x2", "x3")
    np.testing.assert_array_equal(panel.new_rows(exog).x, exog[:, 1:])


def test_a_panel_may_have_no_regressors():
    data = DATA.set_index(["id", "t"])
    for panel in (
        read("y ~ 1", DATA),
        read("y ~ size", DATA, collinear="drop"),
        read_xy(data["y"], None),
        read_xy(data["y"], np.ones(len(data))),
    ):
        assert (panel.sample.x.shape, panel.terms, panel.lagged_outcome) == ((0, len(DATA)), {}, ())
        np.testing.assert_array_equal(panel.rows(panel.sample.y), DATA["y"])
    assert read("y ~ 1", DATA).new_rows(DATA[["id", "t"]]).x.shape == (len(DATA), 0)


@pytest.mark.parametrize("model", MODELS)
def test_every_model_fits_what_is_left_and_lists_the_rest(model):
    frame = make_panel().eval("size = entity ** 2")
    results = build(model, frame, "y ~ x + size + z + I(x - z)", collinear="drop").fit()
    assert_same_fit(results, build(model, frame, "y ~ x + z").fit())
    text = " ".join(str(results.summary()).split())
    assert "left out as absorbed: size. Columns left out as collinear: I(x - z)." in text


@pytest.mark.parametrize(("term", "effects"), [("entity", "twoway"), ("I(0 * x)", "none")])
def test_dropping_every_slope_warns(term, effects):
    model = build(FixedEffects, make_panel(), f"y ~ {term}", collinear="drop", effects=effects)
    with pytest.warns(UserWarning, match="No slope is left"):
        model.fit()


@pytest.mark.parametrize(("term", "blamed"), [("region", False), ("C(region)", False), ("d", True)])
def test_rows_left_out_are_blamed_only_where_they_can_be_the_cause(term, blamed):
    data = staggered()
    data["y"] = data["y"].mask(data["d"] == 1)
    with pytest.raises(PanelDataError) as error:
        FixedEffects.from_formula(f"y ~ x + {term}", data, entity="unit", time="year").fit()
    assert ("may be the cause" in str(error.value)) == blamed
