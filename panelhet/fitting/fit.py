"""A model's options, what they make of a panel, and the estimates that come of it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

from panelhet.core.arrays import Array
from panelhet.core.corrections.analytical import analytical_correction
from panelhet.core.corrections.dynamic import DynamicLeastSquares
from panelhet.core.corrections.jackknife import jackknife
from panelhet.core.estimate import Correction, Estimate
from panelhet.core.estimator import Estimator
from panelhet.core.factors.least_squares import LeastSquares
from panelhet.core.sample import Sample
from panelhet.exceptions import OptionError
from panelhet.fitting.notices import Notice
from panelhet.fitting.settings import BiasCorrection, Settings
from panelhet.options import Counts
from panelhet.panel.panel import Panel


class ModelOptions(ABC):
    """A frozen dataclass of one model's own options. It defines `set_up`, and may refine the rest.

    ``name`` is the model's class, and ``shown`` are the options that it has as attributes.
    """

    name: ClassVar[str]
    shown: ClassVar[tuple[str, ...]]
    # What holds for a model that has no such option.
    effects: str = "twoway"
    n_factors: Any = None
    metric: Any = "euclidean"

    @abstractmethod
    def set_up(self, panel: Panel) -> Setup:
        """Check the options, resolve their defaults, and keep the units that can be used."""

    def but(self: Any, **changes: Any) -> ModelOptions:
        """Return a copy with these options changed."""
        return replace(self, **changes)

    def check_correction(self, panel: Panel, correction: BiasCorrection) -> BiasCorrection:
        """Refuse a correction that cannot work, before any fitting, and fill in its defaults."""
        if correction.name in ("analytical", "dynamic"):
            raise OptionError(
                f"bias_correction={correction.name!r} is for InteractiveFE. "
                f"For {self.name}, use 'jackknife'."
            )
        if correction.half_factors is not None:
            raise OptionError(f"half_factors is for InteractiveFE. {self.name} does not use it.")
        return correction

    def notices(self, fit: Fit, sample: Sample) -> Iterable[Notice]:
        """Yield what this estimator's user should hear. ``sample`` shares the fit's work."""
        return ()

    def variants(self, panel: Panel, n_factors: Counts, n_proxies: Counts) -> list[dict[str, int]]:
        """Return the options that change at each point of a sensitivity grid."""
        raise OptionError(f"{self.name} has no factors or proxies to vary.")


@dataclass(frozen=True, eq=False)
class Setup:
    """What a model makes of the user's data and options."""

    options: ModelOptions  # with every default resolved
    panel: Panel  # the rows that the estimator can use
    estimator: Estimator
    facts: dict[str, Any]  # the fields of a Description that are this estimator's own
    notices: list[Notice]
    asked: dict[str, Any] = field(default_factory=dict)  # the counts, as the user gave them

    @property
    def name(self) -> str:
        return self.options.name

    def on(self, panel: Panel) -> Setup:
        """Return the setup for a part of these rows, with the default counts of that part."""
        return self if panel is self.panel else self.options.but(**self.asked).set_up(panel)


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
        """The (K, m) influence weights of `params`, by observation."""
        if self.correction is None or self.correction.influence is None:
            return self.estimate.observed_influence()
        return self.correction.influence

    @property
    def allows_for_first_step(self) -> bool:
        adjustment = self.estimate.first_step_adjustment
        return adjustment is not None and self.settings.covariance.small_sample

    @property
    def total_influence(self) -> Array:
        """`influence`, and what comes in through a first estimate on which units were matched."""
        estimate, adjustment = self.estimate, self.estimate.first_step_adjustment
        if adjustment is None or not self.allows_for_first_step:
            return self.influence
        if self.correction is None:  # one array by observation, in place of three
            return estimate.observations.influence(estimate.influence + adjustment)
        return self.influence + estimate.observations.influence(adjustment)


def estimate_and_correct(
    estimator: Estimator, sample: Sample, settings: Settings
) -> tuple[Estimate, Correction | None]:
    """Fit a sample, and apply the bias correction that the settings ask for."""
    estimate, asked = estimator.fit(sample, settings.solver), settings.correction
    if asked.name is None:
        return estimate, None
    if asked.name == "dynamic":
        assert isinstance(estimator, DynamicLeastSquares)
        return estimate, estimator.correct(sample, estimate, settings.solver)
    if asked.bandwidth is not None:
        return estimate, analytical_correction(sample, estimate, estimator.effects, asked.bandwidth)
    if asked.half_factors is not None:
        estimator = LeastSquares(asked.half_factors, estimator.effects)
    count, rng = asked.n_halvings or 0, settings.resampling.generator()
    return estimate, jackknife(sample, estimate, estimator, settings.solver, count, rng)
