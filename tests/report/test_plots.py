import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from panelhet.exceptions import OptionError, PanelDataError
from panelhet.report import plots
from panelhet.report.comparison import compare
from panelhet.report.plots import plot_sensitivity
from tests.report.fakes import Fake

pytest.importorskip("matplotlib").use("Agg")
pyplot = pytest.importorskip("matplotlib.pyplot")

BAD_MATH = r"_$\oops{$"  # raises if drawn as mathematics; legends skip a leading underscore
PERIODS = {
    "years": (pd.Index(range(1990, 2002)), "1996", "1990"),
    "codes": (pd.Index([*range(201407, 201413), *range(201501, 201507)]), "201407", "201407"),
    "dates": (pd.date_range("2001", periods=12, freq="YS"), "2005", "2001-01-01"),
    "zoned": (pd.date_range("2001", periods=12, freq="YS", tz="Asia/Tokyo"), "2005", "2001-01-01"),
    "periods": (pd.period_range("2001", periods=12, freq="Y"), "2005", "2001"),
    "text": (pd.Index([f"wave {n}" for n in range(12)]), "wave 0", "wave 0"),
    "pairs": (pd.MultiIndex.from_product([[2001, 2002, 2003], range(1, 5)]), "2001, 1", "2001, 1"),
}


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def noise(index, columns):
    values = np.random.default_rng(0).normal(size=(len(index), len(columns)))
    return pd.DataFrame(values, index, columns)


def grid(term="x"):
    index = pd.MultiIndex.from_product([[5, 1, 3], [1, 2]], names=["n_factors", "n_proxies"])
    frame = index.to_frame(index=False).assign(term=term, converged=True)
    estimate = frame["n_factors"] + frame["n_proxies"] / 10
    return frame.assign(estimate=estimate, lower=estimate - 1, upper=estimate + 2)


def texts(artists):
    return [artist.get_text() for artist in artists]


AWKWARD_INDEX = pd.Index([BAD_MATH, "b", "c", "d"], name=BAD_MATH)
DRAWINGS = {
    "coefficients": lambda ax: compare({BAD_MATH: Fake({BAD_MATH: (1, 1)})}).plot(ax=ax),
    "sensitivity": lambda ax: plot_sensitivity(grid(BAD_MATH), ax=ax),
    "singular values": lambda ax: plots.plot_singular_values(pd.Series({1: 3, 2: 1}), 1, ax),
    "factors": lambda ax: plots.plot_factors(noise(AWKWARD_INDEX, AWKWARD_INDEX), ax),
    "groups": lambda ax: plots.plot_groups(
        noise(AWKWARD_INDEX, AWKWARD_INDEX), pd.Series([0, 0, 1, 1], AWKWARD_INDEX), ax
    ),
    "heat map": lambda ax: plots.plot_heterogeneity(noise(AWKWARD_INDEX, AWKWARD_INDEX), ax),
}


@pytest.mark.parametrize("draw", DRAWINGS.values(), ids=DRAWINGS)
def test_ax_in_figure_out_with_awkward_names(draw):
    figure, (ax, other) = pyplot.subplots(1, 2)
    assert draw(ax) is figure
    assert ax.has_data()
    assert not other.has_data()
    figure.canvas.draw()
    assert draw(None) is not figure


def test_each_term_has_its_own_scale():
    terms = {"Intercept": (9, 1), "small": (3e-9, 1e-10), "large": (5e6, 1e5)}
    fits = {"A": Fake(terms), "B": Fake({"large": (6e6, 1e5)}, converged=False)}
    table = compare(fits, rename={"large": "Large"}, alpha=0.1)
    small, large = table.plot().axes
    assert (small.get_title(), large.get_title()) == ("small", "Large")
    assert texts(small.get_yticklabels()) == ["A", "B (not converged)"]
    assert 2e-9 < small.get_xlim()[0] < small.get_xlim()[1] < 4e-9
    drawn = [segment[:, 0] for segment in large.collections[0].get_segments()]
    np.testing.assert_array_equal(drawn, [fit.conf_int(0.1).loc["large"] for fit in fits.values()])
    assert [ax.get_title() for ax in table.plot("Intercept").axes] == ["Intercept"]
    with pytest.raises(OptionError, match="Did you mean 'small'"):
        table.plot("smal")


def test_several_terms_share_the_area_of_one_ax():
    figure, (ax, other) = pyplot.subplots(1, 2)
    compare([Fake({"a": (1, 1), "b": (2, 1)})]).plot(ax=ax)
    ours = [panel for panel in figure.axes if panel is not other]
    assert [panel.get_title() for panel in ours] == ["a", "b"]
    assert max(panel.get_position().x1 for panel in ours) < other.get_position().x0


def test_sensitivity_has_a_line_for_each_number_of_proxies():
    frame = grid().assign(converged=[False] + [True] * 5)
    frame.loc[3, ["estimate", "lower", "upper"]] = np.nan
    (ax,) = plot_sensitivity(frame).axes
    lines, labels = ax.get_legend_handles_labels()
    assert labels == ["1", "2"]
    assert texts(ax.get_xticklabels()) == ["1", "3", "5"]
    np.testing.assert_allclose(
        [line.get_ydata() for line in lines], [[1.1, 3.1, 5.1], [np.nan, 3.2, 5.2]]
    )
    hollow = [y for line in ax.lines if line.get_mfc() == "white" for y in line.get_ydata()]
    assert hollow == [5.1]


