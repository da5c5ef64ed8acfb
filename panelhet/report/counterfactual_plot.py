"""The outcome of the treated against what it would have been without treatment."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from panelhet.report.canvas import POWER_LIMITS, panels, plain, time_axis

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class CounterfactualPath(NamedTuple):
    table: pd.DataFrame  # by period: "actual", and the counterfactual as a table of estimates
    start: Any  # the first treated period
    title: Any


def plot_counterfactual(
    paths: Sequence[CounterfactualPath], outcome: str, ax: "Axes | None"
) -> "Figure":
    """Plot a panel for each path, with a dotted line just before treatment begins."""
    figure, axes = panels(ax, len(paths), (6.4, 3.8) if len(paths) == 1 else (4.6, 2.7))
    for panel, (table, start, title) in zip(axes, paths, strict=True):
        x = time_axis(panel, table.index)
        first = table.index.get_loc(start)
        panel.plot(x, table["actual"].to_numpy(), color="C0", label="Actual")
        predicted, lower, upper = table[["estimate", "lower", "upper"]].to_numpy()[first:].T
        panel.plot(x[first:], predicted, ".--", color="C1", label="Counterfactual")
        # A line of its own, since it is a prediction from an earlier date.
        if (placebo := table["estimate"].iloc[:first]).notna().any():
            panel.plot(x[:first], placebo.to_numpy(), ".:", color="0.45", label="Placebo")
        panel.fill_between(x[first:], lower, upper, color="C1", alpha=0.15, linewidth=0)
        if len(lower) == 1:  # a band over one period has no width
            panel.vlines(x[first:], lower, upper, color="C1", alpha=0.3, linewidth=4)
        before = x[max(first - 1, 0)]
        panel.axvline(before + (x[first] - before) / 2, color="0.6", linewidth=0.8, linestyle=":")
        panel.set_title(plain(title, 36), fontsize="medium")
        panel.ticklabel_format(axis="y", scilimits=POWER_LIMITS, useOffset=False)
    axes[0].set_ylabel(plain(outcome, 30))
    # An early cohort may have no placebo line.
    lines = max((panel.get_legend_handles_labels()[0] for panel in axes), key=len)
    # Small panels have no room for it, so it goes above the first one's title.
    above = {"loc": "lower center", "bbox_to_anchor": (0.45, 1.12), "ncols": 3, "columnspacing": 1}
    place: dict[str, Any] = above if len(paths) > 1 else {}
    axes[0].legend(handles=lines, frameon=False, fontsize="small", **place)
    return figure
