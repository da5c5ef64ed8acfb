"""Criteria for the number of factors: Bai and Ng, Ahn and Horenstein, and parallel analysis."""

from collections.abc import Iterator

import numpy as np

from panelhet.core.arrays import Array
from panelhet.core.estimator import Solver
from panelhet.core.factors.completion import filled_singular_values
from panelhet.core.factors.first_step import solve_for_proxies
from panelhet.core.factors.least_squares import fit_least_squares
from panelhet.core.factors.minimum import tall
from panelhet.core.factors.spectrum import leading_svd, spectrum
from panelhet.core.index import PanelIndex
from panelhet.core.regression import within
from panelhet.core.sample import Sample

CRITERIA = ("ic1", "ic2", "ic3", "er", "gr", "parallel")
# Parallel analysis: a factor must beat the largest of so many copies of noise, by a margin that
# keeps noise from passing for a factor once in every eleven panels.
_COPIES, _MARGIN = 10, 1.1


def factor_criteria(sample: Sample, max_factors: int, effects: str) -> dict[str, Array]:
    """Return the first five criteria at each count, on Y − X·β̂ with β̂ from the most factors."""
    if effects == "twoway":  # here there is a fit that converges with missing cells too
        params = solve_for_proxies(sample, max_factors, Solver()).params
    else:
        params = fit_least_squares(sample, max_factors, effects, Solver()).params
    y_minus_xb = within(sample, effects).sample.y_minus_xb(params)
    n_entities, n_periods = sample.shape
    short, cells = min(sample.shape), n_entities * n_periods
    values = (
        filled_singular_values(sample.index, y_minus_xb, sample.weights, max_factors) ** 2 / cells
    )
    # Past an exact fit there is only rounding error, which must not look like structure.
    values = np.maximum(values, 1e-20 * values[0] + 1e-300)
    # Ahn and Horenstein's mock eigenvalue lets their ratios choose zero.
    values = np.concatenate([[values.sum() / np.log(short)], values])
    beyond = np.cumsum(values[::-1])[::-1]
    counts = np.arange(max_factors + 1)
    fit, rate = np.log(beyond[counts + 1]), (n_entities + n_periods) / cells
    growth = np.log(beyond[:-1] / beyond[1:])
    return {
        "ic1": fit - counts * rate * np.log(rate),
        "ic2": fit + counts * rate * np.log(short),
        "ic3": fit + counts * np.log(short) / short,
        "er": values[counts] / values[counts + 1],
        "gr": growth[counts] / growth[counts + 1],
    }


def ratio_to_noise(index: PanelIndex, resid: Array, weights: Array | None, n_factors: int) -> float:
    """Return a residual's largest singular value, over the most that noise of its size would give.

    This is Horn's parallel analysis with random signs (Hong, Sheng and Dobriban), which keep each
    cell's variance and destroy any factor. Below 1, no further factor stands out.
    """
    index, resid = tall(index), resid if weights is None else resid * np.sqrt(weights)
    # In order of content, so that the signs drawn do not depend on the units' names.
    long, short = (
        side.spread(side.sums(resid, resid).argsort().argsort())
        for side in (index, index.flipped())
    )
    size, rng = index.shape[1], np.random.default_rng(0)
    order = np.argsort(long * size + short)
    index, resid = PanelIndex.of(index.shape, (long * size + short)[order]), resid[order]
    copies = (np.where(_uniform(index, rng) < 0.5, resid, -resid) for _ in range(_COPIES))
    noise = max(spectrum(index.matrix(copy), 1).values[0] for copy in copies)
    # The residual lacks the dimensions that were fitted, and the copies spread it over them all.
    threshold = _MARGIN**2 * noise * size / (size - n_factors - 1)
    return (
        float(np.sqrt(spectrum(index.matrix(resid), 1).values[0] / threshold)) if threshold else 0.0
    )


def _uniform(index: PanelIndex, rng: np.random.Generator) -> Array:
    """Draw a number for every cell, so that a gap moves no other cell's, and keep the rows'."""
    if index.cells is None:
        return rng.random(len(index))
    firsts = np.arange(0, index.n_cells, len(index))
    blocks = np.split(index.cells, index.cells.searchsorted(firsts[1:]))
    sizes = np.diff(firsts, append=index.n_cells)
    return np.hstack(
        [
            rng.random(size)[cells - first]
            for first, size, cells in zip(firsts, sizes, blocks, strict=True)
        ]
    )


def ratios_beyond(
    index: PanelIndex, resid: Array, weights: Array | None, counts: range
) -> Iterator[float]:
    """Yield `ratio_to_noise` as the residual loses one leading component after another."""
    scaled = resid if weights is None else resid * np.sqrt(weights)
    for count in counts:
        left, value, right = leading_svd(index.matrix(scaled), 1)
        scaled = scaled - index.product(left * value, right)
        yield ratio_to_noise(index, scaled, None, count)


def usual_factors(size: int) -> int:
    """The fastest growth in the panel's short side that Freeman and Weidner simulate."""
    return max(1, round(size**0.45))
