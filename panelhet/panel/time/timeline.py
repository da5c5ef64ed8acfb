"""Putting the labels of periods in time order, whatever their type."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from panelhet.core.arrays import Array
from panelhet.exceptions import PanelDataError, show_some, warn
from panelhet.panel.inputs.labels import combine, comparable, factorize, recode
from panelhet.panel.inputs.values import fold
from panelhet.panel.time import calendars
from panelhet.panel.time.spellings import (
    Reading,
    make_reading,
    odd_ones_out,
    read_numbers,
    read_text,
)

_MOST_TEXT_LABELS = 200_000
_PER_YEAR = {"mon|mth|mm?$": 12, "q": 4, "week|wk": 53}  # by the name of the column
_REMEDY = (
    "Convert it with pd.to_datetime(..., format=...), or give the order with "
    "pd.Categorical(..., categories=[...], ordered=True)."
)


@dataclass(frozen=True)
class Timeline:
    """Each row's period, the periods in time order, and their places on a calendar, if any."""

    codes: Array
    labels: pd.Index
    steps: Array | None


def read_times(columns: Sequence[pd.Series], names: Sequence[str], *, quiet: bool) -> Timeline:
    """Read one time column, or several such as year and month."""
    several = len(columns) > 1
    lines = [_read_column(*pair, several, quiet) for pair in zip(columns, names, strict=True)]
    if not several:
        return lines[0]
    numbers = [_whole_numbers(line) for line in lines]
    order = _coarse_to_fine(numbers, names)
    codes, labels = combine([(lines[i].codes, pd.RangeIndex(len(lines[i].labels))) for i in order])
    positions = [labels.get_level_values(order.index(i)).to_numpy() for i in range(len(lines))]
    labels = pd.MultiIndex.from_arrays(
        [line.labels.take(at) for line, at in zip(lines, positions, strict=True)]
    )
    fields = [known[positions[i]] for i in order if (known := numbers[i]) is not None]
    steps = None
    if len(labels) and len(fields) == len(lines) == 2:
        part = names[order[1]].lower()
        per_year = next((n for pattern, n in _PER_YEAR.items() if re.match(pattern, part)), None)
        steps = calendars.steps_within_years(fields[0], fields[1], per_year)
    elif len(labels) and len(fields) == len(lines) == 3:
        dates = calendars.to_dates(*fields)
        steps = None if dates is None else calendars.steps_of_dates(dates)
    return Timeline(codes, labels, steps)


def _whole_numbers(line: Timeline) -> Array | None:
    """Return the year, month or the like that each label of one of several columns stands for."""
    texts = [fold(label) for label in line.labels]
    matches = [re.fullmatch(r"\D*(\d{1,9})(\.0)?\D*", text) for text in texts]
    numbers = np.array([int(match[1]) for match in matches if match])
    if texts and len(numbers) == len(texts) and (np.diff(numbers) > 0).all():
        return numbers
    return None if line.steps is None or not texts else line.steps + 1


def _coarse_to_fine(numbers: list[Array | None], names: Sequence[str]) -> list[int]:
    """Order the columns as given, but the year first, and the month before the day."""
    ranks = []
    for values, name in zip(numbers, names, strict=True):
        is_year = values is not None and calendars.are_years(values)
        is_day = len(names) == 3 and values is not None and 12 < values.max() <= 31
        if is_year or name.lower() in ("year", "yr"):
            ranks.append(0)
        else:
            ranks.append(2 if name.lower() == "day" or (is_day and name.lower() != "hour") else 1)
    has_month = any(name.lower().startswith("mon") for name in names)
    is_date = len(names) == 3 and has_month and 0 in ranks
    return sorted(range(len(names)), key=lambda i: ranks[i] if is_date else ranks[i] > 0)


