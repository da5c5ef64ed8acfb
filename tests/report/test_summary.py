import pickle
import re
from dataclasses import fields

import numpy as np
import pandas as pd
import pytest
from statsmodels.iolib import summary as first_form
from statsmodels.iolib import summary2 as second_form

from panelhet import PanelDataError, compare
from panelhet.exceptions import OptionError
from panelhet.report.summary import summary, summary2
from panelhet.report.tables.description import Description
from panelhet.results.coefficients import CoefficientResults, Coefficients
from tests.report.fakes import GROUPED, Fake

both = pytest.mark.parametrize("summarize", [summary, summary2])

# For each field of a description: a value, and how the summary must show it.
SHOWN = {
    "references": ({"C(size)": "small"}, "The reference category of C(size) is small."),
    "estimator": ("Some estimator", "Some estimator"),
    "outcome": ("wage", "Outcome wage"),
    "entity": ("firm", "Entities (firm)"),
    "time": ("year", "Periods (year)"),
    "weights": ("pop", "Weights pop"),
    "effects": ("Two-way", "Effects Two-way"),
    "nobs": (1234567, "Observations 1,234,567"),
    "n_cells": (4321, "Cells 4,321"),
    "n_entities": (91, "Entities (region) 91"),
    "n_periods": (92, "Periods (month) 92"),
    "periods_per_entity": ((3, 7.26, 9), "least 3", "mean 7.3", "most 9"),
    "df_resid": (93, "Residual df 93"),
    "n_factors": (0, "Factors 0"),
    "n_proxies": (4, "Proxies 4"),
    "proxies": ("joint", "Proxy type Joint"),
    "n_groups": ((11, 12), "Entity groups 11", "Period groups 12"),
    "n_neighbors": (6, "Neighbors 6"),
    "covariance": ("Driscoll-Kraay", "Covariance Driscoll-Kraay"),
    "covariance_detail": ("region, month", "Clustered by region, month"),
    "n_clusters": ((46, 1870), "Clusters 46, 1,870"),
    "df_inference": (None, "Distribution Normal", " z P>|z|"),
    "correction": ("Jackknife", "Bias correction Jackknife"),
    "converged": (False, "Converged NO", "did not converge"),
    "n_minima": (3, "Minima found 3"),
    "rsquared_within": (0.0, "Within R-squared 0.000"),
    "rsquared": (0.5, "R-squared 0.500"),
    "left_out": ({"gaps": 1200, "zero weight": 3}, "1,200 (gaps), 3 (zero weight)"),
    "notes": (("First.", "Second."), "First. Second."),
    "calendar": ("Monthly, 2000-01 to 2015-07", "Calendar: Monthly, 2000-01 to 2015-07."),
    "trends": (2, "Entity trends Quadratic"),
    "absorbed": ("C(region):C(year)", "Absorbed C(region):C(year)"),
    "instruments": (("tax", "cost"), "Instruments tax, cost"),
    "overidentification": ((4.567, 0.1021, 2), "Overidentification J(2) 4.57", "of J 0.102"),
    "treatment": ("law", "Treatment law"),
    "treatment_counts": ({"Cohorts": 5, "Never treated": 1200}, "Cohorts 5", "Never treated 1,200"),
    "first_stage_f": ({"price": 23.44, "ads": 8}, "First-stage F (price) 23.4", "(ads) 8.0"),
}
EVENT_FIELDS = ("events", "binned_ends", "effects_by_period")  # test_event_studies.py has these


def words(table):
    return " ".join(str(table).split())


@both
@pytest.mark.parametrize(
    "field", [field.name for field in fields(Description) if field.name not in EVENT_FIELDS]
)
def test_every_fact_is_shown(summarize, field):
    value, *phrases = SHOWN[field]
    text = words(summarize(Fake(**{field: value})))
    for phrase in phrases:
        assert phrase in text


@both
def test_facts_that_mean_nothing_are_absent(summarize):
    absent = ["n_factors", "n_proxies", "proxies", "n_groups", "converged", "n_minima"]
    fit = Fake(**dict.fromkeys(absent), n_clusters=(), covariance_detail=None, left_out={})
    unwanted = "Factors|Prox|groups|Neighbors|Converged|Minima|Clusters|None|nan|left out|Weights"
    unwanted += "|trends|Absorbed|Instruments|First-stage|Calendar"
    assert not re.search(unwanted, str(summarize(fit)))


