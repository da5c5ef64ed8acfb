"""Regressors that are nearly a lag of the outcome: rounded, winsorised, or of another vintage."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from panelhet.core.arrays import Array, divide
from panelhet.core.sample import Sample

LONGEST_LAG = 12  # a year of months, unless a formula names a longer one
# A part of the panel of this size measures a correlation to about .01, in under a millisecond.
_PERIODS, _CELLS = 60, 2_400
# The changes of a near lag correlate with the outcome's earlier changes at least so closely, over
# at least so many pairs. Two different variables seldom do once the periods' means are removed.
_LEAST_CORRELATION, _LEAST_PAIRS = 0.85, 30
# In levels, it differs from the lag by at most this share of its own interquartile range.
_LEVEL_GAP = 0.2
# Changes are clipped at this multiple of their mean size, since winsorising alters the largest.
_CLIP = 2
# Where the spreads of the changes differ by less than this factor, the units are the same.
_SAME_UNITS = 1.25
# Dummies and counts follow an outcome that jumps with them, and are no lags of it.
_FEW_VALUES = 10


class NearLag(NamedTuple):
    order: int
    scale: float
    correlation: float


def near_lags(sample: Sample) -> dict[int, NearLag]:
    """Find, by position, the regressors whose changes follow the outcome's. Exact lags do too."""
    part = _middle(sample)
    if not sample.names or part is None:
        return {}
    changes, usable = _changes(part)
    steps = part.calendar[1:]
    correlations, scales = _by_distance(changes[1:], changes[0], usable, steps)
    found: dict[int, NearLag] = {}
    misfits = 1 - correlations**2
    for k, order in enumerate((misfits[:, 1:].argmin(axis=1) + 1).tolist()):
        correlation, scale = correlations[k, order], scales[k, order]
        # Smooth series that move together now also do so at a lag, but not much better.
        is_close = abs(correlation) > _LEAST_CORRELATION and 2 * misfits[k, order] < misfits[k, 0]
        if is_close and len(np.unique(part.x[k])) > _FEW_VALUES:
            scale = 1.0 if 1 / _SAME_UNITS < scale < _SAME_UNITS else scale
            lag = NearLag(order, float(np.sign(correlation) * scale), float(abs(correlation)))
            found |= {k: lag} if _levels_agree(part, k, lag) else {}
    # Where another regressor drives the outcome, its own lags follow the outcome too.
    for other in set(range(len(part.x))) - set(found) if found else ():
        for k in list(found):
            rival = _by_distance(changes[1 + k][None], changes[1 + other], usable, steps)[0]
            if np.abs(rival[0, 1:]).max() > found[k].correlation:
                del found[k]
    return found


def _levels_agree(sample: Sample, k: int, lag: NearLag) -> bool:
    """A copy has the outcome's levels too, which a regressor that merely drives it has not."""
    index, steps = sample.index, sample.calendar
    period = np.searchsorted(steps, wanted := steps[index.time] - lag.order)
    earlier = np.where(steps[period] == wanted, index.find(index.entity, period), -1)
    x, y = sample.x[k, earlier >= 0], sample.y[earlier[earlier >= 0]]
    gap = x - y * (lag.scale if abs(lag.scale) == 1 else np.polyfit(y - y.mean(), x, 1)[0])
    return bool(stats.iqr(gap) <= _LEVEL_GAP * stats.iqr(x))


def _middle(sample: Sample) -> Sample | None:
    """Return the middle periods, of evenly spaced entities that are observed in them."""
    index, (n_entities, n_periods) = sample.index, sample.shape
    periods = np.arange(n_periods)[max(0, (n_periods - _PERIODS) // 2) :][:_PERIODS]
    entities, n_rows = np.arange(n_entities), n_entities * len(periods)
    if not index.is_dense:
        counts = index.counts((index.time >= periods[0]) & (index.time <= periods[-1]))
        entities, n_rows = np.flatnonzero(counts), int(counts.sum())
    if len(periods) < 3:
        return None
    return sample.take(index.take(entities[:: -(-n_rows // _CELLS)], periods))


def _changes(sample: Sample) -> tuple[Array, Array]:
    """Return (1 + K, N, T − 1) changes, clipped and less their periods' means, and where known."""
    observed = sample.index.to_grid(np.ones(sample.nobs))
    usable = observed[:, 1:] * observed[:, :-1] * (np.diff(sample.calendar) == 1)
    levels = sample.index.to_grid(np.vstack([sample.y, sample.x]))
    changes = np.diff(levels) * usable
    size = np.abs(changes).sum(axis=(1, 2), keepdims=True) / max(usable.sum(), 1)
    changes = np.clip(divide(changes, size), -_CLIP, _CLIP)
    changes -= divide(changes.sum(axis=1), usable.sum(axis=0))[:, None] * usable
    # What is left of a series that all entities share is rounding error.
    return np.where(np.abs(changes) > 1e-6, changes * size, 0), usable


def _by_distance(later: Array, earlier: Array, usable: Array, steps: Array) -> tuple[Array, Array]:
    """Correlate (K, N, T) with (N, T) at each distance from 0. Also give their ratio of spreads."""
    distances = steps[:, None] - steps
    is_near = (distances >= 0) & (distances <= LONGEST_LAG)
    at = (distances[is_near][:, None] == np.arange(LONGEST_LAG + 1)).astype(float)

    def sums(now: Array, before: Array) -> Array:
        return (np.swapaxes(now, -1, -2) @ before)[..., is_near] @ at

    own, other = np.sqrt(sums(later**2, usable)), np.sqrt(sums(usable, earlier**2))
    has_mean = usable.max(axis=0, keepdims=True)  # each period's mean uses up a pair
    enough = sums(usable, usable) - sums(has_mean, has_mean) >= _LEAST_PAIRS
    return divide(sums(later, earlier), own * other) * enough, divide(own, other)