def _read_column(column: pd.Series, name: str, within_year: bool, quiet: bool) -> Timeline:
    codes, labels = factorize(column, name)
    if labels.empty:
        return Timeline(codes, labels, None)
    if isinstance(labels, pd.CategoricalIndex):
        return Timeline(codes, labels, _steps_of_categories(labels, name, within_year, quiet))
    readings = _readings(labels, name, within_year)
    if not readings:
        odd = odd_ones_out([fold(label) for label in labels[:1000]])
        odd_ones = f" Unlike the rest: {show_some(labels[odd])}." if odd else ""
        raise PanelDataError(
            f"The labels of {name} have no time order that can be told from their text: "
            f"{show_some(labels)}.{odd_ones} {_REMEDY}"
        )
    ranks = readings[0].ranks
    for other in readings[1:]:
        if (differs := other.ranks != ranks).any():
            raise PanelDataError(
                f"The dates in {name} can be read in more than one way, such as day first and "
                f"month first, in different orders: {show_some(labels[differs])}. {_REMEDY}"
            )
    _, first, counts = np.unique(ranks, return_index=True, return_counts=True)
    if counts.max() > 1 and not quiet:
        order = np.argsort(ranks, kind="stable")
        warn(
            f"{name} writes the same period in several ways, which count as one: "
            f"{show_some(labels[order[counts[ranks[order]] > 1]], 6)}. Write each period one way.",
            ValueWarning,
        )
    is_sorted = np.array_equal(ranks, np.arange(len(ranks)))
    return Timeline(codes if is_sorted else recode(codes, ranks), labels[first], readings[0].steps)


def _steps_of_categories(
    labels: pd.CategoricalIndex, name: str, within_year: bool, quiet: bool
) -> Array | None:
    """Use the labels' own calendar if it agrees with the order given, or else count categories."""
    readings = _readings(labels, name, within_year)
    for reading in readings:
        if np.array_equal(reading.ranks, np.arange(len(labels))) and reading.steps is not None:
            return reading.steps
    texts = [str(label) for label in labels]
    is_time_order = any((np.diff(reading.ranks) > 0).all() for reading in readings)
    if readings and not is_time_order and texts == sorted(texts) and not quiet:
        warn(
            f"The categories of {name} are taken in the order given, which is alphabetical and "
            f"not that of their dates: {show_some(labels)}. List them in time order.",
            ValueWarning,
        )
    return labels.codes.astype(np.int64)


def _readings(labels: pd.Index, name: str, within_year: bool) -> list[Reading]:
    labels = comparable(labels)
    if isinstance(labels, pd.IntervalIndex):
        labels = labels.left
    if isinstance(labels, pd.PeriodIndex) and labels.freqstr == "D":
        days = labels.asi8.astype("datetime64[D]")
        return [make_reading(days, calendars.steps_of_dates, days)]
    if isinstance(labels, pd.PeriodIndex | pd.TimedeltaIndex):
        return [make_reading(labels.asi8, calendars.steps_of_counts, labels.asi8)]
    if isinstance(labels, pd.DatetimeIndex):
        local = labels.tz_localize(None).to_numpy()
        universal = local if labels.tz is None else labels.tz_convert(None).to_numpy()
        return [make_reading(universal, calendars.steps_of_dates, local, universal)]
    if labels.dtype.kind in "iufb" or all(isinstance(label, Real | Decimal) for label in labels):
        values = labels.to_numpy(np.int64 if labels.dtype.kind in "iub" else np.float64)
        if np.isinf(values).any():
            raise PanelDataError(f"{name} has infinite values. Replace them with np.nan.")
        is_whole = np.abs(values).max() < 2**62 and (values == np.round(values)).all()
        if not is_whole and _are_months_then_years(values):
            raise PanelDataError(
                f"The numbers in {name} look like months written as 01.2000, which would be put in "
                f"the wrong order: {show_some(labels)}. Read the column as text, with "
                f"pd.read_csv(..., dtype={{{name!r}: str}})."
            )
        return read_numbers(values.astype(np.int64) if is_whole else values)
    if all(isinstance(label, tuple) for label in labels):
        raise PanelDataError(f"{name} holds tuples. Pass their parts as a list of columns.")
    if len(labels) > _MOST_TEXT_LABELS:
        raise PanelDataError(
            f"{name} has {len(labels):,} different texts; the limit is {_MOST_TEXT_LABELS:,}. "
            "Convert it with pd.to_datetime, and coarsen it, as with .dt.to_period('M')."
        )
    if all(isinstance(label, datetime.time) for label in labels):
        return read_text([f"2000-01-01 {label}" for label in labels])
    return read_text([fold(label) for label in labels], within_year=within_year)


def _are_months_then_years(values: Array) -> bool:
    months, years = np.divmod(np.round(values * 10_000), 10_000)
    in_range = ((months >= 1) & (months <= 12)).all() and months.min() < months.max()
    return bool(in_range and calendars.are_years(years.astype(np.int64)))
