"""Regressors given as arrays, for the fit and for new rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from panelhet.core.arrays import Array
from panelhet.exceptions import PanelDataError, show_some
from panelhet.panel.inputs import frames
from panelhet.panel.inputs.values import to_numbers


def exog_frame(exog: Any) -> tuple[pd.DataFrame, bool]:
    """Return regressors as a frame, and whether its index is their own."""
    with frames.explained("exog cannot be read as columns of numbers"):
        has_index = isinstance(exog, pd.Series | pd.DataFrame)
        exog = frames.from_other_library(exog)
        if isinstance(exog, pd.Series):
            return exog.to_frame("x1" if exog.name is None else exog.name), has_index
        if isinstance(exog, pd.DataFrame | dict) or getattr(exog, "dtype", np.dtype(int)).names:
            return frames.as_frame(exog), has_index
        array = np.asanyarray(exog)
        if array.ndim not in (1, 2):
            raise PanelDataError(
                f"exog must have a row for each observation and a column for each regressor, "
                f"but has shape {array.shape}."
            )
        array = array[:, None] if array.ndim == 1 else array
        names = [f"x{k + 1}" for k in range(array.shape[1])]
        return pd.DataFrame(array, columns=names, copy=False), False


@dataclass(frozen=True)
class ArrayRegressors:
    """The names of exog's columns, and the one behind each regressor (None for an intercept)."""

    given: tuple[str, ...]
    chosen: tuple[int | None, ...]

    def new_regressors(self, frame: pd.DataFrame, *, by_name: bool) -> Array:
        """Return the regressors of new rows, which may lack the column of ones."""
        names = [str(name) for name in frame.columns]
        needed = [k for k in self.chosen if k is not None]
        if by_name and (set(names) & set(self.given) or not self._has_default_names()):
            frame = frame.set_axis(names, axis=1)
            found = {k: frames.get_column(frame, self.given[k], "New rows") for k in needed}
        elif len(names) in (len(self.given), len(needed)):
            order = range(len(names)) if len(names) == len(self.given) else sorted(needed)
            found = {k: frame.iloc[:, at] for at, k in enumerate(order)}
        else:
            raise PanelDataError(
                f"The new rows have {len(names)} columns, but the fit had {len(self.given)}: "
                f"{show_some(self.given)}. Pass an array with a row for each observation."
            )
        x = np.ones((len(frame), len(self.chosen)))
        for at, k in enumerate(self.chosen):
            if k is not None:
                x[:, at] = to_numbers(found[k], self.given[k])
        x[~np.isfinite(x).all(axis=1)] = np.nan
        return x

    def _has_default_names(self) -> bool:
        return all(name == f"x{k + 1}" for k, name in enumerate(self.given))
