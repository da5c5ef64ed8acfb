"""The points that stand in for α and γ when entities and periods are matched."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from panelhet.core.arrays import Array, divide, flip
from panelhet.core.estimate import Estimate
from panelhet.core.estimator import Solver, minimum_cells
from panelhet.core.factors.completion import Completer
from panelhet.core.factors.first_step import solve_for_proxies
from panelhet.core.factors.minimum import Solution
from panelhet.core.factors.spectrum import gram_spectrum, leading_svd, spectrum
from panelhet.core.matching.differenced import Points
from panelhet.core.matching.nearest import NEARLY_EUCLIDEAN, Metric
from panelhet.core.regression import within
from panelhet.core.sample import Sample, shared
from panelhet.exceptions import PanelDataError

Step = Callable[[Sample, Points], Estimate]

# A variable with almost no noise would otherwise drown the others in the joint proxies.
_LEAST_NOISE = 0.2
_LOW_RANK = 4


@dataclass(frozen=True)
class ProxyRule:
    """``n_proxies`` "factors" or "joint" proxies, after least squares with ``n_factors``."""

    kind: str
    n_factors: int
    n_proxies: int

    def find(self, sample: Sample, step: Step, solver: Solver) -> tuple[Points, Solution]:
        """Estimate the proxies. Joint ones are made twice, the second time at ``step``'s β."""
        first = solve_for_proxies(sample, self.n_factors, solver)
        if self.kind == "factors":
            kept = slice(self.n_proxies)
            points = first.factors.loadings[:, kept], first.factors.factors[:, kept]
        else:
            joint = JointProxies(sample, self.n_proxies, first.params)
            points = joint.at(step(sample, joint.at(first.params)).params)
        return points, first

    def search(self, metric: Metric) -> Metric:
        """Return the metric to search by: joint proxies have too many dimensions for a tree."""
        return NEARLY_EUCLIDEAN if self.kind == "joint" and metric == "euclidean" else metric


def minimum_for(proxies: ProxyRule | Points) -> tuple[int, int]:
    """Return the observations that an entity, and a period, needs to have these proxies."""
    return minimum_cells(proxies.n_factors if isinstance(proxies, ProxyRule) else 0, "twoway")


@shared
def matchable_terms(sample: Sample) -> list[Array]:
    """Return the exogenous terms and instruments to match on, without additive effects.

    Matching on a dummy, or on a term of low rank, would remove the variation that identifies it.
    """
    observed = None if sample.nobs == sample.y.size else sample.observed
    pairs = zip(sample.exogenous, within(sample, "twoway").sample.exogenous, strict=True)
    return [
        centred
        for term, centred in pairs
        if not (_has_two_values(term, observed) or _has_low_rank(term, observed))
    ]


def _has_two_values(term: Array, observed: Array | None) -> bool:
    values = term if observed is None else term[observed]
    low, high = values.min(), values.max()
    return bool(np.minimum(values - low, high - values).max() <= 1e-9 * (high - low))


def _has_low_rank(term: Array, observed: Array | None) -> bool:
    rank = max(1, min(_LOW_RANK, min(term.shape) // 4))
    completer = Completer(None if observed is None else 1.0 * observed, (len(term), term.shape[1]))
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
    """

    def __init__(self, sample: Sample, n_proxies: int, first: Array) -> None:
        if n_proxies > min(sample.shape) - 2:
            raise PanelDataError(
                f"n_proxies={n_proxies} is too many for {sample.shape[0]} entities and "
                f"{sample.shape[1]} periods. The largest value that works is {min(sample.shape) - 2}."
            )
        self._grid, self._rank = within(sample, "twoway").sample, n_proxies
        self._completer = Completer(sample.weights, sample.shape)
        terms = [self._filled(term) for term in matchable_terms(sample)]
        self._terms = [term / (self._noise(term) * np.sqrt(len(terms))) for term in terms]
        self._terms_gram = sum(term.T @ term for term in map(_tall, self._terms))
        self._resid_noise = self._noise(self._filled(self._grid.y_minus_xb(first)))

    def _filled(self, values: Array) -> Array:
        if self._grid.weights is None:
            return values
        return self._completer.centre(self._completer.fill(values, self._rank))

    def _noise(self, values: Array) -> float:
        """Estimate the noise's standard deviation from the singular values after the proxies'."""
        rank, (n_entities, n_periods) = self._rank, values.shape
        total = float(np.vdot(values, values))
        tail = total - spectrum(_tall(values), rank).values.sum()
        variance = tail / ((n_entities - rank) * (n_periods - rank))
        return float(np.sqrt(max(variance, _LEAST_NOISE**2 * total / values.size, 1e-300)))

    def at(self, params: Array) -> Points:
        """Return the entities' and the periods' proxies, for the residual at ``params``."""
        resid = self._filled(self._grid.y_minus_xb(params)) / self._resid_noise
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
    return panel if len(panel) >= panel.shape[1] else flip(panel)


def _signal_shares(eigenvalues: Array) -> Array:
    """Return 1 − last/each for all but the last, so that components near the noise count little."""
    return np.clip(1 - divide(eigenvalues[-1], eigenvalues[:-1]), 0, 1)
