"""Reading times written as text or as codes. A reading must fit every label, or it is not used."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from panelhet.core.arrays import Array
from panelhet.panel.time.calendars import Calendar, infer_calendar
from panelhet.panel.time.times import Dates, Parts, Times, are_years, times_of_numbers, to_dates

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
_SPAN = re.compile(r"(?<!\d)(\d{4}|\d\d) ?[-/–_] ?(\d{4}|\d\d)(?!\d)")
FISCAL = re.compile(r"fisc|financial|academic|school|crop|(?<![a-z])([a-z]?fy|f_y|[as]y(?![a-z]))")
_DIGITS, _WORDS = re.compile(r"[0-9]+"), re.compile(r"[^\W\d_]+")


@dataclass(frozen=True)
class Reading:
    """One way to read all labels: a rank for each, and the time of each rank."""

    ranks: Array
    times: Times | None
    is_usual: bool = True

    @cached_property
    def calendar(self) -> Calendar | None:
        return infer_calendar(self.times)

    @property
    def span(self) -> float:
        return np.inf if self.calendar is None else self.calendar.span


def make_reading(
    order: Array, make: Callable[..., Times | None], *fields: Array, is_usual: bool = True
) -> Reading:
    """Rank labels by ``order``, and give ``make`` the fields of one label of each rank."""
    _, first, ranks = np.unique(order, return_index=True, return_inverse=True)
    return Reading(ranks, make(*(values[first] for values in fields)), is_usual)


@dataclass(frozen=True)
class Label:
    """The numbers, month, other words and time of day in one label's text."""

    text: str
    numbers: tuple[str, ...]
    month: int | None
    words: tuple[str, ...]
    clock: int  # microseconds since midnight
    offset: int  # microseconds ahead of UTC
    is_fiscal: bool

    @classmethod
    def parse(cls, text: str) -> "Label":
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
        month, is_fiscal = _MONTH_NUMBERS.get(name), bool(FISCAL.search(text))
        return cls(text, numbers, month, others, round(clock * 1e6), round(offset * 1e6), is_fiscal)

    def without_second_year(self) -> "Label | None":
        """Turn "Q1 2015/16" into the fiscal "Q1 2015"; None if it has no such pair of years."""
        for match in _SPAN.finditer(self.text):
            if (int(match[2]) - int(match[1])) % 100 == 1:
                text = self.text[: match.end(1)] + self.text[match.end() :]
                return replace(Label.parse(text), is_fiscal=True)
        return None

    @property
    def is_fiscal_year(self) -> bool:
        """Whether it is written as "2015/16" or "fy16"."""
        return self.is_fiscal or self.without_second_year() is not None

    @property
    def per_year(self) -> int | None:
        """The number of parts in a year, by a month's name or a mark such as the Q of "Q1"."""
        marks = (_PER_YEAR[word] for word in self.words if word in _PER_YEAR)
        return 12 if self.month else next(marks, None)

    @property
    def shape(self) -> tuple[object, ...]:
        """What labels of one format have in common."""
        return len(self.numbers) + (self.month is not None), self.words


def odd_ones_out(texts: list[str]) -> list[int]:
    """Return the positions of the labels whose format is not the commonest."""
    # Which words does not matter here: "Jan-Mar 2015" is like "Apr-Jun 2015".
    shapes = [(label.shape[0], len(label.words)) for label in map(Label.parse, texts)]
    common = max(set(shapes), key=lambda shape: (shapes.count(shape), str(shape)))
    return [i for i, shape in enumerate(shapes) if shape != common]


def read_text(texts: list[str], *, within_year: bool = False) -> list[Reading]:
    """Return the plausible readings of folded labels, the most regular first."""
    labels = [Label.parse(text) for text in texts]
    if len({label.shape for label in labels}) > 1 and not all(map(_DECIMAL.fullmatch, texts)):
        return []
    if any(len(number) > 18 for label in labels for number in label.numbers):
        return []
    if labels[0].shape[0] == 3 and (labels[0].words or labels[0].month):
        shortened = [short for label in labels if (short := label.without_second_year())]
        # In one year's dates, such as "Apr-15-16", the pair is a day and a year.
        is_dated = labels[0].month and len({label.numbers for label in labels}) == 1
        if len(shortened) == len(labels) and not (is_dated and len(labels[0].numbers[0]) == 2):
            labels = shortened
    readings = sorted(_readings(labels, within_year), key=lambda r: (r.span, not r.is_usual))
    # An unusual format, such as yy/mm/dd, counts only where nothing usual is more regular.
    usual = [reading.span for reading in readings if reading.is_usual]
    if not usual:
        return readings
    return [r for r in readings if r.is_usual or (r.calendar is not None and r.span <= usual[0])]


