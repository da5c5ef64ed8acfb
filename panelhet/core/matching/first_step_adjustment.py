"""How far matching on a residual pulls the estimate towards the β behind that residual.

Matching removes a part of the residual's noise, so that β̂ − β ≈ ⟨W, ε⟩ + κ(β_first − β).
"""

from dataclasses import replace

import numpy as np

from panelhet.core.arrays import Array, combine, inner, sum_of_squares, weigh
from panelhet.core.effects.additive import is_two_sided, projection
from panelhet.core.effects.sides import absorbed_effects
from panelhet.core.estimate import Estimate, Factors
from panelhet.core.factors.first_step import without_factors
from panelhet.core.factors.minimum import Solution
from panelhet.core.matching.proxies import Match, Proxies
from panelhet.core.regression import scaled_inverse, within
from panelhet.core.sample import Sample

# κ near 1 would mean that matching adds nothing to the first step, and is chance.
_LARGEST_KAPPA = 0.8
# A step in β that moves the matched residual by this share of its norm changes enough matches.
_STEP = 0.4
# A step of so many standard errors is long enough too, against the chance in matching again.
_LONG_STEP = 15
# Chance can lift a singular value of noise a little above its limit.
_EDGE_MARGIN = 1.1
_SINGULAR = 1e-12


def allow_for_first_step(
    sample: Sample, matched: Estimate, proxies: Proxies, match: Match
) -> Estimate:
    """Add to a matched estimate its proxies, and what their errors add to its influence weights."""
    matched, first = replace(matched, proxies=proxies.points), proxies.first
    if first is None:
        return matched
    matched = replace(matched, factors=first.factors, convergence=first.convergence)
    if proxies.joint is None:
        kappa = _kappa_by_variance(sample, first, matched.on_cells())
    else:
        kappa = _kappa_by_slope(sample, matched, proxies, match)
    if not kappa:
        return matched
    rows, n = matched.observations, sample.nobs
    # Matching pulls only the part of the estimate that rests on the cells' means.
    in_cells = inner(matched.influence[:, n:], matched.regressors[:, n:])
    pull = kappa * (np.eye(len(sample.x)) - in_cells)
    earlier = _first_influence(sample, first.factors)
    earlier = rows.adopt(earlier, within(sample, "twoway").sample.observations)
    if (once := proxies.once) is not None:  # joint proxies were matched on twice
        earlier = rows.adopt(once.influence, once.observations) + combine(pull, earlier)
    return replace(matched, first_step_adjustment=combine(pull, earlier))


def _first_influence(sample: Sample, factors: Factors) -> Array:
    """Return the influence weights of the least squares step, with its factors taken as known."""
    base = within(sample, "twoway").sample.pooled()
    free = without_factors(sample, factors).exogenous
    weighted = weigh(free, base.weights)
    return combine(moment_mixing(base, weighted, free), weighted)


def moment_mixing(sample: Sample, weighted: Array, exogenous: Array) -> Array:
    """Return M such that M·⟨weighted, Y⟩ is OLS on ``exogenous``, or 2SLS with them."""
    mixing = scaled_inverse(inner(weighted, exogenous), _SINGULAR)
    if sample.instruments is None:
        return mixing
    products = inner(sample.x, weighted)
    return scaled_inverse(products @ mixing @ products.T, _SINGULAR) @ products @ mixing


def _kappa_by_variance(sample: Sample, first: Solution, matched: Estimate) -> float:
    """Return κ as the noise's variance that matching removes, over the variance that it leaves."""
    after = sum_of_squares(matched.resid, sample.weights) / max(
        matched.noise_trace - len(sample.x), 1
    )
    before = _noise_variance(sample, first)
    return _bounded(before / after - 1) if after > 0 else 0.0


def _noise_variance(sample: Sample, first: Solution) -> float:
    """Estimate σ² from least squares, giving back the factors that white noise could have made.

    The largest squared singular value of white noise is about σ²(√N + √T)² (Marchenko and Pastur).
    """
    base, known = within(sample, "twoway"), absorbed_effects(sample, "twoway")
    loadings, factors = first.factors.loadings, first.factors.factors
    resid = base.sample.y_minus_xb(first.params)
    resid -= sample.index.product(loadings, factors)
    if not is_two_sided(sample, "twoway"):
        resid = projection(sample, "twoway")[0](resid)
    weighted = weigh(resid, sample.weights)
    matrix, weights = sample.index.matrix, sample.weights
    lengths = (factors**2).sum(axis=0) if weights is None else matrix(weights) @ factors**2
    gains = (loadings * (loadings * lengths + 2 * (matrix(weighted) @ factors))).sum(axis=0)

    n_rows, n_columns = sample.shape[0] - known.loadings.rank, sample.shape[1] - known.factors.rank
    squares, count = float(np.vdot(weighted, resid)), len(gains)
    while True:
        used = base.rank + len(sample.x) + count * (n_rows + n_columns - count)
        variance = squares / max(sample.nobs - used, 1)
        edge = variance * np.sqrt(np.maximum([n_rows - count, n_columns - count], 0)).sum() ** 2
        if count == 0 or gains[count - 1] > _EDGE_MARGIN * edge:
            return variance
        squares, count = squares + gains[count - 1], count - 1


def _kappa_by_slope(sample: Sample, matched: Estimate, proxies: Proxies, match: Match) -> float:
    """Return κ as the slope of the estimate in the β at which its joint proxies are made.

    Matching at the first step's β gave that β. If the two are far apart, they give the slope.
    Otherwise a step is taken in their direction, which follows the terms' units and signs.
    The slope s is divided by √(1 − s), since matching has shrunk the scores' residuals as well.
    """
    assert proxies.joint is not None and proxies.once is not None and proxies.first is not None
    joint, at, cells = proxies.joint, proxies.once.params, matched.on_cells()
    gram, total = (inner(weigh(f.regressors, f.weights), f.regressors) for f in (cells, matched))
    step, moved = proxies.first.params - at, at - matched.params
    length, noise = step @ gram @ step, sum_of_squares(cells.resid, sample.weights)
    if length <= 0 or noise <= 0:
        return 0.0
    if length < _LONG_STEP**2 * noise / sample.nobs:
        step = step * _STEP * np.sqrt(noise / length)
        moved = match(sample, joint.at(at + step)).params - matched.params
    slope = _bounded(step @ total @ moved / (step @ gram @ step))
    return _bounded(slope / np.sqrt(1 - slope))


def _bounded(kappa: Array | float) -> float:
    return float(np.clip(kappa, 0, _LARGEST_KAPPA))