def test_sensitivity_of_other_grids():
    both = pd.concat([grid("x"), grid("z")])
    assert [ax.get_title() for ax in plot_sensitivity(both).axes] == ["x", "z"]
    (ax,) = plot_sensitivity(both.query("n_proxies == 1").drop(columns="n_proxies"), "z").axes
    assert (ax.get_title(), ax.get_legend()) == ("z", None)
    assert plot_sensitivity(grid().query("n_factors == 3")).axes[0].get_xlabel().endswith("proxies")
    with pytest.raises(OptionError, match="not a term"):
        plot_sensitivity(both, "y")
    with pytest.raises(OptionError, match="with columns"):
        plot_sensitivity(both.drop(columns="lower"))
    with pytest.raises(PanelDataError, match="no estimate"):
        plot_sensitivity(grid().assign(estimate=np.nan))


@pytest.mark.parametrize(("periods", "tick", "label"), PERIODS.values(), ids=PERIODS)
def test_periods_of_every_kind(periods, tick, label):
    factors = noise(periods, range(1, 9))
    figure = plots.plot_factors(factors)
    figure.canvas.draw()
    ticks = texts(figure.axes[-1].get_xticklabels())
    assert tick in ticks or str(int(tick) + 1) in ticks
    np.testing.assert_array_equal(figure.axes[1].lines[0].get_ydata(), factors[2])
    assert figure.axes[0].get_title() == "The first 6 of 8 factors"
    first = plots.plot_heterogeneity(factors.T).axes[0].get_xticklabels()[0].get_text()
    assert first == label


@pytest.mark.parametrize("n_proxies", [1, 2, 3])
def test_groups_are_matched_to_proxies_by_label(n_proxies):
    proxies = noise(list("abcd"), range(1, n_proxies + 1))
    groups = pd.Series({"d": "u", "a": "u", "c": "v", "b": "v"})
    spokes = plots.plot_groups(proxies, groups).axes[0].collections[0].get_segments()
    np.testing.assert_allclose([spoke[0, 0] for spoke in spokes], proxies[1])
    centres = proxies[1].groupby(groups).transform("mean")
    np.testing.assert_allclose([spoke[1, 0] for spoke in spokes], centres)


def test_heat_map_keeps_order_and_gaps():
    values = noise(list("cab"), [2001, 2002])
    values.iloc[1, 0] = np.nan
    ax = plots.plot_heterogeneity(values).axes[0]
    np.testing.assert_array_equal(ax.images[0].get_array().filled(np.nan), values)
    assert texts(ax.get_yticklabels()) == list("cab")


def test_nothing_to_plot():
    with pytest.raises(PanelDataError, match="no factors"):
        plots.plot_factors(noise(range(5), []))
    assert not pyplot.get_fignums()


def test_matplotlib_is_optional():
    code = (
        "import sys; sys.modules['matplotlib'] = None\n"
        "import pandas as pd; from panelhet.report import plots\n"
        "plots.plot_singular_values(pd.Series([1.0]))"
    )
    error = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert "pip install 'panelhet[plot]'" in error


def study(times, term="event(d)", **facts):
    """Return a fit whose coefficient at each event time but −1 is that time, over ten."""
    path = [(time, None if time == -1 else f"{term}[{time}]") for time in times]
    terms = {name: (time / 10, 0.05) for time, name in path if name}
    return Fake({"x": (9.0, 1.0), **terms}, events={term: path}, **facts)


def points(ax):
    return [line for line in ax.lines if line.get_linestyle() == "None"]


def test_an_event_plot_has_the_table_s_numbers_and_a_zero_at_the_reference():
    fit = study([-3, -2, -1, 0, 2])
    ax = compare({"A": fit}, alpha=0.1).plot_event().axes[0]
    expected = [[-3, -0.3], [-2, -0.2], [-1, 0], [0, 0], [2, 0.2]]
    np.testing.assert_allclose(points(ax)[0].get_xydata(), expected)
    bars = [bar[:, 1] for bar in ax.collections[0].get_segments() if len(bar)]
    np.testing.assert_allclose(bars, fit.conf_int(0.1).drop("x"))
    ends = [
        r"\leq" in tick.get_text() or r"\geq" in tick.get_text() for tick in ax.get_xticklabels()
    ]
    assert ends == [True, False, False, False, False, True]


def test_event_studies_share_a_panel_by_term():
    fits = {
        "Static": Fake(),
        BAD_MATH: study(range(-2, 3)),
        "Wider": study(range(-2, 40), converged=False),
        "Other": study(range(-1, 2), "event(e)"),
    }
    figure = compare(fits).plot_event()
    figure.canvas.draw()
    first, second = figure.axes
    assert [ax.get_title() for ax in figure.axes] == ["event(d)", "event(e)"]
    assert [line.get_mfc() for line in points(first) + points(second)] == ["C0", "white", "C2"]
    named = [text.get_text() for text in second.get_legend().get_texts()]
    assert named[1:] == ["Wider (not converged)", "Other"]
    assert first.get_xticklabels()[-1].get_text() == "$39$"  # the fits bin at different times


def test_an_event_plot_needs_an_event_term():
    with pytest.raises(PanelDataError, match=r"event\(treated"):
        compare([Fake()]).plot_event()


def test_long_run_effects_can_be_plotted():
    table = compare([Fake({"x": (1.0, 0.1)}, long_run={"x": (2.0, 0.3)})], long_run=True)
    assert [ax.get_title() for ax in table.plot().axes] == ["x", "x, long run"]
    assert table.plot("x, long run").axes[0].collections[1].get_offsets()[0, 0] == 2.0


def test_an_interval_without_bounds_spans_its_panel():
    table = compare([Fake({"x": (1.0, 0.1)}, long_run={"x": (2.0, np.inf)})], long_run=True)
    figure = table.plot()
    figure.canvas.draw()
    assert [[line.get_linestyle() for line in ax.lines].count(":") for ax in figure.axes] == [0, 1]
