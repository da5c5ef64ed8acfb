"""A panel, an estimator, and what came of applying one to the other."""

from dataclasses import dataclass, field
from typing import Any

from panelhet.core.arrays import Array
from panelhet.core.corrections.analytical import analytical_correction
from panelhet.core.corrections.dynamic import DynamicLeastSquares
from panelhet.core.corrections.jackknife import jackknife
from panelhet.core.estimate import Correction, Estimate
from panelhet.core.estimator import Estimator
from panelhet.core.factors.least_squares import LeastSquares
from panelhet.core.grid import Grid
from panelhet.fitting.notices import Notice
from panelhet.fitting.settings import Settings
from panelhet.panel.panel import Panel


@dataclass(frozen=True, eq=False)
class Setup:
    """What a model makes of the user's data and options."""

    name: str  # of the model's class
    panel: Panel  # the rows that the estimator can use
    estimator: Estimator
    options: dict[str, Any]  # with every default resolved; they rebuild the model
    facts: dict[str, Any]  # the fields of a Description that are this estimator's own
    notices: list[Notice]
    asked: dict[str, Any] = field(default_factory=dict)  # what a smaller sample resolves anew


@dataclass(frozen=True, eq=False)
class Fit:
    """A setup, what was asked of it, and its estimates: all that a covariance needs."""

    setup: Setup
    settings: Settings
    estimate: Estimate
    correction: Correction | None
    notes: tuple[str, ...]

    @property
    def panel(self) -> Panel:
        return self.setup.panel

    @property
    def params(self) -> Array:
        return (self.correction or self.estimate).params

    @property
    def final(self) -> Estimate:
        """The estimate whose residuals and operators go with `influence`."""
        return (self.correction and self.correction.refit) or self.estimate

    @property
    def influence(self) -> Array:
        if self.correction is None or self.correction.influence is None:
            return self.estimate.influence
        return self.correction.influence

    @property
    def total_influence(self) -> Array:
        """`influence`, and what comes in through a first estimate on which units were matched."""
        if self.estimate.feedback is None or not self.settings.covariance.small_sample:
            return self.influence
        return self.influence + self.estimate.feedback


def estimate_and_correct(
    estimator: Estimator, grid: Grid, settings: Settings
) -> tuple[Estimate, Correction | None]:
    """Fit a grid, and apply the bias correction that the settings ask for."""
    estimate, asked = estimator.fit(grid, settings.solver), settings.correction
    if asked.name is None:
        return estimate, None
    if asked.name == "dynamic":
        assert isinstance(estimator, DynamicLeastSquares)
        return estimate, estimator.correct(grid, estimate, settings.solver)
    if asked.bandwidth is not None:
        return estimate, analytical_correction(grid, estimate, estimator.effects, asked.bandwidth)
    if asked.half_factors is not None:
        estimator = LeastSquares(asked.half_factors, estimator.effects)
    count, rng = asked.n_halvings or 0, settings.resampling.generator()
    return estimate, jackknife(grid, estimate, estimator, settings.solver, count, rng)
