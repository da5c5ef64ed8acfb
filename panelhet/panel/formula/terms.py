"""Turning terms into columns. patsy picks contrasts and names; each column is made when needed."""

import itertools
import math
from collections.abc import Container, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import patsy
from patsy.builtins import C

from panelhet.contrasts import reference_categories
from panelhet.core.arrays import Array
from panelhet.exceptions import PanelDataError, count_of, explained
from panelhet.limits import LIMITS, most_dummy_cells
from panelhet.panel.formula.categories import Categories
from panelhet.panel.formula.events import EventDummies
from panelhet.panel.rows.sample import RowSelection

INTERCEPT = "Intercept"
Terms = tuple[tuple[str, ...], ...]
Value = Array | Categories | EventDummies
Values = Mapping[str, Value]
# So many columns are accepted on a grid of any size.
_FEW_COLUMNS = 200


@dataclass(frozen=True)
class _Piece:
    """One column of a factor: of its numbers, or of its contrast matrix."""

    factor: str
    column: int
    contrast: Array | None
    name: str


@dataclass(frozen=True)
class Coding:
    """The columns' names, each term's columns, and the pieces that each column multiplies.

    ``events`` has, for each series of event dummies, each period's column (None at a reference).
    """

    names: tuple[str, ...]
    terms: dict[str, list[int]]
    products: tuple[tuple[_Piece, ...], ...]
    references: dict[str, str]
    events: dict[str, dict[int, str | None]]

    def positions(self, terms: Terms) -> list[int]:
        return sorted(k for term in terms for k in self.terms[_name(term)])

    def only(self, terms: Terms) -> "Coding":
        """Return the columns of these terms."""
        kept = self.positions(terms)
        moved = {old: new for new, old in enumerate(kept)}
        wanted = set(map(_name, terms))
        return replace(
            self,
            names=tuple(self.names[k] for k in kept),
            terms={t: [moved[k] for k in at] for t, at in self.terms.items() if t in wanted},
            products=tuple(self.products[k] for k in kept),
        )

    def having(self, factors: Container[str]) -> "Coding":
        """Return the columns in which any of these factors takes part, without their terms."""
        kept = [k for k, of in enumerate(self.products) if any(p.factor in factors for p in of)]
        names, products = (
            tuple(self.names[k] for k in kept),
            tuple(self.products[k] for k in kept),
        )
        return replace(self, names=names, terms={}, products=products)

    def columns(self, values: Values, n_rows: int) -> Iterator[Array]:
        """Yield the columns, which are NaN where a category is unknown."""
        for product in self.products:
            pieces = [_column(piece, values[piece.factor]) for piece in product]
            column = pieces[0] if pieces else np.ones(n_rows)
            for piece in pieces[1:]:
                with np.errstate(all="ignore"):
                    column = column * piece
            yield column


def _name(term: tuple[str, ...]) -> str:
    return ":".join(term) or INTERCEPT


def _width(value: Value) -> int:
    """Return the fewest columns that a factor can have."""
    if isinstance(value, Categories):
        return len(value.levels) - 1
    return len(value.shown) if isinstance(value, EventDummies) else value.shape[1]


def _column(piece: _Piece, value: Value) -> Array:
    if isinstance(value, EventDummies):
        return np.asarray(value.times == value.shown[piece.column], np.float64)
    if isinstance(value, Categories):
        assert piece.contrast is not None
        return np.append(piece.contrast[:, piece.column], np.nan).take(value.codes)
    return value[:, piece.column]


class _Outline:
    """A factor for patsy that has the levels, or the width, of the real one but not its rows."""

    origin = None

    def __init__(self, text: str, value: Value) -> None:
        self.text, self.value = text, value

    def name(self) -> str:
        return self.text

    def memorize_passes_needed(self, state: Any, environment: Any) -> int:
        return 0

    def eval(self, state: Any, data: Any) -> Any:
        if isinstance(self.value, Categories):
            return C([], self.value.contrast, self.value.levels.tolist())
        return np.zeros((1, _width(self.value)))


