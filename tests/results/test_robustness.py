import joblib
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

from panelhet import CCE, FixedEffects, GroupedFE, InteractiveFE, PanelDataError
from tests.panels import MODELS, build, make_panel
from tests.results.test_responses import assert_close, reloaded

SMALL = make_panel("gaps and weights", n=14, t=16)


@pytest.mark.parametrize("model", MODELS)
def test_each_row_is_the_fit_without_that_part(model):
    data = make_panel(n=24, t=24).assign(part=lambda d: np.array([*"cab"])[d.entity % 3])
    results = build(model, data).fit()
    counts = {k: getattr(results.model, k, None) for k in ("n_factors", "n_proxies", "n_neighbors")}
    table = results.leave_one_out("part")
    assert (table.index.name, list(table.index), list(table)) == ("part", [*"abc"], ["x", "z"])
    refit = build(model, data[data.part != "b"], **{k: v for k, v in counts.items() if v}).fit()
    assert_close(table.loc["b"], refit.params)


def test_refits_keep_the_correction_and_do_not_depend_on_workers_or_saving(capsys):
    formula = "y ~ x + center(z)"
    results = build(FixedEffects, SMALL, formula).fit(bias_correction="jackknife")
    table = results.leave_one_out(progress=True)
    assert "14/14" in capsys.readouterr().err
    refit = build(FixedEffects, SMALL[SMALL.entity != 3], formula).fit(bias_correction="jackknife")
    assert_close(table.loc[3], refit.params)
    with joblib.parallel_config("threading"):
        assert_close(reloaded(results).leave_one_out(n_jobs=2), table)
    assert results.leave_one_out("time").index.tolist() == list(range(16))


def test_a_refit_that_fails_is_reported_and_the_rest_go_on():
    data = SMALL.assign(policy=(SMALL.entity == 5) * (SMALL.time > 7) * 1.0)
    results = build(FixedEffects, data, "y ~ x + policy").fit("nonrobust")
    with pytest.warns(ValueWarning, match="1 of 14 refits failed.*Without 5.*policy"):
        table = results.leave_one_out()
    assert list(table.attrs["failed"]) == table.index[table.x.isna()].tolist() == [5]
    pyplot = pytest.importorskip("matplotlib.pyplot")
    (ax,) = results.plot_leave_one_out(table, "x").axes
    assert_close(ax.lines[1].get_ydata(), table.x.dropna().sort_values())
    assert "1 failed" in ax.get_xlabel()
    assert str(table.x.idxmax()) in [text.get_text() for text in ax.texts]
    pyplot.close("all")


def test_a_refit_does_not_change_the_reference_category():
    data = SMALL.assign(era=np.array([*"abc"])[(SMALL.entity + SMALL.time) % 3])
    with pytest.warns(ValueWarning, match="reference category"):
        table = build(FixedEffects, data, "y ~ x + era").fit().leave_one_out("era")
    assert table.notna().sum(axis=1).tolist() == [0, 2, 2]


def test_refits_that_stop_short_are_named():
    with pytest.warns(ConvergenceWarning):
        results = build(InteractiveFE, make_panel()).fit(maxiter=1, n_starts=1)
    with pytest.warns(ConvergenceWarning, match="refits did not converge"):
        assert results.leave_one_out("region").attrs["not_converged"]


@pytest.mark.parametrize(("by", "message"), [("regio", "region"), ("w", "no two"), ([1], "name")])
def test_parts_must_be_a_column_that_varies(by, message):
    with pytest.raises(PanelDataError, match=message):
        build(FixedEffects, make_panel()).fit().leave_one_out(by)


def instrumented(strength=1.0, leak=0.0, shape="balanced", seed=0, n=40):
    data, rng = make_panel(shape, n=n, t=16), np.random.default_rng(seed)
    z1, z2, z3, shock, other = rng.standard_normal((5, len(data)))
    p, q = strength * (z1 + z2 / 2) + shock, z3 - z2 + other + shock
    return data.assign(z1=z1, z2=z2, z3=z3, p=p, q=q, y=data.y + p + shock + leak * z2)


def trial_wald(model, data, values, instruments, **covariance):
    trial = data.assign(y=data.y - sum(a * data[name] for name, a in values.items()))
    results = build(model, trial, f"y ~ x + {' + '.join(instruments)}").fit(**covariance)
    return results.wald_test(instruments, use_f=False).statistic, results


@pytest.mark.parametrize(
    ("terms", "covariance"),
    [
        (["p"], {}),
        (["p"], {"cov_type": "robust"}),
        (["p"], {"cov_kwds": {"groups": ["entity", "time"]}}),
        (["p", "q"], {"cov_type": "driscoll-kraay"}),
    ],
)
def test_j_is_the_least_wald_statistic_of_the_instruments(terms, covariance):
    data, z = instrumented(shape="gaps and weights"), ["z1", "z2", "z3"]
    formula = f"y ~ x + [{' + '.join(terms)} ~ z1 + z2 + z3]"
    results = build(FixedEffects, data, formula).fit(**covariance)

    def wald(a):
        return trial_wald(FixedEffects, data, dict(zip(terms, a, strict=True)), z, **covariance)[0]

    least = optimize.minimize(wald, results.params[terms], tol=1e-2).fun
    test = results.overidentification_test()
    assert test.statistic == pytest.approx(least, rel=1e-4)
    assert test.df == 3 - len(terms)
    assert f"J({test.df}) {test.statistic:.2f}" in " ".join(str(results.summary()).split())
    assert reloaded(results, remove_data=True).overidentification_test() == test


