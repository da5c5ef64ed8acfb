"""Finding columns in the user's frame, and matching other per-row inputs to its rows."""

import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from panelhet.core.arrays import Array
from panelhet.exceptions import PanelDataError, count_of, explained, show_some
from panelhet.options import suggest

_COPIES_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


def as_frame(data: Any) -> pd.DataFrame:
    """Return a pandas frame that shares the data's columns but not its later rearrangements."""
    if isinstance(data, pd.DataFrame):
        return _with_categoricals(data.copy(deep=False))
    with explained("data cannot be read as a table"):
        if hasattr(data, "collect_schema") and hasattr(data, "lazy"):
            data = data.lazy().collect()
        data = from_other_library(data)
        is_records = isinstance(data, np.ndarray) and data.dtype.names is not None
        if is_records or isinstance(data, Mapping | pd.DataFrame):
            return as_frame(pd.DataFrame(dict(data) if isinstance(data, Mapping) else data))
    raise PanelDataError(
        f"data must be a pandas or polars frame, or a dict of columns, not {type(data).__name__}."
    )


def _with_categoricals(frame: pd.DataFrame) -> pd.DataFrame:
    for position, dtype in enumerate(frame.dtypes):
        if _is_dictionary(dtype):
            frame.isetitem(position, _categorical(frame.iloc[:, position]))
    return frame


def _is_dictionary(dtype: Any) -> bool:
    return isinstance(dtype, pd.ArrowDtype) and dtype.name.startswith("dictionary")


def _categorical(values: Any) -> Any:
    """Turn Arrow's dictionary column, as Parquet and polars give it, into a pandas categorical."""
    if not _is_dictionary(values.dtype):
        return values
    array = getattr(values, "array", values).__arrow_array__().to_pandas().array
    if isinstance(values, pd.Series):
        return pd.Series(array, values.index, name=values.name)
    return pd.Index(array, name=getattr(values, "name", None))


def from_other_library(data: Any) -> Any:
    """Return a table or column of polars, Arrow and the like in pandas, and all else as it is."""
    if not hasattr(data, "to_pandas"):
        return data
    try:
        return data.to_pandas()
    except ImportError:  # polars converts through pyarrow, which need not be installed
        if hasattr(data, "get_columns"):
            return pd.DataFrame({part.name: _from_polars(part) for part in data.get_columns()})
        return _from_polars(data)


def _from_polars(column: Any) -> pd.Series:
    values = pd.Series(column.to_numpy(), name=column.name)
    if type(column.dtype).__name__ == "Enum":
        return values.astype(pd.CategoricalDtype(column.dtype.categories.to_list(), ordered=True))
    if zone := getattr(column.dtype, "time_zone", None):
        return values.dt.tz_localize("UTC").dt.tz_convert(zone)
    return values


def snapshot(values: Any) -> Any:
    """Return values that the user's later edits cannot reach."""
    is_safe = _COPIES_ON_WRITE and isinstance(values, pd.Series | pd.DataFrame)
    return values.copy(deep=False) if is_safe else values.copy()


def has_column(frame: pd.DataFrame, name: Any) -> bool:
    """Tell whether ``name`` is a column or a level of the index."""
    if name is None or not pd.api.types.is_hashable(name):
        return False
    return name in frame.columns or name in frame.index.names


def get_column(frame: pd.DataFrame, name: Hashable, role: str) -> pd.Series:
    """Return a column, or else a level of the index."""
    if not has_column(frame, name):
        raise unknown_column(frame, name, role)
    if name not in frame.columns:
        return get_level(frame.index, list(frame.index.names).index(name))
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        raise PanelDataError(
            f"{role}: the data has {column.shape[1]} columns under the name {name!r}. "
            "Give each column one name of its own."
        )
    return column


def get_level(index: pd.Index, position: int) -> pd.Series:
    level = index.get_level_values(position if index.nlevels > 1 else index.name or 0)
    return _categorical(pd.Series(level, index, level.dtype, level.name))


