"""Panels with absorbed terms, and the dense dummies that those terms stand for."""

import numpy as np

from panelhet.core.absorbed import Absorbed, trend_terms
from panelhet.core.index import PanelIndex
from panelhet.core.sample import Sample
from tests.panels import dummies

TERMS = ["trends", "region by period", "many regions", "slopes", "occupation", "all"]
WEIGHTS = ["balanced", "entity weights", "gaps", "gaps and weights"]


def index_of(seen):
    return PanelIndex.of(seen.shape, np.flatnonzero(seen))


def from_grids(y, x, weights=None, absorbed=()):
    """Return the sample of N by T arrays, less the cells that have no weight."""
    index = PanelIndex(y.shape) if weights is None else index_of(weights > 0)
    y, x, weights = (v if v is None else index.from_grid(v) for v in (y, x, weights))
    return Sample(index, y, x, weights, tuple("abcdefgh"[: len(x)]), absorbed=tuple(absorbed))


def absorbing_panel(kind, weighting, shape, n_factors=1, seed=0):
    """Return a sample, and its two-way effects and absorbed terms as columns over all cells."""
    rng = np.random.default_rng(seed)
    entity, period = np.indices(shape)
    weights = np.ones(shape)
    if "weights" in weighting:
        weights = weights * rng.uniform(0.4, 2.5, shape if "gaps" in weighting else (shape[0], 1))
    if "gaps" in weighting:
        weights *= rng.random(shape) > 0.08
    index = index_of(weights > 0)
    size, job = rng.standard_normal((shape[0], 1)) + 0 * period, rng.integers(4, size=shape)
    specifications = {
        "region by period": ([entity % 3, period], []),
        "many regions": ([entity % 17, period], []),
        "slopes": ([period], [size]),
        "occupation": ([job], []),
    }
    names = ["trends", "region by period", "slopes", "occupation"] if kind == "all" else [kind]
    terms, columns = [], [dummies(entity.ravel()), dummies(period.ravel())]
    for name in names:
        if name == "trends":
            terms += trend_terms(2, shape[0], np.arange(shape[1]))
            columns += [columns[0] * (period.reshape(-1, 1) / shape[1]) ** p for p in (1, 2)]
            continue
        categories, numbers = specifications[name]
        by_row = ([index.from_grid(v) for v in grids] for grids in (categories, numbers))
        terms.append(Absorbed.of(*by_row, index))
        values = numbers[0].reshape(-1, 1) if numbers else 1
        columns.append(dummies(*(category.ravel() for category in categories)) * values)
    design = np.hstack(columns)
    h = rng.standard_normal((shape[0], n_factors)) @ rng.standard_normal((n_factors, shape[1]))
    h = 2 * h + (design @ rng.standard_normal(design.shape[1])).reshape(shape)
    x = rng.standard_normal((2, *shape)) + np.stack([0.5 * h, 0 * h])
    y = x[0] - x[1] + h + 0.3 * rng.standard_normal(shape)
    weights = None if weighting == "balanced" else weights
    return from_grids(y, x, weights, terms), design


def on_observed(sample, columns):
    """Return the observed rows of columns over all cells, times the roots of their weights."""
    weights = sample.index.to_grid(sample.row_weights).ravel()
    return (columns.reshape(len(weights), -1) * np.sqrt(weights)[:, None])[weights > 0]


def span(columns):
    basis, values, _ = np.linalg.svd(columns, full_matrices=False)
    return basis[:, values > 1e-9 * values[0]]
