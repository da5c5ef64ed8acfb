"""Pesaran's common correlated effects estimators."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from panelhet.core.absorbed import entity_effects, entity_slopes
from panelhet.core.arrays import Array, batches, combine, divide, flip, lag_pairs, weigh
from panelhet.core.effects.additive import entity_means, projection
from panelhet.core.effects.sides import absorbed_effects, all_terms
from panelhet.core.effects.sparse_effects import SparseEffects
from panelhet.core.estimate import Estimate, Operators
from panelhet.core.estimator import Estimator, Solver
from panelhet.core.index import ROWS
from panelhet.core.observations import Observations
from panelhet.core.regression import (
    Transformation,
    linear_estimate,
    regress,
    scaled_inverse,
    within,
    without_terms,
)
from panelhet.core.sample import Sample
from panelhet.exceptions import PanelDataError, show_some

# Pesaran's covariance and the usual clustered one differ only by the gap between the mean-group and
# the pooled estimate. Beyond this ratio, a few entities' erratic slopes have opened that gap.
_MOST_WIDENING = 2


@dataclass(frozen=True, eq=False)
class SlopeOperators(Operators):
    """Makes the clustered covariance Pesaran's, which rests on the spread of entities' slopes.

    The estimate's ``y_minus_xb`` is then the residual at the mean-group coefficients. Where some
    entity has no slopes of its own (``own_slopes`` is false), it is the pooled residual.
    """

    own_slopes: bool

    @property
    def entity_rank(self) -> int:
        return self.index.shape[0] - 1

    def flipped(self) -> SlopeOperators:
        raise PanelDataError(
            "CCE's standard errors come from the spread of the entities' coefficients. Use "
            "cov_type='cluster' by entity or by clusters of entities, or cov_type='bootstrap'."
        )

    def entity_resid(self, y_minus_xb: Array, resid: Array) -> Array:
        return y_minus_xb

    def leverage_gain(self) -> Array:
        return self.noise_variance() ** -0.5

    def noise_variance(self) -> Array:
        return np.full(len(self.index), 1 - 1 / self.index.shape[0])

    def adjust_clusters(self, values: Array, clusters: Array) -> Array:
        return values * np.sqrt(1 + 1 / clusters.max())

    def apply(self, matrix: Array, transposed: bool = False) -> Array:
        return matrix - matrix.mean(axis=0)

    def apply_by_row(self, values: Array) -> Array:
        periods = self.index.flipped()
        return values - periods.spread(periods.sums(values)) / self.index.shape[0]

    def apply_gram(self, values: Array) -> Array:
        return self.apply_by_row(values)

    @property
    def is_sandwich(self) -> bool:
        return not self.own_slopes

    def squared_correlation(self, first: Array, second: Array) -> float:
        return len(first) / self.entity_rank**2


def cross_section_averages(sample: Sample) -> Array:
    """Return the averages of the outcome, regressors and instruments, scaled, a row a period."""
    variables = sample.stacked()
    averages = entity_means(sample.index.flipped(), variables, sample.weights)
    sizes = np.sqrt((variables**2).sum(axis=1) / sample.index.n_cells)
    return divide(averages.T - averages.mean(axis=1), sizes)


def lagged_averages(sample: Sample, n_lags: int) -> Array:
    """Return the averages beside their lags on the calendar, with NaN where a period lacks one."""
    averages = cross_section_averages(sample)
    lagged = np.full((n_lags, *averages.shape), np.nan)
    for lag, earlier, later in lag_pairs(sample.calendar, n_lags):
        lagged[lag - 1, later] = averages[earlier]
    return np.hstack([averages, *lagged])


def own_slopes(fit: Estimate) -> Array:
    """Return each entity's coefficients, from the mean-group estimate."""
    rows = fit.observations
    moves = rows.index.sums(fit.observed_influence(), rows.values(fit.y_minus_xb))
    return fit.params + fit.index.shape[0] * moves.T


def _remove_common(sample: Sample, common: Array) -> tuple[Sample, int]:
    """Regress each entity's series on the common ones; return residuals and rank."""
    index, weights, variables = sample.index, sample.weights, sample.stacked()
    # Means go first, so that a large level costs no digits.
    variables -= index.spread(entity_means(index, variables, weights))
    if weights is None:
        basis = _bases(common)
        panels = index.to_grid(variables)
        panels -= panels @ basis @ basis.T
        return sample.unstacked(index.from_grid(panels)), len(panels[0]) * int(
            basis.any(axis=0).sum()
        )
    rank = 0
    for rows in batches(index.entity):
        scale = np.sqrt(weights[rows])[:, :, None]
        basis, series = _bases(scale * common[index.time[rows]]), scale * variables.T[rows]
        variables.T[rows] = divide(series - basis @ (flip(basis) @ series), scale)
        rank += int(basis.any(axis=1).sum())
    return sample.unstacked(variables), rank


def _bases(matrices: Array) -> Array:
    """Return orthonormal bases of (..., m, L) matrices, with zeros for each lost dimension."""
    basis, lengths, _ = np.linalg.svd(matrices, full_matrices=False)
    return basis * (lengths > 1e-10 * lengths[..., :1])[..., None, :]


def composition_share(sample: Sample) -> float:
    """Return how much of an average's variance over time is due to which entities it covers."""
    if sample.weights is None:
        return 0.0
    index, variables, weights = sample.index, sample.stacked(), sample.weights
    levels = index.spread(entity_means(index, variables, weights))
    of_levels, of_rest = (
        entity_means(index.flipped(), part, weights).var(axis=1)
        for part in (levels, variables - levels)
    )
    floor = 1e-12 * variables.var(axis=1)
    return float(divide(of_levels, of_levels + of_rest + floor).max())


