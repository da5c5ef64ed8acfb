"""Columns and terms: equal to patsy's on clean data, and never misread on messy data."""

import io

import numpy as np
import pandas as pd
import patsy
import pytest
from statsmodels.tools.sm_exceptions import ValueWarning

from panelhet.exceptions import PanelDataError
from tests.panel.support import assert_same, cases, clean, read, shuffled

FORMULAS = [
    "y ~ x + d",
    "np.exp(y) ~ x * d + I(x ** 2) + np.log(w)",
    "y ~ x:w + g + C(d)",
    "y ~ C(g) * C(d) * x",
    "y ~ C(g):x + C(g):C(w)",
    "y ~ C(g, Treatment('b')) + C(w, Sum) + C(d, levels=[1, 0])",
    "y ~ C(w, Poly) + I(x > 0):d",
    "center(y) ~ standardize(x) * center(center(w) ** 2)",
    "y ~ bs(x, df=4):g + cr(w, df=3)",
    "y ~ te(cr(x, df=3), cc(w, df=2))",
    "Q('y') ~ Q('x') + np.column_stack([w, d]) + x.map(abs)",
    "y ~ g + x - 1",
]


@pytest.mark.parametrize("formula", FORMULAS)
def test_columns_equal_those_of_patsy_on_the_complete_rows(formula):
    data = shuffled(clean()).astype({"g": object})
    data.loc[[3, 50], "y"] = np.nan
    y, x = patsy.dmatrices(formula, data.dropna())
    panel = read(formula, data, effects="none")
    assert list(panel.sample.names) == x.design_info.column_names
    np.testing.assert_allclose(panel.rows(panel.sample.x).T, x, atol=1e-12)
    np.testing.assert_allclose(panel.rows(panel.sample.y), y[:, 0], atol=1e-12)
    slices = x.design_info.term_name_slices
    assert panel.terms == {name: list(range(at.start, at.stop)) for name, at in slices.items()}
    np.testing.assert_allclose(panel.new_rows(data.dropna()[5:9]).x, x[5:9], atol=1e-12)


@pytest.mark.parametrize("formula", ["y ~ g + x", "y ~ g + x - 1", "y ~ 0 + g + x"])
def test_an_absorbed_intercept_leaves_a_reference_category(formula):
    panel = read(formula, clean())
    assert panel.sample.names == ("g[T.b]", "g[T.c]", "x")
    assert panel.terms == {"g": [0, 1], "x": [2]}


def test_unused_categories_get_no_dummy():
    data = clean()
    data["g"] = pd.Categorical(data["g"], ["z", "c", "b", "a"])
    data.loc[data["g"] == "b", "y"] = np.nan
    assert read("y ~ g", data).sample.names == ("g[T.a]",)


@pytest.mark.parametrize("column", ["id", "t", "w", "y", "x", "d", "g"])
@pytest.mark.parametrize("convert", cases(["numpy", "nullable", "object", "Arrow"]))
def test_a_missing_value_drops_its_row_everywhere(column, convert):
    formula = "y ~ center(x) + C(d) + g"
    data = clean()
    data[column] = data[column].mask(data.index.isin([4, 31]))
    data["d"] = data["d"].astype("Int64")
    if convert == "object":
        data = data.astype(object).where(data.notna(), pd.NA)
    elif convert != "numpy":
        data = data.convert_dtypes(
            dtype_backend={"Arrow": "pyarrow"}.get(convert, "numpy_nullable")
        )
    panel = read(formula, data, weights="w")
    assert_same(panel, read(formula, clean().drop([4, 31]), weights="w"))
    assert list(panel.left_out.values()) == [2]
    assert column in next(iter(panel.left_out))
    with pytest.raises(PanelDataError, match="is missing in 2 rows"):
        read(formula, data, weights="w", missing="raise")


@pytest.mark.parametrize("term", ["I(x > 0)", "np.where(x > 0, 1, 0)", "x.between(0, 1)"])
def test_a_comparison_with_a_missing_value_is_missing(term):
    data = clean()
    data.loc[7, "x"] = np.nan
    assert read(f"y ~ {term}", data).left_out == {f"missing {term}": 1}


