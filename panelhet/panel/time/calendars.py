"""The calendar on which periods lie, so that gaps show: inferred, or stated with ``freq``."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from panelhet.core.arrays import Array
from panelhet.exceptions import OptionError, PanelDataError
from panelhet.panel.time.times import Counts, Dates, Parts, Times, count_months
from panelhet.panel.time.wording import CONSECUTIVE_STEP, name_step, offer_consecutive

_DAYS_IN_MONTH = 30.44  # 365.25 / 12
_CONSECUTIVE = "consecutive"
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
# Each alias, old or new, of a period or of the offset to its start or end: its unit and length.
_ALIASES = {
    "b?[ya][se]?|year(ly)?|annual": ("month", 12),
    "b?q[se]?|quarter(ly)?": ("month", 3),
    "b?m[se]?|month(ly)?": ("month", 1),
    "w|week(ly)?": ("day", 7),
    "d|day|daily": ("day", 1),
    "b": ("working day", 1),
    "h|hour(ly)?": ("second", 3600),
    "min|t": ("second", 60),
    "s": ("second", 1),
}
# The moment from which each unit is counted, in that unit.
_ZEROS = {
    "month": np.datetime64("0000", "M"),
    "day": np.datetime64("1970", "D"),
    "second": np.datetime64("1970", "s"),
}
# Larger numbers are days or seconds from some program's day zero, and not counts of periods.
_LARGEST_COUNT, _LARGEST_COUNT_OF_DAYS = 10_000, 100_000


@dataclass(frozen=True)
class Calendar:
    """The position of each period, counted from zero, and what one step is: "1 month"."""

    steps: Array
    step: str

    @property
    def span(self) -> int:
        return int(self.steps[-1] - self.steps[0]) + 1


def infer_calendar(times: Times | None) -> Calendar | None:
    """Place distinct, rising times in steps of their own frequency; None if they have none."""
    if isinstance(times, Dates):
        return _of_dates(times)
    counts = times.counted() if isinstance(times, Parts) else times
    if counts is None:
        return None
    return _of_fractions(counts.values) if counts.values.dtype.kind == "f" else _of_counts(counts)


def _of_counts(counts: Counts) -> Calendar | None:
    """Place whole numbers, every gap between which must be a multiple of the smallest."""
    gaps = np.diff(counts.values)
    size = gaps.min() if len(gaps) else counts.width
    if size <= 0 or (gaps % size).any():
        return None
    steps = ((counts.values - counts.values[0]) // size).astype(np.int64)
    if counts.unit == "microsecond":
        return Calendar(steps, name_step(size / 1e6, "second"))
    return Calendar(steps, name_step(size, counts.unit))


def _of_fractions(values: Array) -> Calendar | None:
    gaps = np.diff(values)
    if not len(gaps):
        return Calendar(np.zeros(1, np.int64), "1")
    # Decimals are often rounded, so that twelfths are 0.08 or 0.09 apart.
    size = gaps[gaps <= 1.4 * gaps.min()].mean()
    multiples = gaps / size
    if multiples.max() > 1e6 or np.abs(multiples - np.round(multiples)).max() > 0.15:
        return None
    steps = np.append(0, np.cumsum(np.round(multiples))).astype(np.int64)
    return Calendar(steps, name_step(size, ""))


def _of_dates(dates: Dates) -> Calendar | None:
    """Place dates on the finest calendar on which most neighbours are a step apart."""
    days, months = dates.local.astype("datetime64[D]"), count_months(dates.local)
    elapsed = (dates.universal - dates.universal[0]) / np.timedelta64(1, "s")
    candidates = [
        Counts(dates.universal.astype(np.int64), "tick"),
        Counts(days.astype(np.int64), "day"),
        Counts((days.astype(np.int64) + 3) // 7, "week"),  # weeks that start on Monday
        *(Counts(months // width * width, "month") for width in (1, 3, 12)),
    ]
    if np.is_busday(days).all():
        candidates.insert(0, Counts(np.busday_count(days[0], days), "working day"))
    placed = [(counts, found) for counts in candidates if (found := _of_counts(counts))]
    for counts, calendar in placed:
        steps = calendar.steps
        if not dates.is_regular and 2 * np.count_nonzero(np.diff(steps) == 1) < len(steps) - 1:
            continue
        seconds = elapsed[-1] / max(steps[-1], 1)
        # A few dates fit several calendars alike: call 365 days a year.
        for other, alike in placed:
            if other.unit == "month" and np.array_equal(alike.steps, steps) and len(steps) > 1:
                length = _DAYS_IN_MONTH * 86_400 * np.diff(other.values).min()
                if abs(seconds / length - 1) < 0.04:
                    return alike
        return Calendar(steps, name_step(seconds, "second")) if counts.unit == "tick" else calendar
    return None


@dataclass(frozen=True)
class Frequency:
    """Periods of ``multiple`` times ``length`` units, such as 2 times 12 months.

    ``start`` is the unit at which one of that length begins: 3 for years that begin in April.
    """

    alias: str
    unit: str
    length: int = 1
    multiple: int = 1
    start: int = 0

    def place(self, times: Times | None, labels: pd.Index, name: str, origin: int) -> Calendar:
        """Return the step of each time, which several can share.

        A period of several lengths, such as "5Y", begins with the time at position ``origin``.
        """
        if self.unit == _CONSECUTIVE:
            return Calendar(np.arange(len(labels)), CONSECUTIVE_STEP)
        counts = self.count(times)
        if counts is None:
            raise PanelDataError(
                f"freq={self.alias!r} does not suit the labels of {name}: "
                f"{self._objection(times)}. Change freq. {offer_consecutive(labels)}"
            )
        steps = (counts - counts[origin]) // self.multiple
        return Calendar(steps - steps.min(), name_step(self.length * self.multiple, self.unit))

    def count(self, times: Times | None) -> Array | None:
        """Return the number of the year, month or the like in which each time lies, if it does."""
        start = 0 if isinstance(times, Parts) and times.is_fiscal else self.start
        if isinstance(times, Parts):
            per_year = {("month", 3): 4, ("month", 1): 12, ("day", 7): 53}
            times = times.counted(per_year.get((self.unit, self.length)))
        if isinstance(times, Counts) and not times.unit:
            return self._count_numbers(times.values)
        if isinstance(times, Counts) and times.unit == "week":
            return times.values if (self.unit, self.length) == ("day", 7) else None
        units = self._units_of_dates(times) if isinstance(times, Dates) else self._units(times)
        return None if units is None else (units - start) // self.length

    def bounds(self, times: Times | None) -> Array | None:
        """Return when the period of each dated time begins and when the next does, as (2, n)."""
        counts = self.count(Dates.of(times.local) if isinstance(times, Dates) else times)
        if counts is None or self.unit not in _ZEROS:
            return None
        first = counts - (counts - counts[0]) % self.multiple
        units = np.array([first, first + self.multiple]) * self.length + self.start
        return np.asarray(_ZEROS[self.unit] + units)

    def _units_of_dates(self, dates: Dates) -> Array | None:
        days = dates.local.astype("datetime64[D]")
        if self.unit == "working day":
            return np.busday_count(days[0], days) if np.is_busday(days).all() else None
        if self.unit == "second":
            # The universal clock has no jumps, and the local one says where an hour begins.
            even = dates.universal + (dates.local[0] - dates.universal[0])
            return np.asarray(even.astype("datetime64[s]").astype(np.int64))
        return count_months(days) if self.unit == "month" else days.astype(np.int64)

    def _units(self, counts: Counts | None) -> Array | None:
        if counts is None:
            return None
        if counts.unit == "microsecond" and self.unit in ("day", "second"):
            return counts.values // (10**6 * (86_400 if self.unit == "day" else 1))
        fits = counts.unit == self.unit and self.length * self.multiple % counts.width == 0
        return counts.values if fits else None

    def _count_numbers(self, values: Array) -> Array | None:
        """Take numbers that are no dates, such as waves or Stata's months, to count the unit."""
        largest = np.abs(values).max()
        are_days = self.unit == "day" and largest < _LARGEST_COUNT_OF_DAYS
        if values.dtype.kind == "f":
            return None
        if largest >= _LARGEST_COUNT:
            # Day zero is not known, so weeks can be told only among days that are weeks apart.
            if not are_days or (np.diff(values) % self.length).any():
                return None
            values = values // self.length
        return None if (np.diff(values) % self.multiple).any() else values

    def _objection(self, times: Times | None) -> str:
        if isinstance(times, Dates):
            return "some are Saturdays or Sundays"
        if times is None or (isinstance(times, Counts) and not times.unit):
            return "they are neither dates nor counts of such periods"
        return "one of them does not lie within one such period"


