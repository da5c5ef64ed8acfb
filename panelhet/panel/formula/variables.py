"""What the names in a formula stand for, besides columns."""

import builtins
import copy
import importlib
import sys
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from panelhet.exceptions import OptionError, PanelDataError, explained
from panelhet.panel.formula.categories import Coded
from panelhet.panel.formula.events import event
from panelhet.panel.formula.expressions import CALL_PREFIX, Expression
from panelhet.panel.inputs import frames

EVENT = CALL_PREFIX + "event"
_RESERVED = {CALL_PREFIX + "C": Coded, CALL_PREFIX + "I": patsy.builtins.I}
_DEFAULTS = {"np": np, "pd": pd} | {n: getattr(patsy.builtins, n) for n in patsy.builtins.__all__}


@dataclass(frozen=True)
class Reference:
    """A module, a library's function, or (without ``module``) something of the user's own."""

    module: str | None
    attribute: str | None

    def find(self) -> Any:
        if self.module is not None:
            with explained(f"The formula uses {self.module}, which cannot be imported"):
                module = importlib.import_module(self.module)
                return module if self.attribute is None else getattr(module, self.attribute)
        if not hasattr(sys.modules["__main__"], str(self.attribute)):
            raise PanelDataError(
                f"The formula uses your own {self.attribute!r}, which is not saved with a result. "
                "Define or import it under that name at the top level of your script or notebook."
            )
        return getattr(sys.modules["__main__"], str(self.attribute))


def environment_of(eval_env: Any) -> patsy.EvalEnvironment:
    """Return the names that a formula may use. Frames count from the caller's caller."""
    if isinstance(eval_env, Mapping):
        return patsy.EvalEnvironment([dict(eval_env)])
    if isinstance(eval_env, int) and eval_env == -1:
        return patsy.EvalEnvironment([{}])
    try:
        return patsy.EvalEnvironment.capture(0 if eval_env is None else eval_env, reference=2)
    except (TypeError, ValueError):
        raise OptionError(
            f"eval_env cannot be {eval_env!r}. Give a dict of names, or how many calls above this "
            "one they are defined: 0 for the caller's own."
        ) from None


def capture(
    factors: Iterable[Expression], frame: pd.DataFrame, environment: patsy.EvalEnvironment
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return what the factors name that has a value for each row, and what they name besides."""
    columns: dict[str, Any] = {}
    variables: dict[str, Any] = {}
    outside = environment.namespace
    for part in (part for factor in factors for part in factor.walk()):
        for name in part.functions:
            if callable(outside.get(name)) and CALL_PREFIX + name not in _RESERVED:
                variables[CALL_PREFIX + name] = outside[name]
        for name in part.names.values():
            if frames.has_column(frame, name):
                columns[name] = frames.get_column(frame, name, part.text)
            elif name in outside:
                value = list(outside[name]) if isinstance(outside[name], range) else outside[name]
                is_plain_data = isinstance(value, list | dict | set | np.ndarray | pd.Series)
                if (per_row := _per_row(value, frame.index, name)) is not None:
                    columns[name] = per_row
                else:
                    variables[name] = copy.copy(value) if is_plain_data else value
    return columns, variables


def _per_row(value: Any, index: pd.Index, name: str) -> Any:
    if isinstance(value, pd.Series | pd.DataFrame):
        at = frames.row_positions(value.index, index) if len(value) >= len(index) else None
        covers_rows = at is not None and (at >= 0).all()
        return (
            frames.on_rows(value, index, name) if covers_rows or len(value) == len(index) else None
        )
    is_vector = isinstance(value, list | np.ndarray | pd.Index | pd.api.extensions.ExtensionArray)
    if not is_vector or getattr(value, "ndim", 1) == 0 or len(value) != len(index):
        return None
    if getattr(value, "ndim", 1) > 1:
        return value
    return frames.on_rows(frames.as_vector(value, name), index, name)


def look_up(identifiers: dict[str, str], variables: dict[str, Any]) -> dict[str, Any]:
    """Return the value of each identifier that has one, given the name that it stands for."""
    found = {}
    for identifier, name in identifiers.items():
        bare = name.removeprefix(CALL_PREFIX)
        if name in _RESERVED:
            found[identifier] = _RESERVED[name]
        elif name in variables:
            value = variables[name]
            found[identifier] = value.find() if isinstance(value, Reference) else value
        elif name == EVENT:
            found[identifier] = event
        elif bare in _DEFAULTS or hasattr(builtins, bare):
            found[identifier] = _DEFAULTS.get(bare) or getattr(builtins, bare)
    return found
