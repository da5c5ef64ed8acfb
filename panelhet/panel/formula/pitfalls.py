"""Formulas that would run, and mean something other than what their author meant."""

import ast

from patsy.parse_formula import parse_formula

from panelhet.exceptions import PanelDataError

# These run down the rows as they stand, across entities and over gaps.
_FOLLOW_ROWS = {
    *("shift", "diff", "ediff1d", "pct_change", "roll", "rolling", "expanding", "ewm"),
    *("cumsum", "cumprod", "cummax", "cummin", "cumcount", "ffill", "bfill", "interpolate"),
}


def refuse_lost_powers(formula: str) -> None:
    """To patsy, ``x**2`` is the interaction of x with itself, which is x."""
    nodes = [parse_formula(formula)]
    while nodes:
        node = nodes.pop()
        if node.type == "**" and node.args[0].type == "PYTHON_EXPR":
            power = f"{node.args[0].token.extra}**{node.args[1].origin.relevant_code()}"
            raise PanelDataError(f"In a formula, {power} is not a power. Write I({power}).")
        nodes += node.args


def refuse_misleading_code(tree: ast.expr, text: str) -> None:
    """Refuse R's notation for powers and effects, and methods that depend on the rows' order."""
    for node in ast.walk(tree):
        if isinstance(node, ast.BinOp) and (
            isinstance(node.op, ast.BitXor) or (node is tree and isinstance(node.op, ast.BitOr))
        ):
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
