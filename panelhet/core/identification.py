"""Deciding which columns have no coefficient. Every regression in the package asks here.

A column has none if what is left of it, beyond the effects and the columns before it, is a tiny
share of its own spread, or no more than the rounding error of the combination that is left. Both
are free of the variables' origins and units.
"""

import numpy as np
from scipy import linalg

from panelhet.core.arrays import Array, sum_of_squares, weigh
from panelhet.exceptions import PanelDataError, show_some

# Removing effects is exact to about this share of a column's spread.
_LEAST_SHARE = 1e-7
# The error of double precision, as a share of a spread that is at least 1e-6 of the column's size.
_DOUBLE_ERROR = 1e-9
# A stored column may have been rounded several times on its way, and written as text as well.
_ROUNDINGS = 5
# A message names a partner in a collinearity if it has this share of the largest one's part.
_LEAST_PART = 1e-4


class NotIdentified(PanelDataError):
    """Some columns have no variation left (``absorbed``), or earlier ones span them."""

    absorbed: tuple[str, ...] = ()
    collinear: tuple[str, ...] = ()


def spreads_of(columns: Array, weights: Array | None) -> Array:
    """Return (K, n) columns' norms about their means, with a floor for those that are constant."""
    squares = sum_of_squares(columns, weights)
    total = columns.shape[1] if weights is None else weights.sum()
    centred = squares - weigh(columns, weights).sum(axis=1) ** 2 / total
    return np.sqrt(np.maximum(centred, 1e-12 * squares))


def rounding_errors(sketches: dict[str, Array], names: tuple[str, ...], weight: float) -> Array:
    """Return the columns' (B, K) rounding errors, as norms over rows of this total weight."""
    if not sketches:
        return np.zeros((0, len(names)))
    exact = 0 * next(iter(sketches.values()))
    errors = np.array([sketches.get(name, exact) for name in names])
    return errors.reshape(-1, len(exact)).T * np.sqrt(weight)


def orthonormal_basis(
    root: Array, spreads: Array, rounding: Array, names: tuple[str, ...], absorber: str, remedy: str
) -> Array:
    """Return the inverse of the (K, K) R of the columns' QR decomposition, or refuse them.

    ``spreads`` are their (K,) norms before ``absorber`` was removed. ``rounding`` is (B, K), and
    has for any combination of the columns the norm of its error from single precision.
    """
    floor = _LEAST_SHARE * spreads
    doubles, singles = _DOUBLE_ERROR * spreads, _ROUNDINGS * rounding
    if (np.abs(np.diag(root)) > floor).all():
        basis = np.linalg.inv(root)
        if (doubles**2 @ basis**2 + ((singles @ basis) ** 2).sum(axis=0) < 1).all():
            return basis
    errors = np.vstack([np.diag(doubles), singles])
    norms, kept = np.linalg.norm(root, axis=0), _independent(root, floor, errors)
    is_absorbed = ~kept & (norms <= np.maximum(floor, np.linalg.norm(errors, axis=0)))
    absorbed = tuple(names[k] for k in np.flatnonzero(is_absorbed))
    collinear = np.flatnonzero(~kept & ~is_absorbed)
    sentences = []
    if absorbed:
        cause = f"absorbed by {absorber}" if absorber else "zero in every row"
        sentences.append(f"No variation is left in {show_some(absorbed, 10)} ({cause}).")
    if len(collinear):
        first = collinear[0]
        earlier = np.flatnonzero(kept[:first])
        parts = np.abs(linalg.lstsq(root[:, earlier] / norms[earlier], root[:, first])[0])
        partners = [names[j] for j in earlier[parts >= _LEAST_PART * parts.max(initial=0)]]
        sentences.append(
            f"{names[first]!r} is collinear with {show_some(partners, 10)}"
            f"{f' and {absorber}' if absorber else ''}."
        )
    if len(collinear) > 1:
        sentences.append(f"Also collinear: {show_some((names[k] for k in collinear[1:]), 10)}.")
    if rounding[:, ~kept].any():
        sentences.append("The data have single precision, and what is left is their rounding.")
    error = NotIdentified(" ".join([*sentences, "Such a column has no coefficient.", remedy]))
    error.absorbed, error.collinear = absorbed, tuple(names[k] for k in collinear)
    raise error


def _independent(root: Array, floor: Array, errors: Array) -> Array:
    """Mark the columns that, beyond the earlier marked ones, exceed their floor and their error."""
    size, columns = len(root), np.vstack([root, errors]).T
    kept, basis = np.zeros(size, bool), np.zeros_like(columns)
    for k, column in enumerate(columns):
        for _ in range(2):  # Gram-Schmidt needs a second pass to stay orthogonal
            column = column - (basis[:k, :size] @ column[:size]) @ basis[:k]
        if (norm := np.linalg.norm(column[:size])) > max(floor[k], np.linalg.norm(column[size:])):
            kept[k], basis[k] = True, column / norm
    return kept
