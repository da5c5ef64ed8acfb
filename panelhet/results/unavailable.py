"""What statsmodels' results and models have and these do not, each with its reason."""

from typing import TYPE_CHECKING, Any, NoReturn

from panelhet.exceptions import DataRemovedError, UnavailableError
from panelhet.panel.formula.terms import INTERCEPT

_REASONS = {
    "llf aic bic info_criteria compare_lr_test compare_lm_test el_test conf_int_el loglike score "
    "hessian hessian_factor information get_distribution": (
        "these estimators have no likelihood. Use wald_test for nested models, and the model's "
        "factor_criteria for the number of factors"
    ),
    "normalized_cov_params scale mse_resid resid_pearson": (
        "the covariance is not an error variance times a fixed matrix. Use cov_params(), "
        "or ssr and resid"
    ),
    "get_prediction": (
        "the fitted heterogeneity has no standard error, so a prediction has no interval. Use "
        "predict for values, and t_test(rows of regressors) for intervals of X·β"
    ),
    "HC0_se HC1_se HC2_se HC3_se cov_HC0 cov_HC1 cov_HC2 cov_HC3": (
        "results hold one covariance. Get another with get_robustcov_results('HC1')"
    ),
    "rsquared_adj ess centered_tss uncentered_tss mse_model mse_total": (
        "sums of squares do not add up once heterogeneity is fitted. Use rsquared_within or ssr"
    ),
    "fvalue f_pvalue compare_f_test": (
        "tests use the chosen covariance, not sums of squares. Use f_test or wald_test_terms"
    ),
    "get_influence outlier_test": (
        "leaving out a row would change the fitted heterogeneity too. Look at resid, "
        "or fit again with subset="
    ),
    "eigenvals condition_number wresid wendog wexog whiten pinv_wexog wexog_singular_values rank": (
        "the fit is not least squares on the regressors alone. The results' variation_left shows "
        "how well each is identified"
    ),
    "nobs df_model df_resid": "the results of fit() have it, as it depends on the fit",
    "fit_regularized": "no estimator here has a penalty. Use fit",
    "initialize": "models and results are complete when they are made",
}
_REASON_FOR = {name: reason for names, reason in _REASONS.items() for name in names.split()}


class ExplainsAbsence:
    """Gives the reason for a missing attribute that a user of statsmodels would expect."""

    if not TYPE_CHECKING:  # a type checker should still report any other name

        def __getattr__(self, name: str) -> Any:
            if name in _REASON_FOR:
                raise UnavailableError(f"There is no {name}: {_REASON_FOR[name]}.")
            # Python comes here after a property's own AttributeError too, which must not be lost.
            return object.__getattribute__(self, name)


class ModelWithoutData(ExplainsAbsence):
    """What is left of a model after `remove_data`: the names, which tables need."""

    endog = exog = None

    def __init__(self, outcome: str, names: tuple[str, ...]) -> None:
        self.endog_names, self.exog_names = outcome, list(names)
        self.k_constant = int(INTERCEPT in names or "const" in names)

    def _refuse(self, *args: Any, **options: Any) -> NoReturn:
        raise DataRemovedError

    fit = predict = sensitivity = factor_criteria = from_formula = _refuse
    data = formula = property(_refuse)
