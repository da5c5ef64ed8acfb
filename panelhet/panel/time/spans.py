"""The stretch of time that a label stands for, so that a date can be placed among periods."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from panelhet.core.arrays import Array
from panelhet.exceptions import PanelDataError, show_some
from panelhet.panel.inputs.labels import levels_of
from panelhet.panel.inputs.values import fold
from panelhet.panel.time.calendars import Frequency
from panelhet.panel.time.spellings import FISCAL, Reading
from panelhet.panel.time.timeline import read_times, readings_of
from panelhet.panel.time.times import Counts, Dates, Parts, Times, count_months

# A span's last moment comes this many months, about 30 milliseconds, before the next begins.
_MOMENT = 1e-8
# The first or last working day of a period lies within this many months of its edge.
_FOUR_DAYS = 4 / 28
_MONTHS_IN_STEP = {"1 month": 1, "1 quarter": 3, "6 months": 6}


class Spans(NamedTuple):
    """First and last moments, counted in months, which spaces months and longer periods evenly."""

    begins: Array
    ends: Array


def spans_of_periods(labels: pd.Index, name: str, freq: Frequency | None) -> Spans | None:
    """Return the period in which each of a panel's labels lies; None if they have no dates."""
    levels = [pd.Series(level) for level in levels_of(labels)]
    try:
        line = read_times(levels, [str(given or name) for given in labels.names], freq, quiet=True)
    except PanelDataError:  # categories whose order was given
        return None
    spans = _own_spans(labels, line.times, line.codes)
    if spans is None or (np.diff(line.codes) < 0).any():
        return None
    is_dated = isinstance(line.times, Dates) or isinstance(labels, pd.PeriodIndex)
    is_named_fiscal = not is_dated and FISCAL.search(name.lower())
    if is_named_fiscal or _may_be_fiscal(labels, line.times, freq.alias if freq else None):
        return None
    months = np.floor(spans.begins)
    gap = np.diff(months).min() if line.calendar and len(months) > 1 else 0
    are_last_days = gap > 0 and (spans.begins - months > 1 - _FOUR_DAYS).all()
    if freq and (bounds := freq.bounds(line.times)) is not None:
        begins, ends = _months(bounds[:, line.codes])
        # A multiple, such as "6M", is counted on from the first label, which may end its period.
        if freq.multiple == 1 or not are_last_days or (np.diff(begins) == 0).any():
            return Spans(begins, ends - _MOMENT)
    if are_last_days:
        return Spans(months + 1 - gap, months + 1 - _MOMENT)
    step = line.calendar.step if line.calendar else ""
    width = 12 if "year" in step else _MONTHS_IN_STEP.get(step)
    if width is None or isinstance(labels, pd.PeriodIndex):
        return spans
    # A quarter or a year need not be the calendar's, unless its label is at the beginning of one.
    into = spans.begins % width
    if width == 1 or (into < _FOUR_DAYS).all():
        return Spans(spans.begins - into, spans.begins - into + width - _MOMENT)
    return spans


def _may_be_fiscal(labels: pd.Index, times: Times | None, alias: str | None) -> bool:
    """Tell whether these are numbered years or quarters, on a calendar such as "Q-JUN"."""
    counts = times.counted() if isinstance(times, Parts) else times
    if not isinstance(counts, Counts) or isinstance(labels, pd.PeriodIndex):
        return False
    is_anchored = (alias or "").lower().partition("-")[2] not in ("", "dec")
    return is_anchored and counts.width > 1


def spans_of_dates(
    labels: pd.Index, name: str, periods: pd.Index, freq: str | None
) -> Spans | None:
    """Return the day, month or the like that each label names; None if that cannot be told."""
    if getattr(labels, "tz", None) and getattr(periods, "tz", None):
        labels = labels.tz_convert(periods.tz)
    # Read together, periods that are text tell how to read a date such as 03/04/2020.
    is_text = periods.inferred_type == labels.inferred_type == "string"
    readings = (is_text and readings_of(periods.append(labels), name)) or readings_of(labels, name)
    if _disagree(readings):
        if is_text:
            return None
        raise PanelDataError(
            f"The dates in {name} can be read day first or month first: {show_some(labels, 3)}. "
            "Convert it with pd.to_datetime(..., format=...)."
        )
    times = readings[0].times if readings else None
    if times is None or (isinstance(times, Parts) and not times.per_year and times.parts.max() < 5):
        return None  # 20192 may be a half, a quarter or a month
    calendar = periods.freqstr if isinstance(periods, pd.PeriodIndex) else freq
    if isinstance(times, Parts) and _may_be_fiscal(labels, times, calendar):
        return None
    return _own_spans(labels, times, readings[0].ranks[-len(labels) :])


def _disagree(readings: list[Reading]) -> bool:
    dates = [r.times.local[r.ranks] for r in readings if r.is_usual and isinstance(r.times, Dates)]
    return any((other != dates[0]).any() for other in dates[1:])


def _own_spans(labels: pd.Index, times: Times | None, codes: Array) -> Spans | None:
    """Return what each label names by itself. ``codes`` are the labels' positions in ``times``."""
    if isinstance(labels, pd.PeriodIndex):
        begins, ends = (_months(edge.start_time.to_numpy()) for edge in (labels, labels + 1))
        return Spans(begins, ends - _MOMENT)
    if isinstance(times, Dates):
        moments = times.local[codes]
        days = moments.astype("datetime64[D]")
        # A day may be written as its first moment, or as its last second.
        if ((moments > days) & (moments - days < np.timedelta64(86_399, "s"))).any():
            return Spans(_months(moments), _months(moments))
        return Spans(_months(days), _months(days + np.timedelta64(1, "D")) - _MOMENT)
    if isinstance(times, Parts) and not times.is_fiscal:
        times = times.counted()
    if not isinstance(times, Counts) or times.unit != "month":
        return None
    begins = times.values[codes]
    # A fiscal year, such as 2013/14, does not say in which month it begins.
    is_plain = fold(labels[0]).removesuffix(".0") == str(begins[0] // 12)
    if times.width == 12 and not is_plain:
        return None
    return Spans(begins, begins + times.width - _MOMENT)


def _months(moments: Array) -> Array:
    month = moments.astype("datetime64[M]")
    begins, ends = (m.astype("datetime64[s]") for m in (month, month + np.timedelta64(1, "M")))
    return np.asarray(count_months(moments) + (moments - begins) / (ends - begins))
