"""How fixest, Stata and others write what we write otherwise, so that an error can show ours."""

import itertools
import re
from collections.abc import Collection

_NAME = r"[^\W\d][\w.]*"
_QUOTED = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\"""")
_MODEL_ADDS_EFFECTS = "leave entity and time effects out, since the model adds them"
_RENAMED = {
    **dict.fromkeys(["l", "L", "Lag", "shift"], "lag"),
    **dict.fromkeys(["d", "D", "Diff", "delta"], "diff"),
    **dict.fromkeys(["i", "c", "factor", "as.factor", "as_factor"], "C"),
    **{name: f"np.{name}" for name in ("log", "log1p", "log10", "log2", "exp", "sqrt")},
    **{"ln": "np.log", "asinh": "np.arcsinh"},
}


def without_quotes(text: str) -> str:
    """Blank out what stands in quotes, and keep every position."""
    return _QUOTED.sub(lambda quote: "_" * len(quote[0]), text)


def outline(text: str) -> str:
    """Blank out what stands in quotes or inside any brackets, and keep every position."""
    depth, chars = 0, []
    for char in without_quotes(text):
        depth -= char in ")]}"
        chars.append("_" if depth > 0 else char)
        depth += char in "([{"
    return "".join(chars)


def _split_outside_brackets(text: str, separator: str) -> list[str]:
    cuts = [-1, *(at for at, char in enumerate(outline(text)) if char == separator), len(text)]
    return [text[a + 1 : b].strip() for a, b in itertools.pairwise(cuts)]


def our_call(text: str, function: str) -> str | None:
    """Return advice on a factor that calls a function which we do not have."""
    start = re.search(rf"(?<![\w.]){re.escape(function)}\s*\(", without_quotes(text))
    if start is None:
        return None
    end = start.end() + outline(text[start.end() - 1 :]).find(")") - 1
    if text[end + 1 :].startswith(".") and (stata := our_operators(text)):
        return f"Write {stata}."
    first, *rest = _split_outside_brackets(text[start.end() : end], ",")
    if function == "fe":
        return f"For an effect, pass absorb='C({first})', but {_MODEL_ADDS_EFFECTS}."
    if function == "ife":
        return "Leave it out, and pass n_factors= to InteractiveFE."
    if function == "sunab" and rest:
        return (
            f"For dummies by event time, not by cohort, write event({rest[0]} >= {first}), with "
            f"{first} infinite for the never treated."
        )
    option, given = "", [re.sub(r"^\w+\s*=\s*", "", argument) for argument in rest]
    if function == "i":
        references = [
            re.sub(r"^ref\s*=\s*", "", a) for a in rest if re.match(r"ref\s*=|[-\d'\"]", a)
        ]
        ours = [f"C({first}{''.join(f', Treatment({r})' for r in references[:1])})"]
        if rest and re.fullmatch(_NAME, rest[0]):
            by = f"C({rest[0][2:]})" if rest[0][:2] == "i." else rest[0]
            ours, option = [f"{ours[0]}:{by}"], f", with absorb={by!r}" * len(references[:1])
    elif function in ("f", "F", "lead"):
        ours = [f"lag({first}, -{k})" for k in _counts(given[0] if given else "1")]
    elif function in _RENAMED:
        counts = [f", {k}" for k in _counts(given[0])] if given else [""]
        ours = [f"{_RENAMED[function]}({first}{count})" for count in counts]
    else:
        return None
    terms = " + ".join(text[: start.start()] + one + text[end + 1 :] for one in ours)
    return f"Write {terms}{option}."


def _counts(text: str) -> list[str]:
    """Spell out R's 1:3."""
    if span := re.fullmatch(r"(\d{1,2})\s*:\s*(\d{1,2})", text):
        return [str(k) for k in range(int(span[1]), int(span[2]) + 1)]
    return [text]


def our_operators(text: str) -> str | None:
    """Translate Stata's L.x, D.x, F.x, i.g, c.x and #, if there are any."""
    ours = re.sub(r"\bc\.(\w+)\s*(##?)\s*c\.\1\b", _square, text)
    ours = re.sub(r"(?<![\w.])[Ll]\((\d{1,2}) ?/ ?(\d{1,2})\)\.(\w+)", _lags, ours)
    ours = re.sub(r"(?<![\w.])i?b(\d+)\.(\w+)", r"C(\2, Treatment(\1))", ours)
    ours = re.sub(r"(?<![\w.])i\.(\w+)", r"C(\1)", re.sub(r"(?<![\w.])c\.(?=\w)", "", ours))
    ours = re.sub(r"(?<![\w.])((?:(?:[LFDS]\d?|[lfds]\d?)+\.)+)([^\W\d]\w*)\b(?!\()", _series, ours)
    ours = ours.replace("##", "*").replace("#", ":")
    return None if ours == text else ours


