"""Parsing a formula into its terms, with any instruments in brackets."""

import functools
import re
from collections.abc import Container, Iterator
from dataclasses import dataclass
from typing import Any

import patsy.desc
import patsy.parse_formula

from panelhet.exceptions import PanelDataError, brief, show_some
from panelhet.panel.formula.expressions import Expression, parse_factor
from panelhet.panel.formula.syntax import (
    readable,
    refuse_lost_power,
    refuse_other_formula,
    without_quotes,
)
from panelhet.panel.formula.terms import INTERCEPT, Terms

# Stands for the bracket while patsy parses the rest.
_BRACKET = "_instrumented_terms_"
_EXAMPLE = "as in 'y ~ w + [x1 + x2 ~ z1 + z2]'"


@dataclass(frozen=True)
class Formula:
    """The outcome, the terms as lists of factors (none for the intercept), and each factor.

    ``endogenous`` are among ``terms``. The ``instruments`` are not; ``excluded`` has their factors.
    ``doubts`` are warnings of pieces that have no effect, and so were likely meant otherwise.
    """

    outcome: Expression
    terms: Terms
    factors: dict[str, Expression]
    endogenous: Terms
    instruments: Terms
    excluded: dict[str, Expression]
    doubts: tuple[str, ...]

    @property
    def expressions(self) -> dict[str, Expression]:
        return {self.outcome.text: self.outcome, **self.factors, **self.excluded}

    def terms_lagging_outcome(self, columns: Container[str]) -> list[str]:
        """Return the terms with a lag of the first column that the outcome is made of."""
        outcome = [name for name in self.outcome.all_names() if name in columns][:1]
        lagging = {
            text
            for text, factor in self.factors.items()
            for part in factor.walk()
            for lag in part.lags.values()
            if set(outcome) & set(lag.argument.all_names()) and lag.periods.text[0] not in "-0"
        }
        return [":".join(term) for term in self.terms if lagging.intersection(term)]


@functools.lru_cache(maxsize=128)
def parse_formula(text: str) -> Formula:
    refuse_other_formula(text)
    outer, bracket = _without_bracket(text)
    left, terms, doubts = parse_sides(outer, f"The formula {brief(text)!r}")
    outcomes = [code for term in left for code in term]
    if len(outcomes) != 1:
        raise PanelDataError(
            f"The formula {brief(text)!r} must have one outcome left of '~', as in 'y ~ x'. "
            "Put arithmetic inside I(), as in 'I(y / z) ~ x'."
        )
    endogenous: Terms = ()
    instruments: Terms = ()
    if bracket is not None:
        endogenous, instruments = _read_bracket(bracket, terms)
        at = terms.index((_BRACKET,))
        terms = (*terms[:at], *endogenous, *terms[at + 1 :])
    if (outcomes[0],) in (*terms, *instruments):
        raise PanelDataError(
            f"{outcomes[0]} is on both sides of the formula. Did you mean its lag()?"
        )
    if (INTERCEPT,) in (*terms, *instruments):
        raise PanelDataError(
            f"{INTERCEPT!r} is the name of the constant, which a formula writes as 1. For a column "
            f"of that name, write Q({INTERCEPT!r}) or rename it."
        )
    factors, excluded = factors_of(terms), factors_of(instruments)
    return Formula(
        parse_factor(outcomes[0]), terms, factors, endogenous, instruments, excluded, doubts
    )


class _LoopingEvaluator(patsy.desc.Evaluator):
    """patsy recurses once for each '+', which overflows the stack at some hundreds of terms."""

    def __init__(self) -> None:
        super().__init__()
        self.known: dict[int, Any] = {}
        self.doubts: list[str] = []

    def eval(self, tree: Any, require_evalexpr: bool = True) -> Any:
        return self.known.get(id(tree)) or super().eval(tree, require_evalexpr)

    def describe(self, tree: Any) -> Any:
        nodes = [tree]
        for node in nodes:
            refuse_lost_power(node)
            nodes += node.args
        for node in reversed(nodes):
            if node.type in ("+", "-") and len(node.args) == 2:
                self.known[id(node)] = self.eval(node)
            if node.type == "-" and len(node.args) == 2:
                there, removed = (self.eval(side).terms for side in node.args)
                if idle := [term.name() for term in removed if term not in there]:
                    self.doubts.append(
                        f"In a formula, a minus sign removes a term, and {show_some(idle)} was not "
                        "there to remove. For a difference, write I(a - b)."
                    )
            if node.type in ("*", ":") and (factor := _repeated_factor(node)):
                self.doubts.append(
                    f"In a formula, {factor}{node.type}{factor} is just {factor}. For the square, "
                    f"write I({factor}**2)."
                )
        return self.eval(tree, require_evalexpr=False)


