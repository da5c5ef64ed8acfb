"""Newton's method on the sum of squares that R factors leave, as a function of β."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np

from panelhet.core.arrays import Array, combine, inner
from panelhet.core.factors.filled import SparsePlusLowRank, combination, inner_products
from panelhet.core.factors.spectrum import spectrum

P = TypeVar("P")
# Where the factors leave less than this share of x, subtracting cross-products loses digits.
_LITTLE_LEFT = 1e-2


@dataclass(frozen=True, eq=False)
class Point:
    """The objective at θ, half its derivatives, and the fit ``scores @ vectors.T`` of E."""

    theta: Array
    value: float
    gradient: Array
    hessian: Array
    scores: Array  # (N, R)
    vectors: Array  # (T, R)

    @property
    def rounding(self) -> float:
        """A sum of squares that cannot be told from zero."""
        return 1e-26 * float(np.vdot(self.scores, self.scores) + self.theta @ self.theta) + 1e-300


@dataclass(frozen=True, eq=False)
class Profile:
    """L(θ): the sum of all but the R largest squared singular values of E = y − x·θ.

    Panels are tall, and x is orthonormal. Where they hold only part of a larger panel, ``rest``
    has the cross-products of y and x over the part that no factor may fit.
    """

    y: Array  # (N, T)
    x: Array  # (K, N, T)
    n_factors: int
    rest: Array | None = None

    @cached_property
    def _gram(self) -> Array:
        return inner(self.x, self.x)

    def at(self, theta: Array) -> Point:
        resid = combine(-theta, self.x)
        resid += self.y
        found = spectrum(resid, self.n_factors)
        vectors = found.vectors
        scores, x_scores = resid @ vectors, self.x @ vectors
        # Projecting before multiplying keeps the digits when the factors dwarf the noise.
        resid -= scores @ vectors.T
        x, fitted = self.x, inner(x_scores, x_scores)
        hessian = self._gram - fitted
        if np.linalg.eigvalsh(hessian - _LITTLE_LEFT * fitted).min(initial=0) < 0:
            x = x - x_scores @ vectors.T
            hessian = inner(x, x)
        value = float(np.vdot(resid, resid))
        gradient = -inner(x, resid[None])[:, 0]
        if self.n_factors and len(x):
            hessian -= found.coupling(x.transpose(0, 2, 1) @ scores + resid.T @ x_scores)
        if self.rest is not None:
            weights = np.concatenate([[1.0], -theta])
            rest_products = self.rest @ weights
            value += float(weights @ rest_products)
            gradient -= rest_products[1:]
            hessian += self.rest[1:, 1:]
        return Point(theta, value, gradient, hessian, scores, vectors)


class FilledProfile:
    """The same objective, for y and x that are sparse plus low rank. It keeps fewer digits."""

    def __init__(self, panels: list[SparsePlusLowRank], n_factors: int, rest: Array | None) -> None:
        (self.y, *self.x), self.n_factors = panels, n_factors
        self.moments, self.rest = inner_products(panels) + (0 if rest is None else rest), rest

    def at(self, theta: Array) -> Point:
        weights = np.concatenate([[1.0], -theta])
        resid = combination(weights, [self.y, *self.x])
        found = spectrum(resid, self.n_factors)
        stack = np.stack([panel @ found.vectors for panel in (resid, *self.x)])
        scores, x_scores = stack[0], stack[1:]
        value = max(weights @ self.moments @ weights - np.vdot(scores, scores), 0.0)
        gradient = inner(x_scores, scores[None])[:, 0] - self.moments[1:] @ weights
        changes = [x.T @ scores + resid.T @ own for x, own in zip(self.x, x_scores, strict=True)]
        hessian = self.moments[1:, 1:] - inner(x_scores, x_scores)
        hessian -= found.coupling(np.stack(changes)) if changes else 0
        return Point(theta, value, gradient, hessian, scores, found.vectors)


@dataclass(frozen=True, eq=False)
class OptimizeResult(Generic[P]):
    """Where a descent from one start ended."""

    point: P
    converged: bool
    n_iter: int


def lowest_first(ends: list[OptimizeResult[Any]]) -> list[OptimizeResult[Any]]:
    """Sort by value. Within rounding error, an end that has converged comes first."""
    return sorted(ends, key=lambda end: end.point.value * (1 - 1e-10 * end.converged))


def descend(
    profile: Profile | FilledProfile,
    theta: Array,
    maxiter: int,
    tol: float,
    known: Sequence[OptimizeResult[Point]] = (),
) -> OptimizeResult[Point]:
    """Minimise from θ. A path that heads for one of the ``known`` minima returns it at once."""
    point = profile.at(theta)
    for n_iter in range(maxiter + 1):
        step, convex = _newton_step(point)
        decrement = -float(point.gradient @ step)
        if decrement <= tol**2 * point.value + point.rounding:
            return OptimizeResult(point, convex or point.value <= 100 * point.rounding, n_iter)
        for other in known if convex else ():
            miss = point.theta + step - other.point.theta
            if other.converged and miss @ point.hessian @ miss < 0.05 * decrement:
                return other
        if n_iter == maxiter:
            break
        lower = _line_search(profile, point, step, decrement)
        # So near the minimum, rounding can keep the gradient from falling any further.
        at_floor = convex and decrement <= 1e-11 * point.value
        halved = 0.5 * np.linalg.norm(point.gradient)
        if lower is None or (at_floor and np.linalg.norm(lower.gradient) > halved):
            return OptimizeResult(point, at_floor, n_iter)
        point = lower
    return OptimizeResult(point, False, maxiter)


def _newton_step(point: Point) -> tuple[Array, bool]:
    """Where curvature is negative, its absolute value still gives a step downhill."""
    curvature, axes = np.linalg.eigh(point.hessian)
    size = np.abs(curvature)
    step = -axes @ (axes.T @ point.gradient / np.maximum(size, 1e-15 * size.max() + 1e-300))
    return step, bool(curvature[0] > 0)


def _line_search(
    profile: Profile | FilledProfile, point: Point, step: Array, decrement: float
) -> Point | None:
    slack = 1e-13 * point.value + 0.1 * np.sqrt(point.rounding) * np.sqrt(point.value)
    # A flat stretch must not throw θ far beyond the scale of the data.
    longest_step = 2 * np.sqrt(point.value + np.vdot(point.scores, point.scores))
    length = min(1.0, longest_step / float(np.linalg.norm(step)))
    for _ in range(30):
        trial = profile.at(point.theta + length * step)
        if trial.value <= point.value - 1e-4 * length * decrement + slack:
            return trial
        length /= 3
    return None
