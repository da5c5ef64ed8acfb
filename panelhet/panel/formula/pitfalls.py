"""Formulas that would run, and mean something other than what their author meant."""

import ast
import re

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


def refuse_foreign_absorb(text: str) -> None:
    """Refuse the ways in which fixest and reghdfe write effects, and show ours."""
    if (ours := _our_effects(text)) is not None:
        raise PanelDataError(f"absorb={text!r} is not in patsy's notation. Write absorb={ours!r}.")


def _our_effects(text: str) -> str | None:
    """Translate a list of effects if it is written as other packages do."""
    name = r"[^\W\d][\w.]*"
    plain = re.sub(rf"\bC\(({name})\)", r"<\1>", re.sub(r"\s*([#^:*])\s*", r"\1", text))
    if re.search(r"""[("'~-]""", plain):
        return None
    terms = []
    for term in re.findall(r"[^\s+,]+", plain):
        if slope := re.fullmatch(rf"<?({name})>?\[(\[?)({name})\]\]?", term):
            effect = f"C({slope[1]})"
            terms += [effect] * (not slope[2]) + [f"{effect}:{slope[3]}"]
        elif re.fullmatch(rf"<?{name}>?((\^|##?)<?{name}>?)*", term):
            parts = [part.strip("<>").removeprefix("i.") for part in re.split(r"[#^]+", term)]
            ours = [part[2:] if part[:2] == "c." else f"C({part})" for part in parts]
            terms.append(("*" if "##" in term else ":").join(ours))
        else:
            terms.append(re.sub(rf"<({name})>", r"C(\1)", term))
    is_foreign = re.search(r"[#^[,]|\b[ic]\.|[\w>]\s+[\w<]", plain)
    return " + ".join(terms) if is_foreign and " + ".join(terms) != text else None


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
