"""The panel as cell means, and which entities serve as controls in which periods."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from panelhet.core.arrays import Array, divide
from panelhet.core.index import PanelIndex
from panelhet.core.treatment.data import TreatmentData


@dataclass(frozen=True, eq=False)
class Cells:
    """Weighted means of the rows in each cell, with zero where there is none."""

    y: Array  # (N, T)
    x: Array  # (K, N, T)
    weights: Array  # (N, T), the rows' total; zero for an entity that is always treated
    untreated: Array  # (N, T) bool: observed, and before the entity's start
    start: Array  # (N,)
    cluster: Array  # (N,)
    steps: Array  # (T,)

    @classmethod
    def of(cls, data: TreatmentData) -> "Cells":
        shape = n_entities, n_periods = len(data.start), len(data.steps)
        cell, cluster = data.entity * n_periods + data.time, np.zeros(n_entities, int)
        cluster[data.entity] = data.cluster
        weights = np.ones(len(cell)) if data.weights is None else data.weights
        totals = np.bincount(cell, weights, n_entities * n_periods)
        shares = weights / totals[cell]
        means = [np.bincount(cell, shares * values, len(totals)) for values in (data.y, *data.x)]
        stacked, totals = np.reshape(means, (-1, *shape)), totals.reshape(shape)
        untreated = (totals > 0) & (np.arange(n_periods) < data.start[:, None])
        totals *= untreated.any(axis=1, keepdims=True)
        return cls(stacked[0], stacked[1:], totals, untreated, data.start, cluster, data.steps)

    def n_treated(self) -> float:
        """Count the treated entities, as the number of equal weights that average as well."""
        treated = self.weights * ~self.untreated
        means = divide(treated.sum(axis=1), np.count_nonzero(treated, axis=1))
        return float(means.sum() ** 2 / (means @ means))


@dataclass(frozen=True, eq=False)
class Pool:
    """Entities that are untreated until ``stop``. They predict the periods from ``first`` on."""

    entities: Array  # codes
    periods: Array  # codes of the periods before ``stop`` in which enough of them are observed
    first: int
    stop: int


def control_pools(cells: Cells, least: int, enough: float, per_entity: int) -> list[Pool]:
    """Return the pools of controls, the latest first.

    The first holds those who stay untreated longest. Going back in time, a new pool takes in the
    not yet treated once they more than double its size, unless it has ``enough``. So there are few
    pools, and each period uses at least half of the controls that it could.
    """
    pools: list[Pool] = []
    counts = np.zeros(len(cells.steps))
    available = cells.untreated.sum(axis=0)
    for t in np.flatnonzero((cells.weights > 0).sum(axis=0) > available)[::-1].tolist():
        if available[t] < least or counts[t] >= min(enough, available[t] / 2):
            continue
        not_yet = np.flatnonzero(cells.start > t)
        entities, periods = usable(cells, not_yet, np.arange(t + 1), least, per_entity)
        if t not in periods or len(set(cells.cluster[entities[cells.untreated[entities, t]]])) < 2:
            continue
        if pools:
            pools[-1] = Pool(pools[-1].entities, pools[-1].periods, t + 1, pools[-1].stop)
        pools.append(Pool(entities, periods, 0, t + 1))
        counts[:] = 0
        counts[periods] = cells.untreated[np.ix_(entities, periods)].sum(axis=0)
    return pools


def usable(
    cells: Cells, entities: Array, periods: Array, per_period: int, per_entity: int
) -> tuple[Array, Array]:
    """Keep the entities and periods that have enough untreated cells, and are linked by them."""
    observed = cells.untreated[np.ix_(entities, periods)]
    index = PanelIndex.of(observed.shape, np.flatnonzero(observed))
    observed = index.to_grid(index.well_observed(per_entity, per_period))
    if not observed.all() and observed.any():
        seen = observed.astype(np.float32)
        part = connected_components(seen.T @ seen, directed=False)[1]
        observed = observed & (part == part[np.flatnonzero(observed.any(axis=0))[-1]])
    return entities[observed.any(axis=1)], periods[observed.any(axis=0)]
