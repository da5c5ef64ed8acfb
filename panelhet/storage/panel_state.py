"""A Panel and its formula as plain values. The keys here are part of the saved format."""

import copyreg
import sys
from dataclasses import replace
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from panelhet.core.absorbed import Absorbed
from panelhet.core.arrays import Array
from panelhet.core.index import ENTITIES, PERIODS, ROWS, PanelIndex
from panelhet.core.observations import SharedCells
from panelhet.core.sample import Instruments, Sample
from panelhet.panel.absorption import AbsorbedTerms
from panelhet.panel.array_regressors import ArrayRegressors
from panelhet.panel.formula.expressions import CALL_PREFIX
from panelhet.panel.formula.regressors import FormulaRegressors
from panelhet.panel.formula.scope import Scope
from panelhet.panel.formula.variables import Reference
from panelhet.panel.panel import Panel
from panelhet.panel.rows.keys import Key
from panelhet.panel.rows.layout import Layout
from panelhet.panel.rows.sample import Source
from panelhet.storage import codec
from panelhet.storage.codec import decode, encode

_LIBRARIES = ("numpy", "scipy.special", "math", "pandas", "patsy", "builtins")


def panel_to_state(panel: Panel) -> dict[str, Any]:
    sample, source, design = panel.sample, panel.source, panel.regressors
    terms, instruments = panel.absorbed_terms, sample.instruments
    return {
        "y": sample.y,
        "x": sample.x,
        "cell_weights": sample.weights,
        "names": list(sample.names),
        "absorbed": [_term_to_state(term) for term in sample.absorbed],
        "instruments": instruments
        and [instruments.z, list(instruments.names), list(instruments.endogenous)],
        "events": [
            [title, [list(pair) for pair in names.items()]] for title, names in panel.events.items()
        ],
        "event_notes": list(panel.event_notes),
        "absorb_notes": list(panel.absorb_notes),
        "effects": panel.effects,
        "collinear": panel.collinear,
        "dropped": [list(pair) for pair in panel.dropped.items()],
        "trends": panel.trends,
        "absorb": terms and {"text": terms.text} | scope_to_state(terms.scope),
        "outcome_name": panel.outcome_name,
        # Pairs, since their order matters and a file format may sort a dict.
        "terms": [[term, list(columns)] for term, columns in panel.terms.items()],
        "left_out": [list(pair) for pair in panel.left_out.items()],
        "references": panel.references,
        "missing": panel.missing,
        "frame": encode(source.frame),
        "entity": key_to_state(source.entity),
        "time": key_to_state(source.time),
        "weights": source.weights,
        "weights_name": source.weights_name,
        "aggregate": source.aggregate,
        "deviations": sample.deviations,
        "shared_cells": sample.shared_cells and shared_cells_to_state(sample.shared_cells),
        "used": panel.layout.used,
        "design": formula_to_state(design)
        if isinstance(design, FormulaRegressors)
        else {"given": list(design.given), "chosen": list(design.chosen)},
    }


def panel_from_state(state: dict[str, Any]) -> Panel:
    frame, design = decode(state["frame"]), state["design"]
    entity, time = key_from_state(state["entity"]), key_from_state(state["time"])
    aggregate = "mean" if state.get("aggregates") else state.get("aggregate")  # versions 1 and 2
    source = Source(frame, entity, time, state["weights"], state["weights_name"], aggregate)
    layout = Layout.of(source, state["used"])
    state = _by_row(state, layout.index) if state["y"].ndim == 2 else state
    z = state["instruments"]
    sample = Sample(
        layout.index,
        *(state["y"], state["x"], state["cell_weights"], tuple(state["names"])),
        steps=layout.steps(source),
        absorbed=tuple(Absorbed(*parts) for parts in state["absorbed"]),
        instruments=z and Instruments(z[0], tuple(z[1]), tuple(z[2])),
    )
    if layout.shares_cells:
        weights = None if source.weights is None else source.weights[layout.used]
        rows = SharedCells(layout.index, weights, layout.rows, state["shared_cells"]["basis"])
        rows = shared_cells_from_state(state["shared_cells"], rows)
        sample = replace(sample, shared_cells=rows, deviations=state["deviations"])
    absorb = state.get("absorb")
    return Panel(
        sample=sample,
        events={title: dict(pairs) for title, pairs in state.get("events", [])},
        event_notes=tuple(state.get("event_notes", [])),
        absorb_notes=tuple(state.get("absorb_notes", [])),
        effects=state.get("effects", "twoway"),
        collinear=state.get("collinear", "raise"),
        dropped=dict(state.get("dropped", [])),
        trends=state.get("trends", 0),
        absorbed_terms=absorb
        and AbsorbedTerms(absorb["text"], scope_from_state(absorb, frame.index)),
        outcome_name=state["outcome_name"],
        terms=dict(state["terms"]),
        references=state["references"],
        missing=state["missing"],
        left_out=dict(state["left_out"]),
        source=source,
        layout=layout,
        regressors=ArrayRegressors(tuple(design["given"]), tuple(design["chosen"]))
        if "given" in design
        else formula_from_state(design, frame.index),
    )


