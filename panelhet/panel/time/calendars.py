"""Placing periods on a regular calendar, so that gaps show.

Each function takes distinct times in rising order. It returns their positions, counted from zero
in steps of the data's own frequency, or None if they have no such frequency.
"""

import datetime

import numpy as np

from panelhet.core.arrays import Array


def steps_of_counts(counts: Array) -> Array | None:
    """Place whole numbers, every gap between which must be a multiple of the smallest."""
    gaps = np.diff(counts)
    if not len(gaps):
        return np.zeros(len(counts), np.int64)
    if gaps.min() <= 0 or (gaps % gaps.min()).any():
        return None
    return ((counts - counts[0]) // gaps.min()).astype(np.int64)


def steps_of_numbers(values: Array) -> Array | None:
    """Place numbers, which may be codes such as 202001, 20201, 20200115 or 2020.01."""
    if values.dtype.kind == "f":
        if np.abs(values).max() >= 2**62:
            return None
        if (values != np.round(values)).any():
            return _steps_of_fractions(values)
        values = values.astype(np.int64)
    if are_years(values // 10_000):
        dates = to_dates(values // 10_000, values // 100 % 100, values % 100)
        if dates is not None:
            return steps_of_dates(dates)
    for base, most in ((100, 12), (100, 53), (10, 4)):
        years, parts = np.divmod(values, base)
        if are_years(years) and parts.min() >= 1 and parts.max() <= most:
            return steps_within_years(years, parts, most if base == 100 else None)
    steps = steps_of_counts(values)
    return _steps_of_serial_dates(values) if steps is None else steps


def _steps_of_serial_dates(values: Array) -> Array | None:
    """Place starts or ends of months that are counted from Excel's, Stata's or Unix's day zero."""
    for epoch, per_day in (("1899-12-30", 1), ("1960-01-01", 1), ("1970", 1), ("1970", 86_400)):
        dates = np.datetime64(epoch, "D") + (values // per_day).astype("timedelta64[D]")
        for days in (dates, dates + np.timedelta64(1, "D")):
            if (days.astype("datetime64[M]") == days).all():
                return steps_of_counts(days.astype("datetime64[M]").astype(np.int64))
    return None


def _steps_of_fractions(values: Array) -> Array | None:
    years = np.floor(values)
    for base, most in ((10, 4), (100, 12)):
        parts = (values - years) * base
        whole = np.round(parts)
        is_code = np.abs(parts - whole).max() < 0.02 and whole.min() >= 1 and whole.max() <= most
        if is_code and are_years(years):
            per_year = most if base == 100 else None
            return steps_within_years(years.astype(np.int64), whole.astype(np.int64), per_year)
    gaps = np.diff(values)
    if not len(gaps):
        return np.zeros(1, np.int64)
    # Decimal years are often rounded, so that months are 0.08 or 0.09 apart.
    multiples = gaps / gaps[gaps <= 1.4 * gaps.min()].mean()
    if multiples.max() > 1e6 or np.abs(multiples - np.round(multiples)).max() > 0.15:
        return None
    return np.append(0, np.cumsum(np.round(multiples))).astype(np.int64)


def are_years(values: Array) -> bool:
    return bool(values.min() >= 1500 and values.max() <= 2500)


def steps_within_years(years: Array, parts: Array, per_year: int | None) -> Array | None:
    """Place halves, quarters, months or weeks. Without ``per_year`` the largest part tells."""
    parts = parts + (parts.min() == 0)
    if per_year is None or parts.max() > per_year:
        per_year = next((count for count in (2, 4, 12, 53) if parts.max() <= count), None)
    if per_year is None or parts.min() < 1:
        return steps_of_counts(parts) if years[0] == years[-1] else None
    if per_year < 53 or not are_years(years):
        return steps_of_counts(years * min(per_year, max(52, parts.max())) + parts)
    # A year has 53 weeks where the data has them; in data that follows ISO 8601, where that does.
    span = np.arange(years[0], years[-1] + 1)
    is_long = np.isin(span, years[parts == 53])
    iso_long = np.array([datetime.date(year, 12, 28).isocalendar().week == 53 for year in span])
    if is_long.any() and (iso_long | ~is_long).all():
        is_long = iso_long
    starts = np.append(0, np.cumsum(52 + is_long))
    return steps_of_counts(starts[years - years[0]] + parts)


def to_dates(years: Array, months: Array, days: Array) -> Array | None:
    """Return the dates, or None if one of them does not exist."""
    if months.min() < 1 or months.max() > 12 or days.min() < 1 or days.max() > 31:
        return None
    firsts = ((years - 1970) * 12 + months - 1).astype("datetime64[M]")
    dates = firsts.astype("datetime64[D]") + (days - 1).astype("timedelta64[D]")
    return dates if (dates.astype("datetime64[M]") == firsts).all() else None


def steps_of_dates(local: Array, universal: Array | None = None) -> Array | None:
    """Place datetime64 values on the finest calendar on which most neighbours are a step apart."""
    days = local.astype("datetime64[D]")
    months = local.astype("datetime64[M]").astype(np.int64)
    calendars = [
        (local if universal is None else universal).astype(np.int64),
        days.astype(np.int64),
        (days.astype(np.int64) + 3) // 7,  # weeks that start on Monday
        months,
        months // 3,
        months // 12,
    ]
    if np.is_busday(days).all():
        calendars.insert(0, np.busday_count(days[0], days))
    for counts in calendars:
        steps = steps_of_counts(counts)
        if steps is not None and 2 * np.count_nonzero(np.diff(steps) == 1) >= len(steps) - 1:
            return steps
    return None
