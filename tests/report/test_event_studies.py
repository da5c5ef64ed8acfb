import re

import numpy as np
import pandas as pd
import pytest

from panelhet import FixedEffects, PanelDataError, compare, datasets
from tests.results.test_responses import reloaded

CASTLE = (
    datasets.load_castle_doctrine()
    .query("year < 2010 or state != 'Florida'")
    .assign(
        dose=lambda d: np.log(d.groupby("state").population.transform("mean")),
        date=lambda d: pd.to_datetime(d.year.astype(str)),
    )
)


def fit(terms, time="year", **options):
    formula = f"np.log(homicide_rate) ~ {terms}"
    return FixedEffects.from_formula(formula, CASTLE, entity="state", time=time, **options).fit()


def rows(table):
    """Return the time of each printed row, and whether each of its cells is a number."""
    found = re.findall(r"^event\(law\)\[(.*?)\](.*)", table.as_text(), re.MULTILINE)
    return {time: ["ref." if "ref" in c else "b" for c in rest.split()] for time, rest in found}


def test_a_summary_marks_the_reference_and_only_the_ends_that_are_binned():
    binned = fit("event(law, window=(-3, 1))")
    assert list(rows(binned.summary())) == ["<=-3", "-2", "-1", "0", ">=1"]
    assert rows(binned.summary())["-1"] == ["ref."]
    assert r"$\leq$" in binned.summary().as_latex()
    half = reloaded(fit("event(law, window=(-2, None), reference=-2)"), remove_data=True)
    assert list(rows(half.summary())) == ["<=-2", "-1", "0", "1", "2", "3"]


def test_rows_run_in_order_of_event_time_and_a_bin_has_its_own():
    fits = [fit("event(law, window=(-2, 1))"), fit("event(law, window=(-3, 2), reference=-2)")]
    table = compare(fits)
    assert list(table.params.index) == [f"event(law)[{time}]" for time in range(-3, 3)]
    assert list(rows(table).items()) == [
        ("<=-3", ["b"]),
        ("<=-2", ["b"]),
        ("-2", ["ref."]),
        ("-1", ["ref.", "b"]),
        ("0", ["b", "b"]),
        ("1", ["b"]),
        (">=1", ["b"]),
        (">=2", ["b"]),
    ]
    assert table.as_frame().index[0] == ("event(law)[-3]", "estimate")
    renamed = compare(fits[:1], rename={"event(law)[-1]": "Before", "event(law)[1]": "Later"})
    assert re.search(r"Before +ref\..*Later", renamed.as_text(), re.DOTALL)
    assert (
        "ref."
        not in compare([fit("event(law, (-2, 1)) + I(dose * year)")], drop="event(law)").as_text()
    )


def test_the_leads_are_tested_in_one_call():
    results = fit("event(law, window=(-4, 1))")
    listed = results.f_test([f"event(law)[{time}]" for time in (-4, -3, -2)])
    assert (
        results.f_test("leads").pvalue == results.f_test("event(law) leads").pvalue == listed.pvalue
    )
    assert results.wald_test_terms().table.pvalue["event(law) leads"] == listed.pvalue
    with pytest.raises(PanelDataError, match="no leads"):
        fit("law").f_test("leads")


@pytest.mark.parametrize(
    ("terms", "options", "reference"),
    [
        ("C(year, Treatment(2003)):dose", {"absorb": "dose"}, 3),
        ("dose:C(date, Treatment(3))", {"absorb": "dose", "time": "date"}, 3),
        ("C(year):dose", {"collinear": "drop"}, 10),
    ],
)
def test_slopes_by_period_are_an_event_study(terms, options, reference):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    results = fit(terms, **options)
    assert results.f_test("leads").df_num == reference
    ax = reloaded(results, remove_data=True).plot_event().axes[0]
    (points,) = (line for line in ax.lines if line.get_linestyle() == "None")
    np.testing.assert_array_equal(
        points.get_ydata(), np.insert(results.params.values, reference, 0)
    )
    assert [(text.get_text(), text.xy[0]) for text in ax.texts] == [
        ("ref.", points.get_xdata()[reference])
    ]
    assert ":" not in [line.get_linestyle() for line in ax.lines]
    pyplot.close("all")
