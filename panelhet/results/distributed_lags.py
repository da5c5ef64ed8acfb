"""Which regressors are lags or changes of one variable, and the response over time that follows."""

import ast
import re

import numpy as np
from scipy import signal

from panelhet.core.arrays import Array
from panelhet.core.corrections.outcome_lags import LagPolynomial
from panelhet.exceptions import OptionError, PanelDataError, show_some
from panelhet.fitting.lagged_outcome import irregular_lags
from panelhet.options import suggest
from panelhet.panel.formula.terms import INTERCEPT
from panelhet.panel.lagged_outcome import Family, lag_families, outcome_lags
from panelhet.panel.panel import Panel

# By position, each regressor as a sum of lags of one variable. Only diff(x, 2) needs several.
Lags = dict[int, list[LagPolynomial]]


def _unwrapped(name: str) -> dict[str, list[LagPolynomial]]:
    """Map a term, and each argument of the lag() and diff() around it, to the lags of it."""
    lags = [LagPolynomial()]
    found = {name: lags}
    try:
        node = ast.parse(name.strip(), mode="eval").body
        while True:
            found[ast.unparse(node)] = lags
            match node:
                case ast.Call(ast.Name("lag" | "diff" as call), [node, *periods], named):
                    given = [*periods, *(word.value for word in named), ast.Constant(1)]
                    n = ast.literal_eval(given[0])
                case _:
                    return found
            change = (
                [LagPolynomial(differences=1)]
                if n == 1
                else [LagPolynomial(), LagPolynomial(n, scale=-1.0)]
            )
            lags = [
                a.after(b) for a in lags for b in ([LagPolynomial(n)] if call == "lag" else change)
            ]
    except (SyntaxError, ValueError):  # a dummy's name, or periods that a variable holds
        return found


def _lags_of(variable: str, names: tuple[str, ...], families: list[Family]) -> Lags:
    """Find a variable's lags by their names, and then any others by their values."""
    found = {k: _unwrapped(names[k]).get(variable) for family in families for k in family}
    lags = {k: own for k, own in found.items() if own}
    for family in families:
        if (known := next((k for k in family if k in lags), None)) is not None:
            head = [family[known].inverse().after(lag) for lag in lags[known]]
            lags = {k: [own.after(lag) for lag in head] for k, own in family.items()} | lags
    return lags


def _families(panel: Panel) -> list[Family]:
    without = outcome_lags(panel.sample).columns if panel.lagged_outcome else []
    return lag_families(panel.sample, panel.terms, without)


def lag_sums(panel: Panel) -> dict[str, Array]:
    """Return the (K,) weights that sum each variable's lags, under its least lagged term."""
    names, families = panel.sample.names, _families(panel)
    heads = [next(iter(family)) for family in families]
    sums: dict[int, Array] = {}
    taken: set[int] = set()
    # A variable is the argument of its lags, and a level comes before its changes.
    variables = {}
    for k in heads:
        layers = _unwrapped(names[k])
        plain = [text for text, own in layers.items() if own == [LagPolynomial(own[0].order)]]
        variables[k] = len(layers) - len(plain), layers[plain[-1]][0].order, plain[-1]
    for k in sorted(heads, key=variables.__getitem__):
        if k not in taken and names[k] != INTERCEPT:
            lags, sums[k] = _lags_of(variables[k][2], names, families), np.zeros(len(names))
            for j, own in lags.items():
                sums[k][j] = sum(lag.scale for lag in own if lag.differences == 0)
            taken |= set(lags)
    return {names[k]: sums[k] for k in heads if k in sums}


def impulse_response(
    panel: Panel, params: Array, variable: str, length: int
) -> tuple[Array, Array]:
    """Return the (length,) response b(L)/(1 − a(L)) to a unit pulse, and its (length, K) Jacobian.

    b(L) has the variable's coefficients by lag, and a(L) those of the outcome.
    """
    shock, outcome = np.zeros((2, len(params), length))
    for k, lags in _linear_lags(panel, variable).items():
        shock[k] = sum(lag.weights(length) for lag in lags)
    if panel.lagged_outcome:
        if reason := irregular_lags(panel):
            raise PanelDataError(f"There is no impulse response: {reason}.")
        own = outcome_lags(panel.sample)
        outcome[own.columns] = own.weights(length)
    denominator = np.trim_zeros(np.eye(1, length)[0] - params @ outcome, "b")
    path = signal.lfilter([1.0], denominator, params @ shock)
    carried = signal.lfilter(path, [1.0], outcome)
    return path, signal.lfilter([1.0], denominator, shock + carried).T


def _linear_lags(panel: Panel, variable: str) -> Lags:
    """Return a variable's lags, or say why they do not give its response."""
    if not isinstance(variable, str):
        raise OptionError(f"Name the variable as text, such as 'x', not {variable!r}.")
    names, families = panel.sample.names, _families(panel)
    layers = _unwrapped(variable)
    if shifted := [
        text
        for text, own in layers.items()
        if len(own) == 1 and own[0].order and not own[0].differences
    ]:
        raise OptionError(f"Name the variable as it stands inside lag(), which is {shifted[0]!r}.")
    # Spell it as the terms do.
    spellings = [
        *(text for text, own in layers.items() if own == [LagPolynomial()]),
        f"Q({variable!r})",
    ]
    written = {text for name in names for text in _unwrapped(name)}
    variable = next((text for text in reversed(spellings) if text in written), variable)
    lags = _lags_of(variable, names, families)
    inside = re.compile(rf"(?<![\w.]){re.escape(variable.replace(' ', ''))}(?![\w(])")
    using = [name for name in names if panel.formula and inside.search(name.replace(" ", ""))]
    if not lags:
        if any(name in using for series in panel.events.values() for name in series.values()):
            remedy = "An event study's coefficients are its response. Use plot_event()."
        elif set(using or [variable]) <= set(panel.lagged_outcome):
            remedy = "It is the outcome. Name one of the other regressors."
        else:
            known = dict.fromkeys([*_unwrapped(name)][-1] for name in using or names)
            remedy = suggest(variable, known) if known else "This model has no regressors."
        raise OptionError(f"No regressor is {variable!r} or a lag of it. {remedy}")
    others = [name for name in using if names.index(name) not in lags]
    others += [panel.absorb] if panel.absorb and inside.search(panel.absorb) else []
    if others:
        raise PanelDataError(
            f"{variable} also enters {show_some(others)}, so it has no single response. Use "
            "response() for the effect of a lasting change, or write the one that you want for "
            "delta_method()."
        )
    return lags
