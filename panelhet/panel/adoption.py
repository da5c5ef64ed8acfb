"""Who is treated when, from a column of zeros and ones or from a column of starts."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from panelhet.core.arrays import Array
from panelhet.exceptions import OptionError, PanelDataError, count_of, show_some, warn
from panelhet.panel.inputs import frames
from panelhet.panel.inputs.values import to_numbers
from panelhet.panel.rows.sample import Source
from panelhet.panel.starts import MEANS_ALWAYS, calendar_steps, read_starts

_PART_ENTITIES = (
    "If only some kinds of rows are treated, make each kind an entity of its own, as in "
    "entity=['region', 'kind']."
)


@dataclass(frozen=True, eq=False)
class Adoption:
    """The treatment in all n rows of the user's data.

    Rows that the fit leaves out still date a treatment, so that a missing outcome in an entity's
    first treated period does not shift its event time.
    """

    name: str
    treated: Array  # (n,) 1, 0, or NaN where it is missing
    start: Array  # (n,) the calendar step of the entity's first treatment; infinite if it has none
    # (n,) periods since the treatment last came on, or, if negative, until it first does. NaN for
    # the never treated, after the treatment has turned off, and if it was on in the first row.
    event_time: Array
    notes: tuple[str, ...]  # how the column was read, for the summary
    partly_treated: Array | bool = False  # (n,) rows of a period within which treatment starts

    @property
    def hint(self) -> str:
        """A sentence to follow a complaint about too few controls, if a code may be the cause."""
        coded = " If a start before the first period is a code for never treated, make it np.inf."
        return coded * any(MEANS_ALWAYS in note for note in self.notes)

    def has_begun(self, source: Source) -> Array:
        """Mark the rows from their entity's first treatment on."""
        return np.asarray(calendar_steps(source.time)[source.time.codes] >= self.start)


def read_adoption(source: Source, treatment: Any, start: Any) -> Adoption:
    """Read whichever of ``treatment`` and ``start`` is given."""
    if (treatment is None) == (start is None):
        raise OptionError(
            "Give either treatment=, a column that is 1 in treated rows and 0 in the others, or "
            "start=, a column with each entity's first treated period"
            + (", but not both." if start is not None else ".")
        )
    role, given = ("treatment", treatment) if start is None else ("start", start)
    try:
        column = frames.get_vector(source.frame, given, role)
    except PanelDataError as error:
        if isinstance(given, str):
            raise
        raise PanelDataError(
            f"{error} {role} needs a value for each row. To spread dates that you have by entity, "
            f"pass start=data[{source.entity.name!r}].map({{label: date, ...}})."
        ) from None
    name = role if column.name is None else str(column.name)
    has_keys = (source.entity.codes >= 0) & (source.time.codes >= 0)
    steps = np.where(has_keys, calendar_steps(source.time)[source.time.codes], np.nan)
    return (_from_dummy if start is None else _from_starts)(source, column, name, steps)


def _from_starts(source: Source, column: pd.Series, name: str, steps: Array) -> Adoption:
    starts, divides, notes = read_starts(column, name, source.time)
    # A start that only some of an entity's rows hold is that of all its rows.
    entity, ends = source.entity.codes, np.full((2, len(source.entity.labels) + 1), np.nan)
    for pick, end in zip((np.fmin, np.fmax), ends, strict=True):
        pick.at(end, entity, np.where(np.isnan(steps), np.nan, starts))
    first, last = np.where(np.isnan(ends), np.inf, ends).take(entity, axis=1)
    if (first != last).any():
        raise PanelDataError(
            f"start needs one period for each entity, but {name} varies within "
            f"{show_entities(source, first != last)}. Give each entity its first treated period in "
            "all its rows. If this column marks the treated rows, pass it as treatment=."
        )
    if source.aggregate and (unmarked := _lack_cells_start(source, starts, steps)).any():
        warn(
            f"{name} is missing in some rows of a cell and given in others, in "
            f"{show_entities(source, unmarked)}. A start is that of a whole entity, so all these "
            f"rows count as treated from then on. If they are, fill it in. {_PART_ENTITIES}",
            ValueWarning,
        )
    treated = np.where(np.isnan(steps), np.nan, steps >= first)
    event_time = np.where(np.isfinite(first), steps - first, np.nan)
    reading = f"Each entity's first treated period is given by {name}."
    partly = (steps == first) & np.isin(entity, entity[divides])
    return Adoption(name, treated, first, event_time, (" ".join([reading, *notes]),), partly)


