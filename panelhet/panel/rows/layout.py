"""Where each of the user's rows lies in the sample, and the way back."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from panelhet.core.arrays import Array, renumber
from panelhet.core.index import PanelIndex
from panelhet.core.observations import centre_in_cells, repeating
from panelhet.core.sample import Instruments, Sample
from panelhet.exceptions import PanelDataError, count_of, show_some
from panelhet.limits import LIMITS
from panelhet.panel.inputs.labels import compact
from panelhet.panel.inputs.precision import require_moderate_unit
from panelhet.panel.rows.keys import Key, explain_merging
from panelhet.panel.rows.sample import Source, on_all_rows, positions

# A grid may have any share filled up to this many cells, and beyond it needs the share below: an
# emptier one mostly comes of a wrong entity or time column, unless it consists of spells.
_SMALL_GRID = LIMITS["sparse grid"]
_LEAST_SHARE_FILLED, _ROWS_A_PERIOD = 0.02, 10
_COARSEN = (
    "If time is finer than you mean it, coarsen it, as with data['date'].dt.to_period('M'), "
    "and pass aggregate='keep' or aggregate='mean'."
)


@dataclass(frozen=True, eq=False)
class Layout:
    """The mask of the source rows used, and the row of ``index`` that each of them goes to.

    ``entities`` and ``periods`` are the source's codes of those that are in the index. The
    sample's observations are its cells or, if it ``shares_cells``, the rows used in their order.
    """

    used: Array
    index: PanelIndex
    rows: Array
    entities: Array
    periods: Array
    shares_cells: bool

    @classmethod
    def of(cls, source: Source, used: Array) -> Layout:
        rows = positions(used)
        (i, entities), (t, periods) = (
            (key.codes, np.arange(len(key.labels)))
            if isinstance(rows, slice)
            else compact(key.codes[rows], len(key.labels))
            for key in (source.entity, source.time)
        )
        cells = i.astype(np.intp)
        cells *= len(periods)
        cells += t
        shape, keeps = (len(entities), len(periods)), source.aggregate == "keep"
        whole = PanelIndex(shape)
        if len(cells) >= len(whole) and np.bincount(cells, None, len(whole)).all():
            return cls(
                used, whole, cells, entities, periods, keeps and len(cells) > shape[0] * shape[1]
            )
        places = renumber(cells)
        distinct = np.empty(places.max(initial=-1) + 1, np.intp)
        distinct[places] = cells
        return cls(
            used,
            PanelIndex(shape, distinct),
            places,
            entities,
            periods,
            keeps and len(cells) > len(distinct),
        )

    @property
    def observations(self) -> PanelIndex:
        """The entity and period of each of the sample's observations."""
        return repeating(self.index, self.rows) if self.shares_cells else self.index

    @property
    def places(self) -> Array:
        """The observation that each source row used is, or is averaged into."""
        return np.arange(len(self.rows)) if self.shares_cells else self.rows

    def check(self, source: Source) -> None:
        """Refuse rows that are no panel."""
        (n_entities, n_periods), n_rows = self.index.shape, len(self.rows)
        entity, time = source.entity.name, source.time.name
        if n_periods == 1 < len(source.time.labels):
            step = f" One step is {source.time.step}; freq= can change it." * bool(source.time.step)
            raise PanelDataError(
                f"Each entity has one period left: of the {len(source.time.labels):,} of {time}, "
                f"all but {show_some(source.time.labels[self.periods])} are lost to lags, missing "
                f"values, weights or the subset. A panel needs several.{step}"
            )
        if n_entities == n_rows or n_periods == 1:
            cause = f"{time} has one value" if n_periods == 1 else f"{entity} never repeats"
            raise PanelDataError(
                f"Each entity has one {'row' if n_entities == n_rows else 'period'}, since "
                f"{cause} in the {count_of(n_rows, 'row')} used. A panel follows each entity over "
                "several periods: entity must not be a row number or a continuous column."
            )
        if n_entities == 1:
            only = show_some(source.entity.labels[self.entities])
            raise PanelDataError(f"{entity} is {only} in every row used. A panel needs several.")
        size = self.index.n_cells
        share = n_rows / size
        is_too_empty = size > _SMALL_GRID and share < _LEAST_SHARE_FILLED and not self._is_spells()
        if n_periods == n_rows or is_too_empty:
            limit = (
                "each period has one row"
                if n_periods == n_rows
                else f"beyond {_SMALL_GRID:,} cells the limit is {_LEAST_SHARE_FILLED:.0%}"
            )
            remedy = (
                _COARSEN if n_periods > n_entities / 2 else f"Is {entity} the entity? {_COARSEN}"
            )
            raise PanelDataError(
                f"{n_entities:,} entities ({entity}) by {n_periods:,} periods ({time}) make "
                f"{size:,} cells, of which the {n_rows:,} rows fill at most "
                f"{100 * share:.2g}%; {limit}. {remedy}"
            )
        if source.aggregate is None and len(self.index) < n_rows:
            self._refuse_repeats(source)

    def _is_spells(self) -> bool:
        """Tell whether entities fill half of their own spans, and periods have several rows."""
        index = self.index
        ends = index.counts().cumsum()
        spans = index.time[ends - 1] - index.time[np.append(0, ends[:-1])] + 1
        return bool(len(index) >= max(spans.sum() / 2, _ROWS_A_PERIOD * index.shape[1]))

    def _refuse_repeats(self, source: Source) -> None:
        repeated = np.flatnonzero(np.bincount(self.rows) > 1)
        i, t = self.index.entity[repeated[:6]], self.index.time[repeated[:6]]
        entities, periods = source.entity, source.time
        pairs = zip(entities.labels[self.entities[i]], periods.labels[self.periods[t]], strict=True)
        count = count_of(len(repeated), "pair appears", "pairs appear")
        remedy = explain_merging(periods, self.periods[self.index.time[repeated]]) or (
            "If they come of a bad merge, remove them. If they are observations of their own, pass "
            "aggregate='keep' to fit the rows, or aggregate='mean' to fit each pair's mean."
        )
        raise PanelDataError(
            f"{count} more than once, of ({entities.name}, {periods.name}): {show_some(pairs)}. "
            f"{remedy}"
        )

    def units(self, axis: int) -> Array:
        """Return the entity (0) or the period (1) of each source row used."""
        return (self.index.time if axis else self.index.entity)[self.rows]

    def codes_by_row(self, source: Source, codes: Array, name: str, remedy: str) -> Array:
        """Put the source rows' codes in the sample's order. Codes cannot be averaged in a cell."""
        if self.shares_cells:
            return codes
        placed = np.empty(len(self.index), codes.dtype)
        placed[self.rows] = codes
        if source.averages and (varies := placed[self.rows] != codes).any():
            raise PanelDataError(
                f"{name} varies within cells that aggregate='mean' averages, as in "
                f"{source.show_rows(on_all_rows(varies, self.used))}. {remedy} "
                "Or pass aggregate='keep'."
            )
        return placed

    def steps(self, source: Source) -> Array:
        if source.time.steps is None:
            return np.arange(len(self.periods))
        return source.time.steps[self.periods] - source.time.steps[self.periods[0]]

    def fill(
        self,
        source: Source,
        columns: Iterable[Array],
        names: tuple[str, ...],
        instrument_names: tuple[str, ...] = (),
        endogenous: tuple[int, ...] | None = None,
    ) -> Sample:
        """Return the sample of an outcome, regressors and instruments in the source rows used."""
        weights = None
        if source.weights is not None:
            weights = np.bincount(self.places, source.weights[positions(self.used)])
            weights = None if (weights == 1).all() else weights
        variables = self.spread(source, columns, ("The outcome", *names, *instrument_names))
        (y,), x, z = np.split(variables, [1, 1 + len(names)])
        instruments = None if endogenous is None else Instruments(z, instrument_names, endogenous)
        sample = Sample(
            self.observations, y, x, weights, names, self.steps(source), (), instruments
        )
        return sample.collapsed(variables) if self.shares_cells else sample

    def spread(self, source: Source, columns: Iterable[Array], names: tuple[str, ...]) -> Array:
        """Turn the named columns of the source rows used into an array by observation."""
        placed = np.empty((len(names), len(self.observations)))
        for out, values, name in zip(placed, columns, names, strict=True):
            require_moderate_unit(values, name)
            if source.averages:
                given = None if source.weights is None else source.weights[positions(self.used)]
                out[:] = centre_in_cells(values.astype(float), self.rows, given)
            else:
                out[slice(None) if self.shares_cells else self.rows] = values
        return placed


