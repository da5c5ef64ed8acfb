"""Adding, to an error about columns that have no coefficient, what the user can do about it."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from panelhet.core.identification import NotIdentified
from panelhet.exceptions import PanelDataError
from panelhet.panel.panel import Panel
from panelhet.panel.rows.sample import show_reasons

OR_DROP = "Or pass collinear='drop', which leaves out such columns, later ones first."
_ABSORB = (
    "A term that is only a control can go in absorb= instead. An interaction such as C(year):dose "
    "keeps its reference category if its margin goes there, as in absorb='dose'."
)
_EVENTS = (
    "That happens to event dummies when all entities are treated at one time, when none is never "
    "treated and the window takes in every period, and beside trends. Narrow the window, or give "
    "two references, as in reference=[-5, -1]: a dummy that is dropped becomes a reference too."
)


@contextmanager
def explaining_terms(panel: Panel) -> Iterator[None]:
    try:
        yield
    except NotIdentified as error:
        dropped = panel.without_collinear().dropped.keys() - panel.dropped.keys()
        advice = [str(error), OR_DROP] if dropped else [str(error)]
        dummies = {name for series in panel.events.values() for name in series.values()}
        lost = {*error.absorbed, *error.collinear}
        if dummies & lost:
            advice.append(_EVENTS)
        elif any(_is_entity_trend(name, panel) for name in lost):
            advice.append("For a trend in each entity, pass trends=1 in place of this term.")
        elif any("[" in name for name in lost.intersection(panel.sample.names)):
            advice.append(_ABSORB)
        if panel.left_out and not all(_absorbed_in_all_rows(name, panel) for name in lost):
            reasons = show_reasons(panel.left_out)
            advice.append(f"The rows that were left out may be the cause ({reasons}).")
        raise PanelDataError(" ".join(advice)) from None


def _absorbed_in_all_rows(column: str, panel: Panel) -> bool:
    """Tell whether the data that a column names are fixed by entity, or by period, in every row."""
    source, words = panel.source, re.findall(r"\w+", re.sub(r"\[.*?\]", "", column))
    values = [source.frame[word] for word in words if word in source.frame.columns]
    return bool(values) and any(
        all((one.groupby(key.codes).nunique().to_numpy() <= 1).all() for one in values)
        for side, key in (("entity", source.entity), ("time", source.time))
        if panel.effects in (side, "twoway")
    )


def _is_entity_trend(column: str, panel: Panel) -> bool:
    """Recognise a column of ``C(state):year``, or of ``year:state``."""
    parts = set(re.sub(r"\[.*?\]", "", column).split(":"))
    entity, time = panel.entity_name, panel.time_name
    return parts in ({f"C({entity})", time}, {entity, time})
