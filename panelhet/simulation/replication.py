"""One replication: a panel is drawn, and every estimator is fitted to it."""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from statistics import NormalDist
from typing import Any, TypedDict

import numpy as np
import pandas as pd

from panelhet.exceptions import OptionError, warn
from panelhet.fitting.threads import PROCESS_SETTINGS, thread_pools
from panelhet.options import suggest

_CRITICAL_VALUE = NormalDist().inv_cdf(0.975)  # of a 95% interval


@dataclass(frozen=True)
class Estimate:
    """What an estimator may return in place of a results object.

    Parameters
    ----------
    value : float
    std_error : float, optional
    interval : (float, float), optional
        The 95% interval. The default is the normal one, from ``std_error``.
    converged : bool
    """

    value: float
    std_error: float = math.nan
    interval: tuple[float, float] | None = None
    converged: bool = True

    def __post_init__(self) -> None:
        if self.std_error < 0 or (
            self.interval is not None and self.interval[0] > self.interval[1]
        ):
            raise OptionError(
                f"An Estimate needs a std_error of at least 0 and an interval (lower, upper), not "
                f"{self.std_error} and {self.interval}."
            )


class Outcome(TypedDict):
    """What one estimator gave on one panel, in types that JSON keeps exactly."""

    rows: dict[str, list[float]]  # estimate, standard error, lower, upper, converged
    error: str
    warnings: list[str]


@dataclass(frozen=True)
class Experiment:
    """Everything on which the numbers of a run depend."""

    draw: Callable[[np.random.Generator], pd.DataFrame]
    estimators: Mapping[str, Callable[[pd.DataFrame], Any]]
    term: str
    truth: float
    seed: int

    def panel(self, number: int) -> pd.DataFrame:
        rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(number,)))
        panel = self.draw(rng)
        if not isinstance(panel, pd.DataFrame):
            raise OptionError(f"design must return a pandas DataFrame, not {type(panel)}.")
        return panel

    def check_design(self) -> None:
        """Catch a design whose panels do not come from the generator that it is given."""
        first = self.panel(0)
        remedy = "Take every random number from the generator that it is given."
        if not first.equals(self.panel(0)):
            raise OptionError(f"The design gives different panels from the same seed. {remedy}")
        if first.equals(self.panel(1)):
            warn(f"The design gives the same panel in two replications. {remedy}")

    def replicate(self, number: int) -> tuple[int, dict[str, Outcome]]:
        # One BLAS thread wherever this runs, since the order of a sum changes its last digits.
        # That and the warning filters belong to the process, so its threads take turns.
        with PROCESS_SETTINGS, thread_pools().limit(limits=1):
            panel = self.panel(number)
            return number, {name: self._fit(name, panel.copy()) for name in self.estimators}

    def _fit(self, name: str, panel: pd.DataFrame) -> Outcome:
        rows, error = {}, ""
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                fitted = self.estimators[name](panel)
                by_row = fitted if isinstance(fitted, Mapping) else {name: fitted}
                rows = {str(row): _numbers(self._read(row, fit)) for row, fit in by_row.items()}
            except (OptionError, MemoryError):
                raise  # these say nothing about how the estimator does on this panel
            except Exception as failure:
                error = f"{type(failure).__name__}: {failure}"
        messages = dict.fromkeys(f"{one.category.__name__}: {one.message}" for one in caught)
        return {"rows": rows, "error": error, "warnings": list(messages)}

    def _read(self, row: str, fit: Any) -> Estimate:
        if isinstance(fit, Estimate):
            return fit
        if isinstance(fit, Real):
            return Estimate(float(fit))
        params = getattr(fit, "params", None)
        if not (isinstance(params, pd.Series) and hasattr(fit, "bse") and hasattr(fit, "conf_int")):
            remedy = " Call its fit() first." if hasattr(fit, "fit") else ""
            raise OptionError(
                f"{row!r} returned a {type(fit).__name__}. Return fitted results (with params by "
                "name, bse and conf_int), an Estimate, a number, or a dict of those by row name."
                f"{remedy}"
            )
        if self.term not in params.index:
            raise OptionError(
                f"{row!r} has no term {self.term!r}. {suggest(self.term, params.index)}"
            )
        position = params.index.get_loc(self.term)
        lower, upper = np.asarray(fit.conf_int())[position]
        std_error = np.asarray(fit.bse)[position]
        converged = getattr(fit, "converged", True)
        return Estimate(params.iloc[position], std_error, (lower, upper), converged)


def _numbers(estimate: Estimate) -> list[float]:
    value, std_error = float(estimate.value), float(estimate.std_error)
    margin = _CRITICAL_VALUE * std_error
    interval = (value - margin, value + margin) if estimate.interval is None else estimate.interval
    lower, upper = map(float, interval)
    return [value, std_error, lower, upper, bool(estimate.converged)]
