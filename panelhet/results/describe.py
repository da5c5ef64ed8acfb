"""From a fit to the numbers and facts that results report."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from panelhet.core.absorbed import Absorbed, Cells
from panelhet.core.arrays import Array, combine, sum_of_squares
from panelhet.core.effects.sides import EFFECTS
from panelhet.core.effects.sparse_effects import SparseEffects
from panelhet.core.factors.least_squares import LeastSquares
from panelhet.core.regression import regress
from panelhet.core.sample import Sample
from panelhet.fitting.fit import Fit
from panelhet.fitting.inference import Inference
from panelhet.panel.event_studies import binned_ends, effects_by_period
from panelhet.panel.rows.keys import describe_periods
from panelhet.report.tables.description import Description
from panelhet.results.coefficients import Coefficients


def pooled_residuals(fit: Fit) -> Array:
    """Return the residuals at the reported coefficients, with the groups or factors held fixed."""
    final = fit.final
    if fit.params is final.params:
        return final.resid
    return final.resid - combine(fit.params - final.params, final.regressors)


def residuals(fit: Fit) -> Array:
    return fit.final.observations.values(pooled_residuals(fit))


def outcome(fit: Fit) -> Array:
    sample = fit.panel.sample
    return sample.observations.values(sample.pooled().y)


def heterogeneity(fit: Fit) -> Array:
    """Return the fitted h, absorbed terms included, by observation."""
    sample = fit.panel.sample
    return sample.observations.values(sample.pooled().y_minus_xb(fit.params)) - residuals(fit)


def cell_heterogeneity(fit: Fit) -> Array:
    """Return each cell's mean of `heterogeneity`."""
    sample = fit.panel.sample
    return sample.y_minus_xb(fit.params) - pooled_residuals(fit)[: sample.nobs]


def heterogeneity_at(fit: Fit, rows: Array, columns: Array, absorbed: Sequence[Any] = ()) -> Array:
    """Return h at these entities and periods, with NaN where it is unknown or a position is -1.

    ``absorbed`` has, for each absorbed term that varies by cell, the rows' own codes and values.
    """
    sample, estimator = fit.panel.sample, fit.setup.estimator
    # Beside absorbed terms, only a mean-group fit's own slopes give h more than one value a cell.
    varies = sample.absorbed_in_cells or fit.final.shared_cells is not sample.shared_cells
    sample = fit.panel.by_observation() if varies else sample
    rows, columns = (
        at if _varies_with(fit, axis) else np.maximum(at, 0)
        for axis, at in enumerate((rows, columns))
    )
    placed = (rows >= 0) & (columns >= 0)
    changed = {term: own for term, own in zip(sample.absorbed, absorbed, strict=False) if own}
    entity, time = rows * placed, columns * placed
    if not varies:
        cells = Cells(entity, time, sample.index.find(entity, time), changed)
        found = estimator.heterogeneity_at(cells, cell_heterogeneity(fit), sample, fit.final)
        return np.where(placed, found, np.nan)
    cells, fitted = Cells(entity, time, np.full(len(entity), -1), changed), heterogeneity(fit)
    by_cell = Absorbed(np.arange(sample.shape[0]), np.arange(sample.shape[1]))
    effects = SparseEffects([by_cell, *sample.absorbed], sample.index, sample.row_weights)
    found = estimator.heterogeneity_at(cells, fitted, sample, fit.final)
    if np.linalg.norm(effects.remove(fitted)) < 1e-7 * np.linalg.norm(outcome(fit)):
        found = np.where(np.isnan(found), effects.predict(fitted, cells), found)
    return np.where(placed, found, np.nan)


def _varies_with(fit: Fit, axis: int) -> bool:
    """Tell whether h needs the entity (0) or the period (1). If not, any one will stand in."""
    estimator = fit.setup.estimator
    if not isinstance(estimator, LeastSquares) or estimator.n_factors:
        return True
    return bool(EFFECTS[estimator.effects][axis]) or any(
        (term.entity_codes, term.period_codes)[axis].any()
        or (term.values is not None and term.values_by == axis)
        for term in (*fit.panel.sample.absorbed, *fit.panel.sample.absorbed_in_cells)
    )