def shared_cells_to_state(rows: SharedCells) -> dict[str, Any]:
    absorbed = [_term_to_state(term) for term in rows.absorbed]
    counts = {"n_absorbed": rows.n_absorbed, "count_is_exact": rows.count_is_exact}
    return {"basis": rows.basis, "absorbed": absorbed} | counts


def shared_cells_from_state(state: dict[str, Any], like: SharedCells) -> SharedCells:
    fields: dict[str, Any] = state | {"absorbed": tuple(Absorbed(*a) for a in state["absorbed"])}
    return replace(like, **fields)


def _term_to_state(term: Absorbed) -> list[Any]:
    return [term.entity_codes, term.period_codes, term.row_codes, term.values, term.values_by]


def _by_row(state: dict[str, Any], index: PanelIndex) -> dict[str, Any]:
    """Migrate format versions 1 and 2, whose arrays broadcast to N by T."""

    def rows(grid: Any) -> Any:
        return None if grid is None else index.from_grid(grid)

    def term(entities: Any, periods: Any, cells: Any, values: Any) -> list[Any]:
        by = PERIODS if values is None or len(values) == 1 else ENTITIES
        by = ROWS if values is not None and min(values.shape) > 1 else by
        values = rows(values) if values is None or by == ROWS else values.ravel()
        return [entities.ravel(), periods.ravel(), rows(cells), values, by]

    z = state.get("instruments")
    return state | {
        **{key: rows(state[key]) for key in ("y", "x", "cell_weights")},
        "absorbed": [term(*parts) for parts in state.get("absorbed", [])],
        "instruments": z and [rows(z[0]), *z[1:]],
    }


def key_to_state(key: Key) -> dict[str, Any]:
    return {
        "name": key.name,
        "codes": key.codes,
        "labels": encode(key.labels),
        "steps": key.steps,
        "step": key.step,
        "freq": key.freq,
        "written": encode(key.written),
    }


def key_from_state(state: dict[str, Any]) -> Key:
    labels, written = decode(state["labels"]), decode(state.get("written"))
    step, freq = state.get("step"), state.get("freq")  # version 1 has none of the three
    return Key(state["name"], state["codes"], labels, state["steps"], step, freq, written)


def formula_to_state(design: FormulaRegressors) -> dict[str, Any]:
    return {
        "text": design.text,
        "intercept": design.intercept,
        "learns": design.learns,
        "margins": [list(term) for term in design.margins],
        **scope_to_state(design.scope),
    }


def formula_from_state(state: dict[str, Any], index: pd.Index) -> FormulaRegressors:
    scope = scope_from_state(state, index)
    margins = tuple(map(tuple, state.get("margins", [])))
    return FormulaRegressors(state["text"], state["intercept"], scope, state["learns"], margins)


def scope_to_state(scope: Scope) -> dict[str, Any]:
    return {
        "columns": {name: codec.encode_on_rows(values) for name, values in scope.columns.items()},
        "variables": _variables_to_state(scope.variables),
        "eligible": scope.eligible,
    }


def scope_from_state(state: dict[str, Any], index: pd.Index) -> Scope:
    columns = {n: codec.decode_on_rows(values, index) for n, values in state["columns"].items()}
    return _restored_scope(columns, state["variables"], np.asarray(state["eligible"]))


def _restored_scope(columns: dict[str, Any], saved: dict[str, Any], eligible: Array) -> Scope:
    variables = {
        name: decode(own["value"]) if "value" in own else Reference(own["import"], own["attribute"])
        for name, own in saved.items()
    }
    return Scope(columns, variables, eligible)


def _reduce_scope(scope: Scope) -> tuple[Any, ...]:
    return _restored_scope, (scope.columns, _variables_to_state(scope.variables), scope.eligible)


copyreg.pickle(Scope, _reduce_scope)


def _variables_to_state(variables: dict[str, Any]) -> dict[str, Any]:
    state = {}
    for name, value in variables.items():
        if codec.is_data(value):
            state[name] = {"value": codec.encode(value)}
        else:
            saved = _reference(name, value)
            state[name] = {"import": saved.module, "attribute": saved.attribute}
    return state


def _reference(name: str, value: Any) -> Reference:
    if isinstance(value, Reference):
        return value
    if isinstance(value, ModuleType):
        return Reference(value.__name__, None)
    attribute = getattr(value, "__name__", None)
    for library in _LIBRARIES:
        if library in sys.modules and vars(sys.modules[library]).get(str(attribute)) is value:
            return Reference(library, attribute)
    return Reference(None, name.removeprefix(CALL_PREFIX))
