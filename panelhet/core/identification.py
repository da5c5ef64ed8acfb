"""Deciding which columns have no coefficient."""

import numpy as np
from scipy import linalg

from panelhet.core.arrays import Array
from panelhet.exceptions import PanelDataError, show_some

# A message names a partner in a collinearity if it has this share of the largest one's part.
_LEAST_PART = 1e-6


class NotIdentified(PanelDataError):
    """Some columns have no variation left (``absorbed``), or earlier ones span them."""

    absorbed: tuple[str, ...] = ()
    collinear: tuple[str, ...] = ()


def check_identified(
    root: Array, floor: Array, names: tuple[str, ...], absorber: str, remedy: str
) -> None:
    """Refuse columns, given as the (K, K) R of their QR decomposition, below a (K,) ``floor``."""
    if not (np.abs(np.diag(root)) <= floor).any():
        return
    norms = np.linalg.norm(root, axis=0)
    kept = _independent(root, floor)
    absorbed = tuple(names[k] for k in np.flatnonzero(norms <= floor))
    collinear = np.flatnonzero(~kept & (norms > floor))
    sentences = []
    if absorbed:
        cause = f"absorbed by {absorber}" if absorber else "zero in every row"
        sentences.append(f"No variation is left in {show_some(absorbed, 10)} ({cause}).")
    if len(collinear):
        first = collinear[0]
        earlier = np.flatnonzero(kept[:first])
        parts = np.abs(linalg.lstsq(root[:, earlier] / norms[earlier], root[:, first])[0])
        partners = [names[j] for j in earlier[parts > _LEAST_PART * parts.max()]]
        sentences.append(
            f"{names[first]!r} is collinear with {show_some(partners, 10)}"
            f"{f' and {absorber}' if absorber else ''}."
        )
    if len(collinear) > 1:
        sentences.append(f"Also collinear: {show_some((names[k] for k in collinear[1:]), 10)}.")
    if sentences:
        error = NotIdentified(" ".join([*sentences, "Such a column has no coefficient.", remedy]))
        error.absorbed, error.collinear = absorbed, tuple(names[k] for k in collinear)
        raise error


def _independent(root: Array, floor: Array) -> Array:
    """Mark the columns that have more than ``floor`` beyond the earlier marked ones."""
    kept, basis = np.zeros(len(root), bool), np.zeros_like(root)
    for k, column in enumerate(root.T):
        for _ in range(2):  # Gram-Schmidt needs a second pass to stay orthogonal
            column = column - (basis[:k] @ column) @ basis[:k]
        if (norm := np.linalg.norm(column)) > floor[k]:
            kept[k], basis[k] = True, column / norm
    return kept
