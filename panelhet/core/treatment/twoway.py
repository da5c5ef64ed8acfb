"""Imputation by additive effects, fitted on all untreated rows (Borusyak, Jaravel and Spiess).

The terms are of two kinds. An entity's *own* terms are its level and any trends. The *shared* ones
are the period effects, other absorbed terms and the covariates. The jackknife leaves clusters out
of the shared terms' fit, and then fits every entity's own terms again on what those leave.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from panelhet.core.arrays import Array, divide, renumber
from panelhet.core.identification import check_identified
from panelhet.core.regression import triangular_root
from panelhet.core.treatment.additive_fit import AdditiveFit, Design, Term, is_determined
from panelhet.core.treatment.controls import deal_controls
from panelhet.core.treatment.data import Imputation, TreatmentData
from panelhet.exceptions import PanelDataError

_ABSORBED = 1e-7  # a covariate with less than this share of its norm left is rounding error


@dataclass(frozen=True, eq=False)
class TwoWay:
    """The regression on the untreated rows. ``design`` has the own terms first, and x last."""

    data: TreatmentData
    own_terms: list[Term]
    design: Design
    outcomes: Array  # (n, 2): y about its mean, and the design's probe
    weights: Array  # (n,)

    @classmethod
    def of(cls, data: TreatmentData) -> "TwoWay":
        weights = np.ones(len(data.y)) if data.weights is None else data.weights
        own: list[Term] = [(data.entity, None)]
        shared: list[Term] = [(data.time, None)]
        for codes, values in data.absorbed:
            codes = renumber(codes)
            owner = np.zeros(codes.max() + 1, int)
            owner[codes] = data.entity
            (own if np.array_equal(owner[codes], data.entity) else shared).append((codes, values))
        design = Design.of(own + sorted(shared, key=lambda term: -term[0].max()))
        if len(data.x):
            design = design.beside(_beyond(design, data.x, weights * ~data.treated, data.names))
        return cls(data, own, design, np.c_[data.y - data.y.mean(), design.probe()], weights)

    def fit(self, rows: Array) -> AdditiveFit:
        """Fit the untreated among the rows in a mask."""
        return AdditiveFit(self.design, self.weights * (rows & ~self.data.treated))

    def errors(self, fit: AdditiveFit) -> Array:
        """Return each row's error of prediction, with NaN where that is not identified."""
        return _where_determined(fit.errors(self.outcomes))

    def held_out(self, start: Array | int) -> Array:
        """Mark the later half of each entity's periods before ``start``, by row.

        Their placebo errors come from a fit in which treatment begins that much earlier.
        """
        data = self.data
        first = np.full(len(data.start), len(data.steps))
        np.minimum.at(first, data.entity, data.time)
        return np.asarray((2 * data.time >= first[data.entity] + start) & (data.time < start))

    def placebo_rows(self) -> Array:
        start = self.data.start[self.data.entity]
        return np.asarray(self.held_out(start) & (start < len(self.data.steps)))


def impute(
    data: TreatmentData, progress: Callable[[range], Iterable[int]] = iter, jackknife: bool = True
) -> Imputation:
    """Predict the treated rows, and the placebo rows before them."""
    model = TwoWay.of(data)
    everywhere, placebo = np.ones(len(data.y), bool), model.placebo_rows()
    fit = model.fit(everywhere)
    errors = np.where(data.treated, model.errors(fit), np.nan)
    if np.isnan(errors).all():
        raise PanelDataError(
            "No treated row can be imputed. Each needs untreated rows of its own entity, enough "
            "for any trends, and untreated entities in its period and absorbed categories."
        )
    errors[placebo] = model.errors(model.fit(~placebo))[placebo]
    rows = np.flatnonzero(~np.isnan(errors))
    starts, cohort = np.unique(data.start[data.entity[rows]], return_inverse=True)

    controls = deal_controls(data, data.time[rows][data.treated[rows]].min())
    fold = controls.fold[data.entity]
    n_folds = fold.max() + 1 if jackknife else 0
    own = Design.of(model.own_terms)
    own_fits = [
        AdditiveFit(own, model.weights * (~data.treated & used))
        for used in (everywhere, ~placebo)[: 2 * jackknife]
    ]
    replicates = np.empty((n_folds, len(rows)))
    betas = np.empty((n_folds, len(data.x)))
    out_of_sample = np.zeros_like(model.outcomes)
    for j in progress(range(n_folds)):
        left, betas[j] = _less_shared(model, fold != j)
        out_of_sample[fold == j] = left[fold == j]
        earlier = _less_shared(model, (fold != j) & ~placebo)[0]
        both = np.where(placebo[:, None], own_fits[1].errors(earlier), own_fits[0].errors(left))
        replicates[j] = _where_determined(both[rows])
    # A row that only one fold identifies has no replicate there.
    replicates = np.where(np.isnan(replicates), errors[rows], replicates)
    return Imputation(
        rows=rows,
        errors=errors[rows],
        treated=data.treated[rows],
        weights=model.weights[rows],
        entity=data.entity[rows],
        cluster=data.cluster[rows],
        cohort=cohort,
        time=data.time[rows],
        replicates=replicates,
        placebos=_placebos(model, out_of_sample, starts, controls.placebos)
        if jackknife
        else np.empty((0, 0, 0)),
        placebo_cluster=controls.placebo_cluster,
        beta=_beta(model, fit.coefficients(model.outcomes)),
        beta_replicates=betas,
    )


