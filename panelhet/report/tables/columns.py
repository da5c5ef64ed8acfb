"""One column of a comparison, read from the results of panelhet or of another library."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.regression.quantile_regression import QuantReg

from panelhet.contrasts import reference_categories
from panelhet.exceptions import OptionError, show_some
from panelhet.report.tables.description import Description, Facts, covariance_facts, fit_facts
from panelhet.report.tables.digits import count, fixed
from panelhet.report.tables.event_rows import EventRow, event_rows

# Other libraries' names for the covariances that panelhet has too.
_COVARIANCE_NAMES = {
    **dict.fromkeys(("cluster", "clustered", "crv1", "crv3"), "Cluster"),
    **dict.fromkeys(("nonrobust", "unadjusted", "iid"), "Nonrobust"),
    **dict.fromkeys(("robust", "hetero"), "Robust"),
    **dict.fromkeys(("dk", "hac-groupsum"), "Driscoll-Kraay"),
    "nw": "Newey-West",
}


@dataclass(frozen=True)
class Column:
    """What a comparison shows of one fit."""

    params: pd.Series
    bse: pd.Series
    pvalues: pd.Series
    bounds: Callable[[float], Any]  # from alpha to a row of lower and upper for each term
    estimator: str
    facts: Facts
    converged: bool | None = None
    references: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    description: Description | None = None  # of a fit of panelhet
    long_run: Callable[..., pd.DataFrame] | None = None  # as the method of PanelResults
    effects: Callable[..., pd.DataFrame] | None = None  # as the method of TreatmentResults

    @property
    def failed(self) -> bool:
        """Whether the fit is known not to have converged."""
        return self.converged is not None and not self.converged

    @property
    def event_rows(self) -> list[EventRow]:
        return event_rows(self.description) if self.description else []

    def conf_int(self, alpha: float) -> pd.DataFrame:
        """Return the fit's own intervals, so that its distribution and degrees of freedom hold."""
        return pd.DataFrame(np.asarray(self.bounds(alpha)), self.params.index, ["lower", "upper"])


def read_column(name: object, results: Any) -> Column:
    """Read a fit from panelhet, statsmodels, linearmodels or pyfixest."""
    if hasattr(results, "_description"):
        return _from_panelhet(results)
    if hasattr(results, "confint") and hasattr(results, "_coefnames"):
        return _from_pyfixest(results)
    if not (hasattr(results, "conf_int") and np.ndim(getattr(results, "params", 0)) == 1):
        remedy = " Call its fit() first." if hasattr(results, "fit") else ""
        if hasattr(results, "all_fitted_models"):
            remedy = " It holds several fits: compare the list that its to_list() returns."
        raise OptionError(
            f"Column {name!r} has type {type(results).__name__}, and is not the results of "
            f"one equation fitted by panelhet, statsmodels, linearmodels or pyfixest.{remedy}"
        )
    read = _from_linearmodels if hasattr(results, "std_errors") else _from_statsmodels
    column = read(results)
    terms = column.params.index
    if terms.has_duplicates:
        repeated = show_some(terms[terms.duplicated()].unique())
        raise OptionError(f"Column {name!r} has several terms named {repeated}. Rename them.")
    return column


def _from_panelhet(results: Any) -> Column:
    about = results._description
    known = {
        **about.model_facts(),
        **covariance_facts(about.covariance, about.covariance_detail, about.n_clusters),
        **_sample_facts(about.nobs, about.n_entities, about.n_periods),
        "Cells": count(about.n_cells),
        **{label: count(n) for label, n in about.treatment_counts.items()},
        **fit_facts(about.rsquared_within, about.rsquared),
        "First-stage F": ", ".join(fixed(f, 1) for f in about.first_stage_f.values()) or None,
    }
    order = [f"First-stage F statistics are for {', '.join(about.first_stage_f)}, in that order."]
    return Column(
        results.params,
        results.bse,
        results.pvalues,
        results.conf_int,
        estimator=about.estimator,
        facts=known,
        converged=about.converged,
        references=about.references,
        notes=about.footnotes() + order * (len(about.first_stage_f) > 1),
        description=about,
        long_run=getattr(results, "long_run", None),
        effects=results.effects if about.treatment else None,
    )


