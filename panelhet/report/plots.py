"""Plots of estimates and of the fitted heterogeneity. Each takes ``ax`` and returns the figure."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from panelhet.exceptions import OptionError, PanelDataError, count_of
from panelhet.options import checked_keywords
from panelhet.report.canvas import (
    MARKERS,
    POWER_LIMITS,
    index_name,
    label_across,
    label_positions,
    panels,
    plain,
    time_axis,
    zero_line,
)
from panelhet.report.tables.digits import confidence_level
from panelhet.report.tables.table_options import Terms, match_terms

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_FACTORS = 6  # as many as fit one above another
_MOST_NAMED = 50  # points or rows that get their label
_GRAY = "0.6"


def plot_coefficients(
    numbers: Mapping[str, pd.DataFrame],
    fits: Sequence[tuple[object, bool]],
    alpha: float,
    ax: "Axes | None" = None,
) -> "Figure":
    """Plot a panel for each term of ``numbers``, with a row for each fit (name, failed)."""
    if not numbers:
        raise PanelDataError("These fits have no regressors, so there is no estimate to plot.")
    figure, axes = panels(ax, len(numbers), (5.6, 1.3 + 0.3 * len(fits)))
    names = [f"{name} (not converged)" if failed else name for name, failed in fits]
    faces = ["white" if failed else "C0" for _, failed in fits]
    rows = np.arange(len(fits))
    left = axes[0].get_position().x0
    for panel, (term, frame) in zip(axes, numbers.items(), strict=True):
        panel.hlines(rows, frame["lower"], frame["upper"], color="C0")
        for row in rows[np.isinf(frame["upper"] - frame["lower"])]:
            panel.axhline(row, color="C0", linestyle=":")  # an interval without bounds
        panel.scatter(frame["estimate"], rows, facecolors=faces, edgecolors="C0", zorder=3)
        panel.set_ylim(len(fits) - 0.5, -0.5)
        zero_line(panel, vertical=True)
        label_positions(panel.yaxis, names, len(names))
        panel.tick_params(axis="y", length=0, labelleft=np.isclose(panel.get_position().x0, left))
        panel.locator_params(axis="x", nbins=5)
        panel.ticklabel_format(axis="x", scilimits=POWER_LIMITS, useOffset=False)
        panel.grid(axis="y", color="0.92")
        panel.set_axisbelow(True)
        panel.set_title(plain(term, 36))
        panel.set_xlabel(plain(f"Estimate and {confidence_level(alpha)} interval"))
    return figure


@checked_keywords
def plot_sensitivity(
    frame: pd.DataFrame, term: Terms | None = None, ax: "Axes | None" = None
) -> "Figure":
    """Plot estimates and their intervals against the number of factors.

    There is a line for each number of proxies. A hollow marker is a fit that did not converge,
    and a gap is one that the panel is too small for.

    Parameters
    ----------
    frame : pandas.DataFrame
        What a model's ``sensitivity`` method returned, or some of its rows.
    term : str or list of str, optional
        The terms to plot, each on a scale of its own. By default, all.
    ax : matplotlib.axes.Axes, optional
        Where to draw. Several terms divide its area among them.

    Returns
    -------
    matplotlib.figure.Figure
    """
    needed = ["n_factors", "term", "estimate", "lower", "upper", "converged"]
    if not isinstance(frame, pd.DataFrame) or not set(needed) <= set(frame.columns):
        raise OptionError(
            f"Give the frame that model.sensitivity() returns, with columns {', '.join(needed)}."
        )
    terms = list(frame["term"].dropna().unique())
    terms = terms if term is None else match_terms("term", term, terms)
    if not frame["estimate"][frame["term"].isin(terms)].notna().any():
        raise PanelDataError("There is no estimate to plot. The frame's notes may say why.")
    across, series = "n_factors", "n_proxies" if "n_proxies" in frame else None
    if series and frame[across].nunique() <= 1 < frame[series].nunique():
        across, series = series, across
    figure, axes = panels(ax, len(terms), (6.4, 3.8))
    for panel, name in zip(axes, terms, strict=True):
        _draw_sensitivity(panel, frame[frame["term"] == name], across, series)
        panel.set_title(plain(name, 36))
    if series and frame[series].notna().any():
        title = series.removeprefix("n_").capitalize()
        axes[-1].legend(title=title, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def _draw_sensitivity(ax: "Axes", frame: pd.DataFrame, across: str, series: str | None) -> None:
    codes, settings = pd.factorize(frame[across], sort=True, use_na_sentinel=False)
    failed = frame["converged"].isin([False]) & frame["estimate"].notna()
    frame = frame.assign(position=codes, failed=failed.to_numpy()).sort_values("position")
    lines = list(frame.groupby(series, dropna=False)) if series else [("", frame)]
    for number, (setting, line) in enumerate(lines):
        # Side by side, so that the intervals of one setting do not hide each other.
        x = line["position"] + (number - (len(lines) - 1) / 2) * min(0.12, 0.6 / len(lines))
        color, marker = f"C{number}", MARKERS[number % len(MARKERS)]
        ax.vlines(x, line["lower"], line["upper"], color=color, alpha=0.6)
        ax.plot(x, line["estimate"], color=color, marker=marker, lw=1, label=plain(setting))
        hollow = line["failed"]
        ax.plot(x[hollow], line["estimate"][hollow], marker, color=color, mfc="white")
    zero_line(ax, vertical=False)
    label_across(ax, settings)
    key = " (hollow: not converged)" if failed.any() else ""
    ax.set(xlabel=f"Number of {across.removeprefix('n_')}{key}", ylabel="Estimate and interval")
    ax.set_xlim(-0.5, len(settings) - 0.5)
    ax.ticklabel_format(axis="y", scilimits=POWER_LIMITS, useOffset=False)


def plot_singular_values(
    values: pd.Series, n_factors: int | None = None, ax: "Axes | None" = None
) -> "Figure":
    """Plot singular values by rank, with a line after the ``n_factors`` that were fitted."""
    _require(values, "singular values")
    figure, (ax,) = panels(ax)
    ax.plot(values.index, values.to_numpy(), marker="o", markersize=4, linewidth=1, clip_on=False)
    if n_factors:
        label = f"{count_of(n_factors, 'factor')} fitted"
        ax.axvline(n_factors + 0.5, color=_GRAY, linestyle="--", linewidth=1, label=label)
        ax.legend(frameon=False, loc="upper right")
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="Rank", ylabel="Singular value", ylim=(0, None))
    return figure


def plot_factors(factors: pd.DataFrame, ax: "Axes | None" = None) -> "Figure":
    """Plot the leading factors over time, one above another."""
    _require(factors, "factors")
    shown = factors.iloc[:, :_MOST_FACTORS]
    figure, axes = panels(ax, shown.shape[1], (7.0, 0.8 + 1.8 / shown.shape[1]), across=1)
    for panel, (name, values) in zip(axes, shown.items(), strict=True):
        panel.plot(time_axis(panel, factors.index), values.to_numpy(dtype=float), linewidth=1.2)
        panel.axhline(0, color=_GRAY, linewidth=0.8, zorder=1)
        panel.set_ylabel(_column_name("Factor", name))
    for panel in axes[:-1]:
        panel.sharex(axes[-1])
        panel.tick_params(labelbottom=False)
        panel.xaxis.get_offset_text().set_visible(False)
        panel.set_xlabel("")
    figure.align_ylabels(axes)
    if shown.shape[1] < factors.shape[1]:
        axes[0].set_title(f"The first {shown.shape[1]} of {factors.shape[1]} factors")
    return figure


def plot_groups(proxies: pd.DataFrame, groups: pd.Series, ax: "Axes | None" = None) -> "Figure":
    """Plot units by their first two proxies, each joined to the centre of its group.

    With one proxy, each group has a row of its own.
    """
    _require(proxies, "proxies")
    groups = groups.reindex(proxies.index).dropna()
    _require(groups, "groups")
    figure, (ax,) = panels(ax, size=(6.4, 5.2))
    from matplotlib.collections import LineCollection

    points = proxies.loc[groups.index].iloc[:, :2].to_numpy(dtype=float)
    codes = pd.factorize(groups)[0]
    centres = pd.DataFrame(points).groupby(codes).mean().to_numpy()
    # Colours cycle along the first proxy, so that groups near each other differ.
    ranks = centres[:, 0].argsort().argsort()
    names = [_column_name("Proxy", name) for name in proxies.columns[:2]]
    if proxies.shape[1] == 1:
        points = np.column_stack([points, ranks[codes] + 1])
        centres = np.column_stack([centres, ranks + 1])
        names.append("Group, in order of its mean")
        ax.locator_params(axis="y", integer=True)
    colors = [f"C{rank % 10}" for rank in ranks[codes]]
    many = len(points) > 5000
    spokes = list(np.stack([points, centres[codes]], axis=1))
    ax.add_collection(LineCollection(spokes, colors=colors, linewidths=1, rasterized=many))
    size = np.clip(3000 / len(points), 2, 24)
    ax.scatter(
        points[:, 0], points[:, 1], s=size, c=colors, linewidths=0, zorder=3, rasterized=many
    )
    ax.margins(0.08)
    ax.set(xlabel=names[0], ylabel=names[1])
    title = f"{len(centres):,} groups"
    if proxies.shape[1] > 2:
        title += f", seen in the first 2 of {proxies.shape[1]} proxies"
    ax.set_title(title)
    if len(points) <= _MOST_NAMED:
        _name_points(ax, points, groups.index)
    return figure


def _name_points(ax: "Axes", points: np.ndarray, labels: pd.Index) -> None:
    """Name the points that have room, from the outermost inwards."""
    from matplotlib.transforms import Bbox

    ax.autoscale_view()
    pixels = ax.transData.transform(points)
    taken = [Bbox([pixel - 2, pixel + 2]) for pixel in pixels]
    for unit in np.argsort(-np.linalg.norm(pixels - pixels.mean(axis=0), axis=1)):
        name = ax.annotate(
            plain(labels[unit], 30), points[unit], (3, 3), textcoords="offset points", fontsize=7
        )
        box = name.get_window_extent()
        if box.count_overlaps(taken[:unit] + taken[unit + 1 :]):
            name.remove()
        else:
            taken.append(box)


def plot_heterogeneity(values: pd.DataFrame, ax: "Axes | None" = None) -> "Figure":
    """Plot an entity by period frame as a heat map, gray where a cell is missing."""
    _require(values, "fitted heterogeneity")
    named = len(values) <= _MOST_NAMED
    figure, (ax,) = panels(ax, size=(8.0, max(4.5, 0.13 * len(values) + 1) if named else 5.5))
    cells = values.to_numpy(dtype=float, na_value=np.nan)
    # A few extreme cells must not wash out the rest; the colour bar's points show the clipping.
    low, high = np.nanpercentile(cells, [0.5, 99.5])
    if low == high:
        low, high = np.nanmin(cells), np.nanmax(cells)
    diverging = low < 0 < high
    if diverging:
        low, high = -max(-low, high), max(-low, high)
    colors = "RdBu_r" if diverging else "viridis"
    image = ax.imshow(cells, colors, aspect="auto", interpolation="nearest", vmin=low, vmax=high)
    ax.set_facecolor("0.75")
    ax.figure.colorbar(image, ax=ax, label="Fitted heterogeneity", extend="both", aspect=30)
    label_across(ax, values.columns)
    inches = ax.get_position().height * ax.figure.bbox.height / ax.figure.dpi
    label_positions(ax.yaxis, values.index, max(int(inches * (9 if named else 3)), 2))
    ax.tick_params(axis="y", labelsize=7)
    ax.set(xlabel=index_name(values.columns, "Period"), ylabel=index_name(values.index, "Entity"))
    return figure


def _column_name(kind: str, name: object) -> str:
    return plain(name if isinstance(name, str) else f"{kind} {name}", 30)


def _require(values: pd.Series | pd.DataFrame, what: str) -> None:
    if not values.notna().to_numpy().any():
        raise PanelDataError(f"This fit has no {what} to plot.")
