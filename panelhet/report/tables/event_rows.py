"""The rows of event studies in a table: their order, their binned ends and their references."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from panelhet.report.tables.description import Description

REFERENCE = "ref."


class EventRow(NamedTuple):
    """One event time of one series of dummies."""

    series: str
    time: int
    name: str  # of the coefficient; for a reference, the name that it would have
    label: str  # the name, with <= or >= before a time that takes in others
    is_reference: bool


def event_rows(about: Description) -> list[EventRow]:
    """Return a fit's rows, series by series, in order of event time."""
    rows = []
    for title, series in about.events.items():
        first, last = about.binned_ends.get(title, (True, True))
        marks = {series[0][0]: "<=" * first, series[-1][0]: ">=" * last}
        # The time stands where a coefficient's name departs from the title.
        example = next(name for _, name in series if name)
        at = next(k for k, letter in enumerate(example) if title[k : k + 1] != letter)
        for time, name in series:
            plain, marked = (
                f"{title[:at]}[{m}{time}]{title[at:]}" for m in ("", marks.get(time, ""))
            )
            rows.append(EventRow(title, time, name or plain, marked, name is None))
    return rows


def in_event_order(terms: Iterable[str], rows: Iterable[EventRow]) -> list[str]:
    """Sort each series by event time, and put it where its first term stood."""
    events = {row.name: row for row in rows}
    places: dict[str, int] = {}
    keys = {}
    for place, term in enumerate(terms):
        row = events.get(term)
        keys[term] = (places.setdefault(row.series, place), row.time) if row else (place, 0)
    return sorted(keys, key=keys.__getitem__)


def marked_rows(
    labels: Sequence[str], fits: Sequence[Sequence[EventRow]], renamed: Callable[[str], str] = str
) -> dict[str, list[str | None]]:
    """Map the label of each printed row to what each fit shows in it.

    That is one of ``labels``, for the numbers of that row; `REFERENCE`; or None. A binned end has
    a row of its own, as it is not the same quantity as another fit's single period.
    """
    order = [(label, label) for label in labels]  # of the numbers, and as printed
    shown: dict[str, list[str | None]] = {label: [label] * len(fits) for label in labels}
    times = {renamed(row.name): (row.series, row.time) for rows in fits for row in rows}
    for column, rows in enumerate(fits):
        for row in rows:
            own = renamed(row.name)
            label = row.label if own == row.name else own
            same = [k for k, (of, _) in enumerate(order) if times.get(of, "-")[0] == row.series]
            if own not in labels and not (row.is_reference and same):
                continue
            if label not in shown:
                # After the earlier times and, for a last bin, after the plain row of its own.
                reach = row.time + (">=" in label.replace(row.series, ""))
                earlier = [k + 1 for k in same if times[order[k][0]][1] < reach]
                order.insert(max(earlier, default=same[0]), (own, label))
                shown[label] = [None] * len(fits)
            if own in shown:
                shown[own][column] = None
            shown[label][column] = REFERENCE if row.is_reference else own
    return {label: shown[label] for _, label in order}
