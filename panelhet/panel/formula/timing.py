"""Which columns a formula's terms read, and in which periods. Some patterns bias a fit."""

from collections.abc import Mapping

import pandas as pd

from panelhet.panel.formula.evaluation import Evaluator
from panelhet.panel.formula.expressions import Expression
from panelhet.panel.formula.regressors import FormulaRegressors
from panelhet.panel.formula.scope import Scope
from panelhet.panel.formula.terms import Terms

# Columns, each with how many periods back it is read.
Reads = set[tuple[str, int]]


def _reads(expression: Expression, scope: Scope) -> Reads:
    found = {(name, 0) for name in expression.names.values() if name in scope.columns}
    for lag in expression.lags.values():
        back = int(Evaluator(pd.DataFrame(), scope.variables, {}, None).run(lag.periods, {}, 0))
        inside = _reads(lag.argument, scope)
        found |= {(name, periods + back) for name, periods in inside}
        found |= inside if lag.is_difference else set()
    return found


def reads_by_term(
    terms: Terms, factors: Mapping[str, Expression], scope: Scope
) -> dict[str, Reads]:
    return {
        ":".join(term): set().union(*(_reads(factors[text], scope) for text in term))
        for term in terms
    }


def functions_of_endogenous(
    regressors: FormulaRegressors, absorbed: dict[str, Reads]
) -> dict[str, str]:
    """Map the terms taken as exogenous to an endogenous term all of whose inputs they read."""
    formula, terms = (
        regressors.formula,
        (*regressors.formula.terms, *regressors.formula.instruments),
    )
    exogenous = absorbed | reads_by_term(terms, formula.expressions, regressors.scope)
    endogenous = {name: exogenous.pop(name) for name in map(":".join, formula.endogenous)}
    return {
        term: name
        for term, reads in exogenous.items()
        for name, inputs in endogenous.items()
        if inputs and inputs <= reads
    }


def lags_of_outcome(regressors: FormulaRegressors, absorbed: dict[str, Reads]) -> list[str]:
    """Return the absorbed terms that read all of the outcome's columns in earlier periods."""
    outcome = {name for name, _ in _reads(regressors.formula.outcome, regressors.scope)}
    return [
        term
        for term, reads in absorbed.items()
        if outcome and outcome <= {name for name, back in reads if back > 0}
    ]


def is_lead(regressors: FormulaRegressors) -> bool:
    """Tell whether the outcome reads a later period."""
    return any(back < 0 for _, back in _reads(regressors.formula.outcome, regressors.scope))


def is_local_projection(regressors: FormulaRegressors) -> bool:
    """Tell whether the outcome is a lead, or a long difference that no regressor shares."""
    formula = regressors.formula

    def periods(expression: Expression) -> set[int]:
        return {back for _, back in _reads(expression, regressors.scope)}

    of_outcome = periods(formula.outcome)
    first, last = min(of_outcome, default=0), max(of_outcome, default=0)
    if first >= 0 and last - first < 2:
        return False
    return of_outcome not in map(periods, formula.factors.values())
