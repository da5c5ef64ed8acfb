"""What a user of statsmodels would try either works as it does there, or says why not."""

import inspect
import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults

import panelhet
from panelhet import GroupedFE, InteractiveFE, PanelDataError
from panelhet.results.coefficients import CoefficientResults, Coefficients
from tests.panels import MODELS, assert_same_fit, build, make_panel

FRAME = make_panel().assign(kind=np.random.default_rng(1).choice(list("abc"), 720))


def pooled(formula):
    ours = build(InteractiveFE, FRAME, formula, n_factors=0, effects="none").fit("nonrobust")
    return ours, smf.ols(formula, FRAME).fit()


def saved(results):
    results.save(file := io.BytesIO())
    return io.BytesIO(file.getvalue())


def public(*owners):
    return sorted({name for owner in owners for name in dir(owner) if not name.startswith("_")})


@pytest.mark.parametrize("with_data", [True, False])
@pytest.mark.parametrize("model", MODELS)
def test_every_attribute_works_or_gives_a_reason(model, with_data):
    results = build(model, FRAME, "y ~ x + kind").fit()
    ols = smf.ols("y ~ x", FRAME).fit()
    arguments = {
        **{name: ["x = 1"] for name in ("t_test", "f_test", "wald_test")},
        "t_test_pairwise": ["kind"],
        "save": [io.BytesIO()],
        "load": [saved(results)],
    }
    if not with_data:
        results.remove_data()
    of_model = {"predict": [results.params], "from_formula": ["y ~ x", FRAME]}
    inherited = public(LikelihoodModelResults, ols)
    of_models = [*public(LikelihoodModel, sm.OLS), "endog", "exog", "data", "k_constant"]
    walks = (results.model, of_models, of_model), (results, inherited, arguments)
    worked, reasons = set(), {}
    for owner, names, given in walks:
        for name in sorted(names, key=lambda name: name == "remove_data"):
            try:
                value = getattr(owner, name)
                if inspect.ismethod(value):
                    value(*given.get(name, []))
                worked.add(name)
            except PanelDataError as error:
                reasons[name] = str(error)
    assert all(len(reason.split()) > 6 for reason in reasons.values())
    assert worked >= {"t_test", "cov_params", "summary", "k_constant", "exog_names", "save"}
    assert not with_data or worked >= {"cov_kwds", "t_test_pairwise", "predict", "fit", "data"}
    assert "no standard error" in reasons["get_prediction"]
    assert not hasattr(results, "llf")
    with pytest.raises(AttributeError, match="has no attribute 'parms'"):
        _ = results.parms


def test_every_argument_of_statsmodels_is_taken_or_refused_by_name():
    ours, theirs = pooled("y ~ x + kind")
    required = {"r_matrix": "x = 1", "term_name": "kind", "fname": io.BytesIO()}
    names = "t_test f_test wald_test wald_test_terms t_test_pairwise conf_int summary summary2 save"
    for name in [*names.split(), "predict", "get_robustcov_results"]:
        parameters = inspect.signature(getattr(theirs._results, name)).parameters.values()
        named = [p for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD]
        given = {p.name: required.get(p.name, p.default) for p in named}
        assert given.keys() <= inspect.signature(getattr(ours, name)).parameters.keys() | {"cols"}
        given.pop("cols", None)
        getattr(ours, name)(**given)
    for call, options in [
        (ours.conf_int, {"cols": [0]}),
        (ours.cov_params, {"scale": 2}),
        (ours.predict, {"transform": False, "exog": FRAME}),
        (ours.model.fit, {"method": "qr"}),
    ]:
        with pytest.raises(PanelDataError, match=next(iter(options))):
            call(**options)


