"""Small operations on arrays. A stack of K variables over n rows has the shape (K, n)."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array = NDArray[Any]


def flip(values: Array) -> Array:
    """Swap the last two axes."""
    return values.swapaxes(-1, -2)


def weigh(values: Array, weights: Array | None) -> Array:
    return values if weights is None else values * weights


def divide(numerator: Array | float, denominator: Array) -> Array:
    """Divide, with zero where the denominator is: an empty mean, or an unobserved cell."""
    shape = np.broadcast_shapes(np.shape(numerator), denominator.shape)
    return np.divide(numerator, denominator, out=np.zeros(shape), where=denominator != 0)


def sum_of_squares(values: Array, weights: Array | None) -> Array:
    """Return the weighted sum of squares over the last axis."""
    return np.einsum("...n,...n->...", weigh(values, weights), values)


def inner(left: Array, right: Array) -> Array:
    """Return the inner products of two stacks of variables, as a matrix."""
    size = math.prod(left.shape[1:])
    return left.reshape(len(left), size) @ right.reshape(len(right), size).T


def combine(coefficients: Array, variables: Array) -> Array:
    """Return linear combinations of a stack of variables: one, or one for each row given."""
    if len(variables) == 1:  # BLAS is several times slower than this at one term
        return np.multiply.outer(coefficients[..., 0], variables[0])
    return np.tensordot(coefficients, variables, 1)


def triangular_root(matrix: Array) -> Array:
    """Return an upper triangular R with R'R = matrix'matrix."""
    gram = matrix.T @ matrix
    try:
        root = np.linalg.cholesky(gram).T
        if (np.diag(root) ** 2 > 1e-6 * np.diag(gram)).all():
            return root
    except np.linalg.LinAlgError:
        pass
    # Cross-products square the condition number; the slower QR does not.
    upper = np.asarray(np.linalg.qr(matrix, mode="r"))
    return np.pad(upper, ((0, matrix.shape[1] - len(upper)), (0, 0)))


def chunks(n: int, size: int = 2**16) -> list[slice]:
    """Divide n rows into runs that are short enough for temporary arrays to cost nothing."""
    return [slice(first, first + size) for first in range(0, n, size)]


def sum_by(codes: Array, values: Array) -> Array:
    """Add up the rows of a matrix that have the same code."""
    n = len(codes)
    return sparse.csc_array((np.ones(n), codes, np.arange(n + 1)), (codes.max() + 1, n)) @ values


def group_means(values: Array, groups: Array, weights: Array | None) -> Array:
    """Give each row the weighted mean of its group's rows."""
    if weights is None:
        return (sum_by(groups, values) / np.bincount(groups)[:, None]).take(groups, axis=0)
    return divide(sum_by(groups, values * weights), sum_by(groups, weights)).take(groups, axis=0)


def lag_pairs(steps: Array, max_lag: int) -> Iterator[tuple[int, Array, Array]]:
    """Yield each lag, with the positions of the periods that lie so far apart on the calendar."""
    for lag in range(1, min(max_lag, int(steps[-1] - steps[0])) + 1):
        later = np.minimum(np.searchsorted(steps, steps + lag), len(steps) - 1)
        earlier = np.flatnonzero(steps[later] == steps + lag)
        yield lag, earlier, later[earlier]


def column_products(basis: Array) -> Array:
    """Return each row's outer product with itself, flattened."""
    return (basis[:, :, None] * basis[:, None, :]).reshape(len(basis), basis.shape[1] ** 2)


def members(codes: Array) -> list[Array]:
    """Return the positions that have each code, in order of code."""
    order = np.argsort(codes, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)


def batches(codes: Array) -> Iterator[Array]:
    """Yield for each size an (m, size) array: the positions of the m codes that occur so often."""
    order = np.argsort(codes, kind="stable")
    counts = np.bincount(codes)
    starts = counts.cumsum() - counts
    for alike in members(counts):
        if size := counts[alike[0]]:
            yield order[starts[alike, None] + np.arange(size)]


def by_code(codes: Array, values: Array) -> Array:
    """Return, for each code from zero, the value in one of the positions that have it."""
    found = np.empty(codes.max() + 1, values.dtype)
    found[codes] = values
    return found


def renumber(codes: Array) -> Array:
    """Number distinct codes from zero, without gaps."""
    if codes.dtype.kind == "i" and codes.size and 0 <= codes.min() <= codes.max() < 4 * codes.size:
        return (np.bincount(codes) > 0).cumsum()[codes] - 1  # needs no sort
    return np.unique(codes, return_inverse=True)[1]