@pytest.mark.parametrize(
    "term",
    [
        "I(w.fillna(0) > x + 2)",
        "np.where(w.isna(), 0, x > 0)",
        "np.where(d, w, 0)",
        "np.greater(x, 0)",
        "np.logical_and(d, w)",
        "g.str.startswith('a')",
    ],
)
def test_no_test_makes_up_an_answer_for_a_missing_value(term):
    data = clean().astype({"d": float})
    data.loc[7, ["x", "d", "g"]] = np.nan
    panel = read(f"y ~ {term}", data)
    assert panel.left_out == {f"missing {term}": 1}
    assert_same(panel, read(f"y ~ {term}", data.drop(7)))
    missing, complete = panel.new_rows(data.loc[[7, 8]]).x
    assert np.isnan(missing).all()
    assert np.isfinite(complete).all()


@pytest.mark.parametrize(
    "term",
    [
        "x.fillna(0)",
        "np.where(x.isna(), 0, x > 0)",
        "I(x.isna())",
        "np.where(np.isnan(x), 0, Q('x') > 0)",
        "np.where(x.map(pd.isna), 0, x > 0)",
        "np.where(lag(x).isna(), 0, lag(x) > 0)",
        "g.str.startswith('a', na=False)",
    ],
)
def test_a_term_may_fill_missing_values_itself(term):
    data = clean()
    data.loc[7, ["x", "g"]] = np.nan
    assert read(f"y ~ {term}", data).left_out == {}


@pytest.mark.parametrize("formula", ["y ~ x", "x ~ y", "y ~ np.log(x)", "y ~ I(x * 2)", "y ~ x:d"])
@pytest.mark.parametrize("text", ["1,234", "3,5", "12%", "$7.50", "(4)", "1 000", "n/a", ".", "4"])
def test_numbers_stored_as_text_are_refused(formula, text):
    data = clean().astype({"x": str})
    data.loc[3, "x"] = text
    with pytest.raises(PanelDataError, match="numbers stored as text") as caught:
        read(formula, data)
    assert text == "4" or "I(" in formula or repr(text) in str(caught.value)


def test_few_numbers_as_text_are_categories_only_on_request():
    data = clean().assign(d=lambda data: data["d"].map({0: "0%", 1: "12%"}))
    with pytest.raises(PanelDataError, match=r"write C\(d\)"):
        read("y ~ d", data)
    assert read("y ~ C(d)", data).sample.names == ("C(d)[T.12%]",)


