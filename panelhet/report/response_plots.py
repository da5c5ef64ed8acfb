"""Plots of what follows a fit: response curves, impulse responses and refits."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panelhet.core.arrays import Array
from panelhet.exceptions import warn
from panelhet.report.canvas import POWER_LIMITS, index_name, label_across, panels, plain, zero_line
from panelhet.report.tables.digits import confidence_level

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FEWEST_FOR_A_CURVE = 13  # fewer values, or categories, are drawn as points with intervals
_MOST_NAMED = 3  # refits, on each side of the estimate


def plot_response(
    table: pd.DataFrame,
    observed: pd.Series,
    outcome: str,
    alpha: float,
    ax: "Axes | None",
    label: str | None,
) -> "Figure":
    """Plot a table of estimates by value. ``observed`` has the variable in the rows used."""
    figure, (ax,) = panels(ax)
    reference, is_numeric = table.attrs["reference"], table.index.dtype.kind in "iuf"
    if is_numeric:
        table = table.sort_index()
        x = table.index.to_numpy(float)
        ax.locator_params(axis="x", integer=table.index.dtype.kind != "f")
        marks = np.percentile(observed.to_numpy(float), np.arange(101), method="nearest")
        marks = marks[(marks >= x[0]) & (marks <= x[-1])]
        ax.vlines(marks, 0, 0.025, "0.4", linewidth=0.6, transform=ax.get_xaxis_transform())
    else:
        x = np.arange(len(table))
        label_across(ax, table.index)
    if is_numeric and len(x) >= _FEWEST_FOR_A_CURVE:
        _band(ax, x, table, label)
    else:
        color = _line(ax, x, table, label, marker="o", markersize=5, linestyle="")
        ax.vlines(x, table["lower"], table["upper"], color=color, alpha=0.6)
    shown = f"{reference:g}" if isinstance(reference, float) else reference
    across, before = plain(f"{table.index.name} (reference: {shown})"), ax.get_xlabel()
    if "(reference:" in before and before != across:
        warn(
            "The curves in this plot are zero at different values, so their heights cannot be "
            "compared. Give each the same reference=."
        )
    ax.set_xlabel(across)
    _label_estimates(ax, f"Change in {outcome}", alpha)
    return figure


def plot_impulse_response(
    table: pd.DataFrame,
    variable: str,
    what: str,
    alpha: float,
    ax: "Axes | None",
    label: str | None,
) -> "Figure":
    """Plot a table of estimates by horizon."""
    figure, (ax,) = panels(ax)
    _band(ax, table.index.to_numpy(), table, label, marker="o", markersize=4)
    ax.locator_params(axis="x", integer=True)
    ax.set_xlabel(plain(f"Periods since a unit rise in {variable}"))
    _label_estimates(ax, what, alpha)
    return figure


def _band(ax: "Axes", x: Array, table: pd.DataFrame, label: str | None, **style: Any) -> None:
    color = _line(ax, x, table, label, **style)
    ax.fill_between(x, table["lower"], table["upper"], color=color, alpha=0.2, linewidth=0)


def _line(ax: "Axes", x: Array, table: pd.DataFrame, label: str | None, **style: Any) -> Any:
    """Draw the estimates in the axes' next colour, so that fits can share a plot, and return it."""
    (line,) = ax.plot(x, table["estimate"], **style)
    if label is not None:
        line.set_label(plain(label))
        ax.legend(frameon=False)
    return line.get_color()


def _label_estimates(ax: "Axes", what: str, alpha: float) -> None:
    ax.axhline(0, color="0.6", linewidth=0.8, zorder=1)
    ax.set_ylabel(plain(f"{what}, with {confidence_level(alpha)} intervals", 40))
    ax.ticklabel_format(axis="y", scilimits=POWER_LIMITS, useOffset=False)


def plot_leave_one_out(
    refits: pd.DataFrame, full: pd.DataFrame, alpha: float, ax: "Axes | None"
) -> "Figure":
    """Plot each column's refits in rising order, over its row of the ``full`` table."""
    figure, axes = panels(ax, refits.shape[1], (6.4, 3.8), across=2)
    for panel, (term, values) in zip(axes, refits.items(), strict=True):
        own, ordered = full.loc[term], values.dropna().sort_values()
        label = f"All rows, with {confidence_level(alpha)} interval"
        panel.axhspan(own["lower"], own["upper"], color="C0", alpha=0.15, linewidth=0)
        panel.axhline(own["estimate"], color="C0", linewidth=1, label=plain(label))
        panel.plot(np.arange(len(ordered)), ordered.to_numpy(), "o", color="0.2", markersize=3)
        _name_extremes(panel, ordered)
        zero_line(panel, vertical=False)
        failed = f" ({n:,} failed)" if (n := len(values) - len(ordered)) else ""
        left_out = index_name(refits.index, "value")
        panel.set(xticks=[], xlabel=f"Each {left_out} left out, in order of the estimate{failed}")
        panel.set_ylabel(plain(term, 36))
        panel.ticklabel_format(axis="y", scilimits=POWER_LIMITS, useOffset=False)
    axes[0].legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1))
    return figure


def _name_extremes(ax: "Axes", ordered: pd.Series) -> None:
    """Name the lowest and the highest refits, in lists that lead away from the other points."""
    for rank in range(min(_MOST_NAMED, len(ordered) // 2)):
        for side, at in ((1, rank), (-1, len(ordered) - 1 - rank)):
            ax.annotate(
                plain(ordered.index[at], 30),
                (at, ordered.iloc[at]),
                (side * 22, -side * 9 * (_MOST_NAMED - rank - 1) - side * 5),
                textcoords="offset points",
                ha="left" if side > 0 else "right",
                va="center",
                fontsize=7,
                arrowprops={"arrowstyle": "-", "color": "0.6", "linewidth": 0.5},
            )
