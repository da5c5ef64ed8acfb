"""Soft-impute for a panel that is mostly empty, in time that follows the observed cells.

Shrinking singular values by s is the same as a ridge s on λ and on f, so this alternates ridge
regressions (Hastie, Mazumder, Lee and Zadeh, 2015). s is about the spectral norm of the noise.
"""

import numpy as np
from scipy.linalg import orthogonal_procrustes

from panelhet.core.arrays import Array
from panelhet.core.factors.spectrum import leading_svd
from panelhet.core.factors.weighted.cells import WeightedCells, inverses, solve_each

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
        self._rest = rest[1:]  # the products within cells of x with y and x
        self._rank, self._penalised = rank, np.diag(np.arange(rank + 1) > 0)[:, :, None]

    def start(self, theta: Array, long: Array, short: Array) -> Array:
        """Return a first state, given θ and the two-way effects as ``long @ short.T``."""
        cells, theta, long = self._cells, theta / self._unit, long / self._unit
        resid = self._y - theta @ self._x - cells.product(long, short)
        _, values, vectors = leading_svd(cells.matrix(cells.weights * resid), self._rank)
        factors = vectors * np.sqrt(values * cells.index.n_cells / cells.weights.sum())
        effects = short @ (long.T @ self._left) / len(long)
        return self._state(theta, resid, np.hstack([effects, factors]))

    def sweep(self, state: Array) -> tuple[Array, float]:
        """Return the next state, and a change in it that would move the fit as much as noise."""
        cells = self._cells
        theta, ridge, long, before = self._fit_rows(state)
        target = self._y - theta @ self._x - cells.product(long[:, :1], self._right)
        basis = np.hstack([self._left, long[:, 1:]])
        grams = cells.column_grams(cells.weights, basis) + ridge * self._penalised
        short = solve_each(inverses(grams), cells.matrix(cells.weights * target).T @ basis)
        resid = target - cells.product(basis, short)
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
        ridge = sum(np.sqrt(np.median(squares.sum(axis=axis))) for axis in (0, 1))
        return np.concatenate([theta, [np.sqrt(ridge)], short.ravel()])

    def _fit_rows(self, state: Array) -> tuple[Array, float, Array, Array]:
        """Return a better θ, the ridge, the rows' coefficients, and the columns' as they were."""
        cells, n_terms = self._cells, len(self._x)
        theta, ridge = state[:n_terms], state[n_terms] ** 2 + 1e-8
        short = state[n_terms + 1 :].reshape(-1, self._rank + 1)
        basis = np.hstack([self._right, short[:, 1:]])
        grams = cells.row_grams(cells.weights, basis)

        def by_row(inverted: Array, values: Array) -> Array:
            return solve_each(inverted, cells.matrix(cells.weights * values) @ basis)

        target = self._y - theta @ self._x - cells.product(self._left, short[:, :1])
        if n_terms:
            barely = inverses(grams + _RIDGE_FOR_THETA * ridge * self._penalised)
            free = cells.weights * [x - cells.product(by_row(barely, x), basis) for x in self._x]
            slope = free @ target + self._rest @ np.append(1 / self._unit, -theta)
            step = np.linalg.lstsq(free @ self._x.T + self._rest[:, 1:], slope, 1e-14)[0]
            theta, target = theta + step, target - step @ self._x
        return theta, ridge, by_row(inverses(grams + ridge * self._penalised), target), short

    def _balanced(self, loadings: Array, short: Array, before: Array) -> Array:
        """Write the same fit with the least penalty, which alternation alone is slow to do."""
        means = (self._left * loadings).mean(axis=0)
        short = short - self._right * (self._right * short).mean(axis=0)
        root = np.asarray(np.linalg.qr(loadings - self._left * means, mode="r"))
        vectors, values, _ = np.linalg.svd(short[:, 1:] @ root.T, full_matrices=False)
        factors = vectors * np.sqrt(values)
        rotation = orthogonal_procrustes(factors, before[:, 1:])[0]
        return np.column_stack([short[:, 0] + short[:, 1:] @ means, factors @ rotation])
