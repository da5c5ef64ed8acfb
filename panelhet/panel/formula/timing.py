"""Which columns a formula's terms read, and in which periods. Some patterns bias a fit."""

from collections.abc import Iterable

import pandas as pd

from panelhet.panel.formula.evaluation import Evaluator
from panelhet.panel.formula.expressions import Expression
from panelhet.panel.formula.regressors import FormulaRegressors

# Columns, each with how many periods back it is read.
Reads = set[tuple[str, int]]


def _reads(expression: Expression, regressors: FormulaRegressors) -> Reads:
    scope = regressors.scope
    found = {(name, 0) for name in expression.names.values() if name in scope.columns}
    for lag in expression.lags.values():
        back = int(Evaluator(pd.DataFrame(), scope.variables, {}, None).run(lag.periods, {}, 0))
        inside = _reads(lag.argument, regressors)
        found |= {(name, periods + back) for name, periods in inside}
        found |= inside if lag.is_difference else set()
    return found


def functions_of_endogenous(regressors: FormulaRegressors) -> dict[str, str]:
    """Map exogenous terms and instruments to an endogenous term all of whose inputs they read."""
    formula = regressors.formula

    def reads(term: Iterable[str]) -> Reads:
        return set().union(*(_reads(formula.expressions[text], regressors) for text in term))

    endogenous = {":".join(term): reads(term) for term in formula.endogenous}
    return {
        ":".join(term): name
        for term in (*formula.terms, *formula.instruments)
        for name, inputs in endogenous.items()
        if term not in formula.endogenous and inputs and inputs <= reads(term)
    }


def is_lead(regressors: FormulaRegressors) -> bool:
    """Tell whether the outcome reads a later period."""
    return any(back < 0 for _, back in _reads(regressors.formula.outcome, regressors))


def is_local_projection(regressors: FormulaRegressors) -> bool:
    """Tell whether the outcome is a lead, or a long difference that no regressor shares."""
    formula = regressors.formula

    def periods(expression: Expression) -> set[int]:
        return {back for _, back in _reads(expression, regressors)}

    of_outcome = periods(formula.outcome)
    first, last = min(of_outcome, default=0), max(of_outcome, default=0)
    if first >= 0 and last - first < 2:
        return False
    return of_outcome not in map(periods, formula.factors.values())
