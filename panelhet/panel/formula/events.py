"""``event(treated)``: dummies for the periods before and after an entity's first treatment."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from panelhet.core.arrays import Array
from panelhet.exceptions import PanelDataError, count_of, show_some, warn
from panelhet.options import check_names, is_whole, read_window
from panelhet.panel.formula.categories import as_numbers
from panelhet.panel.formula.lags import History, Rows

# Names the entities of the rows in a mask, for a message.
Show = Callable[[Array], str]


@dataclass(frozen=True)
class Event:
    """What ``event(data, window, reference)`` gives in a formula. An open end is infinite."""

    data: Any
    window: tuple[float, float]
    references: tuple[int, ...]


def event(treated: Any, window: Any = (-5, 4), reference: Any = -1, **unknown: Any) -> Event:
    check_names("event", unknown, ["window", "reference"])
    first, last = read_window(window)
    if first >= last:
        raise ValueError("window must run from an earlier period to a later one, as (-5, 4) does.")
    references = list(reference) if pd.api.types.is_list_like(reference) else [reference]
    if not references or not all(is_whole(k) and first <= k <= last for k in references):
        raise ValueError("reference must be a period inside the window, or a list of such periods.")
    return Event(treated, (first, last), tuple(sorted(set(map(int, references)))))


@dataclass(frozen=True)
class EventDummies:
    """Each row's event time, clipped to the window, and the times that get a column."""

    name: str
    times: Array  # NaN for the never treated
    shown: tuple[int, ...]
    references: tuple[int, ...]
    window: tuple[float, float]


@dataclass(frozen=True)
class Timing:
    """When the entity of each row is first treated. The arrays have a value for each row."""

    name: str
    event: Event
    entities: Array
    times: Array  # periods since the first 1, unclipped; NaN for the never treated
    missing: Array
    from_start: Array  # no 0 comes before the first 1, so treatment may have begun at any time
    after_gap: Array  # the period before the first 1 is unobserved

    @property
    def unknown(self) -> Array:
        """The rows of entities that have no value of the treatment at all."""
        return np.asarray(self.missing & ~np.isin(self.entities, self.entities[~self.missing]))

    def warn_of_doubts(self, show: Show) -> None:
        time, start = _time_and_start(self.name)
        for rows, message in (
            (
                self.unknown,
                "have no value of the treatment, and are left out. If they are never treated, "
                f"fill in zeros, or write event({start}.notna() & ({time} >= {start}))",
            ),
            (
                self.from_start,
                "are treated from their first period, so their event time is unknown and they are "
                "left out. If a start of 0 means never treated, write "
                f"event(({start} > 0) & ({time} >= {start})). Otherwise, leave them out with "
                "subset= to silence this",
            ),
            (
                self.after_gap,
                "have a gap just before their first 1, which is taken as period 0 though treatment "
                "may have begun earlier. Add rows with the treatment for the missing periods; the "
                "other columns may be NaN",
            ),
        ):
            if rows.any():
                warn(f"In {self.name}, entities ({show(rows)}) {message}.")

    def dummies(self, used: Array) -> EventDummies:
        """Return the dummies of the rows used: one for each event time that they have."""
        times, references = np.clip(self.times[used], *self.event.window), self.event.references
        found = [int(k) for k in np.unique(times[~np.isnan(times)])]
        if not found:
            raise PanelDataError(
                f"{self.name}: no entity in the rows used goes from 0 to 1, so there is no event."
            )
        if absent := [k for k in references if k not in found]:
            raise PanelDataError(
                f"{self.name}: no row used is in the reference period {absent[0]}. Choose "
                f"reference= from the periods that occur: {show_some(found, 12)}."
            )
        if not (shown := tuple(k for k in found if k not in references)):
            raise PanelDataError(f"{self.name}: every period is a reference. Widen the window.")
        return EventDummies(self.name, times, shown, references, self.event.window)

    def as_fitted(self, fitted: EventDummies) -> tuple[EventDummies, Array]:
        """Return the dummies of new rows, and the rows whose event time the fit cannot serve."""
        times = np.clip(self.times, *self.event.window)
        known = np.isnan(times) | np.isin(times, fitted.shown + fitted.references)
        return replace(fitted, times=times), ~known | self.from_start

    def note(self, dummies: EventDummies, used: Array) -> str:
        """Say, for the summary, what the coefficients of the rows used mean."""

        def count(rows: Array) -> str:
            return count_of(len(np.unique(self.entities[rows])), "entity", "entities")

        (first, last), never = self.event.window, np.isnan(self.times)
        ends = [f"{first} takes in all earlier periods"] * bool(first > -np.inf)
        ends += [f"{last} takes in all later periods"] * bool(last < np.inf)
        facts = [
            f"relative to period {' and '.join(map(str, dummies.references))}, where 0 is the "
            f"first treated period{''.join(f'; {end}' for end in ends)}",
            f"{count(used & ~never)} treated and {count(used & never)} never treated",
        ]
        if self.from_start.any():
            facts.append(f"Left out, as treated from the start: {count(self.from_start)}")
        if (self.after_gap & used).any():
            facts.append(f"For {count(self.after_gap & used)}, the first 1 follows a gap")
        found = {*dummies.shown, *dummies.references}
        low = min(found) if first == -np.inf else first
        high = max(found) if last == np.inf else last
        if n_empty := int(high - low) + 1 - len(found):
            empty = show_some(k for k in range(int(low), int(high) + 1) if k not in found)
            facts.append(
                f"No rows, and so no coefficient, in {count_of(n_empty, 'period')}: {empty}"
            )
        return f"{self.name} is {'. '.join(facts)}."