@dataclass(frozen=True, eq=False)
class Placement:
    """The user's rows, with entities in sorted order and periods in time order."""

    source: Source = field(repr=False)
    layout: Layout = field(repr=False)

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
    def n_aggregated(self) -> int | None:
        """The number of source rows behind the cells, if those are means."""
        return len(self.layout.rows) if self.source.averages else None

    @cached_property
    def entities(self) -> pd.Index:
        return _labels(self.source.entity, self.layout.entities)

    @cached_property
    def periods(self) -> pd.Index:
        return _labels(self.source.time, self.layout.periods)

    @cached_property
    def row_index(self) -> pd.Index:
        """The index of the rows used; of the cells, by entity and period, if those are means."""
        if not self.source.averages:
            index, used = self.source.frame.index, self.layout.used
            return index.copy() if used.all() else index[used]
        return pd.MultiIndex(
            [self.entities.to_flat_index(), self.periods.to_flat_index()],
            [self.layout.index.entity, self.layout.index.time],
            names=[self.entity_name, self.time_name],
            verify_integrity=False,
        )

    def rows(self, values: Array) -> Array:
        """Put values by observation in the order of `row_index`."""
        is_in_order = self.source.averages or self.layout.shares_cells
        return values if is_in_order else values.take(self.layout.rows, axis=-1)


def _labels(key: Key, codes: Array) -> pd.Index:
    labels = key.labels.take(codes)
    return labels.remove_unused_levels() if isinstance(labels, pd.MultiIndex) else labels
