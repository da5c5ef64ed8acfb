"""What the estimators that match entities and periods on proxies have in common."""

from collections.abc import Callable
from dataclasses import dataclass

from panelhet.core.arrays import Array, weigh
from panelhet.core.estimate import Estimate, Operators
from panelhet.core.grid import Grid
from panelhet.core.regression import Within, regress
from panelhet.exceptions import PanelDataError

Points = tuple[Array, Array]

_REMEDY = (
    "A term must differ between matched entities, and change between matched periods: a policy "
    "dummy needs periods before and after its start to be matched. Use InteractiveFE, time_groups "
    "of your own, or proxies='factors' in place of joint ones, which match on the term itself."
)


@dataclass(frozen=True, eq=False)
class Transformed:
    """The outcome and the regressors after a transformation, and the room that it leaves."""

    panels: Array
    dimension: int
    n_unused: int


def regress_transformed(
    base: Within,
    transformed: Transformed,
    operators: Operators,
    absorber: str,
    adjoint: Callable[[Array], Array] = lambda panels: panels,
) -> Estimate:
    """Run OLS after a transformation. Unless that is a projection, give its ``adjoint``."""
    weights, dimension = base.grid.weights, transformed.dimension
    if dimension <= len(base.grid.x):
        raise PanelDataError(
            f"After removing {absorber}, {max(dimension, 0)} degrees of freedom are left for "
            f"{len(base.grid.x)} regressors: too few matched entities share matched periods. "
            "Use a larger or fuller panel, fewer regressors, or InteractiveFE."
        )
    grid = Grid(transformed.panels[0], transformed.panels[1:], weights, base.grid.names)
    ols = regress(grid, base.norms, absorber, _REMEDY)
    return Estimate(
        ols.params,
        ols.apply_inverse(adjoint(weigh(grid.x, weights))),
        grid.x,
        grid.remainder(ols.params),
        base.grid.remainder(ols.params),
        operators,
        dimension,
        noise_trace=dimension,
        paper_dimension=dimension,
        n_unused=transformed.n_unused,
    )
