"""Aligning the user's clusters, proxies and groups with a panel's rows, entities and periods."""

from typing import Any

import numpy as np
import pandas as pd

from panelhet.core.arrays import Array
from panelhet.exceptions import PanelDataError, count_of, explained, show_some
from panelhet.panel.inputs import frames, labels
from panelhet.panel.rows.layout import Placement
from panelhet.panel.rows.sample import positions


def cluster_codes(panel: Placement, groups: Any) -> tuple[Array, str]:
    """Return the cluster of each observation, from zero (-1 if missing), and their name.

    ``groups`` is the name of a column, of an index level, of the entity or of time; a Series
    indexed by row, by entity or by period; or an array for all rows or for those used.
    """
    frame, layout = panel.source.frame, panel.layout
    for axis, name in enumerate((panel.entity_name, panel.time_name)):
        key = (panel.entities, panel.periods)[axis]
        is_key = isinstance(groups, str) and groups == name
        if is_key and (key.name is not None or not frames.has_column(frame, name)):
            return layout.observations.time if axis else layout.observations.entity, name
    if frames.is_name(groups):
        values = frames.get_column(frame, groups, "groups")
    else:
        values = frames.as_vector(groups, "groups")
    name = "groups" if getattr(values, "name", None) is None else str(values.name)
    codes, distinct = labels.factorize(pd.Series(values, dtype=values.dtype, copy=False), name)
    of_rows, seen = labels.compact(_on_rows_used(panel, values, codes, name), len(distinct))
    labels.warn_of_lookalikes(distinct[seen], name)
    remedy = "Cluster by something that each cell has one of."
    of_rows = of_rows.astype(np.intp)
    return layout.codes_by_row(panel.source, of_rows, f"The cluster {name}", remedy), name


def _on_rows_used(panel: Placement, values: Any, codes: Array, name: str) -> Array:
    """Return the code of each source row used, whatever ``values`` has one for."""
    index, layout = panel.source.frame.index, panel.layout
    has_index = isinstance(values, pd.Series)
    if values.index.equals(index) if has_index else len(values) == len(index):
        return codes[positions(layout.used)]
    if values.index.equals(panel.row_index) if has_index else len(values) == len(panel.row_index):
        return codes[layout.rows] if panel.source.averages else codes
    if not has_index:
        raise PanelDataError(
            f"{name} has {count_of(len(values), 'value')}, but the data has {len(index):,} "
            f"rows, of which {len(panel.row_index):,} are used. Pass a column's name, or a Series "
            "with an index."
        )
    return _by_label(panel, values.index, codes, name)


def _by_label(panel: Placement, given: pd.Index, codes: Array, name: str) -> Array:
    source, layout = panel.source, panel.layout
    readings = {}  # what the index may stand for: all such labels, and the codes it then gives
    if given.is_unique:
        index = source.frame.index
        at = frames.row_positions(given, index[layout.used]) if index.is_unique else None
        if at is not None and (at >= 0).all():
            readings["rows"] = index, codes[at]
        for axis, key in enumerate((source.entity, source.time)):
            at = labels.locate(given, (panel.entities, panel.periods)[axis])
            if (at >= 0).all():
                readings[key.name] = key.labels, codes[at][layout.units(axis)]
    if not readings:
        raise PanelDataError(
            f"The index of {name} ({show_some(given, 3)}) does not have a label, once, for every "
            f"row, every {panel.entity_name} or every {panel.time_name}. Make it a column of the "
            "data and pass its name."
        )
    named = {k: v for k, v in readings.items() if given.name and given.name == v[0].name}
    readings = named or readings
    readings = {k: v for k, v in readings.items() if len(v[0]) == len(given)} or readings
    first, *others = (found for _, found in readings.values())
    if not all(np.array_equal(first, other) for other in others):
        raise PanelDataError(
            f"The index of {name} could stand for {' or '.join(readings)}. Name the index, as "
            f"with .rename_axis({panel.entity_name!r}), or make {name} a column of the data."
        )
    return first


def align(panel: Placement, values: Any, axis: int, what: str) -> Any:
    """Return one value for each entity (axis 0) or period (axis 1), in their order.

    ``values`` is a column's name, or a Series or frame indexed by those units or by row.
    """
    units = (panel.entities, panel.periods)[axis]
    unit_name = (panel.entity_name, panel.time_name)[axis]
    if isinstance(values, str):
        column = frames.get_column(panel.source.frame, values, what)
        values = column.set_axis(panel.source.frame.index)
    if not isinstance(values, pd.Series | pd.DataFrame):
        raise PanelDataError(
            f"{what} must be a column's name, or a pandas Series or frame indexed by {unit_name}, "
            f"not {type(values).__name__}."
        )
    rows = _rows_used(panel, values.index, axis)
    if rows is not None:
        values = _one_for_each_unit(panel, values.iloc[rows], axis, what)
    given = values.index
    if list(given.names) != list(units.names) and set(given.names) == set(units.names):
        given = given.reorder_levels(units.names)
    if not given.is_unique:
        raise PanelDataError(
            f"{what} repeats labels of {unit_name}: "
            f"{show_some(given[given.duplicated()].unique())}. Give each one row."
        )
    with explained(f"The index of {what} cannot be matched to {unit_name}"):
        at = labels.locate(given, units)
    if (at < 0).any():
        raise PanelDataError(
            f"{what} lacks {(at < 0).sum():,} of the {len(units):,} labels of {unit_name}: "
            f"{show_some(units[at < 0])}. Its index has {show_some(given, 3)}. "
            f"Index it by {unit_name}."
        )
    aligned = values.iloc[at].set_axis(units)
    if (gaps := pd.DataFrame(aligned).isna().any(axis=1).to_numpy()).any():
        raise PanelDataError(
            f"{what} has missing values for these labels of {unit_name}: "
            f"{show_some(units[gaps])}. Fill them in, or leave these out of the data."
        )
    return aligned


def _rows_used(panel: Placement, given: pd.Index, axis: int) -> Array | None:
    """Locate the rows used in an index of rows, whose numbers must not pass for units' labels."""
    index, used = panel.source.frame.index, panel.layout.used
    if given.equals(index):
        return np.flatnonzero(used)
    units = (panel.source.entity, panel.source.time)[axis].labels
    names_units = given.name is not None and given.name == units.name
    if names_units or len(given) <= len(units) or not (given.is_unique and index.is_unique):
        return None
    at = frames.row_positions(given, index[used])
    return at if at is not None and (at >= 0).all() else None


def _one_for_each_unit(panel: Placement, values: Any, axis: int, what: str) -> Any:
    units = (panel.entities, panel.periods)[axis]
    unit_name = (panel.entity_name, panel.time_name)[axis]
    by_unit = values.groupby(panel.layout.units(axis))
    varies = (pd.DataFrame(by_unit.nunique()) > 1).any(axis=1).to_numpy()
    if varies.any():
        raise PanelDataError(
            f"{what}: the values, one for each row of the data, vary within {unit_name} "
            f"({show_some(units[varies])}). Give one for each {unit_name}, in a Series or frame "
            f"whose index is named {unit_name!r}, as groupby makes it."
        )
    return by_unit.first().set_axis(units)
