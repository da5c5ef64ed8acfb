"""A panel: its numbers, and the regressors that give those of other samples and new rows."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from panelhet.core.absorbed import Absorbed
from panelhet.core.arrays import Array
from panelhet.core.sample import Sample
from panelhet.exceptions import PanelDataError
from panelhet.panel.absorption import AbsorbedTerms, NewTerm, entity_trends
from panelhet.panel.array_regressors import ArrayRegressors, exog_frame, with_keys
from panelhet.panel.collinearity import (
    COLLINEAR,
    check_instrument_count,
    describe_dropped,
    independent_columns,
)
from panelhet.panel.formula.categories import Categories
from panelhet.panel.formula.regressors import FormulaRegressors
from panelhet.panel.formula.scope import NewData
from panelhet.panel.formula.terms import INTERCEPT
from panelhet.panel.inputs import frames
from panelhet.panel.inputs.labels import recode
from panelhet.panel.lagged_outcome import columns_lagging_outcome
from panelhet.panel.rows import alignment, keys
from panelhet.panel.rows.layout import Layout, Placement
from panelhet.panel.rows.sample import RowSelection, no_rows_left


class NewRows(NamedTuple):
    """Rows to predict: (n, K) regressors, positions in the sample (-1 if none), and the index."""

    x: Array
    entity_positions: Array
    period_positions: Array
    row_index: pd.Index


@dataclass(frozen=True, eq=False)
class Panel(Placement):
    """The data of a model."""

    sample: Sample = field(repr=False)
    outcome_name: str
    terms: dict[str, list[int]]  # the positions in sample.x of each term's columns
    references: dict[str, str]  # the reference category of each categorical that has one
    missing: str  # "drop" or "raise"
    left_out: dict[str, int]  # the number of the user's rows left out, by reason
    regressors: FormulaRegressors | ArrayRegressors = field(repr=False)
    trends: int = 0
    absorbed_terms: AbsorbedTerms | None = field(default=None, repr=False)
    # For each series of event dummies, the name of each period's column; None at a reference.
    events: dict[str, dict[int, str | None]] = field(default_factory=dict)
    event_notes: tuple[str, ...] = ()
    absorb_notes: tuple[str, ...] = ()
    effects: str = "twoway"  # the additive effects beside which a column must vary
    collinear: str = "raise"  # or "drop"
    dropped: dict[str, str] = field(default_factory=dict)  # why each column was left out

    @property
    def notes(self) -> tuple[str, ...]:
        """Sentences for the summary, on how the terms were read."""
        with_trends = (
            "Beside trends, a line in event time is identified only by taking the effect to be "
            "flat beyond the window's ends, or zero at two references. Try other windows.",
        )
        of_events = self.event_notes + with_trends * bool(self.events and self.trends)
        return of_events + self.absorb_notes + describe_dropped(self.dropped)

    @property
    def absorb(self) -> str | None:
        """The absorbed terms, as typed."""
        return None if self.absorbed_terms is None else self.absorbed_terms.text

    @property
    def period_steps(self) -> Array:
        return self.sample.calendar - self.sample.calendar[0]

    @property
    def formula(self) -> str | None:
        return self.regressors.text if isinstance(self.regressors, FormulaRegressors) else None

    @cached_property
    def lagged_outcome(self) -> tuple[str, ...]:
        """The regressors that hold a lag of the outcome, by the formula or by their values."""
        with np.errstate(all="ignore"):
            found = set(columns_lagging_outcome(self.sample))
        if isinstance(read := self.regressors, FormulaRegressors):
            for term in read.formula.terms_lagging_outcome(read.scope.columns):
                found.update(self.terms.get(term, []))
        return tuple(self.sample.names[k] for k in sorted(found))

    @property
    def categories(self) -> dict[str, Categories]:
        """The categorical factors that are terms of their own, and have all their columns."""
        if not isinstance(self.regressors, FormulaRegressors):
            return {}
        design = self.regressors.design_on(self.source, self.layout.used)
        if design is None:
            return {}
        whole = [t for t, at in self.terms.items() if len(at) == len(design.coding.terms[t])]
        return {name: found for name, found in design.categories.items() if name in whole}

    def keep(self, rows: Array, reason: str) -> Panel:
        """Keep a mask of the cells, or of the observations; count the rest under ``reason``."""
        stays = rows[self.layout.rows] if len(rows) == self.sample.nobs else rows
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
        if isinstance(self.regressors, FormulaRegressors) and self.regressors.learns:
            # A category may have lost its last row, and center() must learn from the rows used.
            return panel._read_again(self.regressors).settled()
        if self.layout.shares_cells:
            sample = self.sample.take_observations(self.layout.observations.select(stays))
        else:
            sample = self.sample.take(self.sample.index.select(rows))
        return replace(panel, sample=sample.with_absorbed(self._absorbed(layout))).settled()

    def by_observation(self) -> Sample:
        """Return the sample by observation, with its absorbed terms in the order written."""
        if not self.layout.shares_cells:
            return self.sample
        return replace(self.sample.by_observation(), absorbed=self._absorbed(self.layout))

    def _absorbed(self, layout: Layout) -> tuple[Absorbed, ...]:
        """Read the absorbed terms on the rows used: transforms and codes depend on those."""
        terms = entity_trends(self.trends, self.source, layout)
        if self.absorbed_terms is None:
            return terms
        return terms + self.absorbed_terms.read(self._selection(layout)).in_sample(layout)

    def _selection(self, layout: Layout) -> RowSelection:
        return RowSelection(self.source, "raise", layout.used)

    def _read_again(self, regressors: FormulaRegressors) -> Panel:
        evaluated = regressors.evaluate(self._selection(self.layout))
        coding = evaluated.design.coding
        return replace(
            self,
            sample=evaluated.in_sample(self.layout).with_absorbed(self._absorbed(self.layout)),
            terms=coding.terms,
            references=coding.references,
            regressors=replace(regressors, design=evaluated.design),
            events=coding.events,
            event_notes=evaluated.notes,
            dropped={},
        )

    def settled(self) -> Panel:
        """Apply ``collinear`` to the rows used, and refuse too few instruments."""
        panel = self.without_collinear() if self.collinear == "drop" else self
        check_instrument_count(panel.sample, panel.dropped)
        return panel

    def without_collinear(self) -> Panel:
        """Leave out the empty, absorbed and collinear columns, later ones first."""
        sample, dropped = independent_columns(self.sample, self.effects)
        position = {self.sample.names.index(name): k for k, name in enumerate(sample.names)}
        terms = {t: [position[k] for k in at if k in position] for t, at in self.terms.items()}
        # A collinear dummy that is left out is one more reference.
        events = {
            title: {
                period: None if name in dropped else name
                for period, name in series.items()
                if dropped.get(name or "", COLLINEAR) == COLLINEAR
            }
            for title, series in self.events.items()
        }
        return replace(
            self,
            sample=sample,
            terms={term: at for term, at in terms.items() if at},
            events={title: series for title, series in events.items() if any(series.values())},
            dropped=self.dropped | dropped,
        )

    def with_intercept(self) -> Panel:
        """Turn a formula's panel, read beside effects, into that of pooled OLS."""
        assert isinstance(self.regressors, FormulaRegressors)
        # Trends or absorbed categories take the place of an intercept.
        absorbed = *self.sample.absorbed, *self.sample.absorbed_in_cells
        if any(term.values is None for term in absorbed) or INTERCEPT in self.terms:
            return self
        sample = self.sample
        instruments = sample.instruments and replace(
            sample.instruments, endogenous=tuple(k + 1 for k in sample.instruments.endogenous)
        )
        x = np.vstack([np.ones(sample.nobs), sample.x])
        names, deviations = (INTERCEPT, *sample.names), sample.deviations
        deviations = None if deviations is None else np.insert(deviations, 1, 0.0, axis=0)
        return replace(
            self,
            sample=replace(
                sample, x=x, names=names, instruments=instruments, deviations=deviations
            ),
            terms={INTERCEPT: [0]} | {t: [k + 1 for k in at] for t, at in self.terms.items()},
            regressors=replace(self.regressors, intercept="added", design=None),
            effects="none",
        )

    cluster_codes = alignment.cluster_codes
    align = alignment.align

    def new_rows(self, data: Any, *, entity: Any = None, time: Any = None) -> NewRows:
        """Read rows to predict: a frame, or for a panel made of arrays, their ``exog``.

        A row of ``x`` is NaN if one of its inputs is missing. ``entity`` and ``time`` default to
        the columns, or the index levels, that the fit used.
        """
        source, layout, regressors = self.source, self.layout, self.regressors
        new = frame, entity, time = self._new_data(data, entity, time)
        if isinstance(regressors, FormulaRegressors):
            columns = regressors.new_regressors(new, source, layout.used)
        else:
            columns = regressors.new_regressors(frame, by_name=_has_names(data))
        x = np.empty((len(frame), len(self.sample.names)))
        for k, name in enumerate(self.sample.names):
            if name not in columns:
                raise PanelDataError(f"The new rows give no column {name!r}, which the fit had.")
            x[:, k] = columns[name]
        x[~np.isfinite(x).all(axis=1)] = np.nan
        absent = np.full(len(frame), -1)
        i = absent if entity is None else keys.extend_entities(source.entity, entity)
        t = absent if time is None else keys.locate_periods(source.time, time)
        return NewRows(x, _in_index(i, layout.entities), _in_index(t, layout.periods), frame.index)

    def new_absorbed(
        self, data: Any, *, entity: Any = None, time: Any = None
    ) -> tuple[NewTerm | None, ...]:
        """Read, for each absorbed term, what entity and period do not tell of new rows.

        That is None unless the term `varies_by_cell`. Then it is the rows' codes among its
        ``row_codes`` (-1 if unknown) and their values (NaN if missing), each None if it has none.
        """
        absorbed = self._absorbed(self.layout) if self.layout.shares_cells else self.sample.absorbed
        if self.absorbed_terms is None or not any(term.varies_by_cell for term in absorbed):
            return (None,) * len(absorbed)
        new = self._new_data(data, entity, time)
        if isinstance(self.regressors, ArrayRegressors):
            frame = new.frame if _has_names(data) else self.regressors.named(new.frame)
            new = NewData(with_keys(frame, self.source, new.entity, new.time), new.entity, new.time)
        n_trends = self.trends and self.trends + 1
        reading = self.absorbed_terms.read(self._selection(self.layout))
        return (None,) * n_trends + (*reading.in_new_rows(absorbed[n_trends:], self.layout, new),)

    def _new_data(self, data: Any, entity: Any, time: Any) -> NewData:
        if isinstance(self.regressors, FormulaRegressors):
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


def _in_index(codes: Array, kept: Array) -> Array:
    new_codes = np.full(max(codes.max(initial=0), kept[-1]) + 1, -1)
    new_codes[kept] = np.arange(len(kept))
    return recode(codes, new_codes).astype(np.intp)
