"""OLS or two-stage least squares on a transformed panel, as an `Estimate`."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from panelhet.core.arrays import Array, combine, inner, sum_of_squares, weigh
from panelhet.core.estimate import Estimate, Operators
from panelhet.core.grid import Grid
from panelhet.core.regression import regress


@dataclass(frozen=True, eq=False)
class Transformation:
    """What was removed from a panel. Unless that was a projection, it has an ``adjoint``."""

    operators: Operators
    dimension: int
    absorber: str
    remedy: str = "Remove it from the model."
    adjoint: Callable[[Array], Array] = lambda panels: panels


def linear_estimate(levels: Grid, transformed: Grid, how: Transformation) -> Estimate:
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
        transformed.remainder(params),
        levels.remainder(params),
        how.operators,
        how.dimension,
        noise_trace=how.dimension,
        first_stages=tuple(stages),
    )


def two_stage_params(grid: Grid) -> Array:
    return _second_stage(grid, np.sqrt(sum_of_squares(grid.x, grid.weights)))[0]


def _second_stage(grid: Grid, norms: Array) -> tuple[Array, Array]:
    """Return the coefficients, and how they combine those of the outcome on the exogenous terms."""
    reduced = grid.on_exogenous(grid.y)
    basis = regress(reduced, np.zeros(len(reduced.x)), "").basis
    products = inner(weigh(grid.x, grid.weights), reduced.x)
    fitted = replace(grid, x=combine(products @ basis @ basis.T, reduced.x))
    remedy = "Each instrumented term needs an instrument of its own that moves it."
    second = regress(fitted, norms, "the first stage's residual", remedy)
    return second.params, second.basis @ (second.basis.T @ products)
