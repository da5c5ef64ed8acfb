"""Reading a column's values: numbers of any dtype become plain ones, and text never does."""

import re
import unicodedata
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd

from panelhet.core.arrays import Array
from panelhet.exceptions import PanelDataError, explained, show_some

MISSING_SPELLINGS = {
    *("", ".", "..", "-", "--", "?"),
    *("na", "n/a", "n.a", "n.a.", "#n/a", "<na>", "nan", "nat", "null"),
}
# Digits with any separators, between signs, brackets, currency symbols and the like.
_NUMBER = re.compile(r"[\W_]*\d[\d\s.,'’_]*(e[-+]?\d+)?[\W_]*|[-+]?inf(inity)?")
_NUMBER_WITH_UNIT = re.compile(r"[\W_]*([a-z]{1,3}\W+)?\d[\d\s.,'’]*\D*")
# Up to this many, values such as "18-24" or "5 kg" are more likely categories than numbers.
_MANY_VALUES = 20
_STATA_CODES = (
    "For the numbers of a Stata file, use pd.read_stata(..., convert_categoricals=False)."
)


def fold(label: object) -> str:
    """Return a label's text without the differences that a reader would not notice."""
    text = str(label)
    if not text.isascii():
        visible = (char for char in text if unicodedata.category(char) != "Cf")
        text = unicodedata.normalize("NFKC", "".join(visible))
    return " ".join(text.casefold().split())


def plain(column: pd.Series) -> pd.Series:
    """Return numbers as float64 or int64, and booleans, dates and text in dtypes of their own."""
    dtype = column.dtype
    if dtype in (np.float64, np.int64, np.bool_) or isinstance(dtype, pd.CategoricalDtype):
        return column
    if isinstance(dtype, pd.SparseDtype):
        return plain(column.sparse.to_dense())
    kind = _kind(column)
    if kind == "b":
        return column.astype("boolean" if column.hasnans else bool)
    if kind in "iu" and not column.hasnans and (column.empty or column.max() < 2**63):
        return column.astype(np.int64)
    if kind in "iuf":
        if dtype.kind == "O":
            column = column.astype(object).where(column.notna(), np.nan)
        values = column.to_numpy(np.float64, na_value=np.nan)
        return pd.Series(values, index=column.index, name=column.name, copy=False)
    return column


def _kind(column: pd.Series) -> str:
    """Return numpy's letter for the kind of the values, also when they are stored as objects."""
    if column.dtype.kind != "O" or isinstance(column.dtype, pd.StringDtype):
        return column.dtype.kind
    present = column.dropna().to_numpy(object)
    types = set(map(type, present))
    if types and all(issubclass(kind, bool | np.bool_) for kind in types):
        return "b"
    if types and all(issubclass(kind, int | np.integer) for kind in types):
        return "i" if max(map(abs, present)) < 2**63 else "f"
    return "f" if all(issubclass(kind, Real | Decimal | np.bool_) for kind in types) else "O"


def is_numeric(column: pd.Series) -> bool:
    """Tell whether a `plain` column holds numbers or booleans."""
    return column.dtype.kind in "fib"


def to_numbers(column: pd.Series, name: str) -> Array:
    """Return float64 values, NaN where missing. They may share memory with the column."""
    if labelled := partly_labelled(column, name):
        raise PanelDataError(labelled)
    remedy = f" {_STATA_CODES}" if isinstance(column.dtype, pd.CategoricalDtype) else ""
    with explained(f"{name} cannot be read as numbers"):
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = column.astype(object)
        column = plain(column)
        if column.dtype == np.float64:
            return column.to_numpy()
        if is_numeric(column) or column.isna().all():
            present = column.notna().to_numpy()
            values = np.full(len(column), np.nan)
            values[present] = column[present].to_numpy(np.float64)
            return values
        values = pd.Index(column.dropna().unique())
    refuse_numbers_as_text(values, name)
    raise PanelDataError(
        f"{name} must hold numbers, but has values such as {show_some(values, 3)}. "
        f"Convert it to numbers, or to columns of zeros and ones.{remedy}"
    )


def partly_labelled(column: pd.Series, name: str) -> str | None:
    """Describe a number in which labels replace some values, as `pandas.read_stata` gives it."""
    if not isinstance(column.dtype, pd.CategoricalDtype) or column.cat.categories.dtype != object:
        return None
    values = column.dropna().unique()
    labels = [value for value in values if isinstance(value, str)]
    if not labels or not any(isinstance(value, Real) for value in values):
        return None
    return (
        f"{name} has numbers, and in place of some the labels {show_some(labels)}. {_STATA_CODES}"
    )


def refuse_numbers_as_text(values: pd.Index, name: str, other_remedy: str = "") -> None:
    """Raise if most of these distinct values are numbers written as text."""
    if values.dtype.kind not in "OU":
        return
    pattern = _NUMBER_WITH_UNIT if len(values) > _MANY_VALUES else _NUMBER
    texts = [fold(value) for value in values[:: 1 + len(values) // 2000]]
    texts = [text for text in texts if text not in MISSING_SPELLINGS]
    n_numbers = sum(bool(_NUMBER.fullmatch(text) or pattern.fullmatch(text)) for text in texts)
    if n_numbers == 0 or 2 * n_numbers < len(texts):
        return
    values = values.astype(object)
    unreadable = values[pd.isna(pd.to_numeric(values.map(str), errors="coerce"))]
    cause = "" if len(unreadable) else " A row of units or totals can make a column text."
    raise PanelDataError(
        f"{name} holds numbers stored as text, with values such as "
        f"{show_some(unreadable if len(unreadable) else values)}.{cause} Convert it with "
        "pd.to_numeric, or read the file with the right thousands=, decimal= and na_values=."
        + other_remedy
    )
