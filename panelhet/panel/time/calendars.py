"""Finding the regular calendar on which periods lie, so that gaps show."""

from dataclasses import dataclass

import numpy as np

from panelhet.core.arrays import Array
from panelhet.panel.time.times import Counts, Dates, Parts, Times, count_months
from panelhet.panel.time.wording import name_step

_DAYS_IN_MONTH = 30.44  # 365.25 / 12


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
