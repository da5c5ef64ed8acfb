"""Putting periods in time order and on a calendar, from one column of labels or several."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd

from panelhet.core.arrays import Array
from panelhet.exceptions import PanelDataError, show_some, warn
from panelhet.limits import LIMITS
from panelhet.panel.inputs.labels import combine, comparable, factorize, recode
from panelhet.panel.inputs.values import fold
from panelhet.panel.time.calendars import Calendar, Frequency, infer_calendar
from panelhet.panel.time.spellings import (
    FISCAL,
    Label,
    Reading,
    make_reading,
    odd_ones_out,
    read_numbers,
    read_text,
)
from panelhet.panel.time.times import Counts, Dates, Parts, Times, are_years, to_dates
from panelhet.panel.time.wording import CATEGORY_STEP

# What the name of a column says.
_PER_YEAR = {"^mon|month|mth|^mm?$": 12, "^q|quarter|qtr": 4, "week|wk": 53}
_REMEDY = (
    "Convert it with pd.to_datetime(..., format=...), or give the order with "
    "pd.Categorical(..., categories=[...], ordered=True)."
)


@dataclass(frozen=True)
class Timeline:
    """Each row's period, the periods in time order, their times, and their calendar, if any.

    ``written`` holds all distinct labels, where a stated frequency puts several in one period.
    """

    codes: Array
    labels: pd.Index
    times: Times | None = None
    calendar: Calendar | None = None
    written: pd.Index | None = None


def read_times(
    columns: Sequence[pd.Series], names: Sequence[str], freq: Frequency | None, *, quiet: bool
) -> Timeline:
    """Read one time column, or several such as year and month, on the calendar that they show."""
    several = len(columns) > 1
    lines = [
        _order_labels(column, name, None if several else freq, within_year=several, quiet=quiet)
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


def _order_labels(
    column: pd.Series, name: str, freq: Frequency | None, *, within_year: bool, quiet: bool
) -> Timeline:
    """Order a column's labels. ``freq`` only chooses among readings that agree on the order."""
    codes, labels = factorize(column, name)
    if labels.empty:
        return Timeline(codes, labels)
    readings = readings_of(labels, name, within_year)
    if isinstance(labels, pd.CategoricalIndex):
        return _in_given_order(codes, labels, readings, name, quiet)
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
            f"{show_some(labels[order[counts[ranks[order]] > 1]], 6)}. Write each period one way."
        )
    best = min(readings, key=lambda reading: _misfit(reading, freq)) if freq else readings[0]
    is_sorted = np.array_equal(ranks, np.arange(len(ranks)))
    codes = codes if is_sorted else recode(codes, ranks)
    return Timeline(codes, labels[first], best.times, best.calendar)


def _misfit(reading: Reading, freq: Frequency) -> tuple[int, int]:
    """Prefer the reading that keeps most periods apart, and then the one with fewest gaps."""
    counts = freq.count(reading.times)
    return (0, 0) if counts is None else (-len(np.unique(counts)), int(np.ptp(counts)))


def _in_given_order(
    codes: Array, labels: pd.CategoricalIndex, readings: list[Reading], name: str, quiet: bool
) -> Timeline:
    """Use the labels' own calendar if it agrees with the order given, or else count categories."""
    agreeing = [r for r in readings if np.array_equal(r.ranks, np.arange(len(labels)))]
    texts = [str(label) for label in labels]
    if readings and not agreeing and texts == sorted(texts) and not quiet:
        warn(
            f"The categories of {name} are taken in the order given, which is alphabetical and "
            f"not that of their dates: {show_some(labels)}. List them in time order."
        )
    positions = labels.codes.astype(np.int64)
    times, calendar = (agreeing[0].times, agreeing[0].calendar) if agreeing else (None, None)
    return Timeline(
        codes, labels, times or Counts(positions), calendar or Calendar(positions, CATEGORY_STEP)
    )


def readings_of(labels: pd.Index, name: str, within_year: bool = False) -> list[Reading]:
    """Return the plausible readings of one column's labels, the most regular first."""
    labels = comparable(labels)
    if isinstance(labels, pd.IntervalIndex):
        labels = labels.left
    if isinstance(labels, pd.PeriodIndex):
        return [make_reading(labels.asi8, _times_of_periods, labels)]
    if isinstance(labels, pd.TimedeltaIndex):
        elapsed = labels.as_unit("us").asi8  # nanoseconds overflow beyond 292 years
        return [make_reading(labels.asi8, lambda values: Counts(values, "microsecond"), elapsed)]
    if isinstance(labels, pd.DatetimeIndex):
        local = labels.tz_localize(None).to_numpy()
        universal = local if labels.tz is None else labels.tz_convert(None).to_numpy()
        return [make_reading(universal, Dates, local, universal)]
    if labels.dtype.kind in "iufb" or all(isinstance(label, Real | Decimal) for label in labels):
        values = labels.to_numpy(np.int64 if labels.dtype.kind in "iub" else np.float64)
        if np.isinf(values).any():
            raise PanelDataError(f"{name} has infinite values. Replace them with np.nan.")
        is_whole = np.abs(values).max() < 2**62 and (values == np.round(values)).all()
        if not is_whole and (example := _text_read_as_decimals(values)):
            raise PanelDataError(
                f"The numbers in {name} look like months written as {example}, which would be put "
                f"in the wrong order: {show_some(labels)}. Read the column as text, with "
                f"pd.read_csv(..., dtype={{{name!r}: str}})."
            )
        return read_numbers(values.astype(np.int64) if is_whole else values)
    if all(isinstance(label, tuple) for label in labels):
        raise PanelDataError(f"{name} holds tuples. Pass their parts as a list of columns.")
    if len(labels) > (limit := LIMITS["texts as time"]):
        raise PanelDataError(
            f"{name} has {len(labels):,} different texts; the limit is {limit:,}. "
            "Convert it with pd.to_datetime, and coarsen it, as with .dt.to_period('M')."
        )
    if all(isinstance(label, datetime.time) for label in labels):
        return read_text([f"2000-01-01 {label}" for label in labels])
    return read_text([fold(label) for label in labels], within_year=within_year)


def _times_of_periods(periods: pd.PeriodIndex) -> Times:
    kind = periods.freqstr.lstrip("0123456789").partition("-")[0]
    if width := {"Y": 12, "Q": 3, "M": 1}.get(kind):
        return Counts(periods.asfreq("M", "start").asi8 + 12 * 1970, "month", width)
    if kind in ("W", "D", "B"):  # as in pandas, a week belongs to the month of its last day
        days = periods.asfreq("D", "end").asi8.astype("datetime64[D]")
        return Dates(days, days, is_regular=kind != "D")
    starts = periods.start_time.to_numpy()
    return Dates(starts, starts, is_regular=True)


def _text_read_as_decimals(values: Array) -> str | None:
    """Return an example of the text, if these were months that a reader took for decimals."""
    months, years = np.divmod(np.round(values * 10_000), 10_000)
    in_range = ((months >= 1) & (months <= 12)).all() and months.min() < months.max()
    if in_range and are_years(years):
        return "01.2000"
    # January and October have both become 2000.1, and November sorts before February.
    hundredths = set(np.round(values % 1 * 100, 6).tolist())
    is_unpadded = hundredths <= {11, 12, *range(10, 100, 10)} and max(hundredths) > 12
    is_code = is_unpadded and hundredths & {11, 12} and are_years(values)
    return "2000.1 to 2000.12" if is_code else None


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
            or Label.parse(first).is_fiscal_year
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
    return next(by_name, None if is_ordered else Label.parse(fold(labels[0])).per_year)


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
