"""Pesaran's common correlated effects estimators."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from panelhet.core.absorbed import entity_effects, entity_slopes
from panelhet.core.arrays import Array, combine, divide, flip, lag_pairs
from panelhet.core.effects.additive import means, projection
from panelhet.core.effects.sides import absorbed_effects
from panelhet.core.effects.sparse_effects import SparseEffects
from panelhet.core.estimate import Estimate, Operators
from panelhet.core.estimator import Estimator, Solver
from panelhet.core.linear import Transformation, linear_estimate
from panelhet.core.regression import regress, within
from panelhet.core.sample import Sample
from panelhet.exceptions import PanelDataError, show_some


@dataclass(frozen=True, eq=False)
class SlopeOperators(Operators):
    """Makes the clustered covariance Pesaran's, which rests on the spread of entities' slopes.

    The estimate's remainder is then the residual at the mean-group coefficients. Where some entity
    has no slopes of its own (``own_slopes`` is false), it is the pooled residual.
    """

    tag = "slope operators"
    n_entities: int
    own_slopes: bool

    @property
    def entity_rank(self) -> int:
        return self.n_entities - 1

    def flipped(self) -> SlopeOperators:
        raise PanelDataError(
            "CCE's standard errors come from the spread of the entities' coefficients. Use "
            "cov_type='cluster' by entity or by clusters of entities, or cov_type='bootstrap'."
        )

    def entity_resid(self, remainder: Array, resid: Array) -> Array:
        return remainder

    def adjust(self, values: Array, clusters: Array | None) -> Array:
        count = self.n_entities if clusters is None else clusters.max() + 1
        return values * np.sqrt(count / (count - 1))

    def noise_variance(self) -> Array:
        return np.full((self.n_entities, 1), 1 - 1 / self.n_entities)

    def apply(self, values: Array, transposed: bool = False) -> Array:
        return values - values.mean(axis=0)

    @property
    def is_sandwich(self) -> bool:
        return not self.own_slopes

    def squared_correlation(self, first: Array, second: Array) -> float:
        return len(first) / self.entity_rank**2


def cross_section_averages(sample: Sample) -> Array:
    """Return the averages of the outcome, regressors and instruments, scaled, a row a period."""
    panels = sample.stacked()
    weights = np.ones((len(sample.y), 1)) if sample.weights is None else sample.weights
    averages = (panels * weights).sum(axis=1) / weights.sum(axis=0)
    return divide(averages.T - averages.mean(axis=1), np.sqrt((panels**2).mean(axis=(1, 2))))


def lagged_averages(sample: Sample, n_lags: int) -> Array:
    """Return the averages beside their lags on the calendar, with NaN where a period lacks one."""
    averages = cross_section_averages(sample)
    lagged = np.full((n_lags, *averages.shape), np.nan)
    for lag, earlier, later in lag_pairs(sample.calendar, n_lags):
        lagged[lag - 1, later] = averages[earlier]
    return np.hstack([averages, *lagged])


def own_slopes(fit: Estimate) -> Array:
    """Return each entity's coefficients, from the mean-group estimate."""
    return fit.params + len(fit.resid) * np.einsum("kit,it->ik", fit.influence, fit.y_minus_xb)


def _remove_common(sample: Sample, common: Array) -> tuple[Array, int]:
    """Regress each entity's series on the common ones; return residuals and rank."""
    panels = sample.stacked()
    scale = np.ones((1, sample.shape[1])) if sample.weights is None else np.sqrt(sample.weights)
    basis, lengths, _ = np.linalg.svd(scale[:, :, None] * common, full_matrices=False)
    kept = lengths > 1e-10 * lengths[:, :1]
    basis = basis * kept[:, None, :]
    # Means go first, so that a large level costs no digits.
    panels -= (panels * scale**2).sum(axis=2, keepdims=True) / (scale**2).sum(axis=1)[:, None]
    series = (panels * scale).transpose(1, 2, 0)
    resid = divide((series - basis @ (flip(basis) @ series)).transpose(2, 0, 1), scale)
    return resid, int(np.broadcast_to(kept, (len(sample.y), kept.shape[1])).sum())


def composition_share(sample: Sample) -> float:
    """Return how much of an average's variance over time is due to which entities it covers."""
    if sample.weights is None:
        return 0.0
    panels, weights = sample.stacked(), sample.weights
    levels = means(panels, weights, -1)
    of_levels, of_rest = (
        means(part, weights, -2).var(axis=-1) for part in (levels, panels - levels)
    )
    floor = 1e-12 * panels.var(axis=(1, 2))[:, None]
    return float(divide(of_levels, of_levels + of_rest + floor).max())


