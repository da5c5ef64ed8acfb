"""A formula and what it names, as plain values. Models are pickled through this too."""

import copyreg
import sys
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from panelhet.core.arrays import Array
from panelhet.panel.formula.expressions import CALL_PREFIX
from panelhet.panel.formula.regressors import FormulaRegressors
from panelhet.panel.formula.scope import Scope
from panelhet.panel.formula.variables import Reference
from panelhet.storage import codec

_LIBRARIES = ("numpy", "scipy.special", "math", "pandas", "patsy", "builtins")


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


def _restored_scope(columns: dict[str, Any], variables: dict[str, Any], eligible: Array) -> Scope:
    return Scope(columns, _variables_from_state(variables), eligible)


def _reduce_scope(scope: Scope) -> tuple[Any, ...]:
    return _restored_scope, (scope.columns, _variables_to_state(scope.variables), scope.eligible)


def _reduce_design(design: FormulaRegressors) -> tuple[Any, ...]:
    return FormulaRegressors, (
        design.text,
        design.intercept,
        design.scope,
        design.learns,
        design.margins,
    )


copyreg.pickle(Scope, _reduce_scope)
copyreg.pickle(FormulaRegressors, _reduce_design)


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


def _variables_from_state(state: dict[str, Any]) -> dict[str, Any]:
    return {
        name: codec.decode(item["value"])
        if "value" in item
        else Reference(item["import"], item["attribute"])
        for name, item in state.items()
    }