def test_another_covariance_and_other_arguments_of_tests():
    ours, theirs = pooled("y ~ x + kind + z")
    other, hypothesis = theirs.cov_HC3, "x = 1, z = -0.5"
    labelled = pd.DataFrame(other, ours.params.index, ours.params.index).iloc[::-1, ::-1]
    for test in ("t_test", "f_test", "wald_test"):
        extra = {"scalar": True} if test == "wald_test" else {}
        expected = getattr(theirs, test)(hypothesis, other, **extra).pvalue
        for cov_p in (other, labelled):
            assert_allclose(getattr(ours, test)(hypothesis, cov_p).pvalue, expected)
    inverse = np.diag([2.0, 3.0])
    assert_allclose(*(fit.f_test(hypothesis, invcov=inverse).pvalue for fit in (ours, theirs)))
    rows = np.eye(5)
    assert_allclose(ours.cov_params(rows[:2], other=rows[1:]), theirs.cov_params().iloc[:2, 1:])
    more = {"combine_terms": ["i"], "extra_constraints": [("mine", rows[3:])], "scalar": True}
    tables = [fit.wald_test_terms(**more).table for fit in (ours, theirs)]
    assert tables[0].index.tolist() == tables[1].index.tolist()
    assert_allclose(*(table.to_numpy(float) for table in tables))
    with pytest.raises(PanelDataError, match="cov_p needs a row and a column"):
        ours.t_test("x = 1", cov_p=np.eye(2))


def test_flags_keep_the_positions_of_release_01():
    results, _ = pooled("y ~ x")
    assert results.t_test("x = 1", False).distribution == "norm"
    assert results.wald_test("x = 1", False).distribution == "chi2"
    assert results.wald_test("x = 1", True, False).statistic.shape == (1, 1)
    assert results.wald_test_terms(False, False).statistic[0].shape == (1, 1)


@pytest.mark.parametrize(
    "term", ["kind", "C(kind, Treatment('b'))", "C(kind, Sum)", "C(kind, Poly)", "0 + kind"]
)
def test_pairwise_tests_are_those_of_statsmodels(term):
    ours, theirs = pooled(f"y ~ {term} + x")
    for labels in (None, ["p", "q", "r"]):
        arguments = term.removeprefix("0 + "), "bonferroni", 0.1, labels
        expected = theirs.t_test_pairwise(*arguments).result_frame
        for results in (ours, panelhet.load(saved(ours))):
            pd.testing.assert_frame_equal(
                results.t_test_pairwise(*arguments).result_frame, expected
            )
    with pytest.raises(PanelDataError, match="needs a categorical term"):
        ours.t_test_pairwise("x")


def test_pairwise_tests_where_effects_take_the_intercept():
    ours = build(InteractiveFE, FRAME, "y ~ x + kind", n_factors=0).fit("nonrobust")
    theirs = smf.ols("y ~ x + kind + C(entity) + C(time)", FRAME).fit()
    pd.testing.assert_frame_equal(
        *(fit.t_test_pairwise("kind").result_frame for fit in (ours, theirs))
    )


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ 0 + x", "y ~ 0 + kind + x"])
def test_the_constant_is_counted_as_in_statsmodels(formula):
    ours, theirs = pooled(formula)
    assert ours.k_constant == ours.model.k_constant == theirs.k_constant
    assert build(GroupedFE, FRAME, formula).fit().k_constant == 0


def test_only_pooled_least_squares_has_an_rsquared():
    assert_allclose(*(fit.rsquared for fit in pooled("y ~ x")))
    with pytest.raises(PanelDataError, match="Use rsquared_within"):
        _ = build(GroupedFE, FRAME).fit().rsquared


def test_cov_kwds_and_small_sample_carry_over():
    results = build(GroupedFE, FRAME).fit(cov_kwds={"groups": "region", "small_sample": False})
    assert results.cov_kwds == {"groups": "region", "small_sample": False}
    assert_same_fit(results.model.fit(results.cov_type, results.cov_kwds), results)
    assert results.get_robustcov_results("robust").cov_kwds == {"small_sample": False}
    assert results.get_robustcov_results(small_sample=True).cov_kwds == {"small_sample": True}
    with pytest.raises(PanelDataError, match="True or False"):
        results.get_robustcov_results(small_sample="False")


