"""The search for the lowest of several local minima, from deterministic, scale-free starts."""

from collections.abc import Iterator
from itertools import combinations_with_replacement, count, islice

import numpy as np
from scipy.linalg import lapack

from panelhet.core.arrays import Array, combine, inner, triangular_root
from panelhet.core.estimator import Solver
from panelhet.core.factors.profile import (
    FilledProfile,
    OptimizeResult,
    Point,
    Profile,
    descend,
    lowest_first,
)
from panelhet.core.factors.spectrum import gram_spectrum

# Screening is approximate, so minima this close to the lowest are all solved in full.
_RIVALS = 1.05
_SCREEN_TOL = 1e-4  # enough to tell minima apart
# Beyond this many columns of y and x side by side, their cross-product costs more than it saves.
_WIDEST_REDUCED = 200


def search(
    profile: Profile | FilledProfile, solver: Solver, start: Array | None
) -> list[OptimizeResult[Point]]:
    """Return the distinct ends of all the starts. The first is the lowest, and solved in full."""
    if not len(profile.x):  # without regressors, the principal components are the minimum
        return [OptimizeResult(profile.at(np.empty(0)), True, 0)]
    ends = [] if start is None else [descend(profile, start, solver.maxiter, solver.tol)]
    n_own = solver.n_starts - len(ends)
    screened: list[OptimizeResult[Point]] = []
    if n_own:
        reduced = _reduce(profile) if isinstance(profile, Profile) else profile
        small = _compress(reduced) if isinstance(reduced, Profile) else _compress_filled(reduced)
        tol = max(solver.tol, _SCREEN_TOL)
        # After three, starts come in opposite pairs. Half a pair would follow the terms' signs.
        for theta in islice(_starts(small), n_own + (n_own > 3 and n_own % 2 == 0)):
            screened.append(descend(small, theta, solver.maxiter, tol, screened))
        screened = _distinct(screened)
        limit = screened[0].point.value * (1 if small.rest is None else _RIVALS)
        n_rivals = max(1, sum(end.point.value <= limit for end in screened[:3]))
        for end in screened[:n_rivals]:
            budget = solver.maxiter - end.n_iter
            theta = end.point.theta
            if reduced is not profile:
                theta = descend(reduced, theta, budget, solver.tol).point.theta
            ends.append(descend(profile, theta, budget, solver.tol, ends))
        screened = screened[n_rivals:]
    ends = _distinct(ends)
    return [ends[0], *_distinct(ends + screened)[1:]]


def _distinct(ends: list[OptimizeResult[Point]]) -> list[OptimizeResult[Point]]:
    kept: list[OptimizeResult[Point]] = []
    for end in lowest_first(ends):
        gaps = ((end.point.theta - other.point.theta, other.point) for other in kept)
        if all(abs(gap @ at.hessian @ gap) > 1e-6 * at.value + at.rounding for gap, at in gaps):
            kept.append(end)
    return kept


