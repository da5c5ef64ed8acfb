"""The values of factors on the sample, once the rows that any of them lacks are left out."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from panelhet.core.arrays import Array
from panelhet.exceptions import show_some
from panelhet.panel.formula.categories import as_numbers, is_categorical
from panelhet.panel.formula.evaluation import Evaluator, is_missing
from panelhet.panel.formula.events import EventDummies
from panelhet.panel.formula.expressions import Expression
from panelhet.panel.formula.lags import LagWatch
from panelhet.panel.formula.scope import Scope
from panelhet.panel.rows.sample import RowSelection, on_all_rows, positions


class FactorValues:
    """Factors evaluated on the eligible rows.

    Making one leaves their missing rows out of ``sample``. Ask for values only when the sample is
    final, since transforms such as center() must learn from the rows used, and from no others.
    """

    def __init__(
        self, scope: Scope, factors: Mapping[str, Expression], sample: RowSelection
    ) -> None:
        source = sample.source
        self.factors, self.sample, self._eligible = factors, sample, scope.eligible
        watch = LagWatch(source.time, scope.eligible) if sample.is_first else None
        history = scope.history(factors.values(), source, watch)
        self.evaluator = Evaluator(source.frame, scope.variables, {}, history)
        self._rows = scope.source_rows(source).where(scope.eligible)
        self._values, self._timings, gaps = {}, {}, {}
        for text, factor in factors.items():
            if scope.is_event(factor):
                self._timings[text] = self.evaluator.timing(factor, self._rows, self._show)
                gaps[text] = self._timings[text].missing
            else:
                self._values[text], gaps[text] = self.evaluator.evaluate(factor, self._rows)
        if watch:
            watch.report()
        for text, missing in gaps.items():
            name = self._timings[text].name if text in self._timings else text
            sample.drop_missing(on_all_rows(missing, scope.eligible), name)
        for timing in self._timings.values():
            sample.drop(on_all_rows(timing.from_start, scope.eligible), "treated from the start")
            if sample.is_first:
                timing.warn_of_doubts(self._show)
                sample.mentioned(on_all_rows(timing.unknown | timing.from_start, scope.eligible))

    def _show(self, rows: Array) -> str:
        entity = self.sample.source.entity
        return f"{entity.name} {show_some(entity.labels[np.unique(self._rows.entities[rows])])}"

    def events(self) -> tuple[dict[str, EventDummies], tuple[str, ...]]:
        """Return the dummies of each event on the rows used, and what a summary says of them."""
        used = self.sample.used[positions(self._eligible)]
        dummies = {text: timing.dummies(used) for text, timing in self._timings.items()}
        return dummies, tuple(self._timings[t].note(dummies[t], used) for t in dummies)

    def is_categorical(self, text: str) -> bool:
        return is_categorical(self._values[text], is_bare=self.factors[text].is_bare)

    def numbers(self, text: str) -> Array:
        """Return a factor's columns on the rows used."""
        value, used = self._final(text)
        numbers = as_numbers(value, text)[used]
        self.sample.refuse_not_finite(numbers, text)
        return numbers

    def labels(self, text: str) -> tuple[Any, Array | slice]:
        """Return a categorical factor, and where the rows used are in it."""
        value, used = self._final(text)
        self.sample.refuse_not_finite(np.where(is_missing(value)[used], np.nan, 0), text)
        return value, used

    def _final(self, text: str) -> tuple[Any, Array | slice]:
        kept, transforms = self.sample.used[positions(self._eligible)], self.evaluator.transforms
        stale = [key for key in transforms if key[:2] == (False, text)]
        if kept.all() or not stale:
            return self._values[text], positions(kept)
        for key in stale:
            del transforms[key]
        return self.evaluator.evaluate(self.factors[text], self._rows.where(kept))[0], slice(None)
