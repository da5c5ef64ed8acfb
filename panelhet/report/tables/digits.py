"""Numbers as text, with digits that suit their scale."""

import math
from collections.abc import Iterable

_MOST_DECIMALS = 7  # beyond this, or from _LARGE up, an exponent is easier to read
_LARGE = 1e9
_MOST_SIGNIFICANT = 9  # a perfect fit has a standard error that is only rounding


class Number(str):
    """A cell that holds a formatted number: it is never wrapped, and has a true minus in print."""


def count(value: float | None) -> Number | None:
    """Format a whole number, if there is one."""
    return None if value is None else Number(f"{round(value):,}")


def suitable_decimals(estimates: Iterable[float], std_errors: Iterable[float]) -> int:
    """Return the decimals that give the largest estimate three digits and each error two.

    The result is negative where the last digit that matters is left of the point.
    """
    sizes, errors = _exponents(estimates), _exponents(std_errors)
    if not sizes + errors:
        return 3
    largest = max(sizes + errors)
    # Numbers near one all get three decimals, so that most tables have the same in every row.
    decimals = 3 - largest if largest >= 0 else 2 - largest
    decimals = max([decimals, *(1 - exponent for exponent in errors)])
    return min(decimals, _MOST_SIGNIFICANT - 1 - largest)


def scaled(value: float, decimals: int) -> Number:
    """Format ``value`` to about ``decimals`` places. Only zero is ever shown as zero."""
    if value == 0 or not math.isfinite(value):
        return fixed(value, min(max(decimals, 0), 3))
    exponent = _exponents([value])[0]
    if round(value, max(decimals, 0)) == 0:
        decimals = -exponent
    if abs(value) >= _LARGE or (decimals > _MOST_DECIMALS and exponent < -3):
        return Number(f"{value:.{max(decimals + exponent, 1)}e}")
    return fixed(value, max(decimals, 0))


def fixed(value: float, decimals: int) -> Number:
    """Format ``value`` to exactly ``decimals`` places."""
    return Number(f"{value:z.{decimals}f}")


def p_value(value: float) -> Number:
    """Format a p-value."""
    return Number("<0.001") if value < 0.001 else fixed(value, 3)


def confidence_level(alpha: float) -> str:
    """Return "95%" for 0.05."""
    return f"{100 * (1 - alpha):.10g}%"


def _exponents(values: Iterable[float]) -> list[int]:
    return [math.floor(math.log10(abs(v))) for v in values if v != 0 and math.isfinite(v)]
