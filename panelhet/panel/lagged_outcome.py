"""Recognising a regressor that is an earlier value of the outcome, however it was made."""

import numpy as np

from panelhet.core.arrays import Array, divide
from panelhet.core.grid import Grid

_LONGEST_LAG = 12
_TRIAL_ENTITIES, _TRIAL_PERIODS = 12, 60
# The share of variation that rounding may leave unexplained in a copy.
_MISFIT = 0.01


def columns_lagging_outcome(grid: Grid) -> list[int]:
    """Return the regressors that follow the outcome some periods later, up to scale and effects.

    A corner of the panel rules out nearly every regressor, and only the rest are compared in full.
    """
    n_entities, n_periods = grid.shape
    # The largest outcome is in the trial, in case it is zero nearly everywhere.
    row, column = divmod(int(grid.y.argmax()), n_periods)
    rows = np.append(np.arange(0, n_entities, -(-n_entities // _TRIAL_ENTITIES)), row)
    first = max(0, min(column - _TRIAL_PERIODS // 2, n_periods - _TRIAL_PERIODS))
    trial = rows[:, None], np.arange(first, min(first + _TRIAL_PERIODS, n_periods))
    seen = np.ones(grid.y[trial].shape, bool) if grid.weights is None else grid.weights[trial] > 0
    suspects = np.flatnonzero(_follows(grid.y[trial], grid.x[:, *trial], seen))
    return [int(k) for k in suspects if _follows(grid.y, grid.x[k][None], grid.observed)[0]]


def _follows(y: Array, x: Array, observed: Array) -> Array:
    # Changes, since levels of persistent series are alike at every lag.
    y_change, x_change, both = np.diff(y), np.diff(x), observed[:, 1:] & observed[:, :-1]
    # A regressor can also be the level whose change is the outcome, as in a growth regression.
    misfits = [_misfit(x_change, y[:, :-1], both)]
    for lag in range(1, min(_LONGEST_LAG, both.shape[1] - 1) + 1):
        comparable = both[:, lag:] & both[:, :-lag]
        misfits.append(_misfit(x_change[:, :, lag:], y_change[:, :-lag], comparable))
    # Smooth series that move together now also do so at a lag, but not better.
    return np.min(misfits, axis=0) < _MISFIT * _misfit(x_change, y_change, both)


def _misfit(x: Array, y: Array, cells: Array) -> Array:
    """Return one less the squared correlation, without the periods' means."""
    counts = cells.sum(axis=0)
    if np.maximum(counts - 1, 0).sum() < 6:
        return np.ones(len(x))
    panels = np.concatenate([x, y[None]]) * cells
    panels -= divide(panels.sum(axis=1), counts)[:, None] * cells
    flat = panels.reshape(len(panels), -1)
    squares = np.einsum("kn,kn->k", flat, flat)
    return 1 - divide((flat[:-1] @ flat[-1]) ** 2, squares[:-1] * squares[-1])
