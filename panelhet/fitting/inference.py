"""A fit's covariance, and the reasons to doubt it."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from panelhet.core.arrays import divide, sum_of_squares
from panelhet.core.index import PERIODS
from panelhet.core.inference.by_cell import freeman_weidner
from panelhet.core.inference.covariance import Clusters, Covariance
from panelhet.core.inference.diagnostics import effective_count
from panelhet.exceptions import OptionError, PanelDataError, show_some
from panelhet.fitting.anderson_rubin import OveridentificationTest, overidentification
from panelhet.fitting.clusters import read_clusters
from panelhet.fitting.covariances import sandwich
from panelhet.fitting.first_stage import first_stage_table, weak_instrument_notices
from panelhet.fitting.fit import Fit
from panelhet.fitting.idle_rows import active_rows
from panelhet.fitting.lagged_outcome import require_valid_covariance, serial_correlation_notices
from panelhet.fitting.notices import Notice
from panelhet.fitting.resampling import bootstrap

# When to doubt a standard error. These set warnings and notes, and move no number.
_FEW_CLUSTERS = 10
# Effective units behind one term. One block of two by two has four cells, and must fall below this.
_FEW_EFFECTIVE = 5
# Degrees of freedom by term keep clustered intervals honest down to about three clusters.
_FEW_ALLOWED_FOR = 3
# Parameters that take this share of the degrees of freedom shrink a standard error by 5%.
_MANY_TERMS = 0.1


@dataclass(frozen=True, eq=False)
class Inference:
    """A covariance, what a summary says of it, and what its user should hear."""

    covariance: Covariance
    detail: str | None = None
    notices: tuple[Notice, ...] = ()
    first_stage_f: dict[str, float] = field(default_factory=dict)
    overidentification: OveridentificationTest | None = None


def infer(fit: Fit) -> Inference:
    """Compute the covariance that the fit's settings ask for."""
    require_valid_covariance(fit)
    found = _compute(fit)
    if found.covariance.df < 1:
        raise PanelDataError(
            "No degrees of freedom are left for standard errors. "
            "Use a larger panel, or fewer factors or regressors."
        )
    _require_variation(fit, found.covariance)
    notices = [*found.notices, *_cautions(fit, found.covariance), *serial_correlation_notices(fit)]
    strength = {}
    if (stages := first_stage_table(fit)) is not None:
        notices += weak_instrument_notices(fit, stages)
        strength = stages["f_statistic"].to_dict()
    surplus = overidentification(fit)
    return replace(
        found, notices=tuple(notices), first_stage_f=strength, overidentification=surplus
    )


def _require_variation(fit: Fit, found: Covariance) -> None:
    """Refuse a standard error that is rounding error, as when one comparison fixes a term."""
    weights, estimate = fit.final.weights, fit.final
    noise = sum_of_squares(estimate.resid, weights) / estimate.df_after_effects
    expected = noise * sum_of_squares(
        estimate.influence, None if weights is None else divide(1.0, weights)
    )
    vanishing = np.flatnonzero(np.diag(found.matrix) < 1e-16 * expected)
    if len(vanishing):
        terms = show_some(fit.panel.sample.names[k] for k in vanishing.tolist())
        raise PanelDataError(
            f"The standard error of {terms} would be zero: "
            "the comparisons behind its estimate, often just one, are fitted exactly. "
            "Use cov_type='nonrobust', or data in which it varies in more units."
        )


def _cautions(fit: Fit, found: Covariance) -> Iterator[Notice]:
    """Yield the reasons, if any, why these standard errors may be too small."""
    fewest = min(found.n_clusters, default=_FEW_CLUSTERS)
    if fit.settings.covariance.name == "cluster" and (active := active_rows(fit)) is not None:
        for way, _ in read_clusters(fit.panel, fit.settings.covariance.options.get("groups")):
            fewest = min(
                fewest, len(np.unique(way.by_row(fit.estimate.observations.index)[active]))
            )
    if fewest < _FEW_CLUSTERS:
        fact = f"With only {fewest} clusters, standard errors are unreliable."
        yield Notice(fact, ValueWarning, "Use finer clusters, or another cov_type.")
    name, share = (
        fit.settings.covariance.name,
        fit.estimate.noise_trace / len(fit.estimate.observations),
    )
    if name == "HC0" and share < 1 - _MANY_TERMS:
        fact = (
            f"HC0 ignores that the effects take {1 - share:.0%} of the errors' variance, so its "
            "standard errors are too small."
        )
        yield Notice(fact, ValueWarning, "Use cov_type='robust' or 'cluster'.")
    if name != "nonrobust":
        if fewest >= _FEW_CLUSTERS and (thin := _thinly_supported(fit, found)):
            yield Notice(
                f"The estimate of {show_some(thin)} rests on very few units, as with a policy in "
                "one state, so its standard error may be far too small.",
                ValueWarning,
                "For a policy, use TreatmentEffects, whose intervals allow for one treated entity. "
                "Otherwise, compare it with cov_type='nonrobust'.",
            )
        allowed_for = found.df_terms is not None or name in ("HC1", "HC2", "HC3")
        n_terms, df = len(fit.params), fit.estimate.df_after_effects
        if not allowed_for and n_terms > max(_MANY_TERMS * df, 5):
            yield Notice(
                f"The regressors use {n_terms:,} of {df:,} "
                "degrees of freedom, which these standard errors do not allow for."
            )
    as_published = name.startswith("HC") or name == "freeman-weidner"
    if fit.allows_for_first_step and not as_published:
        yield Notice("Standard errors are widened for matching's first step.")
    if found.repaired:
        yield Notice(
            "The two-way covariance had negative eigenvalues; "
            "the larger one-way variance replaces them."
        )
    if found.shrunk:
        yield Notice(
            "A two-way standard error is well below a one-way one, which is usually noise; "
            "the larger is the safer to report."
        )


def _thinly_supported(fit: Fit, found: Covariance) -> list[str]:
    """Return the terms whose variance comes from a small part of the independent units."""
    panel, choice = fit.panel, fit.settings.covariance
    ways: list[Clusters | None] = [None]
    if choice.name == "driscoll-kraay":
        ways = [Clusters(PERIODS, np.arange(len(panel.periods)))]
    elif choice.name in ("cluster", "bootstrap"):
        ways = [way for way, _ in read_clusters(panel, choice.options.get("groups"))]
    thin = np.zeros(len(fit.params), dtype=bool)
    few = _FEW_ALLOWED_FOR if found.df_terms is not None and found.n_clusters else _FEW_EFFECTIVE
    for way in ways:
        count = len(panel.sample.observations) if way is None else way.count
        thin |= effective_count(fit.estimate, way) < min(few, count / 4)
    return [name for name, flagged in zip(panel.sample.names, thin, strict=True) if flagged]


def _compute(fit: Fit) -> Inference:
    name, estimate = fit.settings.covariance.name, fit.final
    if not len(fit.params):  # "y ~ 1"
        return Inference(Covariance(np.empty((0, 0)), estimate.df_resid))
    if name == "bootstrap":
        return Inference(*bootstrap(fit))
    if name != "freeman-weidner":
        # statsmodels' covariances are those of the regression alone, with the matches given.
        influence = fit.influence if name.startswith("HC") else fit.total_influence
        return Inference(*sandwich(fit, estimate, influence))
    if estimate.paper_df is None:
        which = "a fit with instruments" if fit.panel.sample.instruments else fit.setup.name
        raise OptionError(
            f"Freeman and Weidner give no standard error for {which}. Use cov_type='cluster'."
        )
    return Inference(freeman_weidner(estimate, fit.panel.sample, estimate.paper_df))
