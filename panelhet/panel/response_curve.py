"""The regressors that a formula gives when one variable is set to a value in every row."""

import re
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from panelhet.core.arrays import Array
from panelhet.exceptions import OptionError, PanelDataError, show_some, warn
from panelhet.limits import check_size
from panelhet.options import suggest
from panelhet.panel.collinearity import ABSORBED
from panelhet.panel.formula.regressors import FormulaRegressors
from panelhet.panel.formula.scope import NewData
from panelhet.panel.inputs import frames
from panelhet.panel.inputs.values import is_numeric, plain
from panelhet.panel.panel import Panel
from panelhet.panel.rows import keys

_N_VALUES = 50  # by default, which is enough for a smooth line
_FEW_ENTITIES = 20  # on which terms in the variable alone are evaluated: any rows would do
# With rows sorted by the variable, von Neumann's ratio of a column is 2 if it is unrelated, and
# about 2(1 − R²) otherwise. Below this, the column is taken for a function of the variable.
_SMOOTH = 0.004


def curve_contrasts(
    panel: Panel, variable: str, values: Any, reference: Any
) -> tuple[pd.Index, Any, Array]:
    """Return m values, the reference, and the (m, K) change in the mean regressors from it."""
    terms = _TermsIn(panel, variable)
    observed = values_used(panel, variable)
    index, reference = _read_values(observed, values, reference, terms.is_category)
    terms.require_pointwise(observed)
    _warn_of_own_transforms(panel, variable, observed, terms.names)
    means = np.array([terms.mean_at(value) for value in [reference, *index]])
    if not (known := np.isfinite(means).all(axis=1)).all():
        wrong = dict.fromkeys(np.array([reference, *index], object)[~known])
        raise PanelDataError(
            f"The terms in {variable} are undefined at {show_some(wrong)}. Give values= and "
            "reference= within the bins, the categories or the range that were fitted."
        )
    rows = np.zeros((len(index), len(panel.sample.names)))
    rows[:, [panel.sample.names.index(name) for name in terms.names]] = means[1:] - means[0]
    return index.rename(variable), reference, rows


def values_used(panel: Panel, variable: str) -> pd.Series:
    """Return a column of the data in the rows used, without missing values."""
    return _column(panel, variable)[panel.layout.used].dropna()


def _column(panel: Panel, name: str) -> Any:
    assert isinstance(panel.regressors, FormulaRegressors)
    kept = panel.regressors.scope.columns[name]
    return frames.get_column(panel.source.frame, name, "response") if kept is None else kept


