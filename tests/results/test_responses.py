import io
import math
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from scipy import signal
from statsmodels.tools.sm_exceptions import SpecificationWarning, ValueWarning

from panelhet import FixedEffects, PanelDataError, compare, load
from tests.panels import MODELS, build, make_panel

pytestmark = pytest.mark.filterwarnings(
    "ignore::statsmodels.tools.sm_exceptions.SpecificationWarning"
)
DATA = make_panel().assign(kind=lambda d: pd.cut(d.z, [-9, -1, 1, 9], labels=["lo", "mid", "hi"]))


def fit(formula, data=DATA, model=FixedEffects, **options):
    return build(model, data, formula, **options).fit()


def reloaded(results, **options):
    file = io.BytesIO()
    results.save(file, **options)
    return load(io.BytesIO(file.getvalue()))


def assert_close(first, second):
    np.testing.assert_allclose(first, second, rtol=1e-6, atol=1e-10)


def by_t_test(results, rows):
    test = results.t_test(np.asarray(rows, float))
    return np.column_stack([test.effect, np.ravel(test.sd), test.conf_int()])


@pytest.mark.parametrize("model", MODELS)
def test_a_turning_point_and_its_curve_follow_their_formulas(model):
    curved = make_panel("gaps and weights").eval("y = y - x**2")
    results = fit("y ~ x + I(x**2) + z", curved, model)
    b, c, _ = results.params
    table = results.delta_method(lambda p: -p["x"] / (2 * p["I(x ** 2)"]))
    gradient = np.array([-1 / (2 * c), b / (2 * c**2), 0])
    assert list(table) == ["estimate", "std_error", "lower", "upper"]
    assert_close(
        table - table.estimate[0] * np.array([1, 0, 1, 1]),
        by_t_test(results, [gradient]) - gradient @ results.params * np.array([1, 0, 1, 1]),
    )
    assert_close(table.estimate, -b / (2 * c))
    assert_close(results.response("x", [0, 3], 1), by_t_test(results, [[-1, -1, 0], [2, 8, 0]]))


def test_the_delta_method_names_its_rows_and_ignores_units():
    def ratios(b):
        return {"ratio": b["x"] / b["z"], "x": b["x"]}

    results = fit("y ~ x + z")
    table = results.delta_method(ratios, alpha=0.1)
    assert_close(table.loc["x", ["lower", "upper"]], results.conf_int(0.1).loc["x"])
    rescaled = fit("y ~ x + z", DATA.assign(z=DATA.z * 1e9)).delta_method(ratios, alpha=0.1)
    assert_close(rescaled.loc["ratio"] / 1e9, table.loc["ratio"])
    assert_close(results.delta_method(lambda b: 2 * b).std_error, 2 * results.bse)
    bare = reloaded(results, remove_data=True).delta_method(ratios)
    assert_close(bare.std_error, table.std_error)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        ("x / z", "takes a function"),
        (lambda b: b["xx"], "Did you mean 'x'"),
        (lambda b: np.log(b["z"]), "no finite value"),
        (lambda b: b["x"] > 0, "real number"),
        (lambda b: None, "real number"),
    ],
)
def test_the_delta_method_refuses_what_has_no_slope(function, message):
    with pytest.raises(PanelDataError, match=message):
        fit("y ~ x + z").delta_method(function)


@pytest.mark.parametrize(
    "terms",
    [
        "bs(x, df=5) + z",
        "cr(x, df=4, constraints='center') + z",
        "center(x) + I(center(x)**2)",
        "pd.cut(x, [-9, 1, 3, 99]) + z",
        "np.log(x + 9) * z",
        "x * kind + I(x > 2)",
        "x + lag(I(x**2)) + diff(x, 2)",
        "[x + I(x**2) ~ I(x + z) + I((x + z)**2)]",
    ],
)
def test_a_response_is_the_mean_change_in_the_prediction(terms):
    data = DATA.assign(w=1 + DATA.entity % 3).sample(frac=0.95, random_state=0)
    results = fit(f"y ~ {terms}", data)

    def mean_at(value):
        predicted = results.predict(data.assign(x=value), heterogeneity=False)
        return np.average(predicted[results.resid.index], weights=data.w[results.resid.index])

    table = results.response("x", [0.5, 4], reference=2)
    assert_close(table.estimate, [mean_at(0.5) - mean_at(2), mean_at(4) - mean_at(2)])
    assert_close(reloaded(results).response("x", [0.5, 4], reference=2), table)


def test_the_default_curve_spans_the_data_however_the_model_is_written():
    table = fit("y ~ x + I(x**2)").response("x")
    assert (table.index[0], table.index[-1], len(table)) == (DATA.x.min(), DATA.x.max(), 51)
    assert table.attrs["reference"] == DATA.x.quantile(0.5, "lower")
    assert (table.loc[table.attrs["reference"]] == 0).all()
    assert_close(fit("y ~ bs(x, degree=2, df=2)").response("x"), table)


def test_categories_respond_as_their_dummies_do():
    results = fit("y ~ x + kind")
    table = results.response("kind")
    assert list(table.index) == ["lo", "mid", "hi"]
    assert_close(table[["lower", "upper"]][1:], results.conf_int().drop("x"))


