"""Terms that are fitted and not reported: trends, and effects or slopes by category."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from panelhet.core.arrays import Array, renumber


@dataclass(frozen=True, eq=False)
class Absorbed:
    """A coefficient on ``values`` for each combination of three codes.

    Each array is as narrow as it can be, and broadcasts to the grid.
    """

    entity_codes: Array  # (N, 1)
    period_codes: Array  # (1, T)
    cell_codes: Array | None = None  # (N, T), for categories that vary both ways
    values: Array | None = None  # (N, 1), (1, T) or (N, T); None stands for ones

    @classmethod
    def of(cls, categories: Sequence[Array], numbers: Sequence[Array], observed: Array) -> Self:
        """Interact (N, T) arrays of category codes and of numbers. Only observed cells count."""
        n_entities, n_periods = observed.shape
        codes = {(n_entities, 1): np.zeros((n_entities, 1), int)}
        codes[1, n_periods] = np.zeros((1, n_periods), int)
        for category in categories:
            narrow = _narrowed(np.where(observed, category, 0), observed)
            codes[narrow.shape] = crossed(codes.get(narrow.shape, 0 * narrow), narrow)
        values = None
        for number in numbers:
            narrow = _narrowed(np.where(observed, number, 0.0), observed)
            values = narrow if values is None else values * narrow
        return cls(codes[n_entities, 1], codes[1, n_periods], codes.get(observed.shape), values)

    @property
    def varies_by_cell(self) -> bool:
        """Whether an entity and a period are not enough to tell the term's value."""
        return any(a is not None and min(a.shape) > 1 for a in (self.cell_codes, self.values))

    @property
    def is_by_entity(self) -> bool:
        """Whether each entity has coefficients of its own."""
        return bool(np.bincount(self.entity_codes[:, 0]).max() == 1)

    def at(self, cells: "Cells") -> tuple[Array, Array]:
        """Return a code for the combination in each cell, or -1, and the term's value there."""

        def pick(values: Array) -> Array:
            return values[cells.rows % len(values), cells.columns % values.shape[1]]

        own_codes, values = cells.changed.get(self, (None, None))
        codes = pick(self.entity_codes) * (int(self.period_codes.max()) + 1)
        codes += pick(self.period_codes)
        if self.cell_codes is not None:
            own_codes = pick(self.cell_codes) if own_codes is None else own_codes
            width = int(self.cell_codes.max()) + 1
            codes = np.where((own_codes < 0) | (own_codes >= width), -1, codes * width + own_codes)
        if values is None:
            values = np.ones(len(codes)) if self.values is None else pick(self.values)
        return codes, values

    def take(self, rows: Array, columns: Array) -> Self:
        def part(values: Array) -> Array:
            values = values[rows] if len(values) > 1 else values
            return values[:, columns] if values.shape[1] > 1 else values

        cells, values = (None if a is None else part(a) for a in (self.cell_codes, self.values))
        # A resample's copies of one entity are entities of their own.
        entities = np.arange(len(rows))[:, None] if self.is_by_entity else self.entity_codes[rows]
        return type(self)(entities, self.period_codes[:, columns], cells, values)

    def flipped(self) -> Self:
        cells, values = (None if a is None else a.T for a in (self.cell_codes, self.values))
        return type(self)(self.period_codes.T, self.entity_codes.T, cells, values)


@dataclass(frozen=True, eq=False)
class Cells:
    """Positions in a grid. ``changed`` has new rows' own cell codes and values, by term."""

    rows: Array
    columns: Array
    changed: Mapping[Absorbed, tuple[Array | None, Array | None]] = field(default_factory=dict)


def entity_slopes(n_entities: int, series: Array) -> list[Absorbed]:
    """Return a coefficient for each entity on each column of ``series``, one row a period."""
    own, none = np.arange(n_entities)[:, None], np.zeros((1, len(series)), int)
    return [Absorbed(own, none, None, column[None]) for column in series.T]


def entity_effects(n_entities: int, n_periods: int) -> Absorbed:
    return Absorbed(np.arange(n_entities)[:, None], np.zeros((1, n_periods), int))


def trend_terms(degree: int, n_entities: int, steps: Array) -> tuple[Absorbed, ...]:
    """Return a polynomial in calendar time, constant included, for each entity."""
    if degree == 0:
        return ()
    scaled = 2 * (steps - steps[0]) / (steps[-1] - steps[0]) - 1
    powers = np.polynomial.legendre.legvander(scaled, degree)[:, 1:]
    return entity_effects(n_entities, len(steps)), *entity_slopes(n_entities, powers)


def crossed(first: Array, second: Array) -> Array:
    """Number the combinations of two codes from zero."""
    pairs = first.astype(np.int64) * (int(second.max()) + 1) + second
    return renumber(pairs.ravel()).reshape(pairs.shape)


def _narrowed(values: Array, observed: Array) -> Array:
    """Return one column or one row, if the observed values vary in that way alone."""
    for axis in (1, 0):
        first = np.take_along_axis(values, observed.argmax(axis=axis, keepdims=True), axis)
        if ((values == first) | ~observed).all():
            return first
    return values
