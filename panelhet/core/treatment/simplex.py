"""The weights of synthetic difference-in-differences (Arkhangelsky et al. 2021)."""

import numpy as np

from panelhet.core.arrays import Array

_MAX_STEPS = 200


def onto_simplex(values: Array) -> Array:
    """Return the nearest vector of weights that are not negative and sum to one."""
    ordered = np.sort(values)[::-1]
    return np.maximum(values - np.max((ordered.cumsum() - 1) / np.arange(1, len(values) + 1)), 0)


def simplex_ridge(columns: Array, target: Array, penalty: float) -> Array:
    """Minimise |columns·w − target|² + penalty·|w|² over the simplex; columns is (p, n).

    At the minimum w is the projection of −columns'·r/penalty, where r is the residual. Newton's
    method finds those p unknowns, in time that is linear in n.
    """
    centre = columns.mean(axis=1)
    columns, target = (columns - centre[:, None]) / penalty**0.5, (target - centre) / penalty**0.5

    def dual(resid: Array) -> tuple[float, Array]:
        pull = -resid @ columns
        weights = onto_simplex(pull)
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
