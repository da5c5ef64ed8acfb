"""The operators that subtract neighbours' means, for the covariance of that estimator."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from panelhet.core.arrays import Array, divide, members, renumber
from panelhet.core.estimate import Operators
from panelhet.core.matching.surroundings import mean_matrix
from panelhet.exceptions import PanelDataError

# The adjustment decomposes a dense matrix for each set of linked entities in one cluster.
_LARGEST_LINKED = 3000


@dataclass(frozen=True, eq=False)
class NeighborOperators(Operators):
    """A and B subtract the mean over each entity's and each period's listed neighbours.

    The last two fields record what the fit chose, for the halves of a jackknife to keep.
    """

    entity_neighbors: Array
    time_neighbors: Array
    n_strong_factors: int = 0
    term_weight: float = 1.0

    def matrix(self) -> sparse.csr_array:
        """Return A as it is without weights or gaps."""
        neighbors = self.entity_neighbors
        shares = np.full(neighbors.shape, 1 / neighbors.shape[1])
        return sparse.eye_array(len(neighbors), format="csr") - mean_matrix(neighbors, shares)

    @property
    def entity_rank(self) -> int:
        """A loses one dimension for each set of entities that has no neighbour outside it."""
        neighbors = self.entity_neighbors
        _, sets = connected_components(
            mean_matrix(neighbors, np.ones(neighbors.shape)), connection="strong"
        )
        leaving = (sets[neighbors] != sets[:, None]).any(axis=1)
        return len(sets) - len(np.setdiff1d(sets, sets[leaving]))

    def flipped(self) -> NeighborOperators:
        neighbors = self.time_neighbors, self.entity_neighbors
        return NeighborOperators(self.index.flipped(), self.weights, *neighbors)

    def _over_neighbors(self, values: Array, shares: Array | None = None) -> Array:
        """Give each row the sum of the values of its entity's neighbours in its period."""
        neighbors = self.entity_neighbors
        summing = mean_matrix(neighbors, np.ones(neighbors.shape) if shares is None else shares)
        return self.index.pick(summing @ self.index.matrix(values))

    def _typical_shares(self) -> Array:
        neighbors, weights = self.entity_neighbors, self.mass
        mass = np.ones(neighbors.shape) if weights is None else weights[neighbors, 0]
        return mass / mass.sum(axis=1, keepdims=True)

    def entity_resid(self, y_minus_xb: Array, resid: Array) -> Array:
        if self.weights is None:
            return self.apply_by_row(y_minus_xb)
        totals = self._over_neighbors(self.weights)
        means = divide(self._over_neighbors(y_minus_xb * self.weights), totals)
        return (y_minus_xb - means) * (totals * self.weights > 0)

    def leverage_gain(self) -> Array:
        if self.weights is None:
            return self.noise_variance() ** -0.5
        return (1 + divide(self.weights, self._over_neighbors(self.weights))) ** -0.5

    def adjust_clusters(self, values: Array, clusters: Array) -> Array:
        index, adjusted = self.index, values * self.leverage_gain()
        # Each cell now gets the variance that it would have without weights or gaps.
        values = adjusted * np.sqrt(1 + 1 / self.entity_neighbors.shape[1])
        operator = self.matrix()
        gram = (operator @ operator.T).tocoo()
        gram.data *= clusters[gram.row] == clusters[gram.col]
        gram.eliminate_zeros()
        gram = gram.tocsr()
        linked = connected_components(gram, directed=False)[1]
        for rows, cells in zip(members(linked), members(index.spread(linked)), strict=True):
            if len(rows) > _LARGEST_LINKED:
                raise PanelDataError(
                    f"A cluster links {len(rows):,} neighbours, and NeighborFE can adjust at most "
                    f"{_LARGEST_LINKED:,}. Use finer clusters, or GroupedFE(proxies='joint')."
                )
            if len(rows) > 1:
                sizes, axes = np.linalg.eigh(gram[rows][:, rows].toarray())
                inverse = divide(1.0, np.sqrt(np.where(sizes > 1e-10, sizes, 0)))
                at = np.searchsorted(rows, index.entity[cells]), renumber(index.time[cells])
                block = np.zeros((len(rows), at[1].max() + 1))
                block[at] = values[cells]
                adjusted[cells] = ((axes * inverse) @ (axes.T @ block))[at]
        return adjusted

    def noise_variance(self) -> Array:
        if (weights := self.weights) is None:
            return np.full(len(self.index), 1 + 1 / self.entity_neighbors.shape[1])
        return 1 + divide(self._over_neighbors(weights**2), self._over_neighbors(weights) ** 2)

    def apply(self, matrix: Array, transposed: bool = False) -> Array:
        means = mean_matrix(self.entity_neighbors, self._typical_shares())
        return matrix - (means.T if transposed else means) @ matrix

    def apply_by_row(self, values: Array) -> Array:
        return values - self._over_neighbors(values, self._typical_shares())

    def squared_correlation(self, first: Array, second: Array) -> float:
        operator = self.matrix()
        products = operator[first].multiply(operator[second]).sum(axis=1)
        return float((products**2).sum() / (1 + 1 / self.entity_neighbors.shape[1]) ** 2)
