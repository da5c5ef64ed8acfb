"""A panel: its numbers, its labels, and the way back to the user's rows."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from panelhet.core.arrays import Array
from panelhet.core.grid import Grid
from panelhet.exceptions import PanelDataError
from panelhet.panel import frames, keys, matching, state
from panelhet.panel.array_design import ArrayDesign, exog_frame
from panelhet.panel.coding import INTERCEPT
from panelhet.panel.formula_design import FormulaDesign
from panelhet.panel.labels import recode
from panelhet.panel.lagged_outcome import columns_lagging_outcome
from panelhet.panel.layout import Layout
from panelhet.panel.sample import Sample, Source, no_rows_left


class NewRows(NamedTuple):
    """Rows to predict: (n, K) regressors, positions in the grid (-1 if none), and the index."""

    x: Array
    entity_positions: Array
    period_positions: Array
    row_index: pd.Index


@dataclass(frozen=True, eq=False)
class Panel:
    """The data of a model, with entities in sorted order and periods in time order.

    Attributes
    ----------
    grid : Grid
    outcome_name : str
    terms : dict
        The positions in ``grid.x`` of each term's columns.
    references : dict
        The reference category of each categorical that has one.
    missing : {"drop", "raise"}
    left_out : dict
        The number of the user's rows left out, by reason.
    """

    grid: Grid = field(repr=False)
    outcome_name: str
    terms: dict[str, list[int]]
    references: dict[str, str]
    missing: str
    left_out: dict[str, int]
    source: Source = field(repr=False)
    layout: Layout = field(repr=False)
    design: FormulaDesign | ArrayDesign = field(repr=False)

    @property
    def entity_name(self) -> str:
        return self.source.entity.name

    @property
    def time_name(self) -> str:
        return self.source.time.name

    @property
    def weights_name(self) -> str | None:
        return self.source.weights_name

    @property
    def formula(self) -> str | None:
        return self.design.text if isinstance(self.design, FormulaDesign) else None

    @property
    def n_aggregated(self) -> int | None:
        """The number of source rows behind the cells, if those are means."""
        return len(self.layout.cells) if self.source.aggregates else None

    @cached_property
    def entities(self) -> pd.Index:
        return _labels(self.source.entity, self.layout.entities)

    @cached_property
    def periods(self) -> pd.Index:
        return _labels(self.source.time, self.layout.periods)

    @cached_property
    def period_steps(self) -> Array:
        """Each period's position on the calendar, from zero; 0, 1, 2, ... if there is none."""
        if self.source.time.steps is None:
            return np.arange(len(self.layout.periods))
        steps = self.source.time.steps[self.layout.periods]
        return steps - steps[0]

    @cached_property
    def row_cells(self) -> Array:
        """The flat position in the grid of each row of `row_index`."""
        layout = self.layout
        return np.flatnonzero(layout.observed()) if self.source.aggregates else layout.cells

    @cached_property
    def row_index(self) -> pd.Index:
        """The index of the rows used; of the cells, by entity and period, if those are means."""
        if not self.source.aggregates:
            index, used = self.source.frame.index, self.layout.used
            return index.copy() if used.all() else index[used]
        return pd.MultiIndex(
            [self.entities.to_flat_index(), self.periods.to_flat_index()],
            np.divmod(self.row_cells, self.layout.shape[1]),
            names=[self.entity_name, self.time_name],
            verify_integrity=False,
        )

    @cached_property
    def lagged_outcome(self) -> tuple[str, ...]:
        """The regressors that hold a lag of the outcome, by the formula or by their values."""
        with np.errstate(all="ignore"):
            found = set(columns_lagging_outcome(self.grid))
        if isinstance(self.design, FormulaDesign):
            for term in self.design.formula.terms_lagging_outcome(self.design.columns):
                found.update(self.terms[term])
        return tuple(self.grid.names[k] for k in sorted(found))

    def rows(self, values: Array) -> Array:
        """Turn an (..., N, T) array into (..., rows), in the order of `row_index`."""
        return values.reshape(*values.shape[:-2], self.layout.size).take(self.row_cells, axis=-1)

    def keep(self, cells: Array, reason: str) -> Panel:
        """Leave out the rows outside an (N, T) mask, and count them under ``reason``."""
        stays = np.broadcast_to(cells, self.layout.shape).ravel()[self.layout.cells]
        if stays.all():
            return self
        count = self.left_out.get(reason, 0) + int(np.count_nonzero(~stays))
        left_out = {**self.left_out, reason: count}
        if not stays.any():
            raise no_rows_left(left_out)
        used = self.layout.used.copy()
        used[used] = stays
        layout = Layout.of(self.source, used)
        panel = replace(self, left_out=left_out, layout=layout)
        if isinstance(self.design, FormulaDesign) and self.design.learns:
            return panel._read_again(self.design)
        grid = self.grid.take(
            np.searchsorted(self.layout.entities, layout.entities),
            np.searchsorted(self.layout.periods, layout.periods),
        )
        observed = layout.observed().reshape(layout.shape)
        if not observed.all():
            weights = np.where(observed, 1.0 if grid.weights is None else grid.weights, 0)
            y, x = (np.where(observed, values, 0) for values in (grid.y, grid.x))
            grid = Grid(y, x, weights, grid.names)
        return replace(panel, grid=grid)

    def _read_again(self, design: FormulaDesign) -> Panel:
        sample = Sample(self.source, "raise", self.layout.used)
        evaluated = design.evaluate(sample)
        coding = evaluated.learnt.coding
        grid = self.layout.fill(self.source, evaluated.y, evaluated.columns(sample), coding.names)
        design = replace(design, learnt=evaluated.learnt)
        return replace(
            self, grid=grid, terms=coding.terms, references=coding.references, design=design
        )

    def with_intercept(self) -> Panel:
        """Return the same sample with a first column named Intercept."""
        design, grid, terms = self.design, self.grid, self.terms
        others = list(range(len(grid.names)))
        if isinstance(design, FormulaDesign):
            if design.intercept != "absorbed" and terms.get(INTERCEPT) == [0]:
                return self
            if design.intercept == "as written" and design.learns:  # it has one dummy too many
                return self._read_again(replace(design, intercept="added"))
            design = design.with_intercept()
        else:
            others = [k for k in others if not np.array_equal(grid.x[k], grid.observed)]
            design = replace(design, chosen=(None, *(design.chosen[k] for k in others)))
        names = (INTERCEPT, *(grid.names[k] for k in others))
        if INTERCEPT in names[1:]:
            raise PanelDataError(f"A regressor is named {INTERCEPT!r}. Give it another name.")
        x = np.stack([grid.observed, *(grid.x[k] for k in others)], dtype=np.float64)
        moved = {t: [others.index(k) + 1 for k in at] for t, at in terms.items() if at[0] in others}
        grid = Grid(grid.y, x, grid.weights, names)
        return replace(self, grid=grid, terms={INTERCEPT: [0], **moved}, design=design)

    def cluster_codes(self, groups: Any) -> tuple[Array, str]:
        """Return each cell's cluster, from zero (-1 if unobserved or missing), and their name.

        ``groups`` is the name of a column, of an index level, of the entity or of time; a Series
        indexed by row, by entity or by period; or an array for all rows or for those used.
        """
        return matching.cluster_codes(self, groups)

    def align(self, values: Any, axis: int, what: str) -> Any:
        """Return one value for each entity (axis 0) or period (axis 1), in their order.

        ``values`` is a column's name, or a Series or frame indexed by those units or by row.
        """
        return matching.align(self, values, axis, what)

    def new_rows(self, data: Any, *, entity: Any = None, time: Any = None) -> NewRows:
        """Read rows to predict: a frame, or for a panel made of arrays, their ``exog``.

        A row of ``x`` is NaN if one of its inputs is missing. ``entity`` and ``time`` default to
        the columns, or the index levels, that the fit used.
        """
        source, layout, design = self.source, self.layout, self.design
        if isinstance(design, FormulaDesign):
            frame = frames.as_frame(data)
        else:
            frame, has_index = exog_frame(data)
            keyed = [key for key in (entity, time) if isinstance(key, pd.Series | pd.DataFrame)]
            if keyed and not has_index and len(keyed[0]) == len(frame):
                frame.index = keyed[0].index
        entity = keys.new_columns(frame, source.entity, entity, "entity")
        time = keys.new_columns(frame, source.time, time, "time")
        if isinstance(design, FormulaDesign):
            x = design.new_regressors(frame, source, layout.used, entity, time)
        else:
            x = design.new_regressors(frame, by_name=hasattr(data, "columns") or type(data) is dict)
        if x.shape[1] != len(self.grid.names):
            raise PanelDataError(
                f"The new rows give {x.shape[1]} regressors, but the fit had "
                f"{len(self.grid.names)}."
            )
        absent = np.full(len(frame), -1)
        i = absent if entity is None else keys.extend_entities(source.entity, entity)
        t = absent if time is None else keys.locate_periods(source.time, time)
        return NewRows(x, _in_grid(i, layout.entities), _in_grid(t, layout.periods), frame.index)

    def to_state(self) -> dict[str, Any]:
        """Return the panel as plain values, lists, dicts and numeric arrays."""
        return state.to_state(self)

    @classmethod
    def from_state(cls, saved: dict[str, Any]) -> Panel:
        """Restore what `to_state` returned."""
        return cls(**state.fields_from_state(saved))


def _labels(key: keys.Key, codes: Array) -> pd.Index:
    labels = key.labels.take(codes)
    return labels.remove_unused_levels() if isinstance(labels, pd.MultiIndex) else labels


def _in_grid(codes: Array, kept: Array) -> Array:
    new_codes = np.full(max(codes.max(initial=0), kept[-1]) + 1, -1)
    new_codes[kept] = np.arange(len(kept))
    return recode(codes, new_codes).astype(np.intp)
