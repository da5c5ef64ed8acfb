"""An estimator is a frozen value that knows how to fit a sample and its halves."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from panelhet.core.absorbed import Cells
from panelhet.core.arrays import Array
from panelhet.core.effects.sides import EFFECTS
from panelhet.core.estimate import Estimate
from panelhet.core.halves import Subsample
from panelhet.core.sample import Sample


@dataclass(frozen=True)
class Solver:
    """How a least squares problem is solved. ``start`` is the user's own starting point."""

    n_starts: int = 8
    maxiter: int = 100
    tol: float = 1e-8
    start: tuple[float, ...] | None = None


class Estimator(ABC):
    """Subclasses are frozen dataclasses. ``effects`` are the additive ones that it removes."""

    effects: str = "twoway"
    bootstrap_scheme: ClassVar[str | None] = "entities"  # what may be resampled, or "groups"

    @abstractmethod
    def fit(self, sample: Sample, solver: Solver) -> Estimate:
        """Fit a sample: a model's own, or a resample of it."""

    @property
    @abstractmethod
    def minimum(self) -> tuple[int, int]:
        """The observations that an entity, and a period, needs."""

    def fit_half(self, part: Subsample, full: Estimate, solver: Solver) -> Estimate:
        """Fit a half of the sample whose estimate is ``full``."""
        return self.fit(part.sample, solver)

    def heterogeneity_at(
        self, cells: Cells, fitted: Array, sample: Sample, estimate: Estimate
    ) -> Array:
        """Return h in these cells, or NaN, given what was ``fitted`` in the sample's rows."""
        known, as_fitted = cells.rows >= 0, replace(cells, changed={})
        for term in cells.changed:
            (codes, values), (own_codes, own_values) = term.at(cells), term.at(as_fitted)
            known = known & (codes == own_codes) & np.isclose(values, own_values, atol=0)
        return np.where(known, fitted[cells.rows], np.nan)

    @property
    def half_minimum(self) -> tuple[int, int]:
        return self.minimum


def minimum_cells(n_factors: int, effects: str) -> tuple[int, int]:
    """Return the observations that an entity, and a period, needs to say anything about β."""
    if n_factors:
        return n_factors + 2, n_factors + 2
    by_entity, by_period = EFFECTS[effects]
    return 1 + by_entity, 1 + by_period
