"""Placing the dates on which treatment starts among a panel's periods."""

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from panelhet.core.arrays import Array
from panelhet.exceptions import PanelDataError, show_some, warn
from panelhet.panel.inputs.labels import comparable, factorize, locate
from panelhet.panel.inputs.values import MISSING_SPELLINGS, fold
from panelhet.panel.rows.keys import Key, extend_periods
from panelhet.panel.time.calendars import read_freq
from panelhet.panel.time.spans import Spans, spans_of_dates, spans_of_periods
from panelhet.panel.time.wording import show_period

MEANS_ALWAYS = "means treated in every period."
_NEVER_SPELLINGS = MISSING_SPELLINGS | {"never", "never treated", "none", "inf", "infinity"}
_FIRST_DAY_CODE = 1_000_000  # larger numbers may be days, such as 20200315
_TWO_DAYS = 2 / 30  # in months; working days are closer than this on average


def calendar_steps(time: Key) -> Array:
    """Return each period's place on the calendar or, if there is none, its rank."""
    return np.arange(len(time.labels)) if time.steps is None else time.steps


def read_starts(column: pd.Series, name: str, time: Key) -> tuple[Array, Array, list[str]]:
    """Return the calendar step of each row's start, whether it divides that period, and notes.

    The step is NaN where the start is missing, and infinite where it stands for never.
    """
    codes, labels = factorize(column, name)
    labels = comparable(labels)
    if pd.api.types.is_bool_dtype(labels):
        raise PanelDataError(f"start needs periods, but {name} is boolean. Pass it as treatment=.")
    never = _spell_never(labels, name, time, has_missing=bool((codes < 0).any()))
    steps, divides = np.full(len(labels), np.inf), np.zeros(len(labels), bool)
    notes: list[str] = []
    if not never.all():
        steps[~never], divides[~never], notes = _place(comparable(labels[~never]), name, time)
    late = np.isfinite(steps) & (steps > calendar_steps(time)[-1])
    steps[late] = np.inf
    ways = ["missing"] * bool((codes < 0).any()) + [show_some(labels[never])] * bool(never.any())
    ways += ["after the last period"] * bool(late.any())
    if ways:
        notes.insert(0, f"A start that is {' or '.join(ways)} means never treated.")
    if (early := steps <= calendar_steps(time)[0]).any():
        notes.append(f"A start of {show_some(labels[early], 3)} {MEANS_ALWAYS}")
    return np.append(steps, np.nan)[codes], np.append(divides, False)[codes], notes


def _spell_never(labels: pd.Index, name: str, time: Key, has_missing: bool) -> Array:
    """Mark infinity, words for never, and 0 unless that is a period in which treatment starts."""
    texts = pd.Index([fold(label) for label in labels], dtype=object)
    never, zero = texts.isin(_NEVER_SPELLINGS), texts.isin(["0", "0.0"])
    periods = _as_numbers(time.labels)
    if not zero.any() or periods is None or not periods.min() <= 0 <= periods.max():
        return never | zero
    # Nothing can be learnt of an entity that is treated from the first period, so 0 there is more
    # likely a code. Beside another code for never, it is not.
    is_code = periods.min() == 0 and not (has_missing or never.any())
    if not (has_missing or never.any()):
        reading = "never treated" if is_code else "a start in that period"
        warn(
            f"0 is a period of {time.name}, so {name} = 0 has two meanings. It is read as "
            f"{reading}. To leave no doubt, mark the never treated with np.inf or np.nan.",
            ValueWarning,
        )
    return never | (zero & is_code)


def _place(starts: pd.Index, name: str, time: Key) -> tuple[Array, Array, list[str]]:
    """Return the step of each start, whether it divides that period, and a note on inexact ones."""
    dates, periods = _on_one_scale(starts, name, time)
    at, (begins, ends), steps = dates.begins, periods, calendar_steps(time)
    # Interpolation dates a start that falls in a period for which no entity has a row.
    found = np.interp(at, ends, steps, left=np.nan, right=steps[-1] + 1)
    found = np.where(at < ends[0], steps[0], np.ceil(found.round(10)))
    _warn_of_doubt(starts, dates, periods, time)
    inexact = (at > begins[0]) & (at < ends[-1]) & ~np.isin(at, begins)
    if not inexact.any():
        return found, inexact, []
    period, shown = np.searchsorted(ends, at).clip(max=len(ends) - 1), inexact.argmax()
    note = (
        f"A start such as {show_period(starts[shown])} does not begin a period of the data, and "
        f"treatment then counts from {show_period(time.labels[period[shown]])}."
    )
    return found, inexact & (at > begins[period]), [note]