def test_a_slim_summary_has_fewer_facts_and_the_same_coefficients():
    results = build(GroupedFE, FRAME).fit()
    slim, full = results.summary(slim=True).tables, results.summary().tables
    assert len(slim[0]) < len(full[0])
    assert slim[1].data == full[1].data


def test_names_for_a_formula():
    def fit(eval_env):
        keys = {"entity": "entity", "time": "time", "n_factors": 0}
        return InteractiveFE.from_formula("y ~ I(size * x)", FRAME, **keys, eval_env=eval_env).fit()

    size = 2  # noqa: F841
    assert_allclose(fit({"size": 4}).params * 2, fit(1).params)
    for eval_env, message in [(-1, "size"), ("here", "eval_env"), (10**9, "eval_env")]:
        with pytest.raises(PanelDataError, match=message):
            fit(eval_env)


def test_nothing_is_invented_once_the_data_are_removed():
    results = build(GroupedFE, FRAME).fit()
    results.remove_data()
    model = results.model
    assert (model.endog, model.exog) == (None, None)
    assert (model.endog_names, model.exog_names) == ("y", ["x", "z"])
    for call in (model.fit, lambda: model.data, lambda: results.resid):
        with pytest.raises(PanelDataError, match="data were removed"):
            call()


@pytest.mark.parametrize("use_t", [True, False])
def test_each_term_has_its_own_degrees_of_freedom_everywhere(use_t):
    params, df = np.array([1.0, -2.0, 0.5]), np.array([2.5, 7.25, 31.5])
    covariance = np.array([[1.0, 0.2, 0.1], [0.2, 2.0, 0.3], [0.1, 0.3, 0.5]])
    names, terms = ("a", "b", "c"), {"a": [0], "bc": [1, 2]}
    own = Coefficients("y", names, terms, params, params, covariance, "cluster", 29, use_t, df)
    results, errors = CoefficientResults(own), np.sqrt(np.diag(covariance))
    law = stats.t(df) if use_t else stats.norm()
    pvalues, upper = 2 * law.sf(abs(params) / errors), params + law.ppf(0.95) * errors
    assert_allclose(results.pvalues, pvalues)
    assert_allclose(results.conf_int(0.1)[1], upper)
    together = results.t_test(np.eye(3))
    assert_allclose(together.conf_int(0.1), results.conf_int(0.1))
    assert_allclose(together.summary_frame(alpha=0.1).iloc[:, [3, 5]].T, [pvalues, upper])
    assert all(f"{value:.3f}" in str(together.summary(alpha=0.1)) for value in upper)
    for k, name in enumerate(names):
        alone = results.t_test(f"{name} = 0")
        assert_allclose([alone.pvalue, alone.conf_int(0.1)[0, 1]], [pvalues[k], upper[k]])
        assert f"{upper[k]:.3f}" in str(alone.summary(alpha=0.1))
        assert_allclose(results.wald_test(f"{name} = 0").pvalue, pvalues[k])
    assert results.t_test("b - c = 0, c = 0, a + c = 0", use_t=True).df_denom.tolist() == [
        7.25,
        31.5,
        2.5,
    ]
    wald = params[1:] @ np.linalg.solve(covariance[1:, 1:], params[1:])
    by_f, joint = stats.f.sf(wald / 2, 2, 7.25), results.f_test("b = 0, c = 0")
    assert_allclose(joint.pvalue, by_f)
    assert "df_denom=7.25" in str(joint)
    expected = [pvalues[0], by_f if use_t else stats.chi2.sf(wald, 2)]
    assert_allclose(results.wald_test_terms().pvalues, expected)
    assert CoefficientResults(replace(own, df_terms=None)).df_terms.tolist() == [29] * 3
