"""The largest sizes that are accepted. Each is checked before its memory or time is spent.

`options.check_count` applies those that bear an option's name. docs/limits.rst lists them all.
"""

from panelhet.exceptions import OptionError
from panelhet.memory import machine_memory

_BYTES_A_CELL = 48  # room for six float64 copies of a dummy

LIMITS = {
    "categories without C()": 200,
    "categories": 5_000,
    "regressors": 5_000,
    "dummy cells": 100_000_000,
    "sparse grid": 1_000_000,
    "texts as time": 200_000,
    "n_factors": 2_000,
    "half_factors": 2_000,
    "max_factors": 2_000,
    "n_proxies": 2_000,
    "n_neighbors": 2_000,
    "trends": 10,
    "average_lags": 100,
    "horizon": 1_000,
    "n_starts": 1_000,
    "n_halvings": 10_000,
    "n_folds": 1_000,
    "reps": 1_000_000,
    "n_jobs": 1_024,
    "values of one option": 500,
    "values of a response": 10_000,
    "points of a sensitivity grid": 2_000,
    "categories compared in pairs": 100,
    "n_regressors": 1_000,
    "numbers in a simulated panel": 100_000_000,
    "digits": 50,
    "width": 1_000_000,
}


def check_size(what: str, size: int, remedy: str) -> None:
    """Refuse a size above the limit for ``what``, a key of `LIMITS`."""
    if size > LIMITS[what]:
        raise OptionError(f"The limit for {what} is {LIMITS[what]:,}, not {size:,}. {remedy}")


def most_dummy_cells() -> int:
    """Return the limit for dummy cells, or as many as fit in memory if that is more."""
    return max(LIMITS["dummy cells"], (machine_memory() or 0) // _BYTES_A_CELL)
