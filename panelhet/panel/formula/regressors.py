"""The outcome and regressors that a formula gives, for the fit and for new rows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from panelhet.core.arrays import Array
from panelhet.exceptions import PanelDataError, show_some, warn
from panelhet.panel.formula.categories import (
    Categories,
    as_categories,
    as_numbers,
    in_known_categories,
    is_categorical,
)
from panelhet.panel.formula.evaluation import Evaluator, Transforms, is_missing
from panelhet.panel.formula.lags import History, Rows
from panelhet.panel.formula.syntax import Formula, parse_formula
from panelhet.panel.formula.terms import Coding, code_terms
from panelhet.panel.inputs import frames
from panelhet.panel.inputs.labels import recode
from panelhet.panel.rows.keys import extend_entities, extend_periods
from panelhet.panel.rows.sample import Sample, Source, positions


@dataclass(frozen=True)
class Learnt:
    """What a formula takes from the sample: its transforms' state, its categories, its columns."""

    transforms: Transforms
    categories: dict[str, Categories]
    coding: Coding


@dataclass(frozen=True)
class Evaluated:
    """The outcome and the factors on the rows used."""

    y: Array
    values: dict[str, Array | Categories]
    learnt: Learnt

    def columns(self, sample: Sample) -> Iterator[Array]:
        coding = self.learnt.coding
        columns = coding.columns(self.values, len(self.y))
        for name, product, column in zip(coding.names, coding.products, columns, strict=True):
            if len(product) > 1:
                sample.refuse_not_finite(column, name)
            yield column


