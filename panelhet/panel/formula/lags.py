"""Finding, for each row, the same entity's row some periods earlier, and saying what is lost."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from panelhet.core.arrays import Array
from panelhet.exceptions import PanelDataError, count_of, warn
from panelhet.panel.formula.categories import as_numbers
from panelhet.panel.rows.keys import Key, explain_merging
from panelhet.panel.time.wording import offer_consecutive, show_period

# Random gaps would have to take three rows in four for a lag to find less than this.
_LEAST_SHARE_FOUND = 0.25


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

    Every row of ``tables`` has both. ``steps`` places each period on the calendar. A cell
    of several rows gives their mean or their common value, as ``aggregate`` says. ``watch`` is told
    what each lag finds.
    ``weightless`` are the flat cells that had zero weight in the fit, and so date no event.
    """

    tables: tuple[Rows, ...]
    steps: Array
    aggregate: str | None
    watch: LagWatch | None = None
    weightless: Array | tuple[()] = ()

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
        if self.aggregate != "mean":
            present = ~missing
            if self.aggregate == "keep":
                columns = (column.array for _, column in pd.DataFrame(values).items())
                present &= ~pd.MultiIndex.from_arrays([codes, *columns]).duplicated()
            if cells[present].is_unique:  # rows without a value leave no doubt
                return cells[present], values[present], missing[present]
            if self.aggregate == "keep":
                raise PanelDataError(
                    f"{text} has no meaning by row, since its argument varies within cells. Lag a "
                    "column of cell means, as groupby(...).transform('mean') makes it, or pass "
                    "aggregate='mean'."
                )
            repeated = table.periods[present][cells[present].duplicated()]
            cause = (self.watch and explain_merging(self.watch.time, repeated)) or (
                "the data repeats pairs (rows outside the subset count too). Remove the repeats, "
                "or pass aggregate='keep' or aggregate='mean'."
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


@dataclass(frozen=True)
class LagWatch:
    """Collects what the lags of a formula lose, to say it once."""

    time: Key
    eligible: Array  # the mask of the source rows that the formula is evaluated on
    messages: list[str] = field(default_factory=list)

    def note(
        self, text: str, back: int, rows: tuple[Array, Array], found: Array, cells: Array
    ) -> None:
        """Take note of a lag of ``back`` steps.

        ``rows`` are the entities and periods that asked for it, ``found`` marks those that got it,
        and ``cells`` are the flat positions, entity by period, that had a value to give.
        """
        steps = self.time.steps
        assert steps is not None
        if not len(cells) or not len(found):
            return
        if not found.any():
            raise PanelDataError(
                f"No rows are left to fit: {text} finds a value for none of the "
                f"{count_of(len(found), 'row')}. {self._advice()}"
            )
        entities, periods = rows
        # A row at an end of its entity's record has no lag on any calendar.
        holders, held = np.divmod(cells, len(steps))
        first = np.full(max(entities.max(), holders.max()) + 1, steps[-1] + 1)
        last = np.full(len(first), steps[0] - 1)
        np.minimum.at(first, holders, steps[held])
        np.maximum.at(last, holders, steps[held])
        wanted = steps[periods] - back
        inside = (first[entities] <= wanted) & (wanted <= last[entities])
        n_inside, n_found, n_eligible = (
            np.bincount(codes, minlength=len(steps))
            for codes in (periods[inside], periods[found], self.time.codes[self.eligible])
        )
        lost = np.flatnonzero((n_found == 0) & (n_inside > 1) & (n_eligible > 0))
        if len(lost):
            self.messages.append(self._lost(text, lost, steps[lost] - back, steps))
        elif found.sum() < _LEAST_SHARE_FOUND * inside.sum():
            self.messages.append(
                f"{text} finds a value for only {found.sum():,} of {len(found):,} rows. "
                f"{self._advice()}"
            )

    def report(self) -> None:
        """Warn of the first loss. Those of other lags mostly have the same cause."""
        if self.messages:
            warn(self.messages[0])

    def _lost(self, text: str, lost: Array, wanted: Array, steps: Array) -> str:
        before = np.searchsorted(steps, wanted[:3]) - 1
        after = np.searchsorted(steps, wanted[:3], side="right")
        shown = "; ".join(
            f"{self._show(period)}, with nothing between {self._show(max(i, 0))} and "
            f"{self._show(min(j, len(steps) - 1))}"
            for period, i, j in zip(lost, before, after, strict=False)
        )
        return (
            f"{text} is missing for every entity in {count_of(len(lost), 'period')} inside the "
            f"sample: {shown}{'; ...' * (len(lost) > 3)}. {self._advice()} If the "
            "gap is real, leave out the periods that lose their lag with subset=."
        )

    def _show(self, period: int) -> str:
        return show_period(self.time.labels[period])

    def _advice(self) -> str:
        return (
            f"One step of {self.time.name} is {self.time.step}. If that is not the calendar, state "
            f"it with freq=, such as 'Y', '2Y' or 'M'. {offer_consecutive(self.time.labels)}"
        )
