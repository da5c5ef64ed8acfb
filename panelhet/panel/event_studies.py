"""What tables and plots need to know of a panel's event studies, beyond their dummies."""

import re
from typing import Any

from panelhet.panel.collinearity import COLLINEAR
from panelhet.panel.formula.regressors import FormulaRegressors
from panelhet.panel.panel import Panel


def binned_ends(panel: Panel) -> dict[str, tuple[bool, bool]]:
    """Tell, for each series of event dummies, whether its first and its last take in others."""
    if not isinstance(panel.regressors, FormulaRegressors) or panel.regressors.design is None:
        return {}
    return {
        title: (min(series) == event.window[0], max(series) == event.window[1])
        for title, series in panel.events.items()
        for event in panel.regressors.design.events.values()
        if event.name in title
    }


def effects_by_period(panel: Panel) -> dict[str, list[tuple[Any, str | None]]]:
    """Return each period's coefficient in terms like ``C(year):dose``, or None at a reference."""
    if not isinstance(panel.regressors, FormulaRegressors):
        return {}
    found: dict[str, dict[str, str]] = {}
    for text, factor in panel.regressors.formula.factors.items():
        if panel.time_name in factor.all_names():
            dummy = re.compile(rf"(?:^|(?<=:))({re.escape(text)})\[(?:T\.)?(.*?)\](?=:|$)")
            for name in (*panel.sample.names, *panel.dropped):
                if (match := dummy.search(name)) and match[0] != name:
                    found.setdefault(dummy.sub(r"\1", name), {})[match[2]] = name
    studies = {}
    for title, columns in found.items():
        series = []
        for period in panel.periods.tolist():
            column = columns.pop(str(period), None) or columns.pop(repr(period), None)
            label = period if isinstance(period, int) else str(period).removesuffix(" 00:00:00")
            # A collinear dummy that was left out is one more reference.
            if panel.dropped.get(column or "", COLLINEAR) == COLLINEAR:
                series.append((label, None if column in panel.dropped else column))
        if not columns and any(name for _, name in series):  # its categories are the periods
            studies[title] = series
    return studies
