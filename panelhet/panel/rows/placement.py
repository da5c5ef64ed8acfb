"""The labels of a grid's axes, and the way back from its cells to the user's rows."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from panelhet.core.arrays import Array
from panelhet.panel.rows.keys import Key
from panelhet.panel.rows.layout import Layout
from panelhet.panel.rows.sample import Source


@dataclass(frozen=True, eq=False)
class Placement:
    """The user's rows, with entities in sorted order and periods in time order."""

    source: Source = field(repr=False)
    layout: Layout = field(repr=False)

    @property
    def entity_name(self) -> str:
        return self.source.entity.name

    @property
    def time_name(self) -> str:
        return self.source.time.name

    @property
    def weights_name(self) -> str | None:
        return self.source.weights_name

    @property
    def n_aggregated(self) -> int | None:
        """The number of source rows behind the cells, if those are means."""
        return len(self.layout.cells) if self.source.aggregates else None

    @cached_property
    def entities(self) -> pd.Index:
        return _labels(self.source.entity, self.layout.entities)

    @cached_property
    def periods(self) -> pd.Index:
        return _labels(self.source.time, self.layout.periods)

    @cached_property
    def row_cells(self) -> Array:
        """The flat position in the grid of each row of `row_index`."""
        layout = self.layout
        return np.flatnonzero(layout.observed()) if self.source.aggregates else layout.cells

    @cached_property
    def row_index(self) -> pd.Index:
        """The index of the rows used; of the cells, by entity and period, if those are means."""
        if not self.source.aggregates:
            index, used = self.source.frame.index, self.layout.used
            return index.copy() if used.all() else index[used]
        return pd.MultiIndex(
            [self.entities.to_flat_index(), self.periods.to_flat_index()],
            np.divmod(self.row_cells, self.layout.shape[1]),
            names=[self.entity_name, self.time_name],
            verify_integrity=False,
        )

    def rows(self, values: Array) -> Array:
        """Turn an (..., N, T) array into (..., rows), in the order of `row_index`."""
        return values.reshape(*values.shape[:-2], self.layout.size).take(self.row_cells, axis=-1)


def _labels(key: Key, codes: Array) -> pd.Index:
    labels = key.labels.take(codes)
    return labels.remove_unused_levels() if isinstance(labels, pd.MultiIndex) else labels