@pytest.mark.parametrize(
    ("terms", "arguments", "message"),
    [
        ("x + z", ["xx"], "Did you mean 'x'"),
        ("I(x - x.mean())", ["x"], "other rows"),
        ("lag(I(x / x.std()))", ["x"], "other rows"),
        ("pd.qcut(x, 4)", ["x"], "other rows"),
        ("pd.cut(x, 4)", ["x"], "other rows"),
        ("pd.cut(x, 4, labels=False)", ["x"], "other rows"),
        ("x.rank()", ["x"], "other rows"),
        ("bs(x, df=4)", ["x", [1, 99]], "undefined at 99"),
        ("pd.cut(x, [-9, 1, 20])", ["x", [1], 30], "undefined at 30"),
        ("np.log(x + 9)", ["x", [-10]], "undefined at -10"),
        ("kind", ["kind", ["low"]], "undefined at 'low'"),
        ("x", ["x", ["a"]], "must be numbers"),
        ("x", ["x", [1], [1, 2]], "one value"),
        ("event(time > entity + 2)", ["entity"], "plot_event"),
    ],
)
def test_a_curve_that_is_undefined_is_refused(terms, arguments, message):
    results = fit(f"y ~ {terms}")
    with pytest.raises(PanelDataError, match=message):
        results.response(*arguments)


def test_numbers_in_c_are_categories_and_are_measured_against_the_first():
    results = fit("y ~ C(grade)", DATA.assign(grade=1 + DATA.index % 5))
    assert_close(results.response("grade")["estimate"], [0, *results.params])


def test_a_function_that_ignores_the_coefficients_warns():
    results = fit("y ~ x")
    with pytest.warns(ValueWarning, match="Row 'fixed' of the function does not change"):
        results.delta_method(lambda b: {"own": b["x"], "fixed": results.params["x"]})


@pytest.mark.parametrize("unit", [1, 1e9])
@pytest.mark.parametrize("t", [0.3, -1.2, 1.9, -6])
def test_a_ratio_warns_if_its_denominator_may_be_zero(t, unit):
    first = fit("y ~ x + z")
    y = DATA.y + (t * first.bse["z"] - first.params["z"]) * DATA.z
    results = fit("y ~ x + z", DATA.assign(y=y, z=unit * DATA.z))
    assert_close(results.tvalues["z"], t)
    warns = pytest.warns(ValueWarning, match="Row 'ratio' of the function is far from linear")
    with warns if abs(t) < 2 else nullcontext():  # any other warning is an error
        results.delta_method(lambda b: {"sum": b.sum(), "ratio": b["x"] / b["z"]})


@pytest.mark.parametrize("log", [np.log, math.log])
def test_a_function_that_is_undefined_near_the_estimates_warns(log):
    results = fit("y ~ x")
    edge = results.params["x"] - results.bse["x"]
    with pytest.warns(ValueWarning, match="far from linear"):
        table = results.delta_method(lambda b: log(b["x"] - edge))
    assert_close(table.estimate, np.log(results.bse))


@pytest.mark.parametrize("square", ["x*x", "x : x", "(np.exp(x) * np.exp(x)):z"])
def test_a_factor_times_itself_warns_that_it_is_no_square(square):
    with pytest.warns(SpecificationWarning, match=r"For the square, write I\(.*x\)?\*\*2\)"):
        fit(f"y ~ x + {square}")


def test_curves_in_one_plot_differ_in_colour_and_have_their_labels():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    figure, axes = pyplot.subplots(2)
    for formula in "y ~ x + lag(x)", "y ~ x + lag(x) + z":
        fit(formula).plot_response("x", ax=axes[0], label=formula)
        fit(formula).plot_impulse_response("x", ax=axes[1], label=formula)
    for ax in axes:
        lines, labels = ax.get_legend_handles_labels()
        assert labels == [text.get_text() for text in ax.get_legend().texts]
        assert len({line.get_color() for line in lines}) == 2
    with pytest.warns(ValueWarning, match="zero at different values"):
        fit("y ~ x").plot_response("x", reference=0.5, ax=axes[0])
    pyplot.close(figure)


def test_a_curve_needs_all_of_its_terms_in_the_formula():
    with pytest.warns(ValueWarning, match="'square' seems to be a function of x"):
        fit("y ~ x + z + square", DATA.assign(square=DATA.x**2)).response("x")
    with pytest.warns(ValueWarning, match="'product' seems to be a function of x"):
        fit("y ~ x + z + product", DATA.assign(product=DATA.x * (DATA.z > 0))).response("x")
    with pytest.raises(PanelDataError, match="also in absorb"):
        fit("y ~ I(x**2)", absorb="C(region):x").response("x")
    with pytest.raises(PanelDataError, match="leave out 'region'"):
        fit("y ~ x * region", collinear="drop").response("region")
    arrays = FixedEffects(DATA.y, DATA[["x"]], entity=DATA.entity, time=DATA.time).fit()
    with pytest.raises(PanelDataError, match="needs a formula"):
        arrays.response("x")
    with pytest.raises(PanelDataError, match="data were removed"):
        reloaded(fit("y ~ x"), remove_data=True).response("x")