@both
def test_coefficients_and_overrides(summarize):
    text = words(summarize(Fake(), alpha=0.1, title="Mine", yname="Price", xname=["Stock"]))
    # The 95th percentile of t(43) is 1.6811.
    assert "[0.05 0.95]" in text
    assert "Stock -0.3871 0.0412 -9.40 <0.001 -0.4564 -0.3178" in text
    assert text.startswith("Mine")
    assert "Estimator Grouped fixed effects" in text
    assert "Outcome Price" in text


@both
def test_long_names_and_odd_scales_fit_the_page(summarize):
    terms = {"long_" * 30: (3e-9, 4e-10), "big": (-2.5e11, 3e9)}
    fit = Fake(terms, outcome="y" * 90, entity="e " * 50, notes=("word " * 80,))
    text = str(summarize(fit, title="title " * 40))
    assert max(map(len, text.splitlines())) <= 100
    assert "3.000e-09 4.00e-10" in words(text)
    assert text.count("y" * 5) >= 15


@both
def test_degrees_of_freedom_by_term_come_last(summarize):
    terms = {"law": (1.0, 0.5), "income": (2.0, 0.5)}
    text = words(summarize(Fake(terms, df_terms=[5.04, 43])))
    assert "Distribution t, df by term" in text
    assert "t(43)" not in text
    assert "0.975] df" in text
    assert "law 1.0000 0.5000 2.00 0.101 -0.2822 2.2822 5.0" in text
    for fit in Fake(terms, df_terms=[43 - 1e-9, 43]), Fake(terms, [5, 43], df_inference=None):
        assert "0.975] df" not in words(summarize(fit))


def test_a_slim_summary_keeps_the_specification_and_the_warnings():
    fit = Fake(trends=1, converged=False, calendar="Yearly", notes=("Beware.",))
    slim, whole = summary(fit, slim=True), summary(fit)
    assert slim.tables[1].data == whole.tables[1].data
    for phrase in ("trends Linear", "Factors 7", "Observations", "did not converge", "Beware."):
        assert phrase in words(slim)
    assert not re.search("Prox|groups|per entity|Residual|Minima|Calendar", str(slim))


def test_first_form_works_as_statsmodels_users_expect():
    made = summary(Fake())
    assert isinstance(made, first_form.Summary)
    assert made.tables[1].data[1][:3] == ["inventory", "-0.3871", "0.0412"]
    made.add_extra_txt(["My own line."])
    assert "(missing values). My own line." in words(made)
    assert str(pickle.loads(pickle.dumps(made))) == str(made) == repr(made)


def test_second_form_keeps_numbers_and_takes_additions():
    fit = Fake()
    made = summary2(fit, float_format="%.2f")
    assert isinstance(made, second_form.Summary)
    pd.testing.assert_series_equal(made.tables[1]["Std.Err."], fit.bse, check_names=False)
    made.add_dict({"Mean": 1.5, "Sample": "All"})
    made.add_text("My own line.")
    for phrase in ("inventory -0.39 0.04", "Mean 1.5000 Sample All", "My own line."):
        assert phrase in words(made)
    assert r"\label{tab:one}" in made.as_latex(label="tab:one")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": 95}, "between 0 and 1"),
        ({"xname": ["a", "b"]}, "needs 1 names"),
        ({"float_format": "{:.2f}"}, "float_format must be like"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(OptionError, match=message):
        summary2(Fake(), **options)


def test_a_latex_caption_replaces_the_title():
    assert r"\caption{Demand \& supply}" in summary(Fake()).as_latex(caption="Demand & supply")


def test_a_fit_without_regressors_shows_its_facts_in_every_format():
    empty = np.zeros(0)
    fit = CoefficientResults(
        Coefficients("y", (), {}, empty, empty, np.zeros((0, 0)), "cluster", 43, True)
    )
    fit._description, fit.long_run = GROUPED, None
    assert fit.conf_int().shape == (0, 2)
    assert fit.wald_test_terms().table.empty
    for table in (summary(fit), summary2(fit), compare([fit]), compare([fit, Fake()])):
        for text in (table.as_text(), table.as_latex(), table.as_html(), table.as_csv()):
            assert "missing values" in text
    with pytest.raises(PanelDataError, match="no regressors"):
        fit.t_test("x = 0")
