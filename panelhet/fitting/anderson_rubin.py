"""Anderson and Rubin's statistic, the set of values that it accepts, and its minimum.

Regress Y − X·a on the exogenous terms and the M instruments. At the true coefficients a of the P
endogenous terms the instruments' coefficients γ are zero, however weak the instruments are. The
statistic is Wald's, γ'V⁻¹γ, under the fit's own covariance.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np
from scipy import optimize, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from panelhet.core.arrays import Array, combine
from panelhet.core.estimate import Estimate
from panelhet.core.inference.covariance import Covariance
from panelhet.core.regression import scaled_inverse, within
from panelhet.exceptions import PanelDataError, show_some, warn
from panelhet.fitting.covariances import sandwich
from panelhet.fitting.first_stage import mixed_stage
from panelhet.fitting.fit import Fit, estimate_and_correct
from panelhet.fitting.threads import suitable_threads

# Trial values are a = â + _SPAN·se·tan(θ) for evenly spaced θ, so that they are a fifth of a
# standard error apart near the estimate, and reach infinity, where the test is the first stage's.
_N_TRIALS, _SPAN = 32, 2.0
_ANGLE_TOLERANCE = 1e-7
# The statistic can have several minima. The search starts from the best of so many directions.
_N_DIRECTIONS = 64
_IMPOSSIBLE = 1e12  # a statistic that no search accepts; infinity would spoil its differences


class OveridentificationTest(NamedTuple):
    """The J statistic, its p-value, and the number of surplus instruments."""

    statistic: float
    pvalue: float
    df: int


def _pvalue(fit: Fit, found: Covariance, wald: float, n_tested: int) -> float:
    """Refer a Wald statistic to χ², or to F with Hotelling's allowance for an estimated V."""
    if not fit.settings.covariance.use_t:
        return float(stats.chi2.sf(wald, n_tested))
    left = found.df - n_tested + 1
    # The fewest would let one instrument with outliers take all the power from the others.
    own = left if found.df_terms is None else min(left, stats.hmean(found.df_terms))
    return float(stats.f.sf(wald * left / (found.df * n_tested), n_tested, own))


def _wald(params: Array, covariance: Array) -> float:
    return float(params @ scaled_inverse(covariance) @ params)


def overidentification(fit: Fit) -> OveridentificationTest | None:
    """Minimise the statistic over a, with the factors or the matches held as they were fitted.

    Return None if no instrument is surplus, or if the clusters are too few for a V of full rank.
    """
    instruments = fit.panel.sample.instruments
    if instruments is None or len(instruments.z) <= len(instruments.endogenous):
        return None
    n_instruments, stages = len(instruments.z), (_reduced_form(fit), *fit.estimate.first_stages)
    own = slice(-n_instruments, None)
    rows, influence = np.eye(len(stages[0].params))[own], stages[1].observed_influence()

    def covariance(mix: Array, tested: Array) -> Covariance:
        return sandwich(fit, mixed_stage(stages, mix), influence, tested)[0]

    # Y − X·a mixes the P + 1 stages. Then γ is linear in the mix and V quadratic, so a few
    # covariances give all the others.
    units = np.diag([1 / (np.linalg.norm(stage.resid) or 1) for stage in stages])
    params = units @ np.array([stage.params[own] for stage in stages])
    blocks = np.zeros((len(stages), len(stages), n_instruments, n_instruments))
    for j, unit in enumerate(units):
        found = covariance(unit, rows[:0])
        blocks[j, j] = found.matrix[own, own]
    if found.df < n_instruments:
        return None
    for j, k in combinations(range(len(stages)), 2):
        both = covariance(units[j] + units[k], rows[:0]).matrix[own, own]
        blocks[j, k] = both - blocks[j, j] - blocks[k, k]

    def statistic(mix: Array) -> float:
        matrix = np.einsum("j,k,jkmn->mn", mix, mix, blocks)
        # A two-way covariance need not be positive between the points where it was computed.
        return _wald(mix @ params, matrix) if _is_positive(matrix) else _IMPOSSIBLE

    directions = np.random.default_rng(0).standard_normal((_N_DIRECTIONS, len(stages)))
    starts = np.eye(len(stages))[0], min(directions, key=statistic)
    mix = min((optimize.minimize(statistic, start, tol=1e-4).x for start in starts), key=statistic)
    found = covariance(mix @ units, rows)
    least, n_surplus = _wald(mix @ params, found.matrix[own, own]), n_instruments - len(stages) + 1
    pvalue = _pvalue(fit, found, least, n_surplus)
    return OveridentificationTest(least, pvalue, n_surplus)


