"""The default: a regression of later periods on earlier ones, with a shrunk covariance.

A smooth h has many factors of falling strength. So the controls' covariance over time is modelled
as serially correlated noise plus factors, averaged over shapes of noise and numbers of factors.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.fft import dct

from panelhet.core.arrays import Array
from panelhet.core.treatment.paths import Paths, centre, fill, precision_of

# Shapes of noise: the two roots of an autoregression, and the variance of white noise beside it.
# They run from white noise to series as smooth as a population.
_SHAPES = (
    *((root, 0, 0) for root in (1e-9, 0.3, 0.5, 0.7, 0.85, 0.98)),
    *((0.7, 0, 0.5), (0.85, 0, 0.3), (0.85, 0, 1), (0.98, 0, 0.02), (0.98, 0, 0.1), (0.98, 0, 0.3)),
    *((0.7, 0.3, 0), (0.85, 0.5, 0), (0.98, 0.3, 0), (0.98, 0.6, 0), (0.95, 0.85, 0)),
)
_MOST_FACTORS = 8
_PENALTY = 1.5  # for each parameter; below Akaike's 2, since the factors are shrunk as well
_SHARPNESS = 1.25  # of the models' weights; 0.3 to 3 predict real outcomes about as well
# Slow movements decide a forecast, and weak ones escape the factors. So the model gives the k-th
# slowest cosine a further 6/k² of its noise, and every cosine 0.3 of the fastest one's noise.
_UNSEEN_SLOW, _UNSEEN_WHITE = 6, 0.3
# That cosine's covariance then comes from the n controls, with the model worth a + b·k² of them.
_MODEL_WORTH = 10, 2
_TAIL_DF = 4  # controls are weighed as in a multivariate t, so that no wild one sets the fit
# Averaging the treated shrinks their noise, but not a difference in type from the controls. So
# the factors count once more for every so many treated entities.
_TREATED_PER_FACTOR = 10
_ROUNDS, _ROUNDS_WITH_GAPS = 2, 8  # the first round weighs all controls alike
_FLOOR = 1e-10  # on noise, relative to the largest factor, for outcomes that have none


@dataclass(frozen=True, eq=False)
class Shrinkage:
    """A (t,) mean path, and the (t − 1, t − 1) covariance of changes since the first period."""

    path: Array
    covariance: Array

    def filled(self, before: Paths) -> Array:
        """Return (n, s) paths with their gaps filled, from those first s periods alone."""
        s = before.y.shape[1]
        if before.observed.all():
            return before.y
        precision = precision_of(self.covariance[: s - 1, : s - 1])
        return self.path[:s] + fill(before.y - self.path[:s], before.observed, precision)

    def predict(self, before: Paths, stop: int) -> Array:
        s = before.y.shape[1]
        deviations = self.filled(before) - self.path[:s]
        first, earlier = deviations[:, :1], self.covariance[: s - 1]
        slopes = np.linalg.solve(earlier[:, : s - 1], earlier[:, s - 1 : stop - 1])
        return self.path[s:stop] + first + (deviations[:, 1:] - first) @ slopes


def fit_shrinkage(controls: Paths, n_treated: float) -> Shrinkage:
    """Learn the mean path and the covariance from the controls, by EM if they have gaps."""
    n, t = controls.y.shape
    precision, weights = np.eye(t) - 1 / t, np.ones(n)
    n_changes = controls.observed.sum(axis=1) - 1
    for done in range(_ROUNDS if controls.observed.all() else _ROUNDS_WITH_GAPS):
        path, deviations, uncertainty = centre(controls.y, controls.observed, precision)
        changes = deviations[:, 1:] - deviations[:, :1]
        if done:
            distance = np.einsum("it,it->i", deviations @ precision, deviations)
            weights = (_TAIL_DF + n_changes) / (_TAIL_DF + distance)
        changes -= weights @ changes / weights.sum()
        sample = (changes.T * weights) @ changes / weights.sum()
        if not sample.any():  # parallel paths, or a single one
            return Shrinkage(path, np.eye(t - 1) + 1)
        if done:
            sample += _of_changes(uncertainty)
        noise, factors = _noise_and_factors(sample, n, tuple(controls.steps - controls.steps[0]))
        precision = precision_of(noise + factors)
    covariance = _towards_sample(noise, factors, sample, n)
    return Shrinkage(path, covariance + max(n_treated / _TREATED_PER_FACTOR - 1, 0) * factors)


def _noise_and_factors(sample: Array, n: int, steps: tuple[int, ...]) -> tuple[Array, Array]:
    """Split the (p, p) covariance of n controls into two, averaging over S shapes and R ranks."""
    p = len(sample)
    shapes, whiteners, log_determinants = _noise_shapes(steps)
    most = int(np.clip(min(n / 3 - 1, p / 2), 0, _MOST_FACTORS))
    # With few controls and many periods, working on a thin root keeps the eigenproblems small.
    values, vectors = np.linalg.eigh(sample)
    kept = max(most + 1, int(np.sum(values > 1e-14 * values[-1])))
    root = vectors[:, -kept:] * np.sqrt(np.maximum(values[-kept:], 0))
    whitened = whiteners @ root
    values, vectors = np.linalg.eigh(whitened.swapaxes(1, 2) @ whitened)
    values = np.maximum(values, _FLOOR * values[:, -1:])
    leading = values[:, ::-1][:, :most]  # (S, most)
    directions = root @ vectors[:, :, ::-1][:, :, :most] / np.sqrt(leading[:, None])

    ranks = np.arange(most + 1)
    variance = values.cumsum(axis=1)[:, ::-1][:, ranks] / (p - ranks) / (1 - ranks / (n - 1))
    explained = np.pad(np.log(leading).cumsum(axis=1), ((0, 0), (1, 0)))
    criterion = (n - 1) * (log_determinants[:, None] + explained + (p - ranks) * np.log(variance))
    criterion += _PENALTY * ranks * (p - (ranks - 1) / 2)
    weights = np.exp(-_SHARPNESS * (criterion - criterion.min()) / p)
    scales = variance * weights / weights.sum()  # (S, R)

    strengths = _shrunk(leading[:, None] / variance[:, :, None], p / n)
    strengths = np.einsum("sr,srj->sj", scales, strengths * (ranks[:-1] < ranks[:, None]))
    factors = (directions * strengths[:, None]) @ directions.swapaxes(1, 2)
    return np.tensordot(scales.sum(axis=1), shapes, 1), factors.sum(axis=0)


def _towards_sample(noise: Array, factors: Array, sample: Array, n: int) -> Array:
    """Move the model's (p, p) covariance towards the sample's, most in its slowest movements."""
    k = np.arange(1, len(sample) + 1)
    to_cosines = dct(np.eye(len(k) + 1), norm="ortho", axis=0)[1:, 1:]
    noise, factors, sample = to_cosines @ np.array([noise, factors, sample]) @ to_cosines.T
    unseen = _UNSEEN_SLOW * noise.diagonal() / k**2 + _UNSEEN_WHITE * noise[-1, -1]
    model = noise + factors + np.diag(unseen)
    root = np.linalg.cholesky(model)
    trust = n / (n + _MODEL_WORTH[0] + _MODEL_WORTH[1] * k**2)
    change = (root * np.sqrt(trust)) @ np.linalg.inv(root)
    to_changes = np.linalg.inv(to_cosines)
    return to_changes @ (model + change @ (sample - model) @ change.T) @ to_changes.T


def _shrunk(eigenvalues: Array, aspect: float) -> Array:
    """Return the signal along sample eigenvectors, in a spiked model with noise of variance one."""
    excess = np.maximum(eigenvalues - 1 - aspect, 2 * aspect**0.5)
    strength = (excess + np.sqrt(np.maximum(excess**2 - 4 * aspect, 0))) / 2
    return np.maximum(strength**2 - aspect, 0) / (strength + aspect)


@lru_cache(maxsize=2)
def _noise_shapes(steps: tuple[int, ...]) -> tuple[Array, Array, Array]:
    """Return (S, p, p) covariances of changes, their inverse Cholesky factors, and log |·|."""
    lag = np.abs(np.subtract.outer(steps, steps))
    a, b, white = np.array(_SHAPES).T[:, :, None, None]
    serial = ((1 - b**2) * a ** (lag + 1) - (1 - a**2) * b ** (lag + 1)) / ((a - b) * (1 + a * b))
    shapes = _of_changes(serial + white * (lag == 0))
    roots = np.linalg.cholesky(shapes)
    return shapes, np.linalg.inv(roots), 2 * np.log(roots.diagonal(0, 1, 2)).sum(axis=1)


def _of_changes(covariance: Array) -> Array:
    """Turn (..., t, t) covariances into those of the changes since the first period."""
    rows = covariance[..., 1:, :] - covariance[..., :1, :]
    return rows[..., 1:] - rows[..., :1]
