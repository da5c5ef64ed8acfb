"""Formulas as other packages write them, formulas that mislead, and formulas too large."""

import os
from pathlib import Path

import numpy as np
import patsy
import pytest
from scipy import special
from statsmodels.tools.sm_exceptions import SpecificationWarning

from panelhet import InteractiveFE, PanelDataError
from panelhet.panel.formula.terms import most_columns
from tests.panel.support import clean, read

DATA = clean()


@pytest.mark.parametrize(
    ("formula", "piece", "ours"),
    [
        ("y ~ x | id + g^t", "| id + g^t", "absorb="),
        ("y ~ x | id + t | 0 | g", "| id + t | 0 | g", "absorb="),
        ("y ~ x + w | d + w", "| d + w", "[x ~ z]"),
        ("y ~ w + (x = d g)", "(x = d g)", "[x ~ z]"),
        ("y ~ (x > 0) | (d > 0)", "| (d > 0)", "inside I()"),
        ("y ~ l(x, 1:2)", "l(x, 1: 2)", "lag(x, 2)"),
        ("y ~ np.exp(f(x, lead=2))", "f(x, lead=2)", "lag(x, -1)"),
        ("d(y) ~ x", "d(y)", "diff(x)"),
        ("y ~ log(w, 10)", "log", "np.log(x)"),
        ("y ~ i(t, x, ref=3)", "i(t, x, ref=3)", "C(g, Treatment("),
        ("y ~ factor(g)", "factor(g)", "C(g)"),
        ("y ~ as.factor(g)", "as.factor(g)", "C(g)"),
        ("y ~ x + fe(g)", "fe(g)", "absorb="),
        ("y ~ x + ife(id, t, 2)", "ife(id, t, 2)", "n_factors="),
        ("y ~ sunab(g, t)", "sunab(g, t)", "TreatmentEffects"),
        ("y ~ L2D.x", "L2D.x", "lag(x, 2)"),
        ("y ~ d.x", "d.x", "diff(x)"),
        ("y ~ L(1/2).x", "L(1 / 2).x", "lag(x, 2)"),
        ("y ~ ib3.t", "ib3.t", "Treatment("),
        ("y ~ i.g#c.x", "i.g", "a:b"),
        ("y ~ x + c.x#c.x", "c.x#c.x", "I(x**2)"),
        ("y ~ c.x##c.x", "c.x##c.x", "I(x**2)"),
        ("y ~ (x + w)^2", "(x + w)^2", "I(x**2)"),
        ("y x i.t", "y x i.t", "'y ~ x + C(g)'"),
        ("y = x + w", "y = x + w", "left of '~'"),
        ("y ~ x##w", "x##w", "a*b"),
        ("y ~ x + g^t", "g ^ t", "absorb="),
        ("y ~ x + EntityEffects", "EntityEffects", "adds entity and time effects"),
    ],
)
def test_other_syntax_is_named_and_never_translated(formula, piece, ours):
    with pytest.raises(PanelDataError) as caught:
        read(formula, DATA)
    message = str(caught.value)
    assert message.startswith(f"{piece!r} is in another tool's syntax")
    assert ours in message
    title = (Path(__file__).parents[3] / "docs" / "migrating.rst").read_text().splitlines()[0]
    assert title in message


@pytest.mark.parametrize("term", ["x^2", "I(x^2)", "x^0.5", "I(x^w)"])
def test_a_power_gets_no_advice_on_effects(term):
    with pytest.raises(PanelDataError, match=r"syntax\. A power is written I\(x\*\*2\)\. See"):
        read(f"y ~ {term}", DATA)


def test_a_frame_named_like_an_operator_is_not_taken_for_one():
    df = DATA  # noqa: F841
    np.testing.assert_array_equal(read("y ~ df.x", DATA).sample.x, read("y ~ x", DATA).sample.x)
    with pytest.raises(PanelDataError, match="no column 'ww'"):
        read("y ~ I(df.x * ww)", DATA)
    with pytest.raises(PanelDataError, match="no attribute 'xx'"):
        read("y ~ df.xx", DATA)


