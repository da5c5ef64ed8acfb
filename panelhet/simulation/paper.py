"""The settings of the paper's three simulation tables, and our figures beside theirs."""

import math
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from functools import partial
from typing import Any

import pandas as pd

from panelhet.models.grouped import GroupedFE
from panelhet.models.interactive import InteractiveFE
from panelhet.models.split import SplitGroupedFE
from panelhet.simulation import published
from panelhet.simulation.command import Part, Study
from panelhet.simulation.design import Design
from panelhet.simulation.printing import HEADINGS, show, text_table
from panelhet.simulation.replication import Estimate
from panelhet.simulation.results import Simulation

Estimators = dict[str, Callable[..., dict[str, Estimate]]]

# The paper gives only a range. These values, by N = T, reproduce its tables.
_PROXIES = {20: 2, 40: 3, 80: 4, 100: 4, 160: 5}

_CAPTIONS = {
    "without-lag": "Without the lagged outcome as a regressor",
    "with-lag": "With the lagged outcome as a regressor",
}
_LEGEND = (
    "Each cell has our figure, then the paper's in parentheses. A star marks a bias that is off "
    "by more than both 0.003 and 5%,\nor a standard deviation or mean standard error that is off "
    "by more than 10%. Below 2,000 replications, chance alone gives stars."
)


def main_table(as_printed: bool) -> Study:
    part = Part(_design(as_printed), _all_estimators("x", [5, 20, 50]) | _split(100), 10_000)
    return _study("main", as_printed, {"100": part}, published.MAIN)


def sizes_table(as_printed: bool) -> Study:
    parts = {}
    for n in (20, 40, 80, 160):
        estimators: Estimators = {}
        for power in map(Fraction, ["1/4", "3/8", "9/20"]):
            growth = n ** float(power)
            options: dict[str, Any] = (
                {"n_factors": math.floor(3 * growth)}
                if as_printed
                else {"n_factors": round(growth), "effects": "none"}
            )
            estimators |= _estimator(f"LS p={power}", InteractiveFE, "x", **options)
        design = _design(as_printed, n_entities=n, n_periods=n)
        parts[str(n)] = Part(design, estimators | _grouped("x", n) | _split(n), 2000)
    return _study("sizes", as_printed, parts, published.SIZES)


def lagged_table(as_printed: bool) -> Study:
    parts = {
        name: Part(_design(as_printed, lag=0.5), _all_estimators(terms, [10, 20, 40]), 2000)
        for name, terms in [("without-lag", "x"), ("with-lag", "x + y_lag")]
    }
    return _study("lagged", as_printed, parts, published.LAGGED)


TABLES = {"main": main_table, "sizes": sizes_table, "lagged": lagged_table}


def with_starts(study: Study, n_starts: int) -> Study:
    """Return the same table with this many starts in each least squares search."""
    parts = {}
    for name, part in study.parts.items():
        fits = {row: partial(fit, n_starts=n_starts) for row, fit in part.estimators.items()}
        parts[name] = replace(part, estimators=fits)
    return Study(f"{study.name}-starts-{n_starts}", parts, study.report)


def matches(measure: str, ours: float, theirs: float) -> bool:
    """Say whether a figure is near enough to the paper's. Shares are not judged."""
    if measure == "bias":
        return abs(ours - theirs) <= max(0.003, 0.05 * abs(theirs))
    return measure not in ("sd", "mean_se") or abs(ours - theirs) <= 0.1 * theirs


def _design(as_printed: bool, **changes: Any) -> Design:
    return Design.named("normal" if as_printed else "uniform", **changes)


def _study(name: str, as_printed: bool, parts: dict[str, Part], theirs: published.Figures) -> Study:
    return Study(name + ("-as-printed" if as_printed else ""), parts, partial(_report, theirs))


def _all_estimators(terms: str, factor_counts: list[int]) -> Estimators:
    estimators = _estimator("OLS", InteractiveFE, terms, n_factors=0, effects="none")
    estimators |= _estimator("Fixed effects", InteractiveFE, terms, n_factors=0)
    for count in factor_counts:
        jackknife = {"bias_correction": "jackknife", "half_factors": count // 2}
        estimators |= _estimator(f"LS {count}", InteractiveFE, terms, jackknife, n_factors=count)
    return estimators | _grouped(terms, 100)


def _grouped(terms: str, n: int) -> Estimators:
    jackknife, count = {"bias_correction": "jackknife"}, _PROXIES[n]
    return _estimator("Grouped", GroupedFE, terms, jackknife, n_factors=count, n_proxies=count)


def _split(n: int) -> Estimators:
    return _estimator("Split", SplitGroupedFE, "x", n_factors=_PROXIES[n], n_proxies=_PROXIES[n])


def _estimator(
    name: str, model: Any, terms: str, jackknife: dict[str, Any] | None = None, **options: Any
) -> Estimators:
    """Return an estimator as the paper fits it: no constant, its own formula, normal intervals."""
    formula = f"y ~ {terms} - 1" if options.get("effects") == "none" else f"y ~ {terms}"

    def fit(panel: pd.DataFrame, **solver: Any) -> dict[str, Estimate]:
        built = model.from_formula(formula, panel, entity="entity", time="time", **options)
        results = built.fit(cov_type="freeman-weidner", **solver, **jackknife or {})
        # The paper's jackknife keeps the full-sample standard error, so one fit fills both rows.
        params = {name: results.params_uncorrected, f"{name} jackknife": results.params}
        return {
            row: Estimate(values["x"], results.bse["x"], converged=results.converged)
            for row, values in (params if jackknife else {name: results.params}).items()
        }

    return {name: fit}


def _report(theirs: published.Figures, runs: dict[str, Simulation]) -> str:
    blocks = []
    for part, run in runs.items():
        ours = run.table.reindex(list(theirs[part]))
        rows = []
        for name, figures in theirs[part].items():
            pairs = zip(published.COLUMNS, figures, strict=False)
            rows.append([name, *(_cell(key, ours.at[name, key], paper) for key, paper in pairs)])
        header = ["Estimator", *(HEADINGS[key] for key in published.COLUMNS)][: len(rows[0])]
        blocks += [_CAPTIONS.get(part, f"N = T = {part}") + ":", text_table(header, rows)]
    return "\n\n".join([*blocks, _LEGEND])


def _cell(measure: str, ours: float, theirs: float) -> str:
    printed = show(measure, theirs).replace(".0%", "%")  # the paper has whole percentages
    mark = " " if math.isnan(ours) or matches(measure, ours, theirs) else "*"
    return f"{show(measure, ours)}{mark} ({printed})"
