"""Signs that time was misread. None of them changes the reading: each refuses or warns."""

import re

import numpy as np
import pandas as pd

from panelhet.core.arrays import Array
from panelhet.exceptions import PanelDataError, show_some, warn
from panelhet.panel.inputs.labels import levels_of
from panelhet.panel.inputs.values import fold
from panelhet.panel.time.calendars import Frequency, infer_calendar, read_freq
from panelhet.panel.time.spellings import FISCAL, Label
from panelhet.panel.time.timeline import Timeline, parts_per_year
from panelhet.panel.time.times import Counts, Dates, Parts, Times, are_years, count_months, to_dates
from panelhet.panel.time.wording import show_order, show_period

_ROWS_EXAMINED = 10_000  # a misreading shows in nearly every entity, so these are plenty
_GIVE_ORDER = (
    "Give the order of the months or quarters with pd.Categorical(..., categories=[...], "
    "ordered=True), or make dates with the calendar year."
)
# In names and labels: a year ("tax_year", "WY2016"), words that do not qualify it, parts counted
# from the year's own start, and parts counted from January.
_YEAR = re.compile(r"year|yr|(?<![a-z])[a-z]y(?![a-z])")
_PLAIN = re.compile(r"year|yr|(?<![a-z])(cal(endar)?|iso|c?y+(?![a-z]))|month|mon?|mm|[\W\d_]")
_OWN_PERIOD = re.compile(r"period|(?<![a-z])(per|[af]?p|fm)(?![a-z])")
_FROM_JANUARY = re.compile(r"(?<![a-z])(cal|iso|cq)")
_COARSER = {"D": "day", "W": "week", "M": "month", "Q": "quarter", "Y": "year"}


def check_reading(line: Timeline, entities: Array, name: str, freq: Frequency | None) -> None:
    """Raise or warn if the labels, or the way that entities pass through them, belie a reading."""
    if len(line.labels) < 3:
        return
    visits = _visits(line, entities)
    doubt = (
        _fiscal_year(line, name)
        or _century_lost(line, name)
        or _year_comes_last(line, name)
        or _day_and_month_swapped(line, visits, name, freq)
        or _years_start_late(line, visits, name)
        or (None if freq else _dated_differently(line, visits, name))
    )
    if doubt:
        warn(doubt)


