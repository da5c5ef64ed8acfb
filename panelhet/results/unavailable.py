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
# What the results of a regression have, and those of treatment effects do not.
TREATMENT_REASONS = _REASONS | {
    "resid fittedvalues predict get_prediction heterogeneity ssr rsquared rsquared_within df_resid "
    "get_influence outlier_test": (
        "treatment effects come from predictions, and not from one regression. Use counterfactual "
        "for those, effects() for their errors, and leave_one_out() for influence"
    ),
    "response plot_response impulse_response plot_impulse_response long_run": (
        "the effect is not a function of the coefficients. Use effects() for its path over time, "
        "and effects(by=...) for how it differs between groups"
    ),
    "overidentification_test weak_instrument_interval first_stage": (
        "TreatmentEffects has no instruments. Use pretrend_test() to test its predictions"
    ),
    "get_robustcov_results": (
        "the jackknife is part of the fit. Use the model's fit(cov_kwds={'groups': ...})"
    ),
    "sensitivity plot_sensitivity factors loadings plot_factors": (
        "the factors are not reported. Fit several methods or numbers of factors, and pass the "
        "results to compare()"
    ),
}


class ExplainsAbsence:
    """Gives the reason for a missing attribute that a user of statsmodels would expect."""

    _reasons = _REASONS

    if not TYPE_CHECKING:  # a type checker should still report any other name

        def __getattr__(self, name: str) -> Any:
            for names, reason in reversed(self._reasons.items()):  # later ones take precedence
                if name in names.split():
                    raise UnavailableError(f"There is no {name}: {reason}.")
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
