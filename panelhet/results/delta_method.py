"""The value and the gradient of a user's function of the coefficients."""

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


def linearize(
    function: Callable[[pd.Series], Any], params: pd.Series, bse: pd.Series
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
    steps = _STEP * np.maximum(params.abs(), bse).replace(0, 1).to_numpy()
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
    return values, jacobian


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