def unknown_column(frame: pd.DataFrame, name: object, role: str) -> PanelDataError:
    """Return the error for a name that the frame lacks, with the likely cause."""
    names = [*frame.columns, *(level for level in frame.index.names if level is not None)]
    headers = [str(column) for column in frame.columns]
    if len(headers) == 1 and any(separator in headers[0] for separator in ";\t|,"):
        advice = (
            f"Its only column is {headers[0]!r}: give pd.read_csv the file's separator (sep=), "
            "and skip any lines above the header (skiprows=)."
        )
    elif (
        len(headers) == 1 or 2 * sum(h.startswith("Unnamed:") for h in headers) >= len(headers) > 0
    ):
        advice = (
            f"Its columns are {show_some(headers)}. If the file has lines above its header, "
            "skip them (skiprows=)."
        )
    elif role == "groups" and len(parts := re.split(r"\s*[:^#]\s*", str(name))) > 1:
        advice = f"For a cluster of each combination, pass data.groupby({parts}).ngroup()."
    elif role == "subset" and re.search(r"[<>=]| in ", str(name)):
        advice = f"For the rows that meet a condition, pass subset=data.eval({name!r})."
    elif role == "formula" and (odd := [h for h in headers if name in re.split(r"\W+", h)]):
        advice = f"If you mean the column {odd[0]!r}, write Q({odd[0]!r})."
    else:
        advice = suggest(name, names) if names else "It has no named columns."
    return PanelDataError(f"{role}: the data has no column {name!r}. {advice}")


def is_name(spec: Any) -> bool:
    return isinstance(spec, str) or not pd.api.types.is_list_like(spec)


def get_vector(frame: pd.DataFrame, spec: Any, role: str) -> pd.Series:
    """Return the column that ``spec`` names, or ``spec`` itself as a value for each row."""
    if is_name(spec) or (isinstance(spec, tuple) and has_column(frame, spec)):
        return get_column(frame, spec, role)
    return on_rows(as_vector(spec, role), frame.index, role)


def as_vector(values: Any, role: str) -> Any:
    """Return a Series as it is, and any other single column as an array without an index."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return _categorical(values)
    with explained(f"{role} cannot be read as a column"):
        if hasattr(values, "to_pandas"):
            return pd.Index(as_vector(from_other_library(values), role))
        if isinstance(values, list | tuple | range):
            return pd.Index(values, tupleize_cols=False)
        array = np.asanyarray(values)
        if array.ndim == 0 or array.size != len(array):
            raise PanelDataError(f"{role} must be one column, but has shape {array.shape}.")
        # A Series turns masked entries into missing values.
        flat = array.ravel() if np.ma.isMaskedArray(array) else np.asarray(array).ravel()
        return pd.Series(flat, copy=False).array


def on_rows(values: Any, index: pd.Index, role: str) -> Any:
    """Match values to the rows: by label if they have an index, or else by position."""
    if not isinstance(values, pd.Series | pd.DataFrame):
        if len(values) != len(index):
            given, rows = count_of(len(values), "value"), count_of(len(index), "row")
            raise PanelDataError(f"{role} has {given} for {rows}.")
        if isinstance(values, pd.MultiIndex):
            values = values.to_flat_index()
        return pd.Series(values, index, values.dtype, copy=False)
    if values.index.equals(index):
        return values
    positions = row_positions(values.index, index) if index.is_unique else None
    if positions is None or (positions < 0).any():
        cause = (
            "labels repeat or are of another kind"
            if positions is None
            else f"it lacks {show_some(index[positions < 0])}"
        )
        raise PanelDataError(
            f"The index of {role} does not match that of the data: {cause}. Give it the same "
            "index, or pass .to_numpy() if its rows are in the same order."
        )
    return values.iloc[positions].set_axis(index)


def row_positions(labels: pd.Index, wanted: pd.Index) -> Array | None:
    """Return where each wanted row is among ``labels``, or None if labels cannot tell."""
    if not labels.is_unique or labels.nlevels != wanted.nlevels:
        return None
    names = list(wanted.names)
    if list(labels.names) != names and set(labels.names) == set(names):
        labels = labels.reorder_levels(names)
    return labels.get_indexer(wanted)


def read_subset(frame: pd.DataFrame, subset: Any) -> Array:
    """Return the mask of the rows that a mask, a boolean column or index labels select."""
    if isinstance(subset, slice):
        with explained("subset is not a slice of the index"):
            mask = np.zeros(len(frame), bool)
            mask[frame.index.slice_indexer(subset.start, subset.stop, subset.step)] = True
            return mask
    named = is_name(subset)
    values = get_column(frame, subset, "subset") if named else as_vector(subset, "subset")
    if pd.api.types.infer_dtype(values, skipna=True) == "boolean":
        mask = on_rows(values, frame.index, "subset")
        return mask.astype("boolean").to_numpy(bool, na_value=False)
    labels = pd.Index(values)
    if named or (len(labels) == len(frame) > 2 and labels.isin([0, 1]).all()):
        raise PanelDataError(
            "subset must be True or False for each row, or labels of the index. "
            "For a column of zeros and ones, pass column == 1."
        )
    with explained("subset does not hold labels of the index"):
        absent = labels[~labels.isin(frame.index)]
        if len(absent):
            raise PanelDataError(
                f"subset has labels that the data's index lacks: {show_some(absent)}. "
                "Pass labels of the index, or True or False for each row."
            )
        return frame.index.isin(labels)
