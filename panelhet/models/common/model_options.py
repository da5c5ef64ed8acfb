"""What a model has of its own: options that become an estimator, and what they have to say."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import replace
from typing import ClassVar

from panelhet.core.grid import Grid
from panelhet.exceptions import OptionError
from panelhet.fitting.fit import Fit, Setup, estimate_and_correct
from panelhet.fitting.inference import Inference, infer
from panelhet.fitting.notices import Notice, fit_notices
from panelhet.fitting.settings import BiasCorrection, Settings
from panelhet.fitting.threads import suitable_threads
from panelhet.options import Counts
from panelhet.panel.panel import Panel
from panelhet.panel.unidentified import explaining_terms


class ModelOptions(ABC):
    """A frozen dataclass of one model's own options. It defines `set_up`, and may refine the rest.

    ``name`` is the model's class, and ``shown`` are the options that it has as attributes.
    """

    name: ClassVar[str]
    shown: ClassVar[tuple[str, ...]]
    effects: str = "twoway"

    @abstractmethod
    def set_up(self, panel: Panel) -> Setup:
        """Check the options, resolve their defaults, and keep the units that can be used."""

    def prepare(self, setup: Setup, correction: BiasCorrection) -> BiasCorrection:
        """Refuse a correction that cannot work, before any fitting, and fill in its defaults."""
        if correction.name in ("analytical", "dynamic"):
            raise OptionError(
                f"bias_correction={correction.name!r} is for InteractiveFE. "
                f"For {self.name}, use 'jackknife'."
            )
        if correction.half_factors is not None:
            raise OptionError(f"half_factors is for InteractiveFE. {self.name} does not use it.")
        return correction

    def notices(self, fit: Fit, grid: Grid) -> Iterable[Notice]:
        """Yield what this estimator's user should hear. ``grid`` shares the fit's work."""
        return ()

    def variants(self, setup: Setup, n_factors: Counts, n_proxies: Counts) -> list[dict[str, int]]:
        """Return the options at each point of a sensitivity grid."""
        raise OptionError(f"{self.name} has no factors or proxies to vary.")

    def run(
        self, setup: Setup, grid: Grid, settings: Settings
    ) -> tuple[Fit, Inference, list[Notice]]:
        """Fit on the setup's grid, which may share work with other fits. Warn of nothing."""
        settings = replace(settings, correction=self.prepare(setup, settings.correction))
        with suitable_threads(grid.shape), explaining_terms(setup.panel, setup.estimator.effects):
            fit = Fit(setup, settings, *estimate_and_correct(setup.estimator, grid, settings), ())
            halves = fit.correction if settings.correction.name == "jackknife" else None
            searched = fit.final if fit.final.converged else fit.estimate
            notices = [
                *fit_notices(setup.panel, searched, halves),
                *self.notices(fit, grid),
            ]
            fit = replace(fit, notes=tuple(notice.fact for notice in [*setup.notices, *notices]))
            inference = infer(fit)
        return fit, inference, [*notices, *inference.notices]
