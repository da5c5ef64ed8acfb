"""Entities' paths over time, and their Gaussian prediction where cells are missing."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from panelhet.core.arrays import Array, members

_BLOCK_ENTRIES = 2**20  # of the small matrices that are inverted at once
_RIDGE = 1e-11  # relative; it decides only what the observed cells leave open


@dataclass(frozen=True, eq=False)
class Paths:
    """The outcomes of n entities in t periods. Unobserved cells hold any finite number."""

    y: Array  # (n, t)
    observed: Array  # (n, t) bool
    weights: Array  # (n,)
    steps: Array  # (t,) places on the calendar


class Predictor(Protocol):
    """What a method has learnt from the controls."""

    def predict(self, before: Paths, stop: int) -> Array:
        """Turn (n, s) paths of one cohort into (n, stop − s) predictions of the next periods.

        Entities of weight zero are placebos, and must not change the others' predictions.
        """


def precision_of(covariance: Array) -> Array:
    """Turn a (t − 1, t − 1) covariance of changes since the first period into a (t, t) precision.

    It ignores a path's level, as an entity effect would.
    """
    changes = np.eye(len(covariance) + 1)[1:]
    changes[:, 0] = -1
    return changes.T @ np.linalg.solve(covariance, changes)


def fill(deviations: Array, observed: Array, precision: Array) -> Array:
    """Put conditional means in the gaps of (..., n, t) deviations from the mean path."""
    return _conditioned(deviations, observed, precision)[0]


def centre(values: Array, observed: Array, precision: Array) -> tuple[Array, Array, Array]:
    """Estimate the mean path of (..., n, t) values by generalised least squares.

    Returns that (..., t) path, the filled (..., n, t) deviations from it, and the (t, t) mean
    conditional covariance of the filled cells.
    """
    # Taking out the observed means first keeps a large origin from costing digits.
    rough = (values * observed).sum(axis=-2) / np.maximum(observed.sum(axis=0), 1)
    deviations = values - rough[..., None, :]
    filled, uncertainty = _conditioned(deviations, observed, precision)
    if observed.all():
        return rough, filled, uncertainty
    information = precision - precision @ uncertainty @ precision
    step = filled.mean(axis=-2) @ precision @ np.linalg.pinv(information, 1e-9, hermitian=True)
    return rough + step, fill(deviations - step[..., None, :], observed, precision), uncertainty


def _conditioned(deviations: Array, observed: Array, precision: Array) -> tuple[Array, Array]:
    n, t = observed.shape
    uncertainty = np.zeros(t * t)
    if observed.all():
        return deviations, uncertainty.reshape(t, t)
    # The ridge pulls towards zero, so each path is first moved there.
    level = (deviations * observed).sum(axis=-1, keepdims=True) / observed.sum(axis=1)[:, None]
    filled = (deviations - level) * observed
    pull = filled @ precision
    ridge = _RIDGE * (precision.diagonal().mean() or 1.0)
    for rows, gaps in _by_number_of_gaps(observed):
        cells = gaps[:, :, None] * t + gaps[:, None, :]
        inverse = np.linalg.inv(precision.take(cells) + ridge * np.eye(gaps.shape[1]))
        filled[..., rows, gaps] = -(inverse @ pull[..., rows, gaps, None])[..., 0]
        uncertainty += np.bincount(cells.ravel(), inverse.ravel(), t * t)
    return filled + level, uncertainty.reshape(t, t) / n


def _by_number_of_gaps(observed: Array) -> Iterator[tuple[Array, Array]]:
    """Yield (b, 1) entities that have the same number k of gaps, and their (b, k) periods."""
    counts = observed.shape[1] - observed.sum(axis=1)
    for rows in members(counts):
        k = counts[rows[0]]
        if k:
            for part in np.array_split(
                rows, min(len(rows), 1 + len(rows) * k**2 // _BLOCK_ENTRIES)
            ):
                yield part[:, None], np.nonzero(~observed[part])[1].reshape(-1, k)
