"""Deciding whether a factor's values are numbers or categories."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from panelhet.core.arrays import Array
from panelhet.exceptions import PanelDataError, show_some, warn
from panelhet.limits import LIMITS
from panelhet.panel.inputs import labels
from panelhet.panel.inputs.values import (
    is_numeric,
    partly_labelled,
    plain,
    refuse_numbers_as_text,
    to_numbers,
)


@dataclass(frozen=True)
class Coded:
    """What ``C(data, contrast, levels)`` gives in a formula."""

    data: Any
    contrast: Any = None
    levels: Any = None


@dataclass(frozen=True)
class Categories:
    """Each row's position among ``levels``, or -1, and the patsy contrast that codes them."""

    codes: Array
    levels: pd.Index
    contrast: Any


def as_numbers(value: pd.Series | pd.DataFrame | Coded, name: str) -> Array:
    """Return an (n, m) array of floats."""
    if isinstance(value, Coded):
        raise PanelDataError(f"{name} must hold numbers, not categories. Leave out C().")
    if isinstance(value, pd.Series):
        return to_numbers(value, name)[:, None]
    parts = [to_numbers(value.iloc[:, i], name) for i in range(value.shape[1])]
    return np.array(parts).reshape(len(parts), len(value)).T


def is_categorical(value: pd.Series | pd.DataFrame | Coded, *, is_bare: bool) -> bool:
    """A boolean column counts as zeros and ones; a comparison is a category, as in patsy."""
    if not isinstance(value, pd.Series):
        return isinstance(value, Coded)
    return not is_numeric(value) or (value.dtype.kind == "b" and not is_bare)


def found_categories(value: pd.Series | Coded, used: Array | slice, name: str) -> Categories:
    """Return the categories that occur in the rows used, however many."""
    coded = value if isinstance(value, Coded) else Coded(value)
    column = coded.data.iloc[used]
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.cat.as_ordered()  # its first category is the reference
    codes, levels = labels.factorize(column, name)
    levels = labels.without_categories(levels)
    if coded.levels is not None:
        listed = labels.locate(pd.Index(list(coded.levels)), levels)
        if (listed < 0).any():
            raise PanelDataError(
                f"{name} has values that its levels do not list: {show_some(levels[listed < 0])}."
            )
        codes, levels = labels.reorder(codes, levels, np.argsort(listed))
    return Categories(codes, levels, coded.contrast)


def as_categories(value: pd.Series | Coded, used: Array | slice, name: str) -> Categories:
    """Return the categories of a regressor, which are to become dummies."""
    found = found_categories(value, used, name)
    codes, levels = found.codes, found.levels
    if not isinstance(value, Coded):
        _refuse_unasked(value, levels, name)
    if len(levels) == 1:
        raise PanelDataError(
            f"{name} is {show_some(levels)} in every row used, so it has no effect to estimate. "
            "Leave it out of the formula."
        )
    if len(levels) > (most := LIMITS["categories"]) or len(levels) == len(codes) > 2:
        raise PanelDataError(
            f"{name} has {len(levels):,} categories in {len(codes):,} rows; the limit is "
            f"{min(most, len(codes) - 1):,}. Use it as a number, merge its categories, or "
            f"take it out and pass absorb={name!r}, which has no limit."
        )
    return found


def _refuse_unasked(column: pd.Series, levels: pd.Index, name: str) -> None:
    """Refuse to make dummies, without C(), of what is unlikely to be meant as categories."""
    remedy = f" For a dummy for each value, write C({name})."
    if not isinstance(column.dtype, pd.CategoricalDtype):
        kind = labels.comparable(levels).dtype
        if kind.kind in "mMc" or isinstance(kind, pd.PeriodDtype):
            raise PanelDataError(
                f"{name} holds values of type {kind}, such as {show_some(levels, 2)}. "
                f"Convert them to real numbers.{remedy}"
            )
        refuse_numbers_as_text(levels, name, remedy)
    labelled = partly_labelled(column, name)
    if len(levels) > LIMITS["categories without C()"]:
        raise PanelDataError(
            f"{name} is not numeric and has {len(levels):,} different values, such as "
            f"{show_some(levels, 3)}. {labelled or 'If they stand for numbers, convert them.'}"
            + remedy
        )
    if labelled:
        warn(f"{labelled} It gets dummies; if you mean that, write C({name}).")


def in_known_categories(value: Any, known: Categories, name: str) -> Categories:
    """Code new rows by the categories of the fit."""
    column = value.data if isinstance(value, Coded) else value
    if not isinstance(column, pd.Series):
        raise PanelDataError(f"{name} was one column in the fit, but is several in the new rows.")
    is_boolean = known.levels.inferred_type == "boolean"
    codes, levels = labels.factorize(plain(column) if is_boolean else column, name)
    labels.refuse_other_kind(known.levels, levels, name)
    return replace(known, codes=labels.recode(codes, labels.locate(known.levels, levels)))
