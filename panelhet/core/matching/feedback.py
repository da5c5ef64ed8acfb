"""How far matching on a residual pulls the estimate towards the β behind that residual.

Matching removes a part of the residual's noise, so that β̂ − β ≈ ⟨W, ε⟩ + κ(β_first − β).
"""

from collections.abc import Callable

import numpy as np

from panelhet.core.arrays import Array, combine, inner, sum_of_squares, weigh
from panelhet.core.effects.additive import is_two_sided, projection
from panelhet.core.effects.sides import absorbed_effects
from panelhet.core.estimate import Estimate, Factors
from panelhet.core.factors.factor_operators import annihilate
from panelhet.core.factors.minimum import Solution
from panelhet.core.regression import scaled_inverse, within
from panelhet.core.sample import Sample

_LARGEST_SHARE = 0.8
_SINGULAR = 1e-12
# A step in β that moves the matched residual by this share of its norm changes enough matches.
_STEP = 0.4
# A step of so many standard errors is long enough too, against the chance in matching again.
_LONG_STEP = 15
# Chance can lift a singular value of noise a little above its limit.
_EDGE_MARGIN = 1.1


def first_influence(sample: Sample, factors: Factors) -> Array:
    """Return the influence weights of the least squares step, with its factors taken as known."""
    base = within(sample, "twoway").sample
    free = annihilate(base.exogenous, factors, sample.weights)
    weighted = weigh(free, sample.weights)
    return combine(moment_mixing(base, weighted, free), weighted)


def moment_mixing(sample: Sample, weighted: Array, exogenous: Array) -> Array:
    """Return M such that M·⟨weighted, Y⟩ is OLS on ``exogenous``, or 2SLS with them."""
    mixing = scaled_inverse(inner(weighted, exogenous), _SINGULAR)
    if sample.instruments is None:
        return mixing
    products = inner(sample.x, weighted)
    return scaled_inverse(products @ mixing @ products.T, _SINGULAR) @ products @ mixing


def share_by_variance(sample: Sample, first: Solution, matched: Estimate) -> float:
    """Return κ as the noise's variance that matching removes, over the variance that it leaves."""
    after = sum_of_squares(matched.resid, sample.weights) / (matched.noise_trace - len(sample.x))
    before = _noise_variance(sample, first)
    return _bounded(before / after - 1) if after > 0 else 0.0


def _noise_variance(sample: Sample, first: Solution) -> float:
    """Estimate σ² from least squares, giving back the factors that white noise could have made.

    The largest squared singular value of white noise is about σ²(√N + √T)² (Marchenko and Pastur).
    """
    base, known = within(sample, "twoway"), absorbed_effects(sample, "twoway")
    loadings, factors = first.factors.loadings, first.factors.factors
    resid = base.sample.y_minus_xb(first.params)
    resid -= loadings @ factors.T
    if not is_two_sided(sample, "twoway"):
        resid = projection(sample, "twoway")[0](resid)
    weighted = weigh(resid, sample.weights)
    lengths = (factors**2).sum(axis=0) if sample.weights is None else sample.weights @ factors**2
    gains = (loadings * (loadings * lengths + 2 * weighted @ factors)).sum(axis=0)

    n_rows, n_columns = sample.shape[0] - known.loadings.rank, sample.shape[1] - known.factors.rank
    squares, count = float(np.vdot(weighted, resid)), len(gains)
    while True:
        used = base.rank + len(sample.x) + count * (n_rows + n_columns - count)
        variance = squares / max(sample.nobs - used, 1)
        edge = variance * np.sqrt(np.maximum([n_rows - count, n_columns - count], 0)).sum() ** 2
        if count == 0 or gains[count - 1] > _EDGE_MARGIN * edge:
            return variance
        squares, count = squares + gains[count - 1], count - 1


def share_by_slope(
    sample: Sample, matched: Estimate, at: Array, first: Array, rematch: Callable[[Array], Estimate]
) -> float:
    """Return κ as the slope of the estimate in the β that it is matched ``at``.

    Matching at ``first`` gave ``at``. If the two are far apart, that is the second point of the
    slope. Otherwise it is a step in that direction, which follows the terms' units and signs.
    The slope s is divided by √(1 − s), since matching has shrunk the scores' residuals as well.
    """
    gram = inner(weigh(matched.regressors, sample.weights), matched.regressors)
    step, moved = first - at, at - matched.params
    length, noise = step @ gram @ step, sum_of_squares(matched.resid, sample.weights)
    if length <= 0 or noise <= 0:
        return 0.0
    if length < _LONG_STEP**2 * noise / sample.nobs:
        step = step * _STEP * np.sqrt(noise / length)
        moved = rematch(at + step).params - matched.params
    slope = _bounded(step @ gram @ moved / (step @ gram @ step))
    return _bounded(slope / np.sqrt(1 - slope))


def _bounded(share: Array | float) -> float:
    return float(np.clip(share, 0, _LARGEST_SHARE))
