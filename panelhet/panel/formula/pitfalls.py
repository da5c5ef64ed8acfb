"""Formulas that would run, and mean something other than what their author meant."""

import ast
import re
from collections.abc import Iterable

from patsy.infix_parser import ParseNode
from statsmodels.tools.sm_exceptions import SpecificationWarning

from panelhet.exceptions import PanelDataError, brief, warn
from panelhet.panel.inputs import dialects

# These run down the rows as they stand, across entities and over gaps.
_FOLLOW_ROWS = {
    *("shift", "diff", "ediff1d", "pct_change", "roll", "rolling", "expanding", "ewm"),
    *("cumsum", "cumprod", "cummax", "cummin", "cumcount", "ffill", "bfill", "interpolate"),
}


def refuse_lost_power(node: ParseNode) -> None:
    """To patsy, ``x**2`` is the interaction of x with itself, which is x."""
    if node.type == "**" and node.args[0].type == "PYTHON_EXPR":
        power = f"{node.args[0].token.extra}**{node.args[1].origin.relevant_code()}"
        raise PanelDataError(f"In a formula, {power} is not a power. Write I({power}).")


def check_odd_names(text: str, columns: Iterable[object]) -> None:
    """Speak up where a column's name, such as exports-imports, is read as an expression."""
    unquoted, outermost = dialects.without_quotes(text), dialects.outline(text)
    for name in map(str, columns):
        if name not in text or not re.search(r"\w.*[-+*/:].*\w", dialects.outline(name)):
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
            if isinstance(node.right, ast.Name) and (ours := dialects.our_effects(text)):
                raise PanelDataError(
                    f"The term {text} cannot be read. For effects, pass absorb={ours!r}. Write a "
                    "power as I(x**2)."
                )
            raise PanelDataError(
                f"The term {text} cannot be read. Write a power as I(x**2), and leave entity and "
                "time effects out of the formula: the model adds them."
            )
        method = getattr(node.func, "attr", None) if isinstance(node, ast.Call) else None
        if method in _FOLLOW_ROWS:
            raise PanelDataError(
                f"In the term {text}, .{method}() would follow the order of the rows, not entities "
                "and periods. Use lag(x) or diff(x), or make the column beforehand."
            )