def test_j_is_near_that_of_continuously_updated_gmm():
    iv = pytest.importorskip("linearmodels.iv")
    data = instrumented(leak=0.08, n=200)
    results = build(FixedEffects, data, "y ~ x + [p ~ z1 + z2 + z3]").fit(use_t=False)
    free = data - data.groupby("entity").transform("mean")
    free -= free.groupby(data.time).transform("mean")
    clusters = {"weight_type": "clustered", "clusters": data.entity}
    gmm = iv.IVGMMCUE(free.y, free[["x"]], free[["p"]], free[["z1", "z2", "z3"]], **clusters).fit()
    test = results.overidentification_test()
    assert test.statistic == pytest.approx(gmm.j_stat.stat, rel=0.1)
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 2))


@pytest.mark.parametrize("model", MODELS)
def test_j_finds_an_invalid_instrument_in_any_unit(model):
    def fit(data):
        counts = {} if model is CCE else {"n_factors": 2}
        return build(model, data, "y ~ x + [p ~ z1 + z2]", **counts).fit()

    assert fit(instrumented()).overidentification_test().pvalue > 0.01
    data = instrumented(leak=1.0)
    results = fit(data)
    test = results.overidentification_test()
    assert test.pvalue < 0.001
    rescaled = fit(data.assign(p=data.p * 1e4, z1=data.z1 / 1e4))
    assert rescaled.overidentification_test() == pytest.approx(test, rel=1e-3)
    again = reloaded(results).get_robustcov_results("cluster")
    assert again.overidentification_test() == pytest.approx(test)


@pytest.mark.parametrize("model", [FixedEffects, InteractiveFE, CCE])
def test_the_bounds_are_where_the_instrument_turns_significant(model):
    data = instrumented()
    results = reloaded(build(model, data, "y ~ x + [p ~ z1]").fit())
    (bounds,) = results.weak_instrument_interval(np.float64(0.1)).to_numpy()
    for a in bounds:
        assert trial_wald(model, data, {"p": a}, ["z1"])[1].pvalues["z1"] == pytest.approx(
            0.1, 1e-3
        )


def test_with_strong_instruments_matching_gives_about_the_usual_interval():
    results = build(GroupedFE, instrumented(), "y ~ x + [p ~ z1]").fit()
    found, usual = results.weak_instrument_interval().to_numpy(), results.conf_int().loc["p"]
    np.testing.assert_allclose([found.min(), found.max()], usual, atol=1.5 * results.bse["p"])


@pytest.mark.parametrize(("leak", "n_pieces"), [(0.0, 1), (0.5, 2)])
def test_an_irrelevant_instrument_gives_no_bounds(leak, n_pieces):
    data = instrumented(strength=0.0, leak=leak, seed=1)
    with pytest.warns(ValueWarning, match="weak_instrument_interval"):
        results = build(FixedEffects, data, "y ~ x + [p ~ z2]").fit()
    found = results.weak_instrument_interval()
    assert (len(found), found.lower.iloc[0], found.upper.iloc[-1]) == (n_pieces, -np.inf, np.inf)
    for a in (-300, -10, -3, 0, 1, 3, 10, 300):
        accepted = trial_wald(FixedEffects, data, {"p": a}, ["z2"])[1].pvalues["z2"] > 0.05
        assert accepted == ((found.lower < a) & (a < found.upper)).any()


def test_instruments_that_disagree_accept_nothing():
    results = build(FixedEffects, instrumented(leak=1.0), "y ~ x + [p ~ z1 + z2]").fit()
    with pytest.warns(ValueWarning, match="empty"):
        assert results.weak_instrument_interval().shape == (0, 2)


@pytest.mark.parametrize(
    ("terms", "method", "message"),
    [
        ("p", "overidentification_test", "fit with instruments"),
        ("p", "weak_instrument_interval", "conf_int"),
        ("[p ~ z1]", "overidentification_test", "as many instruments"),
        ("[p + q ~ z1 + z2 + z3]", "weak_instrument_interval", "one instrumented term"),
    ],
)
def test_a_test_that_does_not_apply_says_why(terms, method, message):
    results = build(FixedEffects, instrumented(), f"y ~ x + {terms}").fit()
    with pytest.raises(PanelDataError, match=message):
        getattr(results, method)()


def test_too_few_clusters_for_the_instruments_leave_the_fit_without_a_test():
    data = instrumented()
    model = build(FixedEffects, data, "y ~ x + [p ~ z1 + z2 + z3]")
    with pytest.warns(ValueWarning, match="only 3 clusters"):
        results = model.fit(cov_kwds={"groups": pd.Series(data.entity % 3)})
    assert "Overidentification" not in str(results.summary())
    for method in (results.overidentification_test, results.weak_instrument_interval):
        with pytest.raises(PanelDataError, match="too few"):
            method()