@dataclass(frozen=True, eq=False)
class CommonCorrelated(Estimator):
    """The "pooled" or the "mean-group" estimator. The entities' labels are for errors.

    ``averages`` has periods' places on the calendar, and for each the series to use in place of a
    sample's own averages. Their lags reach back before the sample, so halves and resamples
    keep them.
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
        labels = self.labels if len(self.labels) == sample.shape[0] else ()
        return _fit_cce(sample, averages, self.kind, labels)


def _fit_cce(sample: Sample, averages: Array, kind: str, labels: Sequence[object]) -> Estimate:
    levels = within(sample, "entity").sample
    known, index = absorbed_effects(sample, "entity"), sample.index
    n_terms, n_entities = len(sample.x), sample.shape[0]
    common = np.column_stack([known.factors.dense(), averages])
    if not (known.others or known.loadings.rank or sample.absorbed_in_cells):
        (free, rank), is_exact = _remove_common(sample, common), True
    elif kind == "pooled":
        absorbing = _absorbing(sample, averages)
        remove, rank, is_exact = projection(absorbing, "none")
        free = levels.mapped(remove)
        if sample.absorbed_in_cells:
            free = without_terms(levels, list(absorbing.absorbed), rank)
    else:
        free, rank, is_exact = _beside_own_slopes(sample, averages, common)
    how = Transformation(
        SlopeOperators(index, sample.weights, False),
        sample.nobs - rank,
        "the cross-section averages",
        df_is_exact=is_exact,
    )
    pooled = linear_estimate(levels, free, how)
    stages = tuple(replace(stage, y_minus_xb=stage.resid) for stage in pooled.first_stages)
    pooled = replace(pooled, y_minus_xb=pooled.resid, first_stages=stages)
    if sample.instruments is not None or not n_terms:
        return pooled
    basis = regress(free, np.zeros(n_terms), "").basis
    # In this basis the entities' cross-products add up to the identity, whatever the units.
    rows, free = free.observations, free.pooled()
    variables = np.vstack([free.y, combine(basis.T, free.x)])
    on_y, moments = np.split(_by_entity(rows, variables)[:, 1:], [1], axis=2)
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
    inverses = basis @ np.linalg.inv(moments)
    slopes = (inverses @ on_y)[:, :, 0].T
    mean = slopes.mean(axis=1)
    at_mean = free.y_minus_xb(mean)
    if kind == "pooled" and _widening(pooled, at_mean) > _MOST_WIDENING:
        return pooled
    pooled = replace(
        pooled,
        y_minus_xb=at_mean,
        operators=SlopeOperators(index, sample.weights, True),
    )
    if kind == "pooled":
        return pooled
    df = pooled.df_after_effects - (n_entities - 1) * n_terms
    weighted = weigh(rows.values(variables[1:]), rows.weights)
    resid = rows.values(free.y) - np.einsum(
        "km,km->m", rows.index.spread(slopes), rows.values(free.x)
    )
    fit = replace(pooled, params=mean, df_after_effects=df, noise_trace=df)
    return fit.with_observed(rows.index.mix(inverses / n_entities, weighted), resid)


def _by_entity(rows: Observations, pooled: Array) -> Array:
    """Return each entity's weighted cross-products of these variables, over its observations."""
    values = rows.values(pooled)
    return rows.index.cross_products(weigh(values, rows.weights), values)


def _beside_own_slopes(sample: Sample, averages: Array, common: Array) -> tuple[Sample, int, bool]:
    """Fit the absorbed terms beside each entity's slopes, and take them from the outcome."""
    rows, n_slopes = sample.by_observation(), sample.shape[0] * len(sample.x)
    centred = rows.x - rows.index.spread(entity_means(rows.index, rows.x, rows.weights))
    slopes = [replace(entity_effects(*rows.shape), values=x, values_by=ROWS) for x in centred]
    terms = [*_absorbing(rows, averages).absorbed, *slopes]
    effects = SparseEffects(terms, rows.index, rows.row_weights)
    rows = replace(rows, y=effects.remove(rows.y, len(rows.absorbed)))
    free = _remove_common(rows if sample.shared_cells is None else rows.collapsed(), common)[0]
    return free, effects.rank - n_slopes, effects.rank_is_exact


def _widening(pooled: Estimate, at_mean: Array) -> float:
    """Return the largest ratio of Pesaran's standard error to the usual one, in any direction."""
    rows, influence = pooled.observations, pooled.observed_influence()
    usual, his = (rows.index.sums(influence, rows.values(e)) for e in (pooled.resid, at_mean))
    ratios = np.linalg.eigvals(scaled_inverse(usual @ usual.T, 1e-10) @ his @ his.T)
    return float(np.sqrt(np.abs(ratios).max()))


def _absorbing(sample: Sample, averages: Array) -> Sample:
    """Add each entity's level, and its loadings on the averages, to the absorbed terms."""
    # A series that repeated the trends would leave rounding error to be fitted as one more.
    beyond = absorbed_effects(sample, "entity").factors.remove(averages, -2)
    basis, lengths, _ = np.linalg.svd(beyond, full_matrices=False)
    own = entity_slopes(sample.shape[0], basis[:, lengths > 1e-10 * np.sqrt(len(basis))])
    return replace(sample, absorbed=(*all_terms(sample, "entity"), *own), memo=None)