def _visits(line: Timeline, entities: Array) -> tuple[Array, Array]:
    """Return the entities and periods of distinct cells, by entity and then in the rows' order.

    Of a large panel, evenly spaced entities stand for all.
    """
    chosen = np.zeros(entities.max(initial=0) + 2, bool)
    chosen[: -1 : 1 + len(entities) // _ROWS_EXAMINED] = True
    rows = np.flatnonzero(chosen[entities] & (line.codes >= 0))
    cells = pd.unique(entities[rows].astype(np.int64) * len(line.labels) + line.codes[rows])
    who, when = np.divmod(cells, len(line.labels))
    order = np.argsort(who, kind="stable")
    return who[order], when[order]


def _moves(values: Array, visits: tuple[Array, Array]) -> Array:
    """Return the changes in a value of the periods, from each row to its entity's next."""
    who, when = visits
    return np.asarray(np.diff(values[when])[np.diff(who) == 0])


def _fiscal_year(line: Timeline, name: str) -> str | None:
    """Find months, or parts said to be the calendar's, under a year that may start in any month."""
    times, levels = line.times, levels_of(line.labels)
    if len(levels) == 1 and not isinstance(times, Parts):
        return None
    names = [str(column or "").lower() for column in line.labels.names]
    texts = [fold(level[0]) for level in levels]
    parts = [i for i, level in enumerate(levels) if parts_per_year(level, names[i])]
    has_months = any(parts_per_year(levels[i], names[i]) == 12 for i in parts)
    is_fiscal = isinstance(times, Parts) and times.is_fiscal
    if len(levels) == 1:
        parts, years = [0], [*texts, *filter(FISCAL.search, names)]
    else:
        years = [
            text for i in range(len(levels)) if i not in parts for text in (names[i], texts[i])
        ]
        is_fiscal |= any(Label.parse(text).is_fiscal_year for text in years)
    if isinstance(times, Parts) and not (len(levels) > 1 and parts):
        counts = times.counted()
        is_own = not times.is_marked and _OWN_PERIOD.search(" ".join(names + texts))
        has_months = (
            counts is not None and (counts.unit, counts.width) == ("month", 1) and not is_own
        )
    kinds = {_PLAIN.sub("", text) for text in years if _YEAR.search(text) or FISCAL.search(text)}
    is_named = any(Label.parse(text).month for text in texts)
    if not (is_fiscal or any(kinds)):
        return None
    if not (has_months or any(_FROM_JANUARY.search(names[i]) for i in parts)):
        return None

    def is_settled(i: int) -> bool:
        """Tell whether a part has its order given, or is its year's own, as a fiscal_month is."""
        is_alike = _PLAIN.sub("", names[i]) in kinds - {""} or FISCAL.search(names[i])
        is_own = len(levels) > 1 and is_alike and not is_named and parts
        return isinstance(levels[i], pd.CategoricalIndex) or bool(is_own) or levels[i].nunique() < 2

    if all(map(is_settled, parts)) if parts else any(map(is_settled, range(len(levels)))):
        return None
    fault = f"{name} has parts of {'a' if is_fiscal else 'what may be a'} fiscal year"
    if is_fiscal and is_named:
        raise PanelDataError(
            f"{fault}, whose first month is not known: {show_some(line.labels, 3)}. {_GIVE_ORDER}"
        )
    return (
        f"{fault}. Part 1 is taken to start it, which is wrong if 1 is January and the year starts "
        f"later: {show_some(line.labels, 3)}. {_GIVE_ORDER}"
        + ("" if is_fiscal else " If it is the calendar year, call it just 'year'.")
    )


def _century_lost(line: Timeline, name: str) -> str | None:
    """Find numbers that run 98, 99, 0, 1, alone or before a quarter, a month or a day."""
    if not isinstance(line.times, Counts) or line.times.unit or line.times.values[0] < 0:
        return None
    for size in (1, 10, 100, 10_000):
        years = line.times.values // size
        gaps = np.diff(years)
        if years[0] < 5 and 95 <= years[-1] < 100 and gaps.max() > 30 >= 6 * np.sort(gaps)[-2]:
            ends = show_some(line.labels[gaps.argmax() :][:2])
            return (
                f"{name} jumps in the middle ({ends}), as if years of two digits passed 2000, "
                "which would put them in the wrong order. Write years with four digits."
            )
    return None


def _year_comes_last(line: Timeline, name: str) -> str | None:
    """Find codes such as MMYY, WWYYYY or DDMMYY: far apart as numbers, and close as dates."""
    times, most = line.times, 1.25 * len(line.labels)
    if not isinstance(times, Counts) or times.unit or times.values.dtype.kind != "i":
        return None
    if line.calendar is not None and line.calendar.span <= 2 * len(line.labels):
        return None
    for size in (100, 10_000):
        heads, years = np.divmod(times.values, size)
        if heads.min() < 1 or years.min() == 1:  # ends that count from 1 are parts, as in YYMM
            continue
        years = years + np.where(years < 50, 2000, 1900) * (size == 100)
        order, (left, right) = np.lexsort((heads, years)), np.divmod(heads, 100)
        readings: list[tuple[Array, Times]] = [(order, Parts(years[order], heads[order]))]
        for dates in (to_dates(years, left, right), to_dates(years, right, left)):
            if dates is not None:
                readings.append((dates.argsort(), Dates.of(np.sort(dates))))
        for order, other in readings if are_years(years) else []:
            calendar = infer_calendar(other)
            if calendar is not None and calendar.span <= most and (np.diff(order) < 0).any():
                return (
                    f"{name} is put in the order of its numbers: {show_order(line.labels)}. If "
                    f"these end in the year, their order is {show_order(line.labels[order])}. "
                    "Make dates with pd.to_datetime(..., format=...), or put the year first."
                )
    return None


def _years_start_late(line: Timeline, visits: tuple[Array, Array], name: str) -> str | None:
    """Find rows that run April to December of a year, and then January to March of the same."""
    times = line.times.counted() if isinstance(line.times, Parts) else line.times
    if isinstance(times, Dates):
        times = Counts(count_months(times.local), "month")
    if not isinstance(times, Counts) or times.unit not in ("month", "week"):
        return None
    gaps = np.diff(np.unique(times.values))
    moves = _moves(times.values, visits)
    moves = moves[moves != 0]
    step, year = gaps.min(initial=12), 12 if times.unit == "month" else 52
    if 2 * step >= year or not len(moves):  # with two halves, it is just the reverse order
        return None
    # From the end of a year to its start, and from the end of the fiscal year to the next.
    slack = times.unit == "week"
    back, on = (np.abs(moves - step - jump) <= slack for jump in (-year, year))
    n_entities = len(np.unique(visits[0]))
    if back.sum() < max(n_entities / 2, 2) or np.mean(back | on | (moves == step)) < 0.8:
        return None
    who, when = visits
    at = np.argmax((np.diff(times.values[when]) <= step - year + slack) & (np.diff(who) == 0))
    earlier, later = (show_period(line.labels[when[i]]) for i in (at, at + 1))
    return (
        f"The rows go from {earlier} to {later}, as in a fiscal year, but {name} is read with "
        f"years that start in January. {_GIVE_ORDER} If the reading is right, sort the rows."
    )


def _day_and_month_swapped(
    line: Timeline, visits: tuple[Array, Array], name: str, freq: Frequency | None
) -> str | None:
    """Find dates that are far more regular, or in the rows' order, with day and month exchanged.

    A parser exchanges them only where it can, which is up to the 12th of a month.
    """
    if not isinstance(line.times, Dates) or len(line.labels) < 4:
        return None
    dates = line.times.local.astype("datetime64[D]")
    years, months = np.divmod(count_months(dates), 12)
    days = (dates - dates.astype("datetime64[M]")).astype(np.int64) + 1
    can = days <= 12
    swapped = to_dates(years, np.where(can, days, months + 1), np.where(can, months + 1, days))
    assert swapped is not None
    distinct = np.unique(swapped)
    other = infer_calendar(Dates.of(distinct))
    if other is None or other.span > 1.25 * len(distinct) or len(distinct) < 4:
        return None
    own = infer_calendar(Dates.of(np.unique(dates)))
    is_more_regular = len(distinct) > 5 and (own is None or own.span > 2 * other.span)
    if freq and (freq.unit, freq.length) in (("day", 1), ("working day", 1)):
        is_more_regular &= other.step in ("1 day", "1 working day")
    as_read, exchanged = (_moves(d.astype(np.int64), visits) for d in (dates, swapped))
    is_row_order = len(as_read) > 20 and (exchanged >= 0).all() and (as_read < 0).any()
    if not (is_more_regular or is_row_order):
        return None
    return (
        f"Day and month look swapped in {name}: {show_some(dates[swapped != dates], 3)} would be "
        f"{show_some(swapped[swapped != dates], 3)}, in steps of {other.step}. Parse the text "
        "again with pd.to_datetime(..., format=...) or dayfirst=True. If the dates are right, "
        "sort the rows by them, and pass freq='D'."
    )


def _dated_differently(line: Timeline, visits: tuple[Array, Array], name: str) -> str | None:
    """Find periods that share a month or the like, though hardly an entity is in two of them."""
    who, when = visits
    if line.times is None or len(who) < 2 * (np.count_nonzero(np.diff(who)) + 1):
        return None
    found = None
    for alias, unit in _COARSER.items():
        freq = read_freq(alias)
        assert freq is not None
        if (counts := freq.count(line.times)) is None:
            continue
        _, coarse, sizes = np.unique(counts, return_inverse=True, return_counts=True)
        if sizes.max() == 1:
            continue
        is_shared = sizes[coarse] > 1
        at_stake = is_shared[when]
        cells = who[at_stake].astype(np.int64) * len(sizes) + coarse[when[at_stake]]
        # A few firms move their year's end, and so have two in one year.
        if len(np.unique(cells)) < 0.98 * len(cells):
            break
        if len(cells):
            found = alias, unit, len(sizes), line.labels[coarse == coarse[is_shared.argmax()]]
    if found is None:
        return None
    alias, unit, count, alike = found
    step = f"One step is {line.calendar.step}" if line.calendar else "They are unevenly spaced"
    return (
        f"Entities have one {name} a {unit}, but not the same one ("
        f"{', '.join(map(show_period, alike[:3]))}), so {count:,} {unit}s make "
        f"{len(line.labels):,} periods. {step}. Pass freq={alias!r} to make one period of each "
        f"{unit}, or state another calendar with freq= to keep them apart."
    )