def _from_statsmodels(results: Any) -> Column:
    model = results.model
    # Results of arrays, and those of get_robustcov_results, have no labels of their own.
    terms = (
        results.params.index if isinstance(results.params, pd.Series) else model.data.param_names
    )
    params, bse, pvalues = _by_term(terms, results.params, results.bse, results.pvalues)
    # A quantile regression says "nonrobust" whichever covariance it has.
    stated = None if isinstance(model, QuantReg) else getattr(results, "cov_type", None)
    covariance = _covariance_name(stated)
    n_clusters = np.ravel(getattr(results, "n_groups", []) if covariance == "Cluster" else [])
    # Only arguments of the model count: a GLM or RLM also keeps `weights` from its iterations.
    weights = [
        getattr(model, name, None)
        for name in ("weights", "freq_weights", "var_weights")
        if name in getattr(model, "_init_keys", ())
    ]
    known = {
        "Outcome": str(model.endog_names),
        "Weights": _weighted(*weights),
        **covariance_facts(covariance, None, n_clusters),
        **_sample_facts(getattr(results, "nobs", None)),
        **fit_facts(None, getattr(results, "rsquared", None)),
    }
    optimizer = getattr(results, "mle_retvals", None) or {}
    converged = getattr(results, "converged", optimizer.get("converged"))
    design = getattr(model.data, "model_spec", None) or getattr(model.data, "design_info", None)
    references = reference_categories(design) if isinstance(design, patsy.DesignInfo) else {}
    numbers = params, bse, pvalues, results.conf_int
    return Column(*numbers, type(model).__name__, known, converged, references)


def _from_linearmodels(results: Any) -> Column:
    model = results.model
    if hasattr(results, "entity_info"):
        outcome, covariance = model.dependent.vars[0], results._cov_type
        sizes = [model.dependent.index.get_level_values(level).nunique() for level in (0, 1)]
        weights = model.weights.values2d
    else:
        outcome, covariance, sizes = model.dependent.cols[0], results.cov_type, []
        weights = model.weights.ndarray
    instruments = model.instruments.cols if hasattr(model, "instruments") else []
    effects = list(getattr(results, "included_effects", []))
    # With effects, their `rsquared` is net of all of them, as our within R-squared is.
    # Their `rsquared_within` removes only the entity means.
    rsquared = (results.rsquared, None) if effects else (None, results.rsquared)
    if hasattr(results, "absorbed_rsquared"):
        effects, rsquared = ["Absorbed"], (results.absorbed_rsquared, None)
    known = {
        "Outcome": str(outcome),
        "Weights": _weighted(weights),
        "Effects": "Two-way" if effects == ["Entity", "Time"] else ", ".join(effects) or None,
        "Instruments": ", ".join(map(str, instruments)) or None,
        **covariance_facts(_covariance_name(covariance), None, []),
        **_sample_facts(results.nobs, *sizes),
        **fit_facts(*rsquared),
    }
    numbers = results.params, results.std_errors, results.pvalues
    return Column(*numbers, lambda alpha: results.conf_int(1 - alpha), type(model).__name__, known)


def _from_pyfixest(results: Any) -> Column:
    # pyfixest has no public accessors for these facts; its own tables read the same attributes.
    terms = [str(term) for term in results.coef().index]
    params, bse, pvalues = _by_term(terms, results.coef(), results.se(), results.pvalue())
    effects = results._fixef.split("+") if results._has_fixef else []
    instruments = [z for z in results._coefnames_z if z not in terms] if results._is_iv else []
    clusters = results._clustervar if results._is_clustered else []
    # With two ways, `_G` repeats the smaller count. A lean fit keeps no clusters to count.
    n_clusters = results._G[:1] if len(clusters) == 1 else []
    if len(clusters) > 1 and hasattr(results, "_cluster_df"):
        n_clusters = results._cluster_df[clusters].nunique().tolist()
    covariance = _covariance_name(results._vcov_type_detail)
    known = {
        "Outcome": str(results._depvar),
        "Weights": results._weights_name,
        "Effects": ", ".join(effect.strip() for effect in effects) or None,
        "Instruments": ", ".join(instruments) or None,
        **covariance_facts(covariance, ", ".join(clusters) or None, n_clusters),
        "Covariance detail": "CRV3" if results._vcov_type_detail == "CRV3" else None,
        **_sample_facts(results._N),
        **fit_facts(*((results._r2_within, None) if effects else (None, results._r2))),
    }
    converged = getattr(results, "convergence", None)
    return Column(params, bse, pvalues, results.confint, results._method, known, converged)


def _by_term(terms: Any, *columns: Any) -> list[pd.Series]:
    return [pd.Series(np.asarray(values), index=terms) for values in columns]


def _weighted(*weights: Any) -> str | None:
    return "Yes" if any(np.ptp(given) for given in weights if given is not None) else None


def _covariance_name(name: str | None) -> str | None:
    return name and _COVARIANCE_NAMES.get(name.lower(), name)


def _sample_facts(
    nobs: float | None, n_entities: int | None = None, n_periods: int | None = None
) -> Facts:
    return {"Observations": count(nobs), "Entities": count(n_entities), "Periods": count(n_periods)}
