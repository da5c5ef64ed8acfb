"""Placing the dates on which treatment starts among a panel's periods."""

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from panelhet.core.arrays import Array
from panelhet.exceptions import PanelDataError, show_some, warn
from panelhet.panel.inputs.labels import comparable, factorize, levels_of, locate
from panelhet.panel.inputs.values import MISSING_SPELLINGS, fold
from panelhet.panel.rows.keys import Key, extend_periods
from panelhet.panel.time.timeline import read_times
from panelhet.panel.time.times import Counts, Dates, Parts, count_months

MEANS_ALWAYS = "means treated in every period."
_NEVER_SPELLINGS = MISSING_SPELLINGS | {"never", "never treated", "none", "inf", "infinity"}
# A period's last moment comes this many months, about 30 milliseconds, before the next begins.
_MOMENT = 1e-8


def calendar_steps(time: Key) -> Array:
    """Return each period's place on the calendar or, if there is none, its rank."""
    return np.arange(len(time.labels)) if time.steps is None else time.steps


def read_starts(column: pd.Series, name: str, time: Key) -> tuple[Array, list[str]]:
    """Return the calendar step of each row's start, and sentences on how it was read.

    The step is NaN where the start is missing, and infinite where it stands for never.
    """
    codes, labels = factorize(column, name)
    labels = comparable(labels)
    if pd.api.types.is_bool_dtype(labels):
        raise PanelDataError(f"start needs periods, but {name} is boolean. Pass it as treatment=.")
    never = _spell_never(labels, name, time, has_missing=bool((codes < 0).any()))
    steps, notes = np.full(len(labels), np.inf), []
    if not never.all():
        starts = comparable(labels[~never])
        steps[~never], inexact = _place(starts, name, time)
        if inexact:
            notes.append(inexact)
    late = np.isfinite(steps) & (steps > calendar_steps(time)[-1])
    steps[late] = np.inf
    ways = ["missing"] * bool((codes < 0).any()) + [show_some(labels[never])] * bool(never.any())
    ways += ["after the last period"] * bool(late.any())
    if ways:
        notes.insert(0, f"A start that is {' or '.join(ways)} means never treated.")
    if (early := steps <= calendar_steps(time)[0]).any():
        notes.append(f"A start of {show_some(labels[early], 3)} {MEANS_ALWAYS}")
    return np.append(steps, np.nan)[codes], notes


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


def _place(starts: pd.Index, name: str, time: Key) -> tuple[Array, str | None]:
    """Return the step of each start, and a sentence if some start is not exactly a period."""
    # Where freq makes one period of several labels, it lasts from the first of them to the last.
    written = time.labels if time.written is None else time.written
    firsts = locate(written, time.labels)
    lasts = np.append(firsts[1:], len(written)) - 1
    periods = written if written.nlevels > 1 else comparable(written)
    numbers, period_numbers = _as_numbers(starts), _as_numbers(periods)
    if numbers is not None and period_numbers is not None:
        at = _snapped(numbers, period_numbers)
        begins, ends = period_numbers[firsts], period_numbers[lasts]
    elif periods.inferred_type == starts.inferred_type in ("string", "timedelta64"):
        # Read together, the periods tell how to read a start such as 03/04/2020.
        ends, at, joint = extend_periods(time, [pd.Series(starts)])
        begins, at = (ends, at) if joint is None else (joint[ends], joint[at])
        ends = begins
    else:
        if getattr(starts, "tz", None) and getattr(periods, "tz", None):
            starts = starts.tz_convert(periods.tz)
        spans, period_spans = _spans(starts, name), _spans(periods, time.name, time.step)
        if spans is None or period_spans is None:
            raise PanelDataError(
                f"The starts in {name} ({show_some(starts, 3)}) cannot be placed among the periods "
                f"of {time.name} ({show_some(periods, 3)}). Write both in the same way, or pass a "
                "column of 0 and 1 as treatment=."
            )
        at, begins, ends = spans[0], period_spans[0][firsts], period_spans[1][lasts]
    steps = calendar_steps(time)
    # Interpolation dates a start that falls in a period for which no entity has a row.
    found = np.interp(at, ends, steps, left=np.nan, right=steps[-1] + 1)
    found = np.where(at < ends[0], steps[0], np.ceil(found.round(10)))
    inexact = (at > begins[0]) & (at < ends[-1]) & ~np.isin(at, begins)
    if not inexact.any():
        return found, None
    first = inexact.argmax()
    period = periods[firsts[[np.searchsorted(ends, at[first])]]]
    return found, (
        f"A start such as {show_some(starts[[first]])} does not begin a period of the data, and "
        f"treatment then counts from {show_some(period)}."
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


def _spans(labels: pd.Index, name: str, step: str | None = None) -> tuple[Array, Array] | None:
    """Return the first and last moment of each label, in months; None if it has no date.

    ``step`` is that of the labels' calendar, on which the first of a month may stand for the month.
    """
    if isinstance(labels, pd.PeriodIndex):
        begins, ends = (_months(ends.start_time.to_numpy()) for ends in (labels, labels + 1))
        return begins, ends - _MOMENT
    if labels.nlevels == 1 and (numbers := _as_numbers(labels)) is not None:
        labels = pd.Index(numbers)
    levels = [pd.Series(level) for level in levels_of(labels)]
    names = [str(given or name) for given in labels.names]
    line = read_times(levels, names, None, quiet=True)
    times = line.times
    if isinstance(times, Parts) and not times.is_fiscal:
        times = times.counted()
    if isinstance(times, Counts) and times.unit == "month":
        begins, ends = times.values, times.values + times.width - _MOMENT
    elif isinstance(times, Dates):
        begins = ends = _months(times.local)
        if step and len(begins) > 1 and (begins % 1 == 0).all():
            ends = begins + min(np.diff(begins).min(), 12) - _MOMENT
        elif (times.local == times.local.astype("datetime64[D]")).all():
            ends = _months(times.local + np.timedelta64(1, "D")) - _MOMENT
    else:
        return None
    return begins[line.codes], ends[line.codes]


def _months(moments: Array) -> Array:
    """Count months, with fractions: on this scale, monthly and longer periods are evenly spaced."""
    month = moments.astype("datetime64[M]")
    begins, ends = (m.astype("datetime64[s]") for m in (month, month + np.timedelta64(1, "M")))
    return np.asarray(count_months(moments) + (moments - begins) / (ends - begins))
