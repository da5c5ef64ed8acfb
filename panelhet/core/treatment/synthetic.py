"""Synthetic difference-in-differences (Arkhangelsky et al. 2021), one cohort at a time."""

from functools import cached_property

import numpy as np
from scipy.optimize import nnls

from panelhet.core.arrays import Array
from panelhet.core.treatment.paths import Paths
from panelhet.core.treatment.shrinkage import Shrinkage, fit_shrinkage

_PERIOD_PENALTY = 1e-6  # the paper's, in noise deviations; it only makes the weights unique
# In a smaller cohort the weights follow each member's own path, so a placebo gets its own too.
_LARGE_COHORT = 10
_MAX_STEPS = 200  # of Newton's method, which seldom takes ten


class Synthetic:
    """The controls' paths, from which each cohort draws its weights on entities and periods."""

    def __init__(self, controls: Paths) -> None:
        self._controls = controls
        donors = self._filled(controls)
        self._donors = donors - donors[:, :1]
        self._root = np.asarray(np.linalg.qr(self._donors - self._donors.mean(axis=0), mode="r"))

    def predict(self, before: Paths, stop: int) -> Array:
        y, (n_donors, s) = self._filled(before), (len(self._donors), before.y.shape[1])
        donors = self._donors[:, :stop]
        noise = np.diff(donors[:, :s]).std(ddof=1) if n_donors * (s - 1) > 1 else 0.0
        noise = max(noise, 1e-6 * np.abs(donors[:, :s]).max()) or 1.0
        centred = (donors[:, :s] - donors[:, :s].mean(axis=1, keepdims=True)).T

        def synthetic_path(target: Array, n_treated: float) -> Array:
            penalty = np.sqrt(n_treated * (stop - s)) * noise**2 * s
            return simplex_ridge(centred, target - target.mean(), penalty) @ donors

        paths, shares = np.empty((len(y), stop)), before.weights / before.weights.sum()
        paths[:] = synthetic_path(shares @ y, 1 / (shares @ shares))
        if np.count_nonzero(shares) < _LARGE_COHORT:
            for i in np.flatnonzero(shares == 0):
                paths[i] = synthetic_path(y[i], 1)
        by_period = self._period_weights(s, stop, _PERIOD_PENALTY * noise * n_donors**0.5)
        return paths[:, s:] + ((y - paths[:, :s]) @ by_period)[:, None]

    def _period_weights(self, s: int, stop: int, ridge: float) -> Array:
        """Return (s,) weights on the simplex that best predict the controls' later means."""
        misses = self._root[:, :s] - self._root[:, s:stop].mean(axis=1, keepdims=True)
        misses = np.vstack([misses, ridge * np.eye(s)])
        # The loss is homogeneous in the weights, so one more row fixes their scale.
        system = np.vstack([misses / np.linalg.norm(misses, axis=0).min(), np.ones(s)])
        weights = nnls(system, np.eye(len(system))[-1], maxiter=100 * s)[0]
        return weights / weights.sum()

    def _filled(self, paths: Paths) -> Array:
        """The paper needs a balanced panel, so gaps are filled as the default would fill them."""
        return paths.y if paths.observed.all() else self._gap_model.filled(paths)

    @cached_property
    def _gap_model(self) -> Shrinkage:
        return fit_shrinkage(self._controls, 1)


def simplex_ridge(columns: Array, target: Array, penalty: float) -> Array:
    """Minimise |columns·w − target|² + penalty·|w|² over the simplex; columns is (p, n).

    At the minimum w is the projection of −columns'·r/penalty, where r is the residual. Newton's
    method finds those p unknowns, in time that is linear in n.
    """
    centre = columns.mean(axis=1)
    columns, target = (columns - centre[:, None]) / penalty**0.5, (target - centre) / penalty**0.5

    def dual(resid: Array) -> tuple[float, Array]:
        pull = -resid @ columns
        weights = _onto_simplex(pull)
        return resid @ (resid / 2 + target) + weights @ (pull - weights / 2), weights

    resid = np.zeros(len(target))
    value, weights = dual(resid)
    for _ in range(_MAX_STEPS):
        used = weights > 0
        active = columns[:, used]
        gradient = resid + target - active @ weights[used]
        active = active - active.mean(axis=1, keepdims=True)
        step = np.linalg.solve(active @ active.T + np.eye(len(resid)), gradient)
        for halvings in range(40):
            trial, weights = dual(resid - step)
            # The dual is quadratic while the same columns are used, so this step was exact.
            if not halvings and np.array_equal(weights > 0, used):
                return weights
            if trial < value:
                break
            step /= 2
        else:
            break
        resid, value = resid - step, trial
    return weights


def _onto_simplex(values: Array) -> Array:
    """Return the nearest vector of weights that are not negative and sum to one."""
    ordered = np.sort(values)[::-1]
    return np.maximum(values - np.max((ordered.cumsum() - 1) / np.arange(1, len(values) + 1)), 0)