def _square(found: re.Match[str]) -> str:
    return f"{found[1]} + " * (found[2] == "##") + f"I({found[1]}**2)"


def _lags(found: re.Match[str]) -> str:
    return " + ".join(f"lag({found[3]}, {k})" for k in _counts(f"{found[1]}:{found[2]}"))


def _series(found: re.Match[str]) -> str:
    ours = found[2]
    for letter, digit in re.findall(r"([LFDS])(\d?)", found[1].upper())[::-1]:
        if letter == "D":  # D2 is a second difference; S2 is one over two periods
            ours = "diff(" * int(digit or 1) + ours + ")" * int(digit or 1)
        else:
            count = f", -{digit or 1}" if letter == "F" else f", {digit}" * bool(digit)
            ours = f"{'diff' if letter == 'S' else 'lag'}({ours}{count})"
    return ours


def our_unreadable(text: str) -> str | None:
    """Return advice on a formula or a factor that is not Python."""
    calls = re.findall(rf"({_NAME})\s*\(", without_quotes(text))
    has_range = re.search(r",\s*\d+\s*:\s*\d+\s*\)", text)
    for function in calls:
        if (has_range or function == "as.factor") and (advice := our_call(text, function)):
            return advice
    ours = our_operators(text)
    return ours and f"Write {ours}."


def our_formula(text: str, keys: Collection[object]) -> str | None:
    """Return advice on ``y ~ w | effects | x ~ z``. ``keys`` are the entity's and time's names."""
    formula, *parts = _split_outside_brackets(text, "|")
    for term in [] if parts else _split_outside_brackets(text.partition("~")[2], "+"):
        if found := re.fullmatch(r"\(([\w\s+.]+)[~=]([\w\s+.]+)\)", term):  # lfe's, or Stata's
            sides = (" + ".join(re.findall(r"[\w.]+", side)) for side in found.groups())
            bracket = f"[{' ~ '.join(sides)}]"
            return f"Write {text.replace(term, bracket)!r}."
    if not parts:
        return None
    effects: list[str] = []
    for part in parts:
        if "~" in part:
            inside = part[1:-1] if re.fullmatch(r"\(_*\)", outline(part)) else part
            formula = re.sub(r"~\s*1\s*\+", "~", f"{formula} + [{inside}]")
        elif not re.search(r"[<>=]", part):
            effects += [
                term for term in _split_outside_brackets(part, "+") if term not in ("0", "")
            ]
        else:
            return "Put a condition inside I(), as in I((a > 0) | (b > 0))."
    options = ""
    if not keys:
        keys = [term for term in effects if term.isidentifier()][:2]
        options = "".join(f", {r}={k!r}" for r, k in zip(("entity", "time"), keys, strict=False))
    if others := [term for term in effects if term not in keys]:
        options += f", absorb={' + '.join(_effect(term) for term in others)!r}"
    call = f"from_formula({formula!r}, ...{options})"
    return f"Write {call}: {_MODEL_ADDS_EFFECTS}." if effects else f"Write {call}."


def our_effects(text: str) -> str | None:
    """Translate a list of effects, if it is written as fixest or reghdfe do."""
    plain = re.sub(r"\s*([#^:*])\s*", r"\1", re.sub(r"\bfe\(", "C(", text))
    marks = re.sub(rf"\bC\(({_NAME})\)", r"\1", plain)
    if re.search(r"""[("'~-]""", marks):
        return None
    if "fe(" not in text and not re.search(r"[#^[,]|\b[ic]\.|\w\s+\w", marks):
        return None
    return " + ".join(map(_effect, re.findall(r"[^\s+,]+", plain)))


def _effect(term: str) -> str:
    bare = re.sub(rf"\bC\(({_NAME})\)|\s", lambda found: found[1] or "", term)
    if slope := re.fullmatch(rf"([^[]+)\[(\[?)({_NAME})\]\]?", bare):
        effect = _effect(slope[1])
        return f"{effect} + " * (not slope[2]) + f"{effect}:{slope[3]}"
    if not re.fullmatch(rf"{_NAME}((\^|##?){_NAME})*", bare):
        return term
    parts = [part.removeprefix("i.") for part in re.split(r"[#^]+", bare)]
    ours = [part[2:] if part[:2] == "c." else f"C({part})" for part in parts]
    return ("*" if "##" in bare else ":").join(ours)
