"""Where each row lies in the entity by period grid."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from panelhet.core.arrays import Array
from panelhet.core.grid import Grid
from panelhet.exceptions import PanelDataError, count_of, show_some
from panelhet.limits import LIMITS
from panelhet.panel.inputs.labels import compact
from panelhet.panel.rows.keys import explain_merging
from panelhet.panel.rows.sample import Source, on_all_rows, positions

# A grid may have any share filled up to this many cells, and beyond it needs the share below: an
# emptier one mostly comes of a wrong entity or time column, and would exhaust memory.
_SMALL_GRID = LIMITS["sparse grid"]
_LEAST_SHARE_FILLED = 0.02
_COARSEN = (
    "If time is finer than you mean it, coarsen it, as with data['date'].dt.to_period('M'), "
    "and pass aggregate='mean'."
)


@dataclass(frozen=True, eq=False)
class Layout:
    """The mask of the source rows used, the flat cell of each, and the codes of the grid's axes."""

    used: Array
    cells: Array
    entities: Array
    periods: Array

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
        return cls(used, cells, entities, periods)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.entities), len(self.periods)

    @property
    def size(self) -> int:
        return len(self.entities) * len(self.periods)

    def check(self, source: Source) -> None:
        """Refuse rows that are no panel, before a grid is allocated for them."""
        (n_entities, n_periods), n_rows = self.shape, len(self.cells)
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
        share = n_rows / self.size
        if n_periods == n_rows or (self.size > _SMALL_GRID and share < _LEAST_SHARE_FILLED):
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
                f"{self.size:,} cells, of which the {n_rows:,} rows fill at most "
                f"{100 * share:.2g}%; {limit}. {remedy}"
            )
        if not source.aggregates and np.count_nonzero(self.observed()) < n_rows:
            self._refuse_repeats(source)

    def _refuse_repeats(self, source: Source) -> None:
        repeated = np.flatnonzero(np.bincount(self.cells) > 1)
        i, t = np.divmod(repeated[:6], len(self.periods))
        entities, periods = source.entity, source.time
        pairs = zip(entities.labels[self.entities[i]], periods.labels[self.periods[t]], strict=True)
        count = count_of(len(repeated), "pair appears", "pairs appear")
        remedy = explain_merging(periods, self.periods[repeated % len(self.periods)]) or (
            "Remove the duplicate rows, or pass aggregate='mean' to average each pair's rows."
        )
        raise PanelDataError(
            f"{count} more than once, of ({entities.name}, {periods.name}): {show_some(pairs)}. "
            f"{remedy}"
        )

    def observed(self) -> Array:
        """Return the (N, T) mask of the cells that have a row."""
        observed = np.zeros(self.size, bool)
        observed[self.cells] = True
        return observed.reshape(self.shape)

    def codes_by_cell(
        self, source: Source, codes: Array, empty: int, name: str, remedy: str
    ) -> Array:
        """Put a code for each row used on the grid. Codes cannot be averaged within a cell."""
        on_grid = np.full(self.size, empty, codes.dtype)
        on_grid[self.cells] = codes
        if source.aggregates and (varies := on_grid[self.cells] != codes).any():
            raise PanelDataError(
                f"{name} varies within cells that aggregate='mean' averages, as in "
                f"{source.show_rows(on_all_rows(varies, self.used))}. {remedy}"
            )
        return on_grid.reshape(self.shape)

    def steps(self, source: Source) -> Array:
        if source.time.steps is None:
            return np.arange(len(self.periods))
        return source.time.steps[self.periods] - source.time.steps[self.periods[0]]

    def fill(
        self, source: Source, y: Array, columns: Iterable[Array], names: tuple[str, ...]
    ) -> Grid:
        """Return the grid of these values, one for each row used."""
        weights = None
        if source.weights is not None:
            weights = np.bincount(self.cells, source.weights[positions(self.used)], self.size)
        elif source.aggregates or len(self.cells) < self.size:
            weights = self.observed().astype(np.float64)
        if weights is not None:
            weights = None if (weights == 1).all() else weights.reshape(self.shape)
        outcome, x = self.spread(source, [y], 1)[0], self.spread(source, columns, len(names))
        return Grid(outcome, x, weights, names, self.steps(source))

    def spread(self, source: Source, columns: Iterable[Array], count: int) -> Array:
        """Turn ``count`` columns of the rows used into panels, which are zero in empty cells."""
        panels = np.zeros((count, self.size))
        if source.aggregates:
            given = None if source.weights is None else source.weights[positions(self.used)]
            totals = np.bincount(self.cells, given, self.size)
            shares = (1 if given is None else given) / totals[self.cells]
        for out, values in zip(panels, columns, strict=True):
            out[self.cells] = values
            if source.aggregates:
                # Averaging deviations keeps a column that is constant in a cell exactly so.
                out += np.bincount(self.cells, (values - out[self.cells]) * shares, self.size)
        return panels.reshape(count, *self.shape)
