"""How far the rounding of single-precision inputs moves the factors of a formula."""

from dataclasses import replace

import numpy as np
import pandas as pd

from panelhet.core.arrays import Array
from panelhet.exceptions import PanelDataError
from panelhet.panel.formula.factor_values import FactorValues
from panelhet.panel.formula.scope import Scope
from panelhet.panel.formula.terms import Values
from panelhet.panel.inputs.precision import rounding_error
from panelhet.panel.inputs.values import plain
from panelhet.panel.rows.sample import RowSelection

# A change above this share of a factor's size is a comparison that flipped, and not rounding.
_JUMP = 1e-3


def rounded_anew(scope: Scope, reading: FactorValues, values: Values) -> dict[str, Array]:
    """Return the (n, m) numeric factors that have such inputs, from inputs with fresh errors."""
    numeric = {text: value for text, value in values.items() if isinstance(value, np.ndarray)}
    inputs = {text: set(reading.factors[text].all_names()) for text in numeric}
    rng, columns, needed = np.random.default_rng(0), {}, set().union(*inputs.values())
    for name, column in scope.columns.items():
        if name in needed and isinstance(column, pd.Series) and column.dtype.kind == "f":
            numbers = plain(column)
            if (error := rounding_error(numbers.to_numpy(), rng)) is not None:
                columns[name] = numbers + error
    if not columns:
        return {}
    factors = {text: reading.factors[text] for text in numeric if inputs[text] & columns.keys()}
    rows = RowSelection(reading.sample.source, "raise", reading.sample.used)
    try:
        again = FactorValues(replace(scope, columns=scope.columns | columns), factors, rows)
        moved = {text: again.numbers(text) for text in factors}
    except PanelDataError:  # an input at the edge of a function's domain has crossed it
        return {}
    for text, new in moved.items():
        old = numeric[text]
        moved[text] = np.where(np.abs(new - old) > _JUMP * np.abs(old).max(axis=0), old, new)
    return moved
