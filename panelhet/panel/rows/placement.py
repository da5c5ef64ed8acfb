"""The labels of entities and periods, and the way back from the sample's rows to the user's."""

from dataclasses import dataclass, field
from functools import cached_property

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
        return len(self.layout.rows) if self.source.aggregates else None

    @cached_property
    def entities(self) -> pd.Index:
        return _labels(self.source.entity, self.layout.entities)

    @cached_property
    def periods(self) -> pd.Index:
        return _labels(self.source.time, self.layout.periods)

    @cached_property
    def row_index(self) -> pd.Index:
        """The index of the rows used; of the cells, by entity and period, if those are means."""
        if not self.source.aggregates:
            index, used = self.source.frame.index, self.layout.used
            return index.copy() if used.all() else index[used]
        return pd.MultiIndex(
            [self.entities.to_flat_index(), self.periods.to_flat_index()],
            [self.layout.index.entity, self.layout.index.time],
            names=[self.entity_name, self.time_name],
            verify_integrity=False,
        )

    def rows(self, values: Array) -> Array:
        """Put (..., n) values of the sample in the order of `row_index`."""
        return values if self.source.aggregates else values.take(self.layout.rows, axis=-1)


def _labels(key: Key, codes: Array) -> pd.Index:
    labels = key.labels.take(codes)
    return labels.remove_unused_levels() if isinstance(labels, pd.MultiIndex) else labels
