"""Imputation by additive effects, fitted on all untreated rows (Borusyak, Jaravel and Spiess).

The jackknife leaves clusters out of the fit of the shared terms, and then fits every entity's own
terms again on what those leave.
"""

from collections.abc import Callable, Iterable

import numpy as np

from panelhet.core.absorbed import crossed
from panelhet.core.arrays import Array, divide, renumber, triangular_root
from panelhet.core.identification import orthonormal_basis, rounding_errors, spreads_of
from panelhet.core.treatment.additive_fit import AdditiveFit, Design, OwnFit, side_by_side
from panelhet.core.treatment.controls import deal_controls
from panelhet.core.treatment.data import Imputation, TreatmentData
from panelhet.exceptions import PanelDataError

_UNDETERMINED = 1e-6  # an error this large in the probe, whose terms are near 1, is not rounding


def impute(
    data: TreatmentData, progress: Callable[[range], Iterable[int]] = iter, jackknife: bool = True
) -> Imputation:
    """Predict the treated rows, and the placebo rows before them."""
    design, placebo = design_of(data), placebo_rows(data)
    outcomes = np.column_stack([data.y - data.y.mean(), design.probe()])
    fit, earlier = (AdditiveFit(design, fitted_weights(data, out)) for out in (False, placebo))
    (coefficients, found), found_earlier = fit.fit(outcomes), earlier.fit(outcomes)[1]
    errors, doubt = np.where(placebo[:, None], found_earlier, found).T
    rows = np.flatnonzero((data.treated | placebo) & (np.abs(doubt) < _UNDETERMINED))
    if not data.treated[rows].any():
        raise PanelDataError(
            "No treated row can be imputed. Each needs untreated rows of its own entity, enough "
            "for any trends, and untreated entities in its period and absorbed categories."
        )
    starts, cohort = np.unique(data.start[data.entity[rows]], return_inverse=True)
    controls = deal_controls(data, data.time[rows][data.treated[rows]].min())
    slopes = slice(len(coefficients) - len(data.x), None)

    n_folds = controls.fold.max() + 1 if jackknife else 0
    fold, steps = controls.fold[data.entity], np.zeros((2, n_folds, len(coefficients)))
    refits = zip(
        fit.steps_without(fold, found[:, 0]),
        earlier.steps_without(fold, found_earlier[:, 0]),
        strict=True,
    )
    for j in progress(range(n_folds)):
        steps[:, j] = next(refits)
    replicates, out_of_sample = np.tile(errors[rows], (n_folds, 1)), found[:, 0]
    if jackknife:
        for one, own_steps, at in (fit, steps[0], ~placebo), (earlier, steps[1], placebo):
            replicates[:, at[rows]] -= one.shifts(rows[at[rows]], own_steps)
        out_of_sample = out_of_sample - design.by_fold(steps[0], fold)
    stand_ins = controls.placebos[: len(controls.placebos) * jackknife]
    return Imputation(
        rows=rows,
        errors=errors[rows],
        treated=data.treated[rows],
        weights=np.ones(len(rows)) if data.weights is None else data.weights[rows],
        entity=data.entity[rows],
        cluster=data.cluster[rows],
        cohort=cohort,
        time=data.time[rows],
        replicates=replicates,
        placebos=_placebos(data, design, out_of_sample, starts, stand_ins),
        placebo_cluster=controls.placebo_cluster[: len(stand_ins)],
        beta=coefficients[slopes, 0],
        beta_replicates=(coefficients[:, 0] + steps[0])[:, slopes],
    )


def design_of(data: TreatmentData) -> Design:
    """Sort the terms into own and shared ones, and refuse covariates that are not identified."""
    ones = np.ones(len(data.y))
    own, shared = [ones], [(data.time, ones)]
    for codes, values in data.absorbed:
        codes, values = renumber(codes), ones if values is None else values
        owner = np.zeros(codes.max() + 1, int)
        owner[codes] = data.entity
        if not np.array_equal(owner[codes], data.entity):
            shared.append((codes, values))
            continue
        # A category within entities, such as entity by season: a column for each one's k-th.
        pair = crossed(owner, np.arange(len(owner)))
        place = (pair - np.searchsorted(np.sort(owner), owner))[codes]
        own += [values * (place == k) for k in range(place.max() + 1)]
    all_codes, all_values = zip(*sorted(shared, key=lambda term: -term[0].max()), strict=True)
    sizes = [int(codes.max()) + 1 for codes in all_codes]
    design = Design(data.entity, np.array(own), side_by_side(all_codes, all_values, sizes), sizes)
    if not len(data.x):
        return design
    # Covariates enter less their fit on the effects: the same model, but well conditioned.
    weights = fitted_weights(data)
    centred = data.x - np.average(data.x, 1, weights, keepdims=True)
    left = AdditiveFit(design, weights).fit(centred.T)[1]
    rounding = rounding_errors(data.rounding, data.names, weights.sum())
    root = triangular_root(left * np.sqrt(weights)[:, None])
    absorber, remedy = "the effects, in the untreated rows", "Remove it from the model."
    orthonormal_basis(root, spreads_of(data.x, weights), rounding, data.names, absorber, remedy)
    return design.beside(left.T)


def fitted_weights(data: TreatmentData, held_out: Array | bool = False) -> Array:
    """Return the (n,) weights of a fit: zero in treated rows, and in those of a mask."""
    return ~(data.treated | held_out) * (1.0 if data.weights is None else data.weights)


def placebo_rows(data: TreatmentData) -> Array:
    """Mark the later half of each treated entity's periods before treatment.

    Their placebo errors come from a fit in which treatment begins that much earlier.
    """
    start = data.start[data.entity]
    return _later_half(data.entity, data.time, start) & (start < len(data.steps))


def _later_half(entity: Array, time: Array, start: Array) -> Array:
    first = np.full(entity.max() + 1, time.max())
    np.minimum.at(first, entity, time)
    return np.asarray((2 * time >= first[entity] + start) & (time < start))


def _placebos(
    data: TreatmentData, design: Design, out_of_sample: Array, starts: Array, entities: Array
) -> Array:
    """Return the (cohorts, P, T) errors of P control entities, had they been in each cohort."""
    placebos = np.full((len(starts), len(entities), len(data.steps)), np.nan)
    if not len(entities):
        return placebos
    rows = np.flatnonzero(np.isin(data.entity, entities) & ~data.treated)
    entity, time = np.searchsorted(entities, data.entity[rows]), data.time[rows]
    own, weights = design.own[:, rows], fitted_weights(data)[rows]
    values, cell = np.c_[out_of_sample[rows], own.T], entity * len(data.steps) + time
    sizes = _UNDETERMINED * np.abs(own).max(axis=1)
    for paths, start in zip(placebos, starts, strict=True):
        before, held_out = time < start, _later_half(entity, time, start)
        later, earlier = (
            OwnFit(entity, own, weights * fitted).remove(values)
            for fitted in (before, before & ~held_out)
        )
        errors = np.where(held_out[:, None], earlier, later)
        # A prediction is determined where that of the own terms themselves is exact.
        counted = weights * (held_out | ~before) * (np.abs(errors[:, 1:]) <= sizes).all(axis=1)
        totals, sums = (np.bincount(cell, v, paths.size) for v in (counted, counted * errors[:, 0]))
        paths[:] = np.where(totals > 0, divide(sums, totals), np.nan).reshape(paths.shape)
    return placebos
