"""Checks of option names and values, with errors that suggest the nearest valid ones."""

import difflib
import functools
import inspect
from collections.abc import Callable, Iterable
from itertools import islice
from numbers import Integral, Real
from typing import Any, ParamSpec, TypeVar

import numpy as np
import pandas as pd

from panelhet.exceptions import OptionError, show_some
from panelhet.limits import LIMITS, check_size
from panelhet.memory import within_memory

P = ParamSpec("P")
R = TypeVar("R")
Counts = int | Iterable[int] | None
_LESS_WORK = (
    "Use fewer rows, periods or terms, and give absorb= any category whose coefficients you do "
    "not need."
)

# Options of another call or another library: an option that the call does have, theirs, the remedy.
_MISPLACED = (
    (
        "cov_kwds",
        "groups maxlags reps scheme small_sample",
        "Pass it as cov_kwds={{{name!r}: ...}}.",
    ),
    (
        "cov_kwds",
        "cluster clusters cluster_entity cluster_time",
        "Clustering is by entity, unless you pass cov_kwds={{'groups': ...}}.",
    ),
    (
        "cov_kwds",
        "entity time weights subset missing aggregate freq trends absorb collinear effects "
        "endogenous instruments n_factors n_proxies proxies metric n_neighbors cell_weights "
        "entity_groups time_groups kind average_lags method treatment start",
        "Give it to from_formula, or to the model's constructor.",
    ),
    (
        "absorb",
        "fe fixef fixed_effects",
        "Entity and time effects are included. For others, use absorb.",
    ),
    ("collinear", "n_factors", "For a model with factors, use InteractiveFE."),
    ("missing", "cov_type cov_kwds bias_correction use_t n_starts", "Give it to fit()."),
    (
        "missing",
        "cluster clusters cluster_entity cluster_time",
        "Clustering is by entity, unless you call fit(cov_kwds={{'groups': ...}}).",
    ),
    ("keep", "order", "keep=[...] sets the order of the terms."),
    ("keep", "title", "Use caption."),
    ("keep", "notes", "Give it to compare(), or append to the table's notes."),
)


def suggest(name: object, valid: Iterable[object]) -> str:
    """Return a sentence with the valid names nearest to ``name``, or else with all of them."""
    by_text = {str(candidate).lower(): candidate for candidate in valid}
    near = difflib.get_close_matches(str(name).lower(), by_text, n=3, cutoff=0.6)
    if near:
        return f"Did you mean {' or '.join(repr(by_text[text]) for text in near)}?"
    return f"Choose from {show_some(by_text.values(), 20)}." if by_text else "It takes none."


def check_choice(option: str, value: Any, valid: Iterable[Any]) -> Any:
    """Return ``value`` if it is one of ``valid``."""
    valid = list(valid)
    if not (value is None or isinstance(value, str)) or value not in valid:
        shown = repr(value) if isinstance(value, str | int | float | None) else type(value).__name__
        raise OptionError(f"{option} cannot be {shown}. {suggest(shown.strip(chr(39)), valid)}")
    return value


def is_whole(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def check_count(option: str, value: Any, minimum: int) -> int:
    """Return ``value`` if it is a whole number of at least ``minimum``, and within any limit."""
    if not is_whole(value) or int(value) < minimum:
        raise OptionError(f"{option} must be a whole number of at least {minimum}, not {value!r}.")
    if option in LIMITS:
        check_size(option, int(value), "Use a smaller value.")
    return int(value)


def check_number(option: str, value: Any) -> float:
    """Return ``value`` if it is a finite number."""
    if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
        raise OptionError(f"{option} must be a finite number, not {value!r}.")
    return float(value)


def is_probability(value: Any) -> bool:
    return isinstance(value, Real) and 0 < float(value) < 1


def check_alpha(alpha: Any) -> None:
    """Refuse a significance level that is not strictly between 0 and 1."""
    if not is_probability(alpha):
        raise OptionError(f"alpha must be between 0 and 1 (0.05 for 95% intervals), not {alpha!r}.")


def check_flag(option: str, value: Any) -> bool:
    """Return ``value`` if it is True or False: the text "False" would count as true."""
    if not isinstance(value, bool | np.bool_):
        raise OptionError(f"{option} must be True or False, not {value!r}.")
    return bool(value)


def read_counts(option: str, counts: Counts, least: int) -> list[int] | None:
    """Return one count or several as a list without repeats."""
    if counts is None:
        return None
    several = counts if isinstance(counts, Iterable) and not isinstance(counts, str) else [counts]
    most = LIMITS["values of one option"]
    first = list(islice(several, most + 1))  # the rest may be endless
    if len(first) > most:
        raise OptionError(f"The limit for the values of {option} is {most:,}. Try fewer of them.")
    return list(dict.fromkeys(check_count(option, count, least) for count in first))


def read_window(window: Any) -> tuple[float, float]:
    """Return the first and last event time. None is an open end, or no window."""
    if window is None:
        return -np.inf, np.inf
    ends = list(window) if pd.api.types.is_list_like(window) else []
    if len(ends) != 2 or not all(end is None or is_whole(end) for end in ends):
        raise OptionError("window must be the first and last event time, as in window=(-3, 4).")
    return -np.inf if ends[0] is None else ends[0], np.inf if ends[1] is None else ends[1]


def check_names(owner: str, given: Iterable[str], valid: Iterable[str]) -> None:
    """Refuse an option that ``owner`` does not have."""
    valid = list(valid)
    for name in given:
        if name not in valid:
            remedies = (
                remedy.format(name=name)
                for own, others, remedy in _MISPLACED
                if own in valid and name in others.split()
            )
            hint = next(remedies, suggest(name, valid))
            raise OptionError(f"{owner} has no option {name!r}. {hint}")


def keywords_of(function: Callable[..., Any]) -> list[str]:
    """Return the names that a function takes as keywords, for the error about a misspelt one."""
    parameters = inspect.signature(function).parameters.values()
    named = [p.name for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    return [name for name in named if name not in ("self", "cls")]


def takes_keywords_of(
    *sources: Callable[..., Any], but: Iterable[str] = (), and_more: bool = False
) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Show, in place of a function's ``**options``, the keywords of what it passes them to.

    So an option and its default are written once, and ``help`` and the manual still list it. Other
    keywords are refused by `checked_keywords`, unless the function takes these ``and_more``.
    """

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        signature = inspect.signature(function)
        *own, rest = signature.parameters.values()
        for source in sources:
            passed = inspect.signature(source).parameters
            names = [n for n in keywords_of(source) if n not in (*signature.parameters, *but)]
            own += [passed[name].replace(kind=inspect.Parameter.KEYWORD_ONLY) for name in names]
        vars(function)["__signature__"] = signature.replace(parameters=own + [rest] * and_more)
        return function if and_more else checked_keywords(function)

    return decorate


def checked_keywords(function: Callable[P, R]) -> Callable[P, R]:
    """Make a public call name the keywords nearest a misspelt one, and explain a lack of memory."""
    valid = keywords_of(function)
    owner = function.__qualname__.removesuffix(".__init__").rpartition(".")[2]

    @functools.wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> R:
        check_names(owner, kwargs, valid)
        with within_memory("The call", _LESS_WORK):
            return function(*args, **kwargs)

    return checked
