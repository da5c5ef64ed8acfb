"""Covariances by resampling: whole entity groups with the groups fixed, or entities with refits."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from panelhet.core.arrays import Array, sum_by
from panelhet.core.estimate import Estimate
from panelhet.core.halves import subsample
from panelhet.core.sample import Sample
from panelhet.exceptions import PanelDataError

# Bounds the table of counts that a batch of group draws holds.
_BATCH_CELLS = 2**20


@dataclass(frozen=True, eq=False)
class GroupDraws:
    """Each group's score and its share of the normal equations: all that a resample needs."""

    scores: Array
    shares: Array

    @property
    def batch_size(self) -> int:
        return max(1, _BATCH_CELLS // len(self.scores))

    def __call__(self, rng: np.random.Generator, size: int) -> Array:
        """Return draws of β* − β̂, with NaN where a resample leaves a term without variation."""
        n_groups, n_terms = self.scores.shape
        picks = rng.integers(n_groups, size=(size, n_groups)) + n_groups * np.arange(size)[:, None]
        counts = np.bincount(picks.ravel(), minlength=picks.size).reshape(size, -1).astype(float)
        shares = (counts @ self.shares.reshape(n_groups, -1)).reshape(size, n_terms, n_terms)
        regular = np.abs(np.linalg.eigvals(shares)).min(axis=1) > 1e-10
        draws = np.full((size, n_terms), np.nan)
        sides = (counts @ self.scores)[regular, :, None]
        draws[regular] = np.linalg.solve(shares[regular], sides)[:, :, 0]
        return draws


def group_draws(fit: Estimate, influence: Array, groups: Array) -> GroupDraws:
    """Prepare to resample groups, given as one column, or as one for each half of the periods.

    The draws equal refits on the resampled groups. For a jackknife, whose halves regroup, they are
    the linear approximation of such refits.
    """
    cells, observations = fit.on_cells(), fit.observations
    resid = fit.operators.entity_resid(cells.y_minus_xb, cells.resid)
    resid = observations.values(np.append(resid, fit.y_minus_xb[len(resid) :]))
    own, regressors = fit.observed_influence(), observations.values(fit.regressors)
    index, scores, shares = observations.index, [], []
    in_half = (index.time >= index.shape[1] // 2) * (groups.shape[1] - 1)
    for column in range(groups.shape[1]):
        rows = in_half == column
        scores.append(index.sums(influence, resid * rows).T)
        shares.append(index.cross_products(own * rows, regressors))
    codes, n_terms = groups.T.ravel(), len(influence)
    by_group = sum_by(codes, np.vstack(scores))
    group_shares = sum_by(codes, np.vstack(shares).reshape(len(codes), -1))
    matched = np.bincount(codes) > 1
    by_group, group_shares = by_group[matched], group_shares[matched]
    return GroupDraws(by_group - by_group.mean(axis=0), group_shares.reshape(-1, n_terms, n_terms))


@dataclass(frozen=True, eq=False)
class EntityDraws:
    """Resamples clusters of entities, and calls ``refit`` on the panel of each resample."""

    sample: Sample
    clusters: Array
    minimum: tuple[int, int]
    refit: Callable[[Sample], Array]
    batch_size = 10

    def __call__(self, rng: np.random.Generator, size: int) -> Array:
        """Return draws of β*, with NaN where a resample cannot be fitted."""
        n_clusters = int(self.clusters.max()) + 1
        draws = np.full((size, len(self.sample.x)), np.nan)
        for draw in draws:
            counts = np.bincount(rng.integers(n_clusters, size=n_clusters), minlength=n_clusters)
            entities = np.repeat(np.arange(len(self.clusters)), counts[self.clusters])
            periods = np.arange(self.sample.shape[1])
            with suppress(PanelDataError):
                draw[:] = self.refit(subsample(self.sample, entities, periods, self.minimum).sample)
        return draws


def spread(batches: Iterable[Array]) -> tuple[Array, int]:
    """Return the covariance of the draws, and how many of them failed."""
    draws = np.vstack(list(batches))
    fitted = draws[~np.isnan(draws).any(axis=1)]
    if len(fitted) < max(2, len(draws) / 2):
        raise PanelDataError(
            f"Only {len(fitted)} of {len(draws)} resamples could be fitted: a term varies in too "
            "few entities, or the panel is too small. Use cov_type='cluster'."
        )
    return np.atleast_2d(np.cov(fitted.T)), len(draws) - len(fitted)
