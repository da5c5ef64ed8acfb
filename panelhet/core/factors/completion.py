"""Low-rank completion of a panel with missing cells, for starting points and proxies.

This is soft-impute (Mazumder, Hastie and Tibshirani): fill the gaps with the filled panel's own
Σ (s_j − s_{R+1}) u_j v_j', and repeat. Unlike least squares, it cannot let the fit in missing cells
grow without bound. No filled value enters a reported regression.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from panelhet.core.arrays import Array, combine, inner
from panelhet.core.effects.additive import TwoWayEffects, is_separable, weight_margins
from panelhet.core.factors.spectrum import leading_svd
from panelhet.core.factors.weighted.cells import WeightedCells
from panelhet.core.factors.weighted.ridge import RidgeAlternation
from panelhet.core.index import PanelIndex

# A sweep's change over the noise: at which a start or a proxy is good enough, and at which β is.
ROUGH, _FINE = 1e-2, 1e-5
# With a smaller share of the cells observed, refilling the gaps crawls, and regressions take over.
_MOSTLY_EMPTY = 0.5
# There the fit far from any data keeps drifting long after the fit to the data has settled.
_FINE_IF_EMPTY = 5e-4


@dataclass(frozen=True, eq=False)
class Completion:
    """Coefficients θ, and the residual with its gaps filled, in the completer's scale."""

    theta: Array
    filled: Array
    converged: bool


class Completer:
    """Fills variables that have these (n,) weights, and returns them as scaled (N, T) arrays.

    The weights' entity and period margins go into that scale, where they cost nothing. A cell
    that weighs less than its margins imply is blended with the fit; a missing one is replaced.
    """

    def __init__(self, index: PanelIndex, weights: Array | None) -> None:
        self.entity_scale = np.ones((index.shape[0], 1))
        self.period_scale = np.ones((1, index.shape[1]))
        self._index, self._kept_share = index, None
        if weights is None:
            return
        by_entity, by_period = weight_margins(index, weights)
        self.entity_scale, self.period_scale = np.sqrt(by_entity), np.sqrt(by_period)
        if not is_separable(index, weights):
            self._kept_share = np.minimum(index.to_grid(weights) / by_entity / by_period, 1.0)
            self._effects = TwoWayEffects(index, weights)
            self._mostly_empty = len(index) < _MOSTLY_EMPTY * self._kept_share.size

    def scale(self, values: Array) -> Array:
        return values * self.entity_scale * self.period_scale

    def centre(self, scaled: Array) -> Array:
        """Remove two-way effects from a complete panel."""
        left = self.entity_scale / np.linalg.norm(self.entity_scale)
        right = self.period_scale / np.linalg.norm(self.period_scale)
        scaled = scaled - left * (left.T @ scaled)
        return scaled - (scaled @ right.T) * right

    def fill(self, values: Array, rank: int, tol: float = ROUGH) -> Array:
        """Fill one variable roughly, with two-way effects and ``rank`` shrunk factors."""
        no_terms = np.empty((0, *self._index.shape))
        return self.fit(values, no_terms, np.empty(0), rank, tol).filled

    def fit(
        self, y: Array, x: Array, theta: Array, rank: int, tol: float = _FINE, maxiter: int = 100
    ) -> Completion:
        """Fill y − x·θ while θ moves to least squares. x is filled, scaled and centred already.

        θ is fitted against the factors as they are, since shrunk ones would bias it.
        """
        if self._kept_share is None:
            return Completion(theta, self.scale(self._index.to_grid(y)), True)
        y = self._index.to_grid(y)
        rank = min(rank, min(y.shape) - 1)
        first = y - combine(theta, x) / self.entity_scale / self.period_scale if len(x) else y
        by_entity, by_period = self._effects.effects(self._index.from_grid(first))
        effects = self.scale(by_entity[:, None] + by_period)
        scaled = self.scale(y)
        if not (self._mostly_empty and rank):
            return self._refill(scaled, x, theta, effects, rank, partial(_squarem, tol, maxiter))
        cells = WeightedCells(self._index, self._index.from_grid(self._kept_share))
        ridge = RidgeAlternation(cells, scaled, x, self.entity_scale, self.period_scale.T, rank)
        start = ridge.start(theta, effects)
        state, converged = _squarem(max(tol, _FINE_IF_EMPTY), maxiter, ridge.sweep, start)
        theta, fit = ridge.result(state)
        fit += self._kept_share * (scaled - combine(theta, x) - fit)
        return Completion(theta, fit, converged)

    def _refill(
        self, scaled: Array, x: Array, theta: Array, effects: Array, rank: int, iterate: Callable
    ) -> Completion:
        assert self._kept_share is not None
        n_terms, gaps = len(theta), np.flatnonzero(self._kept_share < 1 - 1e-9)
        fitted_share = 1 - self._kept_share.take(gaps)
        longest_step = np.linalg.norm(scaled) + 1e-150

        def filled(state: Array) -> Array:
            resid = (scaled - combine(state[:n_terms], x)).ravel()
            resid[gaps] += fitted_share * (state[n_terms:] - resid[gaps])
            return resid.reshape(scaled.shape)

        def sweep(state: Array) -> tuple[Array, float]:
            complete = filled(state)
            centred = self.centre(complete)
            left, values, right = leading_svd(centred, rank + 1)
            left, right, floor, values = left[:, :-1], right[:, :-1], values[-1], values[:-1]
            resid = centred - (left * values) @ right.T
            fit = complete - resid - floor * left @ right.T
            step = np.empty(0)
            if n_terms:
                free = x - (x @ right) @ right.T
                free -= left @ (left.T @ free)
                step = np.linalg.lstsq(inner(free, free), inner(free, resid[None])[:, 0], 1e-14)[0]
                # Where factors absorb a regressor, the step must not outgrow the data.
                step *= longest_step / max(np.linalg.norm(step), longest_step)
            noise = max(np.linalg.norm(resid), 1e-8 * np.linalg.norm(complete))
            return np.concatenate([state[:n_terms] + step, fit.take(gaps)]), float(noise)

        state = np.concatenate([theta, effects.take(gaps)])
        state, converged = iterate(sweep, state)
        return Completion(state[:n_terms], filled(state), converged)


def filled_singular_values(
    index: PanelIndex, values: Array, weights: Array | None, rank: int
) -> Array:
    """Return a panel's singular values, with any gaps filled by ``rank`` shrunk factors."""
    if weights is not None:
        weights = weights / weights.mean()
    filled = Completer(index, weights).fill(values, rank)
    return np.linalg.svd(filled, compute_uv=False)


def _squarem(
    tol: float, maxiter: int, sweep: Callable[[Array], tuple[Array, float]], state: Array
) -> tuple[Array, bool]:
    """Iterate with Varadhan and Roland's squared extrapolation; a sweep also gives the scale."""
    longest = 4.0
    previous = np.inf
    for _ in range(maxiter):
        once, scale = sweep(state)
        change = once - state
        size = float(np.linalg.norm(change))
        if size <= tol * scale:
            return once, True
        longest = min(2 * longest, 256.0) if size < previous else max(longest / 4, 1.0)
        previous = size
        twice = sweep(once)[0]
        second_difference = twice - once - change
        length = np.clip(size / max(float(np.linalg.norm(second_difference)), 1e-300), 0.5, longest)
        extrapolated = state + 2 * length * change + length**2 * second_difference
        state = sweep(extrapolated)[0]
        if np.linalg.norm(state - extrapolated) > 10 * size:  # it overshot
            state, previous = twice, 0.0
    return state, False
