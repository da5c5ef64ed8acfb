"""Putting periods in time order and on a calendar, from one column of labels or several."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from panelhet.core.arrays import Array
from panelhet.panel.inputs.labels import combine, recode
from panelhet.panel.inputs.values import fold
from panelhet.panel.time.calendars import Calendar, infer_calendar
from panelhet.panel.time.frequency import Frequency
from panelhet.panel.time.ordering import Timeline, order_labels
from panelhet.panel.time.spellings import FISCAL, is_fiscal_year, marked_per_year
from panelhet.panel.time.times import Counts, Dates, Parts, Times, are_years, to_dates
from panelhet.panel.time.wording import CATEGORY_STEP

# What the name of a column says.
_PER_YEAR = {"^mon|month|mth|^mm?$": 12, "^q|quarter|qtr": 4, "week|wk": 53}


def read_times(
    columns: Sequence[pd.Series], names: Sequence[str], freq: Frequency | None, *, quiet: bool
) -> Timeline:
    """Read one time column, or several such as year and month, on the calendar that they show."""
    several = len(columns) > 1
    lines = [
        order_labels(column, name, None if several else freq, within_year=several, quiet=quiet)
        for column, name in zip(columns, names, strict=True)
    ]
    return _combine(lines, names) if several else lines[0]


def on_stated_calendar(line: Timeline, freq: Frequency | None, name: str, origin: int) -> Timeline:
    """Make one period of all labels within a period of ``freq``, under the first of them.

    A period of several years or the like begins with the label at position ``origin``.
    """
    if freq is None or line.labels.empty:
        return line
    calendar = freq.place(line.times, line.labels, name, origin)
    steps, first, periods = np.unique(calendar.steps, return_index=True, return_inverse=True)
    written = line.labels if len(steps) < len(line.labels) else None
    codes = recode(line.codes, periods)
    return Timeline(codes, line.labels[first], None, Calendar(steps, calendar.step), written)


def _combine(lines: list[Timeline], names: Sequence[str]) -> Timeline:
    numbers = [_whole_numbers(line) for line in lines]
    order = _coarse_to_fine(numbers, names)
    codes, labels = combine([(lines[i].codes, pd.RangeIndex(len(lines[i].labels))) for i in order])
    positions = [labels.get_level_values(order.index(i)).to_numpy() for i in range(len(lines))]
    labels = pd.MultiIndex.from_arrays(
        [line.labels.take(at) for line, at in zip(lines, positions, strict=True)]
    )
    fields = [known[positions[i]] for i in order if (known := numbers[i]) is not None]
    if labels.empty or len(fields) < len(lines):
        return Timeline(codes, labels)
    marks = [parts_per_year(lines[i].labels, names[i]) for i in order[1:]]
    times: Times | None = None
    if len(fields) == 2:
        year, part = (lines[i] for i in order)
        first = fold(year.labels[0])
        is_fiscal = (
            bool(FISCAL.search(names[order[0]].lower()))
            or is_fiscal_year(first)
            or (first.isdigit() and int(first) % 100 != fields[0][0] % 100)  # 1516, 201516
            or (part.calendar is not None and part.calendar.step == CATEGORY_STEP)
        )
        times = Parts(fields[0], fields[1], marks[0], bool(marks[0]), is_fiscal)
    elif len(fields) == 3 and marks[0] in (None, 12) and marks[1] is None:
        dates = to_dates(*fields)
        times = None if dates is None else Dates.of(dates)
    return Timeline(codes, labels, times, infer_calendar(times))


def parts_per_year(labels: pd.Index, name: str) -> int | None:
    """Return how many of a column's parts make a year, if its name or its labels say."""
    by_name = (count for pattern, count in _PER_YEAR.items() if re.search(pattern, name.lower()))
    is_ordered = isinstance(labels, pd.CategoricalIndex)
    return next(by_name, None if is_ordered else marked_per_year(fold(labels[0])))


def _whole_numbers(line: Timeline) -> Array | None:
    """Return the year, month or the like that each label of one of several columns stands for."""
    if isinstance(line.times, Counts) and line.times.width == 12:  # years, such as "2015/16"
        return line.times.values // 12
    texts = [fold(label) for label in line.labels]
    matches = [re.fullmatch(r"\D*(\d{1,9})(\.0)?\D*", text) for text in texts]
    numbers = np.array([int(match[1]) for match in matches if match])
    if texts and len(numbers) == len(texts) and (np.diff(numbers) > 0).all():
        return numbers
    if isinstance(line.times, Parts) and not line.times.years.any():  # the names of months
        return line.times.parts
    return None if line.calendar is None else line.calendar.steps + 1


def _coarse_to_fine(numbers: list[Array | None], names: Sequence[str]) -> list[int]:
    """Order the columns as given, but the year first, and the month before the day."""
    ranks = []
    for values, name in zip(numbers, names, strict=True):
        is_year = values is not None and are_years(values)
        is_day = len(names) == 3 and values is not None and 12 < values.max() <= 31
        if is_year or name.lower() in ("year", "yr", "yy"):
            ranks.append(0)
        else:
            ranks.append(2 if name.lower() == "day" or (is_day and name.lower() != "hour") else 1)
    has_month = any(name.lower().startswith("mon") for name in names)
    is_date = len(names) == 3 and has_month and 0 in ranks
    return sorted(range(len(names)), key=lambda i: ranks[i] if is_date else ranks[i] > 0)
