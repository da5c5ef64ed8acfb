"""Terms that are fitted and not reported: trends, and effects or slopes by category."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from panelhet.core.arrays import Array, renumber
from panelhet.core.index import ENTITIES, PERIODS, ROWS, PanelIndex, Selection


@dataclass(frozen=True, eq=False)
class Absorbed:
    """A coefficient on ``values`` for each combination of three codes."""

    entity_codes: Array  # (N,)
    period_codes: Array  # (T,)
    row_codes: Array | None = None  # (n,), for categories that vary both ways
    values: Array | None = None  # None stands for ones
    values_by: int = PERIODS  # whether there is a value for each entity, period or row

    @classmethod
    def of(
        cls, categories: Sequence[Array], numbers: Sequence[Array], index: PanelIndex
    ) -> Absorbed:
        """Interact (n,) arrays of category codes and of numbers."""
        codes = {ENTITIES: np.zeros(index.shape[0], int), PERIODS: np.zeros(index.shape[1], int)}
        for axis, narrow in map(index.narrowed, categories):
            codes[axis] = crossed(codes.get(axis, 0 * narrow), narrow)
        term = cls(codes[ENTITIES], codes[PERIODS], codes.get(ROWS))
        if not numbers:
            return term
        axes, values = zip(*map(index.narrowed, numbers), strict=True)
        if len(set(axes)) > 1:
            return replace(term, values=np.prod(numbers, axis=0), values_by=ROWS)
        return replace(term, values=np.prod(values, axis=0), values_by=axes[0])

    @property
    def varies_by_cell(self) -> bool:
        """Whether an entity and a period are not enough to tell the term's value."""
        return self.row_codes is not None or self.values_by == ROWS

    @property
    def is_by_entity(self) -> bool:
        """Whether each entity has coefficients of its own."""
        return bool(np.bincount(self.entity_codes).max() == 1)

    def at(self, cells: Cells) -> tuple[Array, Array]:
        """Return a code for the combination in each cell, or -1, and the term's value there."""
        own_codes, values = cells.changed.get(self, (None, None))
        codes = self.entity_codes[cells.entity] * (int(self.period_codes.max()) + 1)
        codes += self.period_codes[cells.time]
        if self.row_codes is not None:
            own_codes = self.row_codes[cells.rows] if own_codes is None else own_codes
            width = int(self.row_codes.max()) + 1
            codes = np.where((own_codes < 0) | (own_codes >= width), -1, codes * width + own_codes)
        if values is None and self.values is not None:
            values = self.values[(cells.entity, cells.time, cells.rows)[self.values_by]]
        return codes, np.ones(len(codes)) if values is None else values

    def take(self, part: Selection) -> Absorbed:
        chosen = part.entities, part.periods, part.rows
        # A resample's copies of one entity are entities of their own.
        own = np.arange(len(part.entities))
        return Absorbed(
            own if self.is_by_entity else self.entity_codes[part.entities],
            self.period_codes[part.periods],
            None if self.row_codes is None else self.row_codes[part.rows],
            None if self.values is None else self.values[chosen[self.values_by]],
            self.values_by,
        )

    def flipped(self) -> Absorbed:
        values_by = (PERIODS, ENTITIES, ROWS)[self.values_by]
        return Absorbed(
            self.period_codes, self.entity_codes, self.row_codes, self.values, values_by
        )


@dataclass(frozen=True, eq=False)
class Cells:
    """Cells of a panel, observed or not, and the row that each has in the sample, or -1.

    ``changed`` has new data's own row codes and values, by term.
    """

    entity: Array
    time: Array
    rows: Array
    changed: Mapping[Absorbed, tuple[Array | None, Array | None]] = field(default_factory=dict)

    @classmethod
    def observed(cls, index: PanelIndex) -> Cells:
        return cls(index.entity, index.time, np.arange(len(index)))


def entity_effects(n_entities: int, n_periods: int) -> Absorbed:
    return Absorbed(np.arange(n_entities), np.zeros(n_periods, int))


def entity_slopes(n_entities: int, series: Array) -> list[Absorbed]:
    """Return a coefficient for each entity on each column of a (T, m) array."""
    effects = entity_effects(n_entities, len(series))
    return [replace(effects, values=column) for column in series.T]


def trend_terms(degree: int, n_entities: int, steps: Array) -> tuple[Absorbed, ...]:
    """Return a polynomial in calendar time, constant included, for each entity."""
    if degree == 0:
        return ()
    scaled = 2 * (steps - steps[0]) / (steps[-1] - steps[0]) - 1
    powers = np.polynomial.legendre.legvander(scaled, degree)[:, 1:]
    return entity_effects(n_entities, len(steps)), *entity_slopes(n_entities, powers)


def singletons(terms: Sequence[Absorbed], index: PanelIndex) -> Array:
    """Mask the rows that have an absorbed coefficient to themselves, or come to once those go."""
    categories = []
    for term in terms:
        is_trend = term.is_by_entity and not term.period_codes.any() and not term.varies_by_cell
        if not is_trend:  # an entity too short for its trend is left out as thin
            codes, values = term.at(Cells.observed(index))
            categories.append((renumber(codes), values != 0))
    alone, count = np.zeros(len(index), bool), -1
    while count < (count := int(np.count_nonzero(alone))):
        for codes, takes_part in categories:
            rows = takes_part & ~alone
            alone |= rows & (np.bincount(codes, rows)[codes] == 1)
    return alone


def crossed(first: Array, second: Array) -> Array:
    """Number the combinations of two codes from zero."""
    return renumber(first.astype(np.int64) * (int(second.max()) + 1) + second)