def read_freq(freq: object) -> Frequency | None:
    """Read a pandas alias of a period or an offset, as any version of pandas spells it."""
    if freq is None:
        return None
    alias = freq.freqstr if isinstance(freq, pd.offsets.BaseOffset) else freq
    text = alias.strip().lower() if isinstance(alias, str) and alias != "ms" else ""
    if text == _CONSECUTIVE:
        return Frequency(_CONSECUTIVE, _CONSECUTIVE)
    if match := re.fullmatch(r"([1-9]\d{0,5})? ?([a-z]+)(?:-([a-z]{3}))?", text):
        multiple, name, anchor = match.groups()
        for pattern, (unit, length) in _ALIASES.items():
            start = _start(unit, length, name, anchor)
            if re.fullmatch(pattern, name) and start is not None:
                return Frequency(str(alias), unit, length, int(multiple or 1), start)
    raise OptionError(
        f"freq cannot be {freq!r}. Give a pandas period alias, such as 'Y', '5Y', 'Y-JUN', 'Q', "
        "'M', 'W', 'B' (working days), 'D' or 'h', or 'consecutive' to make each period follow "
        "the one before."
    )


def _start(unit: str, length: int, name: str, anchor: str | None) -> int | None:
    """Return the unit at which a period begins. An anchor is its last, or in "QS-APR" its first."""
    if (unit, length) == ("day", 7) and (anchor or "sun") in _WEEKDAYS:
        return _WEEKDAYS.index(anchor or "sun") - 2  # day zero was a Thursday
    if unit == "month" and length > 1 and anchor in _MONTHS:
        return (_MONTHS.index(anchor) + (not name.endswith("s"))) % length
    return 0 if anchor is None else None
