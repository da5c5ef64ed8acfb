"""Parsing a factor of a formula into Python, with its lags taken out."""

from __future__ import annotations

import ast
from collections.abc import Iterable
from dataclasses import dataclass
from types import CodeType

from panelhet.exceptions import PanelDataError, brief
from panelhet.panel.formula.syntax import readable, refuse_misleading_code

# Called names get identifiers of their own, so that a column named C or I hides no function.
CALL_PREFIX = "_call_"
# Every function passes through this one before it is called, however it was named.
ADAPTER = "_adapted_"
_TESTS = {
    *("lt", "le", "gt", "ge", "eq", "ne", "isin", "between", "astype", "digitize"),
    *("less", "less_equal", "greater", "greater_equal", "equal", "not_equal", "isclose"),
    *("logical_and", "logical_or", "logical_not", "logical_xor"),
    *("contains", "startswith", "endswith", "match", "fullmatch"),
}
_HANDLES_MISSING = {"isna", "isnull", "notna", "notnull", "isnan", "isfinite", "fillna"}


@dataclass(frozen=True)
class LagCall:
    """A call of ``lag`` or ``diff``."""

    text: str
    argument: Expression
    periods: Expression
    is_difference: bool


@dataclass(frozen=True)
class Expression:
    """A factor of a formula, or the argument of a lag."""

    text: str
    code: CodeType
    names: dict[str, str]  # the column or variable that each identifier in the code stands for
    lags: dict[str, LagCall]  # or else the lag
    functions: tuple[str, ...]  # the names that it calls
    tested: frozenset[str]  # identifiers that it compares, and so makes True or False where missing
    is_bare: bool  # it is one name or one lag and nothing else
    keeps_dtypes: bool  # it is C(name, ...), whose levels are the column's own values
    needs_floats: bool  # it does arithmetic, where integers would overflow and True + True be True
    event_name: str | None  # if it is a call of event, that call without its options

    def walk(self) -> list[Expression]:
        """Return this expression and all those inside its lags."""
        inside = [part for lag in self.lags.values() for part in (lag.argument, lag.periods)]
        return [self, *(found for part in inside for found in part.walk())]

    def names_now(self) -> list[str]:
        """Return the names that it reads in the row itself, not only in earlier ones."""
        differenced = [lag.argument for lag in self.lags.values() if lag.is_difference]
        return [*self.names.values(), *(name for part in differenced for name in part.names_now())]

    def all_names(self) -> list[str]:
        return [name for part in self.walk() for name in part.names.values()]


def parse_factor(text: str) -> Expression:
    with readable(text, f"The term {brief(text)}"):
        tree = ast.parse(text.strip(), mode="eval").body
        refuse_misleading_code(tree, text)
        return _compile(tree, text)


def _compile(tree: ast.expr, text: str) -> Expression:
    rewriter, event_name = _Rewriter(), _event_name(tree)
    tree = rewriter.visit(tree)
    nodes = list(ast.walk(tree))
    methods = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
    coded = tree.args if isinstance(tree, ast.Call) and _called(tree) == CALL_PREFIX + "C" else []
    has_arithmetic = bool(methods & {"square", "power", "multiply", "add", "subtract"}) or any(
        isinstance(node, ast.Add | ast.Sub | ast.Mult | ast.Pow | ast.USub) for node in nodes
    )
    has_logic = any(isinstance(node, ast.BitAnd | ast.BitOr | ast.Invert) for node in nodes)
    tested = _tested(nodes, rewriter)
    for call in nodes:
        if isinstance(call, ast.Call):
            call.func = ast.Call(ast.Name(ADAPTER, ast.Load()), [call.func], [])
    return Expression(
        text=text,
        code=compile(ast.fix_missing_locations(ast.Expression(tree)), "<formula>", "eval"),
        names=rewriter.names,
        lags=rewriter.lags,
        functions=tuple(rewriter.functions),
        tested=tested,
        is_bare=isinstance(tree, ast.Name),
        keeps_dtypes=bool(coded) and isinstance(coded[0], ast.Name),
        needs_floats=has_arithmetic and not has_logic and not coded,
        event_name=event_name,
    )