def _warn_of_doubt(starts: pd.Index, dates: Spans, periods: Spans, time: Key) -> None:
    """Warn of a start within a step after a label, such as a Monday, that may stand for more."""
    if time.steps is None or len(time.steps) < 2:
        return
    length = np.ptp(periods.begins) / np.ptp(time.steps)
    has_next = np.append(np.diff(time.steps) == 1, False)
    nexts = np.where(has_next, np.roll(periods.begins, -1), periods.begins + length)
    before = np.searchsorted(periods.begins, dates.begins, "right") - 1
    doubtful = (before >= 0) & (dates.begins > periods.ends[before]) & (dates.ends < nexts[before])
    if doubtful.any() and length > _TWO_DAYS:
        shown = doubtful.argmax()
        warn(
            f"A start such as {show_period(starts[shown])} comes after the label "
            f"{show_period(time.labels[before[shown]])}, whose rows then count as untreated. If a "
            "label stands for a period that goes on after it, name the periods with freq=, such as "
            "'W-SAT' for weeks that end on Saturday, 'Q', or 'Y-JUN' for years that end in June.",
            ValueWarning,
        )


def _on_one_scale(starts: pd.Index, name: str, time: Key) -> tuple[Spans, Spans]:
    """Return the spans of the starts and of the periods: by date, or else by number or rank.

    A start that has no date never ends, and so counts from the first period that is not before it.
    """
    written = time.labels if time.written is None else time.written
    firsts = locate(written, time.labels)
    lasts = np.append(firsts[1:], len(written)) - 1
    labels = written if written.nlevels > 1 else comparable(written)
    numbers, label_numbers = _as_numbers(starts), _as_numbers(labels)
    endless = np.full(len(starts), np.inf)
    if numbers is None or label_numbers is None or label_numbers.min() > _FIRST_DAY_CODE:
        periods = spans_of_periods(labels, time.name, read_freq(time.freq))
        if periods and (dates := spans_of_dates(starts, name, labels, time.freq)):
            return dates, Spans(periods.begins[firsts], periods.ends[lasts])
    if numbers is not None and label_numbers is not None:
        at = _snapped(numbers, label_numbers)
        return Spans(at, endless), Spans(label_numbers[firsts], label_numbers[lasts])
    if labels.inferred_type == starts.inferred_type in ("string", "timedelta64"):
        known, at, joint = extend_periods(time, [pd.Series(starts)])
        known, at = (known, at) if joint is None else (joint[known], joint[at])
        return Spans(at, endless), Spans(known, known)
    raise PanelDataError(
        f"The starts in {name} ({show_some(starts, 3)}) cannot be placed among the periods of "
        f"{time.name} ({show_some(labels, 3)}). Write both in the same way, or pass a column of 0 "
        "and 1 as treatment=."
    )


def _snapped(starts: Array, periods: Array) -> Array:
    """Take a start for the period that it equals in single precision, as 2000.8334 does."""
    nearest = periods[np.searchsorted((periods[1:] + periods[:-1]) / 2, starts)]
    # Larger whole numbers, such as 20200315, differ where their singles do not.
    both = np.where(np.abs(starts) + np.abs(nearest) < 2**24, [starts, nearest], np.nan)
    return np.where(np.equal(*both.astype(np.float32)), nearest, starts)


def _as_numbers(labels: pd.Index) -> Array | None:
    """Return labels that are numbers, or text for numbers that rise as the labels do."""
    if labels.nlevels > 1 or (labels := comparable(labels)).dtype.kind not in "iufO":
        return None
    if labels.dtype.kind != "O":
        return labels.to_numpy(float)
    # Decimals as text may be codes: "2000.10" comes after "2000.9".
    texts = [fold(label).removesuffix(".0") for label in labels]
    is_whole = all(text.removeprefix("-").isdecimal() for text in texts)
    return np.array(texts, float) if is_whole else None
