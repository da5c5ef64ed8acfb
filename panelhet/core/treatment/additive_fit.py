"""Least squares on additive effects, fitted on some rows in order to predict others.

The terms are of two kinds. An entity's *own* terms, such as its level and trend, are removed entity
by entity. What is left of the *shared* ones, such as period effects and covariates, is a small
system, which the jackknife can solve again without going back to the rows.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from panelhet.core.arrays import Array, divide
from panelhet.core.effects.block_cholesky import BlockCholesky

Matrix = Any  # dense or sparse

_REDUNDANT = 1e-10  # a column with less than this share of its sum of squares left
_FAIRLY_FULL = 0.25  # with this share of its entries, a matrix multiplies faster as a dense one
_LARGEST_DENSE = 500  # shared columns; beyond this, a sparse factorisation is quicker


@dataclass(frozen=True, eq=False)
class Design:
    """The regressors of n rows. The shared ones come in sets of these ``sizes``."""

    entity: Array  # (n,) codes
    own: Array  # (q, n); each entity has a coefficient of its own on each
    shared: sparse.csr_array  # (n, s)
    sizes: list[int]

    def beside(self, x: Array) -> "Design":
        """Add (K, n) covariates as the last shared columns."""
        shared = sparse.hstack([self.shared, sparse.csr_array(x.T)], format="csr")
        return Design(self.entity, self.own, shared, [*self.sizes, len(x)])

    def by_fold(self, coefficients: Array, fold: Array) -> Array:
        """Multiply each row's shared terms by its own fold's row of (J, s) coefficients."""
        shared = self.shared
        chosen = coefficients[np.repeat(fold, np.diff(shared.indptr)), shared.indices]
        products = sparse.csr_array((shared.data * chosen, shared.indices, shared.indptr))
        return np.asarray(products.sum(axis=1))

    def probe(self) -> Array:
        """Return an (n,) outcome that the design fits exactly, with arbitrary coefficients.

        Where a prediction of it is wrong, the fitted rows do not determine the prediction.
        """
        rng, size = np.random.default_rng(0), self.shared.shape[1]
        norms = np.sqrt(np.bincount(self.shared.indices, self.shared.data**2, size))
        counts = np.bincount(self.shared.indices, minlength=size)
        values = self.shared @ divide(rng.standard_normal(size) * np.sqrt(counts), norms)
        for own in self.own:
            draws = rng.standard_normal(self.entity.max() + 1)
            values += draws[self.entity] * own / (np.abs(own).max() or 1)
        return values


def side_by_side(
    codes: Sequence[Array], values: Sequence[Array], sizes: Sequence[int]
) -> sparse.csr_array:
    """Return a sparse matrix of sets of columns: in each, a row has a value at its code."""
    n, firsts = len(codes[0]), np.cumsum([0, *sizes])
    columns = np.column_stack(codes) + firsts[:-1]
    layout = np.column_stack(values).ravel(), columns.ravel(), len(codes) * np.arange(n + 1)
    return sparse.csr_array(layout, (n, firsts[-1]))


class OwnFit:
    """Each entity's fit of (q, n) terms to its rows of positive weight, by Gram and Schmidt."""

    def __init__(self, entity: Array, own: Array, weights: Array) -> None:
        columns: list[Array] = []
        for column in own:
            before = np.bincount(entity, weights * column**2)
            for earlier in columns + columns:  # a second pass keeps them orthogonal
                column = column - earlier * np.bincount(entity, weights * earlier * column)[entity]
            left = np.bincount(entity, weights * column**2)
            scale = divide(1.0, np.sqrt(left * (left > _REDUNDANT**2 * before)))
            columns.append(column * scale[entity])
        basis = side_by_side([entity] * len(own), columns, [entity.max() + 1] * len(own))
        layout = basis.data * np.repeat(weights, len(own)), basis.indices, basis.indptr
        self.basis, self.weighted = basis, sparse.csc_array(layout, basis.shape[::-1])

    def remove(self, values: Array) -> Array:
        """Return (n, m) or (n,) values less their prediction."""
        return values - self.basis @ (self.weighted @ values)


