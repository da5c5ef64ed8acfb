"""The half-panel jackknife, with influence weights of its own."""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from panelhet.core.arrays import Array
from panelhet.core.estimate import Correction, Estimate
from panelhet.core.estimator import Estimator, Solver
from panelhet.core.halves import HALF_NAMES, fitting, half, halves, subsample
from panelhet.core.sample import Sample


def random_orders(sample: Sample, count: int, rng: np.random.Generator) -> Iterator[Array]:
    """Yield shuffles of the entities that do not depend on how the entities are named."""
    sums = sample.index.sums
    by_content = np.lexsort((sums(sample.x[0] ** 2), sums(sample.y, sample.weights)))
    for _ in range(count):
        yield rng.permutation(by_content)


def jackknife(
    sample: Sample,
    full: Estimate,
    estimator: Estimator,
    solver: Solver,
    n_halvings: int,
    rng: np.random.Generator,
) -> Correction:
    """Return 3β − the mean over entity halves − the mean over time halves.

    The entities are halved in ``n_halvings`` random orders, or else as they stand.
    """
    params, influence, converged = 3 * full.params, 3 * full.observed_influence(), True
    penalised = False
    periods, minimum = np.arange(sample.shape[1]), estimator.half_minimum
    orders = random_orders(sample, n_halvings, rng) if n_halvings else [None]
    splits = chain([(1, None)], ((0, order) for order in orders))
    for axis, order, index in ((*split, index) for split in splits for index in (0, 1)):
        with fitting("jackknife", HALF_NAMES[index] if order is None else "randomly drawn", axis):
            if order is None:
                piece = half(sample, axis, index, minimum)
            else:
                entities = np.sort(order[halves(len(order))[index]])
                piece = subsample(sample, entities, periods, minimum)
            estimate = estimator.fit_half(piece, full, solver)
        share = 1 / (2 if axis else 2 * max(n_halvings, 1))
        params -= share * estimate.params
        rows = sample.observations.select(piece.place).rows
        influence[:, rows] -= share * estimate.observed_influence()
        converged &= estimate.converged
        penalised |= estimate.divergent_cells is not None
    return Correction(params, influence, converged, missing_cell_penalty=penalised)
