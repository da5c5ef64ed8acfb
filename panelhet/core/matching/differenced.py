"""What the estimators that match entities and periods on proxies have in common."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from panelhet.core.arrays import Array, weigh
from panelhet.core.effects.sides import absorbed_effects
from panelhet.core.estimate import Estimate, Operators
from panelhet.core.linear import Transformation, linear_estimate
from panelhet.core.regression import Within
from panelhet.core.sample import Sample
from panelhet.exceptions import PanelDataError

Points = tuple[Array, Array]

_REMEDY = (
    "A term must differ between matched entities, and change between matched periods: a policy "
    "dummy needs periods before and after its start to be matched. Use InteractiveFE, or "
    "time_groups of your own."
)


@dataclass(frozen=True, eq=False)
class Transformed:
    """The outcome and the regressors after a transformation, and the room that it leaves.

    ``cell_weights`` multiply the panel's own in the regression. ``hidden`` is that of `Estimate`.
    """

    panels: Array
    dimension: int
    n_unused: int
    cell_weights: Array | None = None
    hidden: tuple[int, int, int] = (0, 0, 0)


def regress_transformed(
    base: Within,
    transformed: Transformed,
    operators: Operators,
    absorber: str,
    adjoint: Callable[[Array], Array] = lambda panels: panels,
) -> Estimate:
    """Run OLS, or 2SLS, after a transformation. Unless that is a projection, give its adjoint."""
    levels, dimension = base.sample, transformed.df_after_effects
    n_terms = len(levels.x) if levels.instruments is None else len(levels.exogenous)
    if dimension <= n_terms:
        raise PanelDataError(
            f"After removing {absorber}, {max(dimension, 0)} degrees of freedom are left for "
            f"{n_terms} regressors: too few matched entities share matched periods. "
            "Use a larger or fuller panel, fewer regressors, or InteractiveFE."
        )
    sample = levels.unstacked(transformed.panels)
    if transformed.cell_weights is not None:
        sample = replace(sample, weights=weigh(transformed.cell_weights, sample.weights))
    how = Transformation(operators, dimension, absorber, _REMEDY, adjoint)
    return replace(
        linear_estimate(levels, sample, how),
        paper_df=None if sample.instruments else dimension,
        n_unused=transformed.n_unused,
        hidden=transformed.hidden,
    )


def hidden_parameters(sample: Sample, operators: Operators, lost: int) -> tuple[int, int, int]:
    """Divide the dimensions that absorbed terms take after matching, as `Estimate` counts them."""
    known = absorbed_effects(sample, "twoway")
    in_entities = min(lost, operators.entity_rank * known.factors.columns.shape[1])
    in_periods = operators.flipped().entity_rank * known.loadings.columns.shape[1]
    in_periods = min(lost - in_entities, in_periods)
    return in_entities, in_periods, lost - in_entities - in_periods
