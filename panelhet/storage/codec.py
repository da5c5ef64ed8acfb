"""Writing labels, columns and simple variables as plain values, lists, dicts and numeric arrays.

The tags here are part of the format of saved results: add to them, but never change one.
"""

import datetime
import uuid
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

_AS_TEXT: dict[str, tuple[type, Callable[[Any], str], Callable[[str], Any]]] = {
    "decimal": (Decimal, str, Decimal),
    "uuid": (uuid.UUID, str, uuid.UUID),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "date": (datetime.date, datetime.date.isoformat, datetime.date.fromisoformat),
    "clock": (datetime.time, datetime.time.isoformat, datetime.time.fromisoformat),
}
_COLLECTIONS = {"list": list, "tuple": tuple, "set": set, "frozenset": frozenset}
_TIMES = (datetime.datetime, datetime.timedelta, np.datetime64, np.timedelta64, pd.Period)
_ARRAYS = (np.ndarray, pd.Index, pd.Series, pd.DataFrame)


def is_data(value: Any) -> bool:
    """Tell whether `encode` can restore a value, rather than only its text."""
    if isinstance(value, dict):
        return all(map(is_data, value.items()))
    if isinstance(value, list | tuple | set | frozenset):
        return all(map(is_data, value))
    scalars = (bool, int, float, str, np.number, np.bool_, range, pd.Interval, *_TIMES)
    as_text = tuple(kind for kind, _, _ in _AS_TEXT.values())
    return value is None or isinstance(value, (*scalars, *as_text, *_ARRAYS))


def encode(value: Any) -> Any:
    """Encode any value. One of an unknown type is kept as its text."""
    if value is pd.NaT or value is pd.NA:
        return None
    if isinstance(value, _TIMES):
        return {"time": _encode_values(pd.Index([value]))}
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or type(value) in (bool, int, float, str):
        return value
    for tag, (kind, write, _) in _AS_TEXT.items():
        if isinstance(value, kind):
            return {tag: write(value)}
    for tag, collection in _COLLECTIONS.items():
        if isinstance(value, collection):
            return {tag: [encode(item) for item in value]}
    if isinstance(value, dict):
        return {"dict": [encode(item) for item in value.items()]}
    if isinstance(value, range):
        return {"range": [value.start, value.stop, value.step]}
    if isinstance(value, pd.Interval):
        return {"interval": encode((value.left, value.right, value.closed))}
    if isinstance(value, pd.Index):
        return {"index": _encode_index(value)}
    if isinstance(value, pd.Series | pd.DataFrame):
        return {"indexed": [encode(value.index), encode_on_rows(value)]}
    if isinstance(value, np.ndarray):
        return {"array": [list(value.shape), _encode_array(value.ravel())]}
    return str(value)


def decode(state: Any) -> Any:
    if not isinstance(state, dict):
        return state
    ((tag, content),) = state.items()
    if tag in _AS_TEXT:
        return _AS_TEXT[tag][2](content)
    if tag in _COLLECTIONS:
        return _COLLECTIONS[tag](map(decode, content))
    readers: dict[str, Callable[[], Any]] = {
        "time": lambda: _decode_values(content)[0],
        "dict": lambda: dict(map(decode, content)),
        "range": lambda: range(*content),
        "interval": lambda: pd.Interval(*decode(content)),
        "index": lambda: _decode_index(content),
        "indexed": lambda: decode_on_rows(content[1], decode(content[0])),
        "array": lambda: np.asarray(_decode_values(content[1])).reshape(content[0]),
    }
    return readers[tag]()


def encode_on_rows(values: Any) -> dict[str, Any]:
    """Encode a Series or a frame without its index, or anything else whole."""
    if isinstance(values, pd.Series):
        return {"name": encode(values.name), "column": _encode_values(values)}
    if isinstance(values, pd.DataFrame):
        columns = [_encode_values(column) for _, column in values.items()]
        return {"names": encode(values.columns), "columns": columns}
    return {"whole": encode(values)}


def decode_on_rows(state: dict[str, Any], index: pd.Index) -> Any:
    if "column" in state:
        values = _decode_values(state["column"])
        return pd.Series(values.array, index, values.dtype, decode(state["name"]))
    if "columns" in state:
        columns = enumerate(map(_decode_values, state["columns"]))
        frame = pd.DataFrame(
            {k: pd.Series(values, dtype=values.dtype) for k, values in columns},
            pd.RangeIndex(len(index)),
        )
        return frame.set_axis(index).set_axis(decode(state["names"]), axis=1)
    return decode(state["whole"])


