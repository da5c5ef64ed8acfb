"""A panel and its treatment as the arrays by row that the imputations take."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from panelhet.core.absorbed import Cells
from panelhet.core.arrays import Array, renumber
from panelhet.core.treatment.data import TreatmentData
from panelhet.exceptions import PanelDataError
from panelhet.fitting.clusters import label_cells
from panelhet.panel.adoption import Adoption, show_entities
from panelhet.panel.panel import Panel
from panelhet.panel.starts import calendar_steps


@dataclass(frozen=True, eq=False)
class TreatmentRows:
    """The n rows used, in the order of the panel's ``row_index``."""

    data: TreatmentData
    source_rows: Array  # (n,) the position in the user's data of each row, or of one in its cell
    event_time: Array  # (n,) as in `Adoption`

    @classmethod
    def of(cls, panel: Panel, adoption: Adoption, cluster: Array | None = None) -> "TreatmentRows":
        """Lay out a panel. ``cluster`` (n,) has codes from zero; by default, the entities'."""
        grid = panel.grid
        entity, time = np.divmod(panel.row_cells, grid.shape[1])
        source_rows = np.empty(len(entity), int)
        source_rows[rows_of_source(panel)] = np.flatnonzero(panel.layout.used)
        treated = adoption.treated[source_rows] == 1
        steps = calendar_steps(panel.source.time)[panel.layout.periods]
        # An entity whose treatment lies beyond its rows is a control like any other.
        start = np.full(grid.shape[0], len(steps))
        start[entity[treated]] = np.searchsorted(steps, adoption.start[source_rows[treated]])
        data = TreatmentData(
            y=panel.rows(grid.y),
            x=panel.rows(grid.x),
            weights=None if panel.weights_name is None else panel.rows(grid.cell_weights),
            entity=entity,
            time=time,
            treated=treated,
            cluster=entity if cluster is None else cluster,
            steps=steps - steps[0],
            start=start,
            names=grid.names,
            absorbed=tuple(term.at(Cells(entity, time)) for term in grid.absorbed),
        )
        event_time = np.where(start[entity] < len(steps), adoption.event_time[source_rows], np.nan)
        return cls(data, source_rows, event_time)


def rows_of_source(panel: Panel) -> Array:
    """Return, for each of the user's rows that is used, the panel's row that it is or goes into."""
    if panel.n_aggregated is None:
        return np.arange(len(panel.row_index))
    return np.searchsorted(panel.row_cells, panel.layout.cells)


def with_treatment_known(panel: Panel, adoption: Adoption) -> Panel:
    """Leave out the rows whose treatment is missing, as those with any other missing value are."""
    unknown = np.isnan(adoption.treated) & panel.layout.used
    if not unknown.any():
        return panel
    if panel.missing == "raise":
        raise PanelDataError(
            f"{adoption.name} is missing in {panel.source.show_rows(unknown)}. "
            "Pass missing='drop' to leave such rows out."
        )
    kept = np.ones(panel.layout.size, bool)
    kept[panel.layout.cells[unknown[panel.layout.used]]] = False
    return panel.keep(kept.reshape(panel.layout.shape), f"missing {adoption.name}")


def entity_clusters(panel: Panel, groups: Any) -> tuple[Array | None, str]:
    """Return the (n,) codes of clusters that hold whole entities, and their name."""
    ways = label_cells(panel, groups)
    if not ways:
        return None, panel.entity_name
    if len(ways) > 1:
        raise PanelDataError("TreatmentEffects clusters in one way. Give one column as groups.")
    codes, name = renumber(panel.rows(ways[0][0])), ways[0][1]
    entity = panel.row_cells // panel.layout.shape[1]
    of_entity = np.empty(len(panel.entities), int)
    of_entity[entity] = codes
    if (split := of_entity[entity] != codes).any():
        rows = np.flatnonzero(panel.layout.used)[split[rows_of_source(panel)]]
        raise PanelDataError(
            f"A cluster must hold whole entities, but {name} varies within "
            f"{show_entities(panel.source, rows)}. Cluster by the entity, or by something coarser."
        )
    return codes, name
