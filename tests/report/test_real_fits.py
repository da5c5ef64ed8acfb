"""Reports of fitted models, and those fits in other libraries' tables."""

import numpy as np
import pytest
from scipy import signal
from statsmodels.iolib.summary2 import summary_col

from panelhet import (
    CCE,
    GroupedFE,
    InteractiveFE,
    NeighborFE,
    SplitGroupedFE,
    compare,
    datasets,
    load,
    plot_sensitivity,
)

PRICE = "np.log(price)"


def model(kind, **options):
    data = datasets.load_cigarettes()
    formula = f"np.log(sales) ~ {PRICE} + np.log(ndi)"
    return kind.from_formula(formula, data, entity="state", time="year", **options)


@pytest.fixture(scope="module")
def fits():
    tuning = {"n_factors": 3, "n_proxies": 2}
    return {
        "Pooled OLS": model(InteractiveFE, n_factors=0, effects="none").fit(),
        "LS (2)": model(InteractiveFE, n_factors=2).fit(cov_type="driscoll-kraay"),
        "Grouped": model(GroupedFE, **tuning).fit(),
        "Grouped JK": model(GroupedFE, **tuning).fit(bias_correction="jackknife"),
        "Split": model(SplitGroupedFE, **tuning).fit(),
        "Neighbor": model(NeighborFE, **tuning).fit(use_t=False),
        "CCE": model(CCE).fit(),
    }


def assert_shown(fits, text):
    for fit in fits.values():
        assert f"{fit.params[PRICE]:.3f}" in text
        assert f"({fit.bse[PRICE]:.3f})" in text


def test_summaries(fits):
    for fit in fits.values():
        row = next(row for row in fit.summary().tables[1].data if row[0] == PRICE)
        expected = [fit.params[PRICE], fit.bse[PRICE], *fit.conf_int().loc[PRICE]]
        np.testing.assert_allclose([float(row[j]) for j in (1, 2, 5, 6)], expected, atol=5e-5)
        np.testing.assert_array_equal(fit.summary2().tables[1]["Coef."], fit.params)
        assert max(map(len, str(fit.summary()).splitlines())) <= 100


def test_comparison(fits):
    assert_shown(fits, compare(fits).as_text())


def test_summary_col(fits):
    assert_shown(fits, summary_col(list(fits.values()), float_format="%.3f").as_text())


def test_stargazer(fits):
    stargazer = pytest.importorskip("stargazer.stargazer")
    table = stargazer.Stargazer(list(fits.values()))
    assert_shown(fits, table.render_html())
    assert_shown(fits, table.render_latex())


def test_maketables(fits):
    maketables = pytest.importorskip("maketables")
    table = maketables.ETable(list(fits.values()), coef_fmt="b:.3f \n (se:.3f)")
    assert_shown(fits, table.make(type="tex"))


def test_plots(fits):
    pytest.importorskip("matplotlib").use("Agg")
    pyplot = pytest.importorskip("matplotlib.pyplot")
    grouped = fits["Grouped"]
    grid = model(GroupedFE).sensitivity(n_factors=[2, 3], n_proxies=[1, 2])
    figures = [
        compare(fits).plot(),
        plot_sensitivity(grid),
        grouped.plot_singular_values(),
        grouped.plot_factors(),
        grouped.plot_groups(),
        grouped.plot_heterogeneity(),
    ]
    for figure in figures:
        figure.canvas.draw()
        assert figure.axes[0].has_data()
        pyplot.close(figure)


def test_an_event_study_is_plotted_without_its_data(tmp_path):
    pytest.importorskip("matplotlib").use("Agg")
    pyplot = pytest.importorskip("matplotlib.pyplot")
    formula = "np.log(homicide_rate) ~ event(law, window=(-3, 1), reference=-2)"
    data = datasets.load_castle_doctrine()
    fit = InteractiveFE.from_formula(formula, data, entity="state", time="year", n_factors=0).fit()
    fit.save(tmp_path / "fit", remove_data=True)
    figure = load(tmp_path / "fit").plot_event()
    ax = figure.axes[0]
    (points,) = (line for line in ax.lines if line.get_linestyle() == "None")
    np.testing.assert_array_equal(points.get_xdata(), [-3, -2, -1, 0, 1])
    np.testing.assert_array_equal(points.get_ydata(), np.insert(fit.params.to_numpy(), 1, 0))
    assert ax.get_legend() is None
    pyplot.close(figure)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.SpecificationWarning")
def test_a_long_run_that_does_not_exist_gets_a_note():
    def fit(rho):
        x, noise = np.random.default_rng(0).standard_normal((2, 40, 40))
        y = signal.lfilter([1], [1, -rho], x + noise)
        entity, time = np.indices(y.shape).reshape(2, -1)
        data = {"y": y.ravel(), "x": x.ravel(), "entity": entity, "time": time}
        panel = {"entity": "entity", "time": "time", "n_factors": 0}
        return InteractiveFE.from_formula("y ~ lag(y) + x", data, **panel).fit()

    fits = {"Stable": fit(0.5), "Explosive": fit(1.1)}
    table = compare(fits, long_run=True, stars=True, digits=3)
    own = fits["Stable"].long_run().loc["x"]
    cells = table.as_frame().loc["x, long run"].to_numpy().tolist()
    assert cells == [[f"{own['estimate']:.3f}***", ""], [f"({own['std_error']:.3f})", ""]]
    total = fits["Explosive"].params["lag(y)"]
    assert f"Explosive: The lags of the outcome sum to {total:.3f}" in table.as_text()
    assert "sum to" not in table.as_text(long_run=False)


def test_the_summary_says_when_the_first_step_widens_the_errors():
    results = model(GroupedFE).fit()
    plain = results.get_robustcov_results("cluster", small_sample=False)
    assert (results.bse > plain.bse).all() and "first step" in str(results.summary())
    for other in [plain, results.get_robustcov_results("freeman-weidner")]:
        assert "first step" not in str(other.summary())


def test_a_short_fact_in_a_footnote_is_not_broken(fits):
    for width in range(50, 80, 5):
        table = compare(fits, notes=["." * width + " Clustered by: state."], width=80)
        assert "Clustered by: state." in table.as_text()
