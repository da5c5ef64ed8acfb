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
        ({"window": (9, None)}, "This fit has -4 to 4"),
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


def test_panels_name_their_cohorts_and_the_legend_has_the_lines_of_all():
    axes = model(staggered(starts=(2001, 2007, np.inf))).fit().plot_counterfactual().axes
    assert [ax.get_title() for ax in axes] == ["10 entities, from 2001", "10 entities, from 2007"]
    legend = [text.get_text() for text in axes[0].get_legend().texts]
    assert legend == ["Actual", "Counterfactual", "Placebo"]
