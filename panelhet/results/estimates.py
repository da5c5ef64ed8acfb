"""The table in which every estimate is reported with its uncertainty."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from panelhet.core.arrays import Array
from panelhet.options import check_alpha


def estimates_table(
    estimate: Array,
    std_error: Array,
    index: Any,
    alpha: float,
    df: Array | float = np.inf,
    max_bias: Array | float = 0.0,
) -> pd.DataFrame:
    """Return ``estimate``, ``std_error``, ``lower`` and ``upper``, with a row for each estimate.

    Intervals come from the t distribution with ``df`` degrees of freedom, for all rows or for
    each, and are ``max_bias`` wider on either side. Infinite ``df`` gives the normal.
    """
    check_alpha(alpha)
    margin = stats.t.isf(alpha / 2, df) * std_error + max_bias
    numbers = np.column_stack([estimate, std_error, estimate - margin, estimate + margin])
    return pd.DataFrame(numbers, index, ["estimate", "std_error", "lower", "upper"])
