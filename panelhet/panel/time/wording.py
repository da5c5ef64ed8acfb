"""Saying how time was read."""

import pandas as pd

from panelhet.core.arrays import Array
from panelhet.exceptions import count_of

CONSECUTIVE_STEP = "1 period of the data"
CATEGORY_STEP = "1 category"
_HEADINGS = {
    "1 year": "Annual",
    "6 months": "Half-yearly",
    "1 quarter": "Quarterly",
    "1 month": "Monthly",
    "1 week": "Weekly",
    "1 working day": "Working days",
    "1 day": "Daily",
    "1 hour": "Hourly",
    CATEGORY_STEP: "Ordered categories",
    None: "Evenly spaced",
}
# Each kind of count, and the larger units that are whole multiples of it, largest first.
_MULTIPLES = {
    "month": (("year", 12),),
    "working day": (("week", 5),),
    "day": (("week", 7),),
    "second": (("week", 604_800), ("day", 86_400), ("hour", 3600), ("minute", 60)),
}


def name_step(size: float, unit: str) -> str:
    """Name a step in its largest unit, so that 24 months are "2 years"."""
    if (size, unit) == (3, "month"):
        return "1 quarter"
    for larger, length in _MULTIPLES.get(unit, ()):
        if size % length == 0:
            return count_of(size // length, larger)
    return count_of(size, unit)


def show_period(label: object, step: str | None = None) -> str:
    """Write a label; a date, no more exactly than the step needs."""
    if isinstance(label, tuple):
        return " ".join(map(show_period, label))
    if isinstance(label, float):
        return f"{round(label, 4) if abs(label) > 1 else label:.14g}"
    if not isinstance(label, pd.Timestamp):
        return str(label)
    unit = (step or "").rpartition(" ")[2].removesuffix("s")
    coarse = {
        "year": f"{label.year}",
        "quarter": f"{label.year}Q{label.quarter}",
        "month": f"{label.year}-{label.month:02d}",
    }
    return coarse.get(unit, str(label.tz_localize(None)).removesuffix(" 00:00:00"))


def show_order(labels: pd.Index, limit: int = 6) -> str:
    """Write the first periods and the last, so that a wrong order shows."""
    shown = [show_period(label) for label in labels[:limit]]
    last = [show_period(labels[-1])] * (len(labels) > limit)
    return ", ".join(shown + ["..."] * (len(labels) > limit + 1) + last)


def offer_consecutive(labels: pd.Index) -> str:
    """Offer freq="consecutive", which mends gaps but would hide a wrong order."""
    return (
        f"Check the order of the periods: {show_order(labels)}. If it is wrong, make dates with "
        "pd.to_datetime(..., format=...). Only if it is right, freq='consecutive' makes each "
        "period follow the one before."
    )


def describe(labels: pd.Index, steps: Array | None, step: str | None, precision: str | None) -> str:
    """Return a sentence on the calendar, the ends and the gaps of periods at these steps."""
    if steps is None:
        return f"Unevenly spaced, taken as consecutive: {show_order(labels)}"
    first, last = (show_period(labels[i], precision) for i in (0, -1))
    missing = int(steps[-1] - steps[0]) + 1 - len(steps)
    gaps = f"; {count_of(missing, 'period')} missing for all" if missing else ""
    if step == CONSECUTIVE_STEP:
        return f"Consecutive: {show_order(labels)}{gaps}"
    return f"{_HEADINGS.get(step, f'Steps of {step}')}, {first} to {last}{gaps}"
