"""Cells as plain text in each output format, whatever characters they hold."""

import html
import re
import unicodedata

from panelhet.report.tables.digits import Number


def _greek(letter: str) -> str:
    """Return LaTeX's command for a Greek letter, which but for three is named as in Unicode."""
    _, case, _, name, *_ = unicodedata.name(letter).lower().replace("lamda", "lambda").split()
    if case == "capital":
        return "\\" + name.title()
    return "\\" + "var" * (name in ("epsilon", "phi")) + name


# All of these work in LaTeX's default font encoding, with no package.
_LATEX_SYMBOLS = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "'": r"\textquotesingle{}",
    "`": r"\textasciigrave{}",
    "−": "$-$",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "≠": r"$\neq$",
    "≈": r"$\approx$",
    "∞": r"$\infty$",
    "√": r"$\surd$",
    "∂": r"$\partial$",
    "∆": r"$\Delta$",
    "∑": r"$\Sigma$",
    "′": "$'$",
    "ς": r"$\varsigma$",
    "ϕ": r"$\phi$",
    "ϵ": r"$\epsilon$",
    "ϑ": r"$\vartheta$",
    **{letter: f"${_greek(letter)}$" for letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"},
    **{letter: rf"$\acute{_greek(letter)}$" for letter in "άέήίύώ"},
    # LaTeX has no names for the Greek letters that look like Latin ones.
    **dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True)),
}
_LATEX_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0326\u0327",
        "`'^~=u.\"rHvdcc",
        strict=True,
    )
)
_ONLY_IN_T1 = "ĄąĘęĮįŲųÐðÞþĐđŊŋ«»‹›„‚"
_LETTER_WITH_MARKS = re.compile(".[\u0300-\u036f]*")


def one_line(value: object) -> str:
    """Return ``value`` as text with no line breaks or control characters."""
    if isinstance(value, Number):
        return value
    text = re.sub(r"[\s\x00-\x1f\x7f-\x9f]+", " ", str(value))
    return unicodedata.normalize("NFC", text).strip()


def to_latex(cell: str) -> str:
    """Escape for LaTeX. Scripts other than Latin and Greek are left to the document's fonts."""
    if isinstance(cell, Number):
        text = re.sub(r"e\+?(-?)0*(\d+)", r"$\\times10^{\1\2}$", cell)
        text = re.sub(r"(?<!\{)([-<])", r"$\1$", text)
        text = re.sub(r"(?<=\$)\*", r"\\,*", text)  # or stars would read as part of an exponent
        text = re.sub(r"\*+", r"$^{\g<0>}$", text)
    else:
        text = cell.replace("[<=", "[≤").replace("[>=", "[≥")  # the binned ends of an event study
        text = _LETTER_WITH_MARKS.sub(lambda match: _latex_letter(match[0]), text)
        text = re.sub(r"([-,])(?=\1)", r"\1{}", text)  # or two would print as a dash or a quote
    # After the \\ that ends a row, either of these would be read as its argument.
    return re.sub(r"^[\[*]", r"{\g<0>}", text)


def _latex_letter(letter: str) -> str:
    if letter in _LATEX_SYMBOLS:
        return _LATEX_SYMBOLS[letter]
    if letter in _ONLY_IN_T1:
        return rf"{{\fontencoding{{T1}}\selectfont {letter}}}"
    kind = unicodedata.decomposition(letter[0]).partition(" ")[0]
    if kind in ("<sub>", "<super>"):
        inner = to_latex(unicodedata.normalize("NFKC", letter))
        return rf"\text{kind[1:-1]}script{{{inner}}}"
    base, *marks = list(unicodedata.normalize("NFD", letter))
    if not (base.isascii() or base in _LATEX_SYMBOLS) or set(marks) - set(_LATEX_ACCENTS):
        return _LATEX_SYMBOLS.get(letter[0], letter[0]) + letter[1:]
    text = _LATEX_SYMBOLS.get(base, base)
    for mark in marks:
        text = f"\\{_LATEX_ACCENTS[mark]}{{{text}}}"
    return text


def to_html(cell: str) -> str:
    """Escape for HTML, in ASCII so that the page's declared encoding does not matter."""
    return html.escape(cell).encode("ascii", "xmlcharrefreplace").decode()


def to_markdown(cell: str) -> str:
    """Escape for Markdown, with its usual extensions for tables and mathematics."""
    if isinstance(cell, Number):
        return cell.replace("*", r"\*")
    text = re.sub(r"[\\`*_\[\]|$~^#@]", r"\\\g<0>", html.escape(cell, quote=False))
    return re.sub(r"^(\d+(?=[.)]( |$))|(?=[-+]))", r"\1\\", text)  # not a list item or a rule


def to_csv(cell: str) -> str:
    """Keep a spreadsheet from running a name as a formula, or misreading a number."""
    if isinstance(cell, Number):
        # Spreadsheets read (0.5) as -0.5, and in some countries 1,380 as 1.38.
        cell = re.sub(r"[()]|,(?=\d)", "", cell)
    if re.fullmatch(r"-[\d.]+(e[-+]\d+)?", cell):
        return cell
    return "'" + cell if cell.startswith(("=", "+", "-", "@")) else cell
