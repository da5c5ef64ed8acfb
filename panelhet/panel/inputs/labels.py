"""Reading labels: of entities, periods, clusters and categories."""

import datetime
from collections import Counter
from collections.abc import Sequence
from numbers import Real

import numpy as np
import pandas as pd

from panelhet.core.arrays import Array
from panelhet.exceptions import PanelDataError, explained, show_some, warn
from panelhet.panel.inputs.values import MISSING_SPELLINGS, fold


def factorize(column: pd.Series, name: str) -> tuple[Array, pd.Index]:
    """Return each row's position among the sorted distinct labels (-1 if missing), and those.

    An ordered categorical keeps its order and its dtype. Only labels that occur are returned.
    """
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        codes, seen = compact(column.array.codes, len(dtype.categories))
        if dtype.ordered:
            return codes, pd.CategoricalIndex(pd.Categorical.from_codes(seen, dtype=dtype))
        labels = dtype.categories[seen]
    elif isinstance(dtype, np.dtype) and dtype.kind == "i" and (span := _narrow_span(column)):
        # Counting is several times faster than hashing, and sorts as it goes.
        codes, seen = compact(np.subtract(column.to_numpy(), span.start, dtype=np.intp), len(span))
        return codes, pd.Index((seen + span.start).astype(dtype))
    else:
        with explained(f"The values of {name} cannot serve as labels"):
            codes, labels = pd.factorize(column.astype(float) if dtype == np.float16 else column)
    if labels.dtype.kind == "f" and (undefined := np.isnan(labels.to_numpy(float))).any():
        # Arrow and nullable floats can hold NaN beside their own missing value.
        return reorder(codes, labels, np.flatnonzero(~undefined)[labels[~undefined].argsort()])
    return reorder(codes, labels, _sorting_order(labels))


def _narrow_span(column: pd.Series) -> range | None:
    values = column.to_numpy()
    if not len(values):
        return None
    low, high = int(values.min()), int(values.max())
    return range(low, high + 1) if high - low < 4 * len(values) else None


def _sorting_order(labels: pd.Index) -> Array:
    try:
        return labels.argsort()
    except TypeError:  # labels of several types: numbers first, the rest as text
        keys = [(0, v, "") if isinstance(v, Real) else (1, 0, str(v)) for v in labels]
        return np.array(sorted(range(len(keys)), key=keys.__getitem__), dtype=np.intp)


def recode(codes: Array, new_codes: Array) -> Array:
    """Replace code ``i`` by ``new_codes[i]``, leaving -1 as it is."""
    return np.append(new_codes, -1).astype(np.int32).take(codes)


def reorder(codes: Array, labels: pd.Index, order: Array) -> tuple[Array, pd.Index]:
    new_codes = np.full(len(labels), -1)
    new_codes[order] = np.arange(len(order))
    return recode(codes, new_codes), labels.take(order)


def compact(codes: Array, n_codes: int) -> tuple[Array, Array]:
    """Renumber codes so that none is unused. Also return the old code of each new one."""
    seen = np.zeros(n_codes + 1, bool)  # the last slot takes the -1s
    seen[codes] = True
    seen = seen[:-1]
    if seen.all():
        return codes.astype(np.int32, copy=False), np.arange(n_codes)
    return recode(codes, np.cumsum(seen) - 1), np.flatnonzero(seen)


def combine(parts: Sequence[tuple[Array, pd.Index]]) -> tuple[Array, pd.Index]:
    """Make one key of several, sorted by the first, then by the second, and so on."""
    if len(parts) == 1:
        return parts[0]
    codes = parts[0][0]
    for more, labels in parts[1:]:
        pairs = np.where((codes < 0) | (more < 0), -1, codes.astype(np.int64) * len(labels) + more)
        codes, seen = factorize(pd.Series(pairs, copy=False), "the key")
        codes = codes - 1 if len(seen) and seen[0] < 0 else codes
    example = np.zeros(codes.max(initial=-1) + 2, np.intp)
    example[codes] = np.arange(len(codes))
    levels = [labels.take(part[example[:-1]]) for part, labels in parts]
    return codes, pd.MultiIndex.from_arrays(levels)


