"""Reading a formula and a frame, or arrays, into a Panel."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.tools.sm_exceptions import SpecificationWarning

from panelhet.core.absorbed import singletons
from panelhet.exceptions import OptionError, PanelDataError, count_of, show_some, warn
from panelhet.options import check_choice, check_count, keywords_of
from panelhet.panel.absorption import ExtraEffects
from panelhet.panel.array_regressors import (
    ArrayRegressors,
    endogenous_columns,
    exog_frame,
    with_keys,
)
from panelhet.panel.formula.parsing import parse_formula
from panelhet.panel.formula.regressors import FormulaRegressors
from panelhet.panel.formula.scope import Scope
from panelhet.panel.formula.syntax import check_odd_names
from panelhet.panel.formula.variables import capture
from panelhet.panel.inputs import frames
from panelhet.panel.inputs.labels import warn_of_lookalikes
from panelhet.panel.inputs.precision import rounding_of
from panelhet.panel.inputs.values import to_numbers
from panelhet.panel.panel import Panel
from panelhet.panel.rows.keys import new_columns, read_keys
from panelhet.panel.rows.layout import Layout
from panelhet.panel.rows.sample import RowSelection, Source, positions


@dataclass(frozen=True, eq=False)
class DataOptions:
    """The options with which every model reads its data."""

    entity: Any = None
    time: Any = None
    weights: Any = None
    missing: str = "drop"
    aggregate: str | None = None
    freq: str | None = None
    trends: int = 0
    absorb: Any = None
    endogenous: Any = None
    instruments: Any = None
    collinear: str = "raise"

    def __post_init__(self) -> None:
        check_choice("missing", self.missing, ["drop", "raise"])
        check_choice("aggregate", self.aggregate, [None, "mean", "keep"])
        check_choice("collinear", self.collinear, ["raise", "drop"])
        check_count("trends", self.trends, 0)
        if (self.endogenous is None) != (self.instruments is None):
            raise OptionError(
                "endogenous and instruments go together: the first names columns of exog, and the "
                "second holds the values of their instruments."
            )

    @classmethod
    def taken_from(cls, options: dict[str, Any]) -> "DataOptions":
        """Remove these options from a call's keywords, which leaves the call's own."""
        return cls(**{name: options.pop(name) for name in keywords_of(cls) if name in options})

    def source(self, frame: pd.DataFrame) -> Source:
        if not len(frame):
            raise PanelDataError("The data has no rows.")
        values = name = None
        if self.weights is not None:
            column = frames.get_vector(frame, self.weights, "weights")
            name = "weights" if column.name is None else str(column.name)
            values = to_numbers(column, name).copy()
        keys = read_keys(frame, self.entity, self.time, self.freq)
        return Source(frame, *keys, values, name, self.aggregate)


def read_formula(
    formula: str,
    data: Any,
    subset: Any,
    how: DataOptions,
    effects: str,
    eval_env: patsy.EvalEnvironment,
) -> Panel:
    """Read a formula on a frame.

    Beside additive ``effects``, terms are coded with an intercept, which is then dropped. Names
    that are not columns are looked up in ``eval_env``.
    """
    if not isinstance(formula, str):
        raise OptionError(f"formula must be text, such as 'y ~ x', not {type(formula).__name__}.")
    frame = frames.as_frame(data)
    check_odd_names(formula, frame.columns)
    parsed = parse_formula(formula)
    for doubt in parsed.doubts:
        warn(doubt, SpecificationWarning)
    source = how.source(frame)
    sample = RowSelection.start(source, how.missing, subset)
    scope = Scope(*capture(parsed.expressions.values(), frame, eval_env), sample.used.copy())
    extra = ExtraEffects(how.trends, how.absorb, frame, eval_env, sample)
    intercept = "absorbed" if effects != "none" or extra.hold_constant else "as written"
    regressors = FormulaRegressors(formula, intercept, scope)
    if extra.terms is not None:
        regressors = regressors.beside(extra.terms.terms)
    evaluated = regressors.evaluate(sample)
    design = evaluated.design
    _check_names(design.coding.names)
    for text, categories in design.categories.items():
        warn_of_lookalikes(categories.levels, text, none_is_a_label=True)
    layout = Layout.of(source, sample.used)
    layout.check(source)
    sample.warn_of_lost_entities()
    panel = Panel(
        sample=evaluated.in_sample(layout).with_absorbed(
            extra.in_sample(layout, regressors.margins)
        ),
        outcome_name=parsed.outcome.text,
        terms=design.coding.terms,
        references=design.coding.references,
        missing=how.missing,
        left_out=sample.left_out,
        source=source,
        layout=layout,
        regressors=regressors.with_design(design),
        trends=int(how.trends),
        absorbed_terms=extra.terms,
        events=design.coding.events,
        event_notes=evaluated.notes,
        absorb_notes=extra.notes(),
        effects=effects,
        collinear=how.collinear,
    )
    return _without_singletons(panel).settled()


def read_arrays(endog: Any, exog: Any, how: DataOptions, effects: str) -> Panel:
    """Read an outcome and regressors with a row for each observation.

    Inputs with an index are matched by it, the others by position. Beside additive
    ``effects``, a column of ones is dropped.
    """
    if isinstance(endog, str):
        raise OptionError("endog must hold the outcome's values. For a formula use from_formula.")
    endog = frames.as_vector(endog, "endog")
    frame = _on_common_index(endog, exog, how.entity, how.time, how.weights)
    outcome = frames.on_rows(endog, frame.index, "endog")
    outcome_name = "y" if outcome.name is None else str(outcome.name)
    given = tuple(map(str, frame.columns))
    _check_names(given)
    source = how.source(frame)
    sample = RowSelection.start(source, how.missing)
    named = frame
    if how.absorb is not None:
        entity = new_columns(frame, source.entity, how.entity, "entity")
        named = with_keys(frame, source, entity, new_columns(frame, source.time, how.time, "time"))
    extra = ExtraEffects(how.trends, how.absorb, named, patsy.EvalEnvironment([]), sample)
    absorb_intercept = effects != "none" or extra.hold_constant
    excluded = _instrument_frame(how.instruments, frame.index)
    z_names = tuple(map(str, excluded.columns))
    names = (outcome_name, *given, *z_names)
    series = (outcome, *(column for part in (frame, excluded) for _, column in part.items()))
    columns = [to_numbers(column, name) for column, name in zip(series, names, strict=True)]
    for name, values in zip(names, columns, strict=True):
        sample.drop_missing(np.isnan(values), name)
    rows = positions(sample.used)
    for name, values in zip(names, columns, strict=True):
        sample.refuse_not_finite(values[rows], name)
    y, x, z = columns[0], columns[1 : 1 + len(given)], columns[1 + len(given) :]
    first = sample.used.argmax()
    is_ones = (absorb_intercept and v[first] == 1 and (v[rows] == 1).all() for v in x)
    ones = next((k for k, found in enumerate(is_ones) if found), None)
    chosen = tuple(k for k in range(len(x)) if k != ones)
    names = tuple(given[k] for k in chosen)
    layout = Layout.of(source, sample.used)
    layout.check(source)
    sample.warn_of_lost_entities()
    instrumented = None
    if how.endogenous is not None:
        endogenous = [given[k] for k in endogenous_columns(how.endogenous, frame.columns)]
        regressors = {name: values[rows] for name, values in zip(given, x, strict=True)}
        for name, values in zip(z_names, z, strict=True):
            if name in regressors and np.array_equal(values[rows], regressors[name]):
                raise PanelDataError(
                    f"{name!r} is in both exog and instruments. Pass only the excluded "
                    "instruments: exogenous regressors instrument themselves."
                )
        if constant := [name for name in endogenous if name not in names]:
            raise PanelDataError(f"endogenous names {show_some(constant)}, which is the intercept.")
        instrumented = tuple(map(names.index, endogenous))
    used = (values[rows] for values in (y, *(x[k] for k in chosen), *z))
    filled = layout.fill(source, used, names, z_names, instrumented)
    rounding = rounding_of(zip((*given, *z_names), (*x, *z), strict=True))
    panel = Panel(
        sample=replace(filled, rounding=rounding).with_absorbed(extra.in_sample(layout)),
        outcome_name=outcome_name,
        terms={name: [k] for k, name in enumerate(names)},
        references={},
        missing=how.missing,
        left_out=sample.left_out,
        source=source,
        layout=layout,
        regressors=ArrayRegressors(given, chosen),
        trends=int(how.trends),
        absorbed_terms=extra.terms,
        absorb_notes=extra.notes(),
        effects=effects,
        collinear=how.collinear,
    )
    return _without_singletons(panel).settled()


def _without_singletons(panel: Panel) -> Panel:
    """Leave out the rows that absorbed terms fit exactly, before any default counts them."""
    if panel.absorb is None:
        return panel
    rows = panel.sample.observations
    alone = singletons(rows.terms(panel.sample.absorbed), rows.index)
    kept = panel.keep(~alone, "alone in an absorbed category")
    if alone.any():
        warn(
            f"Left out {count_of(int(alone.sum()), 'row')} alone in a category of {panel.absorb}, "
            f"which fits them exactly. {len(kept.entities):,} of {len(panel.entities):,} entities "
            "remain. To keep more, merge such categories."
        )
    return kept


def _instrument_frame(instruments: Any, index: pd.Index) -> pd.DataFrame:
    if instruments is None:
        return pd.DataFrame(index=index)
    is_list = isinstance(instruments, list | tuple)
    if isinstance(instruments, str) or (is_list and any(isinstance(z, str) for z in instruments)):
        raise OptionError("instruments must hold values, as in instruments=data[['z1', 'z2']].")
    frame, has_index = exog_frame(instruments, "instruments", "z")
    if has_index:
        return frames.on_rows(frame, index, "instruments")
    if len(frame) != len(index):
        raise PanelDataError(
            f"instruments has {count_of(len(frame), 'row')}, but exog has {len(index):,}."
        )
    return frame.set_axis(index)


def _on_common_index(endog: Any, exog: Any, *others: Any) -> pd.DataFrame:
    """Return exog as a frame, on the index of the first input that has one."""
    frame, has_index = exog_frame(np.empty((len(endog), 0)) if exog is None else exog)
    inputs = [endog, frame if has_index else None, *others]
    index = next((v.index for v in inputs if isinstance(v, pd.Series | pd.DataFrame)), frame.index)
    if len(frame) != len(endog):
        raise PanelDataError(
            f"endog has {count_of(len(endog), 'row')}, but exog has {len(frame):,}."
        )
    if has_index:
        return frames.on_rows(frame, index, "exog")
    if len(index) == len(frame):
        frame.index = index
    return frame


def _check_names(names: tuple[str, ...]) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise PanelDataError(
            f"Several regressors are named {show_some(repeated)}. Give each a name of its own."
        )
