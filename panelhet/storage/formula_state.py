"""A formula and what it names, as plain values. Models are pickled through this too."""

import copyreg
import sys
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from panelhet.panel.formula.regressors import FormulaRegressors
from panelhet.panel.formula.syntax import CALL_PREFIX
from panelhet.panel.formula.variables import Reference
from panelhet.storage import codec

_LIBRARIES = ("numpy", "scipy.special", "math", "pandas", "patsy", "builtins")


def formula_to_state(design: FormulaRegressors) -> dict[str, Any]:
    return {
        "text": design.text,
        "intercept": design.intercept,
        "columns": {name: codec.encode_on_rows(values) for name, values in design.columns.items()},
        "variables": _variables_to_state(design.variables),
        "eligible": design.eligible,
        "learns": design.learns,
    }


def formula_from_state(state: dict[str, Any], index: pd.Index) -> FormulaRegressors:
    columns = {n: codec.decode_on_rows(values, index) for n, values in state["columns"].items()}
    return _restored(state | {"columns": columns, "eligible": np.asarray(state["eligible"])})


def _restored(fields: dict[str, Any]) -> FormulaRegressors:
    fields["variables"] = _variables_from_state(fields["variables"])
    return FormulaRegressors(**fields)


def _reduce(design: FormulaRegressors) -> tuple[Any, ...]:
    variables = _variables_to_state(design.variables)
    return _restored, (vars(design) | {"variables": variables, "learnt": None},)


copyreg.pickle(FormulaRegressors, _reduce)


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
