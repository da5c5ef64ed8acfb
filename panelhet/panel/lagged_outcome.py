"""Recognising a regressor that is an earlier value of the outcome, however it was made."""

import numpy as np

from panelhet.core.grid import Array, Grid

_LONGEST_LAG = 12
_TRIAL_CELLS = 32


def columns_lagging_outcome(grid: Grid, cells: Array) -> list[int]:
    """Return the regressors that equal the outcome a fixed number of periods before.

    A few of the observed ``cells`` rule out nearly every pair of regressor and lag, and only what
    survives them is compared in full.
    """
    n_periods = grid.shape[1]
    y, x = grid.y.ravel(), grid.x.reshape(len(grid.x), -1)
    # The largest outcome is among the trials, in case it is zero nearly everywhere.
    spread = cells[(np.arange(_TRIAL_CELLS) * 0.618034 % 1 * len(cells)).astype(np.intp)]
    before = np.append(spread, y.argmax())
    lags = np.arange(1, min(_LONGEST_LAG, n_periods - 1) + 1)[:, None]
    comparable = before % n_periods + lags < n_periods
    after = np.where(comparable, before + lags, before)
    if grid.weights is not None:
        comparable &= (grid.weights.ravel()[after] > 0) & (grid.weights.ravel()[before] > 0)
    # Wide enough for a copy that was rounded or stored in single precision.
    tolerance = 1e-4 * (y[spread].max() / 2 - y[spread].min() / 2)
    differs = (np.abs(x[:, after] - y[before]) > tolerance) & comparable
    survivors = zip(*np.nonzero(~differs.any(axis=-1)), strict=True)
    return sorted({int(k) for k, lag in survivors if _is_lag(grid, k, lag + 1, tolerance)})


def _is_lag(grid: Grid, k: int, lag: int, tolerance: float) -> bool:
    both = grid.observed[:, lag:] & grid.observed[:, :-lag]
    before, after = grid.y[:, :-lag][both], grid.x[k, :, lag:][both]
    varies = len(before) > 2 and before.min() < before.max()
    return bool(varies and (np.abs(after - before) <= tolerance).all())
