"""Saying, in the formula's own words, why a term has no coefficient and what call would work."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from panelhet.core.identification import NotIdentified
from panelhet.core.regression import within
from panelhet.exceptions import PanelDataError
from panelhet.panel.absorption import AbsorbedTerms
from panelhet.panel.formula.regressors import FormulaRegressors
from panelhet.panel.formula.terms import Terms
from panelhet.panel.panel import Panel
from panelhet.panel.rows.sample import Sample, show_reasons


@contextmanager
def explaining_terms(panel: Panel, effects: str) -> Iterator[None]:
    """Turn an error about columns of the grid into one about the user's terms and rows."""
    try:
        yield
    except NotIdentified as error:
        message = str(error)
        if isinstance(panel.design, FormulaRegressors):
            message = (
                _about_effects(panel, panel.design, effects)
                or _about_estimator(panel, panel.design, effects, error)
                or message
            )
        if panel.left_out:
            reasons = show_reasons(panel.left_out)
            message += f" The rows that were left out may be the cause ({reasons})."
        raise PanelDataError(message) from None


def _about_estimator(
    panel: Panel, design: FormulaRegressors, effects: str, error: NotIdentified
) -> str | None:
    """Explain dummies that survive the effects, but not the estimator's own step."""
    learnt = design.learnt_on(panel.source, panel.layout.used)
    lost = tuple(
        term
        for term in design.formula.terms
        if learnt
        and set(term) & set(learnt.categories)
        and any(panel.grid.names[k] in error.absorbed for k in panel.terms[":".join(term)])
    )
    if not lost:
        return None
    call, fault = _attempt(panel, design, effects, lost, lost)
    if fault is not None:
        return None
    return (
        f"Columns of {_as_typed(lost, design.text)} are absorbed by {error.absorber}, so they have "
        f"no coefficient. To control for them without reporting them, write {call}."
    )


def _about_effects(panel: Panel, design: FormulaRegressors, effects: str) -> str | None:
    if (error := _fault(panel, effects)) is None:
        return None
    terms, names = [term for term in design.formula.terms if term], panel.grid.names
    columns = {term: panel.terms[":".join(term)] for term in terms}
    whole = tuple(t for t in terms if all(names[k] in error.absorbed for k in columns[t]))
    learnt = design.learnt_on(panel.source, panel.layout.used)
    categorical, events = (set(learnt.categories), set(learnt.events)) if learnt else (set(), set())
    for term in terms:
        is_filled = events & set(term) and all(panel.grid.x[k].any() for k in columns[term])
        if is_filled and _fault(panel, effects, columns[term]):
            untrended = replace(panel, grid=replace(panel.grid, absorbed=()))
            if panel.grid.absorbed and not _fault(untrended, effects, columns[term]):
                return (
                    f"The dummies of {_as_typed((term,), design.text)} are collinear with the "
                    "trends or absorbed terms: a trend for each entity can mimic any line in event "
                    "time. Give two references, as in reference=[-5, -1], or narrow the window."
                )
            return (
                f"The dummies of {_as_typed((term,), design.text)} are collinear with "
                f"{error.absorber or 'each other'}. That happens when all entities are treated at "
                "one time, or when none is never treated and the window takes in every period. Add "
                "entities that are never treated, narrow the window, or give two references, as "
                "in reference=[-5, -1]."
            )
    # Without a margin that is absorbed whole, patsy would give an interaction its columns back.
    in_part = tuple(
        term
        for term in terms
        if term not in whole
        and categorical & set(term)
        and (
            any(
                set(margin) < set(term) and set(term) - set(margin) <= categorical
                for margin in whole
            )
            or _fault(panel, effects, columns[term])
        )
    )
    if not in_part:
        typed = tuple(_as_typed((term,), design.text) for term in whole)
        return error.about(typed) if whole else None
    shown = _as_typed(in_part, design.text)
    has_empty = not all(panel.grid.x[k].any() for term in in_part for k in columns[term])
    cause = f"absorbed in part by {error.absorber}"
    if has_empty or not error.absorber:
        cause = "in part zero or collinear, since some combinations have no rows"
        cause += f", or {'absorbed by ' + error.absorber}" * bool(error.absorber)
    subject = f"The term {shown} is" if len(in_part) == 1 else f"The terms {shown} are"
    remedies = ["Narrow the window, or merge the categories that have few treated entities."]
    if not any(events & set(term) for term in in_part):
        remedies = _remedies(panel, design, effects, whole, in_part, categorical)
    if whole:
        remedies.insert(0, f"Nothing at all is left of {_as_typed(whole, design.text)}.")
    return f"{subject} {cause}, so some columns have no coefficient. {' '.join(remedies)}"


