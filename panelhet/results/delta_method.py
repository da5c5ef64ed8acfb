"""The value, gradient and standard error of a user's function of the coefficients."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.numdiff import approx_fprime
from statsmodels.tools.sm_exceptions import ValueWarning

from panelhet.core.arrays import Array
from panelhet.exceptions import OptionError, PanelDataError, show_some, warn
from panelhet.options import suggest

# The step that balances the truncation and rounding errors of a central difference.
_STEP = np.finfo(float).eps ** (1 / 3)
# An interval reaches about this many standard errors, so the function should be linear so far.
_REACH = 2
_PROBES = np.linspace(-_REACH, _REACH, 16)  # close enough together that one falls near any pole


def linearize(
    function: Callable[[pd.Series], Any], params: pd.Series, covariance: Array
) -> tuple[pd.Series, Array]:
    """Return the function's m values at the K coefficients, and its (m, K) Jacobian."""
    if not callable(function):
        raise OptionError(
            "delta_method takes a function of the coefficients, such as lambda b: b['x'] / b['z']."
        )

    def at(point: Array) -> pd.Series:
        try:
            with np.errstate(all="ignore"):
                return _as_series(function(pd.Series(point, params.index, copy=True)))
        except KeyError as error:
            name = error.args[0]
            raise OptionError(
                f"There is no term {name!r}. {suggest(name, params.index)}"
            ) from error

    values = at(params.to_numpy())
    # Steps in each coefficient's own unit, so that the answer does not depend on those.
    scales = np.maximum(params.abs(), np.sqrt(covariance.diagonal().clip(0)))
    steps = _STEP * scales.replace(0, 1).to_numpy()
    with np.errstate(invalid="ignore"):
        slopes = approx_fprime(params.to_numpy(), lambda b: at(b).to_numpy(), steps, centered=True)
    jacobian = np.reshape(slopes, (len(values), len(params)))
    if not (finite := np.isfinite(values) & np.isfinite(jacobian).all(axis=1)).all():
        raise PanelDataError(
            f"The function has no finite value or slope at the estimates, in its row "
            f"{show_some(values.index[~finite])}. Look for a division by zero, or the logarithm "
            "or root of a negative number."
        )
    if (flat := ~jacobian.any(axis=1)).any():
        warn(
            f"Row {show_some(values.index[flat])} of the function does not change with the "
            "coefficients, so its standard error of zero means nothing. Take the coefficients from "
            "the function's argument, and do not round them or search over a grid.",
            ValueWarning,
        )
    curved = ~flat & _is_curved(at, params.to_numpy(), covariance, values.to_numpy(), jacobian)
    if curved.any():
        warn(
            f"Row {show_some(values.index[curved])} of the function is far from linear within "
            f"{_REACH} standard errors of the estimates, so its standard error and interval are "
            "unreliable. This happens to a ratio or a turning point whose denominator is not "
            "clearly different from zero. Report the coefficients or their response curve instead.",
            ValueWarning,
        )
    return values, jacobian


def standard_errors(jacobian: Array, covariance: Array) -> Array:
    """Return the standard errors of m functions of the coefficients, from their (m, K) Jacobian."""
    return np.sqrt(((jacobian @ covariance) * jacobian).sum(axis=1).clip(0))


def _is_curved(
    at: Callable[[Array], pd.Series],
    params: Array,
    covariance: Array,
    values: Array,
    jacobian: Array,
) -> Array:
    """Mark the rows that stray from their tangent by more than their interval's half-width.

    Each coefficient moves across its own interval, and the others follow by their regression on it.
    """
    variances = covariance.diagonal()
    margins = _REACH * standard_errors(jacobian, covariance)
    curved = np.zeros(len(values), bool)
    for term in np.flatnonzero(jacobian.any(axis=0) & (variances > 0)):
        for shift in np.outer(_PROBES, covariance[term] / np.sqrt(variances[term])):
            try:
                found = at(params + shift).to_numpy()
            except (ArithmeticError, ValueError):  # as math.log raises, where np.log gives NaN
                found = np.full(len(values), np.nan)
            curved |= ~np.isclose(found, values + jacobian @ shift, rtol=_STEP, atol=margins)
    return curved


def _as_series(found: Any) -> pd.Series:
    if isinstance(found, Mapping):
        found = pd.Series(dict(found))
    try:
        numbers = np.atleast_1d(found)
    except ValueError:  # parts of unequal length
        numbers = np.array([])
    if numbers.ndim != 1 or numbers.dtype.kind not in "iuf" or not numbers.size:
        raise OptionError(
            "The function must return a real number, or a list, dict or Series of them, "
            f"not this {type(found).__name__}."
        )
    return pd.Series(numbers, found.index if isinstance(found, pd.Series) else None, float)
