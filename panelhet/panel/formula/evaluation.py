"""Evaluating a formula's factors on rows, with lags by entity and period."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from panelhet.core.arrays import Array
from panelhet.exceptions import PanelDataError, brief, explained
from panelhet.options import is_whole
from panelhet.panel.formula.categories import Coded, as_numbers
from panelhet.panel.formula.events import Event, Show, Timing, time_event
from panelhet.panel.formula.expressions import ADAPTER, CALL_PREFIX, Expression, LagCall
from panelhet.panel.formula.lags import History, Rows
from panelhet.panel.formula.syntax import blame_other_syntax
from panelhet.panel.formula.terms import most_columns
from panelhet.panel.formula.variables import EVENT, look_up
from panelhet.panel.inputs import frames
from panelhet.panel.inputs.values import is_numeric, partly_labelled, plain, refuse_numbers_as_text

# Learnt transforms such as center(), by: inside a lag or not, expression, and order of the call.
Transforms = dict[tuple[bool, str, int], Any]


@dataclass(frozen=True)
class Evaluator:
    """Evaluates expressions. A stateful transform learns from the first rows that it meets."""

    frame: pd.DataFrame
    variables: dict[str, Any]
    transforms: Transforms
    history: History | None
    in_lag: bool = False
    # A difference needs its argument twice, so without this the time doubles with each nesting.
    lagged: dict[tuple[str, int], tuple[Rows, Any, Array]] = field(default_factory=dict)

    def evaluate(self, expression: Expression, rows: Rows) -> tuple[Any, Array]:
        """Return a Series, a frame or `Coded`, and the rows where a missing input spoils it."""
        inputs, gaps = {}, {}
        for identifier, name in expression.names.items():
            if name in rows.columns:
                inputs[identifier] = _prepare(rows.columns[name], expression)
        for identifier, lag in expression.lags.items():
            inputs[identifier], gaps[identifier] = self._lag(lag, rows)
        if expression.is_bare and inputs:
            (value,) = inputs.values()
        else:
            value = self.run(expression, inputs, len(rows.index))
        value = self._as_columns(value, expression, rows.index)
        if expression.needs_floats and isinstance(value, pd.Series) and not is_numeric(value):
            self._blame_inputs(expression, inputs)  # "2" * 2 is "22"
        undefined = is_missing(value)
        missing = np.zeros(len(undefined), bool)
        if expression.tested or undefined.any():
            for identifier, given in inputs.items():
                gap = gaps[identifier] if identifier in gaps else is_missing(given)
                is_tested = identifier in expression.tested and given.ndim == 1
                missing |= gap if is_tested else gap & undefined
        return value, missing

    def timing(self, expression: Expression, rows: Rows, show: Show) -> Timing:
        """Evaluate a call of ``event``."""
        assert self.history is not None
        assert expression.event_name is not None
        evaluate = functools.partial(self.evaluate, expression)
        return time_event(expression.event_name, evaluate, rows, self.history, show)

    def run(self, expression: Expression, inputs: dict[str, Any], n_rows: int) -> Any:
        """Run the expression's code, given the values of its columns and lags."""
        wanted = {key: name for key, name in expression.names.items() if key not in inputs}
        calls = {CALL_PREFIX + name: CALL_PREFIX + name for name in expression.functions}
        namespace = look_up(wanted | calls, self.variables)
        for identifier in calls:
            if identifier not in namespace:
                name = identifier.removeprefix(CALL_PREFIX)
                blame_other_syntax(expression.text, name)
                raise PanelDataError(
                    f"{expression.text}: there is no function {name!r}. Define or import it first; "
                    "numpy's are written as in np.log(x)."
                )
        if EVENT in calls and EVENT not in self.variables and not expression.event_name:
            raise PanelDataError(
                f"{expression.text}: event() cannot stand inside another call. Interact it as in "
                "event(treated):x."
            )
        counter = itertools.count()

        def adapted(function: Any) -> Any:
            if make := getattr(function, "__patsy_stateful_transform__", None):
                return self._stateful(make, expression.text, counter, n_rows)
            return Coded if function is patsy.builtins.C else function

        namespace[ADAPTER] = adapted
        # Copies, since the user's own function may write to its argument.
        namespace |= {identifier: frames.snapshot(given) for identifier, given in inputs.items()}
        with (
            explained(f"{brief(expression.text)} cannot be computed"),
            np.errstate(all="ignore"),
        ):
            try:
                return eval(expression.code, namespace)
            except Exception as error:
                if isinstance(error, NameError) and error.name in wanted:
                    blame_other_syntax(expression.text, error.name)
                    raise frames.unknown_column(self.frame, wanted[error.name], "formula") from None
                if isinstance(error, AttributeError) and isinstance(error.obj, pd.Series):
                    blame_other_syntax(expression.text)
                self._blame_inputs(expression, inputs)
                raise

    def _blame_inputs(self, expression: Expression, inputs: dict[str, Any]) -> None:
        """Raise a more helpful error if a failure is due to text, or to a column that is absent."""
        for identifier, given in inputs.items():
            if isinstance(given, pd.Series) and not is_numeric(given):
                name = expression.names.get(identifier) or expression.lags[identifier].text
                if labelled := partly_labelled(given, name):
                    raise PanelDataError(labelled)
                refuse_numbers_as_text(pd.Index(given.dropna().unique()).astype(object), name)
        if not inputs and (
            names := [n for n in expression.names.values() if n not in ("np", "pd")]
        ):
            raise frames.unknown_column(self.frame, names[0], "formula")

    def _as_columns(self, value: Any, expression: Expression, index: pd.Index) -> Any:
        while isinstance(value, Coded) and isinstance(inner := value.data, Coded):
            contrast = inner.contrast if value.contrast is None else value.contrast
            levels = inner.levels if value.levels is None else value.levels
            value = Coded(inner.data, contrast, levels)
        if isinstance(value, Coded | Event):
            column = self._on_index(value.data, expression, index)
            if column.ndim > 1:
                function = "C" if isinstance(value, Coded) else "event"
                raise PanelDataError(f"{expression.text}: {function}() takes one column.")
            return replace(value, data=column)
        value = self._on_index(value, expression, index)
        return plain(value) if value.ndim == 1 else value

    def _on_index(self, value: Any, expression: Expression, index: pd.Index) -> Any:
        if isinstance(value, pd.Series | pd.DataFrame) and value.index.equals(index):
            return value
        if not pd.api.types.is_list_like(value) or len(value) != len(index):
            if expression.is_bare or expression.keeps_dtypes:
                self._blame_inputs(expression, {})
            raise PanelDataError(
                f"{expression.text} must give a value for each row ({len(index):,} in all). "
                "Build it from columns of the data."
            )
        if isinstance(value, pd.Series | pd.DataFrame):
            raise PanelDataError(
                f"{expression.text} has another index than the data, so its rows cannot be "
                "matched. Make it a column of the data first."
            )
        if isinstance(value, np.ndarray) and value.ndim == 2:
            return pd.DataFrame(value, index=index)
        return frames.on_rows(frames.as_vector(value, expression.text), index, expression.text)

    def _stateful(
        self, make: Callable[[], Any], text: str, counter: itertools.count[int], n_rows: int
    ) -> Callable[..., Array]:
        """Wrap a transform of patsy's so that it sees only the rows where its input is finite."""

        def apply(*args: Any, **kwargs: Any) -> Array:
            key = (self.in_lag, text, next(counter))
            if key not in self.transforms and make.__module__.startswith("patsy"):
                _refuse_wide_spline(
                    text, [*args[:2], kwargs.get("df"), kwargs.get("degree")], n_rows
                )
            per_row = {
                i: as_numbers(pd.DataFrame(arg), text).reshape(np.shape(arg))
                for i, arg in enumerate(args)
                if np.shape(arg)[:1] == (n_rows,)
            }
            finite = np.ones(n_rows, bool)
            for values in per_row.values():
                finite &= np.isfinite(values).all(axis=tuple(range(1, values.ndim)))
            if not finite.any():
                return np.full(n_rows, np.nan)
            args = tuple(per_row[i][finite] if i in per_row else a for i, a in enumerate(args))
            if key not in self.transforms:
                self.transforms[key] = make()
                self.transforms[key].memorize_chunk(*args, **kwargs)
                self.transforms[key].memorize_finish()
            result = np.asarray(self.transforms[key].transform(*args, **kwargs))
            everywhere = np.full((n_rows, *result.shape[1:]), np.nan)
            everywhere[finite] = result
            return everywhere

        return apply

    def _lag(self, lag: LagCall, rows: Rows) -> tuple[Any, Array]:
        assert self.history is not None
        periods = self.run(lag.periods, {}, 0)
        if not is_whole(periods):
            raise PanelDataError(f"{lag.text}: the number of periods must be a whole number.")
        inside = replace(self, in_lag=True)

        def evaluate(table: Rows) -> tuple[Any, Array]:
            if (key := (lag.argument.text, id(table))) not in self.lagged:
                self.lagged[key] = table, *inside.evaluate(lag.argument, table)
            _, value, missing = self.lagged[key]
            if isinstance(value, Event):
                raise PanelDataError(f"{lag.text}: put event() outside, as in event(lag(x)).")
            if isinstance(value, Coded):
                raise PanelDataError(f"{lag.text}: put C() outside, as in C(lag(x)).")
            if lag.is_difference or value.ndim > 1 or value.dtype.kind == "b":
                value = pd.DataFrame(as_numbers(value, lag.argument.text), table.index)
                value = value[0] if value.shape[1] == 1 else value
            return value, missing

        needed = set(lag.argument.all_names())
        earlier, missing = self.history.look_back(lag.text, rows, int(periods), evaluate, needed)
        if not lag.is_difference:
            return earlier, missing
        now, missing_now = evaluate(rows)
        change = (now - earlier).mask(pd.Series(missing_now, now.index), axis=0)
        return change, missing | missing_now


def _refuse_wide_spline(text: str, sizes: list[Any], n_rows: int) -> None:
    counts = [int(size) for size in sizes if isinstance(size, Integral)]
    most = most_columns(max(n_rows, 1))
    if max(counts, default=0) > most:
        raise PanelDataError(f"{text} would make over {most:,} columns, the limit. Lower df.")


def _prepare(column: Any, expression: Expression) -> Any:
    if not isinstance(column, pd.Series) or expression.keeps_dtypes:
        return column
    column = plain(column)
    if expression.needs_floats and column.dtype.kind in "ib":
        return pd.Series(column.to_numpy(np.float64, na_value=np.nan), index=column.index)
    return column


def is_missing(value: Any) -> Array:
    """Return the mask of the rows where a value, or any of its columns, is missing."""
    value = value.data if isinstance(value, Coded | Event) else value
    if isinstance(value, pd.Series) and value.dtype.kind == "f":
        return np.isnan(value.to_numpy(na_value=np.nan) if value.dtype != float else value.values)
    mask = np.asarray(pd.isna(value), bool)
    return np.asarray(mask.any(axis=tuple(range(1, mask.ndim))))