def _repeated_factor(node: Any) -> str | None:
    left, right = (side.token.extra if side.type == "PYTHON_EXPR" else None for side in node.args)
    return left if left == right else None


def parse_sides(text: str, what: str) -> tuple[Terms, Terms, tuple[str, ...]]:
    """Return the terms left of any '~', those right of it, and any doubts about the text."""
    evaluator = _LoopingEvaluator()
    with readable(text, what):
        description = evaluator.describe(patsy.parse_formula.parse_formula(text))
    left, right = (
        tuple(tuple(factor.code for factor in term.factors) for term in side)
        for side in (description.lhs_termlist, description.rhs_termlist)
    )
    return left, right, tuple(evaluator.doubts)


def factors_of(terms: Terms) -> dict[str, Expression]:
    return {code: parse_factor(code) for code in dict.fromkeys(c for term in terms for c in term)}


def _without_bracket(text: str) -> tuple[str, str | None]:
    """Take ``[x ~ z]`` out of a formula."""
    spans = list(_instrument_brackets(text))
    if not spans:
        return text, None
    if len(spans) > 1:
        raise PanelDataError(
            f"The formula {brief(text)!r} has {len(spans)} brackets of instruments. Each "
            f"instrument serves every endogenous term, so write them in one, {_EXAMPLE}."
        )
    start, end = spans[0]
    return text[:start] + _BRACKET + text[end + 1 :], text[start + 1 : end]


def _instrument_brackets(text: str) -> Iterator[tuple[int, int]]:
    """Yield the ends of each square bracket that has a '~' of its own, and indexes nothing."""
    plain = without_quotes(text)
    opened: list[int] = []
    with_tilde = set()
    for at, char in enumerate(plain):
        if char in "([{":
            opened.append(at)
        elif char == "~" and opened:
            with_tilde.add(opened[-1])
        elif char in ")]}" and opened:
            start = opened.pop()
            indexes = re.search(r"[\w)\]]\s*$", plain[:start]) if char == "]" else None
            if char == "]" and start in with_tilde and not opened and not indexes:
                yield start, at


def _read_bracket(bracket: str, outer: Terms) -> tuple[Terms, Terms]:
    if [term for term in outer if _BRACKET in ":".join(term)] != [(_BRACKET,)]:
        raise PanelDataError(
            f"[{bracket}] must be added to the right side with +, {_EXAMPLE}. Write any "
            "interaction inside it, as in [x:w ~ z:w]."
        )
    is_whole = all(side.strip() for side in bracket.split("~", 1))
    sides = parse_sides(bracket, f"The bracket [{bracket}]")[:2] if is_whole else ((), ())
    endogenous, instruments = (tuple(filter(None, side)) for side in sides)
    if not endogenous or not instruments:
        raise PanelDataError(
            f"[{bracket}] must have endogenous terms left of '~', and instruments right of it, "
            f"{_EXAMPLE}."
        )
    for these, those, fault in (
        (endogenous, outer, "is both exogenous and endogenous. Leave it out of one place"),
        (instruments, endogenous, "cannot be its own instrument. Leave it out of one side"),
        (
            instruments,
            outer,
            "is both a regressor and an excluded instrument. Exogenous regressors instrument "
            "themselves, so leave it out of the bracket",
        ),
    ):
        for term in these:
            if set(term) in map(set, those):
                raise PanelDataError(f"With [{bracket}], {':'.join(term)} {fault}.")
    return endogenous, instruments
