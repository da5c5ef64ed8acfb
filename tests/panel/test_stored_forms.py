"""Columns as Parquet, polars and Stata give them, and entities that missing values remove."""

import io
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import ValueWarning

from panelhet import FixedEffects, PanelDataError
from tests.panel.support import HAS_ARROW, assert_same, clean, read, read_xy

DATA = clean(12, 9)
STARTS = np.where(DATA["id"] % 3, 3 + DATA["id"] % 4, np.nan)


@pytest.mark.skipif(not HAS_ARROW, reason="needs pyarrow")
@pytest.mark.parametrize("indexed", [False, True])
def test_arrow_dictionaries_are_categoricals_in_every_role(indexed):
    data = DATA.assign(
        id=pd.Categorical("unit " + DATA["id"].astype(str)),
        t=pd.Categorical.from_codes(DATA["t"], [f"wave {k}" for k in range(5, 14)], ordered=True),
        g=pd.Categorical(DATA["g"].mask(DATA.index == 7), ["c", "a", "b", "unused"]),
        area=pd.Categorical((DATA["id"] % 2).map({0: "north", 1: "south"})),
        pair=pd.Categorical(DATA["id"].astype(str) + "th"),
    )
    arrow = pd.read_parquet(io.BytesIO(data.to_parquet()), dtype_backend="pyarrow")
    assert str(arrow["id"].dtype).startswith("dictionary")
    if indexed and pd.__version__.startswith("2.2."):
        pytest.skip("pandas 2.2 cannot make an index of Arrow dictionaries")
    found = []
    for frame in (data, arrow):
        groups, frame = frame["pair"], frame.set_index(["id", "t"]) if indexed else frame
        results = FixedEffects.from_formula(
            "y ~ lag(x) + g + w:I(g == 'a')", frame, entity="id", time="t", absorb="area:C(t)"
        ).fit(cov_kwds={"groups": groups.array})
        results.save(file := io.BytesIO())
        results = type(results).load(io.BytesIO(file.getvalue()))
        found.append(pd.concat([results.params, results.bse, results.predict(frame)]))
    np.testing.assert_allclose(*found)
    assert found[0].index[:2].equals(found[1].index[:2])
    keys = {"entity": arrow["id"], "time": arrow["t"].array}
    assert_same(read_xy(arrow["y"], arrow[["x"]], **keys), read("y ~ x", data))


def test_a_stata_number_with_a_labelled_value():
    data, file = DATA.assign(hours=DATA.index * 7 % 20), io.BytesIO()
    data.to_stata(file, write_index=False, value_labels={"hours": {0: "no job"}})
    labelled = pd.read_stata(io.BytesIO(file.getvalue()))
    advice = "'no job'.*convert_categoricals=False"
    with pytest.warns(ValueWarning, match=advice):
        read("y ~ hours", labelled)
    for formula, weights in [("hours ~ x", None), ("y ~ np.sqrt(hours)", None), ("y ~ x", "hours")]:
        with pytest.raises(PanelDataError, match=advice):
            read(formula, labelled, weights=weights)
    assert len(read("y ~ C(hours)", labelled).terms["C(hours)"]) == 19
    codes = pd.read_stata(io.BytesIO(file.getvalue()), convert_categoricals=False)
    assert_same(read("y ~ hours", codes), read("y ~ hours", data))


def test_durations_beyond_the_range_of_nanoseconds():
    seconds = (DATA["t"].to_numpy() * 50 * 365 * 86_400).astype("timedelta64[s]")
    assert_same(read("y ~ lag(x)", DATA.assign(t=seconds)), read("y ~ lag(x)", DATA))


def test_polynomial_contrasts_that_overflow_are_refused():
    with pytest.raises(PanelDataError, match=r"contrasts of C\(c, Poly\) are not finite"):
        read("y ~ C(c, Poly)", clean(40, 15).assign(c=np.arange(600) % 200))


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ np.where(id % 3 > 0, t >= start, 0)", {}),
        ("y ~ event(d):C(start)", {}),
        ("start ~ x", {}),
        ("y ~ [x ~ start:w]", {}),
        ("y ~ x", {"absorb": "C(start):C(t)"}),
        ("y ~ x", {"weights": "start"}),
    ],
)
def test_missing_values_that_remove_whole_entities_are_named(formula, options):
    data = DATA.assign(start=STARTS, d=DATA["t"] >= STARTS)
    with pytest.warns(ValueWarning, match=r"of .*start.* 4 whole entities \(id 0, 3, 6, 9\)"):
        panel = read(formula, data, **options)
    assert_same(read(formula, data, data["start"].notna(), **options), panel)


def test_two_columns_may_remove_an_entity_between_them():
    data = DATA.assign(x=DATA["x"].mask(DATA.index < 5), y=DATA["y"].mask(DATA.index.isin([5, 6])))
    assert len(read("y ~ x", data).entities) == 12
    data.loc[7:8, "y"] = np.nan
    with pytest.warns(ValueWarning, match=r"of y, x leave out 1 whole entity \(id 0\)"):
        read_xy(data["y"], data["x"], entity=data["id"], time=data["t"])


@pytest.mark.parametrize("never", ["nan", "zero", "no date", "no period"])
@pytest.mark.parametrize("term", ["event(t >= first)", "event(first <= t)"])
def test_the_remedy_for_the_never_treated_runs(never, term):
    data = DATA.assign(first=np.nan_to_num(STARTS) if never == "zero" else STARTS)
    for name in ["t", "first"] * never.startswith("no"):
        dates = pd.to_datetime((data[name] + 2000).astype("Int64").astype("string"), format="%Y")
        data[name] = dates if never == "no date" else dates.dt.to_period("Y")
    with warnings.catch_warnings(record=True, action="always") as caught:
        read(f"y ~ {term}", data)
    (message,) = (str(warning.message) for warning in caught)
    remedy = re.search(r"write (event\(.*\)\))", message)[1]
    expected = read("y ~ event(d)", DATA.assign(d=DATA["t"] >= STARTS))
    panel = read(f"y ~ {remedy}", data)
    np.testing.assert_array_equal(
        panel.new_rows(data).x, expected.new_rows(DATA.assign(d=DATA["t"] >= STARTS)).x
    )
    assert not panel.left_out


def test_a_row_of_zero_weight_dates_no_event_in_predictions_either():
    data = DATA.assign(d=DATA["t"] >= STARTS)
    data.loc[data["d"].idxmax(), "w"] = 0
    with pytest.warns(ValueWarning, match="gap just before"):
        model = FixedEffects.from_formula(
            "y ~ event(d, (-2, 2))", data, entity="id", time="t", weights="w"
        )
    results = model.fit("robust")
    predicted = results.predict(data.drop(columns="w"))
    np.testing.assert_allclose(predicted[data["w"] > 0], results.fittedvalues)
