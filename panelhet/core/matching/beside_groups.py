"""The regression on group effects, with any absorbed terms added to its dummies."""

from dataclasses import replace

import numpy as np

from panelhet.core.absorbed import Absorbed, entity_effects
from panelhet.core.arrays import Array
from panelhet.core.effects.sides import Projection, absorbed_effects, projection_on
from panelhet.core.effects.sparse_effects import SparseEffects
from panelhet.core.estimate import Estimate, Operators
from panelhet.core.matching.differenced import Transformed, hidden_parameters, regress_transformed
from panelhet.core.matching.group_operators import GroupOperators
from panelhet.core.regression import within
from panelhet.core.sample import Sample


def regress_on_groups(sample: Sample, grouped: Transformed, operators: Operators) -> Estimate:
    """Finish the regression of a sample, given its panels without the group effects."""
    base = within(sample, "twoway")
    if not sample.absorbed:
        return regress_transformed(base, grouped, operators, "the group effects")
    panels, dimension = _without_absorbed(sample, grouped, operators)
    hidden = hidden_parameters(sample, operators, grouped.df_after_effects - dimension)
    finished = replace(grouped, panels=panels, dimension=dimension, hidden=hidden)
    absorber = "the group effects and the absorbed terms"
    estimate = regress_transformed(base, finished, operators, absorber)
    # The terms were first fitted beside two-way effects alone; take out what has changed since.
    before = base.sample.unstacked(grouped.panels).y_minus_xb(estimate.params)
    return replace(estimate, remainder=estimate.y_minus_xb - (before - estimate.resid))


def _without_absorbed(
    sample: Sample, grouped: Transformed, operators: Operators
) -> tuple[Array, int]:
    known = absorbed_effects(sample, "twoway")
    if sample.weights is not None or known.others or not isinstance(operators, GroupOperators):
        effects = SparseEffects([*group_terms(operators), *sample.absorbed], sample.row_weights)
        return effects.remove(grouped.panels), sample.nobs - effects.rank
    loadings = _beyond_groups(known.loadings, operators.entity_groups)
    factors = _beyond_groups(known.factors, operators.time_groups)
    panels = loadings.remove(factors.remove(grouped.panels, -1), -2)
    rows, columns = operators.entity_rank, operators.flipped().entity_rank
    return panels, (rows - loadings.rank) * (columns - factors.rank)


def _beyond_groups(side: Projection, groups: Array) -> Projection:
    """Return what the matched groups' means leave of a side's span."""
    blocks, of_group = side.blocks, np.zeros(groups.max() + 1, int)
    if blocks is not None:
        of_group[groups] = blocks
    nested = blocks is None or np.array_equal(of_group[groups], blocks)
    return Projection(None, projection_on(groups, side.columns if nested else side.dense()).columns)


def group_terms(operators: Operators) -> list[Absorbed]:
    """Return entity by period-group effects, and period by entity-group ones."""
    by_entity, by_period = operators.groups(0), operators.groups(1)
    assert by_entity is not None and by_period is not None

    def own_effects(n_units: int, groups: Array) -> Absorbed:
        # With two sets of groups, each half of the units has its own.
        in_half = (np.arange(n_units) >= n_units // 2) * (groups.shape[1] - 1)
        return replace(entity_effects(n_units, len(groups)), cell_codes=groups.T[in_half])

    return [
        own_effects(len(by_entity), by_period),
        own_effects(len(by_period), by_entity).flipped(),
    ]
