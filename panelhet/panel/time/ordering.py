"""Putting one column of labels in time order, whatever their type."""

import datetime
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from panelhet.core.arrays import Array
from panelhet.exceptions import PanelDataError, show_some, warn
from panelhet.limits import LIMITS
from panelhet.panel.inputs.labels import comparable, factorize, recode
from panelhet.panel.inputs.values import fold
from panelhet.panel.time.calendars import Calendar
from panelhet.panel.time.frequency import Frequency
from panelhet.panel.time.spellings import (
    Reading,
    make_reading,
    odd_ones_out,
    read_numbers,
    read_text,
)
from panelhet.panel.time.times import Counts, Dates, Times, are_years
from panelhet.panel.time.wording import CATEGORY_STEP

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


def order_labels(
    column: pd.Series, name: str, freq: Frequency | None, *, within_year: bool, quiet: bool
) -> Timeline:
    """Order a column's labels. ``freq`` only chooses among readings that agree on the order."""
    codes, labels = factorize(column, name)
    if labels.empty:
        return Timeline(codes, labels)
    readings = _readings(labels, name, within_year)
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
            f"{show_some(labels[order[counts[ranks[order]] > 1]], 6)}. Write each period one way.",
            ValueWarning,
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
            f"not that of their dates: {show_some(labels)}. List them in time order.",
            ValueWarning,
        )
    positions = labels.codes.astype(np.int64)
    times, calendar = (agreeing[0].times, agreeing[0].calendar) if agreeing else (None, None)
    return Timeline(
        codes, labels, times or Counts(positions), calendar or Calendar(positions, CATEGORY_STEP)
    )


def _readings(labels: pd.Index, name: str, within_year: bool) -> list[Reading]:
    labels = comparable(labels)
    if isinstance(labels, pd.IntervalIndex):
        labels = labels.left
    if isinstance(labels, pd.PeriodIndex):
        return [make_reading(labels.asi8, _times_of_periods, labels)]
    if isinstance(labels, pd.TimedeltaIndex):
        elapsed = labels.as_unit("ns").asi8
        return [make_reading(elapsed, lambda values: Counts(values, "nanosecond"), elapsed)]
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
