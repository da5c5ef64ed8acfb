"""The points that stand in for α and γ when entities and periods are matched."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from panelhet.core.arrays import Array, combine, divide, sum_of_squares, triangular_root, weigh
from panelhet.core.effects.additive import is_separable
from panelhet.core.estimate import Estimate
from panelhet.core.estimator import Solver
from panelhet.core.factors.completion import Completer
from panelhet.core.factors.filled import inner_products
from panelhet.core.factors.first_step import solve_for_proxies
from panelhet.core.factors.minimum import Solution
from panelhet.core.factors.spectrum import gram_spectrum, leading_svd, spectrum
from panelhet.core.index import PanelIndex
from panelhet.core.regression import canonical_rotation, within
from panelhet.core.sample import Sample, shared
from panelhet.exceptions import PanelDataError

Points = tuple[Array, Array]  # (N, d) for the entities and (T, d) for the periods
Match = Callable[[Sample, Points], Estimate]

# The residual's noise counts as at least this share of its spread, or it would drown the terms.
_LEAST_NOISE = 0.2
# For the terms it is half, as white noise has in the simulated designs. Real regressors have less,
# because their own variation is persistent, and matching on that removes what identifies β.
_LEAST_TERM_NOISE = 0.5
# A term of this rank or less, such as an exposure times a shock, is not matched on.
_LOW_RANK = 4


@dataclass(frozen=True)
class ProxyRule:
    """``n_proxies`` "factors" or "joint" proxies, after least squares with ``n_factors``."""

    kind: str
    n_factors: int
    n_proxies: int


@dataclass(frozen=True, eq=False)
class Proxies:
    """The points to match on, and the least squares fit behind them unless they were given.

    Joint points are ``joint.at(...)``, at the coefficients of the estimate ``once``.
    """

    points: Points
    first: Solution | None = None
    joint: "JointProxies | None" = None
    once: Estimate | None = None

    def refined(self, sample: Sample, match: Match) -> "Proxies":
        """Make joint proxies a second time, at the β of a ``match`` on the first ones."""
        if self.joint is None:
            return self
        once = match(sample, self.points)
        points = self.joint.at(once.params)
        return replace(self, points=points, once=once)


def find_proxies(sample: Sample, rule: ProxyRule | Points, solver: Solver) -> Proxies:
    """Estimate the proxies at the β of least squares, unless they are given."""
    if not isinstance(rule, ProxyRule):
        return Proxies(rule)
    first = solve_for_proxies(sample, rule.n_factors, solver)
    if rule.kind == "factors":
        kept = slice(rule.n_proxies)
        return Proxies((first.factors.loadings[:, kept], first.factors.factors[:, kept]), first)
    joint = JointProxies(sample, rule.n_proxies, first.params)
    return Proxies(joint.first_points, first, joint)


@shared
def matchable_terms(sample: Sample) -> Array:
    """Return an (m, n) orthonormal basis of the exogenous terms and instruments to match on.

    Matching on a dummy, or on a term of low rank, would remove the variation that identifies it.
    The basis is free of those and of additive effects, and up to a rotation the same however the
    terms are written.
    """
    matched = np.array(
        [not (_has_two_values(x) or _has_low_rank(sample.index, x)) for x in sample.exogenous], bool
    )
    base, weights = within(sample, "twoway"), sample.weights
    pooled = base.sample.pooled()
    terms = weigh(pooled.exogenous, None if pooled.weights is None else np.sqrt(pooled.weights))
    if sample.shared_cells:  # the means of a term that varies within cells alone are rounding error
        matched &= sum_of_squares(terms[:, : sample.nobs], None) > 1e-14 * sum_of_squares(
            terms, None
        )
    if not matched.any():
        return np.empty((0, sample.nobs))
    order = np.argsort(matched, kind="stable")
    whiten = np.linalg.inv(triangular_root(terms[order].T)).T[-matched.sum() :]
    white = combine(whiten, base.sample.exogenous[order])
    if is_separable(sample.index, weights):
        return white
    resid = base.sample.y_minus_xb(base.ols.params)  # gaps are filled term by term
    return combine(canonical_rotation(white, resid, weights).T, white)


def _has_two_values(values: Array) -> bool:
    low, high = values.min(), values.max()
    return bool(np.minimum(values - low, high - values).max() <= 1e-9 * (high - low))


def _has_low_rank(index: PanelIndex, term: Array) -> bool:
    rank = max(1, min(_LOW_RANK, min(index.shape) // 4))
    completer = Completer(index, None if index.is_balanced else np.ones(len(index)))
    filled = completer.centre(completer.fill(term, rank))
    # A generic sketch has the rank of the matrix, up to its own width.
    wide = filled if len(filled) <= filled.shape[1] else filled.T
    sketch = np.random.default_rng(0).standard_normal((2 * rank + 2, len(wide))) @ wide
    squares = np.linalg.eigvalsh(sketch @ sketch.T)
    return bool(squares[:-rank].sum() <= 1e-7 * squares.sum())


class JointProxies:
    """The residual's and the regressors' coordinates in one basis, each variable on its own.

    An entity's proxies are [E V, X V], for the leading right vectors V of E and X stacked. A
    component of E and X side by side would mix their noise, and matching on that biases β.

    ``term_weight`` is the terms' noise variance in the proxies, where the residual's is 1.
    """

    def __init__(self, sample: Sample, n_proxies: int, first: Array) -> None:
        if n_proxies > (most := min(sample.shape) - 2):
            raise PanelDataError(
                f"n_proxies={n_proxies} is too many for {sample.shape[0]} entities and "
                f"{sample.shape[1]} periods. The largest value that works is {most}."
            )
        self._sample, self._rank = within(sample, "twoway").sample, n_proxies
        self._completer = Completer(sample.index, sample.weights)
        resid = self._filled(self._sample.y_minus_xb(first))
        total, leading = inner_products([resid])[0, 0], spectrum(_tall(resid), n_proxies).values
        self._resid_scale = self._noise_and_scale(total, leading, _LEAST_NOISE)[1]
        self._terms = [self._filled(term) for term in matchable_terms(sample)]
        self._terms_gram, self.term_weight = 0.0, 1.0
        if self._terms:  # they share one scale, and together count at most as the residual does
            gram: Any = sum(term.T @ term for term in map(_tall, self._terms))
            leading = gram_spectrum(gram.copy(), n_proxies).values
            noise, scale = self._noise_and_scale(np.trace(gram), leading, _LEAST_TERM_NOISE)
            self._terms = [term / scale for term in self._terms]
            self._terms_gram, self.term_weight = gram / scale**2, (noise / scale) ** 2
        self.first_points = self._points(resid)

    def _filled(self, values: Array) -> Any:
        """Return an N by T matrix: an array, or sparse plus low rank."""
        if self._sample.weights is None:
            return self._sample.index.to_grid(values)
        return self._completer.centre(self._completer.fill(values, self._rank))

    def _noise_and_scale(self, total: float, leading: Array, least: float) -> tuple[float, float]:
        """Return the noise's standard deviation, and that or ``least`` of the spread if larger.

        The noise is what the ``leading`` eigenvalues leave of a ``total`` sum of squares.
        """
        rank, (n_entities, n_periods) = self._rank, self._sample.shape
        variance = max(total - leading.sum(), 0) / ((n_entities - rank) * (n_periods - rank))
        floor = max(least**2 * total / (n_entities * n_periods), 1e-300)
        return float(np.sqrt(variance)), float(np.sqrt(max(variance, floor)))

    def at(self, params: Array) -> Points:
        """Return the entities' and the periods' proxies, for the residual at ``params``."""
        return self._points(self._filled(self._sample.y_minus_xb(params)))

    def _points(self, resid: Any) -> Points:
        resid = resid / self._resid_scale
        long, short = self._coordinates([_tall(panel) for panel in (resid, *self._terms)])
        entities, periods = (long, short) if len(resid) >= resid.shape[1] else (short, long)
        return entities / self._completer.entity_scale, periods / self._completer.period_scale.T

    def _coordinates(self, panels: list[Array]) -> Points:
        """Return the proxies of the rows and the columns of panels that are no wider than long."""
        rank, (n_rows, n_columns) = self._rank, panels[0].shape
        # The long side's vectors are sought within twice as many of the short side's.
        found = gram_spectrum(panels[0].T @ panels[0] + self._terms_gram, min(2 * rank, n_columns))
        scores = [panel @ found.vectors for panel in panels]
        shares = _signal_shares(found.values[: rank + 1])
        rows = np.hstack([score[:, :rank] * shares for score in scores])
        left, values, _ = leading_svd(
            np.hstack(panels if n_rows == n_columns else scores), rank + 1
        )
        basis = left[:, :rank] * _signal_shares(values**2)
        return rows, np.hstack([panel.T @ basis for panel in panels])


def _tall(panel: Array) -> Array:
    return panel if len(panel) >= panel.shape[1] else panel.T


def _signal_shares(eigenvalues: Array) -> Array:
    """Return 1 − last/each for all but the last, so that components near the noise count little."""
    return np.clip(1 - divide(eigenvalues[-1], eigenvalues[:-1]), 0, 1)
