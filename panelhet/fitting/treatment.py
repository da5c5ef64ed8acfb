"""The steps of a fit of treatment effects, and what its user should hear."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning
from tqdm import tqdm

from panelhet.core.arrays import Array
from panelhet.core.identification import NotIdentified
from panelhet.core.treatment import twoway
from panelhet.core.treatment.averages import average
from panelhet.core.treatment.clustered import clustered_average, clustered_covariance
from panelhet.core.treatment.data import DEFAULT_FOLDS, Averages, Imputation, TreatmentData
from panelhet.core.treatment.impute import impute
from panelhet.exceptions import PanelDataError, count_of, show_some
from panelhet.fitting.fit import Setup
from panelhet.fitting.notices import Notice
from panelhet.fitting.threads import suitable_threads
from panelhet.fitting.treatment_rows import TreatmentRows
from panelhet.panel.adoption import Adoption
from panelhet.panel.panel import Panel
from panelhet.panel.unidentified import OR_DROP

# With fewer treated clusters, their own spread says too little about their noise.
_FEW_TREATED = 10
_SECONDS_BEFORE_BAR = 3


@dataclass(frozen=True, eq=False)
class TreatmentFit:
    """An imputation, and the rows behind it."""

    setup: Setup  # its options are those of TreatmentEffects
    cov_type: str
    cluster: Array | None  # (n,) codes; None for the entities
    covariates: tuple[str, ...]  # those of the panel that the untreated rows identify
    imputation: Imputation

    @property
    def panel(self) -> Panel:
        return self.setup.panel

    @property
    def adoption(self) -> Adoption:
        return vars(self.setup.options)["adoption"]

    @cached_property
    def rows(self) -> TreatmentRows:
        rows = TreatmentRows.of(self.panel, self.adoption, self.cluster)
        return replace(rows, data=_with_covariates(rows.data, self.covariates))

    def average(self, groups: Array) -> Averages:
        """Average the imputation's errors by (m,) codes, of which -1 is in no group."""
        with suitable_threads(self.panel.sample.shape):
            if self.cov_type == "cluster":
                return clustered_average(self.rows.data, self.imputation, groups)
            return average(self.imputation, groups)

    def parameters(self) -> tuple[Array, Array, Array]:
        """Return the average effect and β, their covariance, and the degrees of freedom of each."""
        found = self.imputation
        shares = _shares_in_att(found)
        params = np.r_[shares @ found.errors, found.beta]
        if self.cov_type == "cluster":
            df = np.full(len(params), self.rows.data.n_clusters - 1.0)
            return params, clustered_covariance(self.rows.data, found), df
        replicates = np.c_[found.replicates @ shares, found.beta_replicates]
        deviations, n_folds = replicates - replicates.mean(axis=0), len(replicates)
        covariance = (n_folds - 1) / n_folds * deviations.T @ deviations
        # The treated entities' own noise is in the effect's variance, and not in the jackknife.
        overall = self.average(found.treated - 1)
        if np.isnan(overall.variance[0]):
            raise PanelDataError(
                "One cluster is treated, and no control is observed in the same periods to show "
                "how noisy it may be, so there is no standard error. Add such controls."
            )
        covariance[0, 0] = overall.variance[0]
        return params, covariance, np.r_[overall.df, np.full(len(found.beta), n_folds - 1)]


def fit_treatment(
    setup: Setup,
    cov_type: str,
    cluster: Array | None,
    n_folds: int,
    progress: bool | None,
) -> tuple[TreatmentFit, list[Notice]]:
    """Impute the untreated outcomes of the treated. Warn of nothing."""
    options: Any = setup.options
    panel = setup.panel
    if not np.ptp(panel.sample.y):
        raise PanelDataError(f"{panel.outcome_name} has one value in all rows. Check the outcome.")
    rows = TreatmentRows.of(panel, options.adoption, cluster)
    bar = partial(
        tqdm,
        desc="jackknife",
        delay=0 if progress else _SECONDS_BEFORE_BAR,
        disable=progress is False or cov_type == "cluster",
    )
    with suitable_threads(panel.sample.shape):
        data = _identified(replace(rows.data, n_folds=n_folds), drop=panel.collinear == "drop")
        try:
            imputation = _impute(
                data, options.method, options.n_factors, bar, cov_type == "jackknife"
            )
        except PanelDataError as error:
            raise PanelDataError(f"{error}{options.adoption.hint}") from None
    fit = TreatmentFit(setup, cov_type, cluster, data.names, imputation)
    vars(fit)["rows"] = replace(rows, data=data)  # already made
    return fit, [*_left_out_notices(fit), *_interval_notices(fit)]


def point_estimates(data: TreatmentData, method: str, n_factors: int | None) -> pd.Series:
    """Return the average effect, and the coefficients of the covariates that are identified."""
    data = _identified(data, drop=True)
    found = _impute(data, method, n_factors, iter, jackknife=False)
    return pd.Series([_shares_in_att(found) @ found.errors, *found.beta], ["ATT", *data.names])


