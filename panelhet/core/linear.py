"""OLS or two-stage least squares on a transformed panel, as an `Estimate`."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from panelhet.core.arrays import Array, combine, inner, sum_of_squares, weigh
from panelhet.core.estimate import AbsorbedCounts, Estimate, Operators
from panelhet.core.regression import regress
from panelhet.core.sample import Sample


@dataclass(frozen=True, eq=False)
class Transformation:
    """What was removed from a sample, in the terms of `Estimate`, and how errors name it.

    Unless it was a projection, it has an ``adjoint``.
    """

    operators: Operators
    df_after_effects: int
    absorber: str
    remedy: str = "Remove it from the model."
    adjoint: Callable[[Array], Array] = lambda values: values
    n_unused: int = 0
    n_absorbed: AbsorbedCounts = AbsorbedCounts()


def linear_estimate(levels: Sample, transformed: Sample, how: Transformation) -> Estimate:
    """Regress on ``transformed``, with its weights. ``levels`` lacks only additive effects."""
    weights = transformed.weights
    norms = np.sqrt(sum_of_squares(levels.x, weights))
    ols, stages = regress(transformed, norms, how.absorber, how.remedy), []
    if transformed.instruments is None:
        params = ols.params
        influence = ols.apply_inverse(how.adjoint(weigh(transformed.x, weights)))
    else:
        stages = [
            linear_estimate(
                levels.on_exogenous(levels.x[k]), transformed.on_exogenous(transformed.x[k]), how
            )
            for k in transformed.instruments.endogenous
        ]
        params, mixing = _second_stage(transformed, norms)
        influence = combine(mixing, stages[0].influence)
    return Estimate(
        params,
        influence,
        transformed.x,
        transformed.y_minus_xb(params),
        levels.y_minus_xb(params),
        how.operators,
        how.df_after_effects,
        noise_trace=how.df_after_effects,
        n_absorbed=how.n_absorbed,
        n_unused=how.n_unused,
        first_stages=tuple(stages),
    )


def two_stage_params(sample: Sample) -> Array:
    return _second_stage(sample, np.sqrt(sum_of_squares(sample.x, sample.weights)))[0]


def _second_stage(sample: Sample, norms: Array) -> tuple[Array, Array]:
    """Return the coefficients, and how they combine those of the outcome on the exogenous terms."""
    reduced = sample.on_exogenous(sample.y)
    basis = regress(reduced, np.zeros(len(reduced.x)), "").basis
    products = inner(weigh(sample.x, sample.weights), reduced.x)
    fitted = replace(sample, x=combine(products @ basis @ basis.T, reduced.x))
    remedy = "Each instrumented term needs an instrument of its own that moves it."
    second = regress(fitted, norms, "the first stage's residual", remedy)
    return second.params, second.basis @ (second.basis.T @ products)
