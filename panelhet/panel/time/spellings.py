"""Reading times written as text. A reading must fit every label, or it is not used."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from panelhet.core.arrays import Array
from panelhet.panel.time import calendars

_MONTHS = "january february march april may june july august september october november december"
_DAYS = "monday tuesday wednesday thursday friday saturday sunday"
_MONTH_NUMBERS = {
    name[:length]: number
    for number, name in enumerate(_MONTHS.split(), 1)
    for length in (3, 4, len(name))
}
_FILLERS = {"st", "nd", "rd", "th", "of", *_DAYS.split(), *(day[:3] for day in _DAYS.split())}
_PER_YEAR = {
    **dict.fromkeys(["h", "s", "half", "semester"], 2),
    **dict.fromkeys(["q", "qtr", "quarter"], 4),
    **dict.fromkeys(["m", "month"], 12),
    **dict.fromkeys(["w", "wk", "week"], 53),
}
_CLOCK = re.compile(
    r"[t\s,]+(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))?\s*([ap]m)?\s*(?:z|utc|gmt)?"
    r"(?:([-+])(\d\d):?(\d\d)?)?$"
)
_DECIMAL = re.compile(r"[-+]?\d{1,18}(\.\d+)?")
_DIGITS, _WORDS = re.compile(r"[0-9]+"), re.compile(r"[^\W\d_]+")


@dataclass(frozen=True)
class Reading:
    """One way to read all labels: a rank for each, and a calendar position for each rank."""

    ranks: Array
    steps: Array | None
    is_usual: bool = True

    @property
    def span(self) -> float:
        return np.inf if self.steps is None else self.steps[-1]


def make_reading(
    order: Array, place: Callable[..., Array | None], *times: Array, is_usual: bool = True
) -> Reading:
    """Rank labels by ``order``, and give ``place`` the times of one label of each rank."""
    _, first, ranks = np.unique(order, return_index=True, return_inverse=True)
    return Reading(ranks, place(*(values[first] for values in times)), is_usual)


@dataclass(frozen=True)
class _Label:
    text: str
    numbers: tuple[str, ...]
    month: int | None
    words: tuple[str, ...]
    clock: int  # microseconds since midnight
    offset: int  # microseconds ahead of UTC

    @classmethod
    def parse(cls, text: str) -> "_Label":
        clock = offset = 0.0
        if match := _CLOCK.search(text):
            hour, minute, second, half, sign, zone_hours, zone_minutes = match.groups()
            hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour)
            clock = 3600 * hours + 60 * int(minute) + float(second or 0)
            if sign:
                offset = int(sign + "60") * (60 * int(zone_hours) + int(zone_minutes or 0))
            text = text[: match.start()]
        words = [word for word in _WORDS.findall(text) if word not in _FILLERS]
        name = next((word for word in words if word in _MONTH_NUMBERS), "")
        others = tuple(word for word in words if word != name)
        numbers = tuple(_DIGITS.findall(text))
        if len(numbers) == 6:  # a week, written as its first and last day
            numbers = numbers[:3]
        month = _MONTH_NUMBERS.get(name)
        return cls(text, numbers, month, others, round(clock * 1e6), round(offset * 1e6))

    @property
    def shape(self) -> tuple[object, ...]:
        """What labels of one format have in common."""
        return len(self.numbers) + (self.month is not None), self.words


def odd_ones_out(texts: list[str]) -> list[int]:
    """Return the positions of the labels whose format is not the commonest."""
    shapes = [_Label.parse(text).shape for text in texts]
    common = max(set(shapes), key=lambda shape: (shapes.count(shape), str(shape)))
    return [i for i, shape in enumerate(shapes) if shape != common]


def read_text(texts: list[str], *, within_year: bool = False) -> list[Reading]:
    """Return the plausible readings of folded labels, the most regular first."""
    labels = [_Label.parse(text) for text in texts]
    if len({label.shape for label in labels}) > 1 and not all(map(_DECIMAL.fullmatch, texts)):
        return []
    if any(len(number) > 18 for label in labels for number in label.numbers):
        return []
    readings = sorted(_readings(labels, within_year), key=lambda r: (r.span, not r.is_usual))
    # An unusual format, such as yy/mm/dd, counts only where nothing usual is more regular.
    usual = [reading.span for reading in readings if reading.is_usual]
    if not usual:
        return readings
    return [r for r in readings if r.is_usual or (r.steps is not None and r.span <= usual[0])]


def _readings(labels: list[_Label], within_year: bool) -> Iterator[Reading]:
    texts = [label.text for label in labels]
    sizes = {label.shape[0] for label in labels}
    named = [label.month is not None for label in labels]
    if sizes == {3}:
        yield from _dates(labels)
    elif any(label.clock for label in labels):
        return
    elif sizes == {1} and all(named):
        months = np.array([label.month for label in labels])
        # Without a year, November to February has no order.
        if within_year or np.ptp(months) < len(set(months)):
            yield make_reading(months, lambda values: values - 1, months)
    elif sizes == {2} and all(named):
        yield from _named_months(labels)
    elif sizes == {1} and not any(named):
        yield _numbered(labels)
    elif not any(named):
        readings = list(_parts_of_years(labels)) if sizes == {2} else []
        yield from readings
        if all(_DECIMAL.fullmatch(text.replace(",", ".")) for text in texts):
            values = np.array([float(text.replace(",", ".")) for text in texts])
            yield make_reading(values, calendars.steps_of_numbers, values, is_usual=not readings)


def _full_years(written: list[str]) -> Array | None:
    """Read years. Two-digit ones take the centuries that bring them closest together."""
    if not {len(text) for text in written} <= {2, 4}:
        return None
    years = np.array([int(text) for text in written])
    short = np.array([len(text) == 2 for text in written])
    if not short.any():
        return years
    seen = np.unique(years % 100)
    first = seen[np.argmax((seen - np.roll(seen, 1)) % 100)]
    start = years[~short].min() - 50 if not short.all() else first + (2000 if first < 40 else 1900)
    return np.where(short, start + (years - start) % 100, years)


def _numbered(labels: list[_Label]) -> Reading:
    """Read labels with one number: "7", "t7", "wave 7", "FY99", "t-2"."""
    written = [label.numbers[0] for label in labels]
    values = np.array([int(text) for text in written])
    dashed = np.array([bool(re.search(r"[-−]\s*\d", label.text)) for label in labels])
    if not labels[0].words or not dashed.all():  # in "wave-1", "wave-2" the dash is no sign
        values = np.where(dashed, -values, values)
    if {len(text) for text in written} == {2} and np.diff(np.sort(values)).max(initial=0) > 50:
        years = _full_years(written)
        values = values if years is None else years
    return read_numbers(values)[0]


def read_numbers(values: Array) -> list[Reading]:
    """Return the readings of numbers: rising, unless they are dates that end in the year."""
    if values.dtype.kind == "i" and values.min() > 10_000 and values.max() < 32_000_000:
        heads, years = np.divmod(values, 10_000)
        ends_in_year = years.min() >= 1900 and years.max() <= 2100 and np.ptp(heads) > 0
        if ends_in_year and not (values.min() > 150_000 and (values % 100 <= 12).all()):
            texts = [
                f"{head // 100}/{head % 100}/{year}" if head > 100 else f"{head}/{year}"
                for head, year in zip(heads, years, strict=True)
            ]
            if (heads.max() <= 12 or heads.min() > 100) and (readings := read_text(texts)):
                return readings
    return [make_reading(values, calendars.steps_of_numbers, values)]


def _named_months(labels: list[_Label]) -> Iterator[Reading]:
    """Read "Jan 2020", and "Jan-20", whose number may be a year or a day."""
    months = np.array([label.month for label in labels])
    written = [label.numbers[0] for label in labels]
    if (years := _full_years(written)) is not None:
        yield make_reading(years * 12 + months, calendars.steps_of_counts, years * 12 + months)
        days = np.array([int(text) for text in written])
        dates = calendars.to_dates(np.full(len(days), 2000), months, days)
        if dates is not None and len(set(months)) < len(months):  # days would share months
            yield make_reading(dates, calendars.steps_of_dates, dates, is_usual=False)


def _parts_of_years(labels: list[_Label]) -> Iterator[Reading]:
    """Read "2020-1", "1/2020", "2020Q1", "Q1 20", "2020w7", and spans such as "2019/20"."""
    per_year = next((_PER_YEAR[word] for word in labels[0].words if word in _PER_YEAR), None)
    first, second = ([label.numbers[i] for label in labels] for i in (0, 1))
    starts, ends = (np.array([int(text) for text in written]) for written in (first, second))
    lengths = (ends - starts) % 100
    is_span = per_year is None and len(set(starts)) > 1 and np.ptp(lengths) == 0
    if is_span and (years := _full_years(first)) is not None:
        yield make_reading(years, calendars.steps_of_counts, years)
        return
    for year_text, parts in ((first, ends), (second, starts)):
        years = _full_years(year_text)
        is_marked = per_year is not None or all(len(text) == 4 for text in year_text)
        if years is None or not is_marked or parts.max() > (per_year or 53):
            continue
        if per_year is None and parts.min() < 1:
            continue
        # Unmarked parts are months, unless they are single digits that stop at 4.
        is_padded = any(text.startswith("0") for text in first + second)
        count = per_year or (12 if is_padded else None)
        place = partial(calendars.steps_within_years, per_year=count)
        yield make_reading(years * 100 + parts, place, years, parts)


def _dates(labels: list[_Label]) -> Iterator[Reading]:
    clocks = np.array([label.clock for label in labels], "timedelta64[us]")
    offsets = np.array([label.offset for label in labels], "timedelta64[us]")
    for order in ("dmy", "mdy", "ymd"):
        fields = [_date_fields(label, order) for label in labels]
        years = _full_years([field["y"] for field in fields])
        months, days = (np.array([int(field[key]) for field in fields]) for key in "md")
        if years is not None and (dates := calendars.to_dates(years, months, days)) is not None:
            local = dates + clocks
            universal = local - offsets
            yield make_reading(
                universal, calendars.steps_of_dates, local, universal, is_usual=order != "ymd"
            )


def _date_fields(label: _Label, order: str) -> dict[str, str]:
    if len(label.numbers[0]) == 4:
        order = "ymd"
    if label.month is None:
        return dict(zip(order, label.numbers, strict=True))
    return dict(zip(order.replace("m", ""), label.numbers, strict=True), m=str(label.month))
