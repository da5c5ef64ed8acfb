"""The steps of every fit, in order."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import replace

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from panelhet.core.effects.additive import projection
from panelhet.core.estimate import Correction, Estimate
from panelhet.core.sample import Sample
from panelhet.exceptions import PanelDataError, count_of, show_some
from panelhet.fitting.fit import Fit, Setup, estimate_and_correct
from panelhet.fitting.idle_rows import idle_row_notices
from panelhet.fitting.inference import Inference, infer
from panelhet.fitting.notices import Notice
from panelhet.fitting.settings import Settings
from panelhet.fitting.specification import specification_notices
from panelhet.fitting.threads import suitable_threads
from panelhet.memory import within_memory
from panelhet.panel.panel import Panel
from panelhet.panel.unidentified import explaining_terms

# With a smaller share of its cells, a panel's searches fail for want of data rather than of effort.
_SPARSE = 0.25
# Every fit holds each regressor at least four times: given, transformed, weighted and as influence.
LEAST_BYTES = 4 * 8


def run_fit(
    setup: Setup, settings: Settings, shared: Sample | None = None
) -> tuple[Fit, Inference, list[Notice]]:
    """Estimate, correct the bias, and compute the covariance. Warn of nothing.

    ``shared`` is the setup's sample, holding the work of other fits on the same rows.
    """
    options, panel = setup.options, setup.panel
    sample = panel.sample.sharing() if shared is None else shared
    settings = replace(settings, correction=options.check_correction(panel, settings.correction))
    with memory_for(setup, settings), suitable_threads(sample.shape), explaining_terms(panel):
        estimate, correction = estimate_and_correct(setup.estimator, sample, settings)
        fit = Fit(setup, settings, estimate, correction, notes=())
        halves = correction if settings.correction.name == "jackknife" else None
        searched = fit.final if fit.final.converged else estimate
        _require_finite(fit.params)
        notices = [
            *_search_notices(panel, searched, halves),
            *_bound_notices(fit, sample),
            *idle_row_notices(fit),
            *specification_notices(setup, sample),
            *options.notices(fit, sample),
        ]
        fit = replace(fit, notes=tuple(notice.fact for notice in [*setup.notices, *notices]))
        inference = infer(fit)
        _require_finite(inference.covariance.matrix)
    return fit, inference, [*notices, *inference.notices]


def memory_for(setup: Setup, settings: Settings) -> AbstractContextManager[None]:
    """Name the sizes of this fit that its memory grows with."""
    sample, choice, remedies = setup.panel.sample, settings.covariance, []
    for name in ("n_factors", "n_proxies", "n_neighbors"):
        if (count := getattr(setup.options, name, None) or 0) > 1:
            remedies.append(f"lower {name} from {count:,}")
    if len(sample.x) > 1:
        remedies.append("use fewer regressors, giving categories to absorb=")
    if choice.name != "cluster" or choice.options.get("groups") is not None:
        remedies.append("cluster by entity, the default")
    remedies.append("use fewer entities, or coarser periods with freq= and aggregate='mean'")
    task = (
        f"{setup.name} on {sample.nobs:,} rows ({sample.shape[0]:,} entities by "
        f"{sample.shape[1]:,} periods) with {count_of(len(sample.x), 'regressor')}"
    )
    least = LEAST_BYTES * sample.nobs * len(sample.x)
    return within_memory(task, f"To need less, {'; or '.join(remedies)}.", least)


def _require_finite(values: np.ndarray) -> None:
    if not np.isfinite(values).all():
        raise PanelDataError(
            "The estimates or their variances are beyond the range of floating point numbers. "
            "Change the units of the variables and the weights, so that they are nearer to 1."
        )


def _bound_notices(fit: Fit, sample: Sample) -> Iterator[Notice]:
    rows = fit.estimate.shared_cells
    if sample.absorbs and not (
        fit.estimate.df_is_exact
        and (rows is None or rows.count_is_exact)
        and projection(sample, fit.setup.estimator.effects).is_exact
    ):
        yield Notice(
            "The residual degrees of freedom are a lower bound: more of the absorbed categories "
            "may be redundant than could be counted."
        )


def _search_notices(panel: Panel, fit: Estimate, correction: Correction | None) -> Iterator[Notice]:
    """Yield what holds for any estimator: failures to converge, and penalties."""
    share = panel.sample.nobs / panel.sample.index.n_cells

    def remedy(usual: str) -> str:
        if share >= _SPARSE:
            return usual
        return (
            f"Only {share:.0%} of the entity-period cells are observed, which may be too few to "
            "learn h. Use coarser entities or periods, with aggregate='keep', or a part of the "
            "panel in which entities overlap for longer."
        )

    if fit.converged and fit.divergent_cells is not None:
        yield Notice(
            "The factors' fit of some missing cells grew without bound, so a small penalty holds "
            f"it. It matters most for {_culprits(panel, *fit.divergent_cells)}."
        )
    if not fit.converged:
        yield Notice(
            "The least squares search did not converge.",
            ConvergenceWarning,
            remedy("Raise maxiter or n_starts, or use fewer factors."),
        )
    if correction is not None and not correction.converged:
        yield Notice(
            "The least squares search did not converge in a half of the jackknife.",
            ConvergenceWarning,
            remedy("Raise maxiter, or use fewer factors."),
        )
    if correction is not None and correction.missing_cell_penalty:
        yield Notice("A small penalty holds the fit of missing cells in a half of the jackknife.")


def _culprits(panel: Panel, rows: np.ndarray, columns: np.ndarray) -> str:
    """Name the side on which fewer units hold all the cells."""
    entities, periods = np.unique(rows), np.unique(columns)
    if len(entities) <= len(periods):
        return f"{panel.entity_name} ({show_some(panel.entities[entities])})"
    return f"{panel.time_name} ({show_some(panel.periods[periods])})"
