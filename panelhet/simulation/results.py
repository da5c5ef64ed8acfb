"""What a Monte Carlo run gives: how well each estimator did, and how exactly the run tells."""

import math
import os
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd
from scipy.stats import norm

from panelhet.core.arrays import Array
from panelhet.exceptions import OptionError
from panelhet.simulation import checkpoint
from panelhet.simulation.printing import HEADINGS, show, text_table
from panelhet.simulation.replication import Outcome

MEASURES = list(HEADINGS)
_UNKNOWN = math.nan, math.nan
_NUMBERS = ["estimate", "std_error", "lower", "upper", "converged"]
_COLUMNS = ["estimator", "replication", *_NUMBERS, "error", "warnings"]


class Simulation:
    """The result of `simulate`. It prints as a table.

    Attributes
    ----------
    draws : DataFrame
        A row for each ``estimator`` and ``replication``, with ``estimate``, ``std_error``,
        ``lower``, ``upper``, ``converged``, and the text of any ``error`` and ``warnings``.
    term : str
    truth : float
    reps : int
    """

    def __init__(self, draws: pd.DataFrame, term: str, truth: float) -> None:
        self.draws = draws
        self.term = term
        self.truth = truth
        self.reps = int(draws["replication"].nunique())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read the replications that a checkpoint has so far, without fitting anything."""
        header, finished = checkpoint.read(Path(path))
        return cls(collect(finished, header["estimators"]), header["term"], header["truth"])

    @property
    def table(self) -> pd.DataFrame:
        """A row an estimator, over the fits that did not fail.

        The columns are ``bias``, ``sd``, ``mean_se``, ``cdf`` (the share of estimates at or below
        the truth), ``coverage`` (of the 95% interval), ``mc_cover`` (2Φ(−|bias| / sd)), ``rmse``,
        and the counts ``failed`` and ``not_converged``.
        """
        failed = self.draws["error"] != ""
        flags = pd.DataFrame({"failed": failed, "not_converged": ~failed & ~self.draws.converged})
        return self._measured(0).join(flags.groupby(self.draws["estimator"]).sum())

    @property
    def mc_errors(self) -> pd.DataFrame:
        """The Monte Carlo standard error of each measure in `table`."""
        return self._measured(1)

    def summary(self) -> str:
        """Return the table as text, with a note on each failure and warning."""
        table, mc_errors = self.table, self.mc_errors
        typical = table["rmse"].median()
        spec = ".4f" if 1e-3 <= typical < 1e4 else ".3g"
        rows = []
        for name in table.index:
            counts = table.loc[name, ["failed", "not_converged"]].astype(int).astype(str)
            values = [show(key, table.at[name, key], spec) for key in MEASURES]
            errors = [f"({show(key, mc_errors.at[name, key], spec)})" for key in MEASURES]
            rows += [[name, *values, *counts], ["", *errors, "", ""]]
        header = ["Estimator", *(HEADINGS[key] for key in MEASURES), "Failed", "Not converged"]
        title = (
            f"Coefficient of {self.term} (true value {self.truth:g}), {self.reps:,} replications. "
            "Monte Carlo standard errors in parentheses."
        )
        return "\n".join([title, text_table(header, rows), *notes(self)])

    def __repr__(self) -> str:
        return self.summary()

    @cached_property
    def _measures(self) -> dict[str, dict[str, tuple[float, float]]]:
        return {
            name: _measure(draws[draws["error"] == ""], self.truth)
            for name, draws in self.draws.groupby("estimator", sort=False)
        }

    def _measured(self, part: int) -> pd.DataFrame:
        values = [[pairs[key][part] for key in MEASURES] for pairs in self._measures.values()]
        return pd.DataFrame(values, pd.Index(list(self._measures), name="estimator"), MEASURES)


def _measure(draws: pd.DataFrame, truth: float) -> dict[str, tuple[float, float]]:
    """Return each measure of one estimator's successful fits, with its Monte Carlo error."""
    error = draws["estimate"].to_numpy() - truth
    std_error, lower, upper = draws[["std_error", "lower", "upper"]].to_numpy().T
    # A fit that lacks the interval which the others have counts as a miss.
    covers = (lower <= truth) & (truth <= upper)
    bias, n = _mean(error), len(error)
    sd = _root(_mean((error - bias[0]) ** 2 * n / (n - 1))) if n > 1 else _UNKNOWN
    return {
        "bias": bias,
        "sd": sd,
        "mean_se": _mean(std_error[~np.isnan(std_error)]),
        "cdf": _mean(error <= 0),
        "coverage": _UNKNOWN if np.isnan(lower).all() else _mean(covers),
        "mc_cover": _mc_cover(error, bias[0], sd[0]),
        "rmse": _root(_mean(error**2)),
    }


