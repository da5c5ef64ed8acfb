"""Axes, ticks and labels for the plots. matplotlib is imported only when one is drawn."""

import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panelhet.exceptions import OptionError
from panelhet.report.tables.escape import one_line, to_latex

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

MARKERS = "osD^vP"
POWER_LIMITS = (-3, 5)  # beyond these powers of ten, ticks share an exponent


def panels(
    ax: "Axes | None", count: int = 1, size: tuple[float, float] = (6.4, 4.0), across: int = 3
) -> tuple["Figure", list["Axes"]]:
    """Return a figure and ``count`` axes: new ones of ``size`` inches, or shares of ``ax``."""
    try:
        from matplotlib import pyplot
        from matplotlib.axes import Axes
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install it with the plot extra: pip install 'panelhet[plot]'"
        ) from error
    n_rows = math.ceil(count / across)
    n_columns = math.ceil(count / n_rows)
    if ax is None:
        inches = (size[0] * (0.4 + 0.6 * n_columns), size[1] * n_rows)
        ax = pyplot.figure(figsize=inches, layout="constrained").add_subplot()
    elif not isinstance(ax, Axes):
        raise OptionError(f"ax must be one matplotlib Axes, not a {type(ax).__name__}.")
    parent: Any = ax.figure
    axes = [ax]
    if count > 1:
        area = ax.get_subplotspec()
        if area is None:
            raise OptionError("Only a subplot can be divided into panels. Give one, or no ax.")
        cells = area.subgridspec(n_rows, n_columns)
        ax.set_subplotspec(cells[0])
        axes += [parent.add_subplot(cells[position]) for position in range(1, count)]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return parent.figure, axes  # the whole figure, also where the parent is a subfigure


def plain(label: object, width: int = 60) -> str:
    """Return a label that matplotlib draws as it reads, in lines of at most ``width``."""
    from matplotlib import rcParams

    lines = textwrap.wrap(one_line(_label_text(label)), width)
    if rcParams["text.usetex"]:
        return "\n".join(map(to_latex, lines))
    return "\n".join(lines).replace("$", r"\$")


def index_name(index: pd.Index, default: str) -> str:
    """Return the label for an axis along ``index``."""
    return plain(", ".join(str(name) for name in index.names if name is not None) or default)


def label_positions(axis: "Axis", labels: Sequence[object] | pd.Index, most: int) -> None:
    """Name at most ``most`` of the positions 0, 1, ... on an axis, evenly spaced."""
    step = math.ceil(len(labels) / most)
    if step > 6:
        step += -step % 12  # so that monthly and quarterly labels fall on the same day each year
    positions = range(0, len(labels), step)
    axis.set_ticks(positions, [plain(labels[position], 30) for position in positions])


def label_across(ax: "Axes", labels: Sequence[object] | pd.Index) -> None:
    """Name as many positions on the horizontal axis as fit side by side."""
    longest = min(max(len(_label_text(label)) for label in labels), 30)
    inches = ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi
    label_positions(ax.xaxis, labels, max(int(10 * inches / (longest + 2)), 2))


def time_axis(ax: "Axes", periods: pd.Index) -> Any:
    """Set up the horizontal axis for these periods, and return the position of each."""
    from matplotlib import dates, ticker

    ax.set_xlabel(index_name(periods, "Period"))
    if isinstance(periods, pd.PeriodIndex):
        periods = periods.to_timestamp()
    if isinstance(periods, pd.DatetimeIndex):
        locator = dates.AutoDateLocator(minticks=3)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
        return periods.tz_localize(None).to_numpy()
    if pd.api.types.is_integer_dtype(periods) and periods.is_monotonic_increasing:
        steps = np.diff(periods)
        # Codes such as 201412, 201501 are evenly spaced in time but not as numbers.
        if (steps == steps[:1]).all():
            ax.xaxis.set_major_locator(ticker.MaxNLocator("auto", steps=[1, 2, 5], integer=True))
            ax.ticklabel_format(axis="x", style="plain", useOffset=False)
            return periods.to_numpy(dtype=float)
    label_across(ax, periods)
    return np.arange(len(periods))


def _label_text(label: object) -> str:
    if isinstance(label, tuple):
        return ", ".join(map(_label_text, label))
    if isinstance(label, pd.Timestamp):
        return str(label.tz_localize(None)).removesuffix(" 00:00:00")
    return str(label)


def zero_line(ax: "Axes", vertical: bool) -> None:
    """Mark zero without stretching the scale to it, which would hide the differences shown."""
    from matplotlib.lines import Line2D

    ends = ([0, 0], [0, 1]) if vertical else ([0, 1], [0, 0])
    transform = ax.get_xaxis_transform() if vertical else ax.get_yaxis_transform()
    ax.add_artist(Line2D(*ends, transform=transform, color="0.6", linewidth=0.8, zorder=1))
