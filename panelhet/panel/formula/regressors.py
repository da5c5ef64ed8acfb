"""The outcome, regressors and instruments that a formula gives, for the fit and for new rows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from panelhet.core.arrays import Array
from panelhet.core.sample import Sample
from panelhet.exceptions import PanelDataError, explained, show_some, warn
from panelhet.panel.formula.categories import (
    Categories,
    as_categories,
    as_numbers,
    in_known_categories,
)
from panelhet.panel.formula.evaluation import Evaluator, Transforms
from panelhet.panel.formula.events import EventDummies
from panelhet.panel.formula.factor_values import FactorValues
from panelhet.panel.formula.lag_ranges import with_single_lags
from panelhet.panel.formula.parsing import Formula, parse_formula
from panelhet.panel.formula.rounding import rounded_anew
from panelhet.panel.formula.scope import NewData, Scope
from panelhet.panel.formula.terms import Coding, Terms, Value, Values, check_width, code_terms
from panelhet.panel.inputs.precision import sketch
from panelhet.panel.rows.layout import Layout
from panelhet.panel.rows.sample import RowSelection, Source


@dataclass(frozen=True)
class FormulaDesign:
    """What a formula takes from the sample: its transforms' state, its categories, its columns."""

    transforms: Transforms
    categories: dict[str, Categories]
    events: dict[str, EventDummies]
    coding: Coding


@dataclass(frozen=True)
class Evaluated:
    """The outcome and the factors on the rows used, and how the instruments are made of them."""

    sample: RowSelection
    y: Array
    values: Values
    design: FormulaDesign
    instruments: Coding | None
    endogenous: tuple[int, ...]
    notes: tuple[str, ...]
    rounded: Values  # the factors of single-precision inputs, as if those were rounded once more

    def in_sample(self, layout: Layout) -> Sample:
        coding, z = self.design.coding, self.instruments
        columns, rounding = chain([self.y], self._columns(coding)), self._rounding(coding)
        if z is None:
            return replace(
                layout.fill(self.sample.source, columns, coding.names), rounding=rounding
            )
        columns = chain(columns, self._columns(z))
        sample = layout.fill(self.sample.source, columns, coding.names, z.names, self.endogenous)
        return replace(sample, rounding=rounding | self._rounding(z))

    def _rounding(self, coding: Coding) -> dict[str, Array]:
        if not self.rounded:
            return {}
        coding = coding.having(self.rounded)
        before, after = (
            coding.columns(values, len(self.y))
            for values in (self.values, {**self.values, **self.rounded})
        )
        return {name: sketch(b - a) for name, a, b in zip(coding.names, before, after, strict=True)}

    def _columns(self, coding: Coding) -> Iterator[Array]:
        columns = coding.columns(self.values, len(self.y))
        for name, product, column in zip(coding.names, coding.products, columns, strict=True):
            if len(product) > 1:
                self.sample.refuse_not_finite(column, name)
            yield column


