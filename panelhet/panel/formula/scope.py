"""What the names in some expressions stand for, and the rows that they are evaluated on."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from panelhet.core.arrays import Array
from panelhet.exceptions import PanelDataError, show_some
from panelhet.panel.formula.categories import as_numbers
from panelhet.panel.formula.expressions import Expression
from panelhet.panel.formula.lags import History, LagWatch, Rows
from panelhet.panel.formula.variables import EVENT
from panelhet.panel.inputs import frames
from panelhet.panel.inputs.labels import recode
from panelhet.panel.rows.keys import extend_entities, extend_periods
from panelhet.panel.rows.sample import Source
from panelhet.panel.time.wording import offer_consecutive


class NewData(NamedTuple):
    """Rows to predict, and the columns that hold their keys, if any do."""

    frame: pd.DataFrame
    entity: list[pd.Series] | None
    time: list[pd.Series] | None


@dataclass(frozen=True, eq=False)
class Scope:
    """All that some expressions need to be evaluated again."""

    columns: dict[str, Any]  # their inputs on all source rows; just the names, if no more is needed
    variables: dict[str, Any]  # the other things that they name
    eligible: Array  # the mask of their rows, before those with missing values are left out

    def snapshot(self) -> Scope:
        """Return a scope that the user's later edits cannot reach."""
        return replace(self, columns={n: frames.snapshot(v) for n, v in self.columns.items()})

    def source_rows(self, source: Source) -> Rows:
        index, entity, time = source.frame.index, source.entity, source.time
        return Rows(self.columns, index, entity.codes, time.codes, source.weights)

    def is_event(self, expression: Expression) -> bool:
        """Tell whether this calls our ``event``, and not one of the user's own."""
        return expression.event_name is not None and EVENT not in self.variables

    def looks_back(self, expressions: Iterable[Expression]) -> bool:
        """Tell whether any of these reads other rows than its own."""
        return any(part.lags or self.is_event(part) for part in expressions)

    def history(
        self, expressions: Iterable[Expression], source: Source, watch: LagWatch | None
    ) -> History | None:
        if not self.looks_back(expressions):
            return None
        if source.time.steps is None:
            raise PanelDataError(
                "lag(), diff() and event() need evenly spaced periods, apart from gaps, but those "
                f"of {source.time.name} are not. State the calendar with freq=, such as 'M' or "
                f"'Y'. {offer_consecutive(source.time.labels)}"
            )
        tables = (_placed(self.source_rows(source)),)
        return History(tables, source.time.steps, source.aggregate, watch)

    def new_rows(
        self, expressions: Collection[Expression], new: NewData, source: Source
    ) -> tuple[Rows, History | None]:
        frame, entity, time = new
        needed = {name for part in expressions for name in part.names_now()}
        columns = {
            name: frames.get_column(frame, name, "New rows")
            for name in self.columns
            if name in needed or frames.has_column(frame, name)
        }
        if not self.looks_back(expressions):
            unplaced = np.full(len(frame), -1)
            return Rows(columns, frame.index, unplaced, unplaced), None
        if entity is None or time is None:
            raise PanelDataError(
                f"The formula has lags or events, so new rows need their {source.entity.name} "
                f"and their {source.time.name}."
            )
        known, periods, steps = extend_periods(source.time, time)
        if steps is None:
            raise PanelDataError(
                f"The new rows' {source.time.name} is not on the calendar of the fitted periods "
                f"({show_some(source.time.labels, 3)}), so they have no lags or event times."
            )
        weights = None
        if source.averages and frames.has_column(frame, source.weights_name):
            column = frames.get_column(frame, source.weights_name, "weights")
            weights = as_numbers(column, str(source.weights_name))[:, 0]
        rows = Rows(columns, frame.index, extend_entities(source.entity, entity), periods, weights)
        fitted = replace(self.source_rows(source), periods=recode(source.time.codes, known))
        tables, weightless = (_placed(rows), _placed(fitted)), np.zeros(0, np.int64)
        if source.weights is not None:
            cells = fitted.entities.astype(np.int64) * len(steps) + fitted.periods
            is_zero = (source.weights == 0) & (fitted.periods >= 0)
            weightless = np.setdiff1d(cells[is_zero], cells[source.weights > 0])
        return rows, History(tables, steps, source.aggregate, weightless=weightless)

    def __deepcopy__(self, memo: dict[int, Any]) -> Scope:
        return self  # nothing in it changes, and a copy keeps the user's functions this way


def _placed(rows: Rows) -> Rows:
    """Return the rows that a lag can find."""
    placed = (rows.entities >= 0) & (rows.periods >= 0)
    return rows.where(placed if rows.weights is None else placed & (rows.weights != 0))
