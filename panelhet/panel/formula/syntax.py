"""Formulas in other tools' syntax, and formulas that would run but mean something else.

A message names the piece and says how such things are written here. It never rewrites the user's
formula: one spelling means different models in different tools.
"""

import ast
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from patsy import PatsyError
from patsy.infix_parser import ParseNode
from statsmodels.tools.sm_exceptions import SpecificationWarning

from panelhet.exceptions import PanelDataError, brief, explained, warn

_MIGRATION = "See the manual's page 'Coming from R, Stata or linearmodels'."
_EFFECTS = (
    "The model adds entity and time effects itself. Others go in absorb=, as in "
    "absorb='C(region):C(year) + C(industry)'."
)
_LAGS = "Lags, leads and differences are written lag(x, 2), lag(x, -1) and diff(x)."
_CATEGORIES = "Categories are written C(g) or C(g, Treatment(2003)), and interactions a:b or a*b."
_POWERS = "A power is written I(x**2)."
_INSTRUMENTS = "Instruments are written 'y ~ w + [x ~ z]'."
# Tried only on code that has failed, since d.x may well be a column of the user's frame d.
_FOREIGN = {
    r"c\.(\w+) ?##? ?c\.\1\b": f"{_POWERS} Write x beside it if you want both.",
    r"\([^()]*\) ?\^ ?\d+": f"{_POWERS} All interactions of two terms are (a + b + c)**2.",
    r"(?:[lLfFdD]|[Ll]ag|Diff|lead|shift|delta)\([^()]*(?:\)(?:\.\w+)?)?": _LAGS,
    r"(?:[LFDSlfds]\d*)+\.[^\W\d]\w*\b(?!\()": _LAGS,
    r"(?:[ic]|(?:as[._])?factor)\([^()]*\)?|(?:[ic]|i?b\d+)\.\w+|\w+ ?##? ?\w+": _CATEGORIES,
    r"(?:log(?:1p|10|2)?|ln|exp|sqrt|asinh)(?=\()": "Functions are numpy's, as in np.log(x).",
    r"fe\([^()]*\)?|(?:Entity|Time|Fixed)Effects": _EFFECTS,
    r"ife\([^()]*\)?": "For factors, pass n_factors= to InteractiveFE.",
    r"sunab\([^()]*\)?": "For effects that differ by cohort, use TreatmentEffects.",
}
# These run down the rows as they stand, across entities and over gaps.
_FOLLOW_ROWS = {
    *("shift", "diff", "ediff1d", "pct_change", "roll", "rolling", "expanding", "ewm"),
    *("cumsum", "cumprod", "cummax", "cummin", "cumcount", "ffill", "bfill", "interpolate"),
}
_QUOTED = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\"""")


def without_quotes(text: str) -> str:
    """Blank out what stands in quotes, and keep every position."""
    return _QUOTED.sub(lambda quote: "_" * len(quote[0]), text)


def _outline(text: str) -> str:
    """Blank out what stands in quotes or inside any brackets, and keep every position."""
    depth, chars = 0, []
    for char in without_quotes(text):
        depth -= char in ")]}"
        chars.append("_" if depth > 0 else char)
        depth += char in "([{"
    return "".join(chars)


def _foreign(piece: str, ours: str) -> PanelDataError:
    return PanelDataError(f"{brief(piece)!r} is in another tool's syntax. {ours} {_MIGRATION}")


def blame_other_syntax(text: str, culprit: str = "") -> None:
    """Raise if code that could not be read, or run, has another tool's syntax at ``culprit``."""
    for pattern, ours in _FOREIGN.items():
        if found := re.search(rf"(?<![\w.])(?={culprit})(?:{pattern})", without_quotes(text)):
            raise _foreign(text[found.start() : found.end()], ours) from None


@contextmanager
def readable(text: str, what: str) -> Iterator[None]:
    """Explain a parser's failure on ``text``."""
    with explained(f"{what} cannot be read (write an odd name as Q('my name'))"):
        try:
            yield
        except (SyntaxError, PatsyError):
            blame_other_syntax(text)
            raise


def refuse_other_formula(text: str) -> None:
    """Refuse a Stata command, ``(x = z)``, and a bar before effects, instruments or clusters."""
    if "~" not in text and re.search(r"\w\s*[\s=]\s*\w", _outline(text)):
        raise _foreign(text, "A formula has one outcome left of '~', as in 'y ~ x + C(g)'.")
    if (bar := _outline(text).find("|")) >= 0:
        condition = "A condition goes inside I(), as in I((a > 0) | (b > 0))."
        raise _foreign(text[bar:], f"{_EFFECTS} {_INSTRUMENTS} {condition}")
    if found := re.search(r"[~+]\s*(\([\w\s+.]+[~=][\w\s+.]+\))", without_quotes(text)):
        raise _foreign(found[1], _INSTRUMENTS)


def refuse_other_effects(text: str) -> None:
    """Refuse ``absorb`` as fixest or reghdfe write it: ``a^b``, ``a#b``, ``id[t]``, ``a b``."""
    if re.search(r"[#^[,]|\b[ic]\.\w|\bfe\(|[\w)]\s+\w", _outline(text)):
        slopes = "A slope in t for each region is C(region):t."
        raise _foreign(text, f"{_EFFECTS} {slopes}")


def refuse_lost_power(node: ParseNode) -> None:
    """To patsy, ``x**2`` is the interaction of x with itself, which is x."""
    if node.type == "**" and node.args[0].type == "PYTHON_EXPR":
        power = f"{node.args[0].token.extra}**{node.args[1].origin.relevant_code()}"
        raise PanelDataError(f"In a formula, {power} is not a power. Write I({power}).")


def check_odd_names(text: str, columns: Iterable[object]) -> None:
    """Speak up where a column's name, such as exports-imports, is read as an expression."""
    unquoted, outermost = without_quotes(text), _outline(text)
    for name in map(str, columns):
        if name not in text or not re.search(r"\w.*[-+*/:].*\w", _outline(name)):
            continue
        for found in re.finditer(rf"(?<![\w.]){re.escape(name)}(?![\w.(])", unquoted):
            message = (
                f"{name} is a column of the data, but in {brief(text)!r} it is read as an "
                f"expression. For the column write Q({name!r}); for the expression, space it "
                "differently."
            )
            if "-" in outermost[found.start() : found.end()]:
                raise PanelDataError(message)
            warn(message, SpecificationWarning)


def refuse_misleading_code(tree: ast.expr, text: str) -> None:
    """Refuse R's notation for powers and effects, and methods that depend on the rows' order."""
    for node in ast.walk(tree):
        if isinstance(node, ast.BinOp) and (
            isinstance(node.op, ast.BitXor) or (node is tree and isinstance(node.op, ast.BitOr))
        ):
            # Between two names, fixest's ^ combines categories.
            is_power = node is not tree or not isinstance(node.right, ast.Name)
            raise _foreign(text, _POWERS if is_power else _EFFECTS)
        method = getattr(node.func, "attr", None) if isinstance(node, ast.Call) else None
        if method in _FOLLOW_ROWS:
            raise PanelDataError(
                f"In the term {text}, .{method}() would follow the order of the rows, not entities "
                "and periods. Use lag(x) or diff(x), or make the column beforehand."
            )
