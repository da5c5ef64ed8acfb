"""From the user's cluster labels to clusters of entities, of periods or of rows."""

from typing import Any

import numpy as np
import pandas as pd

from panelhet.core.arrays import Array, renumber
from panelhet.core.index import ENTITIES
from panelhet.core.inference.covariance import Clusters
from panelhet.exceptions import PanelDataError, count_of
from panelhet.panel.panel import Panel
from panelhet.panel.rows.sample import warn_of_lost_entities


def label_cells(panel: Panel, groups: Any) -> list[tuple[Array, str]]:
    """Return the rows' cluster codes and a name, for each of one or two ways of clustering."""
    if groups is None:
        return []
    if isinstance(groups, pd.DataFrame):
        ways = [column for _, column in groups.items()]
    elif isinstance(groups, np.ndarray) and groups.ndim == 2:
        ways = list(groups.T)
    elif isinstance(groups, list | tuple) and len(groups) <= 3:
        ways = list(groups)
    else:
        ways = [groups]
    if len(ways) not in (1, 2):
        raise PanelDataError(f"Give groups for one or two ways of clustering, not {len(ways)}.")
    return [panel.cluster_codes(way) for way in ways]


def drop_unlabelled(panel: Panel, groups: Any) -> Panel:
    """Leave out the rows that have no cluster, as rows with any other missing value are."""
    labelled, lacking = np.ones(len(panel.sample.observations), bool), []
    for codes, name in label_cells(panel, groups):
        labelled &= codes >= 0
        n_missing = int(np.count_nonzero(codes < 0))
        lacking += [name] * bool(n_missing)
        if n_missing and (panel.missing == "raise" or n_missing == len(codes)):
            raise PanelDataError(
                f"The cluster {name!r} is missing in {count_of(n_missing, 'row')}. Fill it in or, "
                "where other rows have it, use missing='drop'."
            )
    if not lacking:
        return panel
    kept = panel.keep(labelled, "missing cluster")
    warn_of_lost_entities(
        panel.source, kept.layout.used, {", ".join(lacking): panel.layout.entities}
    )
    return kept


def read_clusters(panel: Panel, groups: Any) -> list[tuple[Clusters, str]]:
    """Return each way of clustering with its name; by default, the entities."""
    ways = [(_as_clusters(panel, *way), way[1]) for way in label_cells(panel, groups)]
    ways = ways or [(Clusters(ENTITIES, np.arange(len(panel.entities))), panel.entity_name)]
    for clusters, name in ways:
        if clusters.count < 2:
            raise PanelDataError(
                f"{name!r} makes a single cluster, which gives no standard error. "
                "Use finer clusters, or cov_type='robust'."
            )
    return ways


def _as_clusters(panel: Panel, codes: Array, name: str) -> Clusters:
    if (codes < 0).any():
        raise PanelDataError(
            f"The cluster {name!r} is missing in some rows of the fit. "
            "Give it to fit(), in cov_kwds, which leaves those rows out."
        )
    axis, codes = panel.sample.observations.index.narrowed(codes)
    return Clusters(axis, renumber(codes))
