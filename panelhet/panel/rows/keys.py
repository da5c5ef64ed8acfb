"""The entity and the period of each row, in the fitted data and in new rows."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from panelhet.core.arrays import Array
from panelhet.exceptions import PanelDataError, show_some
from panelhet.panel.inputs import frames
from panelhet.panel.inputs.labels import (
    combine,
    comparable,
    factorize,
    levels_of,
    locate,
    recode,
    refuse_other_kind,
    warn_of_lookalikes,
)
from panelhet.panel.time import wording
from panelhet.panel.time.calendars import Frequency, read_freq
from panelhet.panel.time.doubts import check_reading
from panelhet.panel.time.timeline import on_stated_calendar, read_times

_ROLES = ("entity", "time")


@dataclass(frozen=True, eq=False)
class Key:
    """Entities in sorted order, or periods in time order."""

    name: str
    codes: Array  # each row's position in labels; -1 where its label is missing
    labels: pd.Index  # its names are those of the columns that it came from
    steps: Array | None = None  # for periods on a regular calendar, the position of each
    step: str | None = None  # what one step of that calendar is: "1 month", "5 years"
    freq: str | None = None  # the calendar as the user stated it
    written: pd.Index | None = None  # all distinct labels, where freq puts several in a period

    @property
    def precision(self) -> str | None:
        """The step to which a date is rounded when it is shown as a period."""
        # The year or quarter of a date is not that of a fiscal calendar, such as "Q-MAR".
        return None if "-" in (self.freq or "") else self.step


def describe_periods(key: Key, positions: Array) -> str:
    """Say how time was read: "Monthly, 2000-01 to 2015-07; 1 period missing for all".

    ``positions`` are those of the periods used, among the key's labels, in rising order.
    """
    steps = None if key.steps is None else key.steps[positions]
    return wording.describe(key.labels[positions], steps, key.step, key.precision)


def explain_merging(key: Key, periods: Array) -> str | None:
    """Name the labels that freq made one period of, in the earliest of these that has several."""
    if key.written is None:
        return None
    starts = np.append(locate(key.written, key.labels), len(key.written))
    merged = np.intersect1d(periods, np.flatnonzero(np.diff(starts) > 1))
    if not len(merged):
        return None
    labels = key.written[starts[merged[0]] : starts[merged[0] + 1]]
    if getattr(labels, "tz", None) and not labels.tz_localize(None).is_normalized:
        zone = " If these are local midnights, convert them to that zone with dt.tz_convert."
    else:
        zone = ""
    return (
        f"freq={key.freq!r} makes one period of {wording.show_order(labels)}.{zone} If that is "
        "meant, as with sales in a month, pass aggregate='keep' to fit the rows, or "
        "aggregate='mean' to average them. If they are different periods, as with years of 52 or "
        "53 weeks, choose a freq that parts them, such as 'Y-JUN' or '13W'."
    )


def read_keys(frame: pd.DataFrame, entity: Any, time: Any, freq: Any) -> tuple[Key, Key]:
    """Read both keys. One that is None comes from a two-level index."""
    stated = read_freq(freq)
    entities = _columns(frame, entity, "entity")
    times = _columns(frame, time, "time")
    for column in entities:
        if column.name is not None and any(
            column.name == other.name and column.equals(other) for other in times
        ):
            raise PanelDataError(
                f"{column.name!r} is given as both entity and time. Name a column for each."
            )
    if entity is None and time is None and _holds_dates(*entities) and not _holds_dates(*times):
        raise PanelDataError(
            "The index must have the entity first and time second, but its first level holds "
            "dates. Pass data.swaplevel(), or name the levels with entity= and time=."
        )
    parts = [factorize(column, _name([column], "entity")) for column in entities]
    for column, (_, labels) in zip(entities, parts, strict=True):
        warn_of_lookalikes(labels, _name([column], "entity"))
    codes, labels = combine(parts)
    entity_key = Key(_name(entities, "entity"), codes, _named(labels, entities))
    return entity_key, _time_key(times, codes, stated)


def _time_key(columns: list[pd.Series], entities: Array, freq: Frequency | None) -> Key:
    name = _name(columns, "time")
    line = read_times(columns, [_name([column], "time") for column in columns], freq, quiet=False)
    line = replace(line, labels=_named(line.labels, columns))
    check_reading(line, entities, name, freq)
    line = on_stated_calendar(line, freq, name, origin=0)
    steps, step = (line.calendar.steps, line.calendar.step) if line.calendar else (None, None)
    return Key(
        name, line.codes, line.labels, steps, step, freq.alias if freq else None, line.written
    )


def _holds_dates(column: pd.Series) -> bool:
    return column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype)


def _name(columns: list[pd.Series], role: str) -> str:
    names = [column.name for column in columns]
    return role if None in names else "-".join(map(str, names))


def _named(labels: pd.Index, columns: list[pd.Series]) -> pd.Index:
    return labels.set_names([column.name for column in columns])


def _columns(frame: pd.DataFrame, spec: Any, role: str) -> list[pd.Series]:
    if spec is None:
        if frame.index.nlevels != 2:
            raise PanelDataError(
                f"Say which column is the {role}, as in entity='region', time='month', or give "
                "the data an index with two levels: entity, then time."
            )
        return [frames.get_level(frame.index, _ROLES.index(role))]
    if isinstance(spec, pd.DataFrame) and spec.shape[1]:
        spec = [spec.iloc[:, i] for i in range(spec.shape[1])]
    elif isinstance(spec, pd.MultiIndex):
        spec = [level.rename(name) for level, name in zip(levels_of(spec), spec.names, strict=True)]
    elif isinstance(spec, np.ndarray) and spec.ndim == 2 and len(spec) == len(frame) and spec.size:
        spec = list(spec.T)
    elif not _lists_columns(frame, spec):
        spec = [spec]
    return [frames.get_vector(frame, part, role) for part in spec]


def _lists_columns(frame: pd.DataFrame, spec: Any) -> bool:
    """Tell a list of columns from a list with a label for each row."""
    if not isinstance(spec, list | tuple) or not spec or frames.has_column(frame, spec):
        return False
    if len(spec) == len(frame):
        return all(frames.has_column(frame, part) for part in spec)
    return len(spec) <= 6


def new_columns(frame: pd.DataFrame, key: Key, spec: Any, role: str) -> list[pd.Series] | None:
    """Return the columns that hold a key in new rows, or None if they have none."""
    names: list[Hashable] = list(key.labels.names)
    if spec is None and any(frames.has_column(frame, name) for name in names):
        spec = names
    if spec is None and (frame.index.nlevels != 2 or names != [None]):
        return None
    columns = _columns(frame, spec, role)
    if len(columns) != len(names):
        raise PanelDataError(
            f"{role} had {len(names)} columns in the fit, but has {len(columns)} in the new rows."
        )
    return columns


def _new_labels(key: Key, columns: list[pd.Series]) -> tuple[Array, pd.Index]:
    parts = [factorize(column, key.name) for column in columns]
    for known, (_, new) in zip(levels_of(key.labels), parts, strict=True):
        refuse_other_kind(known, new, key.name)
    return combine(parts)


def extend_entities(key: Key, columns: list[pd.Series]) -> Array:
    """Return the entity codes of new rows. Unseen entities get codes after the known ones."""
    codes, labels = _new_labels(key, columns)
    positions = locate(key.labels, labels)
    return recode(
        codes, np.where(positions < 0, len(key.labels) + np.arange(len(labels)), positions)
    )


def locate_periods(key: Key, columns: list[pd.Series]) -> Array:
    """Return the period codes of new rows; -1 for unseen periods."""
    codes, labels = _new_labels(key, columns)
    positions = locate(key.labels, labels)
    is_text = any(level.inferred_type == "string" for level in levels_of(key.labels))
    # An unknown label may be a known period written another way, or another day within one.
    if (is_text or key.freq) and (positions < 0).any():
        known, new, _ = extend_periods(key, columns)
        back = np.full(max(known.max(), new.max()) + 1, -1)
        back[known] = np.arange(len(known))
        return recode(new, back)
    return recode(codes, positions)


def extend_periods(key: Key, columns: list[pd.Series]) -> tuple[Array, Array, Array | None]:
    """Put known periods and new rows on one timeline: the codes of each, and its steps.

    The steps are None if the new periods fall between those of the fit's calendar.
    """
    codes, labels = _new_labels(key, columns)
    # Labels that freq merged away may be those that tell the day from the month.
    old = key.labels if key.written is None else key.labels.append(key.written)
    joined = [
        _join(known, new, key.name)
        for known, new in zip(levels_of(old), levels_of(labels), strict=True)
    ]
    names, freq = [str(name or key.name) for name in key.labels.names], read_freq(key.freq)
    line = read_times(joined, names, freq, quiet=True)
    line = on_stated_calendar(line, freq, key.name, origin=line.codes[0])
    known, steps = line.codes[: len(key.labels)], line.calendar.steps if line.calendar else None
    if steps is not None and key.steps is not None:
        is_same = np.array_equal(np.diff(steps[known]), np.diff(key.steps))
        steps = steps if is_same else None
    return known, recode(codes, line.codes[len(old) :]), steps


def _join(known: pd.Index, new: pd.Index, name: str) -> pd.Series:
    if isinstance(known, pd.CategoricalIndex):
        is_extended = isinstance(new, pd.CategoricalIndex) and known.isin(new.categories).all()
        dtype = new.dtype if is_extended else known.dtype
        if not (listed := new.isin(dtype.categories)).all():
            raise PanelDataError(
                f"{name} has periods that are not among the fit's categories: "
                f"{show_some(new[~listed])}. Pass an ordered categorical that lists all periods."
            )
        return pd.Series([*known, *new], dtype=dtype)
    known, new = comparable(known), comparable(new)
    if isinstance(known, pd.DatetimeIndex) and known.tz is not None and len(new):
        new = new.tz_convert(known.tz)
    joined = known.append(new) if len(new) else known
    return pd.Series(joined, dtype=joined.dtype)
