"""The least squares score less its expectation under a lagged outcome, near one least squares fit.

    s(β) = Σ_i [ X̃_i'W_i e_i + b_i e_i'W_i e_i ],   b_ik = tr(C_k'W_i P_i) / tr(W_i (I − P_i))

P_i projects on entity i's constant, trends and factors, W_i has its weights, and C_k the response
of the k-th lag to each earlier error; b is zero for other regressors (Dhaene and Jochmans, 2016;
De Vos and Everaert, 2021). Only the sum of the lags, p = a'β, can lack a root. So the other
directions are solved for at each p, which leaves one equation: s(β) = μ(p)·a, and μ(p) = 0.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, optimize

from panelhet.core.arrays import Array, combine, divide, inner, weigh
from panelhet.core.corrections.outcome_lags import OutcomeLags, responses
from panelhet.core.effects.sides import absorbed_effects
from panelhet.core.estimate import Estimate
from panelhet.core.factors.factor_operators import entity_roots
from panelhet.core.index import PanelIndex
from panelhet.core.sample import Sample

STRIDE = 0.05  # in the sum of the lags; short enough not to step over a turn of μ
_CRITICAL_VALUE = 1.96  # where there is no root, the 95% interval is the one made to cover


@dataclass(frozen=True, eq=False)
class ScorePoint:
    """The score at one sum of the lags. ``inverse`` is that of [[∂s/∂β, −a], [a', 0]]."""

    total: float  # p
    value: float  # μ(p)
    params: Array
    inverse: Array
    resid: Array
    shifts: Array  # b, (K, N)
    terms: Array  # the entities' terms of s, (K, N)

    @property
    def slope(self) -> float:
        """μ'(p), which is negative at the root that is sought."""
        return float(self.inverse[-1, -1])

    @property
    def spread(self) -> float:
        """The standard error of μ."""
        return float(np.linalg.norm(self.inverse[-1, :-1] @ self.terms))


class RecentredScore:
    """s(β) around a least squares fit at given coefficients. Without factors it is exact."""

    def __init__(self, sample: Sample, fit: Estimate, effects: str, lags: OutcomeLags) -> None:
        self._fit, self._index, self._weights = fit, sample.index, sample.weights
        self._summing, self._columns = lags.summing, lags.columns
        self._by_distance = _projection_by_distance(sample, entity_series(sample, fit, effects))
        self._lag_weights = lags.weights(self._by_distance.shape[1])
        self._gram = inner(weigh(fit.regressors, sample.weights), fit.regressors)
        # The influence weights are H⁻¹wX̃, for the Hessian H with the factors profiled out.
        self._hessian = self._gram @ np.linalg.inv(inner(fit.influence, fit.regressors))

    @property
    def direction(self) -> Array:
        """The step that raises the sum of the lags by 1, and moves the fit least."""
        step = np.linalg.solve(self._gram, self._summing)
        return step / (self._summing @ step)

    def value(self, params: Array) -> Array:
        """Return s(β)."""
        return self._total(params, self._evaluate(params)[2])

    def pass_through(self, params: Array, value: Array) -> None:
        """Tilt s to take this value at ``params``, where it was found with the factors renewed."""
        distance = self._summing @ (params - self._fit.params)
        self._hessian -= np.outer(value - self.value(params), self._summing) / distance

    def _total(self, params: Array, terms: Array) -> Array:
        return terms.sum(axis=1) - (self._hessian - self._gram) @ (params - self._fit.params)

    def at(self, total: float, params: Array) -> ScorePoint:
        """Solve s(β) = μ·a with a'β = ``total``, by Newton's method from ``params``."""
        a, n_terms = self._summing, len(params)
        bordered = np.zeros((n_terms + 1, n_terms + 1))
        bordered[:-1, -1], bordered[-1, :-1] = -a, a
        for _ in range(20):
            resid, shifts, terms, bordered[:-1, :-1] = self._evaluate(params)
            inverse = np.linalg.inv(bordered)
            solution = inverse @ np.append(-self._total(params, terms), total - a @ params)
            step, params = solution[:-1], params + solution[:-1]
            if step @ self._gram @ step <= 1e-14 * np.vdot(weigh(resid, self._weights), resid):
                break
        return ScorePoint(total, float(solution[-1]), params, inverse, resid, shifts, terms)

    def _evaluate(self, params: Array) -> tuple[Array, Array, Array, Array]:
        """Return the residuals, b, the entities' terms and ∂s/∂β."""
        fit, columns = self._fit, self._columns
        resid = fit.resid - combine(params - fit.params, fit.regressors)
        weighted = weigh(resid, self._weights)
        scores, squares = (self._index.sums(values, weighted) for values in (fit.regressors, resid))
        paths = responses(self._lag_weights, params[columns])
        shifts = np.zeros(scores.shape)
        shifts[columns] = paths @ self._by_distance.T
        jacobian = -self._hessian - 2 * shifts @ scores.T
        pooled = squares.reshape(self._by_distance.shape[0], -1).sum(axis=1) @ self._by_distance
        for k, path in zip(columns, paths, strict=True):  # ∂C_k/∂β_j = C_k C_j
            jacobian[k, columns] += paths @ np.correlate(pooled, path, "full")[len(path) - 1 :]
        return resid, shifts, scores + shifts * squares, jacobian

    def _moved(self, point: ScorePoint, total: float) -> ScorePoint:
        return self.at(total, point.params + (total - point.total) * point.inverse[:-1, -1])

    def solve(self, reach: float = 3.0) -> tuple[ScorePoint, bool]:
        """Return the first root and True, or else the closest approach within reach and False."""
        start = float(self._summing @ self._fit.params)
        here = self.at(start, self._fit.params)
        for _ in range(200):
            if abs(here.total - start) > reach:
                break
            step = -here.value / here.slope if here.slope < 0 else -STRIDE
            if abs(step) < 1e-10:
                return here, True
            ahead = self._moved(here, here.total + min(max(step, -STRIDE), STRIDE))
            if step > 0 and ahead.slope >= 0:
                turn = self._zero("slope", here, ahead)
                return (turn, False) if turn.value > 0 else (self._zero("value", here, turn), True)
            here = ahead
        return here, False

    def _zero(self, name: str, low: ScorePoint, high: ScorePoint) -> ScorePoint:
        ends = {low.total: low, high.total: high}
        total = optimize.brentq(
            lambda p: getattr(ends.get(p) or self._moved(low, p), name), *ends, xtol=1e-10
        )
        return self._moved(low, total)

    def influence(self, point: ScorePoint, is_root: bool) -> Array:
        """Return −(∂s/∂β)⁻¹ w (X̃ + b·e), whose product with e is each entity's part in β̂ − β.

        Without a root μ' is zero. In its place goes the slope for which the usual 95% interval
        of p reaches as far as the wider side of the score test's.
        """
        slope, inverse = point.slope, point.inverse
        if not is_root:
            margin = max(self._accepted(point, -1), self._accepted(point, 1))
            slope = -_CRITICAL_VALUE * point.spread / margin
        bread = np.outer(inverse[:-1, -1], inverse[-1, :-1]) / slope - inverse[:-1, :-1]
        panels = self._fit.regressors + self._index.spread(point.shifts) * point.resid
        return combine(bread, weigh(panels, self._weights))

    def _accepted(self, closest: ScorePoint, side: int) -> float:
        """Return how far p can move before the score test rejects, up to 1.

        μ is measured from its closest approach. That widens the interval, which is never empty.
        """

        def excess(point: ScorePoint) -> float:
            return abs(point.value - closest.value) - _CRITICAL_VALUE * point.spread

        inside = closest
        while abs(inside.total - closest.total) < 1:
            outside = self._moved(inside, inside.total + side * STRIDE / 5)
            if excess(outside) > 0:
                share = excess(inside) / (excess(inside) - excess(outside))
                return abs(inside.total - closest.total) + share * STRIDE / 5
            inside = outside
        return 1.0


def entity_series(sample: Sample, fit: Estimate, effects: str) -> Array:
    """Return the series on which each entity has coefficients of its own, one row a period."""
    known = absorbed_effects(sample, effects).factors.dense()
    return known if fit.factors is None else np.hstack([known, fit.factors.factors])


def _projection_by_distance(sample: Sample, series: Array) -> Array:
    """Sum W_i P_i over the pairs of periods at each distance, and divide by tr(W_i (I − P_i)).

    With W P = QQ' these sums are the autocovariances of Q. The result has a column for each
    distance, and a row for each entity or, without weights, one for all.
    """
    index = PanelIndex((1, len(series))) if sample.weights is None else sample.index
    weights = np.ones(len(index)) if sample.weights is None else sample.weights
    steps, ends = sample.calendar[index.time], index.counts().cumsum()
    steps = steps - index.spread(steps[ends - index.counts()])
    spans, columns = steps[ends - 1] + 1, []
    if series.shape[1]:
        roots = entity_roots(index, series, sample.weights)
        columns = [weights * index.product(roots[..., r], series) for r in range(series.shape[1])]
    # An entity has the distances within its own span. Those of like span share a transform.
    width, starts = int(np.ptp(sample.calendar)) + 1, spans.cumsum() - spans
    entity = np.repeat(np.arange(len(spans)), spans)
    cells = entity * width + np.arange(len(entity)) - starts[entity]
    sums, lengths = np.zeros(len(entity)), 2 ** np.ceil(np.log2(2 * spans)).astype(int)
    for length in np.unique(lengths) if columns else ():
        alike = lengths == length
        rows, placed, power = index.spread(alike), np.zeros((alike.sum(), length)), np.zeros(1)
        places = index.spread(alike.cumsum() - 1)[rows], steps[rows]
        for column in columns:
            placed[places] = column[rows]
            power = power + np.abs(fft.rfft(placed)) ** 2
        sums[alike[entity]] = fft.irfft(power)[np.arange(length) < spans[alike, None]]
    mass = index.sums(weights)
    free = np.where(mass - sums[starts] > 1e-9 * mass, mass - sums[starts], 0)
    return PanelIndex.of((len(spans), width), cells).matrix(divide(sums, free[entity]))
