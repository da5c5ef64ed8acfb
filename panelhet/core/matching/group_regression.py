"""OLS on group effects: a two-way within transformation inside each block of two groups."""

from dataclasses import replace

import numpy as np

from panelhet.core.absorbed import Absorbed, crossed, entity_effects
from panelhet.core.arrays import Array, divide, flip, group_means, members
from panelhet.core.effects.additive import Laplacian
from panelhet.core.effects.sides import Projection, absorbed_effects, projection_on
from panelhet.core.effects.sparse_effects import SparseEffects
from panelhet.core.estimate import Estimate, Operators
from panelhet.core.index import PanelIndex
from panelhet.core.matching.estimator import count_absorbed, regress_on_differences
from panelhet.core.matching.group_operators import GroupOperators
from panelhet.core.regression import Transformation, within, without_terms
from panelhet.core.sample import Sample

_ABSORBER = "the group effects"


def regress_on_groups(sample: Sample, entity_groups: Array, time_groups: Array) -> Estimate:
    """Run OLS with entity by time-group effects and period by entity-group effects."""
    variables = within(sample, "twoway").sample.stacked()
    how = remove_group_effects(variables, sample.index, sample.weights, entity_groups, time_groups)
    return regress_without_groups(sample, variables, how)


def remove_group_effects(
    variables: Array,
    index: PanelIndex,
    weights: Array | None,
    entity_groups: Array,
    time_groups: Array,
) -> Transformation:
    """Overwrite (m, n) variables with what the group effects leave of them."""
    operators = GroupOperators(index, weights, entity_groups, time_groups, None)
    if weights is None:
        for grid in index.to_grid(variables):
            turned = np.ascontiguousarray((grid - group_means(grid, entity_groups, None)).T)
            grid[:] = flip(turned - group_means(turned, time_groups, None))
        df = operators.entity_rank * operators.flipped().entity_rank
        sides = map(np.bincount, (entity_groups, time_groups))
        n_used = int(np.prod([sizes[sizes > 1].sum() for sizes in sides]))
        return Transformation(operators, df, _ABSORBER, n_unused=len(index) - n_used)

    # Blocks of one shape are solved together, and only those that have rows.
    (heights, down), (widths, across) = _places(entity_groups), _places(time_groups)
    compared, df = np.zeros(len(index), bool), 0
    shapes = crossed(heights[index.entity], widths[index.time])
    for rows in members(shapes.astype(np.min_scalar_type(shapes.max()))):
        entity, time = index.entity[rows], index.time[rows]
        blocks = crossed(entity_groups[entity], time_groups[time])
        shape = blocks.max() + 1, heights[entity[0]], widths[time[0]]
        slots = (blocks * shape[1] + down[entity]) * shape[2] + across[time]
        batch = np.zeros((1 + len(variables), *shape))
        flat = batch.reshape(len(batch), -1)
        flat[0, slots], flat[1:, slots] = weights[rows], variables.take(rows, axis=1)
        df += _within_blocks(batch if shape[1] >= shape[2] else flip(batch))
        compared[rows], variables[:, rows] = flat[0, slots] > 0, flat[1:].take(slots, axis=1)
    n_unused = len(index) - int(np.count_nonzero(compared))
    return Transformation(replace(operators, compared=compared), df, _ABSORBER, n_unused=n_unused)


def _places(groups: Array) -> tuple[Array, Array]:
    """Return the size of each unit's group, and the unit's place in it."""
    sizes, order = np.bincount(groups), np.argsort(groups, kind="stable")
    places = np.empty(len(groups), int)
    places[order] = np.arange(len(groups)) - (sizes.cumsum() - sizes)[groups[order]]
    return sizes[groups], places


