"""The jackknife's groups of clusters, and the controls that stand in as placebos."""

from dataclasses import dataclass

import numpy as np

from panelhet.core.arrays import Array, divide
from panelhet.core.treatment.data import TreatmentData
from panelhet.exceptions import PanelDataError

_PLACEBO_CLUSTERS = 200  # a mean square of this many normal errors is off by 10%
_PLACEBO_ENTITIES = 1000  # several from a cluster show how alike its entities are


@dataclass(frozen=True)
class Controls:
    """Each entity's fold, and the P entities whose errors are kept when their fold is left out."""

    fold: Array  # (N,) codes
    placebos: Array  # (P,) entity codes, rising
    placebo_cluster: Array  # (P,)


def deal_controls(data: TreatmentData, first_treated: int) -> Controls:
    """Deal the clusters into folds, those that stay untreated longest first, to spread them."""
    n_entities, untreated = len(data.start), ~data.treated
    cluster, last = np.zeros(n_entities, int), np.full(n_entities, -1)
    cluster[data.entity] = data.cluster
    np.maximum.at(last, data.entity[untreated], data.time[untreated])
    n_clusters = len(np.unique(cluster[last >= first_treated]))
    if n_clusters < 2:
        raise PanelDataError(
            "Only one cluster is untreated while others are treated, and an interval needs at "
            "least two. Add controls, or use finer clusters."
        )
    order = np.lexsort((_shuffled(data), -last))
    _, first, inverse = np.unique(cluster[order], return_index=True, return_inverse=True)
    turn = np.empty(n_entities, int)  # a cluster's turn comes with the first of its entities
    turn[order] = np.argsort(np.argsort(first))[inverse]

    candidates = order[(last[order] >= first_treated) & (turn[order] < _PLACEBO_CLUSTERS)]
    candidates = candidates[np.argsort(turn[candidates], kind="stable")]
    place = np.arange(len(candidates)) - np.searchsorted(turn[candidates], turn[candidates])
    placebos = np.sort(candidates[np.argsort(place, kind="stable")[:_PLACEBO_ENTITIES]])
    return Controls(turn % min(data.n_folds, n_clusters), placebos, cluster[placebos])


def _shuffled(data: TreatmentData) -> Array:
    """Give the entities a random (N,) order that does not depend on their labels.

    Ranks of their spreads are shuffled, so that renaming the entities, sorting the rows or
    changing the outcome's unit leaves the standard errors as they are.
    """
    n_entities, untreated = len(data.start), ~data.treated
    entity, y = data.entity[untreated], data.y[untreated]
    counts = np.bincount(entity, minlength=n_entities)
    deviations = y - divide(np.bincount(entity, y, n_entities), counts)[entity]
    spread = np.bincount(entity, deviations**2, n_entities)
    # Entities that are always treated stay out of the draw, or they would change the others' folds.
    order, rank = np.zeros(n_entities, int), np.argsort(spread[counts > 0], kind="stable").argsort()
    order[counts > 0] = np.random.default_rng(0).permutation(len(rank))[rank]
    return order
