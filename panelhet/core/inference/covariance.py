"""Clusters, and what every covariance returns."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from panelhet.core.arrays import Array, sum_by
from panelhet.core.index import ROWS, PanelIndex


@dataclass(frozen=True, eq=False)
class Clusters:
    """Codes, numbered from zero, for each entity, each period or each row, as ``axis`` says."""

    axis: int
    codes: Array

    @cached_property
    def count(self) -> int:
        return int(self.codes.max()) + 1

    @property
    def coarse(self) -> Array | None:
        """The codes, or None if each entity or period is a cluster."""
        return None if self.axis != ROWS and self.count == len(self.codes) else self.codes

    def totals(self, values: Array) -> Array:
        """Add up, by cluster, an array with one unit on its first axis."""
        if self.coarse is None:
            return values
        flat = sum_by(self.codes, values.reshape(len(values), -1))
        return flat.reshape(self.count, *values.shape[1:])

    def by_row(self, index: PanelIndex) -> Array:
        if self.axis == ROWS:
            return self.codes
        return (index.flipped() if self.axis else index).spread(self.codes)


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