def _time_and_start(name: str) -> tuple[str, str]:
    """Return the user's own names in ``event(time >= start)``, for a remedy that runs as shown."""
    if found := re.fullmatch(r"event\((\w+) >= (\w+)\)", name):
        return found[1], found[2]
    found = re.fullmatch(r"event\((\w+) <= (\w+)\)", name)
    return (found[2], found[1]) if found else ("time", "start")


def time_event(
    name: str,
    evaluate: Callable[[Rows], tuple[Event, Array]],
    rows: Rows,
    history: History,
    show: Show,
) -> Timing:
    """Date each entity's treatment from all the rows of ``history``, and count ``rows`` from it."""
    found, missing = evaluate(rows)
    missing = missing | found.data.isna().to_numpy() | (rows.entities < 0) | (rows.periods < 0)
    entities, steps, values = _treatments(name, evaluate, history)
    size = max(entities.max(initial=0), rows.entities.max(initial=0)) + 1

    def by_entity(pick: np.ufunc, among: Array) -> Array:
        """Return, for each entity, the first or last step of some rows; NaN if it has none."""
        picked = np.full(size, np.nan)
        pick.at(picked, entities[among], steps[among])
        return picked

    is_odd = (values != 0) & (values != 1)
    if (odd := ~np.isnan(by_entity(np.fmin, is_odd))[rows.entities] & ~missing).any():
        raise PanelDataError(
            f"{name} needs a treatment of 0 or 1, but it has values such as "
            f"{show_some(np.unique(values[is_odd]), 3)} ({show(odd)}). For a dose, write "
            "event(dose > 0); for the period in which treatment starts, event(time >= start), "
            "with a start of np.inf for the never treated."
        )
    start = by_entity(np.fmin, values == 1)
    is_late = steps >= start[entities]
    now = history.steps[rows.periods]
    # A reversal after the rows in question, as beyond a subset, does not touch them.
    reversal = by_entity(np.fmin, (values == 0) & is_late)
    if (off := (now >= reversal[rows.entities]) & ~missing).any():
        on_there = (values == 1) & (steps == reversal[entities])
        if (mixed := off & np.isin(rows.entities, entities[on_there])).any():
            raise PanelDataError(
                f"{name} needs one treatment for each entity and period, but some have both 0 and "
                f"1 ({show(mixed)}). Use finer entities or periods, or date the event for all rows "
                "and interact it with their kind, as in event(treated):C(g)."
            )
        raise PanelDataError(
            f"{name} needs a treatment that stays on, but it switches off, from 1 to 0 "
            f"({show(off)}). Leave out those entities, or their later periods, with subset=; or "
            "pass a column that stays 1 from the first treatment on."
        )
    start = start[rows.entities]
    last_zero = by_entity(np.fmax, (values == 0) & ~is_late)[rows.entities]
    from_start = ~np.isnan(start) & np.isnan(last_zero) & ~missing
    after_gap = (start - last_zero > 1) & ~missing
    return Timing(name, found, rows.entities, now - start, missing, from_start, after_gap)


def _treatments(
    name: str, evaluate: Callable[[Rows], tuple[Event, Array]], history: History
) -> tuple[Array, Array, Array]:
    """Return the entity, step and treatment of each cell, from the first table that has it."""
    parts, seen = [], np.array(history.weightless, np.int64)
    for table in history.tables:
        found, missing = evaluate(table)
        values = as_numbers(found.data, f"The treatment of {name}")[:, 0]
        cells = table.entities.astype(np.int64) * len(history.steps) + table.periods
        kept = ~missing & ~np.isnan(values) & ~np.isin(cells, seen)
        seen = np.concatenate([seen, cells[kept]])
        steps = history.steps[table.periods[kept]].astype(float)
        parts.append((table.entities[kept], steps, values[kept]))
    entities, steps, values = map(np.concatenate, zip(*parts, strict=True))
    return entities, steps, values