def test_a_column_whose_name_reads_as_an_expression():
    data = DATA.assign(**{"x-w": DATA["d"], "x/w": DATA["d"]})
    with pytest.raises(PanelDataError, match=r"Q\('x-w'\)"):
        read("y ~ x-w", data)
    for formula in ("y ~ x/w", "y ~ np.exp(x-w)"):
        with pytest.warns(SpecificationWarning, match="is a column of the data"):
            read(formula, data)
    with pytest.warns(SpecificationWarning, match="'w' was not there to remove"):
        read("y ~ x - w", data)
    panel = read("y ~ Q('x-w') + I(x - w) + x * w - x:w", data)
    np.testing.assert_array_equal(
        panel.rows(panel.sample.x[:2]), [data["d"], data["x"] - data["w"]]
    )


@pytest.mark.parametrize("effects", ["twoway", "none"])
def test_a_column_named_intercept(effects):
    data = DATA.assign(Intercept=DATA["w"])
    with pytest.raises(PanelDataError, match=r"Q\('Intercept'\)"):
        read("y ~ Intercept + x", data, effects=effects)
    panel = read("y ~ Q('Intercept')", data, effects=effects)
    np.testing.assert_array_equal(panel.rows(panel.sample.x[-1]), data["w"])


@pytest.mark.parametrize("term", ["bs(x, df=4)", "center(x)", "builtins.C(g)"])
def test_qualified_transforms_keep_what_they_learnt(term):
    assert patsy.builtins
    panel, bare = read(f"y ~ patsy.{term}", DATA), read(f"y ~ {term.split('.')[-1]}", DATA)
    np.testing.assert_array_equal(panel.sample.x, bare.sample.x)
    np.testing.assert_allclose(panel.new_rows(DATA[:9]).x, panel.rows(panel.sample.x).T[:9])


def test_five_hundred_terms_are_fitted():
    data = clean(40, 20)
    x = np.random.default_rng(0).normal(size=(len(data), 500))
    names = [f"x{k}" for k in range(500)]
    columns = data[["id", "t"]].to_dict("series") | dict(zip(names, x.T, strict=True))
    columns["y"] = x @ np.arange(500) + 1e-6 * data["y"]
    formula = "y ~ " + " + ".join(names)
    model = InteractiveFE.from_formula(formula, columns, entity="id", time="t", n_factors=0)
    np.testing.assert_allclose(model.fit("nonrobust").params, np.arange(500), atol=1e-4)
    with pytest.raises(PanelDataError, match="500 columns, more than the 100 rows"):
        read(formula, columns, data["id"] < 5)
    with pytest.raises(PanelDataError, match="too long") as caught:
        read(f"y ~ I({' + '.join(names * 4)})", columns)
    assert len(str(caught.value)) < 400


def test_one_row_is_singular():
    with pytest.raises(PanelDataError, match="in the 1 row used"):
        read("y ~ x", DATA[:1])


def with_memory(monkeypatch, gigabytes):
    sizes = {"SC_PAGE_SIZE": 10**9, "SC_PHYS_PAGES": gigabytes}
    monkeypatch.setattr(os, "sysconf", sizes.get, raising=False)


@pytest.mark.skipif(os.name != "posix", reason="memory is only known on Unix")
def test_a_larger_machine_takes_more_columns(monkeypatch):
    with_memory(monkeypatch, 24)
    assert most_columns(200_000) == 2500


def test_too_many_columns_are_refused_before_they_are_made(monkeypatch):
    with_memory(monkeypatch, 4)
    data = clean(4000, 50)
    data = data.assign(a=data.index % 4900, b=data.index % 101)
    for formula, message in [
        ("y ~ x + C(a)", r"4,900 columns.*the limit is 500.*absorb='C\(a\)'"),
        ("y ~ x + C(a):C(b)", r"more than the 200,000 rows.*absorb='C\(a\):C\(b\)'"),
        ("y ~ bs(x, df=10**9)", "over 500 columns"),
    ]:
        with pytest.raises(PanelDataError, match=message):
            read(formula, data)


def test_nested_differences_evaluate_their_argument_twice_in_all():
    calls = []

    def counted(values):
        calls.append(len(values))
        return values

    panel = read(f"y ~ {'diff(' * 12}counted(x){')' * 12}", DATA)
    assert len(calls) <= 2
    weights = (-1) ** np.arange(13) * special.comb(12, np.arange(13))
    expected = [np.convolve(row, weights, "valid") for row in DATA["x"].to_numpy().reshape(6, 15)]
    np.testing.assert_allclose(panel.sample.x[0], np.ravel(expected))
