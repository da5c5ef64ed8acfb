"""The options ``trends`` and ``absorb``: codes and values by row, and never dummies."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from keyword import iskeyword
from typing import Any

import numpy as np
import pandas as pd
import patsy

from panelhet.core.absorbed import Absorbed, crossed, trend_terms
from panelhet.core.arrays import Array
from panelhet.exceptions import OptionError, PanelDataError, show_some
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
from panelhet.panel.formula.syntax import check_odd_names, refuse_other_effects
from panelhet.panel.formula.terms import Terms
from panelhet.panel.formula.variables import capture
from panelhet.panel.inputs import frames
from panelhet.panel.inputs.labels import warn_of_lookalikes
from panelhet.panel.rows.layout import Layout
from panelhet.panel.rows.sample import RowSelection, Source
from panelhet.panel.time.wording import offer_consecutive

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
                name = ":".join(text for text, _ in column.numbers)
                sample.refuse_not_finite(product, name)
                values = list(layout.spread(sample.source, [product], (name,)))
            absorbed.append(
                Absorbed.of([codes[t] for t in column.categories], values, layout.observations)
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
            codes = self._codes_by_row(text, layout)
            return Absorbed.of([codes], [], layout.observations).varies_by_cell

        for column, term in zip(self._columns(), absorbed, strict=True):
            if not term.varies_by_cell:
                found.append(None)
                continue
            codes = None
            if term.row_codes is not None:
                fitted = term.row_codes[layout.places]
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


class ExtraEffects:
    """Trends and absorbed terms while data is read. Rows that they lack leave ``sample``."""

    def __init__(
        self,
        trends: int,
        absorb: Any,
        frame: pd.DataFrame,
        environment: patsy.EvalEnvironment,
        sample: RowSelection,
    ) -> None:
        self._trends, self._source = trends, sample.source
        self.terms = _read_absorb(absorb, frame, environment, sample.used.copy())
        self._reading = None if self.terms is None else self.terms.read(sample)
        self.hold_constant = trends > 0 or bool(self._reading and self._reading.holds_constant)

    def in_sample(self, layout: Layout, margins: Terms = ()) -> tuple[Absorbed, ...]:
        trends = entity_trends(self._trends, self._source, layout)
        if self._reading is None:
            return trends
        self._reading.check(margins)
        return trends + self._reading.in_sample(layout)

    def notes(self) -> tuple[str, ...]:
        return () if self._reading is None else self._reading.notes()


def entity_trends(degree: int, source: Source, layout: Layout) -> tuple[Absorbed, ...]:
    n_entities, n_periods = layout.index.shape
    if degree == 0:
        return ()
    if degree > n_periods - 2:
        raise PanelDataError(
            f"trends={degree} is the degree of a polynomial for each entity, and with {n_periods} "
            f"periods it can be at most {n_periods - 2}. Lower it."
        )
    if source.time.steps is None:
        raise PanelDataError(
            f"trends needs a calendar, but the periods of {source.time.name} are not evenly "
            f"spaced. State it with freq=. {offer_consecutive(source.time.labels)} For a trend in "
            "a numeric column t, pass absorb='C(entity):t'."
        )
    return trend_terms(degree, n_entities, layout.steps(source))


def _read_absorb(
    absorb: Any, frame: pd.DataFrame, environment: patsy.EvalEnvironment, eligible: Array
) -> AbsorbedTerms | None:
    """Read text, columns of categories, or a list of these."""
    texts = []
    given: dict[str, pd.Series] = {}
    for part in _parts(absorb, frame):
        if isinstance(part, str):
            texts.append(part)
            continue
        column = frames.on_rows(frames.as_vector(part, "absorb"), frame.index, "absorb")
        name = getattr(part, "name", None)
        name = f"absorb{len(given) + 1}" if name is None else str(name)
        if name in given:
            raise PanelDataError(f"absorb has two columns named {name!r}. Rename one.")
        given[name] = column
        texts.append(
            f"C({name if name.isidentifier() and not iskeyword(name) else f'Q({name!r})'})"
        )
    if not (text := " + ".join(filter(str.strip, texts))):
        return None
    check_odd_names(text, frame.columns)
    columns, variables = capture(parse_absorb(text)[1].values(), frame, environment)
    return AbsorbedTerms(text, Scope(columns | given, variables, eligible).snapshot())


def _parts(absorb: Any, frame: pd.DataFrame) -> Iterator[Any]:
    absorb = frames.from_other_library(absorb)
    if isinstance(absorb, list | tuple) and len(absorb) != len(frame):
        for part in absorb:
            yield from _parts(part, frame)
    elif isinstance(absorb, pd.DataFrame):
        yield from (column for _, column in absorb.items())
    elif getattr(absorb, "ndim", 1) == 2:
        yield from absorb.T
    elif isinstance(absorb, str) or (
        pd.api.types.is_list_like(absorb) and not isinstance(absorb, dict | set)
    ):
        yield absorb
    elif absorb is not None:
        raise OptionError(
            "absorb must be text, such as 'C(region):C(year)', columns of categories, or a list "
            f"of these, not {type(absorb).__name__}."
        )