@dataclass(frozen=True, eq=False)
class FormulaRegressors:
    """A formula with all that it needs to be evaluated again.

    Attributes
    ----------
    intercept : {"absorbed", "added", "as written"}
    columns : dict
        The formula's inputs on all source rows; just their names, if it needs no more.
    variables : dict
        The other things that it names.
    eligible : (n,) bool array
        The rows that it is evaluated on, before those with missing values are left out.
    learns : bool
        Its columns depend on the sample, through categories or stateful transforms.
    learnt : Learnt or None
        None after loading, since patsy's objects cannot be saved: they are learnt again.
    """

    text: str
    intercept: str
    columns: dict[str, Any]
    variables: dict[str, Any]
    eligible: Array
    learns: bool = False
    learnt: Learnt | None = field(default=None, repr=False)

    @property
    def formula(self) -> Formula:
        return parse_formula(self.text)

    @property
    def has_lags(self) -> bool:
        return any(part.lags for part in self.formula.walk())

    def evaluate(self, sample: Sample) -> Evaluated:
        """Evaluate the formula, and leave the rows with missing values out of ``sample``."""
        source, formula = sample.source, self.formula
        evaluator = Evaluator(source.frame, self.variables, {}, self._history(source))
        rows = self._source_rows(source).where(self.eligible)
        expressions = {formula.outcome.text: formula.outcome, **formula.factors}
        results = {text: evaluator.evaluate(part, rows) for text, part in expressions.items()}
        for text, (_, missing) in results.items():
            sample.drop_missing(self._on_source_rows(missing), text)
        kept = sample.used[positions(self.eligible)]
        used = positions(kept)
        # Transforms such as center() must learn from the rows used, and from no others.
        stale = [] if kept.all() else [key for key in evaluator.transforms if not key[0]]
        for key in stale:
            del evaluator.transforms[key]

        def read(text: str, is_outcome: bool) -> Array | Categories:
            value, at = results[text][0], used
            if any(key[1] == text for key in stale):
                value, at = evaluator.evaluate(expressions[text], rows.where(kept))[0], slice(None)
            if is_outcome or not is_categorical(value, is_bare=expressions[text].is_bare):
                numbers = as_numbers(value, text)[at]
                sample.refuse_not_finite(numbers, text)
                return numbers
            sample.refuse_not_finite(np.where(is_missing(value)[at], np.nan, 0), text)
            with frames.explained(f"{text} cannot be read as categories"):
                return as_categories(value, at, text)

        y = read(formula.outcome.text, True)
        if isinstance(y, Categories) or y.shape[1] != 1:
            raise PanelDataError(f"The outcome {formula.outcome.text} must be one column.")
        values = {text: read(text, False) for text in formula.factors}
        categories = {
            text: replace(value, codes=value.codes[:0].copy())
            for text, value in values.items()
            if isinstance(value, Categories)
        }
        learnt = Learnt(evaluator.transforms, categories, self._code(values))
        return Evaluated(y[:, 0], values, learnt)

    def having_learnt(self, learnt: Learnt) -> FormulaRegressors:
        """Return the design to keep after reading, which the user's later edits cannot reach."""
        learns = bool(learnt.transforms or learnt.categories)
        columns = dict.fromkeys(self.columns)
        if learns or self.has_lags:
            columns = {name: frames.snapshot(values) for name, values in self.columns.items()}
        return replace(self, columns=columns, learns=learns, learnt=learnt if learns else None)

    def with_intercept(self) -> FormulaRegressors:
        """Return the design with an intercept, where that changes none of its other columns."""
        added = replace(self, intercept="added")
        if self.learnt is None:
            return added
        return replace(
            added, learnt=replace(self.learnt, coding=self.learnt.coding.with_intercept())
        )

    def _on_source_rows(self, mask: Array) -> Array:
        if len(mask) == len(self.eligible):
            return mask
        everywhere = np.zeros(len(self.eligible), bool)
        everywhere[self.eligible] = mask
        return everywhere

    def _code(self, values: dict[str, Array | Categories]) -> Coding:
        terms = self.formula.terms
        if self.intercept != "as written" and () not in terms:
            terms = ((), *terms)
        return code_terms(terms, values, drop_intercept=self.intercept == "absorbed")

    def _source_rows(self, source: Source) -> Rows:
        index, entity, time = source.frame.index, source.entity, source.time
        return Rows(self.columns, index, entity.codes, time.codes, source.weights)

    def _history(self, source: Source) -> History | None:
        if not self.has_lags:
            return None
        if source.time.steps is None:
            raise PanelDataError(
                f"lag() and diff() need evenly spaced periods, apart from gaps, but those of "
                f"{source.time.name} are not: {show_some(source.time.labels)}. Number them 1, 2, "
                "3, ..., as with .rank(method='dense'), or use .dt.to_period()."
            )
        return History((_placed(self._source_rows(source)),), source.time.steps, source.aggregates)

    def new_regressors(
        self,
        frame: pd.DataFrame,
        source: Source,
        used: Array,
        entity: list[pd.Series] | None,
        time: list[pd.Series] | None,
    ) -> Array:
        """Return the regressors of new rows, given the columns that hold their keys."""
        learnt = self.learnt
        if self.learns and learnt is None:
            learnt = self.evaluate(Sample(source, "drop", used)).learnt
        rows, history = self._new_rows(frame, source, entity, time)
        evaluator = Evaluator(frame, self.variables, learnt.transforms if learnt else {}, history)
        values: dict[str, Array | Categories] = {}
        spoilt = np.zeros(len(frame), bool)
        for text, expression in self.formula.factors.items():
            value, missing = evaluator.evaluate(expression, rows)
            if learnt and text in learnt.categories:
                coded = in_known_categories(value, learnt.categories[text], text)
                values[text], lacking = coded, coded.codes < 0
            else:
                numbers = as_numbers(value, text)
                values[text], lacking = numbers, np.asarray(~np.isfinite(numbers).all(axis=1))
            if (unusable := lacking & ~missing).any():
                warn(
                    f"{text} is infinite, undefined or a category that the fit did not have in "
                    f"{unusable.sum():,} of the new rows (index "
                    f"{show_some(frame.index[unusable], 3)}), which get NaN.",
                    ValueWarning,
                )
            spoilt |= lacking | missing
        coding = learnt.coding if learnt else self._code(values)
        x = np.full((len(frame), len(coding.names)), np.nan)
        if not spoilt.all():
            for k, column in enumerate(coding.columns(values, len(frame))):
                x[:, k] = np.where(spoilt, np.nan, column)
        return x

    def _new_rows(
        self,
        frame: pd.DataFrame,
        source: Source,
        entity: list[pd.Series] | None,
        time: list[pd.Series] | None,
    ) -> tuple[Rows, History | None]:
        needed = {name for part in self.formula.factors.values() for name in part.names_now()}
        columns = {
            name: frames.get_column(frame, name, "New rows")
            for name in self.columns
            if name in needed or frames.has_column(frame, name)
        }
        if not any(part.lags for part in self.formula.factors.values()):
            unplaced = np.full(len(frame), -1)
            return Rows(columns, frame.index, unplaced, unplaced), None
        if entity is None or time is None:
            raise PanelDataError(
                f"The formula has lags, so new rows need their {source.entity.name} and their "
                f"{source.time.name}."
            )
        known, periods, steps = extend_periods(source.time, time)
        if steps is None:
            raise PanelDataError(
                f"The new rows' {source.time.name} is not on the calendar of the fitted periods "
                f"({show_some(source.time.labels, 3)}), so their lags cannot be found."
            )
        weights = None
        if source.aggregates and frames.has_column(frame, source.weights_name):
            column = frames.get_column(frame, source.weights_name, "weights")
            weights = as_numbers(column, str(source.weights_name))[:, 0]
        rows = Rows(columns, frame.index, extend_entities(source.entity, entity), periods, weights)
        fitted = replace(self._source_rows(source), periods=recode(source.time.codes, known))
        return rows, History((_placed(rows), _placed(fitted)), steps, source.aggregates)

    def __deepcopy__(self, memo: dict[int, Any]) -> FormulaRegressors:
        return self  # nothing in it changes, and a copy keeps the user's functions this way


def _placed(rows: Rows) -> Rows:
    """Return the rows that a lag can find."""
    placed = (rows.entities >= 0) & (rows.periods >= 0)
    return rows.where(placed if rows.weights is None else placed & (rows.weights != 0))
