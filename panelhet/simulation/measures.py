"""How well an estimator did over the replications, and how exactly the run tells."""

import math

import numpy as np
import pandas as pd
from scipy.special import ndtr

from panelhet.core.arrays import Array

MEASURES = ["bias", "sd", "mean_se", "cdf", "coverage", "mc_cover", "rmse"]
_UNKNOWN = math.nan, math.nan


def measure(draws: pd.DataFrame, truth: float) -> dict[str, tuple[float, float]]:
    """Return each measure of one estimator's successful fits, with its Monte Carlo error."""
    error = draws["estimate"].to_numpy() - truth
    std_error, lower, upper = draws[["std_error", "lower", "upper"]].to_numpy().T
    # A fit that lacks the interval which the others have counts as a miss.
    covers = (lower <= truth) & (truth <= upper)
    bias, n = _mean(error), len(error)
    sd = _root(_mean((error - bias[0]) ** 2 * n / (n - 1))) if n > 1 else _UNKNOWN
    return {
        "bias": bias,
        "sd": sd,
        "mean_se": _mean(std_error[~np.isnan(std_error)]),
        "cdf": _mean(error <= 0),
        "coverage": _UNKNOWN if np.isnan(lower).all() else _mean(covers),
        "mc_cover": _mc_cover(error, bias[0], sd[0]),
        "rmse": _root(_mean(error**2)),
    }


def _mean(values: Array) -> tuple[float, float]:
    n = len(values)
    mean = float(values.mean()) if n else math.nan
    return mean, float(values.std(ddof=1)) / n**0.5 if n > 1 and math.isfinite(mean) else math.nan


def _root(square: tuple[float, float]) -> tuple[float, float]:
    root = math.sqrt(square[0])
    return root, square[1] / (2 * root) if root else 0.0


def _mc_cover(error: Array, bias: float, sd: float) -> tuple[float, float]:
    if not sd > 0:
        return _UNKNOWN
    ratio, standardised = bias / sd, (error - bias) / sd
    ratio_error = _mean(standardised - ratio * standardised**2 / 2)[1]  # the delta method
    slope = 2 * math.exp(-(ratio**2) / 2) / math.sqrt(2 * math.pi)
    return 2 * float(ndtr(-abs(ratio))), slope * ratio_error