def without_categories(labels: pd.Index) -> pd.Index:
    if isinstance(labels, pd.CategoricalIndex):
        return labels.categories.take(labels.codes)
    return labels


def warn_of_lookalikes(labels: pd.Index, name: str, *, none_is_a_label: bool = False) -> None:
    """Warn of labels that are probably one label typed two ways, or no label at all."""
    labels = without_categories(labels)
    if labels.dtype.kind not in "OU" or isinstance(labels, pd.PeriodIndex | pd.IntervalIndex):
        return
    values = labels.tolist()
    texts = [fold(value).rstrip(".,;") for value in values]
    distinct = set(texts)
    if len(distinct) < len(texts):
        counts = Counter(texts)
        alike = sorted((text, i) for i, text in enumerate(texts) if counts[text] > 1)
        warn(
            f"{name} has labels that differ only by case, spaces, a final stop or type, and are "
            f"kept apart: {show_some((values[i] for _, i in alike), 6)}. If they are the same, "
            "make them equal, as with .astype(str).str.strip().str.lower()."
        )
    if blank := distinct & (MISSING_SPELLINGS if none_is_a_label else MISSING_SPELLINGS | {"none"}):
        shown = show_some(value for value, text in zip(values, texts, strict=True) if text in blank)
        warn(
            f"{name} has labels that spell a missing value, and are kept as labels: {shown}. "
            "If they are missing, replace them with np.nan."
        )


def locate(known: pd.Index, wanted: pd.Index) -> Array:
    """Return the position of each wanted label among the distinct known ones, or -1."""
    if known.nlevels != wanted.nlevels:
        known, wanted = known.to_flat_index(), wanted.to_flat_index()
    if known.nlevels == 1:
        return comparable(known).get_indexer(comparable(wanted))
    known, wanted = (
        pd.MultiIndex.from_arrays([comparable(level) for level in levels_of(index)])
        for index in (known, wanted)
    )
    return known.get_indexer(wanted)


def levels_of(labels: pd.Index) -> list[pd.Index]:
    if labels.nlevels == 1:
        return [labels]
    unnamed = labels.set_names([None] * labels.nlevels)
    return [unnamed.get_level_values(i) for i in range(labels.nlevels)]


def comparable(labels: pd.Index) -> pd.Index:
    """Return the labels in the dtype of numpy or pandas that suits them, however stored."""
    labels = without_categories(labels)
    if labels.dtype != object and not isinstance(labels.dtype, pd.ArrowDtype):
        return labels
    values = labels.tolist()
    if values and all(isinstance(value, datetime.date | np.datetime64) for value in values):
        with explained("The dates cannot be compared"):
            zones = {str(getattr(value, "tzinfo", None)) for value in values}
            return pd.to_datetime(values, utc=len(zones) > 1 and "None" not in zones)
    return pd.Index(values, tupleize_cols=False)


def refuse_other_kind(known: pd.Index, new: pd.Index, name: str) -> None:
    """Raise if new labels could never match the known ones, such as "7" and 7."""
    kinds = [_kind_of(comparable(labels)) for labels in (known, new)]
    if len(new) and None not in kinds and kinds[0] != kinds[1]:
        raise PanelDataError(
            f"{name} held {kinds[0]} in the fit ({show_some(known, 2)}), but now holds "
            f"{kinds[1]} ({show_some(new, 2)}). Convert it to the type that the fit used."
        )


def _kind_of(labels: pd.Index) -> str | None:
    if isinstance(labels, pd.DatetimeIndex):
        return "dates" if labels.tz is None else "dates with a time zone"
    if isinstance(labels, pd.PeriodIndex):
        return f"periods of frequency {labels.freqstr}"
    if labels.dtype.kind in "iuf":
        return "numbers"
    return "text" if labels.inferred_type == "string" else None
