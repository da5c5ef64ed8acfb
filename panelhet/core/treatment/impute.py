"""Predict the untreated outcomes of treated entities from controls' paths, and refit for intervals.

The steps are the same for "shrinkage", "synthetic" and "interactive": take out the covariates,
learn from each pool of controls, predict each cohort, and repeat without each fold of clusters.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from panelhet.core.arrays import Array, combine, members
from panelhet.core.treatment.cells import Cells, Pool, control_pools, usable
from panelhet.core.treatment.controls import deal_controls
from panelhet.core.treatment.data import Imputation, TreatmentData
from panelhet.core.treatment.interactive import fit_interactive
from panelhet.core.treatment.paths import Paths, Predictor
from panelhet.core.treatment.shrinkage import fit_shrinkage
from panelhet.core.treatment.slopes import factor_slopes, generalised_slopes
from panelhet.core.treatment.synthetic import Synthetic
from panelhet.exceptions import PanelDataError, count_of

_LEAST_CONTROLS = 3  # in a period, beside one for each factor: a refit must keep two
_ENOUGH_CONTROLS = 10  # with this many never treated, the published methods use no others


def impute(
    data: TreatmentData,
    method: str,
    n_factors: int = 0,
    progress: Callable[[range], Iterable[int]] = iter,
    jackknife: bool = True,
) -> Imputation:
    """Fit "shrinkage", "synthetic" or "interactive"; ``progress`` wraps the range of refits."""
    if data.absorbed or (data.treated != (data.time >= data.start[data.entity])).any():
        raise PanelDataError(
            f'method="{method}" takes no trends, no absorbed terms and no treatment that turns '
            'off or differs within a cell. Use method="twoway".'
        )
    cells, wanted = Cells.of(data), data.treated & data.counted
    if not wanted.any():
        raise _nothing_to_impute(n_factors * (method == "interactive"))
    learn: Callable[[Paths], Predictor]
    if method == "interactive":
        learn = partial(fit_interactive, n_factors=n_factors)
        slopes = partial(factor_slopes, n_factors=n_factors)
    else:
        n_factors, n_treated, slopes = 0, cells.n_treated(), partial(generalised_slopes)
        learn = Synthetic if method == "synthetic" else partial(fit_shrinkage, n_treated=n_treated)
    enough = np.inf if method == "shrinkage" else _ENOUGH_CONTROLS
    pools = control_pools(cells, _LEAST_CONTROLS + n_factors, enough, n_factors + 2)
    if not pools:
        raise PanelDataError(
            f"There are too few controls. In a treated period, this method needs "
            f"{_LEAST_CONTROLS + n_factors} untreated entities, from two clusters or more, with "
            f"{n_factors + 2} untreated periods each. Add controls, or use "
            f'{"fewer factors or " * bool(n_factors)}method="twoway".'
        )
    controls = deal_controls(data, int(data.time[wanted].min()))
    beta, betas = np.empty(0), np.empty((controls.fold.max() + 1, 0))
    if len(data.x):
        beta, betas = slopes(data, cells, pools[0], controls.fold)
    betas = betas[: len(betas) * jackknife]

    ever = np.flatnonzero((cells.start < len(cells.steps)) & (cells.weights > 0).any(axis=1))
    cohorts = [ever[rows] for rows in members(cells.start[ever])]
    task = _Task(cells, pools, cohorts, learn, n_factors)

    def errors_in(rows: Array, predictions: Array, beta: Array) -> Array:
        return (
            data.y[rows] - beta @ data.x[:, rows] - predictions[data.entity[rows], data.time[rows]]
        )

    predictions = task.predict(beta, np.ones(len(cells.start), bool), ever[:0])[0]
    rows = np.flatnonzero(~np.isnan(predictions[data.entity, data.time]))
    if not data.treated[rows].any():
        raise _nothing_to_impute(n_factors)
    errors = errors_in(rows, predictions, beta)
    replicates = np.empty((len(betas), len(rows)))
    placebos = np.full((len(cohorts), len(controls.placebos), len(cells.steps)), np.nan)
    for j in progress(range(len(betas))):
        held_out = controls.fold[controls.placebos] == j
        predictions, placebos[:, held_out] = task.predict(
            betas[j], controls.fold != j, controls.placebos[held_out]
        )
        refitted = errors_in(rows, predictions, betas[j])
        replicates[j] = np.where(np.isnan(refitted), errors, refitted)
    return Imputation(
        rows=rows,
        errors=errors,
        treated=data.treated[rows],
        weights=np.ones(len(rows)) if data.weights is None else data.weights[rows],
        entity=data.entity[rows],
        cluster=data.cluster[rows],
        cohort=np.searchsorted(np.unique(cells.start[ever]), data.start[data.entity[rows]]),
        time=data.time[rows],
        replicates=replicates,
        placebos=placebos,
        placebo_cluster=controls.placebo_cluster,
        beta=beta,
        beta_replicates=betas,
    )


def _nothing_to_impute(n_factors: int) -> PanelDataError:
    return PanelDataError(
        f"No treated row can be imputed. A treated entity needs "
        f"{count_of(n_factors + 1, 'untreated period')} in which the controls are observed "
        f"too.{' Use fewer factors.' * bool(n_factors)}"
    )


@dataclass(frozen=True, eq=False)
class _Task:
    """What the fit and its refits share."""

    cells: Cells
    pools: list[Pool]
    cohorts: list[Array]  # entity codes, by rising start
    learn: Callable[[Paths], Predictor]
    n_factors: int

    def predict(self, beta: Array, may_teach: Array, held_out: Array) -> tuple[Array, Array]:
        """Learn from the entities in the (N,) mask, and predict Y − Xβ; NaN is no prediction.

        Returns the (N, T) predictions, and the (cohorts, P, T) errors of the held-out controls.
        """
        cells, least = self.cells, self.n_factors + 1
        y = cells.y - combine(beta, cells.x) if len(beta) else cells.y
        predictions = np.full(y.shape, np.nan)
        placebos = np.full((len(self.cohorts), len(held_out), y.shape[1]), np.nan)
        for pool in self.pools:
            teachers = pool.entities[may_teach[pool.entities]]
            teachers, periods = usable(cells, teachers, pool.periods, least, least + 1)
            if not len(periods):
                continue
            predictor = self.learn(self._paths(y, teachers, periods, np.ones(len(teachers))))
            for c, cohort in enumerate(self.cohorts):
                entities = np.r_[cohort, held_out]
                for origin, stop in self._spans(cohort, pool):
                    s, end = np.searchsorted(periods, [origin, stop])
                    known = cells.untreated[np.ix_(entities, periods[:s])].sum(axis=1) >= least
                    treated, fake = (
                        cohort[known[: len(cohort)]],
                        np.flatnonzero(known[len(cohort) :]),
                    )
                    weights = cells.weights[treated, origin:].sum(axis=1)
                    if s == end or not weights.any():
                        continue
                    both, weights = np.r_[treated, held_out[fake]], np.pad(weights, (0, len(fake)))
                    found = predictor.predict(self._paths(y, both, periods[:s], weights), end)
                    # Pools come latest first, so a larger one overwrites the periods it serves.
                    predictions[np.ix_(treated, periods[s:end])] = found[: len(treated)]
                    placebos[c][np.ix_(fake, periods[s:end])] = found[len(treated) :]
        return predictions, np.where(cells.untreated[held_out], y[held_out] - placebos, np.nan)

    def _spans(self, cohort: Array, pool: Pool) -> list[tuple[int, int]]:
        """Return the ranges of periods to predict from the periods before them.

        One is the treated periods. The other is the later half of the untreated ones, as if
        treatment had begun that much earlier, which gives placebo errors out of sample.
        """
        start = int(self.cells.start[cohort[0]])
        entered = int(np.median(self.cells.untreated[cohort].argmax(axis=1)))
        earlier = max((entered + start + 1) // 2, entered + self.n_factors + 1)
        spans = [(start, pool.stop)] * (start < pool.stop)
        return spans + [(earlier, start)] * (pool.first <= start < pool.stop and earlier < start)

    def _paths(self, y: Array, entities: Array, periods: Array, weights: Array) -> Paths:
        at = np.ix_(entities, periods)
        return Paths(y[at], self.cells.untreated[at], weights, self.cells.steps[periods])
