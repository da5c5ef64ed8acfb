"""A panel: its numbers, and the regressors that give those of other samples and new rows."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from panelhet.core.absorbed import Absorbed
from panelhet.core.arrays import Array
from panelhet.core.grid import Grid
from panelhet.exceptions import PanelDataError
from panelhet.panel.absorption import AbsorbedTerms, NewTerm
from panelhet.panel.array_regressors import ArrayRegressors, exog_frame, with_keys
from panelhet.panel.extra_effects import trends_on_grid
from panelhet.panel.formula.regressors import FormulaRegressors
from panelhet.panel.formula.scope import NewData
from panelhet.panel.formula.terms import INTERCEPT
from panelhet.panel.inputs import frames
from panelhet.panel.inputs.labels import recode
from panelhet.panel.lagged_outcome import columns_lagging_outcome
from panelhet.panel.rows import alignment, keys
from panelhet.panel.rows.layout import Layout
from panelhet.panel.rows.placement import Placement
from panelhet.panel.rows.sample import Sample, no_rows_left


class NewRows(NamedTuple):
    """Rows to predict: (n, K) regressors, positions in the grid (-1 if none), and the index."""

    x: Array
    entity_positions: Array
    period_positions: Array
    row_index: pd.Index


@dataclass(frozen=True, eq=False)
class Panel(Placement):
    """The data of a model."""

    grid: Grid = field(repr=False)
    outcome_name: str
    terms: dict[str, list[int]]  # the positions in grid.x of each term's columns
    references: dict[str, str]  # the reference category of each categorical that has one
    missing: str  # "drop" or "raise"
    left_out: dict[str, int]  # the number of the user's rows left out, by reason
    design: FormulaRegressors | ArrayRegressors = field(repr=False)
    trends: int = 0
    absorbed_terms: AbsorbedTerms | None = field(default=None, repr=False)
    # For each series of event dummies, the name of each period's column; None at a reference.
    events: dict[str, dict[int, str | None]] = field(default_factory=dict)
    event_notes: tuple[str, ...] = ()
    absorb_notes: tuple[str, ...] = ()

    @property
    def notes(self) -> tuple[str, ...]:
        """Sentences for the summary, on how the terms were read."""
        with_trends = (
            "Beside trends, a line in event time is identified only by taking the effect to be "
            "flat beyond the window's ends, or zero at two references. Try other windows.",
        )
        return (
            self.event_notes + with_trends * bool(self.events and self.trends) + self.absorb_notes
        )

    @property
    def absorb(self) -> str | None:
        """The absorbed terms, as typed."""
        return None if self.absorbed_terms is None else self.absorbed_terms.text

    @property
    def absorbs_constant(self) -> bool:
        """Whether trends or absorbed categories take the place of an intercept."""
        return any(term.values is None for term in self.grid.absorbed)

    @property
    def period_steps(self) -> Array:
        return self.grid.calendar - self.grid.calendar[0]

    @property
    def formula(self) -> str | None:
        return self.design.text if isinstance(self.design, FormulaRegressors) else None

    @cached_property
    def lagged_outcome(self) -> tuple[str, ...]:
        """The regressors that hold a lag of the outcome, by the formula or by their values."""
        with np.errstate(all="ignore"):
            found = set(columns_lagging_outcome(self.grid))
        if isinstance(self.design, FormulaRegressors):
            for term in self.design.formula.terms_lagging_outcome(self.design.scope.columns):
                found.update(self.terms[term])
        return tuple(self.grid.names[k] for k in sorted(found))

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
        if isinstance(self.design, FormulaRegressors) and self.design.learns:
            return panel.read_again(self.design)
        grid = self.grid.take(
            np.searchsorted(self.layout.entities, layout.entities),
            np.searchsorted(self.layout.periods, layout.periods),
        )
        observed = layout.observed()
        if not observed.all():
            weights = np.where(observed, 1.0 if grid.weights is None else grid.weights, 0)
            grid = replace(grid.mapped(lambda a: np.where(observed, a, 0)), weights=weights)
        return replace(panel, grid=replace(grid, absorbed=self._absorbed(layout)))

    def _absorbed(self, layout: Layout) -> tuple[Absorbed, ...]:
        """Read the absorbed terms on the rows used: transforms and codes depend on those."""
        terms = trends_on_grid(self.trends, self.source, layout)
        if self.absorbed_terms is None:
            return terms
        return terms + self.absorbed_terms.read(self._sample(layout)).on_grid(layout)

    def _sample(self, layout: Layout) -> Sample:
        return Sample(self.source, "raise", layout.used)

    def read_again(self, design: FormulaRegressors) -> Panel:
        """Evaluate a design, which has kept its inputs, on the rows used."""
        evaluated = design.evaluate(self._sample(self.layout))
        coding = evaluated.learnt.coding
        grid = replace(evaluated.grid(self.layout), absorbed=self._absorbed(self.layout))
        design = replace(design, learnt=evaluated.learnt)
        return replace(
            self,
            grid=grid,
            terms=coding.terms,
            references=coding.references,
            design=design,
            events=coding.events,
            event_notes=evaluated.notes,
        )

    def with_intercept(self) -> Panel:
        """Return the same sample with a first column named Intercept, unless that is absorbed."""
        if self.absorbs_constant:
            return self
        design, grid, terms = self.design, self.grid, self.terms
        others = list(range(len(grid.names)))
        if isinstance(design, FormulaRegressors):
            if design.intercept != "absorbed" and terms.get(INTERCEPT) == [0]:
                return self
            if design.intercept == "as written" and design.learns:  # it has one dummy too many
                return self.read_again(replace(design, intercept="added"))
            design = design.with_intercept()
        else:
            others = [k for k in others if not np.array_equal(grid.x[k], grid.observed)]
            design = replace(design, chosen=(None, *(design.chosen[k] for k in others)))
        names = (INTERCEPT, *(grid.names[k] for k in others))
        if INTERCEPT in names[1:]:
            raise PanelDataError(f"A regressor is named {INTERCEPT!r}. Give it another name.")
        x = np.stack([grid.observed, *(grid.x[k] for k in others)], dtype=np.float64)
        moved = {t: [others.index(k) + 1 for k in at] for t, at in terms.items() if at[0] in others}
        instruments = grid.instruments and replace(
            grid.instruments,
            endogenous=tuple(others.index(k) + 1 for k in grid.instruments.endogenous),
        )
        grid = replace(grid, x=x, names=names, instruments=instruments)
        return replace(self, grid=grid, terms={INTERCEPT: [0], **moved}, design=design)

    cluster_codes = alignment.cluster_codes
    align = alignment.align

    def new_rows(self, data: Any, *, entity: Any = None, time: Any = None) -> NewRows:
        """Read rows to predict: a frame, or for a panel made of arrays, their ``exog``.

        A row of ``x`` is NaN if one of its inputs is missing. ``entity`` and ``time`` default to
        the columns, or the index levels, that the fit used.
        """
        source, layout, design = self.source, self.layout, self.design
        new = frame, entity, time = self._new_data(data, entity, time)
        if isinstance(design, FormulaRegressors):
            x = design.new_regressors(new, source, layout.used)
        else:
            x = design.new_regressors(frame, by_name=_has_names(data))
        if x.shape[1] != len(self.grid.names):
            raise PanelDataError(
                f"The new rows give {x.shape[1]} regressors, but the fit had "
                f"{len(self.grid.names)}."
            )
        absent = np.full(len(frame), -1)
        i = absent if entity is None else keys.extend_entities(source.entity, entity)
        t = absent if time is None else keys.locate_periods(source.time, time)
        return NewRows(x, _in_grid(i, layout.entities), _in_grid(t, layout.periods), frame.index)

    def new_absorbed(
        self, data: Any, *, entity: Any = None, time: Any = None
    ) -> tuple[NewTerm | None, ...]:
        """Read, for each of ``grid.absorbed``, what entity and period do not tell of new rows.

        That is None unless the term `varies_by_cell`. Then it is the rows' codes among its
        ``cell_codes`` (-1 if unknown) and their values (NaN if missing), each None if it has none.
        """
        absorbed = self.grid.absorbed
        if self.absorbed_terms is None or not any(term.varies_by_cell for term in absorbed):
            return (None,) * len(absorbed)
        new = self._new_data(data, entity, time)
        if isinstance(self.design, ArrayRegressors):
            frame = new.frame if _has_names(data) else self.design.named(new.frame)
            new = NewData(with_keys(frame, self.source, new.entity, new.time), new.entity, new.time)
        n_trends = self.trends and self.trends + 1
        reading = self.absorbed_terms.read(self._sample(self.layout))
        return (None,) * n_trends + (*reading.in_new_rows(absorbed[n_trends:], self.layout, new),)

    def _new_data(self, data: Any, entity: Any, time: Any) -> NewData:
        if isinstance(self.design, FormulaRegressors):
            frame = frames.as_frame(data)
        else:
            frame, has_index = exog_frame(data)
            keyed = [key for key in (entity, time) if isinstance(key, pd.Series | pd.DataFrame)]
            if keyed and not has_index and len(keyed[0]) == len(frame):
                frame.index = keyed[0].index
        entity = keys.new_columns(frame, self.source.entity, entity, "entity")
        return NewData(frame, entity, keys.new_columns(frame, self.source.time, time, "time"))


def _has_names(data: Any) -> bool:
    return hasattr(data, "columns") or type(data) is dict


def _in_grid(codes: Array, kept: Array) -> Array:
    new_codes = np.full(max(codes.max(initial=0), kept[-1]) + 1, -1)
    new_codes[kept] = np.arange(len(kept))
    return recode(codes, new_codes).astype(np.intp)