def _reduce(profile: Profile) -> Profile:
    """Return the same objective on far fewer rows, if that is cheap and keeps enough digits."""
    n_terms, n_rows, n_columns = profile.x.shape
    size = (n_terms + 1) * n_columns
    if size > _WIDEST_REDUCED or n_rows < 4 * size:
        return profile
    panels = [profile.y, *profile.x]
    gram = np.zeros((n_terms + 1, n_columns, n_terms + 1, n_columns))
    for j, k in combinations_with_replacement(range(n_terms + 1), 2):
        gram[j, :, k] = panels[j].T @ panels[k]
    gram = gram.reshape(size, size)
    # The effects leave this matrix singular. Cholesky's method then needs a little more diagonal.
    diagonal = np.diag(gram) + 1e-300
    root, failed = lapack.dpotrf(gram + np.diag(1e-13 * diagonal))
    if failed or np.sort(np.diag(root) ** 2 / diagonal)[size // 3] < 1e-5:
        return profile
    y, *x = np.split(root, n_terms + 1, axis=1)
    return Profile(np.ascontiguousarray(y), np.stack(x), profile.n_factors, profile.rest)


def _screening_width(profile: Profile | FilledProfile) -> int:
    """Allow for the factors of y and of three terms, and four more; or for all, if few are left."""
    width, n_columns = (min(len(profile.x), 3) + 1) * profile.n_factors + 4, profile.y.shape[1]
    return n_columns if n_columns <= 32 or width > 0.75 * n_columns else width


def _compress(profile: Profile) -> Profile:
    """Confine the factors to the joint principal components of y and x, in falling order."""
    y, x = profile.y, profile.x
    n_terms, n_columns, width = len(x), y.shape[1], _screening_width(profile)
    if width == n_columns:
        y, x = _fewer_rows(y, x)
    stacked = x.reshape(-1, n_columns)
    gram = y.T @ y / max(float(np.vdot(y, y)), 1e-300) + stacked.T @ stacked / n_terms
    vectors = gram_spectrum(gram, width).vectors
    y_part, x_part = y @ vectors, x @ vectors
    rest = profile.rest
    if width < n_columns:
        beyond = np.concatenate([y_part[None], x_part]) @ -vectors.T
        beyond[0] += y
        beyond[1:] += x
        rest = inner(beyond, beyond) + (0 if rest is None else rest)
    return Profile(*_fewer_rows(y_part, x_part), profile.n_factors, rest)


def _compress_filled(profile: FilledProfile) -> Profile:
    y, x, width = profile.y, profile.x, _screening_width(profile)
    gram = y.T @ y / max(profile.moments[0, 0], 1e-300) + sum(m.T @ m for m in x) / len(x)
    vectors = gram_spectrum(gram, width).vectors
    parts = np.stack([panel @ vectors for panel in (y, *x)])
    rest = profile.moments - inner(parts, parts) if width < y.shape[1] else profile.rest
    return Profile(*_fewer_rows(parts[0], parts[1:]), profile.n_factors, rest)


def _fewer_rows(y: Array, x: Array) -> tuple[Array, Array]:
    """Rotate the rows, which changes no singular value, so that most of them are zero."""
    size = (len(x) + 1) * y.shape[1]
    if len(y) <= max(1.5, size / _WIDEST_REDUCED) * size:
        return y, x
    panels = np.stack(np.split(triangular_root(np.hstack([y, *x])), len(x) + 1, axis=1))
    return panels[0], panels[1:]


def _starts(small: Profile) -> Iterator[Array]:
    """Yield starts, the most promising first. θ = 0 is OLS."""
    n_terms, _, width = small.x.shape
    kept = np.arange(width) >= small.n_factors
    centre, moments = _reweighted(small, np.diag(kept.astype(float)), 1.0)
    yield centre
    yield np.zeros(n_terms)
    yield _nuclear_norm(small, centre)
    # Minima hide along the directions in which factors absorb most of the regressors.
    curvature, axes = np.linalg.eigh(moments[1:, 1:])
    left = max(moments[0, 0] - centre @ moments[1:, 0], 0.0)
    total = np.vdot(small.y, small.y) + (0.0 if small.rest is None else small.rest[0, 0])
    radii = np.minimum(np.sqrt(left / np.maximum(curvature, 1e-16)), 10 * np.sqrt(total))
    for turn in count():
        lap, axis = divmod(turn, n_terms)
        # Sizes are 1, 1/2, 2, 1/4, 4, and so on to 32; then again, shifted to fall between those.
        sweep, lap = divmod(lap, 11)
        size = 2.0 ** ((lap + 1) // 2 * (-1) ** lap + sweep * 0.618034 % 1)
        yield centre + size * radii[axis] * axes[:, axis]
        yield centre - size * radii[axis] * axes[:, axis]


def _reweighted(small: Profile, columns: Array, rest_weight: float) -> tuple[Array, Array]:
    """Regress y @ columns on x @ columns; return the coefficients and the cross-products."""
    panels = np.concatenate([small.y[None], small.x]) @ columns
    moments = inner(panels, panels)
    if small.rest is not None:
        moments += rest_weight * small.rest
    return np.linalg.lstsq(moments[1:, 1:], moments[1:, 0], rcond=1e-13)[0], moments


def _nuclear_norm(small: Profile, theta: Array) -> Array:
    """Approach the minimum of the nuclear norm of E, a convex problem, by reweighting."""
    for _ in range(3):
        resid = small.y - combine(theta, small.x)
        values, vectors = np.linalg.eigh(resid.T @ resid)
        floor = max(np.median(values[: len(values) - small.n_factors]), 1e-14 * values[-1], 1e-200)
        weights = np.maximum(values / floor, 1.0) ** -0.25
        theta = _reweighted(small, vectors * weights, 1.0)[0]
    return theta