def coefficients(fit: Fit, inference: Inference) -> Coefficients:
    panel, choice = fit.panel, fit.settings.covariance
    return Coefficients(
        panel.outcome_name,
        panel.sample.names,
        panel.terms,
        fit.params,
        fit.estimate.params,
        inference.covariance.matrix,
        choice.name,
        inference.covariance.df,
        choice.use_t,
        inference.covariance.df_terms,
    )


def describe(fit: Fit, inference: Inference) -> Description:
    panel, estimate, settings = fit.panel, fit.estimate, fit.settings
    counts = panel.sample.index.counts()
    groups = [estimate.operators.groups(axis) for axis in (0, 1)]
    n_groups = [int(side.max()) + 1 for side in groups if side is not None]
    name, instruments = settings.covariance.name, panel.sample.instruments
    surplus = inference.overidentification
    searched = estimate.convergence is not None
    corrected = fit.correction is None or fit.correction.converged
    notes = [*panel.notes, *fit.notes, *(notice.fact for notice in inference.notices)]
    if panel.n_aggregated is not None:
        notes.insert(0, f"The observations are cell means of {panel.n_aggregated:,} rows.")
    if settings.correction.n_halvings:
        notes.append(f"Random halvings in the jackknife: {settings.correction.n_halvings}.")
    elif settings.correction.name == "jackknife":
        notes.append("The jackknife's halves follow the order of the entities' labels.")
    return Description(
        outcome=panel.outcome_name,
        entity=panel.entity_name,
        time=panel.time_name,
        weights=panel.weights_name,
        nobs=len(panel.sample.observations),
        n_cells=panel.sample.nobs if panel.layout.shares_cells else None,
        n_entities=len(panel.entities),
        n_periods=len(panel.periods),
        periods_per_entity=(int(counts.min()), float(counts.mean()), int(counts.max())),
        df_resid=estimate.df_resid,
        n_groups=(n_groups[0], n_groups[1]) if n_groups else None,
        covariance=(name if name.startswith("HC") else name.title()) if len(fit.params) else None,
        covariance_detail=inference.detail,
        n_clusters=inference.covariance.n_clusters,
        df_inference=inference.covariance.df if settings.covariance.use_t else None,
        correction=settings.correction.name and settings.correction.name.title(),
        converged=estimate.converged and corrected if searched or not corrected else None,
        n_minima=(estimate.convergence and estimate.convergence.n_minima) or None,
        left_out=dict(panel.left_out),
        notes=tuple(notes),
        references=dict(panel.references),
        calendar=describe_periods(panel.source.time, panel.layout.periods),
        trends=panel.trends,
        absorbed=panel.absorb,
        instruments=() if instruments is None else instruments.names,
        first_stage_f=inference.first_stage_f,
        overidentification=surplus and (surplus.statistic, surplus.pvalue, surplus.df),
        binned_ends=binned_ends(panel),
        effects_by_period=effects_by_period(panel),
        events={term: list(columns.items()) for term, columns in panel.events.items()},
        **fit.setup.facts | _rsquared(fit),
    )


def _rsquared(fit: Fit) -> dict[str, Any]:
    """Compare the residual with the outcome after the same transformation."""
    sample, resid, weights = fit.panel.sample, pooled_residuals(fit), fit.final.weights
    outcome = resid + combine(fit.params, fit.final.regressors)
    pooled = (
        fit.setup.estimator.effects == "none"
        and not sample.absorbs
        and fit.estimate.factors is None
    )
    if pooled and _spans_constant(sample):
        outcome[: sample.nobs] -= np.average(outcome[: sample.nobs], weights=sample.weights)
    total = float(sum_of_squares(outcome, weights))
    share = 1 - float(sum_of_squares(resid, weights)) / total if total else None
    return {"rsquared": share if pooled else None, "rsquared_within": None if pooled else share}


def _spans_constant(sample: Sample) -> bool:
    """Tell whether the regressors hold an intercept, if only as a full set of dummies."""
    if not sample.names:
        return False
    pooled = sample.pooled()
    ones = replace(pooled, y=1.0 * (np.arange(len(pooled.y)) < sample.nobs))
    fitted = regress(ones, np.zeros(len(sample.x)), "").params
    return bool(np.abs(ones.y_minus_xb(fitted)).max() < 1e-8)