def _event_name(tree: ast.expr) -> str | None:
    if not isinstance(tree, ast.Call) or _called(tree) != "event":
        return None
    treated = [*tree.args, *(word.value for word in tree.keywords if word.arg == "treated")]
    return f"event({''.join(map(ast.unparse, treated[:1]))})"


def _tested(nodes: list[ast.AST], rewriter: _Rewriter) -> frozenset[str]:
    """Return the identifiers in tests, but not those whose missing values the term deals with."""
    inputs = rewriter.names | {identifier: lag.text for identifier, lag in rewriter.lags.items()}

    def identifiers(trees: Iterable[ast.AST]) -> set[str]:
        parts = (part for tree in trees for part in ast.walk(tree))
        return {part.id for part in parts if isinstance(part, ast.Name) and part.id in inputs}

    calls = [node for node in nodes if isinstance(node, ast.Call)]
    tests: list[ast.AST] = [node for node in nodes if isinstance(node, ast.Compare)]
    for call in calls:
        method = getattr(call.func, "attr", None)
        if method in _TESTS:
            tests.append(call)
        elif method == "where":  # NaN counts as true in np.where(dummy, ...)
            tests += [condition for condition in call.args[:1] if isinstance(condition, ast.Name)]
    handlers = [call for call in calls if _handles_missing(call)]
    handled = {inputs[found] for found in identifiers(handlers)}
    return frozenset(found for found in identifiers(tests) if inputs[found] not in handled)


def _handles_missing(call: ast.Call) -> bool:
    """Recognise ``x.isna()``, ``isna(x)``, ``x.map(pd.isna)`` and ``x.str.match(a, na=False)``."""
    names = {getattr(part, "attr", None) for part in (call.func, *call.args)}
    names.add((_called(call) or "").removeprefix(CALL_PREFIX))
    return bool(names & _HANDLES_MISSING) or any(keyword.arg == "na" for keyword in call.keywords)


def _called(node: ast.Call) -> str | None:
    return node.func.id if isinstance(node.func, ast.Name) else None


class _Rewriter(ast.NodeTransformer):
    """Replace each lag and each Q("name") by an identifier, and list the names used."""

    def __init__(self) -> None:
        self.names: dict[str, str] = {}
        self.lags: dict[str, LagCall] = {}
        self.functions: list[str] = []

    def visit_Name(self, node: ast.Name) -> ast.expr:
        self.names[node.id] = node.id
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = _called(node)
        if name is None:
            return self.generic_visit(node)
        if name == "Q":
            return self._quoted(node)
        if name in ("lag", "diff"):
            return self._lag(node, name)
        self.functions.append(name)
        return ast.Call(
            ast.Name(CALL_PREFIX + name, ast.Load()),
            [self.visit(argument) for argument in node.args],
            [self.visit(keyword) for keyword in node.keywords],
        )

    def _quoted(self, node: ast.Call) -> ast.Name:
        name = getattr(node.args[0], "value", None) if len(node.args) == 1 else None
        if not isinstance(name, str):
            raise PanelDataError(f"{ast.unparse(node)}: Q takes a name in quotes, as in Q('a b').")
        identifier = f"_quoted_{len(self.names)}"
        self.names[identifier] = name
        return ast.Name(identifier, ast.Load())

    def _lag(self, node: ast.Call, name: str) -> ast.Name:
        text = ast.unparse(node)
        arguments = [*node.args, *(keyword.value for keyword in node.keywords)]
        is_named_well = all(keyword.arg in ("periods", "k", "n") for keyword in node.keywords)
        if not node.args or len(arguments) > 2 or not is_named_well:
            raise PanelDataError(
                f"{text}: {name} takes a column and a number of periods, as in {name}(x) or "
                f"{name}(x, 2). It goes by the model's entity and time."
            )
        argument, periods = (
            _compile(part, ast.unparse(part)) for part in [*arguments, ast.Constant(1)][:2]
        )
        identifier = f"_lag_{len(self.lags)}"
        self.lags[identifier] = LagCall(text, argument, periods, name == "diff")
        return ast.Name(identifier, ast.Load())
