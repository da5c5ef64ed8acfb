"""The correction for a lagged outcome: the root of the recentred score, with factors renewed."""

from dataclasses import dataclass, field, replace

import numpy as np

from panelhet.core.arrays import Array, combine, sum_of_squares, weigh
from panelhet.core.corrections.outcome_lags import OutcomeLags
from panelhet.core.corrections.recentred_score import STRIDE, RecentredScore
from panelhet.core.estimate import Convergence, Correction, Estimate
from panelhet.core.estimator import Solver
from panelhet.core.factors.least_squares import LeastSquares, least_squares_at
from panelhet.core.sample import Sample

# How far the sum of the lags may move before the factors are renewed.
_REACH = 0.15
# The step in that sum which measures how the factors move, and the accuracy that this allows.
_PROBE, _PROBE_ACCURACY = 1e-3, 1e-5

# The fit, the score near it, and whether it is a root.
_Solved = tuple[Estimate, RecentredScore, bool]


@dataclass(frozen=True)
class DynamicLeastSquares(LeastSquares):
    """Least squares that knows which of its regressors are lags of the outcome."""

    lags: OutcomeLags = field(kw_only=True)

    def correct(self, sample: Sample, start: Estimate, solver: Solver) -> Correction:
        """Recentre the score. The result has not ``converged`` unless it is a root.

        If its ``refit`` has converged all the same, it is the point of closest approach.
        """
        fit, score, is_root = self.search(sample, start, solver)
        point = score.at(float(self.lags.summing @ fit.params), fit.params)
        is_root = is_root and fit.converged and point.slope < 0
        return Correction(fit.params, score.influence(point, is_root), is_root, fit)

    def search(self, sample: Sample, start: Estimate, solver: Solver) -> _Solved:
        """Find the first root above least squares, or else the first point of closest approach.

        Where factors trade places, the score can turn and then turn back. So a turn is accepted
        only if the score stays positive from there up to a unit root.
        """
        first = fit, score, is_root = self._settle(sample, start, solver)
        if is_root or not self.n_factors:
            return first
        point = score.at(float(self.lags.summing @ fit.params), fit.params)
        for _ in range(round(1 / STRIDE)):
            if self.lags.persistence(point.params) >= 1 or not fit.converged:
                break
            total = point.total + STRIDE
            fit = self._renewed(sample, fit, score.at(total, point.params).params, solver)
            score = RecentredScore(sample, fit, self.effects, self.lags)
            point = score.at(total, fit.params)
            if point.value < 0:
                later = _, _, is_root = self._settle(sample, fit, solver)
                return later if is_root else first
        return first

    def _settle(self, sample: Sample, fit: Estimate, solver: Solver) -> _Solved:
        """Solve near a fit, renew the factors there, and repeat, with Aitken's relaxation."""
        relaxation, previous = 1.0, None
        scale = None if sample.weights is None else np.sqrt(sample.weights)
        score = self._score_near(sample, fit, solver)
        for _ in range(solver.maxiter):
            point, is_root = score.solve(_REACH) if self.n_factors else score.solve()
            step = point.params - fit.params
            change = weigh(combine(step, fit.regressors), scale)
            tol = solver.tol if is_root else max(solver.tol, _PROBE_ACCURACY)
            if np.vdot(change, change) <= tol**2 * sum_of_squares(fit.resid, sample.weights):
                return fit, score, is_root
            if previous is not None:
                turn = change - previous
                relaxation *= -np.vdot(previous, turn) / max(np.vdot(turn, turn), 1e-300)
                relaxation = min(max(relaxation, 0.05), 1.0) if relaxation > 0 else 1.0
            fit = self._renewed(sample, fit, fit.params + relaxation * step, solver)
            previous = change
            score = self._score_near(sample, fit, solver)
            if not fit.converged or not self.n_factors:
                return fit, score, is_root
        return replace(fit, convergence=Convergence(False)), score, False

    def _renewed(self, sample: Sample, near: Estimate, params: Array, solver: Solver) -> Estimate:
        return least_squares_at(
            sample, self.n_factors, self.effects, solver, params, near.factors, near.convergence
        )

    def _score_near(self, sample: Sample, fit: Estimate, solver: Solver) -> RecentredScore:
        """The correction depends on the factors, whose movement is part of its slope."""
        score = RecentredScore(sample, fit, self.effects, self.lags)
        if self.n_factors and fit.converged:
            params = fit.params + _PROBE * score.direction
            probe = self._renewed(sample, fit, params, replace(solver, tol=min(solver.tol, 1e-6)))
            score.pass_through(
                params, RecentredScore(sample, probe, self.effects, self.lags).value(params)
            )
        return score