@dataclass(frozen=True, eq=False)
class FormulaRegressors:
    """A formula with all that it needs to be evaluated again."""

    text: str
    intercept: str  # "absorbed", "added" or "as written"
    scope: Scope
    learns: bool = False  # its columns depend on the sample, by categories, events or transforms
    # Absorbed terms that are part of its interactions. These are coded as beside them, so that
    # C(year):treat has a reference year once treat is absorbed.
    margins: Terms = ()
    # None after loading, since patsy's objects cannot be saved: it is made again.
    design: FormulaDesign | None = field(default=None, repr=False)

    @cached_property
    def formula(self) -> Formula:
        return with_single_lags(parse_formula(self.text), self.scope.variables)

    def beside(self, absorbed: Terms) -> FormulaRegressors:
        """Return the regressors that leave to these absorbed terms what they span."""
        terms = [set(term) for term in (*self.formula.terms, *self.formula.instruments)]
        margins = (m for m in absorbed if set(m) not in terms and any(set(m) < t for t in terms))
        return replace(self, margins=tuple(margins))

    def design_on(self, source: Source, used: Array) -> FormulaDesign | None:
        """Return the design of the rows used; None if it does not depend on them."""
        if self.learns and self.design is None:
            return self.evaluate(RowSelection(source, "drop", used)).design
        return self.design

    def evaluate(self, sample: RowSelection) -> Evaluated:
        """Evaluate the formula, and leave the rows with missing values out of ``sample``."""
        formula = self.formula
        reading = FactorValues(self.scope, formula.expressions, sample)
        events, notes = reading.events()
        if formula.outcome.text in events:
            raise PanelDataError(f"{formula.outcome.text} cannot be the outcome.")
        y = reading.numbers(formula.outcome.text)
        if y.shape[1] != 1:
            raise PanelDataError(f"The outcome {formula.outcome.text} must be one column.")
        texts = formula.factors | formula.excluded
        values = {text: events.get(text) or _read(reading, text) for text in texts}
        check_width((*formula.terms, *formula.instruments), values, sample)
        categories = {
            text: replace(value, codes=value.codes[:0].copy())
            for text, value in values.items()
            if isinstance(value, Categories)
        }
        coding, instruments = self._code(formula.terms, values), None
        if formula.instruments:
            # Beside the exogenous terms, so that categories leave out what those already span.
            exogenous = [term for term in formula.terms if term not in formula.endogenous]
            first_stage = self._code((*exogenous, *formula.instruments), values)
            instruments = first_stage.only(formula.instruments)
        events = {text: replace(found, times=np.zeros(0)) for text, found in events.items()}
        design = FormulaDesign(reading.evaluator.transforms, categories, events, coding)
        endogenous = tuple(coding.positions(formula.endogenous))
        rounded = rounded_anew(self.scope, reading, values)
        return Evaluated(sample, y[:, 0], values, design, instruments, endogenous, notes, rounded)

    def with_design(self, design: FormulaDesign) -> FormulaRegressors:
        """Return what to keep after reading, which the user's later edits cannot reach."""
        learns = bool(design.transforms or design.categories or design.events)
        scope = replace(self.scope, columns=dict.fromkeys(self.scope.columns))
        if learns or self.scope.looks_back(self.formula.expressions.values()):
            scope = self.scope.snapshot()
        return replace(self, scope=scope, learns=learns, design=design if learns else None)

    def _code(self, terms: Terms, values: Values) -> Coding:
        if self.intercept != "as written" and () not in terms:
            terms = ((), *terms)
        absorbed = self.margins + ((),) * (self.intercept == "absorbed")
        coded = (*terms, *self.margins)
        return code_terms(coded, values).only(tuple(t for t in terms if t not in absorbed))

    def new_regressors(self, new: NewData, source: Source, used: Array) -> dict[str, Array]:
        """Return the columns of new rows by name. All are NaN in a row that lacks one."""
        frame, design, factors = new.frame, self.design_on(source, used), self.formula.factors
        rows, history = self.scope.new_rows(factors.values(), new, source)
        transforms = design.transforms if design else {}
        evaluator = Evaluator(frame, self.scope.variables, transforms, history)
        known = design.categories if design else {}
        values: dict[str, Value] = {}
        spoilt = np.zeros(len(frame), bool)

        def show(among: Array) -> str:
            return f"the new rows of index {show_some(frame.index[among], 3)}"

        for text, expression in factors.items():
            if design and text in design.events:
                timing = evaluator.timing(expression, rows, show)
                values[text], lacking = timing.as_fitted(design.events[text])
                missing = timing.missing
            else:
                value, missing = evaluator.evaluate(expression, rows)
                values[text], lacking = _as_fitted(value, known.get(text), text)
            if (unusable := lacking & ~missing).any():
                warn(
                    f"{text} is infinite, undefined or a category that the fit did not have in "
                    f"{unusable.sum():,} of the new rows (index "
                    f"{show_some(frame.index[unusable], 3)}), which get NaN."
                )
            spoilt |= lacking | missing
        coding = design.coding if design else self._code(self.formula.terms, values)
        if spoilt.all():
            return dict.fromkeys(coding.names, np.full(len(frame), np.nan))
        columns = (np.where(spoilt, np.nan, x) for x in coding.columns(values, len(frame)))
        return dict(zip(coding.names, columns, strict=True))

    def __getstate__(self) -> dict[str, Any]:
        # Neither the parsed formula nor patsy's design can be pickled, and both are made again.
        return {k: v for k, v in vars(self).items() if k != "formula"} | {"design": None}

    def __deepcopy__(self, memo: dict[int, Any]) -> FormulaRegressors:
        return self  # nothing in it changes, and patsy's objects refuse to be copied


def _as_fitted(value: Any, known: Categories | None, text: str) -> tuple[Value, Array]:
    """Read a factor of new rows as the fit did, and mark the rows where that fails."""
    if known is not None:
        coded = in_known_categories(value, known, text)
        return coded, coded.codes < 0
    numbers = as_numbers(value, text)
    return numbers, np.asarray(~np.isfinite(numbers).all(axis=1))


def _read(reading: FactorValues, text: str) -> Array | Categories:
    if not reading.is_categorical(text):
        return reading.numbers(text)
    with explained(f"{text} cannot be read as categories"):
        return as_categories(*reading.labels(text), text)
