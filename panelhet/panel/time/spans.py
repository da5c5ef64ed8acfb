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


def spans_of_periods(
    labels: pd.Index, name: str, step: str | None, freq: Frequency | None
) -> Spans | None:
    """Return the period in which each of a panel's labels lies; None if they have no dates."""
    levels = [pd.Series(level) for level in levels_of(labels)]
    try:
        line = read_times(levels, [str(given or name) for given in labels.names], freq, quiet=True)
    except PanelDataError:  # categories whose order was given
        return None
    spans = _own_spans(labels, name, line.times, line.codes)
    if spans is None or (np.diff(line.codes) < 0).any():
        return None
    if freq and (bounds := freq.bounds(line.times)) is not None:
        begins, ends = _months(bounds[:, line.codes])
        return Spans(begins, ends - _MOMENT)
    width = 12 if "year" in (step or "") else _MONTHS_IN_STEP.get(step or "")
    if width is None or isinstance(labels, pd.PeriodIndex):
        return spans
    # A quarter or a year need not be the calendar's, unless its label is at the edge of one.
    into = spans.begins % width
    if width == 1 or (into < _FOUR_DAYS).all() or (spans.ends % width > width - _FOUR_DAYS).all():
        return Spans(spans.begins - into, spans.begins - into + width - _MOMENT)
    return spans


def spans_of_dates(labels: pd.Index, name: str, periods: pd.Index) -> Spans | None:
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
    if not readings:
        return None
    return _own_spans(labels, name, readings[0].times, readings[0].ranks[-len(labels) :])


def _disagree(readings: list[Reading]) -> bool:
    dates = [r.times.local[r.ranks] for r in readings if r.is_usual and isinstance(r.times, Dates)]
    return any((other != dates[0]).any() for other in dates[1:])


def _own_spans(labels: pd.Index, name: str, times: Times | None, codes: Array) -> Spans | None:
    """Return what each label names by itself. ``codes`` are the labels' positions in ``times``."""
    if isinstance(labels, pd.PeriodIndex):
        begins, ends = (_months(edge.start_time.to_numpy()) for edge in (labels, labels + 1))
        return Spans(begins, ends - _MOMENT)
    if isinstance(times, Dates):
        moments = times.local[codes]
        if (moments != moments.astype("datetime64[D]")).any():
            return Spans(_months(moments), _months(moments))
        return Spans(_months(moments), _months(moments + np.timedelta64(1, "D")) - _MOMENT)
    if isinstance(times, Parts) and not times.is_fiscal:
        times = times.counted()
    if not isinstance(times, Counts) or times.unit != "month":
        return None
    begins = times.values[codes]
    # A fiscal year, such as 2013/14, does not say in which month it begins.
    is_plain = fold(labels[0]).removesuffix(".0") == str(begins[0] // 12)
    if times.width == 12 and (FISCAL.search(name.lower()) or not is_plain):
        return None
    return Spans(begins, begins + times.width - _MOMENT)


def _months(moments: Array) -> Array:
    month = moments.astype("datetime64[M]")
    begins, ends = (m.astype("datetime64[s]") for m in (month, month + np.timedelta64(1, "M")))
    return np.asarray(count_months(moments) + (moments - begins) / (ends - begins))
