"""Soft-impute for a panel that is mostly empty, in time that follows the observed cells.

Shrinking singular values by s is the same as a ridge s on λ and on f, so this alternates ridge
regressions (Hastie, Mazumder, Lee and Zadeh, 2015). s is about the spectral norm of the noise.
"""

import numpy as np
from scipy.linalg import orthogonal_procrustes

from panelhet.core.arrays import Array, combine, inner, triangular_root
from panelhet.core.factors.spectrum import leading_svd
from panelhet.core.factors.weighted.cells import WeightedCells, inverse_roots

# Shrunk loadings would bias θ. It gets just enough of the ridge to ignore a factor that has died.
_RIDGE_FOR_THETA = 0.05


class RidgeAlternation:
    """Fits y − x·θ by two-way effects and ``rank`` shrunk factors, for y and x by row.

    Panels are scaled by the columns ``left`` and ``right``. A state lists θ, √s, and the columns'
    effects beside the factors. It is in units of y's own size, so that y's units change nothing.
    """

    def __init__(
        self,
        cells: WeightedCells,
        y: Array,
        x: Array,
        left: Array,
        right: Array,
        rank: int,
        rest: Array,
    ) -> None:
        self._unit = np.linalg.norm(y) / np.sqrt(cells.weights.sum()) + 1e-150
        self._cells, self._y, self._x = cells, cells.from_rows(y / self._unit), cells.from_rows(x)
        self._left, self._right = (side / np.sqrt((side**2).mean()) for side in (left, right))
        self._rank, self._penalised = rank, np.diag(np.arange(rank + 1) > 0)[:, :, None]
        variables = np.vstack([self._y, self._x])
        weighted = cells.weights * variables
        self._weighted, self._moments = [*map(cells.matrix, weighted)], weighted[1:] @ variables.T
        self._moments += np.column_stack([rest[1:, 0] / self._unit, rest[1:, 1:]])  # within cells

    def start(self, theta: Array, long: Array, short: Array) -> Array:
        """Return a first state, given θ and the two-way effects as ``long @ short.T``."""
        cells, theta, long = self._cells, theta / self._unit, long / self._unit
        resid = self._y - theta @ self._x - cells.product(long, short)
        weighted = cells.observed.matrix(cells.to_rows(cells.weights * resid))
        _, values, vectors = leading_svd(weighted, self._rank)
        factors = vectors * np.sqrt(values * cells.observed.n_cells / cells.weights.sum())
        effects = short @ (long.T @ self._left) / len(long)
        return self._state(theta, resid, np.hstack([effects, factors]))

    def sweep(self, state: Array) -> tuple[Array, float]:
        """Return the next state, and a change in it that would move the fit as much as noise."""
        cells = self._cells
        theta, ridge, long, before = self._fit_rows(state)
        resid, basis = self._y - theta @ self._x, np.hstack([self._left, long[:, 1:], long[:, :1]])
        grams = cells.column_grams(cells.weights, basis)
        sides = (cells.matrix(cells.weights * resid).T @ basis[:, :-1]).T
        short = self._solve(grams[:-1, :-1], ridge, sides - self._right.T * grams[:-1, -1])
        resid -= cells.product(basis, np.hstack([short, self._right]))
        state = self._state(theta, resid, self._balanced(long[:, 1:], short, before))
        # Without a floor, data that have no noise would never count as settled.
        noise = max(cells.weights @ resid**2, 1e-4 * cells.weights.sum())
        return state, float(np.sqrt(noise / max(ridge, 1)))

    def result(self, state: Array) -> tuple[Array, Array, Array]:
        """Return θ, and the (N, R + 2) and (T, R + 2) arrays whose product is the fit."""
        theta, _, long, short = self._fit_rows(state)
        long, short = np.hstack([self._left, long]), np.insert(short, [1], self._right, axis=1)
        return self._unit * theta, self._unit * long, short

    def _state(self, theta: Array, resid: Array, short: Array) -> Array:
        squares = self._cells.matrix((self._cells.weights * resid) ** 2)
        sums = squares @ np.ones_like(self._right), squares.T @ np.ones_like(self._left)
        ridge = sum(np.sqrt(np.median(side)) for side in sums)
        return np.concatenate([theta, [np.sqrt(ridge)], short.ravel()])

    def _fit_rows(self, state: Array) -> tuple[Array, float, Array, Array]:
        """Return a better θ, the ridge, the rows' coefficients, and the columns' as they were."""
        cells, n_terms = self._cells, len(self._x)
        theta, ridge = state[:n_terms], state[n_terms] ** 2 + 1e-8
        short = state[n_terms + 1 :].reshape(-1, self._rank + 1)
        # The columns' effects come last. They are known here, and so go to the other side.
        basis, left = np.hstack([self._right, short[:, 1:], short[:, :1]]), self._left[:, 0]
        grams = cells.row_grams(cells.weights, basis)
        sides = np.array([(matrix @ basis).T for matrix in self._weighted], order="C")
        target = sides[0, :-1] - combine(theta, sides[1:, :-1]) - left * grams[:-1, -1]
        grams = grams[:-1, :-1]
        if n_terms:
            barely = inverse_roots(grams + _RIDGE_FOR_THETA * ridge * self._penalised)
            fitted = np.einsum("rsi,ksi->kri", barely, np.vstack([target[None], sides[1:, :-1]]))
            free = self._moments - inner(fitted[1:], fitted)
            slopes = free[:, 0] - self._moments[:, 1:] @ theta - sides[1:, -1] @ left
            step = np.linalg.lstsq(free[:, 1:], slopes, 1e-14)[0]
            theta, target = theta + step, target - combine(step, sides[1:, :-1])
        return theta, ridge, self._solve(grams, ridge, target), short

    def _solve(self, grams: Array, ridge: float, sides: Array) -> Array:
        roots = inverse_roots(grams + ridge * self._penalised)
        return np.einsum("rsi,ri->si", roots, np.einsum("rsi,si->ri", roots, sides)).T

    def _balanced(self, loadings: Array, short: Array, before: Array) -> Array:
        """Write the same fit with the least penalty, which alternation alone is slow to do."""
        means = self._left[:, 0] @ loadings / len(loadings)
        short = short - self._right * (self._right * short).mean(axis=0)
        root = triangular_root(loadings - self._left * means)
        vectors, values, _ = np.linalg.svd(short[:, 1:] @ root.T, full_matrices=False)
        factors = vectors * np.sqrt(values)
        rotation = orthogonal_procrustes(factors, before[:, 1:])[0]
        return np.column_stack([short[:, 0] + short[:, 1:] @ means, factors @ rotation])
