import copy
import pickle

import numpy as np
import pandas as pd
import patsy
import pytest

from panelhet import PanelDataError
from panelhet.storage.panel_state import panel_from_state, panel_to_state
from tests.panel.support import clean, keep_cells, read, read_xy, shuffled


@pytest.fixture
def data():
    data = clean(8, 10)
    data = data.assign(region=data["id"] // 3, size=np.sqrt(data["id"] + 1), v=np.cos(data["x"]))
    return shuffled(data).iloc[5:]


def dummies(panel):
    columns, index = [], panel.sample.index
    for term in panel.sample.absorbed:
        codes = term.entity_codes[index.entity] + 100 * term.period_codes[index.time]
        codes = panel.rows(codes + 10_000 * (0 if term.row_codes is None else term.row_codes))
        at = (index.entity, index.time, slice(None))[term.values_by]
        values = 1.0 if term.values is None else panel.rows(term.values[at])
        columns += [values * (codes == code) for code in np.unique(codes)]
    return np.column_stack(columns)


def assert_spans(panel, terms, data):
    ours = dummies(panel)
    theirs = np.asarray(patsy.dmatrix(f"0 + {terms}", data.loc[panel.row_index]))
    ranks = [np.linalg.matrix_rank(m) for m in (ours, theirs, np.hstack([ours, theirs]))]
    assert ranks[0] == ranks[1] == ranks[2]


TERMS = [
    "C(region):C(t)",
    "C(t):size + C(id):v",
    "g + g:C(region):v",
    "C(region):bs(v, df=4)",
    "C(g):center(v)",
    "v + I(w)",
    "C(region) * w",
]


@pytest.mark.filterwarnings("ignore:Left out 2 rows alone")
@pytest.mark.parametrize("terms", TERMS)
def test_absorbed_terms_span_what_patsy_makes(data, terms):
    panel = read("y ~ x", data, absorb=terms)
    assert (panel.absorb, panel.sample.names) == (terms, ("x",))
    assert_spans(panel, terms, data)
    cells = np.random.default_rng(0).random(panel.sample.shape) < 0.8
    cells[2] = False
    for copied in (
        panel,
        copy.deepcopy(panel),
        pickle.loads(pickle.dumps(panel)),
        panel_from_state(panel_to_state(panel)),
    ):
        assert_spans(copied.with_intercept(), terms, data)
        assert_spans(keep_cells(copied, cells, "test"), terms, data)


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x + g"])
def test_trends_follow_the_calendar(data, formula):
    data = data[data["t"] != 4]
    panel = read(formula, data, trends=2)
    kept = keep_cells(panel, np.arange(9) != 1, "test")
    for one in (panel, kept, panel_from_state(panel_to_state(kept))):
        assert one.trends == 2
        assert_spans(one, "C(id) + C(id):t + C(id):I(t**2)", data)


def test_trends_refuse_uneven_periods_and_too_high_a_degree(data):
    with pytest.raises(PanelDataError, match="freq='consecutive'"):
        read("y ~ x", data.assign(t=np.sqrt(data["t"] + 2)), trends=1)
    with pytest.raises(PanelDataError, match="with 10 periods it can be at most 8"):
        read("y ~ x", data, trends=9)


@pytest.mark.parametrize(
    ("options", "names"),
    [({"trends": 1}, 1), ({"absorb": "C(region)"}, 1), ({"absorb": "C(t):size"}, 2)],
)
def test_categories_and_trends_absorb_the_intercept(data, options, names):
    expected = ("Intercept", "x")[-names:]
    assert read("y ~ x", data, effects="none", **options).sample.names == expected
    assert read("y ~ x", data, **options).with_intercept().sample.names == expected


def test_rows_without_an_absorbed_input_are_counted_and_teach_nothing(data):
    data = data.assign(g=data["g"].mask(data["t"] == 3), y=data["y"].mask(data["t"] == 5))
    panel = read("y ~ center(x)", data, absorb="C(g):center(v)")
    counts = data["t"].value_counts()
    assert panel.left_out == {"missing C(g)": counts[3], "missing y": counts[5]}
    assert panel.sample.x.sum() == pytest.approx(0, abs=1e-12)
    assert panel.sample.absorbed[0].values.sum() == pytest.approx(0, abs=1e-12)
    with pytest.raises(PanelDataError, match=r"C\(g\) is missing"):
        read("y ~ x", data, absorb="C(g)", missing="raise")


def test_whole_numbers_that_get_slopes_are_noted(data):
    panel = panel_from_state(panel_to_state(read("y ~ x", data, absorb="region:C(t) + g:size")))
    assert panel.notes == (
        "In absorb, region is a number and gets slopes. For its categories, write C(region).",
    )


def test_levels_have_no_limit():
    data = clean(6000, 3)
    (term,) = read("y ~ x", data, absorb="C(id):x").sample.absorbed
    assert term.entity_codes.ravel().tolist() == list(range(6000))


def test_means_of_cells_average_numbers_and_refuse_mixed_categories(data):
    twice = pd.concat([data, data.assign(v=data["v"] + 1, g="z")], ignore_index=True)
    (term,) = read("y ~ x", twice, absorb="C(region):v", aggregate="mean").sample.absorbed
    np.testing.assert_allclose(term.values, data.sort_values(["id", "t"])["v"] + 0.5)
    with pytest.raises(PanelDataError, match=r"C\(g\) varies within cells"):
        read("y ~ x", twice, absorb="C(g)", aggregate="mean")


def test_lists_and_columns_of_categories(data):
    def arrays(absorb):
        return read_xy(data["y"], data[["x"]], entity=data["id"], time=data["t"], absorb=absorb)

    assert_spans(read("y ~ x", data, absorb=["g", "C(t):size"]), "g + C(t):size", data)
    assert_spans(arrays(data[["w", "g"]].sort_index()), "C(w) + g", data)
    assert_spans(arrays(data["w"].to_numpy()), "C(w)", data)
    assert_spans(arrays([data["w"], "C(t):x"]), "C(w) + C(t):x", data)
    assert arrays(data["w"].rename("a b")).absorb == "C(Q('a b'))"
    with pytest.raises(PanelDataError, match="no column 'region'"):
        arrays("C(region)")


FOREIGN = ["region^t", "g + region ^ t", "i.region#c.t g", "region t", "region, t", "id[t]"]
FOREIGN += ["id[t, x]", "C(region)^C(t)", "C(region)#C(t)", "C(g) + id[[t]]", "fe(g)"]


@pytest.mark.parametrize(
    ("absorb", "message"),
    [
        *((text, f"{text!r} is in another tool's syntax") for text in FOREIGN),
        ("region", "For effects write C(region); for the slope, I(region)"),
        ("region:t", "For effects write C(region):C(t)"),
        ("C(x + v / 7 + t / 11)", "another value in every row"),
        ("y ~ g", "with no outcome"),
        ("C(regoin)", "Did you mean 'region'"),
        (3, "absorb must be text"),
    ],
)
def test_misleading_terms_are_refused(data, absorb, message):
    with pytest.raises(PanelDataError) as caught:
        read("y ~ x", data, absorb=absorb)
    assert message in str(caught.value)


def test_new_rows_get_the_codes_and_values_of_the_fit(data):
    absorb = "C(region):C(t) + C(g):C(w):C(region) + C(t):center(v)"
    with pytest.warns(UserWarning, match="21 rows alone in a category"):
        panel = read("y ~ x", data, absorb=absorb, trends=1)
    new = data.loc[panel.row_index[:7]].copy()
    new.loc[new.index[0], ["g", "v"]] = "new", np.nan
    rows = panel.sample.index.find(new["id"].to_numpy()[1:], new["t"].to_numpy()[1:])
    for one in (panel, panel_from_state(panel_to_state(panel))):
        *fixed, (codes, no_values), (no_codes, values) = one.new_absorbed(new)
        assert [*fixed, no_values, no_codes] == [None] * 5
        assert codes.tolist() == [-1, *one.sample.absorbed[3].row_codes[rows]]
        np.testing.assert_allclose(values, [np.nan, *one.sample.absorbed[4].values[rows]])
    assert panel.new_rows(new[["x"]]).x.shape == (7, 1)
    with pytest.raises(PanelDataError, match=r"no column 'g'.*heterogeneity=False"):
        panel.new_absorbed(new[["x"]])


def test_new_arrays_get_the_values_of_the_fit(data):
    keys = {"entity": data["id"].to_numpy(), "time": data["t"].to_numpy()}
    x = data[["x", "v"]].to_numpy()
    panel = read_xy(data["y"].to_numpy(), x, **keys, absorb="C(entity):x2:time")
    ((codes, values),) = panel.new_absorbed(x, **keys)
    assert codes is None
    np.testing.assert_allclose(values, data["v"] * data["t"])