def _remedies(
    panel: Panel,
    design: FormulaRegressors,
    effects: str,
    whole: Terms,
    in_part: Terms,
    categorical: set[str],
) -> list[str]:
    """Return the calls that work. Each has been tried."""
    remedies = []
    call, fault = _attempt(panel, design, effects, whole + in_part, in_part)
    if fault is None:
        remedies.append(f"To control for it without reporting it, write {call}.")
        if {f"C({panel.entity_name})", panel.time_name} in map(set, in_part):
            remedies.append("For a trend in each entity, trends=1 does the same as that term.")
    margins = [
        tuple(other for other in term if other != factor)
        for term in in_part
        for factor in term
        if factor in categorical and len(term) > 1
    ]
    if margins:
        reporting, other_fault = _attempt(panel, design, effects, whole, tuple(margins))
        if other_fault is None:
            remedies.append(f"To report it against its reference category, write {reporting}.")
    return remedies or [f"Move it to absorb=, as in {call}. That leaves one more fault: {fault}"]


def _attempt(
    panel: Panel, design: FormulaRegressors, effects: str, removed: Terms, added: Terms
) -> tuple[str, PanelDataError | None]:
    """Return the call with terms taken out of the formula and others absorbed, and its fault."""
    text, scope = design.formula.without(removed), design.scope
    if panel.absorbed_terms is not None:
        old = panel.absorbed_terms.scope
        columns, variables = old.columns | scope.columns, old.variables | scope.variables
        scope = replace(scope, columns=columns, variables=variables)
    extra = [":".join(term) for term in dict.fromkeys(added)]
    absorb = " + ".join([*filter(None, [panel.absorb]), *extra])
    call = f"from_formula({_quoted(text)}, ..., absorb={_quoted(absorb)})"
    try:
        terms = AbsorbedTerms(absorb, scope)
        changed = replace(design, text=text).beside(terms.terms)
        if terms.read(Sample(panel.source, "raise", panel.layout.used)).holds_constant:
            changed = replace(changed, intercept="absorbed")
        tried = replace(panel, absorbed_terms=terms).read_again(changed)
        if not tried.grid.names:
            raise PanelDataError("No regressor is left.")
        within(tried.grid, effects)
    except PanelDataError as error:
        return call, error
    return call, None


def _fault(panel: Panel, effects: str, columns: list[int] | None = None) -> NotIdentified | None:
    """Return what the effects make of some columns, or of all."""
    grid = replace(panel.grid, instruments=None)
    if columns is not None:
        grid = replace(grid, x=grid.x[columns], names=tuple(grid.names[k] for k in columns))
    try:
        within(grid, effects)
    except NotIdentified as error:
        return error
    return None


def _as_typed(terms: Terms, formula: str) -> str:
    """List terms with the user's own spacing, which patsy changes."""
    typed = []
    for name in map(":".join, terms):
        found = re.search(r"\s*".join(map(re.escape, name.replace(" ", ""))), formula)
        typed.append(found[0] if found else name)
    return " and ".join(typed)


def _quoted(text: str) -> str:
    return repr(text) if '"' in text or "\\" in text else f'"{text}"'