def test_numbers_with_units_and_many_names_are_not_dummies():
    data = clean(30)
    with pytest.raises(PanelDataError, match="numbers stored as text"):
        read("y ~ x", data.assign(x=data["x"].map("{} kg".format)))
    with pytest.raises(PanelDataError, match="different values"):
        read("y ~ x", data.assign(x=(data.index // 2).map("person{}".format)))


def test_lookalike_categories_warn():
    data = clean().replace({"g": {"b": "A "}})
    with pytest.warns(ValueWarning, match="'A ', 'a'"):
        read("y ~ g", data)


def test_small_integers_and_booleans_do_arithmetic_as_numbers():
    data = clean().assign(n=lambda d: (30 * d["w"]).astype("int8"), b=lambda d: d["d"] == 1)
    panel = read("y ~ I(n ** 12) + I(b + b) + I(b & (n > 30)):x + np.multiply(n, n)", data)
    columns = dict(zip(panel.sample.names, panel.rows(panel.sample.x), strict=True))
    np.testing.assert_allclose(columns["I(n ** 12)"], (30 * data["w"]) ** 12)
    np.testing.assert_array_equal(columns["I(b + b)"], 2 * data["d"])
    np.testing.assert_array_equal(columns["np.multiply(n, n)"], (30 * data["w"]) ** 2)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ np.log(w - 1)", r"np.log\(w - 1\) is infinite in 2\d rows, at \(id, t\) = \(0, "),
        ("I(y / d) ~ x", r"I\(y / d\) is infinite"),
        ("y ~ I(x * 1e200):I(w * 1e200)", "is infinite"),
        ("y ~ np.log(x - 0.001)", r"is undefined in \d+ rows.*negative"),
        ("y ~ lag(np.sqrt(x))", "is undefined"),
        ("y ~ center(np.sqrt(x))", "is undefined"),
        ("y ~ pd.cut(x, [0, 1, 2])", "is undefined"),
        ("y ~ xx", "no column 'xx'. Did you mean 'x'"),
        ("y ~ np.log(ww)", "no column 'ww'"),
        ("y ~ Q('x ')", "no column 'x '"),
        ("y ~ type", "no column 'type'"),
        ("y ~ C(type)", "no column 'type'"),
        ("y ~ np.log(type)", "no column 'type'"),
        ("y ~ logit(w)", "no function 'logit'"),
        ("y ~ np.lgo(w)", "cannot be computed"),
        ("y ~ I(1)", "a value for each"),
        ("y ~ x.sort_values()", "another index"),
        ("y ~ x +", "cannot be read"),
        ("y ~ my x", "cannot be read"),
        ("y ~ d | id", "model adds"),
        ("y ~ d ^ 2", r"I\(x\*\*2\)"),
        ("x", "one outcome"),
        ("y + x ~ d", "one outcome"),
        ("y ~ y + x", "both sides"),
        ("g ~ x", "must hold numbers"),
        ("C(d) ~ x", "must hold numbers"),
        ("y ~ C(d * 0)", "in every row used"),
        ("y ~ C(y + x / 1000)", "90 categories in 90 rows"),
        ("y ~ C(g, Treatment('z'))", "cannot be coded"),
        ("y ~ C(g, levels=['a', 'b'])", "do not list: 'c'"),
        ("y ~ pd.to_datetime(t)", "values of type datetime"),
        ("y ~ I(x * 1j)", "complex"),
    ],
)
def test_bad_formulas_get_errors_that_name_the_cause(formula, message):
    with pytest.raises(PanelDataError, match=message):
        read(formula, clean())


def test_bad_values_in_rows_left_out_do_no_harm():
    data = clean()
    assert read("y ~ np.log(x)", data, data["x"] > 0).sample.nobs == (data["x"] > 0).sum()


def test_columns_may_be_named_as_functions_are():
    data = clean().assign(C=lambda d: d["w"], I=lambda d: d["d"], lag=lambda d: d["x"])
    panel = read("y ~ C + I(I * 2) + C(g) + lag(lag)", data)
    expected = read("y ~ w + I(d * 2) + C(g) + lag(x)", data)
    np.testing.assert_array_equal(panel.sample.x, expected.sample.x)


def test_the_callers_variables_follow_their_rows():
    data = clean()
    series, array, power = shuffled(data["x"]), data["w"].to_numpy(), 2  # noqa: F841
    panel = read("y ~ series + I(array ** power) + data['d']", data, data["t"] > 2)
    expected = read("y ~ x + I(w ** 2) + d", data[data["t"] > 2])
    np.testing.assert_array_equal(panel.sample.x, expected.sample.x)


def test_numpy_needs_no_import():
    panel = eval("read('y ~ np.log(w)', data)", {"read": read, "data": clean()})
    np.testing.assert_allclose(panel.rows(panel.sample.x)[0], np.log(clean()["w"]))


def test_a_function_that_writes_to_its_argument_leaves_the_data_alone():
    def double(values):
        values *= 2
        return values

    data = clean()
    read("y ~ double(x)", data)
    pd.testing.assert_frame_equal(data, clean())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (clean().to_csv(sep=";", index=False), "sep="),
        ("Prices,,,,,,\n" + clean().to_csv(index=False), "skiprows="),
    ],
    ids=["separator", "title"],
)
def test_a_file_read_wrongly_is_recognised(text, message):
    with pytest.raises(PanelDataError, match=message):
        read("y ~ x", pd.read_csv(io.StringIO(text)))


def test_bad_frames_and_options_are_refused():
    data = clean()
    with pytest.raises(PanelDataError, match="2 columns under the name 'x'"):
        read("y ~ x", pd.concat([data, data["x"]], axis=1))
    with pytest.raises(PanelDataError, match="no rows"):
        read("y ~ x", data[:0])
    with pytest.raises(PanelDataError, match="not str"):
        read("y ~ x", "data.csv")
    with pytest.raises(PanelDataError, match="Did you mean 'mean'"):
        read("y ~ x", data, aggregate="means")
    with pytest.raises(PanelDataError, match="Did you mean 'drop'"):
        read("y ~ x", data, missing="Drop")
