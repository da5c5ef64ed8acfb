"""The options ``trends`` and ``absorb``, from what the user gives to the terms of the sample."""

from collections.abc import Iterator
from keyword import iskeyword
from typing import Any

import pandas as pd
import patsy

from panelhet.core.absorbed import Absorbed, trend_terms
from panelhet.core.arrays import Array
from panelhet.exceptions import OptionError, PanelDataError
from panelhet.panel.absorption import AbsorbedTerms, parse_absorb
from panelhet.panel.formula.scope import Scope
from panelhet.panel.formula.syntax import check_odd_names
from panelhet.panel.formula.terms import Terms
from panelhet.panel.formula.variables import capture
from panelhet.panel.inputs import frames
from panelhet.panel.rows.layout import Layout
from panelhet.panel.rows.sample import RowSelection, Source
from panelhet.panel.time.wording import offer_consecutive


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
    n_entities, n_periods = layout.shape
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
