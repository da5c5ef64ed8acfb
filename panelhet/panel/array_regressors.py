"""Regressors given as arrays, for the fit and for new rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from panelhet.core.arrays import Array
from panelhet.exceptions import OptionError, PanelDataError, count_of, explained, show_some
from panelhet.options import is_whole, suggest
from panelhet.panel.inputs import frames
from panelhet.panel.inputs.values import to_numbers
from panelhet.panel.rows.sample import Source


def exog_frame(exog: Any, role: str = "exog", prefix: str = "x") -> tuple[pd.DataFrame, bool]:
    """Return regressors as a frame, and whether its index is their own."""
    with explained(f"{role} cannot be read as columns of numbers"):
        has_index = isinstance(exog, pd.Series | pd.DataFrame)
        exog = frames.from_other_library(exog)
        if isinstance(exog, pd.Series):
            return exog.to_frame(f"{prefix}1" if exog.name is None else exog.name), has_index
        if isinstance(exog, pd.DataFrame | dict) or getattr(exog, "dtype", np.dtype(int)).names:
            return frames.as_frame(exog), has_index
        array = np.asanyarray(exog)
        if array.ndim not in (1, 2):
            raise PanelDataError(
                f"{role} must have a row for each observation and a column for each variable, "
                f"but has shape {array.shape}."
            )
        array = array[:, None] if array.ndim == 1 else array
        names = [f"{prefix}{k + 1}" for k in range(array.shape[1])]
        return pd.DataFrame(array, columns=names, copy=False), False


def with_keys(
    frame: pd.DataFrame,
    source: Source,
    entity: list[pd.Series] | None,
    time: list[pd.Series] | None,
) -> pd.DataFrame:
    """Add the keys that came beside an array of regressors, so that ``absorb`` can name them."""
    frame = frame.copy(deep=False)
    for key, columns in ((source.entity, entity), (source.time, time)):
        for name, column in zip(key.labels.names, columns or [], strict=False):
            if not frames.has_column(frame, name := key.name if name is None else name):
                frame[name] = column.array
    return frame


def endogenous_columns(endogenous: Any, labels: pd.Index) -> list[int]:
    """Return the positions among exog's columns of those that ``endogenous`` names or numbers."""
    names = [str(label) for label in labels]
    items = [endogenous] if frames.is_name(endogenous) else list(endogenous)
    is_key = (isinstance(item, str) or is_whole(item) for item in items)
    if not 0 < len(items) <= len(names) or not all(is_key):
        raise OptionError(
            "endogenous must give the names or positions of some columns of exog, as in "
            "endogenous=['x'], not their values."
        )
    found = set()
    for item in items:
        if str(item) in names:
            found.add(names.index(str(item)))
        elif not isinstance(item, str) and -len(names) <= item < len(names):
            found.add(int(item) % len(names))
        else:
            raise PanelDataError(
                f"endogenous: exog has no column {show_some([item])}. Endogenous regressors "
                f"belong in exog with the others. {suggest(item, names)}"
            )
    return sorted(found)


@dataclass(frozen=True)
class ArrayRegressors:
    """The names of exog's columns, and the positions of all but an absorbed column of ones."""

    given: tuple[str, ...]
    chosen: tuple[int, ...]

    def new_regressors(self, frame: pd.DataFrame, *, by_name: bool) -> dict[str, Array]:
        """Return the regressors of new rows, which may lack the column of ones."""
        names = [str(name) for name in frame.columns]
        if by_name and (set(names) & set(self.given) or not self._has_default_names()):
            frame = frame.set_axis(names, axis=1)
        else:
            frame = self.named(frame)
        return {
            name: to_numbers(frames.get_column(frame, name, "New rows"), name)
            for name in (self.given[k] for k in self.chosen)
        }

    def named(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Give the columns of an array of new rows the names that they had in the fit."""
        for names in (list(self.given), [self.given[k] for k in self.chosen]):
            if len(names) == frame.shape[1]:
                return frame.set_axis(names, axis=1)
        raise PanelDataError(
            f"The new rows have {count_of(frame.shape[1], 'column')}, but the fit had "
            f"{len(self.given)}: {show_some(self.given)}. Pass an array with a row for each "
            "observation."
        )

    def _has_default_names(self) -> bool:
        return all(name == f"x{k + 1}" for k, name in enumerate(self.given))
