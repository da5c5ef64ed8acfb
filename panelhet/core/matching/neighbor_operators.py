"""The operators that subtract neighbours' means, for the covariance of that estimator."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from panelhet.core.arrays import Array, divide, members
from panelhet.core.estimate import Operators
from panelhet.core.leverage import typical_weights
from panelhet.exceptions import PanelDataError

# The adjustment decomposes a dense matrix for each set of linked entities in one cluster.
_LARGEST_LINKED = 3000


def _mean_matrix(neighbors: Array, shares: Array) -> sparse.csr_array:
    n, count = neighbors.shape
    starts = np.arange(n + 1) * count
    return sparse.csr_array((shares.ravel(), neighbors.ravel(), starts), (n, n), copy=True)


@dataclass(frozen=True, eq=False)
class NeighborOperators(Operators):
    """A and B subtract the mean over each entity's and each period's listed neighbours."""

    tag = "neighbor operators"
    entity_neighbors: Array
    time_neighbors: Array
    weights: Array | None

    def matrix(self) -> sparse.csr_array:
        """Return A as it is without weights or gaps."""
        neighbors = self.entity_neighbors
        shares = np.full(neighbors.shape, 1 / neighbors.shape[1])
        return sparse.eye_array(len(neighbors), format="csr") - _mean_matrix(neighbors, shares)

    @property
    def entity_rank(self) -> int:
        """A loses one dimension for each set of entities that has no neighbour outside it."""
        neighbors = self.entity_neighbors
        _, sets = connected_components(
            _mean_matrix(neighbors, np.ones(neighbors.shape)), connection="strong"
        )
        leaving = (sets[neighbors] != sets[:, None]).any(axis=1)
        return len(sets) - len(np.setdiff1d(sets, sets[leaving]))

    def flipped(self) -> NeighborOperators:
        weights = None if self.weights is None else self.weights.T
        return NeighborOperators(self.time_neighbors, self.entity_neighbors, weights)

    def entity_resid(self, remainder: Array, resid: Array) -> Array:
        if self.weights is None:
            return self.matrix() @ remainder
        totals = self._over_neighbors(self.weights)
        means = divide(self._over_neighbors(remainder * self.weights), totals)
        return (remainder - means) * (totals * self.weights > 0)

    def _over_neighbors(self, values: Array) -> Array:
        return _mean_matrix(self.entity_neighbors, np.ones(self.entity_neighbors.shape)) @ values

    def adjust(self, values: Array, clusters: Array | None) -> Array:
        plain = 1 + 1 / self.entity_neighbors.shape[1]
        if self.weights is not None:
            # Bring each cell to the variance that it would have without weights or gaps.
            variance = 1 + divide(self.weights, self._over_neighbors(self.weights))
            values = values * np.sqrt(plain / variance)
        adjusted = values / np.sqrt(plain)
        if clusters is None:
            return adjusted
        operator = self.matrix()
        gram = (operator @ operator.T).tocoo()
        gram.data *= clusters[gram.row] == clusters[gram.col]
        gram.eliminate_zeros()
        gram = gram.tocsr()
        linked = connected_components(gram, directed=False)[1]
        for rows in members(linked):
            if len(rows) > _LARGEST_LINKED:
                raise PanelDataError(
                    f"A cluster links {len(rows):,} neighbours, and NeighborFE can adjust at most "
                    f"{_LARGEST_LINKED:,}. Use finer clusters, or GroupedFE(proxies='joint')."
                )
            if len(rows) > 1:
                sizes, axes = np.linalg.eigh(gram[rows][:, rows].toarray())
                inverse = divide(1.0, np.sqrt(np.where(sizes > 1e-10, sizes, 0)))
                adjusted[rows] = (axes * inverse) @ (axes.T @ values[rows])
        return adjusted

    def noise_variance(self) -> Array:
        weights = np.ones((len(self.entity_neighbors), 1)) if self.weights is None else self.weights
        return 1 + divide(self._over_neighbors(weights**2), self._over_neighbors(weights) ** 2)

    def apply(self, values: Array, transposed: bool = False) -> Array:
        neighbors, weights = self.entity_neighbors, typical_weights(self.weights)
        mass = np.ones(neighbors.shape) if weights is None else weights[neighbors, 0]
        means = _mean_matrix(neighbors, mass / mass.sum(axis=1, keepdims=True))
        return values - (means.T if transposed else means) @ values

    def squared_correlation(self, first: Array, second: Array) -> float:
        operator = self.matrix()
        products = operator[first].multiply(operator[second]).sum(axis=1)
        return float((products**2).sum() / (1 + 1 / self.entity_neighbors.shape[1]) ** 2)
