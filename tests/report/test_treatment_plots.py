"""What the plots of treatment effects draw."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from panelhet import FixedEffects, PanelDataError, compare
from tests.policies import model, staggered

pytest.importorskip("matplotlib").use("Agg")
pyplot = pytest.importorskip("matplotlib.pyplot")

DATA = staggered()


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def line(ax, label):
    return next(found for found in ax.lines if found.get_label() == label).get_ydata()


def test_the_event_plot_has_the_table_and_marks_its_reference():
    results = model(DATA).fit()
    (ax,), table = results.plot_event().axes, results.effects()
    points = next(found for found in ax.lines if found.get_marker() == "o")
    assert_allclose(points.get_xdata(), [-4, *table.index])
    assert_allclose(points.get_ydata(), [0, *table["estimate"]])
    bars = [segment[:, 1] for segment in ax.collections[0].get_segments() if len(segment)]
    assert_allclose(bars[-len(table) :], table[["lower", "upper"]])
    assert {text.get_text(): text.xy[0] for text in ax.texts}["ref."] == -4
    assert ax.get_xticklabels()[0].get_text() == "earlier"
    for joined in (found.get_xdata() for found in ax.lines if found.get_linestyle() == "-"):
        assert not any(a < 0 <= b for a, b in pairwise(joined))


def test_a_window_crops_the_plot_and_keeps_the_estimates():
    results = model(DATA).fit()
    (ax,) = results.plot_event(window=(-2, 1)).axes
    points = next(found for found in ax.lines if found.get_marker() == "o")
    assert_allclose(points.get_ydata(), results.effects().loc[-2:1, "estimate"])
    assert [label.get_text() for label in ax.get_xticklabels()] == ["$-2$", "$-1$", "$0$", "$1$"]
    for options, message in [
        ({"window": 3}, "first and last event time"),
        ({"window": (9, None)}, "runs from -4 to 4"),
        ({"windows": (0, 1)}, "Did you mean 'window'"),
    ]:
        with pytest.raises(PanelDataError, match=message):
            results.plot_event(**options)


def test_a_regression_on_the_same_treatment_shares_the_panel():
    study = FixedEffects.from_formula("y ~ event(d)", DATA, entity="unit", time="year").fit()
    (ax,) = compare({"imputed": model(DATA).fit(), "regression": study}).plot_event().axes
    assert [text.get_text() for text in ax.get_legend().texts] == ["imputed", "regression"]


def test_one_policy_has_one_panel_however_it_is_given():
    by_start = model(DATA, treatment=None, start="first").fit()
    (ax,) = compare({"dummy": model(DATA).fit(), "start": by_start}).plot_event().axes
    assert [text.get_text() for text in ax.get_legend().texts] == ["dummy", "start"]


def test_each_cohort_has_its_mean_paths():
    results = model(DATA, weights="w").fit()
    rows = DATA.assign(without=results.counterfactual)
    for ax, first in zip(results.plot_counterfactual().axes, (2005, 2007), strict=True):
        own = rows[rows["first"] == first]
        sums = own[["y", "without"]].mul(own["w"], axis=0).groupby(own["year"]).sum()
        means = sums.div(own.groupby("year")["w"].sum(), axis=0)
        assert_allclose(line(ax, "Actual"), means["y"])
        assert_allclose(line(ax, "Counterfactual"), means["without"].loc[first:])
        assert_allclose(line(ax, "Placebo")[-2:], means["without"].loc[first - 2 : first - 1])


@pytest.mark.parametrize("labels", [pd.period_range("2020", periods=10, freq="M"), "wave"])
def test_one_entity_can_be_drawn_on_any_calendar(labels):
    step = DATA["year"] - 2000
    time = step.map("wave {}".format) if isinstance(labels, str) else labels[step]
    results = model(DATA.assign(year=time)).fit()
    (ax,) = results.plot_counterfactual(entity=3).axes
    assert_allclose(line(ax, "Actual"), DATA["y"][DATA["unit"] == 3])
    with pytest.raises(PanelDataError, match="2 is not a treated entity"):
        results.plot_counterfactual(entity=2)


def test_many_cohorts_are_pooled_by_event_time():
    data = staggered(n=32, starts=(*range(2003, 2010), np.inf))
    results, treated = model(data).fit(), data[np.isfinite(data["first"])]
    (ax,) = results.plot_counterfactual().axes
    # At most negative event times, only some of the cohorts have a placebo.
    actual = treated["y"].groupby(treated["year"] - treated["first"]).mean()
    assert_allclose(line(ax, "Actual"), actual)
    gaps = actual - np.concatenate([line(ax, "Placebo"), line(ax, "Counterfactual")])
    assert_allclose(gaps.dropna(), results.effects()["estimate"])


@pytest.mark.parametrize("starts", [(2005, 2007), range(2003, 2010)])
def test_a_window_crops_the_counterfactual_and_keeps_its_values(starts):
    results = model(staggered(n=32, starts=(*starts, np.inf))).fit()
    whole, cropped = (results.plot_counterfactual(window=w).axes for w in (None, (-2, 1)))
    for full, part in zip(whole, cropped, strict=True):
        zero = len(line(full, "Placebo"))
        assert_allclose(line(part, "Actual"), line(full, "Actual")[zero - 2 : zero + 2])
        assert_allclose(line(part, "Placebo"), line(full, "Placebo")[-2:])
        assert_allclose(line(part, "Counterfactual"), line(full, "Counterfactual")[:2])
    with pytest.raises(PanelDataError, match="must hold event time 0"):
        results.plot_counterfactual(window=(1, None))


@pytest.mark.parametrize(("window", "years"), [(None, (2000, 2009)), ((-1, 3), (2004, 2008))])
def test_the_actual_line_goes_on_after_treatment_ends(window, years):
    data = staggered(starts=(2005, np.inf))
    data["d"] *= data["year"] < 2007
    (ax,) = model(data).fit().plot_counterfactual(window=window).axes
    actual = data[data["first"] == 2005].groupby("year")["y"].mean()
    assert_allclose(line(ax, "Actual"), actual.loc[years[0] : years[1]])


def test_cohorts_are_pooled_without_their_first_treated_period():
    data = staggered(n=32, starts=(*range(2002, 2009), np.inf)).query("year != first")
    results = model(data, treatment=None, start="first").fit()
    (ax,) = results.plot_counterfactual(window=(0, 3)).axes
    gaps = line(ax, "Actual") - line(ax, "Counterfactual")
    assert_allclose(gaps, results.effects()["estimate"].reindex(range(4)))
    with pytest.raises(PanelDataError, match="no predicted row in the window"):
        results.plot_counterfactual(window=(0, 0))


def test_a_pooled_plot_says_how_many_entities_are_behind_its_points():
    results = model(staggered(n=32, starts=(*range(2003, 2010), np.inf))).fit()
    titles = [results.plot_counterfactual(window=w).axes[0].get_title() for w in (None, (-3, 0))]
    assert titles == ["4 to 28 entities at each time", "28 entities at each time"]


def test_a_cohort_is_named_by_its_month_and_not_by_its_first_day():
    data = DATA.assign(year=pd.to_datetime((DATA["year"] - 1999).map("2020-{:02d}-03".format)))
    axes = model(data, freq="M").fit().plot_counterfactual().axes
    assert [ax.get_title().partition("from ")[2] for ax in axes] == ["2020-06", "2020-08"]


def test_panels_name_their_cohorts_and_the_legend_has_the_lines_of_all():
    axes = model(staggered(starts=(2001, 2007, np.inf))).fit().plot_counterfactual().axes
    assert [ax.get_title() for ax in axes] == ["10 entities, from 2001", "10 entities, from 2007"]
    legend = [text.get_text() for text in axes[0].get_legend().texts]
    assert legend == ["Actual", "Counterfactual", "Placebo"]
