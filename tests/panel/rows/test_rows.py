"""Subsets, weights, lags, cell means and arrays."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import ValueWarning

from panelhet.exceptions import PanelDataError
from tests.panel.support import assert_same, clean, in_polars, read, read_xy, shuffled

DATA = clean()
LATE = DATA["t"] > 3


@pytest.mark.parametrize(
    "subset",
    [
        LATE,
        shuffled(LATE),
        LATE.to_numpy(),
        LATE.tolist(),
        LATE.astype("boolean").where(LATE),
        DATA.index[LATE],
        DATA.index[LATE].tolist()[::-1],
        "late",
    ],
)
def test_a_subset_is_as_if_the_rest_were_absent(subset):
    formula = "y ~ center(x) + I(w - w.mean())"
    panel = read(formula, DATA.assign(late=LATE), subset, weights=DATA["w"].to_numpy())
    assert_same(panel, read(formula, DATA[LATE], weights="w"))
    assert panel.left_out == {"outside the subset": 24}


@pytest.mark.parametrize(
    ("subset", "message"),
    [
        (LATE.astype(int), "column == 1"),
        (LATE[:50], "does not match"),
        ([5, 500], "lacks: 500"),
        ("t not in [0, 1]", r"pass subset=data.eval\('t not in \[0, 1\]'\)"),
        (DATA["t"] > 99, "No rows are left"),
    ],
)
def test_doubtful_subsets_are_refused(subset, message):
    with pytest.raises(PanelDataError, match=message):
        read("y ~ x", DATA, subset)


def test_weights_are_matched_by_index():
    panel = read("y ~ x", shuffled(DATA), weights=DATA["w"])
    np.testing.assert_array_equal(panel.sample.weights.ravel(), DATA["w"])
    assert panel.weights_name == "w"
    with pytest.raises(PanelDataError, match="index of weights does not match"):
        read("y ~ x", DATA.set_index("id"), weights=DATA["w"])


def test_zero_weight_is_as_if_the_row_were_absent():
    data = DATA.assign(w=DATA["w"].where((DATA["id"] > 0) & (DATA.index != 40), 0))
    data.loc[40, "x"] = np.inf
    formula = "y ~ standardize(x) + lag(y)"
    panel = read(formula, pd.concat([data, data.loc[[50]].assign(w=0)]), weights="w")
    assert_same(panel, read(formula, data[data["w"] > 0], weights="w"))
    assert panel.left_out["zero weight"] == 17


@pytest.mark.parametrize(("weight", "fault"), [(-1, "negative"), (np.inf, "infinite")])
def test_impossible_weights_are_refused(weight, fault):
    with pytest.raises(PanelDataError, match=rf"'w' is {fault} in 1 row, at .* \(0, 2\)"):
        read("y ~ x", DATA.assign(w=DATA["w"].where(DATA.index != 2, weight)), weights="w")


def earlier(data, column, periods):
    """Look each row's earlier value up in a dict: the definition of a lag."""
    values = dict(zip(zip(data["id"], data["t"], strict=True), data[column], strict=True))
    return [values.get((i, t - periods), np.nan) for i, t in data[["id", "t"]].to_numpy()]


def test_lags_equal_their_definition_across_gaps():
    data = shuffled(clean(20).query("t != 6")).iloc[:-30].copy()
    data.loc[data.index[::11], "y"] = np.nan
    by_hand = data.assign(y1=earlier(data, "y", 1), x2=earlier(data, "x", 2))
    by_hand = by_hand.assign(g1=earlier(data, "g", 1), lead=earlier(data, "w", -1))
    by_hand["dx"] = data["x"] - earlier(data, "x", 1)
    with (
        pytest.warns(ValueWarning, match="missing for every entity"),
        pytest.warns(ValueWarning, match="1 whole entity"),
    ):
        panel = read("y ~ lag(g) + lag(y) + lag(lag(x)) + diff(x) + np.log(lag(w, -1))", data)
    with pytest.warns(ValueWarning, match="1 whole entity"):
        expected = read("y ~ g1 + y1 + x2 + dx + np.log(lead)", by_hand)
    np.testing.assert_array_equal(panel.sample.x, expected.sample.x)
    assert panel.row_index.equals(expected.row_index)
    assert sum(panel.left_out.values()) == len(data) - panel.sample.nobs


