"""The least squares step behind the proxies, which converges with missing cells too."""

from dataclasses import replace
from functools import partial

from panelhet.core.arrays import Array
from panelhet.core.effects.additive import is_separable
from panelhet.core.estimate import Convergence, Factors
from panelhet.core.estimator import Solver
from panelhet.core.factors.completion import Completer
from panelhet.core.factors.factor_operators import annihilate
from panelhet.core.factors.instrumented import search_endogenous
from panelhet.core.factors.minimum import Solution, solve_complete, standardise
from panelhet.core.factors.spectrum import leading_svd
from panelhet.core.factors.starts import search
from panelhet.core.factors.weighted_minimum import filled_profile
from panelhet.core.regression import within
from panelhet.core.sample import Sample, shared


@shared
def solve_for_proxies(sample: Sample, n_factors: int, solver: Solver) -> Solution:
    """Fit factors beside two-way effects, once any absorbed terms are removed."""
    if sample.instruments is not None:
        return _instrumented(sample, n_factors, solver)
    if is_separable(sample.index, sample.weights):
        return solve_complete(sample, n_factors, "twoway", solver)[0]
    panel = standardise(sample, "twoway")
    completer = Completer(panel.index, panel.weights)
    stand_in = filled_profile(panel, completer, n_factors, True)
    theta = search(stand_in, solver, panel.start(solver))[0].point.theta
    found = completer.fit(
        panel.y, stand_in.x, theta, n_factors, maxiter=solver.maxiter, rest=panel.rest
    )
    left, values, right = leading_svd(completer.centre(found.filled), n_factors)
    long, short = left * values / completer.entity_scale, right / completer.period_scale.T
    return Solution(
        panel.params(found.theta), panel.factors(long, short), Convergence(found.converged)
    )


def without_factors(sample: Sample, factors: Factors) -> Sample:
    """Return the pooled sample without two-way effects, loadings and factors, taken as known."""
    base = within(sample, "twoway").sample
    remove = partial(annihilate, sample.index, factors=factors, weights=sample.weights)
    z = base.instruments and replace(base.instruments, z=remove(base.instruments.z))
    return replace(base, x=remove(base.x), instruments=z).pooled()


def _instrumented(sample: Sample, n_factors: int, solver: Solver) -> Solution:
    def inner(trial: Sample, how: Solver) -> tuple[Array, Array]:
        found = solve_for_proxies(trial, n_factors, how)
        return found.params, without_factors(trial, found.factors).x

    found = search_endogenous(sample, n_factors, "twoway", inner, solver)
    last = solve_for_proxies(found.trial, n_factors, found.solver)
    convergence = Convergence(found.converged and last.convergence.converged)
    return Solution(found.params, last.factors, convergence)
