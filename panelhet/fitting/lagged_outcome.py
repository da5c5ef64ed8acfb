"""Where the dynamic correction applies, and what a fit with a lagged outcome tells its user."""

import re
from collections.abc import Iterator

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning, SpecificationWarning

from panelhet.core.absorbed import Cells
from panelhet.core.arrays import renumber, sum_of_squares
from panelhet.core.corrections.dynamic import DynamicLeastSquares
from panelhet.core.corrections.recentred_score import RecentredScore, entity_series
from panelhet.core.corrections.serial_check import serial_correlation_terms
from panelhet.core.effects.sides import absorbed_effects
from panelhet.core.sample import Sample
from panelhet.exceptions import OptionError, show_some
from panelhet.fitting.clusters import read_clusters
from panelhet.fitting.fit import Fit
from panelhet.fitting.notices import Notice
from panelhet.panel.lagged_outcome import columns_lagging_outcome, made_up_lags, outcome_lags
from panelhet.panel.panel import Panel

LEAST_SQUARES_REMEDY = (
    "InteractiveFE with bias_correction='dynamic', or with 'analytical' if the other regressors "
    "respond to past errors."
)
# The share of rows in absorbed categories within one entity, from which these add a bias.
_NESTED = 0.1
# Uncorrelated errors pass this in about one fit of 400.
_SERIAL_Z = 3


def irregular_lags(panel: Panel) -> str | None:
    """Say why the lags of the outcome are not those of a linear autoregression, if so."""
    if not panel.lagged_outcome:
        return "no regressor is a lagged outcome. Add one, as in 'y ~ lag(y) + x'"
    if panel.sample.shared_cells:
        return "with a lagged outcome, that needs one row in each cell. Pass aggregate='mean'"
    plain = {panel.sample.names[k] for k in outcome_lags(panel.sample).columns}
    # A lag in a column of the user's own is in any term of the formula that names that column.
    named = [name for name in plain if panel.formula and name.isidentifier()]
    built_on = (term for term in panel.sample.names if set(re.findall(r"\w+", term)) & set(named))
    suspects = dict.fromkeys([*panel.lagged_outcome, *built_on])
    if others := [name for name in suspects if name not in plain]:
        return (
            f"{show_some(others)} is not just an earlier value of the outcome. Lag the outcome as "
            "it stands left of '~', and without interactions"
        )
    return None


def obstacle(panel: Panel, effects: str) -> str | None:
    """Say why the dynamic correction cannot be applied, if so."""
    if panel.sample.instruments is not None:
        return "it is derived for least squares, and this model has instruments. Leave it out"
    if reason := irregular_lags(panel):
        return f"{reason}, or use bias_correction='analytical'"
    if _absorbs_spells(panel.sample, effects):
        return (
            "an absorbed term divides entities into parts with effects of their own. Make those "
            "parts the entities, or use bias_correction='jackknife'"
        )
    return None


