"""The coefficients of event studies against event time."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
import pandas as pd

from panelhet.exceptions import OptionError, PanelDataError
from panelhet.options import read_window
from panelhet.report.canvas import MARKERS, POWER_LIMITS, panels, plain, time_axis
from panelhet.report.tables.columns import Column
from panelhet.report.tables.digits import confidence_level
from panelhet.report.tables.event_rows import REFERENCE

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D
    from matplotlib.text import Annotation

_MOST_TICKS = 13


class _Series(NamedTuple):
    table: pd.DataFrame  # "estimate", "lower" and "upper", by event time or by period
    binned: tuple[bool, bool]  # whether each end stands for all that lies beyond it too
    periods: str | None = None  # the name of the time column, unless this is by event time


def plot_event(
    columns: Mapping[Hashable, Column], alpha: float, ax: "Axes | None", window: Any
) -> "Figure":
    """Plot a panel for each event term, with a line for each fit that has the term."""
    events = {
        term for one in columns.values() if one.description for term in one.description.events
    }
    series = {
        name: {term: _cropped(one, window) for term, one in _series(column, alpha, events).items()}
        for name, column in columns.items()
    }
    studies = {name: columns[name] for name in series if series[name]}
    terms = list(dict.fromkeys(term for own in series.values() for term in own))
    if not terms:
        raise PanelDataError(
            "There is no event study to plot. Fit a formula with an event term, such as "
            '"y ~ event(treated, window=(-5, 4))", or with slopes by period, as in C(year):dose.'
        )
    figure, axes = panels(ax, len(terms), (6.4 + 0.25 * (len(studies) - 1), 3.8), across=2)
    legend = {}
    for panel, term in zip(axes, terms, strict=True):
        paths = {name: own[term].table for name, own in series.items() if term in own}
        ends = {name: series[name][term].binned for name in paths}
        periods = [series[name][term].periods for name in paths]
        imputed = all(studies[name].effects for name in paths)
        if None in periods:
            panel.axvline(-0.5, color="0.6", linewidth=0.8, linestyle=":", zorder=1)
            _label_times(panel, list(paths.values()), list(ends.values()), imputed)
        else:
            paths = _on_periods(panel, paths, str(periods[0]))
        for place, (name, path) in enumerate(paths.items()):
            number, failed = list(studies).index(name), studies[name].failed
            # Side by side, so that the intervals of one event time do not hide each other.
            shift = (place - (len(paths) - 1) / 2) * min(0.15, 0.7 / len(paths))
            label = plain(f"{name} (not converged)" if failed else name, 24)
            cut = -0.5 if studies[name].effects else None
            legend[label] = _draw(panel, path, ends[name], shift, number, failed, cut)
        if imputed:
            style: Any = {"textcoords": "offset points", "va": "top", "fontsize": 8, "color": "0.4"}
            for words, side, offset in ("placebo errors", "right", -4), ("effects", "left", 4):
                where = (-0.5, 1), (offset, 0), ("data", "axes fraction")
                panel.annotate(words, *where, ha=side, **style)
        panel.axhline(0, color="0.6", linewidth=0.8, zorder=1)
        panel.set_ylabel(plain(f"Estimate and {confidence_level(alpha)} interval"))
        panel.ticklabel_format(axis="y", scilimits=POWER_LIMITS, useOffset=False)
        if len(terms) > 1:
            panel.set_title(plain(term, 36))
    if any(legend):  # a lone fit has no name
        # The names come afterwards, as older matplotlib leaves out one that begins with "_".
        blanks = [""] * len(legend)
        box = axes[-1].legend(
            legend.values(), blanks, frameon=False, loc="upper left", bbox_to_anchor=(1, 1)
        )
        for text, label in zip(box.get_texts(), legend, strict=True):
            text.set_text(label)
    return figure


def _series(column: Column, alpha: float, events: set[str]) -> dict[str, _Series]:
    """Return what a fit has to draw, by panel. ``events`` are the event terms of all the fits."""
    if (about := column.description) is None:
        return {}
    if column.effects:
        table = column.effects("event", alpha)
        # Placebo errors are measured against the periods before the earliest of them.
        table.loc[min(table.index[0], 0) - 1, "estimate"] = 0.0
        # It joins a regression's study of the same treatment, or else the other imputations.
        panel = term if (term := f"event({about.treatment})") in events else "Treatment effects"
        return {panel: _Series(table.sort_index(), (True, False))}
    return {
        term: _Series(_path(column, series, alpha), about.binned_ends.get(term, (True, True)))
        for term, series in about.events.items()
    } | {
        term: _Series(_path(column, series, alpha), (False, False), about.time)
        for term, series in about.effects_by_period.items()
    }


def _cropped(series: _Series, window: Any) -> _Series:
    """Keep the event times in a window. An end that is cut off is no longer a bin."""
    if window is None:
        return series
    earliest, latest = read_window(window)
    if series.periods is not None:
        raise OptionError(
            "window is for event times. For slopes by period, use the axes' set_xlim."
        )
    times = series.table.index
    table = series.table[(times >= earliest) & (times <= latest)]
    if len(table) < 2:
        raise OptionError(
            f"window={window!r} must hold two event times or more. The whole plot runs from "
            f"{times[0]} to {times[-1]}."
        )
    first, last = (series.binned[k] and table.index[k] == times[k] for k in (0, -1))
    return _Series(table, (first, last))


def _path(column: Column, series: list[tuple[Any, str | None]], alpha: float) -> pd.DataFrame:
    """Return estimates and bounds by event time. A reference period has zero, and no bounds."""
    times, names = zip(*series, strict=True)
    path = column.conf_int(alpha).assign(estimate=column.params).reindex(names).set_axis(times)
    path.loc[[name is None for name in names], "estimate"] = 0.0
    return path


def _on_periods(
    ax: "Axes", paths: dict[Hashable, pd.DataFrame], name: str
) -> dict[Hashable, pd.DataFrame]:
    """Set up an axis of the periods of all the paths, and return the paths by position on it."""
    longest_first = sorted(paths.values(), key=len, reverse=True)
    periods = pd.Index(dict.fromkeys(t for path in longest_first for t in path.index), name=name)
    if periods.dtype.kind == "i":
        periods = periods.sort_values()
    x = time_axis(ax, periods)
    return {fit: path.set_axis(x[periods.get_indexer(path.index)]) for fit, path in paths.items()}


def _draw(
    ax: "Axes",
    path: pd.DataFrame,
    binned: tuple[bool, bool],
    shift: float,
    number: int,
    hollow: bool,
    cut: float | None,
) -> "Line2D":
    """Draw one fit. A binned end stands for many periods, so a dotted line joins it to the rest.

    No line crosses ``cut``: placebo errors and effects are predicted from different dates.
    """
    x, y, color = path.index.to_numpy() + shift, path["estimate"].to_numpy(), f"C{number}"
    ax.vlines(x, path["lower"], path["upper"], color=color, alpha=0.6)
    kinds = ["-", *(":" if is_bin else "-" for is_bin in binned)]
    for part, kind in zip((slice(1, -1), slice(2), slice(-2, None)), kinds, strict=True):
        line = np.array([x[part], y[part]])
        if cut is not None:
            line = np.insert(line, np.searchsorted(x[part] - shift, cut), np.nan, axis=1)
        ax.plot(*line, kind, color=color, linewidth=1)
    marked = [cast("Annotation", text).xy[0] for text in ax.texts]  # by other fits
    for reference in x[path["lower"].isna() & (y == 0)]:
        if not any(abs(other - reference) < 0.75 for other in marked):
            style: Any = {"textcoords": "offset points", "ha": "center", "fontsize": 8}
            ax.annotate(REFERENCE, (reference, 0), (0, -12), **style)
    face = "white" if hollow else color
    return ax.plot(x, y, MARKERS[number % len(MARKERS)], color=color, mfc=face, markersize=5)[0]


def _label_times(
    ax: "Axes", paths: Sequence[pd.DataFrame], ends: Sequence[tuple[bool, bool]], imputed: bool
) -> None:
    """Name both ends, and round times between them. ≤ and ≥ mark the bins that all fits share."""
    from matplotlib.ticker import MaxNLocator

    firsts, lasts = ({path.index[end] for path in paths} for end in (0, -1))
    first, last = min(firsts), max(lasts)
    times = MaxNLocator(_MOST_TICKS, steps=[1, 2, 5], integer=True).tick_values(first, last)
    room = 0.9 * np.diff(times)[0]
    ticks = [first, *(int(time) for time in times if first + room < time < last - room), last]
    labels = [f"${time}$" for time in ticks]
    if len(firsts) == 1 and all(binned for binned, _ in ends):
        # An imputation's reference ends at another event time in each cohort.
        labels[0] = "earlier" if imputed else rf"$\leq\!{{{first}}}$"
    if len(lasts) == 1 and all(binned for _, binned in ends):
        labels[-1] = rf"$\geq\!{{{last}}}$"
    ax.set_xticks(ticks, labels)
    ax.set_xlabel("Periods since the event")
