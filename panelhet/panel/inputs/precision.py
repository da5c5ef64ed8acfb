"""The limits of floating point: extreme units, and single precision, as Stata saves numbers.

Rounding makes collinear columns look independent. The rank decision needs to know how far it can
move each regressor, so the regressors are computed once more from inputs that are rounded anew.
"""

from collections.abc import Iterable

import numpy as np

from panelhet.core.arrays import Array
from panelhet.exceptions import PanelDataError

# Single precision shows in so many values beyond doubt: a double passes for one in 2**29 cases.
_VALUES_EXAMINED = 64
# Written as text, a single has this many digits. Shorter numbers are more likely exact.
_SINGLE_DIGITS = range(7, 10)
# Rounding errors are summed into so many bins, which keeps the norm of any combination to 10%.
_BINS = 128
_LARGEST = 1e100  # floating point numbers end at 1e308, and variances hold squares


def require_moderate_unit(values: Array, name: str) -> None:
    """Refuse (n,) values whose squares would overflow, or vanish. Some rows show a unit."""
    size = np.abs(values[:: 1 + len(values) // 1000].astype(float)).max()
    if size > _LARGEST or 0 < size < 1 / _LARGEST:
        raise PanelDataError(
            f"{name} has values of about {size:.0e}, whose squares cannot be computed with. "
            "Change its units."
        )


def rounding_error(values: Array, rng: np.random.Generator) -> Array | None:
    """Draw errors like those of rounding (n,) values, if they have single precision.

    The values tell, not the dtype, which a CSV file or an ``astype`` has lost.
    """
    some = values[:: 1 + len(values) // (8 * _VALUES_EXAMINED)]
    some = some[np.isfinite(some) & ((some != np.round(some)) | (np.abs(some) > 2**24))]
    if not len(some := some[:_VALUES_EXAMINED]):
        return None
    with np.errstate(all="ignore"):
        singles, last_digit = some.astype(np.float32), np.zeros(())
        if np.array_equal(singles, some):
            if not (singles.view(np.uint32) & 0b111).any():  # short fractions, such as 2010.25
                return None
        else:
            if not all(
                float(str(short)) == full for short, full in zip(singles, some, strict=True)
            ):
                return None
            written = (np.format_float_scientific(single, trim="-") for single in np.abs(singles))
            digits = max(len(text.partition("e")[0].replace(".", "")) for text in written)
            if digits not in _SINGLE_DIGITS:
                return None
            last_digit = 10 ** (np.floor(np.log10(np.abs(values))) + 1 - digits)
        step = np.maximum(np.spacing(np.abs(values).astype(np.float32)), last_digit)
        return np.where(np.isfinite(step) & (values != 0), step, 0) * rng.uniform(
            -0.5, 0.5, len(step)
        )


def sketch(errors: Array) -> Array:
    """Shorten (n,) errors of random sign to a vector whose norm is their root mean square."""
    return np.bincount(np.arange(len(errors)) % _BINS, errors, _BINS) / np.sqrt(len(errors))


def rounding_of(columns: Iterable[tuple[str, Array]]) -> dict[str, Array]:
    """Return by name the `sketch` of each column that has single precision."""
    rng = np.random.default_rng(0)
    errors = ((name, rounding_error(values, rng)) for name, values in columns)
    return {name: sketch(found) for name, found in errors if found is not None}