def test_lags_reach_outside_the_subset_and_into_incomplete_rows():
    data = DATA.assign(x=DATA["x"].where(DATA["t"] != 7))
    k = 2  # noqa: F841
    panel = read("y ~ x + lag(y, k)", data, LATE)
    assert panel.periods.tolist() == [4, 5, 6, *range(8, 15)]
    np.testing.assert_array_equal(
        panel.sample.x[1], DATA["y"].values.reshape(6, 15)[:, panel.periods - 2].ravel()
    )


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("lag(x, 1.5)", "whole number"),
        ("lag(x, by=id)", "goes by the model's entity"),
        ("lag(C(g))", "C\\(lag"),
        ("diff(g)", "must hold numbers"),
        ("lag(x, 10**30)", "No rows are left"),
    ],
)
def test_bad_lags_are_refused(term, message):
    with pytest.raises(PanelDataError, match=message):
        read(f"y ~ {term}", DATA)


def test_a_lag_into_repeated_rows_is_refused():
    twice = pd.concat([DATA, DATA.assign(x=0.0)], ignore_index=True)
    with pytest.raises(PanelDataError, match="repeats pairs"):
        read("y ~ lag(x)", twice, twice.index < 90)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("y ~ x + lag(x) + d", ()),
        ("y ~ x + lag(y, -1)", ()),
        ("y ~ x + lag(y, 2):d", ("lag(y, 2):d",)),
        ("np.exp(y) ~ x + diff(lag(y))", ("diff(lag(y))",)),
        ("y ~ x + shifted + rounded", ("shifted", "rounded")),
        ("y ~ x + center(shifted) + I(2 * rounded)", ("center(shifted)", "I(2 * rounded)")),
        ("diff(y) ~ x + shifted", ("shifted",)),
        ("rare ~ zero + d + rare1", ("rare1",)),
    ],
)
def test_a_lagged_outcome_is_recognised(formula, expected):
    data = DATA.assign(rare=1.0 * (DATA.index == 33), zero=1.0 * (DATA.index == 70))
    data["shifted"] = data.groupby("id")["y"].shift()
    data["rounded"] = data.groupby("id")["y"].shift(3).round(4)
    data["rare1"] = data.groupby("id")["rare"].shift()
    assert read(formula, shuffled(data)).lagged_outcome == expected


def sales():
    rows = DATA.sample(400, replace=True, random_state=2, ignore_index=True)
    rng = np.random.default_rng(3)
    rows["y"], rows["w"] = rng.lognormal(size=400), rng.uniform(1, 3, 400)
    return rows.assign(g=rng.choice(["a", "b"], 400))


@pytest.mark.parametrize("weights", [None, "w"])
def test_aggregation_takes_cell_means_after_transformations(weights):
    rows = sales()
    rows.loc[::17, "x"] = np.nan
    panel = read("np.log(y) ~ g + x", rows, aggregate="mean", weights=weights)
    rows = rows.dropna().assign(y=lambda d: np.log(d["y"]), g=lambda d: 1.0 * (d["g"] == "b"))
    w = rows["w"] if weights else pd.Series(1.0, rows.index)
    cells = [rows["id"], rows["t"]]
    totals = w.groupby(cells).sum()
    means = rows[["y", "g", "x"]].mul(w, axis=0).groupby(cells).sum().div(totals, axis=0)
    assert panel.row_index.equals(means.index)
    assert panel.row_index.names == ["id", "t"]
    np.testing.assert_allclose(panel.rows(panel.sample.y), means["y"], atol=1e-14)
    np.testing.assert_allclose(panel.rows(panel.sample.x).T, means[["g", "x"]], atol=1e-14)
    np.testing.assert_allclose(panel.rows(panel.sample.weights), totals if weights else 1)
    assert (panel.n_aggregated, panel.left_out) == (376, {"missing x": 24})


