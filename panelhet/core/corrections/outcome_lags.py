"""Regressors that are earlier values of the outcome, and how they carry an error forward."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from panelhet.core.arrays import Array


@dataclass(frozen=True)
class LagPolynomial:
    """One series as scale·L^order·(1 − L)^differences of another, for the lag operator L.

    With ``differences=-1`` it is the level of which the other is the change.
    """

    order: int = 0
    differences: int = 0
    scale: float = 1.0

    def inverse(self) -> LagPolynomial:
        return LagPolynomial(-self.order, -self.differences, 1 / self.scale)

    def after(self, other: LagPolynomial) -> LagPolynomial:
        differences = self.differences + other.differences
        return LagPolynomial(self.order + other.order, differences, self.scale * other.scale)

    def weights(self, length: int) -> Array:
        """Return the coefficients of L⁰, L¹, L², ..."""
        weights = self.scale * (np.arange(length) == self.order)
        for _ in range(abs(self.differences)):
            weights = np.diff(weights, prepend=0) if self.differences > 0 else weights.cumsum()
        return weights


@dataclass(frozen=True)
class OutcomeLags:
    """For each regressor, the lag of the outcome that it is, or None."""

    lags: tuple[LagPolynomial | None, ...]

    @property
    def columns(self) -> list[int]:
        return [k for k, lag in enumerate(self.lags) if lag]

    @property
    def is_error_correction(self) -> bool:
        """Whether the outcome is a change, and a regressor the lagged level."""
        return any(lag.differences < 0 for lag in self.lags if lag)

    @property
    def has_level(self) -> bool:
        """Whether any lag is more than a change in the outcome."""
        return any(lag.differences <= 0 for lag in self.lags if lag)

    @property
    def summing(self) -> Array:
        """The a for which a'β is the sum of the lags' coefficients.

        A lagged change adds nothing to a lagged level, and counts only where there is none.
        """
        lowest = min(lag.differences for lag in self.lags if lag)
        return np.array(
            [lag.scale * (lag.differences == lowest) if lag else 0 for lag in self.lags]
        )

    def persistence(self, params: Array) -> Array:
        """Return the sum of the coefficients of the lagged levels: 1 is a unit root."""
        return self.is_error_correction + self.has_level * (params @ self.summing)

    def weights(self, length: int) -> Array:
        return np.array([lag.weights(length) for lag in self.lags if lag])


def responses(weights: Array, coefficients: Array) -> Array:
    """Return each lag's response to an error 0, 1, 2, ... periods before: a_k(L)/(1 − Σ β a(L))."""
    polynomial = np.trim_zeros(-coefficients @ weights, "b")
    bands = np.ones((max(len(polynomial), 1), weights.shape[1]))
    bands[1:] = polynomial[1:, None]
    return linalg.lapack.dtbtrs(bands, weights.T, uplo="L")[0].T