def _impute(
    data: TreatmentData,
    method: str,
    n_factors: int | None,
    progress: Callable[[range], Iterable[int]],
    jackknife: bool,
) -> Imputation:
    if method == "twoway":
        return twoway.impute(data, progress, jackknife)
    return impute(data, method, n_factors or 0, progress, jackknife)


def _shares_in_att(found: Imputation) -> Array:
    return np.asarray(found.weights * found.treated / found.weights[found.treated].sum())


def _identified(data: TreatmentData, drop: bool) -> TreatmentData:
    """Refuse, or drop, the covariates whose coefficients the untreated rows cannot tell."""
    try:
        if data.names:
            twoway.design_of(data)
    except NotIdentified as error:
        lost = error.absorbed + error.collinear
        if drop:
            return _identified(_with_covariates(data, set(data.names) - set(lost)), drop)
        if own := [n for n in lost if not data.x[data.names.index(n), ~data.treated].any()]:
            raise PanelDataError(
                f"{show_some(own)} is zero in every untreated row, so it is part of the treatment "
                "and cannot be a covariate. Without covariates, the formula is 'y ~ 1'. For "
                "effects by group or event time, use the results' effects(by=...)."
            ) from None
        raise PanelDataError(f"{error} {OR_DROP}") from None
    return data


def _with_covariates(data: TreatmentData, names: tuple[str, ...] | set[str]) -> TreatmentData:
    kept = [k for k, name in enumerate(data.names) if name in names]
    return replace(data, x=data.x[kept], names=tuple(data.names[k] for k in kept))


def _left_out_notices(fit: TreatmentFit) -> Iterator[Notice]:
    panel, data = fit.panel, fit.rows.data
    if dropped := [name for name in panel.sample.names if name not in fit.covariates]:
        yield Notice(
            f"Columns left out as unidentified in the untreated rows: {', '.join(dropped)}."
        )
    lost = data.treated.copy()
    lost[fit.imputation.rows] = False
    if not lost.any():
        return
    imputed = data.treated & ~lost
    # A period is to blame only if it fails an entity that can be imputed in another.
    can_be_imputed = np.isin(data.entity, data.entity[imputed])
    periods = np.setdiff1d(data.time[lost & can_be_imputed], data.time[imputed])
    elsewhere = lost & (~data.counted | ~np.isin(data.time, periods))
    entities = np.setdiff1d(data.entity[elsewhere], data.entity[imputed])
    others = np.unique(data.entity[elsewhere & ~np.isin(data.entity, entities)])

    def named(codes: Array, labels: pd.Index, *unit: str) -> str:
        return f"{count_of(len(codes), *unit)} ({show_some(labels[codes])})"

    always = ~np.isin(entities, data.entity[~data.treated])
    of_entities = panel.entities, "entity", "entities"
    causes = [
        ("{}, for want of controls", periods, (panel.periods, "period")),
        ("{}, never seen untreated", entities[always], of_entities),
        ("{}, for want of untreated periods or controls", entities[~always], of_entities),
        ("some rows of {}, for want of controls", others, of_entities),
    ]
    parts = [text.format(named(codes, *units)) for text, codes, units in causes if len(codes)]
    yield Notice(
        f"Of {count_of(data.treated.sum(), 'treated row')}, {lost.sum():,} cannot be imputed and "
        f"are left out of every average: {'; '.join(parts)}.",
        ValueWarning,
        "Leave them out with subset= to silence this." + fit.adoption.hint,
    )


def _interval_notices(fit: TreatmentFit) -> Iterator[Notice]:
    found = fit.imputation
    size = found.cohort.max() + 1
    pairs = np.unique((found.cluster * size + found.cohort)[found.treated])
    n_treated = len(np.unique(pairs // size))
    few = f"With {count_of(n_treated, 'treated cluster')}"
    if fit.cov_type == "jackknife":
        if fit.rows.data.n_folds != DEFAULT_FOLDS:
            yield Notice(f"The jackknife has {len(found.replicates):,} folds.")
        if n_treated < _FEW_TREATED:
            yield Notice(
                f"{few}, the interval draws on the controls' placebo errors. It may be too narrow "
                "if the treated are noisier than the controls."
            )
    elif n_treated < _FEW_TREATED:
        yield Notice(
            f"{few}, clustered standard errors miss much of their noise, and are too small.",
            ValueWarning,
            "Use cov_type='jackknife'.",
        )
    elif n_alone := np.count_nonzero(np.bincount(pairs % size) == 1):
        yield Notice(
            f"Clustered standard errors miss the noise of a cohort with one cluster ({n_alone} "
            "here), so they are too small for effects that rest on such a cohort."
        )
