"""Spelling out ``lag(x, range(0, 3))`` as ``lag(x, 0) + lag(x, 1) + lag(x, 2)``."""

import ast
import itertools
from dataclasses import replace
from typing import Any

import pandas as pd
from patsy.tokens import normalize_token_spacing

from panelhet.exceptions import PanelDataError
from panelhet.limits import LIMITS
from panelhet.options import is_whole
from panelhet.panel.formula.evaluation import Evaluator
from panelhet.panel.formula.expressions import Expression, parse_factor
from panelhet.panel.formula.parsing import Formula, factors_of
from panelhet.panel.formula.terms import Terms


def with_single_lags(formula: Formula, variables: dict[str, Any]) -> Formula:
    """Return the formula with a term for each lag, as if the user had written them all."""
    if not any(part.lags for factor in formula.expressions.values() for part in factor.walk()):
        return formula
    evaluator = Evaluator(pd.DataFrame(), variables, {}, None)
    singles = {text: _singles(factor, evaluator) for text, factor in formula.expressions.items()}
    if all(found == [text] for text, found in singles.items()):
        return formula
    if len(singles[outcome := formula.outcome.text]) > 1:
        raise PanelDataError(f"The outcome {outcome} must be one column. Give it a single lag.")

    def spelt(terms: Terms) -> Terms:
        products = (itertools.product(*(singles[text] for text in term)) for term in terms)
        return tuple(dict.fromkeys(tuple(dict.fromkeys(t)) for found in products for t in found))

    terms, instruments = spelt(formula.terms), spelt(formula.instruments)
    if (f"lag({outcome}, 0)",) in terms:
        raise PanelDataError(f"lag({outcome}, 0) is the outcome itself. Start its lags at 1.")
    return replace(
        formula,
        outcome=parse_factor(singles[outcome][0]),
        terms=terms,
        factors=factors_of(terms),
        endogenous=spelt(formula.endogenous),
        instruments=instruments,
        excluded=factors_of(instruments),
    )


def _singles(factor: Expression, evaluator: Evaluator) -> list[str]:
    """Return the factor once for each of its lags. A range written twice moves in step."""
    ranges = {}
    for lag in (lag for part in factor.walk() for lag in part.lags.values()):
        periods = evaluator.run(lag.periods, {}, 0)
        if not pd.api.types.is_list_like(periods):
            continue
        ranges[lag.periods.text] = periods = list(itertools.islice(periods, LIMITS["regressors"]))
        if not 0 < len(periods) < LIMITS["regressors"] or not all(map(is_whole, periods)):
            raise PanelDataError(
                f"{lag.text}: the periods must be whole numbers, at least one and fewer than "
                f"{LIMITS['regressors']:,}, as in lag(x, range(0, 6))."
            )
    if not ranges:
        return [factor.text]
    choices = itertools.product(*ranges.values())
    return [_with_periods(factor.text, dict(zip(ranges, one, strict=True))) for one in choices]


def _with_periods(text: str, periods: dict[str, int]) -> str:
    def chosen(node: ast.expr) -> ast.expr:
        return ast.Constant(int(periods[code])) if (code := ast.unparse(node)) in periods else node

    tree = ast.parse(text, mode="eval")
    for call in ast.walk(tree):
        if isinstance(call, ast.Call) and getattr(call.func, "id", None) in ("lag", "diff"):
            call.args[1:] = map(chosen, call.args[1:])
            for keyword in call.keywords:
                keyword.value = chosen(keyword.value)
    return str(normalize_token_spacing(ast.unparse(tree)))