def _within_blocks(batch: Array) -> int:
    """Remove two-way effects from each block, in place. Return the degrees of freedom left.

    ``batch`` is (1 + m, blocks, height, width): the weights, and then m variables.
    """
    weights, variables = batch[0], batch[1:]
    kept = weights > 0
    # A cell alone in its row or column of a block is fitted exactly.
    while (alone := kept & ((_sums(kept, -1) < 2) | (_sums(kept, -2) < 2))).any():
        kept &= ~alone
    weights *= kept
    totals = _sums(weights, -1)
    shares = divide(weights, totals)
    laplacian = Laplacian(flip(weights) @ shares)
    for values in variables:
        values -= _sums(shares * values, -1)
        values -= laplacian.solve(np.einsum("bit,bit->bt", weights, values))[:, None]
        values -= _sums(shares * values, -1)
        values *= kept
    return int(np.count_nonzero(kept) - np.count_nonzero(totals) - laplacian.rank)


def _sums(blocks: Array, axis: int) -> Array:
    """On an axis this short, einsum is several times quicker than sum."""
    sums = np.einsum("bit->bi" if axis == -1 else "bit->bt", blocks, dtype=float)
    return np.expand_dims(sums, axis)


def regress_without_groups(sample: Sample, variables: Array, how: Transformation) -> Estimate:
    """Finish the regression, with any absorbed terms added to the group effects."""
    grouped = within(sample, "twoway").sample.unstacked(variables)
    if not sample.absorbs:
        return regress_on_differences(sample, grouped, how)
    variables, df, is_exact = _without_absorbed(sample, variables, how.operators)
    how = replace(
        how,
        df_after_effects=df,
        df_is_exact=is_exact,
        absorber=f"{_ABSORBER} and the absorbed terms",
        n_absorbed=count_absorbed(sample, how.operators, how.df_after_effects - df),
    )
    left = grouped.unstacked(variables)
    if sample.absorbed_in_cells:
        terms = [*group_terms(how.operators), *sample.absorbed]
        left = without_terms(grouped, terms, sample.nobs - df)
    estimate = regress_on_differences(sample, left, how)
    # The terms were first fitted beside two-way effects alone; take out what has changed since.
    change = np.zeros(len(estimate.resid))
    change[: sample.nobs] = grouped.y_minus_xb(estimate.params) - left.y_minus_xb(estimate.params)
    return replace(estimate, y_minus_xb=estimate.y_minus_xb - change)


def _without_absorbed(
    sample: Sample, variables: Array, operators: Operators
) -> tuple[Array, int, bool]:
    """Return the variables, the degrees of freedom that are left, and whether those are exact."""
    known, index = absorbed_effects(sample, "twoway"), sample.index
    if sample.weights is not None or known.others or not isinstance(operators, GroupOperators):
        terms = [*group_terms(operators), *sample.absorbed]
        effects = SparseEffects(terms, index, sample.row_weights)
        return effects.remove(variables), sample.nobs - effects.rank, effects.rank_is_exact
    loadings = _beyond_groups(known.loadings, operators.entity_groups)
    factors = _beyond_groups(known.factors, operators.time_groups)
    left = loadings.remove(factors.remove(index.to_grid(variables), -1), -2)
    rows, columns = operators.entity_rank, operators.flipped().entity_rank
    return index.from_grid(left), (rows - loadings.rank) * (columns - factors.rank), True


def _beyond_groups(side: Projection, groups: Array) -> Projection:
    """Return what the matched groups' means leave of a side's span."""
    blocks, of_group = side.blocks, np.zeros(groups.max() + 1, int)
    if blocks is not None:
        of_group[groups] = blocks
    nested = blocks is None or np.array_equal(of_group[groups], blocks)
    return Projection(None, projection_on(groups, side.columns if nested else side.dense()).columns)


def group_terms(operators: Operators) -> list[Absorbed]:
    """Return entity by time-group effects, and period by entity-group effects."""

    def own_effects(index: PanelIndex, groups: Array | None) -> Absorbed:
        assert groups is not None
        # With two sets of groups, each half of the units has its own.
        in_half = (index.entity >= index.shape[0] // 2) * (groups.shape[1] - 1)
        return replace(entity_effects(*index.shape), row_codes=groups[index.time, in_half])

    return [
        own_effects(operators.index, operators.groups(1)),
        own_effects(operators.index.flipped(), operators.groups(0)).flipped(),
    ]
