"""Rewriting absorbed slopes so that a variable's origin cannot decide their rank.

A year and its square are nearly collinear with a constant, and normal equations cannot tell that
from exactly collinear. Taking from each slope's values what other terms already span changes no
fit, and leaves columns that are far apart.
"""

from collections.abc import Sequence

import numpy as np

from panelhet.core.arrays import Array, renumber

# Any coefficients keep the span, so those of so many rows will do.
_ROWS_EXAMINED = 4_000
# A slope is rewritten if the others leave a share of it between these. Above, there is no need;
# below, they span it, and what is left is rounding error.
_SPANNED, _FAR_APART = 1e-13, 0.1


def recombination(codes: Sequence[Array], values: Sequence[Array]) -> Array | None:
    """Return a (J, J) matrix to apply to J terms' (n,) values, or None if they need none.

    A slope may borrow from constants and earlier slopes whose (n,) codes divide its own categories.
    """
    some = np.array([own[:: 1 + len(own) // _ROWS_EXAMINED] for own in values])
    is_constant = [bool((own == 1).all()) for own in values]
    mixing = np.eye(len(values))
    for j in (j for j, constant in enumerate(is_constant) if not constant):
        others = [k for k in range(len(values)) if is_constant[k] or k < j]
        if _fit(some[j], some[others])[1] > _FAR_APART:
            continue
        others = [k for k in others if _divides(codes[k], codes[j])]
        shares, left = _fit(some[j], some[others])
        if _SPANNED < left <= _FAR_APART:
            mixing[j] -= shares @ mixing[others]
            some[j] -= shares @ some[others]
    return None if (mixing == np.eye(len(values))).all() else mixing


def _fit(target: Array, others: Array) -> tuple[Array, float]:
    """Regress (m,) on (L, m). Return the coefficients, and the share of its norm that is left."""
    if not len(others) or not target.any():
        return np.zeros(len(others)), 1.0
    norms = np.linalg.norm(others, axis=1) + 1e-300
    shares = np.linalg.lstsq(others.T / norms, target, rcond=1e-8)[0] / norms
    return shares, float(np.linalg.norm(target - shares @ others) / np.linalg.norm(target))


def _divides(fine: Array, coarse: Array) -> bool:
    fine = renumber(fine)
    of_fine = np.zeros(fine.max() + 1, coarse.dtype)
    of_fine[fine] = coarse
    return bool(np.array_equal(of_fine[fine], coarse))