def _encode_index(index: pd.Index) -> dict[str, Any]:
    state = {"names": [encode(name) for name in index.names]}
    if isinstance(index, pd.RangeIndex):
        return {**state, "range": [int(index.start), int(index.stop), int(index.step)]}
    if isinstance(index, pd.MultiIndex):
        levels = [_encode_values(level) for level in index.levels]
        return {**state, "levels": levels, "codes": [np.array(codes) for codes in index.codes]}
    return {**state, "values": _encode_values(index)}


def _decode_index(state: dict[str, Any]) -> pd.Index:
    names = [decode(name) for name in state["names"]]
    if "levels" in state:
        levels = [_decode_values(level) for level in state["levels"]]
        return pd.MultiIndex(levels, state["codes"], names=names)
    index = pd.RangeIndex(*state["range"]) if "range" in state else _decode_values(state["values"])
    return index.set_names(names)


def _encode_array(values: np.ndarray) -> dict[str, Any]:
    if values.dtype.kind in "biufcmM":
        return {"kind": "plain", "values": values}
    return _encode_values(pd.Index(values.astype(object), object, tupleize_cols=False))


def _encode_values(values: pd.Series | pd.Index) -> dict[str, Any]:
    """Encode a column with its dtype, in a form that pandas 2 and 3 both read."""
    dtype, array = values.dtype, values.array
    if isinstance(dtype, np.dtype) and dtype.kind in "biufcmM":
        return {"kind": "plain", "values": values.to_numpy()}
    if isinstance(dtype, pd.CategoricalDtype):
        codes, categories = np.array(array.codes), _encode_values(dtype.categories)
        return {"kind": "category", "codes": codes, "of": categories, "ordered": dtype.ordered}
    if isinstance(dtype, pd.DatetimeTZDtype):
        universal = array.tz_convert(None).to_numpy()
        return {"kind": "zoned", "values": universal, "zone": _zone_name(dtype.tz)}
    if isinstance(dtype, pd.PeriodDtype):
        return {"kind": "period", "values": np.array(array.asi8), "frequency": array.freqstr}
    if isinstance(dtype, pd.IntervalDtype):
        ends = [_encode_values(array.left), _encode_values(array.right)]
        return {"kind": "interval", "ends": ends, "closed": array.closed}
    try:
        codes, distinct = pd.factorize(values)
    except (TypeError, NotImplementedError):  # lists and the like, which no model can use
        codes, distinct = pd.factorize(np.array([str(value) for value in values], object))
    labels = [encode(value) for value in distinct.tolist()]
    stored_as = "text" if pd.Index([""]).dtype == dtype else str(dtype)
    if dtype == np.dtype(object) and not all(type(label) is str for label in labels):
        stored_as = "object"
    elif stored_as == "string":  # its name leaves out the storage, whose default varies
        stored_as = f"string[{dtype.storage}]"
    return {"kind": "listed", "codes": codes, "labels": labels, "dtype": stored_as}


def _zone_name(zone: datetime.tzinfo) -> str:
    if (offset := zone.utcoffset(None)) is not None:
        return datetime.timezone(offset).tzname(None)
    if path := getattr(zone, "_filename", None):  # dateutil's zones know only their file
        return str(path).rpartition("zoneinfo/")[2]
    return str(zone)


def _decode_values(state: dict[str, Any]) -> pd.Index:
    kind = state["kind"]
    if kind == "plain":
        values = np.asarray(state["values"])
        return pd.Index(values.astype(np.float32) if values.dtype == np.float16 else values)
    if kind == "category":
        dtype = pd.CategoricalDtype(_decode_values(state["of"]), state["ordered"])
        return pd.CategoricalIndex(pd.Categorical.from_codes(state["codes"], dtype=dtype))
    if kind == "zoned":
        return pd.DatetimeIndex(state["values"]).tz_localize("UTC").tz_convert(state["zone"])
    if kind == "period":
        return pd.PeriodIndex.from_ordinals(state["values"], freq=state["frequency"])
    if kind == "interval":
        left, right = map(_decode_values, state["ends"])
        return pd.IntervalIndex.from_arrays(left, right, state["closed"])
    labels = np.fromiter([*map(decode, state["labels"]), None], object)
    values = labels[state["codes"]]
    dtype = pd.Index([""]).dtype if state["dtype"] == "text" else state["dtype"]
    try:
        return pd.Index(values, dtype, tupleize_cols=False)
    except (TypeError, ValueError, ImportError, NameError, NotImplementedError):
        # The dtype is not available here. pandas 2 raises NameError for want of pyarrow.
        return pd.Index(values.tolist(), tupleize_cols=False)