def most_columns(n_rows: int) -> int:
    return min(LIMITS["regressors"], max(_FEW_COLUMNS, most_dummy_cells() // n_rows))


def check_width(terms: Terms, values: Values, sample: RowSelection) -> None:
    """Refuse more columns than can be fitted, before any is made."""
    widths = {term: math.prod(_width(values[text]) for text in term) for term in terms if term}
    n_columns, n_rows = sum(widths.values()), int(np.count_nonzero(sample.used))
    if n_columns > n_rows:
        excess = f"more than the {count_of(n_rows, 'row')} used"
    elif n_columns <= _FEW_COLUMNS:
        return
    elif n_columns > (most := most_columns(n_rows)):
        excess = f"and on a panel of this size the limit is {most:,}"
    else:
        return
    widest, remedy = max(widths, key=widths.__getitem__), "Use fewer terms."
    if any(isinstance(values[text], Categories) for text in widest):
        remedy = (
            f"{_name(widest)} alone makes {widths[widest]:,}. Take it out and pass "
            f"absorb={_name(widest)!r}, which needs no dummies."
        )
    raise PanelDataError(f"The formula makes at least {n_columns:,} columns, {excess}. {remedy}")


def code_terms(terms: Terms, values: Values) -> Coding:
    """Lay out the columns of these terms, as `patsy.dmatrix` would."""
    outlines = {text: _Outline(text, value) for text, value in values.items()}
    categorical = ", ".join(text for text, v in values.items() if isinstance(v, Categories))
    with explained(f"The categories of {categorical} cannot be coded"), np.errstate(all="ignore"):
        (design,) = patsy.design_matrix_builders(
            [[patsy.Term([outlines[text] for text in term]) for term in terms]],
            lambda: iter([{}]),
            patsy.EvalEnvironment([]),
        )
    products: list[tuple[_Piece, ...]] = []
    for subterm in itertools.chain.from_iterable(design.term_codings.values()):
        choices = [_pieces(f, subterm.contrast_matrices.get(f)) for f in subterm.factors]
        # The first factor varies fastest.
        products += [product[::-1] for product in itertools.product(*choices[::-1])]
    names = tuple(_name(tuple(piece.name for piece in product)) for product in products)
    spans = {name: list(range(at.start, at.stop)) for name, at in design.term_name_slices.items()}
    events = _event_series(names, products, values)
    return Coding(names, spans, tuple(products), reference_categories(design), events)


def _pieces(factor: _Outline, contrast: patsy.ContrastMatrix | None) -> list[_Piece]:
    text, value = factor.text, factor.value
    if contrast is not None:
        if not np.isfinite(contrast.matrix).all():
            raise PanelDataError(
                f"The contrasts of {text} are not finite, as happens to Poly with many categories. "
                "Use the default contrasts, or a spline such as bs(x, df=5)."
            )
        names = [text + suffix for suffix in contrast.column_suffixes]
    elif isinstance(value, EventDummies):
        names = [f"{value.name}[{time}]" for time in value.shown]
    else:
        names = [text] if _width(value) == 1 else [f"{text}[{k}]" for k in range(_width(value))]
    matrix = None if contrast is None else contrast.matrix
    return [_Piece(text, k, matrix, name) for k, name in enumerate(names)]


def _event_series(
    names: tuple[str, ...], products: list[tuple[_Piece, ...]], values: Values
) -> dict[str, dict[int, str | None]]:
    """Gather the columns that differ only in their event time."""
    series: dict[str, dict[int, str | None]] = {}
    for name, product in zip(names, products, strict=True):
        for piece in product:
            if isinstance(found := values[piece.factor], EventDummies):
                title = ":".join(found.name if part is piece else part.name for part in product)
                series.setdefault(title, dict.fromkeys(found.references))
                series[title][found.shown[piece.column]] = name
    return {title: dict(sorted(columns.items())) for title, columns in series.items()}
