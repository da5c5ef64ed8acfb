"""A panel as the solvers want it, and its minimum where the weights are separable."""

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from panelhet.core.arrays import Array, combine, weigh
from panelhet.core.effects.additive import is_separable
from panelhet.core.estimate import Convergence, Factors
from panelhet.core.estimator import Solver
from panelhet.core.factors.profile import Point, Profile
from panelhet.core.factors.spectrum import leading_svd
from panelhet.core.factors.starts import search
from panelhet.core.index import PanelIndex
from panelhet.core.regression import Within, canonical_rotation, within
from panelhet.core.sample import Sample, shared

V = TypeVar("V")


@dataclass(frozen=True, eq=False)
class Standardised:
    """The panel as the solvers want it: tall, with x orthonormal and y the OLS residual.

    Its coefficients θ are free of the regressors' units, and θ = 0 is OLS.
    """

    within: Within
    index: PanelIndex  # flipped, if there are more periods than entities
    y: Array  # (n,)
    x: Array  # (K, n)
    weights: Array | None
    basis: Array  # (K, K), with x = basis'X
    deviations: Array | None  # (1 + K, V), of y and x within cells; x is orthonormal with these

    @property
    def rest(self) -> Array | None:
        """The cross-products of y and x within cells, which no factor can fit."""
        return None if self.deviations is None else self.deviations @ self.deviations.T

    def params(self, theta: Array) -> Array:
        return self.within.ols.params + self.basis @ theta

    def theta(self, params: Array) -> Array:
        return np.linalg.solve(self.basis, params - self.within.ols.params)

    def start(self, solver: Solver) -> Array | None:
        return None if solver.start is None else self.theta(np.array(solver.start))

    def oriented(self, first: V, second: V) -> tuple[V, V]:
        """Turn what the entities and the periods have into the long and short side's, or back."""
        return (second, first) if self.index.is_flipped else (first, second)

    def factors(self, long: Array, short: Array) -> Factors:
        return normalise(*self.oriented(long, short))


@shared
def standardise(sample: Sample, effects: str) -> Standardised:
    base = within(sample, effects)
    pooled, basis = base.sample.pooled(), base.ols.basis
    y, x = pooled.y_minus_xb(base.ols.params), combine(basis.T, pooled.x)
    if len(x) > 1 and not is_separable(sample.index, sample.weights):  # gaps are filled by term
        rotation = canonical_rotation(x[:, : sample.nobs], y[: sample.nobs], sample.weights)
        x, basis = combine(rotation.T, x), basis @ rotation
    found = base.sample.unpooled(replace(pooled, y=y, x=x, instruments=None))
    index = tall(sample.index)
    return Standardised(base, index, found.y, found.x, sample.weights, basis, found.deviations)


def tall(index: PanelIndex) -> PanelIndex:
    return index.flipped() if index.shape[0] < index.shape[1] else index


def normalise(loadings: Array, factors: Array) -> Factors:
    """Rotate so that f'f/T = I and λ'λ is diagonal; each factor's largest entry is positive."""
    if factors.shape[1] == 0:
        return Factors(loadings, factors)
    basis, root = np.linalg.qr(factors)
    loadings = loadings @ root.T
    rotation = leading_svd(loadings, factors.shape[1])[2]
    basis = basis @ rotation
    signs = np.sign(basis[np.abs(basis).argmax(axis=0), np.arange(basis.shape[1])])
    size = np.sqrt(len(basis))
    return Factors(loadings @ (rotation * signs / size), basis * signs * size)


@dataclass(frozen=True, eq=False)
class Solution:
    """Coefficients and factors of a standardised panel."""

    params: Array
    factors: Factors
    convergence: Convergence


@shared
def solve_complete(
    sample: Sample, n_factors: int, effects: str, solver: Solver
) -> tuple[Solution, Point]:
    """Solve a panel whose weights are separable, and so only a change of scale."""
    panel = standardise(sample, effects)
    ends = search(_profile(panel, n_factors), solver, panel.start(solver))
    convergence = Convergence(ends[0].converged, sum(end.converged for end in ends))
    return _complete_solution(panel, ends[0].point, convergence), ends[0].point


def complete_at(
    sample: Sample, n_factors: int, effects: str, params: Array
) -> tuple[Solution, Point]:
    """Find the best factors at given coefficients."""
    panel = standardise(sample, effects)
    point = _profile(panel, n_factors).at(panel.theta(params))
    return _complete_solution(panel, point, Convergence(True)), point


def _profile(panel: Standardised, n_factors: int) -> Profile:
    scale = None if panel.weights is None else np.sqrt(panel.weights)
    y, x = (np.ascontiguousarray(panel.index.to_grid(weigh(v, scale))) for v in (panel.y, panel.x))
    return Profile(y, x, n_factors, panel.rest)


def _complete_solution(panel: Standardised, point: Point, convergence: Convergence) -> Solution:
    long, short = point.scores, point.vectors
    if panel.weights is not None:
        scale = panel.index.to_grid(np.sqrt(panel.weights))
        long, short = long / scale[:, :1], short / scale[:1].T * scale[0, 0]
    return Solution(panel.params(point.theta), panel.factors(long, short), convergence)