@pytest.mark.parametrize("weights", [None, "w"])
def test_a_lag_of_aggregated_rows_is_the_earlier_cells_mean(weights):
    rows = sales()
    plain = read("np.log(y) ~ x", rows, aggregate="mean", weights=weights)
    cells = pd.DataFrame({"y": plain.rows(plain.sample.y)}, plain.row_index)
    panel = read("np.log(y) ~ lag(np.log(y))", rows, aggregate="mean", weights=weights)
    np.testing.assert_allclose(panel.sample.x, read("y ~ lag(y)", cells).sample.x, atol=1e-14)


KEYS = {"entity": DATA["id"].to_numpy(), "time": DATA["t"].to_numpy()}
INDEXED = DATA.set_index(["id", "t"])


@pytest.mark.parametrize(
    ("endog", "exog", "keys"),
    [
        (DATA["y"].to_numpy(), DATA[["x", "d"]].to_numpy(), KEYS),
        (
            DATA["y"].tolist(),
            DATA[["x", "d"]].values.tolist(),
            {k: list(v) for k, v in KEYS.items()},
        ),
        (DATA[["y"]].to_numpy(), DATA.assign(c=1)[["x", "c", "d"]].to_numpy(), KEYS),
        (DATA["y"], shuffled(DATA[["x", "d"]]), {"entity": DATA["id"][::-1], "time": DATA["t"]}),
        (shuffled(INDEXED["y"]), INDEXED[["x", "d"]].swaplevel().convert_dtypes(), {}),
        (INDEXED[["y"]], INDEXED[["x", "d"]].to_numpy(), {"entity": "id", "time": "t"}),
        (in_polars(DATA)["y"], in_polars(DATA[["x", "d"]]), KEYS),
    ],
)
def test_arrays_give_the_formulas_sample(endog, exog, keys):
    panel, expected = read_xy(endog, exog, **keys), read("y ~ x + d", DATA)
    np.testing.assert_array_equal(panel.sample.y, expected.sample.y)
    np.testing.assert_array_equal(panel.sample.x, expected.sample.x)
    assert panel.formula is None
    assert panel.terms == {name: [k] for k, name in enumerate(panel.sample.names)}


def test_masked_entries_are_missing():
    hidden = DATA.index.isin([3, 4])
    endog = np.ma.array(DATA["y"], mask=hidden)
    exog = np.ma.array(DATA["x"], mask=np.roll(hidden, 1))
    assert read_xy(endog, exog, **KEYS).left_out == {"missing y": 2, "missing x1": 1}


@pytest.mark.parametrize(
    ("endog", "exog", "message"),
    [
        (DATA["y"], DATA["x"].to_numpy()[1:], "90 rows, but exog has 89"),
        (DATA["y"], DATA["x"].set_axis(DATA.index + 1), "index of exog does not match"),
        (DATA["y"][1:], DATA["x"], "89 rows, but exog has 90"),
        (DATA["y"], INDEXED["x"], "index of exog does not match"),
        (DATA["y"], DATA[["x", "g"]], "g must hold numbers"),
        (DATA["y"], DATA[["x", "x"]], "named 'x'"),
        (DATA["y"], DATA["x"] / DATA["d"], "is infinite"),
        (DATA[["y", "x"]], DATA["x"], "one column"),
        (DATA["y"], 3, "exog must have a row"),
        ("y ~ x", DATA, "from_formula"),
    ],
)
def test_bad_arrays_are_refused(endog, exog, message):
    with pytest.raises(PanelDataError, match=message):
        read_xy(endog, exog, **KEYS)


def test_the_sample_owns_its_memory():
    y, x, w = (DATA[name].to_numpy(copy=True) for name in "yxw")
    sample = read_xy(y, x, weights=w, **KEYS).sample
    for made, given in ((sample.y, y), (sample.x, x), (sample.weights, w)):
        assert made.flags.c_contiguous
        assert made.dtype == np.float64
        assert not np.shares_memory(made, given)