def _is_positive(matrix: Array) -> bool:
    sizes = np.sqrt(np.abs(np.diag(matrix))) + 1e-150
    return bool(np.linalg.eigvalsh(matrix / sizes / sizes[:, None])[0] > -1e-10)


def _reduced_form(fit: Fit) -> Estimate:
    """Regress Y − X·β̂ on the exogenous terms and the instruments, as a first stage does."""
    estimate, stage = fit.estimate, fit.estimate.first_stages[0]
    params = stage.influence @ estimate.y_minus_xb
    y_minus_xb = resid = estimate.resid - combine(params, stage.regressors)
    if not np.array_equal(stage.y_minus_xb, stage.resid):  # it keeps h, as well as the residual
        levels = within(fit.panel.sample, fit.setup.estimator.effects).sample
        exogenous = stage.observations.adopt(levels.pooled().exogenous, levels.observations)
        y_minus_xb = estimate.y_minus_xb - combine(params, exogenous)
    return replace(stage, params=params, resid=resid, y_minus_xb=y_minus_xb)


def accepted_values(fit: Fit, std_errors: Array, alpha: float) -> list[tuple[float, float]]:
    """Return the intervals of a that the test accepts. Each trial value has a fit of its own."""
    sample = fit.panel.sample
    assert sample.instruments is not None
    if len(sample.instruments.endogenous) > 1:
        terms = show_some(sample.names[k] for k in sample.instruments.endogenous)
        raise PanelDataError(
            f"weak_instrument_interval is for one instrumented term, and this fit has {terms}. "
            "Judge their strength by first_stage['conditional_f']."
        )
    (term,), n_instruments = sample.instruments.endogenous, len(sample.instruments.z)
    centre, span, own = fit.params[term], _SPAN * std_errors[term], slice(-n_instruments, None)
    settings = replace(fit.settings.repeatable(), solver=replace(fit.settings.solver, start=None))
    converged, pooled = [], sample.pooled()

    @cache
    def excess(angle: float) -> float:
        """Return the p-value less alpha. The statistic does not depend on the outcome's scale."""
        y = (
            np.cos(angle) * (pooled.y - centre * pooled.x[term])
            - np.sin(angle) * span * pooled.x[term]
        )
        trial = sample.on_exogenous(y).sharing()
        estimate, correction = estimate_and_correct(fit.setup.estimator, trial, settings)
        refit = replace(fit, estimate=estimate, correction=correction)
        found = sandwich(refit, refit.final, refit.total_influence, np.eye(len(trial.x))[own])[0]
        if found.df < n_instruments:
            raise PanelDataError(too_few_clusters(n_instruments))
        converged.append(estimate.converged)
        wald = _wald(refit.params[own], found.matrix[own, own])
        return _pvalue(fit, found, wald, n_instruments) - alpha

    with suitable_threads(sample.shape):
        crossings = _crossings(excess)
        bounds = [-np.inf] * bool(excess(-np.pi / 2) > 0) + [*centre + span * np.tan(crossings)]
    bounds += [np.inf] * (len(bounds) % 2)
    if not all(converged):
        warn(
            f"{converged.count(False)} of the {len(converged)} trial fits did not converge, so "
            "the bounds may be wrong. Raise maxiter, or use fewer factors.",
            ConvergenceWarning,
        )
    return list(zip(bounds[::2], bounds[1::2], strict=True))


def _crossings(excess: Callable[[float], float]) -> list[float]:
    """Return the angles from −π/2 to π/2 at which a function changes sign."""
    angles = np.linspace(-np.pi / 2, np.pi / 2, _N_TRIALS + 1).tolist()
    step = angles[1] - angles[0]
    if len({excess(angle) > 0 for angle in angles}) == 1:
        # A narrow piece, or a narrow gap, can lie between two trial values.
        sign, nearest = np.sign(excess(0.0)), min(angles, key=lambda angle: abs(excess(angle)))
        around = max(nearest - step, angles[0]), min(nearest + step, angles[-1])
        extreme = optimize.minimize_scalar(lambda angle: sign * excess(angle), bounds=around)
        angles = sorted([*angles, extreme.x])
    return [
        optimize.brentq(excess, low, high, xtol=_ANGLE_TOLERANCE)
        for low, high in pairwise(angles)
        if (excess(low) > 0) != (excess(high) > 0)
    ]


def too_few_clusters(n_instruments: int) -> str:
    return (
        f"The clusters are too few to test {n_instruments} instruments together. Use finer "
        "clusters, or fewer instruments."
    )
