"""The within transformation: exact removal of additive entity and time effects."""

from collections.abc import Callable
from functools import partial

import numpy as np

from panelhet.core.arrays import Array, divide, flip
from panelhet.core.effects.sides import EFFECTS, all_terms, known_terms
from panelhet.core.effects.sparse_effects import SparseEffects
from panelhet.core.grid import Grid, shared


class TwoWayEffects:
    """Weighted two-way within transformation of one panel, or of a batch of equal shape.

    Once the long side's effects are eliminated, the normal equations of the short side are
    those of a graph Laplacian. Taking each pivot as the sum of the links that remain involves
    no subtraction. A pivot is then exactly zero where a connected part of the panel ends, so the
    rank needs no tolerance.
    """

    def __init__(self, weights: Array) -> None:
        self._flipped = weights.shape[-1] > weights.shape[-2]
        self._weights = weights = flip(weights) if self._flipped else weights
        totals = weights.sum(axis=-1, keepdims=True)
        self._row_shares = divide(weights, totals)
        self._links = links = flip(weights) @ self._row_shares
        self._pivots = np.zeros(links.shape[:-1])
        for j in range(links.shape[-1] - 1):
            onward = links[..., j, j + 1 :]
            self._pivots[..., j] = onward.sum(axis=-1)
            shares = divide(onward, self._pivots[..., j, None])
            links[..., j + 1 :, j + 1 :] += onward[..., :, None] * shares[..., None, :]
            links[..., j, j + 1 :] = shares
        self.rank = int(np.count_nonzero(totals) + np.count_nonzero(self._pivots))

    def fit(self, values: Array) -> Array:
        """Return the sum of the two effects, in unobserved cells too."""
        values = flip(values) if self._flipped else values
        row_means = self._row_means(values)
        sums = np.einsum("...it,...it->...t", self._weights, values - row_means)
        n = sums.shape[-1]
        for j in range(n - 1):
            sums[..., j + 1 :] += self._links[..., j, j + 1 :] * sums[..., j, None]
        effects = divide(sums, self._pivots)
        for j in range(n - 2, -1, -1):
            effects[..., j] += (self._links[..., j, j + 1 :] * effects[..., j + 1 :]).sum(axis=-1)
        effects = effects[..., None, :]
        fitted = effects + (row_means - self._row_means(effects))
        return flip(fitted) if self._flipped else fitted

    def remove(self, values: Array) -> Array:
        observed = self._weights > 0
        return (values - self.fit(values)) * (flip(observed) if self._flipped else observed)

    def _row_means(self, values: Array) -> Array:
        return np.einsum("...it,...it->...i", self._row_shares, values)[..., None]


def means(values: Array, weights: Array | None, axis: int) -> Array:
    """Return weighted means along axis -1 (entity effects) or -2 (time effects)."""
    if weights is None:
        return values.mean(axis=axis, keepdims=True)
    sums = (values * weights).sum(axis=axis, keepdims=True)
    return divide(sums, weights.sum(axis=axis, keepdims=True))


def _demean(values: Array, weights: Array | None, axes: list[int]) -> Array:
    centred = values - means(values, weights, axes[0]) if axes else values
    for axis in axes[1:]:
        centred -= means(centred, weights, axis)
    return centred if weights is None else centred * (weights > 0)


@shared
def projection(grid: Grid, effects: str) -> tuple[Callable[[Array], Array], int]:
    """Return what removes the effects and absorbed terms, and how many parameters they use."""
    by_entity, by_period = EFFECTS[effects]
    (n_entities, n_periods), weights = grid.shape, grid.weights
    if grid.absorbed and not is_two_sided(grid, effects):
        general = SparseEffects(all_terms(grid, effects), grid.cell_weights)
        return general.remove, general.rank
    if grid.absorbed:
        known = known_terms(grid, effects)
        down, across = (None, None) if weights is None else (weights[:, :1], weights[:1].T)
        left = (n_entities - known.loadings.rank) * (n_periods - known.factors.rank)

        def remove(panels: Array) -> Array:
            return known.loadings.remove(known.factors.remove(panels, -1, across), -2, down)

        return remove, grid.nobs - left
    if by_entity and by_period and weights is not None:
        both = TwoWayEffects(weights)
        return both.remove, both.rank
    rank = by_entity * n_entities + by_period * n_periods - (by_entity and by_period)
    return partial(_demean, weights=weights, axes=[-1] * by_entity + [-2] * by_period), rank


def remove_effects(grid: Grid, effects: str) -> tuple[Grid, int]:
    """Return the transformed panel and the number of parameters that the effects use."""
    remove, rank = projection(grid, effects)
    return grid.mapped(remove), rank


def is_two_sided(grid: Grid, effects: str) -> bool:
    """Tell whether the effects are a projection of the entities, then one of the periods."""
    return is_separable(grid.weights) and not (grid.absorbed and known_terms(grid, effects).others)


def weight_margins(weights: Array) -> tuple[Array, Array]:
    """Return an entity column and a period row whose product has the weights' own totals."""
    observed, by_period = (weights > 0).astype(float), np.ones(weights.shape[1])
    entity_totals, period_totals = weights.sum(axis=1), weights.sum(axis=0)
    for _ in range(10):  # proportional fitting; exact at once for a complete panel
        by_entity = entity_totals / (observed @ by_period)
        by_period = period_totals / (by_entity @ observed)
    return by_entity[:, None], by_period[None, :]


def is_separable(weights: Array | None) -> bool:
    """Tell whether every cell is observed, with an entity's weight times a period's."""
    if weights is None:
        return True
    if not weights.all():
        return False
    product = weights[:, :1] * (weights[:1] / weights[0, 0])
    return bool(np.allclose(product, weights, rtol=1e-13, atol=0))