def _read_values(
    observed: pd.Series, values: Any, reference: Any, is_category: bool
) -> tuple[pd.Index, Any]:
    ordered = pd.Index(observed.sort_values() if len(observed) else [0])
    distinct, continuous = ordered.unique(), is_numeric(plain(observed)) and not is_category
    if reference is None:
        reference = ordered[[(len(ordered) - 1) // 2 if continuous else 0]].tolist()[0]
    if pd.api.types.is_list_like(reference):
        raise OptionError("reference must be one value of the variable.")
    if values is not None:
        index = pd.Index(list(values) if pd.api.types.is_list_like(values) else [values])
        check_size("values of a response", len(index), "Give fewer.")
    elif continuous and len(distinct) > _N_VALUES:
        index = pd.Index(np.linspace(ordered[0], ordered[-1], _N_VALUES))
    else:
        index = pd.Index(distinct.tolist())
    given = pd.Index([*index, reference])
    if index.empty or given.hasnans or (continuous and given.dtype.kind not in "iufb"):
        kind = "numbers" if continuous else "categories of the variable"
        raise OptionError(f"values and reference must be {kind}, and none may be missing.")
    return (given.unique().sort_values() if values is None and continuous else index), reference


class _TermsIn:
    """The terms of a formula that hold a variable, to be evaluated at other values of it."""

    def __init__(self, panel: Panel, variable: str) -> None:
        whole, source, used = panel.regressors, panel.source, panel.layout.used
        if not isinstance(whole, FormulaRegressors):
            raise OptionError(
                "response needs a formula, to know how the columns depend on the variable. Use "
                "from_formula, or write the function for delta_method."
            )
        inputs = {
            text: [name for name in factor.all_names() if name in whole.scope.columns]
            for text, factor in whole.formula.factors.items()
        }
        terms = tuple(t for t in whole.formula.terms if any(variable in inputs[f] for f in t))
        _require_curve(panel, whole, variable, inputs)
        design = whole.design_on(source, used)
        self.regressors = replace(
            whole,
            text=f"{whole.formula.outcome.text} ~ {' + '.join(map(':'.join, terms))}",
            design=design and replace(design, coding=design.coding.only(terms)),
        )
        self.panel, self.variable = panel, variable
        holders = [text for text, names in inputs.items() if variable in names]
        self.is_category = all(re.match(rf"C\({re.escape(variable)}[,)]", t) for t in holders)
        self.names = [
            panel.sample.names[k] for t in terms for k in panel.terms.get(":".join(t), [])
        ]
        own = {*self.regressors.design.coding.names} if self.regressors.design else set()
        own |= set(map(":".join, terms))
        lost = [name for name, why in panel.dropped.items() if name in own and why == ABSORBED]
        if lost or not self.names:
            raise PanelDataError(
                f"The response to {variable} is unknown, as the fit had to leave out "
                f"{show_some(lost or own)}. Use delta_method for the terms that are left."
            )
        needed = {name for term in terms for factor in term for name in inputs[factor]}
        self.rows = np.ones(len(used), bool)
        if needed == {variable}:
            few = np.unique(source.entity.codes[used])[:_FEW_ENTITIES]
            self.rows = np.isin(source.entity.codes, few)
        columns = {name: _column(panel, name)[self.rows].array for name in needed}
        self.frame = pd.DataFrame(columns, source.frame.index[self.rows])
        self.keys = [
            _key_columns(key, self.rows, self.frame) for key in (source.entity, source.time)
        ]

    def _columns(self, values: Any) -> Array:
        """Return the (k, n) columns of the terms in the rows used, with the variable replaced."""
        frame, used = self.frame.copy(deep=False), self.panel.layout.used
        frame[self.variable] = values
        if isinstance(kind := self.frame[self.variable].dtype, pd.CategoricalDtype):
            known = frame[self.variable].isin(kind.categories)
            frame[self.variable] = frame[self.variable].where(known).astype(kind)
        with warnings.catch_warnings(action="ignore", category=ValueWarning):  # NaN tells
            found = self.regressors.new_regressors(
                NewData(frame, *self.keys), self.panel.source, used
            )
        columns = [found[name][used[self.rows]] for name in self.names]
        return np.reshape(columns, (-1, np.count_nonzero(used[self.rows])))

    def mean_at(self, value: Any) -> Array:
        weights = self.panel.source.weights
        weights = None if weights is None else weights[self.rows & self.panel.layout.used]
        try:
            return np.average(self._columns(value), axis=1, weights=weights)
        except PanelDataError as error:
            if isinstance(error.__cause__, NotImplementedError):  # patsy's bs() beyond its knots
                return np.full(len(self.names), np.nan)
            raise

    def require_pointwise(self, observed: pd.Series) -> None:
        """Refuse terms that take a mean or a quantile from the rows, which setting them changes."""
        source, used = self.panel.source, self.panel.layout.used[self.rows]
        entity, time = source.entity.codes[self.rows], source.time.codes[self.rows]
        # No lag or lead reaches these rows from those that are compared.
        moved = (entity == entity[used].min()) | (time == time.max())
        compared = (~moved & (time == time[used & ~moved].min(initial=time.max())))[used]
        low, high = observed.sort_values().iloc[[0, -1]]
        try:
            mixed = pd.Series([low, high]).array.take(moved.astype(int))
            one, other = (self._columns(values)[:, compared] for values in (low, mixed))
            same = np.allclose(one, other, atol=0, equal_nan=True) and not np.isnan(one).all()
            same = same or not one.size
        except PanelDataError as error:
            if not isinstance(error.__cause__, ValueError):  # as qcut raises on equal values
                raise
            same = False
        if not same:
            raise PanelDataError(
                f"A term in {self.variable} depends on its values in other rows, as a mean, a rank "
                "or automatic bins do, so it has no value at a point. Use center(), standardize() "
                "or bs(), which remember the sample, or give the edges, as in "
                f"pd.cut({self.variable}, [0, 10, 20])."
            )


def _key_columns(key: keys.Key, rows: Array, frame: pd.DataFrame) -> list[pd.Series]:
    labels = key.labels.take(key.codes[rows]).to_frame(index=False).set_axis(frame.index)
    return [column.where(key.codes[rows] >= 0) for _, column in labels.items()]


def _require_curve(
    panel: Panel, whole: FormulaRegressors, variable: Any, inputs: dict[str, list[str]]
) -> None:
    known = dict.fromkeys(name for names in inputs.values() for name in names)
    if not isinstance(variable, str) or variable not in known:
        hint = suggest(variable, known) if known else "This model has no regressors."
        raise OptionError(
            f"response takes a column that the regressors use, not {variable!r}. {hint}"
        )
    factors = whole.formula.factors
    if any(whole.scope.is_event(factors[f]) for f, names in inputs.items() if variable in names):
        raise OptionError(f"{variable} dates an event, so it has no curve. Use plot_event().")
    if panel.absorbed_terms is not None and variable in panel.absorbed_terms.scope.columns:
        raise PanelDataError(
            f"{variable} is also in absorb, whose coefficients are not estimated one by one, so "
            "its response is unknown. Move those terms into the formula."
        )


def _warn_of_own_transforms(
    panel: Panel, variable: str, observed: pd.Series, moving: list[str]
) -> None:
    """Warn of a square, a bin or an interaction that the user made, and that stays fixed."""
    others = [k for k, name in enumerate(panel.sample.names) if name not in moving]
    if not others or len(observed) != len(panel.row_index) or panel.source.averages:
        return
    # Ties are shuffled, or any column that changes slowly would look smooth.
    shuffled = np.random.default_rng(0).permutation(len(observed))
    order = shuffled[np.argsort(pd.factorize(observed, sort=True)[0][shuffled], kind="stable")]
    x = panel.rows(panel.sample.with_terms(others).by_observation().x)[:, order]
    steps = np.diff(x) ** 2
    # A bin's dummy changes twice, however few rows it has.
    is_bin = (np.count_nonzero(steps, axis=1) <= 2) & (np.count_nonzero(x, axis=1) > 5)
    smooth = (is_bin | (steps.mean(axis=1) < _SMOOTH * x.var(axis=1))) & steps.any(axis=1)
    if is_numeric(plain(observed)):  # its product with a dummy is either zero or the variable
        is_own = np.isclose(x, observed.to_numpy(float)[order], atol=0) & (x != 0)
        smooth |= (is_own | (x == 0)).all(axis=1) & (is_own.sum(axis=1) > 5)
    if names := [panel.sample.names[k] for k in np.compress(smooth, others)]:
        warn(
            f"{show_some(names)} seems to be a function of {variable}, but the response holds it "
            f"fixed. To have it follow, write it in the formula, as in I({variable}**2) or "
            f"{variable}:rural.",
            ValueWarning,
        )
