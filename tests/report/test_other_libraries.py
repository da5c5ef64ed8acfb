"""Comparisons of results from statsmodels and linearmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

from panelhet import InteractiveFE, load
from panelhet.datasets import load_cigarettes
from panelhet.exceptions import OptionError
from panelhet.report.comparison import compare

PANEL = {"entity": "state", "time": "year"}


@pytest.fixture(scope="module")
def data():
    return load_cigarettes()


def facts(results):
    cells = compare({"A": results}).as_frame().xs("", level="statistic")
    return cells["A"].to_dict()


def test_statsmodels(data):
    groups = {"groups": data["state"].factorize()[0]}
    fit = smf.ols("sales ~ price", data).fit(cov_type="cluster", cov_kwds=groups)
    np.testing.assert_array_equal(compare([fit]).conf_int(0.1), fit.conf_int(0.1))
    assert facts(fit) == {
        "Outcome": "sales",
        "Covariance": "Cluster",
        "Clusters": "46",
        "Observations": "1,380",
        "R-squared": f"{fit.rsquared:.3f}",
    }


def test_statsmodels_results_without_labels(data):
    arrays = sm.OLS(data["sales"].to_numpy(), sm.add_constant(data["price"].to_numpy())).fit()
    robust = smf.ols("sales ~ price", data).fit().get_robustcov_results("HC1")
    table = compare([arrays, robust])
    assert table.bse.loc["x1", "(1)"] == arrays.bse[1]
    assert table.bse.loc["price", "(2)"] == robust.bse[1]
    assert table.as_frame().loc["Covariance", ""].tolist() == ["Nonrobust", "HC1"]


def test_statsmodels_fit_that_did_not_converge(data):
    model = smf.logit("high ~ price", data.assign(high=1 * (data["sales"] > 120)))
    assert facts(model.fit(maxiter=1, disp=0, warn_convergence=False))["Converged"] == "NO"
    assert "Converged" not in facts(model.fit(disp=0))


def test_statsmodels_fits_are_weighted_only_by_weights_given(data):
    formula, weights = "sales ~ price", data["pop"].to_numpy()
    gamma = sm.families.Gamma(sm.families.links.Log())
    for model in (
        smf.glm(formula, data, family=sm.families.Poisson()),
        smf.rlm(formula, data),
        smf.gee(formula, "state", data),
    ):
        assert "Weights" not in facts(model.fit())
    for model in (
        smf.wls(formula, data, weights=weights),
        smf.glm(formula, data, family=gamma, var_weights=weights),
        smf.glm(formula, data, family=gamma, freq_weights=weights.round()),
        smf.gee(formula, "state", data, weights=weights),
    ):
        assert facts(model.fit())["Weights"] == "Yes"


def test_statsmodels_objects_that_make_no_column(data):
    with pytest.raises(OptionError, match=r"Call its fit\(\) first"):
        compare([smf.ols("sales ~ price", data)])
    twice = data[["price", "year"]].set_axis(["x", "x"], axis="columns")
    with pytest.raises(OptionError, match="several terms named 'x'"):
        compare([sm.OLS(data["sales"], twice).fit()])


def test_linearmodels(data):
    linearmodels = pytest.importorskip("linearmodels")
    panel = data.set_index(["state", "year"])
    model = linearmodels.PanelOLS.from_formula("sales ~ price + EntityEffects + TimeEffects", panel)
    fit = model.fit(cov_type="clustered", cluster_entity=True)
    table = compare({"A": fit})
    np.testing.assert_array_equal(table.bse["A"], fit.std_errors)
    np.testing.assert_array_equal(table.conf_int(0.1), fit.conf_int(0.9))
    assert facts(fit) == {
        "Outcome": "sales",
        "Effects": "Two-way",
        "Covariance": "Cluster",
        "Observations": "1,380",
        "Entities": "46",
        "Periods": "30",
        "Within R-squared": f"{fit.rsquared:.3f}",
    }
    instrumented = linearmodels.IV2SLS.from_formula("sales ~ 1 + [price ~ year]", data).fit()
    assert facts(instrumented)["Covariance"] == "Robust"


def test_linearmodels_weights_are_stated(data):
    linearmodels = pytest.importorskip("linearmodels")
    panel = data.set_index(["state", "year"])
    for model, rows in ((linearmodels.PooledOLS, panel), (linearmodels.IV2SLS, data)):
        assert "Weights" not in facts(model.from_formula("sales ~ price", rows).fit())
        weighted = model.from_formula("sales ~ price", rows, weights=rows["pop"])
        assert facts(weighted.fit())["Weights"] == "Yes"


def test_absorbed_effects_give_the_within_r_squared(data):
    linearmodels = pytest.importorskip("linearmodels")
    effects = data[["state", "year"]].astype("category")
    absorbed = facts(linearmodels.AbsorbingLS(data["sales"], data[["price"]], absorb=effects).fit())
    ours = InteractiveFE.from_formula("sales ~ price", data, **PANEL, n_factors=0).fit()
    assert absorbed["Effects"] == "Absorbed"
    assert absorbed["Within R-squared"] == facts(ours)["Within R-squared"]
    assert "R-squared" not in absorbed


def test_a_quantile_regression_shows_no_fact_that_it_lacks(data):
    assert set(facts(smf.quantreg("sales ~ price", data).fit())) == {"Outcome", "Observations"}


def test_different_reference_categories_are_noted(data, tmp_path):
    data = data.assign(band=np.random.default_rng(0).choice(list("abc"), len(data)))

    def fit(without, formula="sales ~ C(band)"):
        rows = data[data["band"] != without]
        return InteractiveFE.from_formula(formula, rows, **PANEL, n_factors=0).fit()

    fit("a").save(tmp_path / "fit")
    fits = {
        "A": fit("b"),
        "B": load(tmp_path / "fit").get_robustcov_results("robust"),
        "C": smf.ols("sales ~ C(band)", data).fit(),
    }
    assert compare(fits).notes == [
        "A, C: The reference category of C(band) is a.",
        "B: The reference category of C(band) is b.",
    ]
    assert compare([fits["A"], fits["C"]]).notes == []
    spellings = [fit(None, f"sales ~ {term}") for term in ("band", "C(band, Treatment('c'))")]
    assert compare(spellings).notes == [
        "(1): The reference category of band is a.",
        "(2): The reference category of C(band, Treatment('c')) is c.",
    ]
    assert compare([fit(without, "sales ~ C(band, Sum)") for without in "ab"]).notes == []


@pytest.fixture(scope="module")
def pyfixest():
    return pytest.importorskip("pyfixest")


def test_pyfixest_agrees_with_our_column(pyfixest, data):
    theirs = pyfixest.feols(
        "sales ~ price | state + year", data, weights="pop", vcov={"CRV1": "state + year"}
    )
    model = InteractiveFE.from_formula("sales ~ price", data, **PANEL, weights="pop", n_factors=0)
    ours = facts(model.fit(cov_kwds={"groups": ["state", "year"]}))
    del ours["Entities"], ours["Periods"]
    assert facts(theirs) == ours | {"Effects": "state, year"}
    table = compare([theirs])
    np.testing.assert_array_equal(table.conf_int(0.1), theirs.confint(0.1))
    np.testing.assert_array_equal(table.pvalues["(1)"], theirs.pvalue())


def test_pyfixest_with_instruments_and_counts(pyfixest, data):
    fits = {
        "IV": pyfixest.feols("sales ~ ndi | state | price ~ pimin", data, vcov="hetero"),
        "Poisson": pyfixest.fepois("sales ~ price | state", data, vcov={"CRV1": "state"}),
    }
    table = compare(fits)
    for name, fit in fits.items():
        assert table.params.loc["price", name] == fit.coef()["price"]
        assert table.bse.loc["price", name] == fit.se()["price"]
    common = {"Outcome": "sales", "Effects": "state", "Observations": "1,380"}
    assert facts(fits["IV"]) == common | {"Instruments": "pimin", "Covariance": "Robust"}
    clustered = {"Covariance": "Cluster", "Clustered by": "state", "Clusters": "46"}
    assert facts(fits["Poisson"]) == common | clustered


def test_several_pyfixest_fits_must_be_listed(pyfixest, data):
    several = pyfixest.feols("sales ~ csw(price, ndi)", data)
    with pytest.raises(OptionError, match="to_list"):
        compare([several])
    assert compare(several.to_list()).params.shape == (3, 2)
