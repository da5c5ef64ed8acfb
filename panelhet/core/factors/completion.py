"""Low-rank completion of a panel with missing cells, for starting points and proxies.

This is soft-impute (Mazumder, Hastie and Tibshirani): fill the gaps with the filled panel's own
Σ (s_j − s_{R+1}) u_j v_j', and repeat. Unlike least squares, it cannot let the fit in missing cells
grow without bound. No filled value enters a reported regression.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from panelhet.core.arrays import Array, combine, inner, weigh
from panelhet.core.effects.additive import TwoWayEffects, is_separable, weight_margins
from panelhet.core.factors.filled import Matrix, observed_values, sparse_plus_low_rank, without_span
from panelhet.core.factors.spectrum import gram_of, leading_svd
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
    filled: Matrix
    converged: bool


class Completer:
    """Fills variables that have these (n,) weights, and returns them as scaled N by T matrices.

    The weights' entity and period margins go into that scale, where they cost nothing. A cell
    that weighs less than its margins imply is blended with the fit; a missing one is replaced.
    """

    def __init__(self, index: PanelIndex, weights: Array | None) -> None:
        self.entity_scale = np.ones((index.shape[0], 1))
        self.period_scale = np.ones((1, index.shape[1]))
        self._index, self._scale, self._cells = index, None, None
        if weights is None:
            return
        by_entity, by_period = weight_margins(index, weights)
        self.entity_scale, self.period_scale = np.sqrt(by_entity), np.sqrt(by_period)
        self._scale = index.product(self.entity_scale, self.period_scale.T)
        if not is_separable(index, weights):
            # A cell's weight here is the share of its own value that is kept.
            self._cells = WeightedCells(index, np.minimum(weights / self._scale**2, 1.0))
            self._effects = TwoWayEffects(index, weights)

    def centre(self, scaled: Matrix) -> Matrix:
        """Remove two-way effects from a filled panel."""
        left, right = (v / np.linalg.norm(v) for v in (self.entity_scale, self.period_scale.T))
        if isinstance(scaled, np.ndarray):
            by_period = scaled.T @ left
            by_entity = scaled @ right - left * (by_period.T @ right)
            effects = np.hstack([left, by_entity]) @ np.hstack([by_period, right]).T
            return np.subtract(scaled, effects, out=effects)
        return without_span(without_span(scaled.T, left).T, right)

    def fill(self, values: Array, rank: int, tol: float = ROUGH) -> Matrix:
        """Fill one variable roughly, with two-way effects and ``rank`` shrunk factors."""
        return self.fit(values, [], np.empty(0), rank, tol).filled

    def fit(
        self,
        y: Array,
        x: Any,
        theta: Array,
        rank: int,
        tol: float = _FINE,
        maxiter: int = 100,
        rest: Array | None = None,
    ) -> Completion:
        """Fill y − x·θ while θ moves to least squares. x has K filled and centred matrices.

        θ is fitted against the factors as they are, since shrunk ones would bias it. ``rest`` has
        any cross-products of y and x within cells.
        """
        rest = np.zeros((1 + len(x), 1 + len(x))) if rest is None else rest
        index, cells, y = self._index, self._cells, weigh(y, self._scale)
        if cells is None:
            return Completion(theta, index.to_grid(y), True)
        rank, left, right = min(rank, min(index.shape) - 1), self.entity_scale, self.period_scale.T
        by_row = np.reshape([observed_values(index, term) for term in x], (len(x), len(index)))
        by_entity, by_period = self._effects.effects((y - theta @ by_row) / self._scale)
        long = left * np.column_stack([by_entity, np.ones(len(left))])
        short = right * np.column_stack([np.ones(len(right)), by_period])
        if len(index) >= _MOSTLY_EMPTY * index.n_cells or not rank:
            x, iterate = np.reshape(x, (len(x), *index.shape)), partial(_squarem, tol, maxiter)
            return self._refill(index.to_grid(y), x, theta, long @ short.T, rank, iterate, rest)
        ridge = RidgeAlternation(cells, y, by_row, left, right, rank, rest)
        start = ridge.start(theta, long, short)
        state, converged = _squarem(max(tol, _FINE_IF_EMPTY), maxiter, ridge.sweep, start)
        theta, long, short = ridge.result(state)
        resid = y - combine(theta, by_row) - index.product(long, short)
        filled = sparse_plus_low_rank(index, cells.to_rows(cells.weights) * resid, long, short)
        return Completion(theta, filled, converged)

    @cached_property
    def _gaps(self) -> tuple[Array, Array]:
        """The cells that are not kept whole, and the share of the fit in each."""
        assert self._cells is not None
        kept_share = self._index.to_grid(self._cells.to_rows(self._cells.weights))
        gaps = np.flatnonzero(kept_share < 1 - 1e-9)
        return gaps, 1 - kept_share.take(gaps)

    def _refill(
        self,
        scaled: Array,
        x: Array,
        theta: Array,
        effects: Array,
        rank: int,
        iterate: Callable,
        rest: Array,
    ) -> Completion:
        """Soft-impute on (N, T) arrays. A state lists θ and the fit in the gaps."""
        n_terms, (gaps, fitted_share) = len(theta), self._gaps
        longest_step = np.linalg.norm(scaled) + 1e-150

        def filled(state: Array) -> Array:
            resid = (scaled - combine(state[:n_terms], x) if n_terms else scaled.copy()).ravel()
            resid[gaps] += fitted_share * (state[n_terms:] - resid[gaps])
            return resid.reshape(scaled.shape)

        def sweep(state: Array) -> tuple[Array, float]:
            complete = filled(state)
            centred = np.asarray(self.centre(complete))
            left, values, right = leading_svd(centred, rank + 1)
            left, right, floor, values = left[:, :-1], right[:, :-1], values[-1], values[:-1]
            unshrunk = (left * values) @ right.T
            resid = np.subtract(centred, unshrunk, out=unshrunk)
            fit = complete.take(gaps) - resid.take(gaps) - (left @ (floor * right.T)).take(gaps)
            step = np.empty(0)
            if n_terms:
                free = x - (x @ right) @ right.T
                free -= left @ (left.T @ free)
                slope = inner(free, resid[None])[:, 0] + rest[1:] @ np.append(1, -state[:n_terms])
                step = np.linalg.lstsq(inner(free, free) + rest[1:, 1:], slope, 1e-14)[0]
                # Where factors absorb a regressor, the step must not outgrow the data.
                step *= longest_step / max(np.linalg.norm(step), longest_step)
            noise = max(np.linalg.norm(resid), 1e-8 * np.linalg.norm(complete))
            return np.concatenate([state[:n_terms] + step, fit]), float(noise)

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
    if isinstance(filled, np.ndarray):
        return np.linalg.svd(filled, compute_uv=False)
    gram = gram_of(filled if index.shape[0] >= index.shape[1] else filled.T)
    return np.sqrt(np.maximum(np.linalg.eigvalsh(gram)[::-1], 0))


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