def _lack_cells_start(source: Source, starts: Array, steps: Array) -> Array:
    """Mark the rows without a start whose cell has one, unless it is written just once."""
    entity, has_keys = source.entity.codes, ~np.isnan(steps)
    cells = entity * np.int64(len(source.time.labels)) + source.time.codes
    given = has_keys & np.isfinite(starts)
    given &= np.bincount(entity[given], minlength=len(source.entity.labels))[entity] > 1
    return np.asarray(has_keys & np.isnan(starts) & np.isin(cells, cells[given]))


def _from_dummy(source: Source, column: pd.Series, name: str, steps: Array) -> Adoption:
    values, has_keys = np.full(len(steps), np.nan), ~np.isnan(steps)  # a row of totals has none
    values[has_keys] = _zeros_and_ones(column[has_keys], name)
    known = np.flatnonzero(~np.isnan(values))
    cells = (
        source.entity.codes[known] * np.int64(len(source.time.labels)) + source.time.codes[known]
    )
    order = known[np.argsort(cells, kind="stable")]
    entity, step, on = source.entity.codes[order], steps[order], values[order] == 1
    follows = np.diff(entity, prepend=-1) == 0  # the row before is of the same entity
    changes, elapsed = follows & (on != np.roll(on, 1)), np.diff(step, prepend=np.nan)

    def on_rows(sorted_values: Array, empty: float) -> Array:
        placed = np.full(len(values), empty)
        placed[order] = sorted_values
        return placed

    if (mixed := changes & (elapsed == 0)).any():
        raise PanelDataError(
            f"{name} is both 0 and 1 within one entity and period, as in "
            f"{source.show_rows(on_rows(mixed, False))}. If treatment starts within a period, "
            "pass its date as start= and leave that period out with subset=, or use finer periods. "
            f"{_PART_ENTITIES}"
        )
    first = np.full(len(source.entity.labels), np.inf)
    np.minimum.at(first, entity[on], step[on])
    spell_begins = ~follows | changes
    spell_start = np.where(follows, step, np.nan)[spell_begins][np.cumsum(spell_begins) - 1]
    until = np.where(np.isfinite(first[entity]) & (step < first[entity]), first[entity], np.nan)
    event_time = step - np.where(on, spell_start, until)

    notes = [f"A row is treated where {name} is 1."]
    if (after_gap := changes & on & (elapsed > 1)).any():
        notes.append(
            f"{name} comes on after a gap in {show_entities(source, on_rows(after_gap, False))}, "
            "where treatment may have begun before event time 0."
        )
        warn(f"{notes[-1]} To date it, pass start=, or add the missing rows.", ValueWarning)
    start = first[source.entity.codes]
    return Adoption(name, values, start, on_rows(event_time, np.nan), tuple(notes))


def _zeros_and_ones(column: pd.Series, name: str) -> Array:
    try:
        values = to_numbers(column, name) if column.dtype.kind != "M" else None
    except PanelDataError as error:
        raise PanelDataError(
            f"{error} For labels, write treatment=data[{name!r}].map({{'no': 0, 'yes': 1}}) with "
            "your own. If these are the periods in which treatment starts, pass it as start=."
        ) from None
    if values is not None and not (odd := (values != 0) & (values != 1) & ~np.isnan(values)).any():
        return values
    found = column.dropna() if values is None else column[odd]
    raise PanelDataError(
        f"treatment must be 0 or 1, but {name} has values such as {show_some(found.unique(), 3)}. "
        "If these are the periods in which treatment starts, pass it as start=. For a dose, pass "
        "treatment=dose > 0, or fit the dose as a regressor."
    )


def show_entities(source: Source, rows: Array) -> str:
    """Count and name the entities of some of the user's rows, given as a mask or as positions."""
    labels = source.entity.labels[np.unique(source.entity.codes[rows])]
    return f"{count_of(len(labels), 'entity', 'entities')} ({show_some(labels)})"
