"""The options of a comparison table, and their checks."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

from panelhet.exceptions import OptionError
from panelhet.options import (
    check_alpha,
    check_count,
    check_flag,
    check_names,
    is_probability,
    suggest,
)
from panelhet.report.tables.blocks import NARROWEST_PAGE, PAGE_WIDTH, Row
from panelhet.report.tables.description import FACT_ORDER

LONG_RUN = ", long run"  # after a regressor's name, the name of its long-run effect
_USUAL_STARS = (0.1, 0.05, 0.01)  # the convention of economics journals

Terms = str | Iterable[str]


@dataclass(frozen=True)
class TableOptions:
    """How to show a comparison. :func:`panelhet.compare` describes each field."""

    intervals: bool = False
    alpha: float = 0.05
    stars: bool | Sequence[float] = False
    keep: Terms | None = None
    drop: Terms | None = None
    rename: Mapping[str, str] | None = None
    digits: int | None = None
    caption: str | None = None
    label: str | None = None
    width: int = PAGE_WIDTH
    long_run: bool = False

    def __post_init__(self) -> None:
        check_alpha(self.alpha)
        check_count("width", self.width, NARROWEST_PAGE)
        if self.digits is not None:
            check_count("digits", self.digits, 0)
        check_flag("intervals", self.intervals)
        check_flag("long_run", self.long_run)
        self._require("rename", isinstance(self.rename, Mapping | None), "a dict, old name to new")
        self._require("caption", isinstance(self.caption, str | None), "text")
        check_label(self.label)
        levels = isinstance(self.stars, list | tuple) and all(map(is_probability, self.stars))
        self._require(
            "stars", levels or isinstance(self.stars, bool), "True, False or like [0.05, 0.01]"
        )
        # Copies, because every format reads these again.
        for name in ("keep", "drop"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, _as_list(name, getattr(self, name)))

    def _require(self, name: str, holds: bool, wanted: str) -> None:
        if not holds:
            raise OptionError(f"{name} must be {wanted}, not {getattr(self, name)!r}.")

    def updated(self, changes: Mapping[str, Any]) -> "TableOptions":
        """Return these options with some replaced. New labels add to the old ones."""
        check_names("A comparison table", changes, (field.name for field in fields(self)))
        if self.rename and isinstance(changes.get("rename"), Mapping):
            changes = {**changes, "rename": {**self.rename, **changes["rename"]}}
        return replace(self, **changes)

    @property
    def star_levels(self) -> list[float]:
        """The p-values below which an estimate gets one star, two stars, and so on."""
        if isinstance(self.stars, bool):
            return list(_USUAL_STARS) if self.stars else []
        return sorted(set(self.stars), reverse=True)

    def shown_terms(self, terms: Sequence[str]) -> dict[str, list[str]]:
        """Map the label of each row, in order, to the terms that it shows.

        A long-run effect is kept, dropped and renamed with its regressor.
        """
        kept = terms if self.keep is None else match_terms("keep", self.keep, terms)
        dropped = match_terms("drop", self.drop or [], [*terms, *FACT_ORDER])
        dropped += [f"{term}{LONG_RUN}" for term in dropped]
        long_runs = [name for term in kept if (name := f"{term}{LONG_RUN}") in terms]
        rows: dict[str, list[str]] = {}
        for term in dict.fromkeys([*kept, *long_runs]):
            if term not in dropped:
                rows.setdefault(str(self.renamed(term)), []).append(term)
        if terms and not rows:
            raise OptionError("keep and drop leave no term to show.")
        return rows

    def shown_facts(self, facts: Mapping[str, Row]) -> dict[str, Row]:
        """Return the rows of facts that are not dropped, by their labels."""
        kept = [fact for fact in facts if fact not in (self.drop or [])]
        shown = {self.renamed(fact): facts[fact] for fact in kept}
        if len(shown) < len(kept):
            raise OptionError("rename gives two rows of facts the same label. Drop one of them.")
        return shown

    def renamed(self, name: str) -> str:
        """Return the label of a term, a variable or a fact."""
        labels, regressor = self.rename or {}, str(name).removesuffix(LONG_RUN)
        if name in labels:
            return str(labels[name])
        return f"{labels[regressor]}{LONG_RUN}" if regressor in labels else name

    def check_renamed(self, names: Sequence[str]) -> None:
        """Refuse a label for something that is not among ``names``."""
        for name in self.rename or {}:
            if name not in names and str(name).removesuffix(LONG_RUN) not in names:
                raise _unknown_term("rename", name, names)


def check_label(label: Any) -> None:
    """Refuse a LaTeX label that would break the document."""
    if label and not (isinstance(label, str) and re.fullmatch(r"[\w:./+ -]+", label, re.ASCII)):
        raise OptionError(
            f"LaTeX cannot refer to the label {label!r}. Use letters, digits and any of : . - _"
        )


def match_terms(option: str, names: Terms, terms: Sequence[str]) -> list[str]:
    """Return the terms named, in that order. A categorical's name stands for all its levels."""
    matched = []
    for name in _as_list(option, names):
        found = [term for term in terms if term == name] or [
            term for term in terms if _without_levels(term) == name
        ]
        if not found:
            raise _unknown_term(option, name, terms)
        matched += found
    return list(dict.fromkeys(matched))


def _without_levels(term: object) -> str:
    return re.sub(r"\[[^\[]*?\](?=:|$)", "", str(term))


def _unknown_term(option: str, name: object, terms: Sequence[str]) -> OptionError:
    return OptionError(f"{option} names {name!r}, which is not a term. {suggest(name, terms)}")


def _as_list(option: str, names: Terms) -> list[str]:
    if not isinstance(names, Iterable):
        raise OptionError(f"{option} must be a term or a list of terms, not {names!r}.")
    return [names] if isinstance(names, str) else list(names)
