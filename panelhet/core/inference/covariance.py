"""What every covariance returns."""

from dataclasses import dataclass

import numpy as np

from panelhet.core.arrays import Array


@dataclass(frozen=True, eq=False)
class Covariance:
    """A covariance matrix and the degrees of freedom of its t statistics.

    ``df_terms`` has each term's own, unless all have ``df``.
    For a two-way estimate, ``repaired`` tells that it had negative eigenvalues, and ``shrunk`` that
    a standard error is a fifth or more below a one-way one.
    """

    matrix: Array
    df: int
    n_clusters: tuple[int, ...] = ()
    repaired: bool = False
    shrunk: bool = False
    df_terms: Array | None = None


def term_df(found: Array, most: int) -> Array:
    """Keep degrees of freedom within bounds. Rounding keeps a whole number whole."""
    return np.clip(found, 1, max(most, 1)).round(9)
