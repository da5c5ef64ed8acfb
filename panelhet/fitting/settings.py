"""The options of ``fit``, checked once."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from panelhet.core.estimator import Solver
from panelhet.exceptions import OptionError, PanelDataError, show_some
from panelhet.fitting.workers import check_jobs
from panelhet.options import check_choice, check_count, check_flag, check_names, is_probability
from panelhet.panel.panel import Panel

Seed = int | np.random.Generator | np.random.SeedSequence | None

# Each covariance, and the keys that its cov_kwds may have beside "small_sample".
COV_TYPES = {
    "cluster": ("groups",),
    "robust": (),
    **dict.fromkeys(("HC0", "HC1", "HC2", "HC3"), ()),
    "nonrobust": (),
    "driscoll-kraay": ("maxlags",),
    "freeman-weidner": (),
    "bootstrap": ("reps", "scheme", "groups"),
}
# The names that statsmodels and linearmodels have for the same things.
_ALIASES = {
    **{name.lower(): name for name in COV_TYPES},
    "clustered": "cluster",
    "heteroskedastic": "robust",
    **dict.fromkeys(("unadjusted", "homoskedastic"), "nonrobust"),
    **dict.fromkeys(("hac-groupsum", "nw-groupsum", "kernel"), "driscoll-kraay"),
}
_NEAR_MISSES = {
    "hac": "driscoll-kraay",
    **dict.fromkeys(("cr0", "cr1", "cr2", "cr3", "crv1", "crv3"), "cluster"),
    **dict.fromkeys(("hac-panel", "nw-panel"), "cluster"),
}


@dataclass(frozen=True, eq=False)
class Resampling:
    """The source of random draws, and how the work on them is run."""

    rng: Seed = None
    n_jobs: int | None = 1
    progress: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.rng, np.random.Generator | np.random.SeedSequence | None):
            seed = check_count("rng (a seed, or a numpy Generator)", self.rng, 0)
            object.__setattr__(self, "rng", seed)
        object.__setattr__(self, "n_jobs", check_jobs(self.n_jobs))

    def generator(self) -> np.random.Generator:
        """Without a seed, use a fixed one: the same call gives the same numbers."""
        return np.random.default_rng(0 if self.rng is None else self.rng)


@dataclass(frozen=True, eq=False)
class CovarianceChoice:
    """A covariance by its own name, its options, and the distribution for tests."""

    name: str
    options: dict[str, Any]
    use_t: bool

    @property
    def small_sample(self) -> bool:
        """Whether to allow for the regressors' leverage and for few effective clusters."""
        return bool(self.options.get("small_sample", True))

    @classmethod
    def read(cls, cov_type: Any, cov_kwds: Any, use_t: bool | None) -> CovarianceChoice:
        spelling = cov_type.lower().replace("_", "-") if isinstance(cov_type, str) else ""
        if spelling in _NEAR_MISSES:
            raise OptionError(
                f"cov_type={cov_type!r} is not a name that panelhet has. "
                f"The nearest is cov_type={_NEAR_MISSES[spelling]!r}."
            )
        name = _ALIASES.get(spelling, spelling)
        if name not in COV_TYPES:
            check_choice("cov_type", cov_type, COV_TYPES)
        if not isinstance(cov_kwds, Mapping | None):
            raise OptionError("cov_kwds must be a dict, such as {'groups': 'state'}.")
        options = dict(cov_kwds or {})
        check_names(f"cov_type={name!r}", options, (*COV_TYPES[name], "small_sample"))
        if "small_sample" in options:
            options["small_sample"] = check_flag("small_sample", options["small_sample"])
        for key, least in (("maxlags", 0), ("reps", 2)):
            if key in options:
                options[key] = check_count(key, options[key], least)
        return cls(name, options, use_t is None or bool(use_t))


@dataclass(frozen=True)
class BiasCorrection:
    """A correction by name, or None, and its options."""

    name: str | None = None
    half_factors: int | None = None
    n_halvings: int | None = None
    bandwidth: int | None = None

    def __post_init__(self) -> None:
        check_choice("bias_correction", self.name, ("jackknife", "analytical", "dynamic", None))
        for option, owner, least in (
            ("half_factors", "jackknife", 0),
            ("n_halvings", "jackknife", 1),
            ("bandwidth", "analytical", 0),
        ):
            if getattr(self, option) is None:
                continue
            object.__setattr__(self, option, check_count(option, getattr(self, option), least))
            if self.name != owner:
                raise OptionError(f"{option} applies only with bias_correction={owner!r}.")


@dataclass(frozen=True, eq=False)
class Settings:
    """Everything that one call of ``fit`` asks for."""

    covariance: CovarianceChoice
    correction: BiasCorrection
    solver: Solver
    resampling: Resampling

    def repeatable(self) -> Settings:
        """Return the settings for refits, whose draws must not depend on their order."""
        if not isinstance(self.resampling.rng, np.random.Generator):
            return self
        return replace(self, resampling=replace(self.resampling, rng=None))


def read_settings(
    names: tuple[str, ...],
    /,
    *,
    cov_type: str = "cluster",
    cov_kwds: Mapping[str, Any] | None = None,
    bias_correction: str | None = None,
    use_t: bool = True,
    start_params: Any = None,
    n_starts: int = Solver.n_starts,
    maxiter: int = Solver.maxiter,
    tol: float = Solver.tol,
    half_factors: int | None = None,
    n_halvings: int | None = None,
    bandwidth: int | None = None,
    rng: Seed = None,
    n_jobs: int | None = 1,
    progress: bool = False,
) -> Settings:
    """Check the options of ``fit``, for a model with regressors of these names."""
    if not is_probability(tol):
        raise OptionError(f"tol must be a number between 0 and 1, not {tol!r}.")
    counts = check_count("n_starts", n_starts, 1), check_count("maxiter", maxiter, 1)
    return Settings(
        CovarianceChoice.read(cov_type, cov_kwds, use_t),
        BiasCorrection(bias_correction, half_factors, n_halvings, bandwidth),
        Solver(*counts, float(tol), _read_start(start_params, names)),
        Resampling(rng, n_jobs, progress),
    )


def _read_start(start_params: Any, names: tuple[str, ...]) -> tuple[float, ...] | None:
    if start_params is None:
        return None
    if isinstance(start_params, Mapping | pd.Series):
        start_params = pd.Series(start_params).reindex(names)
    start = pd.to_numeric(pd.Series(np.ravel(start_params)), errors="coerce").to_numpy(float)
    if len(start) != len(names) or not np.isfinite(start).all():
        raise OptionError(f"start_params needs one finite number for each of {show_some(names)}.")
    return tuple(start.tolist())


def require_lags(option: str, lags: int, panel: Panel) -> None:
    """Refuse a kernel as wide as the panel, under which the scores cancel."""
    span = int(panel.period_steps[-1])
    if lags > span:
        raise PanelDataError(
            f"{option}={lags} exceeds the {span} periods from the panel's first to its last. "
            "Use a small share of them."
        )
