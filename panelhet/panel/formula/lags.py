"""Finding, for each row, the same entity's row some periods earlier."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from panelhet.core.arrays import Array
from panelhet.exceptions import PanelDataError
from panelhet.panel.formula.categories import as_numbers
from panelhet.panel.formula.lost_periods import LagWatch
from panelhet.panel.rows.keys import explain_merging


@dataclass(frozen=True)
class Rows:
    """Rows to evaluate a formula on: its inputs, and each row's entity, period and weight."""

    columns: dict[str, Any]
    index: pd.Index
    entities: Array
    periods: Array
    weights: Array | None = None

    def where(self, mask: Array) -> Rows:
        if mask.all():
            return self
        index = self.index[mask]
        columns = {name: _take(values, mask, index) for name, values in self.columns.items()}
        weights = None if self.weights is None else self.weights[mask]
        return Rows(columns, index, self.entities[mask], self.periods[mask], weights)


def _take(values: Any, mask: Array, index: pd.Index) -> Any:
    if isinstance(values, pd.Series):
        return pd.Series(values.array[mask], index, values.dtype, values.name, copy=False)
    return values[mask]


@dataclass(frozen=True)
class History:
    """Where lags are looked up: in the first table that has the entity and period.

    Every row of ``tables`` has both. ``steps`` places each period on the calendar. With
    ``averages``, a cell of several rows gives their mean. ``watch`` is told what each lag finds.
    """

    tables: tuple[Rows, ...]
    steps: Array
    averages: bool
    watch: LagWatch | None = None

    def look_back(
        self,
        text: str,
        rows: Rows,
        periods: int,
        evaluate: Callable[[Rows], tuple[Any, Array]],
        needed: set[str],
    ) -> tuple[Any, Array]:
        """Return what ``evaluate`` gives ``periods`` before each row, and where that is missing."""
        wanted = self._cells_before(rows, periods)
        positions = np.full(len(wanted), -1)
        found, parts, n_before = np.zeros(len(wanted), bool), [], 0
        for table in self.tables:
            if not needed & self.tables[-1].columns.keys() <= table.columns.keys():
                continue  # new rows need not have a column that only a lag uses
            cells, values, missing = self._by_cell(text, table, *evaluate(table))
            at = cells.get_indexer(wanted)
            is_here = (at >= 0) & ~found
            found |= is_here
            is_here[is_here] = ~missing[at[is_here]]
            positions[is_here] = at[is_here] + n_before
            n_before += len(cells)
            parts += [values] if len(values) else []
            if self.watch:
                asking = rows.entities, rows.periods
                self.watch.note(text, periods, asking, is_here, cells.to_numpy()[~missing])
        pool = pd.concat(parts or [values], ignore_index=True)
        return pool.reindex(positions).set_axis(rows.index), positions < 0

    def _cells_before(self, rows: Rows, periods: int) -> Array:
        reach = int(self.steps[-1]) + 1
        earlier = pd.Index(self.steps).get_indexer(self.steps - max(-reach, min(periods, reach)))
        before = np.append(earlier, -1)[rows.periods]
        cells = rows.entities.astype(np.int64) * len(self.steps) + before
        return np.where((before < 0) | (rows.entities < 0), -1, cells)

    def _by_cell(
        self, text: str, table: Rows, values: Any, missing: Array
    ) -> tuple[pd.Index, Any, Array]:
        cells = pd.Index(table.entities.astype(np.int64) * len(self.steps) + table.periods)
        if cells.is_unique:
            return cells, values, missing
        codes, distinct = cells.factorize()
        if not self.averages:
            present = ~missing
            if cells[present].is_unique:  # rows without a value leave no doubt
                return cells[present], values[present], missing[present]
            repeated = table.periods[present][cells[present].duplicated()]
            cause = (self.watch and explain_merging(self.watch.time, repeated)) or (
                "the data repeats pairs (rows outside the subset count too). Remove the repeats, "
                "or pass aggregate='mean' to average them."
            )
            raise PanelDataError(f"{text} needs one row for each entity and period, but {cause}")
        weights = np.ones(len(codes)) if table.weights is None else table.weights
        weights = np.where(missing | ~(weights > 0), 0, weights)
        totals = np.bincount(codes, weights)
        with np.errstate(all="ignore"):
            means = [
                np.bincount(codes, np.where(weights > 0, column, 0) * weights) / totals
                for column in as_numbers(values, f"The argument of {text}").T
            ]
        averaged = pd.Series(means[0]) if values.ndim == 1 else pd.DataFrame(np.array(means).T)
        return distinct, averaged, totals == 0
