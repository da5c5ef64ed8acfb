"""What labels say about time, before any calendar is chosen, and how numbers say it."""

import datetime
from dataclasses import dataclass

import numpy as np

from panelhet.core.arrays import Array


@dataclass(frozen=True)
class Dates:
    """Moments, as datetime64 by the local clock and by the universal one.

    With ``is_regular`` they are known to lie on a calendar, however many gaps it has.
    """

    local: Array
    universal: Array
    is_regular: bool = False

    @classmethod
    def of(cls, days: Array) -> "Dates":
        return cls(days, days)


@dataclass(frozen=True)
class Counts:
    """Numbers of a unit: "month" (from January of year 0), "week", "microsecond", or none.

    A label covers ``width`` units, so that a quarter is its first month and a width of 3.
    """

    values: Array
    unit: str = ""
    width: int = 1


@dataclass(frozen=True)
class Parts:
    """Years, and the half, quarter, month or week within each."""

    years: Array
    parts: Array
    per_year: int | None = None  # 2, 4, 12 or 53; without it, the largest part tells
    is_marked: bool = False  # a letter, a month's name or the column's name gave per_year: no guess
    is_fiscal: bool = False  # the years need not start in January

    def counted(self, stated_per_year: int | None = None) -> Counts | None:
        """Count the parts across years. The user's word on ``per_year`` outranks a guess."""
        years, parts = self.years, self.parts + (self.parts.min() == 0)
        options = (None if self.is_marked else stated_per_year, self.per_year, 2, 4, 12, 53)
        per_year = next((count for count in options if count and parts.max() <= count), None)
        if per_year is None or parts.min() < 1:
            return Counts(parts) if years[0] == years[-1] else None
        if not are_years(years) and not self.is_marked:
            return Counts(years * min(per_year, max(52, parts.max())) + parts)
        if per_year == 53:
            return Counts(_count_weeks(years, parts), "week")
        width = 12 // per_year
        return Counts(years * 12 + (parts - 1) * width, "month", width)


Times = Dates | Counts | Parts


def _count_weeks(years: Array, weeks: Array) -> Array:
    if not are_years(years):
        return np.asarray(years * max(52, weeks.max()) + weeks)
    # A year has 53 weeks where the data has them; in data that follows ISO 8601, where that does.
    span = np.arange(years[0], years[-1] + 1)
    is_long = np.isin(span, years[weeks == 53])
    iso_long = np.array([datetime.date(year, 12, 28).isocalendar().week == 53 for year in span])
    if is_long.any() and (iso_long | ~is_long).all():
        is_long = iso_long
    starts = np.append(0, np.cumsum(52 + is_long))
    return np.asarray(starts[years - years[0]] + weeks)


def are_years(values: Array) -> bool:
    return bool(values.min() >= 1500 and values.max() <= 2500)


def to_dates(years: Array, months: Array, days: Array) -> Array | None:
    """Return the dates, or None if one of them does not exist."""
    if months.min() < 1 or months.max() > 12 or days.min() < 1 or days.max() > 31:
        return None
    firsts = ((years - 1970) * 12 + months - 1).astype("datetime64[M]")
    dates = firsts.astype("datetime64[D]") + (days - 1).astype("timedelta64[D]")
    return dates if (dates.astype("datetime64[M]") == firsts).all() else None


def count_months(dates: Array) -> Array:
    """Return the months of datetime64 values, counted from January of year 0."""
    return dates.astype("datetime64[M]").astype(np.int64) + 12 * 1970


def times_of_numbers(values: Array) -> Times | None:
    """Read rising numbers, which may be codes such as 202001, 20201, 20200115 or 2020.01."""
    if values.dtype.kind == "f":
        if np.abs(values).max() >= 2**62:
            return None
        if (values != np.round(values)).any():
            return _times_of_fractions(values)
        values = values.astype(np.int64)
    if are_years(values):
        return Counts(12 * values, "month", 12)
    for base in (100, 10_000):  # fiscal years, as 201516 or 20152016
        years, ends = np.divmod(values, base)
        if len(values) > 2 and are_years(years) and ((years + 1) % base == ends).all():
            return Counts(12 * years, "month", 12)
    if are_years(values // 10_000):
        dates = to_dates(values // 10_000, values // 100 % 100, values % 100)
        if dates is not None:
            return Dates.of(dates)
    for base, most in ((100, 12), (100, 53), (10, 4)):
        years, parts = np.divmod(values, base)
        if are_years(years) and parts.min() >= 1 and parts.max() <= most:
            return Parts(years, parts, most if base == 100 else None)
    gaps = np.diff(values)
    is_even = not len(gaps) or not (gaps % gaps.min()).any()
    return Counts(values) if is_even else _serial_months(values) or Counts(values)


def _serial_months(values: Array) -> Counts | None:
    """Read starts or ends of months that are counted from Excel's, Stata's or Unix's day zero."""
    for epoch, per_day in (("1899-12-30", 1), ("1960-01-01", 1), ("1970", 1), ("1970", 86_400)):
        dates = np.datetime64(epoch, "D") + (values // per_day).astype("timedelta64[D]")
        for days in (dates, dates + np.timedelta64(1, "D")):
            if (days.astype("datetime64[M]") == days).all():
                return Counts(count_months(dates), "month")
    return None


def _times_of_fractions(values: Array) -> Times:
    years = np.floor(values)
    for base, most in ((10, 4), (100, 12)):
        parts = (values - years) * base
        whole = np.round(parts)
        is_code = np.abs(parts - whole).max() < 0.02 and whole.min() >= 1 and whole.max() <= most
        if is_code and are_years(years):
            per_year = most if base == 100 else None
            return Parts(years.astype(np.int64), whole.astype(np.int64), per_year)
    months = np.round(12 * values)
    # Rounding a decimal year to two places moves it by at most 0.06 months.
    if are_years(years) and np.abs(12 * values - months).max() <= 0.06 and np.diff(months).all():
        return Counts(months.astype(np.int64), "month")
    return Counts(values)
