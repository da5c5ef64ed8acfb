"""What saved results must give again, as numbers that JSON can hold."""

import re

import numpy as np

from panelhet import TreatmentResults

BY_ROW = ["resid", "fittedvalues", "heterogeneity"]
OPTIONAL = ["entity_groups", "time_groups", "group_distances", "first_stage"]


def digest(values):
    """Reduce an array to its size, its norm, and a sum that depends on its order."""
    flat = np.asarray(values, float).ravel()
    return [flat.size, np.linalg.norm(flat), flat @ np.cos(np.arange(flat.size))]


def readings(results, new):
    """Return what results hold, and what they can compute from it."""
    if isinstance(results, TreatmentResults):
        return treatment_readings(results)
    held = ["params", "params_uncorrected", "bse", "df_terms", "nobs", "df_resid", "ssr"]
    found = {name: getattr(results, name) for name in held}
    found |= {name: digest(getattr(results, name)) for name in BY_ROW}
    for name in OPTIONAL:
        if getattr(results, name) is not None:
            found[name] = digest(getattr(results, name))
    if results.factors is not None:
        found["factors"] = digest(results.loadings @ results.factors.T)
    if any(name.startswith("lag(y") for name in results.params.index):
        found["long run"] = results.long_run()
    found["predicted"] = results.predict(new)
    found["own covariance"] = results.get_robustcov_results(
        results.cov_type, **results.cov_kwds, rng=7
    ).bse
    clusters = None if results.model.formula is None else "state"
    found["clustered"] = results.get_robustcov_results(groups=clusters).bse
    found["fitted again"] = results.model.fit().params
    return {name: np.asarray(value, float).ravel() for name, value in found.items()}


def treatment_readings(results):
    found = {name: getattr(results, name) for name in ("params", "bse", "nobs")}
    found |= {by: results.effects(by=by) for by in ("event", "cohort", "state")}
    found["counterfactual"] = digest(results.counterfactual.dropna())
    found["pre-trend"] = results.pretrend_test().statistic
    found["fitted again"] = results.model.fit().params
    return {name: np.asarray(value, float).ravel() for name, value in found.items()}


def figures(results):
    return set(re.findall(r"\d+(?:\.\d+)?", str(results.summary())))