def _absorbs_spells(sample: Sample, effects: str) -> bool:
    """Tell whether entities have parameters of their own beyond functions of time."""
    for term in absorbed_effects(sample, effects).others:
        codes = renumber(term.at(Cells.observed(sample.index))[0])
        spells = np.unique(codes * sample.shape[0] + sample.index.entity)
        nested = (np.bincount(spells // sample.shape[0]) == 1) & (np.bincount(codes) > 1)
        if nested[codes].mean() > _NESTED:
            return True
    return False


def require_valid_covariance(fit: Fit) -> None:
    """Refuse a covariance that cannot allow for the dynamic correction."""
    if fit.settings.correction.name != "dynamic" or fit.correction is None:
        return
    choice = fit.settings.covariance
    ways = read_clusters(fit.panel, choice.options.get("groups"))
    if choice.name not in ("cluster", "bootstrap") or any(way.axis for way, _ in ways):
        raise OptionError(
            "The dynamic correction is a sum over entities, whose terms do not divide by period. "
            "Use cov_type='cluster' or 'bootstrap', by entity or by clusters of entities."
        )
    if choice.name == "bootstrap" and not fit.correction.converged:
        raise OptionError(
            "The dynamic correction found no root, and there the bootstrap's standard errors are "
            "far too small. Use cov_type='cluster'."
        )


def correction_notices(fit: Fit) -> Iterator[Notice]:
    """Yield how the dynamic correction ended."""
    assert fit.correction is not None
    total = outcome_lags(fit.panel.sample).persistence(fit.params)
    if not fit.final.converged:
        yield Notice(
            "The dynamic correction did not converge: the factors keep changing with the "
            "coefficients.",
            ConvergenceWarning,
            "Do not rely on these numbers. Use fewer factors, or raise maxiter.",
        )
    elif not fit.correction.converged:
        yield Notice(
            "The equation of the dynamic correction has no root. The estimate is its closest "
            f"approach, where the lags sum to {total:.3f}, and the standard errors are widened so "
            "that 95% intervals span what the score test accepts.",
            ConvergenceWarning,
            "This is common near a unit root, and with serially correlated errors. Add lags or "
            "trends, or take differences of the outcome.",
        )
    yield Notice(
        "The dynamic correction takes the errors to be serially uncorrelated, and the other "
        "regressors to be strictly exogenous."
    )


def serial_correlation_notices(fit: Fit) -> Iterator[Notice]:
    """Warn where the residuals of a root belie the dynamic correction's assumption."""
    found_root = fit.correction and fit.correction.converged
    if fit.settings.correction.name != "dynamic" or not found_root:
        return
    sample, groups = fit.panel.sample, fit.settings.covariance.options.get("groups")
    terms = serial_correlation_terms(sample, fit.final, fit.influence, fit.setup.estimator.effects)
    terms = read_clusters(fit.panel, groups)[0][0].totals(terms)
    # With two periods, or without noise, the terms are only rounding error.
    z = terms.sum() / (np.linalg.norm(terms) + 1e-14 * sum_of_squares(sample.y, sample.weights))
    if abs(z) > _SERIAL_Z:
        yield Notice(
            f"The residuals are serially correlated (z = {z:.1f}), so the corrected estimates are "
            "biased.",
            SpecificationWarning,
            "Add a further lag of the outcome and of each regressor.",
        )


def least_squares_notices(fit: Fit, sample: Sample) -> Iterator[Notice]:
    """Yield the bias of an uncorrected fit, from one solution with its factors held."""
    estimator, estimate = fit.setup.estimator, fit.estimate
    if fit.correction or not entity_series(sample, estimate, estimator.effects).size:
        return
    cause = "Fitting each entity's own " + ("loadings" if estimate.factors else "effects")
    if not isinstance(estimator, DynamicLeastSquares):
        remedy = "Use bias_correction='analytical' or 'jackknife', and few factors."
        yield from lagged_outcome_notices(fit, cause, remedy)
        return
    point, is_root = RecentredScore(sample, estimate, estimator.effects, estimator.lags).solve()
    bias = estimator.lags.summing @ fit.params - point.total
    size = f"by about {bias:.2g}" + ("" if is_root and not estimate.factors else " or more")
    names = [sample.names[k] for k in estimator.lags.columns]
    yield Notice(_bias(names, cause, size), SpecificationWarning, "Use bias_correction='dynamic'.")


def made_up_lag_notices(panel: Panel) -> Iterator[Notice]:
    if not panel.lagged_outcome:
        return
    for k, count in made_up_lags(panel.sample).items():
        if "lag(" not in (name := panel.sample.names[k]):
            yield Notice(
                f"{name!r} is a lagged outcome, but in {count:,} rows it reaches across a gap or "
                "is filled with zeros, which biases the estimates.",
                SpecificationWarning,
                "Write lag() in the formula, which goes by the calendar.",
            )


def biasing_lags(panel: Panel) -> list[str]:
    """Return the lags of the outcome that are taken to be exogenous, as regressor or instrument."""
    sample = panel.sample
    if sample.instruments is None:
        return list(panel.lagged_outcome)
    instrumented = {sample.names[k] for k in sample.instruments.endogenous}
    exogenous = sample.on_exogenous()
    names = [name for name in panel.lagged_outcome if name not in instrumented]
    names += [exogenous.names[k] for k in columns_lagging_outcome(exogenous)]
    return list(dict.fromkeys(names))


def lagged_outcome_notices(
    fit: Fit, cause: str, remedy: str = f"Use {LEAST_SQUARES_REMEDY}"
) -> Iterator[Notice]:
    """Yield the bias of any estimator, with Nickell's −(1 + ρ)/T for its order of size."""
    panel, sample = fit.panel, fit.panel.sample
    if sample.instruments is not None:
        remedy = "Instrument the lag by earlier values of an exogenous variable."
    elif sample.shared_cells and LEAST_SQUARES_REMEDY in remedy:
        remedy += " The dynamic correction needs aggregate='mean'."
    if names := biasing_lags(panel):
        total = 0.0 if irregular_lags(panel) else outcome_lags(panel.sample).persistence(fit.params)
        nickell = -(1 + np.clip(total, 0, 1)) * sample.shape[0] / sample.nobs
        size = f"by roughly {nickell:.1g}, as entity effects do, or by several times that"
        yield Notice(_bias(names, cause, size), SpecificationWarning, remedy)


def _bias(names: list[str], cause: str, size: str) -> str:
    if len(names) == 1:
        return f"{show_some(names)} is a lagged outcome. {cause} biases its coefficient {size}."
    return f"Each of {show_some(names)} is a lagged outcome. {cause} biases their sum {size}."