@dataclass(frozen=True, eq=False)
class CommonCorrelated(Estimator):
    """The "pooled" or the "mean-group" estimator. The entities' labels are for errors.

    ``averages`` has periods' places on the calendar, and for each the series to use in place of a
    sample's own averages. Their lags reach back before the sample, so halves and resamples keep them.
    """

    kind: str
    n_terms: int
    n_series: int  # the rank of the averages and any trends
    labels: Sequence[object] = ()
    averages: tuple[Array, Array] | None = None
    effects: str = "entity"

    @property
    def minimum(self) -> tuple[int, int]:
        # An intercept, the series, any slopes of its own, and one observation to spare.
        return self.n_series + 2 + self.n_terms * (self.kind == "mean-group"), 2

    def fit(self, sample: Sample, solver: Solver) -> Estimate:
        if self.averages is None:
            averages = cross_section_averages(sample)
        else:
            averages = self.averages[1][np.searchsorted(self.averages[0], sample.calendar)]
        labels = self.labels if len(self.labels) == len(sample.y) else ()
        return _fit_cce(sample, averages, self.kind, labels)


def _fit_cce(sample: Sample, averages: Array, kind: str, labels: Sequence[object]) -> Estimate:
    levels = within(sample, "entity").sample
    known, (n_terms, n_entities, _) = absorbed_effects(sample, "entity"), sample.x.shape
    common = np.column_stack([known.factors.dense(), averages])
    if not (known.others or known.loadings.rank):
        panels, rank = _remove_common(sample, common)
    elif kind == "pooled":
        remove, rank = projection(_absorbing(sample, common), "none")
        panels = remove(levels.stacked())
    else:
        by_entity = [replace(entity_effects(*sample.shape), values=term) for term in sample.x]
        effects = SparseEffects(
            [*_absorbing(sample, common).absorbed, *by_entity], sample.row_weights
        )
        panels, _ = _remove_common(
            replace(sample, y=effects.remove(sample.y, len(sample.absorbed))), common
        )
        rank = effects.rank - n_entities * n_terms
    free = sample.unstacked(panels)
    how = Transformation(
        SlopeOperators(n_entities, False), sample.nobs - rank, "the cross-section averages"
    )
    pooled = linear_estimate(levels, free, how)
    stages = tuple(replace(stage, remainder=stage.resid) for stage in pooled.first_stages)
    pooled = replace(pooled, remainder=pooled.resid, first_stages=stages)
    if sample.instruments is not None:
        return pooled
    basis = regress(free, np.zeros(n_terms), "").basis
    # In this basis the entities' cross-products add up to the identity, whatever the units.
    x = combine(basis.T, free.x).transpose(1, 0, 2)
    weighted = x if sample.weights is None else x * sample.weights[:, None, :]
    moments = weighted @ flip(x)
    singular = np.flatnonzero(np.linalg.eigvalsh(moments)[:, 0] < 1e-13 / n_entities)
    if len(singular) and kind == "mean-group":
        which = f" ({show_some(labels[row] for row in singular.tolist())})" if len(labels) else ""
        raise PanelDataError(
            f"The mean-group estimator needs each entity's own slopes, but in {len(singular)} "
            f"entities{which} a regressor does not vary beyond the cross-section averages. "
            "Leave those entities out, or use kind='pooled'."
        )
    if len(singular):
        return pooled
    own = basis @ np.linalg.solve(moments, weighted)
    slopes = np.einsum("ikt,it->ik", own, free.y)
    mean = slopes.mean(axis=0)
    pooled = replace(
        pooled, remainder=free.y_minus_xb(mean), operators=SlopeOperators(n_entities, True)
    )
    if kind == "pooled":
        return pooled
    dimension = pooled.df_after_effects - (n_entities - 1) * n_terms
    return replace(
        pooled,
        params=mean,
        influence=np.ascontiguousarray(own.transpose(1, 0, 2)) / n_entities,
        resid=free.y - np.einsum("ik,kit->it", slopes, free.x),
        dimension=dimension,
        noise_trace=dimension,
    )


def _absorbing(sample: Sample, common: Array) -> Sample:
    """Add each entity's loadings on the common series to the absorbed terms."""
    basis, lengths, _ = np.linalg.svd(common, full_matrices=False)
    own = entity_slopes(len(sample.y), basis[:, lengths > 1e-10 * lengths[0]])
    return replace(sample, absorbed=(*sample.absorbed, *own), memo=None)