class AdditiveFit:
    """Weighted least squares on the rows of a design whose (n,) ``weights`` are positive."""

    def __init__(self, design: Design, weights: Array) -> None:
        self.design, self.weights = design, weights
        self.own = OwnFit(design.entity, design.own, weights)
        link = self.own.weighted.tocsr() @ design.shared  # each own term with each shared one
        self._link = link.toarray() if link.nnz > _FAIRLY_FULL * np.prod(link.shape) else link
        raw = self._cross_products(design.shared.indices, design.shared.shape[1])
        self._gram = _less_squares(raw, self._link)
        self._scale = divide(1.0, np.sqrt(raw.diagonal()))
        self.solve = self._solver(self._gram)

    def fit(self, values: Array) -> tuple[Array, Array]:
        """Return the (s, m) shared coefficients of (n, m) outcomes, and every row's error."""
        # Sparse products are quicker a column at a time than on a few columns at once.
        shared, errors = self.design.shared, np.array([self.own.remove(v) for v in values.T])
        transposed, coefficients = shared.T, np.zeros((shared.shape[1], values.shape[1]))
        for _ in range(2):  # the second step removes the rounding error of the first
            steps = self.solve(np.column_stack([transposed @ (self.weights * e) for e in errors]))
            coefficients += steps
            for error, step in zip(errors, steps.T, strict=True):
                error -= self.own.remove(shared @ step)
        return coefficients, errors.T

    def moments(self, errors: Array, groups: Array) -> sparse.csr_array:
        """Return (G, s) sums of shared regressors times weighted errors, by groups of entities."""
        layout = self.weights * errors, groups, np.arange(len(groups) + 1)
        return sparse.csc_array(layout).tocsr() @ self.design.shared

    def sides(self, shares: sparse.csc_array) -> sparse.csc_array:
        """Return (s, G) derivatives of (n, G) sums of predictions, by the shared coefficients."""
        through_own = sparse.csr_array(self._link).T @ (self.own.basis.T @ shares)
        return sparse.csc_array(self.design.shared.T @ shares - through_own)

    def shifts(self, rows: Array, steps: Array) -> Array:
        """Return the (J, m) changes in some predictions, for (J, s) steps of the shared terms."""
        own = self.own.basis[rows] @ (self._link @ steps.T)
        return np.asarray(self.design.shared[rows] @ steps.T - own).T

    def steps_without(self, fold: Array, errors: Array) -> Iterator[Array]:
        """Yield the (s,) change in the shared coefficients without each fold of entities.

        What only that fold identifies stays about where it is.
        """
        shared, size = self.design.shared, self.design.shared.shape[1]
        # With columns of its own for each fold, one product gives the cross-products of all.
        columns = shared.indices + size * np.repeat(fold, np.diff(shared.indptr))
        raw = self._cross_products(columns, size * (fold.max() + 1))
        of_entity = np.zeros(self.design.entity.max() + 1, int)
        of_entity[self.design.entity] = fold
        of_link = np.tile(of_entity, len(self.design.own))
        for j, moment in enumerate(self.moments(errors, fold).toarray()):
            gram = _less_squares(raw[j * size : (j + 1) * size], self._link[of_link == j])
            yield -self._solver(self._gram - gram)(moment[:, None])[:, 0]

    def _cross_products(self, columns: Array, count: int) -> Matrix:
        """Move the shared entries to these columns; return (count, s) products with them."""
        shared = self.design.shared
        values = shared.data * np.repeat(self.weights, np.diff(shared.indptr))
        moved = sparse.csr_array((values, columns, shared.indptr), (shared.shape[0], count))
        products = moved.T.tocsr() @ shared
        return products if shared.shape[1] > _LARGEST_DENSE else products.toarray()

    def _solver(self, gram: Matrix) -> Callable[[Array], Array]:
        """Return a function that gives one solution for each of (s, m) right-hand sides."""
        scale = self._scale * (gram.diagonal() * self._scale**2 > _REDUNDANT)
        if len(scale) > _LARGEST_DENSE:
            live = sparse.diags_array(1.0 * (scale > 0), format="csr")
            factored = BlockCholesky(live @ gram @ live, self.design.sizes)
            return lambda sides: factored.solve(sides, np.linalg.norm(scale * sides.T, axis=1))
        upper, pivots, rank, _ = lapack.dpstrf(gram * np.outer(scale, scale), _REDUNDANT)
        root = np.zeros((len(scale), rank))
        if rank:
            root[pivots[:rank] - 1] = np.triu(lapack.dtrtri(upper[:rank, :rank])[0])
        root *= scale[:, None]
        return lambda sides: root @ (root.T @ sides)


def _less_squares(products: Matrix, link: Matrix) -> Matrix:
    """Take from (s, s) cross-products what the own terms explain. Dense ones stay dense."""
    squares = link.T @ link
    return products - (sparse.csr_array(squares) if sparse.issparse(products) else squares)
