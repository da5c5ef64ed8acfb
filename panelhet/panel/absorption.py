"""The terms of ``absorb=``: codes and values by row, and never dummies."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from panelhet.core.absorbed import Absorbed, crossed
from panelhet.core.arrays import Array
from panelhet.exceptions import PanelDataError, show_some
from panelhet.panel.formula.categories import (
    Categories,
    Coded,
    as_numbers,
    found_categories,
    in_known_categories,
)
from panelhet.panel.formula.evaluation import Evaluator
from panelhet.panel.formula.expressions import Expression
from panelhet.panel.formula.factor_values import FactorValues
from panelhet.panel.formula.parsing import factors_of, parse_sides
from panelhet.panel.formula.scope import NewData, Scope
from panelhet.panel.formula.syntax import refuse_other_effects
from panelhet.panel.formula.terms import Terms
from panelhet.panel.inputs import frames
from panelhet.panel.inputs.labels import warn_of_lookalikes
from panelhet.panel.rows.layout import Layout
from panelhet.panel.rows.sample import RowSelection

# For new rows: their codes in a term's row_codes (-1 if unknown), and their values.
NewTerm = tuple[Array | None, Array | None]


@functools.lru_cache(maxsize=128)
def parse_absorb(text: str) -> tuple[Terms, dict[str, Expression]]:
    """Return the terms, without any intercept, and their factors."""
    refuse_other_effects(text)
    left, right, _ = parse_sides(text, f"absorb={text!r}")
    terms = tuple(filter(None, right))
    if left or not terms:
        raise PanelDataError(
            f"absorb={text!r} must list terms, with no outcome, as in absorb='C(region):C(year)'."
        )
    return terms, factors_of(terms)


@dataclass(frozen=True)
class _Column:
    """One `Absorbed`: its categorical factors, and a column of each of its numeric ones."""

    categories: tuple[str, ...]
    numbers: tuple[tuple[str, int], ...]

    def product(self, numbers: dict[str, Array]) -> Array | None:
        parts = [numbers[text][:, k] for text, k in self.numbers]
        with np.errstate(all="ignore"):
            return functools.reduce(np.multiply, parts) if parts else None


@dataclass(frozen=True, eq=False)
class AbsorbedTerms:
    """The text of ``absorb=``, with all that it needs to be evaluated again."""

    text: str
    scope: Scope

    @property
    def terms(self) -> Terms:
        return parse_absorb(self.text)[0]

    def read(self, sample: RowSelection) -> AbsorbedReading:
        """Evaluate the terms, and leave the rows with missing values out of ``sample``."""
        terms, factors = parse_absorb(self.text)
        if events := list(filter(self.scope.is_event, factors.values())):
            raise PanelDataError(f"{events[0].text} belongs in the formula, not in absorb.")
        return AbsorbedReading(self.scope, terms, FactorValues(self.scope, factors, sample))


@dataclass(frozen=True, eq=False)
class AbsorbedReading:
    """Absorbed terms on a sample. Only `holds_constant` may be asked before that is final."""

    scope: Scope
    terms: Terms
    reading: FactorValues

    @property
    def holds_constant(self) -> bool:
        return any(all(map(self.reading.is_categorical, term)) for term in self.terms)

    @functools.cached_property
    def _categories(self) -> dict[str, Categories]:
        texts = filter(self.reading.is_categorical, self.reading.factors)
        return {text: found_categories(*self.reading.labels(text), text) for text in texts}

    @functools.cached_property
    def _numbers(self) -> dict[str, Array]:
        texts = itertools.filterfalse(self.reading.is_categorical, self.reading.factors)
        return {text: self.reading.numbers(text) for text in texts}

    def _columns(self) -> Iterator[_Column]:
        for term in self.terms:
            categories = tuple(text for text in term if text in self._categories)
            choices = [
                [(text, k) for k in range(self._numbers[text].shape[1])]
                for text in term
                if text in self._numbers
            ]
            yield from (_Column(categories, numbers) for numbers in itertools.product(*choices))

    def in_sample(self, layout: Layout) -> tuple[Absorbed, ...]:
        sample = self.reading.sample
        codes = {text: self._codes_by_row(text, layout) for text in self._categories}
        absorbed = []
        for column in self._columns():
            values = []
            if (product := column.product(self._numbers)) is not None:
                sample.refuse_not_finite(product, ":".join(text for text, _ in column.numbers))
                values = list(layout.spread(sample.source, [product], 1))
            absorbed.append(
                Absorbed.of([codes[t] for t in column.categories], values, layout.index)
            )
        return tuple(absorbed)

    def _codes_by_row(self, text: str, layout: Layout) -> Array:
        codes, source = self._categories[text].codes, self.reading.sample.source
        remedy = "Put it in the formula, where it becomes shares."
        return layout.codes_by_row(source, codes, f"The absorbed category {text}", remedy)

    def check(self, margins: Terms) -> None:
        """Refuse codes that would be read as numbers, and numbers that would be read as codes.

        ``margins`` are terms that the formula interacts, and so takes for what they are.
        """
        by_category = {t for term in self.terms if set(term) & set(self._categories) for t in term}
        for term in self.terms:
            if term not in margins and all(
                text not in by_category and self._looks_like_codes(text) for text in term
            ):
                effects = ":".join(f"C({text})" for text in term)
                raise PanelDataError(
                    f"In absorb, {':'.join(term)} is made of whole numbers, so it would get one "
                    f"slope, not an effect for each value. For effects write {effects}; for the "
                    f"slope, I({' * '.join(term)})."
                )
        for text, found in self._categories.items():
            warn_of_lookalikes(found.levels, text, none_is_a_label=True)
            if len(found.levels) == len(found.codes):
                raise PanelDataError(
                    f"In absorb, {text} has another value in every row, such as "
                    f"{show_some(found.levels, 3)}, so it would absorb all the data. Use it as a "
                    "number, or merge its categories."
                )

    def notes(self) -> tuple[str, ...]:
        """Say how whole numbers in an interaction were read, since they may have been codes."""
        interacted = dict.fromkeys(text for term in self.terms if len(term) > 1 for text in term)
        return tuple(
            f"In absorb, {text} is a number and gets slopes. For its categories, write C({text})."
            for text in interacted
            if text in self._numbers and self._looks_like_codes(text)
        )

    def _looks_like_codes(self, text: str) -> bool:
        values = self._numbers[text]
        if not self.reading.factors[text].is_bare or (values != np.round(values)).any():
            return False
        return not np.isin(values, (0, 1)).all()

    def in_new_rows(
        self, absorbed: tuple[Absorbed, ...], layout: Layout, new: NewData
    ) -> list[NewTerm | None]:
        """Read from new rows what their entity and period do not tell of `in_sample`'s terms."""
        found: list[NewTerm | None] = []

        def varies(text: str) -> bool:
            return Absorbed.of([self._codes_by_row(text, layout)], [], layout.index).varies_by_cell

        for column, term in zip(self._columns(), absorbed, strict=True):
            if not term.varies_by_cell:
                found.append(None)
                continue
            codes = None
            if term.row_codes is not None:
                fitted = term.row_codes[layout.rows]
                codes = self._new_codes(list(filter(varies, column.categories)), fitted, new)
            numbers = {text: as_numbers(self._anew(text, new), text) for text, _ in column.numbers}
            values = column.product(numbers)
            if values is not None:
                values = np.where(np.isfinite(values), values, np.nan)
            found.append((codes, values))
        return found

    def _new_codes(self, texts: list[str], fitted: Array, new: NewData) -> Array:
        """Give each new row the code of a fitted row that has the same categories."""
        both = np.zeros(len(fitted) + len(new.frame), int)
        for text in texts:
            known = self._categories[text]
            codes = in_known_categories(self._anew(text, new), known, text).codes
            both = crossed(both, np.concatenate([known.codes, codes]) + 1)
        table = np.full(both.max() + 1, -1)
        table[both[: len(fitted)]] = fitted
        return table[both[len(fitted) :]]

    def _anew(self, text: str, new: NewData) -> Any:
        factor, fitted = self.reading.factors[text], self.reading.evaluator
        for name in factor.names_now():
            if name in self.scope.columns and not frames.has_column(new.frame, name):
                raise PanelDataError(
                    f"The new rows have no column {name!r}, which the absorbed {text} needs. Add "
                    "it, or pass heterogeneity=False for X·β alone."
                )
        rows, history = self.scope.new_rows([factor], new, self.reading.sample.source)
        evaluator = Evaluator(new.frame, fitted.variables, fitted.transforms, history)
        value, missing = evaluator.evaluate(factor, rows)
        column = value.data if isinstance(value, Coded) else value
        return column.mask(pd.Series(missing, column.index), axis=0) if missing.any() else column