def dynamic_panel():
    x, noise = np.random.default_rng(0).standard_normal((2, 30, 24))
    y = signal.lfilter([1, 0.5], [1, -0.5], x) + signal.lfilter([1], [1, -0.5], noise)
    data = DATA.assign(x=x.ravel(), y=y.ravel())
    return data.assign(**{f"{v}1": data.groupby("entity")[v].shift() for v in "xy"})


@pytest.mark.parametrize("model", MODELS)
def test_an_impulse_response_is_the_recursion_with_the_delta_method(model):
    def path(b):
        y = [0, 0]
        for direct in [b["x"], 0, b["lag(x, 2)"], 0, 0]:
            y.append(direct + b["lag(y)"] * y[-1] + b["lag(y, 2)"] * y[-2])
        return np.array(y[2:])

    results = fit("y ~ lag(y) + lag(y, 2) + z + x + lag(x, 2)", dynamic_panel(), model)
    assert_close(results.impulse_response("x", 4), results.delta_method(path))
    summed = results.delta_method(lambda b: path(b).cumsum())
    assert_close(reloaded(results).impulse_response("x", 4, cumulative=True), summed)
    assert_close(results.impulse_response("x", 300, True).iloc[-1], results.long_run().loc["x"])


def test_an_impulse_response_does_not_depend_on_how_the_lags_are_written():
    data = dynamic_panel()
    table = fit("y ~ lag(y) + x + lag(x)", data).impulse_response("x")
    for terms in (
        "y1 + x + x1",
        "lag(y) + diff(x) + lag(x, k=1)",
        "lag(y) + Q('x') + diff(Q('x'))",
    ):
        assert_close(fit(f"y ~ {terms}", data).impulse_response("x"), table)
    changes = fit("diff(y) ~ lag(y) + diff(x) + lag(x)", data)
    assert_close(changes.impulse_response("x", cumulative=True), table)
    rows = data.dropna()
    arrays = FixedEffects(rows.y, rows[["y1", "x", "x1"]], entity=rows.entity, time=rows.time)
    assert_close(arrays.fit().impulse_response("x"), table)


def test_without_a_lagged_outcome_the_response_and_the_long_run_are_the_lags():
    results = fit("y ~ lag(np.exp(x/9), -1) + lag(np.exp(x/9)) + lag(np.exp(x/9), 2) + z")
    rows = [[0, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 0]]
    assert_close(results.impulse_response("np.exp(x/9)", 3).estimate, rows @ results.params)
    assert_close(results.long_run(), by_t_test(results, [[1, 1, 1, 0], [0, 0, 0, 1]]))
    assert_close(reloaded(results, remove_data=True).long_run(), results.long_run())
    assert "z, long run" in compare([results], long_run=True).as_text()


def test_lags_that_the_formula_names_are_summed_even_in_two_periods():
    results = fit("y ~ x + lag(x, 22)")
    assert_close(results.long_run(), by_t_test(results, [[1, 1]]))


@pytest.mark.parametrize(
    ("terms", "variable", "message"),
    [
        ("x + lag(x)", "xx", "Did you mean 'x'"),
        ("np.exp(x) + lag(np.exp(x))", "x", r"np.exp\(x\)"),
        ("x + lag(x) + I(x**2)", "x", "also enters"),
        ("x + lag(x)", "lag(x)", "inside lag"),
        ("x * z", "x", "also enters 'x:z'"),
        ("lag(y) + x", "y", "It is the outcome"),
        ("lag(y) * z + x", "x", "not just an earlier value"),
        ("event(time > entity + 2)", "time", "plot_event"),
    ],
)
def test_an_impulse_response_that_is_undefined_is_refused(terms, variable, message):
    results = fit(f"y ~ {terms}")
    with pytest.raises(PanelDataError, match=message):
        results.impulse_response(variable)


def test_the_plots_show_the_tables():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    results = fit("y ~ x + lag(x) + bs(z, df=4)")
    for method, variable in (("response", "z"), ("impulse_response", "x")):
        table = getattr(results, method)(variable, alpha=0.1)
        ax = getattr(results, f"plot_{method}")(variable, alpha=0.1).axes[0]
        assert_close(ax.lines[0].get_xydata(), np.column_stack([table.index, table.estimate]))
        band = ax.collections[-1].get_paths()[0].vertices[:, 1]
        assert_close([band.min(), band.max()], [table.lower.min(), table.upper.max()])
    ax = fit("y ~ kind").plot_response("kind").axes[0]
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["lo", "mid", "hi"]
    pyplot.close("all")


def test_a_range_of_lags_gives_a_response_and_a_long_run():
    results = fit("diff(y) ~ lag(x, range(0, 3)) + z")
    assert_close(results.impulse_response("x", 3).estimate, [*results.params[:3], 0])
    total = results.impulse_response("x", 2, cumulative=True).loc[2]
    assert_close(results.long_run().loc["lag(x, 0)"], total)
    assert_close(results.response("x", [1], 0).iloc[0], total)