def _readings(labels: list[Label], within_year: bool) -> Iterator[Reading]:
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
            yield make_reading(months, _parts(labels, 12), np.zeros_like(months), months)
    elif sizes == {2} and all(named):
        yield from _named_months(labels)
    elif sizes == {1} and not any(named):
        yield from _numbered(labels)
    elif not any(named):
        readings = list(_parts_of_years(labels)) if sizes == {2} else []
        yield from readings
        if all(_DECIMAL.fullmatch(text.replace(",", ".")) for text in texts):
            values = np.array([float(text.replace(",", ".")) for text in texts])
            yield make_reading(values, times_of_numbers, values, is_usual=not readings)


def _parts(labels: list[Label], guess: int | None) -> Callable[[Array, Array], Parts]:
    marked, is_fiscal = labels[0].per_year, labels[0].is_fiscal
    return partial(Parts, per_year=marked or guess, is_marked=bool(marked), is_fiscal=is_fiscal)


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


def _numbered(labels: list[Label]) -> list[Reading]:
    """Read labels with one number: "7", "t7", "wave 7", "FY99", "t-2"."""
    written = [label.numbers[0] for label in labels]
    values = np.array([int(text) for text in written])
    dashed = np.array([bool(re.search(r"[-−]\s*\d", label.text)) for label in labels])
    if not labels[0].words or not dashed.all():  # in "wave-1", "wave-2" the dash is no sign
        values = np.where(dashed, -values, values)
    if {len(text) for text in written} == {2} and np.diff(np.sort(values)).max(initial=0) > 50:
        years = _full_years(written)
        values = values if years is None else years
    return read_numbers(values)[:1]


def read_numbers(values: Array) -> list[Reading]:
    """Return the readings of numbers: rising, but for codes that end in the year or lack a zero."""
    if values.dtype.kind == "i" and len(values) > 2 and 0 < values.min() < values.max() < 10_000:
        starts, ends = np.divmod(values, 100)
        if ((starts + 1) % 100 == ends).all():  # school years: 9899, 9900, 0001
            years = _full_years([f"{start:02d}" for start in starts])
            assert years is not None
            return [make_reading(years, times_of_numbers, years)]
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
    if values.dtype.kind == "i" and 15_000 < values.min() < 100_000 < values.max():
        texts = [str(value) for value in values]
        years, parts = np.array([(int(text[:4]), int(text[4:])) for text in texts]).T
        if are_years(years) and parts.min() >= 1:  # 20109, 201010: there is no leading zero
            is_code = values.max() < 1_000_000 and parts.max() <= 53
            return [make_reading(years * 100 + parts, Parts, years, parts)] if is_code else []
    if values.dtype.kind == "i" and 150_000 < values.min() < 10**7 and values.max() > 10**6:
        texts = [str(value) for value in values]
        years = np.array([int(text[:4]) for text in texts])
        if are_years(years) and len(set(map(len, texts))) > 1:
            return []  # 2010111 is 11 January, or 1 November
    return [make_reading(values, times_of_numbers, values)]


def _named_months(labels: list[Label]) -> Iterator[Reading]:
    """Read "Jan 2020", and "Jan-20", whose number may be a year or a day."""
    months = np.array([label.month for label in labels])
    written = [label.numbers[0] for label in labels]
    if (years := _full_years(written)) is not None:
        yield make_reading(years * 12 + months, _parts(labels, 12), years, months)
        days = np.array([int(text) for text in written])
        dates = to_dates(np.full(len(days), 2000), months, days)
        if dates is not None and len(set(months)) < len(months):  # days would share months
            yield make_reading(dates, Dates.of, dates, is_usual=False)


def _parts_of_years(labels: list[Label]) -> Iterator[Reading]:
    """Read "2020-1", "1/2020", "2020Q1", "Q1 20", "2020w7", and spans such as "2019/20"."""
    per_year = labels[0].per_year
    first, second = ([label.numbers[i] for label in labels] for i in (0, 1))
    starts, ends = (np.array([int(text) for text in written]) for written in (first, second))
    lengths = (ends - starts) % 100
    is_span = per_year is None and len(set(starts)) > 1 and np.ptp(lengths) == 0
    if is_span and (years := _full_years(first)) is not None:
        yield make_reading(years, times_of_numbers, years)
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
        make = _parts(labels, 12 if is_padded else None)
        yield make_reading(years * 100 + parts, make, years, parts)


def _dates(labels: list[Label]) -> Iterator[Reading]:
    clocks = np.array([label.clock for label in labels], "timedelta64[us]")
    offsets = np.array([label.offset for label in labels], "timedelta64[us]")
    for order in ("dmy", "mdy", "ymd"):
        fields = [_date_fields(label, order) for label in labels]
        years = _full_years([field["y"] for field in fields])
        months, days = (np.array([int(field[key]) for field in fields]) for key in "md")
        if years is not None and (dates := to_dates(years, months, days)) is not None:
            local = dates + clocks
            universal = local - offsets
            yield make_reading(universal, Dates, local, universal, is_usual=order != "ymd")


def _date_fields(label: Label, order: str) -> dict[str, str]:
    if len(label.numbers[0]) == 4:
        order = "ymd"
    if label.month is None:
        return dict(zip(order, label.numbers, strict=True))
    return dict(zip(order.replace("m", ""), label.numbers, strict=True), m=str(label.month))