def _mean(values: Array) -> tuple[float, float]:
    n = len(values)
    mean = float(values.mean()) if n else math.nan
    return mean, float(values.std(ddof=1)) / n**0.5 if n > 1 and math.isfinite(mean) else math.nan


def _root(square: tuple[float, float]) -> tuple[float, float]:
    root = math.sqrt(square[0])
    return root, square[1] / (2 * root) if root else 0.0


def _mc_cover(error: Array, bias: float, sd: float) -> tuple[float, float]:
    if not sd > 0:
        return _UNKNOWN
    ratio, standardised = bias / sd, (error - bias) / sd
    ratio_error = _mean(standardised - ratio * standardised**2 / 2)[1]  # the delta method
    return 2 * float(norm.sf(abs(ratio))), 2 * float(norm.pdf(ratio)) * ratio_error


def notes(simulation: Simulation) -> list[str]:
    """Describe what went wrong for each estimator, with the commonest message of each kind."""
    lines = []
    for name, draws in simulation.draws.groupby("estimator", sort=False):
        fitted = draws[draws["error"] == ""]
        errors, warned = (draws[key][draws[key] != ""] for key in ("error", "warnings"))
        lacking = fitted["lower"].isna() & fitted["lower"].notna().any()
        counts = {
            f"failed, and are not in the figures. {_commonest(errors)}": len(errors),
            "did not converge, and are in the figures.": (~fitted["converged"]).sum(),
            "gave no interval, and count as not covering.": lacking.sum(),
            f"warned. {_commonest(warned)}": len(warned),
        }
        lines += [f"{name}: {n:,} of {len(draws):,} fits {what}" for what, n in counts.items() if n]
    return lines


def _commonest(messages: pd.Series) -> str:
    return " ".join("".join(messages.mode()[:1]).split())


def claim_rows(owners: dict[str, str], outcomes: dict[str, Outcome]) -> None:
    """Note in ``owners`` which estimator fills each row, and refuse a name that two use."""
    for name, outcome in outcomes.items():
        for row in outcome["rows"]:
            if owners.setdefault(row, name) != name:
                raise OptionError(
                    f"{owners[row]!r} and {name!r} both give a row named {row!r}. Rename one."
                )


def collect(finished: checkpoint.Finished, names: list[str]) -> pd.DataFrame:
    """Lay out the replications as a frame, in which every row has every replication."""
    numbers = sorted(finished)
    owners: dict[str, str] = {}
    for number in numbers:
        claim_rows(owners, finished[number])
    records = []
    for name in names:
        # An estimator that always failed never named its rows.
        unnamed = f"{name} (failed)" if name in owners else name
        for row in [row for row, owner in owners.items() if owner == name] or [unnamed]:
            for number in numbers:
                outcome = finished[number][name]
                values, error = outcome["rows"].get(row, [math.nan]), outcome["error"]
                if not math.isfinite(values[0]):
                    values, error = [math.nan] * 4 + [False], error or "No finite estimate."
                records.append([row, number, *values, error, "\n".join(outcome["warnings"])])
    return pd.DataFrame(records, columns=_COLUMNS)
