"""Turning terms into columns. patsy picks contrasts and names; each column is made when needed."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import patsy
from patsy.builtins import C

from panelhet.contrasts import reference_categories
from panelhet.core.arrays import Array
from panelhet.panel.formula.categories import Categories
from panelhet.panel.inputs.frames import explained

INTERCEPT = "Intercept"
Terms = tuple[tuple[str, ...], ...]
Values = Mapping[str, Array | Categories]


@dataclass(frozen=True)
class _Piece:
    """One column of a factor: of its numbers, or of its contrast matrix."""

    factor: str
    column: int
    contrast: Array | None


@dataclass(frozen=True)
class Coding:
    """The columns' names, each term's columns, and the pieces that each column multiplies."""

    names: tuple[str, ...]
    terms: dict[str, list[int]]
    products: tuple[tuple[_Piece, ...], ...]
    references: dict[str, str]

    def with_intercept(self) -> "Coding":
        terms = {name: [k + 1 for k in columns] for name, columns in self.terms.items()}
        names, products = (INTERCEPT, *self.names), ((), *self.products)
        return replace(self, names=names, terms={INTERCEPT: [0], **terms}, products=products)

    def positions(self, terms: Terms) -> list[int]:
        return sorted(k for term in terms for k in self.terms[":".join(term)])

    def only(self, terms: Terms) -> "Coding":
        """Return the columns of these terms, and nothing else about them."""
        kept = self.positions(terms)
        names, products = (
            tuple(self.names[k] for k in kept),
            tuple(self.products[k] for k in kept),
        )
        return Coding(names, {}, products, {})

    def columns(self, values: Values, n_rows: int) -> Iterator[Array]:
        """Yield the columns, which are NaN where a category is unknown."""
        for product in self.products:
            pieces = [_column(piece, values[piece.factor]) for piece in product]
            column = pieces[0] if pieces else np.ones(n_rows)
            for piece in pieces[1:]:
                with np.errstate(all="ignore"):
                    column = column * piece
            yield column


def _column(piece: _Piece, value: Array | Categories) -> Array:
    if isinstance(value, Categories):
        assert piece.contrast is not None
        return np.append(piece.contrast[:, piece.column], np.nan).take(value.codes)
    return value[:, piece.column]


class _Outline:
    """A factor for patsy that has the levels, or the width, of the real one but not its rows."""

    origin = None

    def __init__(self, text: str, value: Array | Categories) -> None:
        self.text, self.value = text, value

    def name(self) -> str:
        return self.text

    def memorize_passes_needed(self, state: Any, environment: Any) -> int:
        return 0

    def eval(self, state: Any, data: Any) -> Any:
        if isinstance(self.value, Categories):
            return C([], self.value.contrast, self.value.levels.tolist())
        return np.zeros((1, self.value.shape[1]))


def code_terms(terms: Terms, values: Values, *, drop_intercept: bool) -> Coding:
    """Lay out the columns of these terms, as `patsy.dmatrix` would."""
    outlines = {text: _Outline(text, value) for text, value in values.items()}
    categorical = ", ".join(text for text, v in values.items() if isinstance(v, Categories))
    with explained(f"The categories of {categorical} cannot be coded"):
        (design,) = patsy.design_matrix_builders(
            [[patsy.Term([outlines[text] for text in term]) for term in terms]],
            lambda: iter([{}]),
            patsy.EvalEnvironment([]),
        )
    products: list[tuple[_Piece, ...]] = []
    for subterm in itertools.chain.from_iterable(design.term_codings.values()):
        choices = []
        for factor in subterm.factors:
            contrast = subterm.contrast_matrices.get(factor)
            matrix = None if contrast is None else contrast.matrix
            width = (factor.value if matrix is None else matrix).shape[1]
            choices.append([_Piece(factor.text, column, matrix) for column in range(width)])
        # The first factor varies fastest.
        products += [product[::-1] for product in itertools.product(*choices[::-1])]
    first = int(drop_intercept)
    spans = list(design.term_name_slices.items())[first:]
    return Coding(
        tuple(design.column_names[first:]),
        {name: list(range(span.start - first, span.stop - first)) for name, span in spans},
        tuple(products[first:]),
        reference_categories(design),
    )
