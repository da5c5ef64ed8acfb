"""The factors that dwarf the noise, which NeighborFE removes before it compares neighbours.

Real panels are dominated by a trend or two. At the ends of a trend all of a unit's neighbours lie
on one side, and their mean leaves an error of the first order.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from panelhet.core.arrays import Array, flip, sum_of_squares, weigh
from panelhet.core.effects.additive import is_separable
from panelhet.core.estimate import Factors
from panelhet.core.factors.factor_operators import entity_roots
from panelhet.core.factors.minimum import Solution, tall
from panelhet.core.factors.spectrum import gram_of
from panelhet.core.index import PanelIndex
from panelhet.core.regression import within
from panelhet.core.sample import Sample

# A strong factor's singular value is this many times the largest that white noise would have.
# Weaker ones are so poorly estimated that removing them adds bias in the simulated designs, and
# at 2 the error in the study "real-panels" is a twentieth larger.
_STRONG = 1.5


def count_strong(sample: Sample, first: Solution) -> int:
    """Count the leading factors of least squares that exceed 1.5·σ(√N + √T)."""
    base, index, weights = within(sample, "twoway"), sample.index, sample.weights
    loadings, factors = first.factors.loadings, first.factors.factors
    resid = base.sample.y_minus_xb(first.params) - index.product(loadings, factors)
    df = sample.nobs - base.rank - n_parameters(sample, factors.shape[1])
    edge = sum_of_squares(resid, weights) / max(df, 1) * np.sqrt(sample.shape).sum() ** 2
    lengths = (factors**2).sum(axis=0) if weights is None else index.matrix(weights) @ factors**2
    return int(((loadings**2 * lengths).sum(axis=0) > _STRONG**2 * edge).sum())


def n_parameters(sample: Sample, count: int) -> int:
    """Return the parameters of so many factors and their loadings, beside two-way effects."""
    return count * (sum(sample.shape) - 2 - count)


@dataclass(frozen=True, eq=False)
class StrongFactors:
    """How many factors are removed, and the projection of (m, n) values that removes them."""

    count: int = 0
    remove: Callable[[Array], Array] = lambda values: values

    @classmethod
    def leading(cls, sample: Sample, found: Factors, count: int) -> "StrongFactors":
        """Give each entity its own slopes on ``count`` factors; in a long panel, each period.

        That removes the factors whatever their loadings. The short side's vectors are the ones
        that are estimated well. They may use up no more than half of the degrees of freedom.
        """
        free = sample.nobs - within(sample, "twoway").rank
        while count and n_parameters(sample, count) > free / 2:
            count -= 1
        if count == 0:
            return cls()
        index, weights = tall(sample.index), sample.weights
        series = (found.loadings if index.is_flipped else found.factors)[:, :count]
        series = np.column_stack([np.ones(len(series)), series / np.abs(series).max(axis=0)])
        return cls(count, _slope_removal(index, series, weights))


def _slope_removal(
    index: PanelIndex, series: Array, weights: Array | None
) -> Callable[[Array], Array]:
    """Return the weighted projection off each entity's slopes on ``series``, and period effects.

    `SparseEffects` would do this too, but would nearly double the time of a fit with gaps.
    """
    roots = entity_roots(index, series, weights)
    inverses = roots @ flip(roots)

    def without_slopes(values: Array) -> Array:
        moments = index.matrix(weigh(values, weights)) @ series
        return values - index.product(np.einsum("...rs,...s->...r", inverses, moments), series)

    if weights is None or is_separable(index, weights):
        return _each(without_slopes)
    # The slopes change the period effects, which are found from their Schur complement.
    periods = index.flipped()
    totals = periods.sums(weights)
    schur, scale = np.diag(totals), np.sqrt(np.outer(totals, totals))
    for root in np.moveaxis(roots, -1, 0):
        schur -= gram_of(index.matrix(weights * index.product(root, series)))
    inverse = np.linalg.pinv(schur / scale, 1e-10, hermitian=True) / scale

    def residual(values: Array) -> Array:
        effects = inverse @ periods.sums(without_slopes(values), weights)
        return without_slopes(values - periods.spread(effects))

    return _each(residual)


def _each(step: Callable[[Array], Array]) -> Callable[[Array], Array]:
    return lambda values: np.reshape([step(own) for own in values], values.shape)