def _beyond(design: Design, x: Array, weights: Array, names: tuple[str, ...]) -> Array:
    """Return (K, n) covariates less their fit on the effects: the same model, well conditioned."""
    centred = x - x.mean(axis=1, keepdims=True)
    left = AdditiveFit(design, weights).errors(centred.T)
    squares = np.maximum(centred**2 @ weights, 1e-12 * (x**2 @ weights))
    root = triangular_root(left * np.sqrt(weights)[:, None])
    absorber, remedy = "the effects, in the untreated rows", "Remove it from the model."
    check_identified(root, _ABSORBED * np.sqrt(squares), names, absorber, remedy)
    return left.T


def _where_determined(errors: Array) -> Array:
    """Turn (n, 2) errors of the outcome and of the probe into those of the outcome, or NaN."""
    return np.where(is_determined(errors[:, 1]), errors[:, 0], np.nan)


def _beta(model: TwoWay, coefficients: Array) -> Array:
    return coefficients[len(coefficients) - len(model.data.x) :, 0]


def _less_shared(model: TwoWay, rows: Array) -> tuple[Array, Array]:
    """Return the (n, 2) outcomes less the shared terms as these rows fit them, and β."""
    coefficients = model.fit(rows).coefficients(model.outcomes)
    coefficients[: sum(model.design.sizes[: len(model.own_terms)])] = 0
    return model.outcomes - model.design.matrix @ coefficients, _beta(model, coefficients)


def _placebos(model: TwoWay, out_of_sample: Array, starts: Array, entities: Array) -> Array:
    """Return the (cohorts, P, T) errors of P control entities, had they been in each cohort."""
    data, n_periods = model.data, len(model.data.steps)
    rows = np.flatnonzero(np.isin(data.entity, entities) & ~data.treated)
    # One copy of these rows for each cohort and for each of its two fits, all fitted at once.
    before = data.time[rows] < starts[:, None]
    held_out = np.array([model.held_out(start)[rows] for start in starts])
    fitted = np.stack([before, before & ~held_out])
    copies = np.repeat(np.arange(2 * len(starts)), len(rows))
    at = np.tile(rows, 2 * len(starts))
    design = Design.of(
        [
            (copies * (codes.max() + 1) + codes[at], None if values is None else values[at])
            for codes, values in model.own_terms
        ]
    )
    fit = AdditiveFit(design, model.weights[at] * fitted.ravel())
    later, earlier = _where_determined(fit.errors(out_of_sample[at])).reshape(fitted.shape)
    errors = np.where(held_out, earlier, np.where(before, np.nan, later))

    place = np.searchsorted(entities, data.entity[rows])
    shape = len(starts), len(entities), n_periods
    cells = np.ravel_multi_index((np.arange(len(starts))[:, None], place, data.time[rows]), shape)
    weights = model.weights[rows] * ~np.isnan(errors)
    totals, sums = (
        np.bincount(cells.ravel(), values.ravel(), np.prod(shape)).reshape(shape)
        for values in (weights, weights * np.nan_to_num(errors))
    )
    return np.where(totals > 0, divide(sums, totals), np.nan)
