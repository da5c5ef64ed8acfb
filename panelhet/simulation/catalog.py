"""The named designs, and the functions that they are made of."""

from typing import Any

import numpy as np
from numpy.random import Generator

from panelhet.core.arrays import Array

_KERNEL_WIDTH = 1 / 8  # as in the paper

uniform, normal = Generator.random, Generator.standard_normal
exponential = Generator.standard_exponential


def uniform_pairs(rng: Generator, n: int) -> Array:
    return rng.random((n, 2))


def normal_pairs(rng: Generator, n: int) -> Array:
    return rng.standard_normal((n, 2))


def autoregress(shocks: Array, coefficient: float) -> Array:
    """Turn shocks into a stationary AR(1) along the last axis, of the same variance."""
    series = shocks * np.sqrt(1 - coefficient**2)
    series[..., 0] = shocks[..., 0]
    for period in range(1, series.shape[-1]):
        series[..., period] += coefficient * series[..., period - 1]
    return series


def serial_noise(rng: Generator, shape: tuple[int, int]) -> Array:
    return autoregress(rng.standard_normal(shape), 0.6)


def spread_with_regressor(u: Array) -> Array:
    return np.sqrt(0.3 + 0.7 * u**2)


def kernel(alpha: Array, gamma: Array) -> Array:
    """Return the h of Freeman and Weidner's simulations."""
    return np.exp(-(((alpha - gamma) / _KERNEL_WIDTH) ** 2)) / (np.sqrt(2 * np.pi) * _KERNEL_WIDTH)


def product(alpha: Array, gamma: Array) -> Array:
    return np.einsum("...r,...r->...", alpha, gamma)


def weak_product(alpha: Array, gamma: Array) -> Array:
    return product(alpha, gamma) / 10


def shifted_product(alpha: Array, gamma: Array) -> Array:
    return 1 + product(alpha, gamma) + alpha.sum(axis=-1) + gamma.sum(axis=-1)


def ces(alpha: Array, gamma: Array) -> Array:
    return (alpha**10 / 2 + gamma**10 / 2) ** 0.1


def squared_ces(alpha: Array, gamma: Array) -> Array:
    return ces(alpha, gamma) ** 2


def plane_kernel(alpha: Array, gamma: Array) -> Array:
    return 3 * np.exp(-((alpha - gamma) ** 2).sum(axis=-1) / 0.4**2)


NAMED_DESIGNS: dict[str, dict[str, Any]] = {
    "uniform": {"h": kernel},
    "normal": {"h": kernel, "alpha": normal, "gamma": normal},
    "factors": {"h": product, "g": shifted_product, "alpha": normal_pairs, "gamma": normal_pairs},
    "ces": {"h": ces, "g": squared_ces, "alpha": exponential, "gamma": exponential},
    "plane": {"h": plane_kernel, "alpha": uniform_pairs, "gamma": uniform_pairs},
    "weak": {"h": weak_product, "g": product, "alpha": normal_pairs, "gamma": normal_pairs},
    "serial": {"h": kernel, "noise": serial_noise},
    "hetero": {"h": kernel, "error_scale": spread_with_regressor},
}
