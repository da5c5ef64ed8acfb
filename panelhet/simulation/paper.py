"""The three simulation tables of Freeman and Weidner (2023), and our figures beside theirs.

"Linear panel regressions with two-way unobserved heterogeneity", Journal of Econometrics 237(1),
105498. Each published figure is from 10,000 replications.
"""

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
from panelhet.simulation.command import Part, Study
from panelhet.simulation.design import Design
from panelhet.simulation.printing import HEADINGS, show, text_table
from panelhet.simulation.replication import Estimate
from panelhet.simulation.results import Simulation

Estimators = dict[str, Callable[..., dict[str, Estimate]]]
# Published figures, by part and estimator. A row has the first few of `COLUMNS`.
Figures = dict[str, dict[str, tuple[float, ...]]]
COLUMNS = ["bias", "sd", "mean_se", "cdf", "coverage", "mc_cover"]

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


def _side_by_side(parts: list[str], rows: dict[str, list[tuple[float, float]]]) -> Figures:
    return {part: {row: cells[k] for row, cells in rows.items()} for k, part in enumerate(parts)}


MAIN: Figures = {
    "100": {
        "OLS": (0.6025, 0.0094, 0.0080, 0.00, 0.00, 0.00),
        "Fixed effects": (0.5165, 0.0095, 0.0087, 0.00, 0.00, 0.00),
        "LS 5": (0.0418, 0.0114, 0.0105, 0.00, 0.04, 0.00),
        "LS 20": (0.0158, 0.0147, 0.0110, 0.14, 0.64, 0.28),
        "LS 50": (0.0129, 0.0316, 0.0135, 0.34, 0.56, 0.68),
        "LS 5 jackknife": (-0.4216, 0.0317, 0.0105, 1.00, 0.00, 0.00),
        "LS 20 jackknife": (-0.0080, 0.0282, 0.0110, 0.61, 0.54, 0.78),
        "LS 50 jackknife": (-0.0042, 0.0795, 0.0135, 0.52, 0.26, 0.96),
        "Grouped": (0.0027, 0.0176, 0.0179, 0.44, 0.95, 0.88),
        "Grouped jackknife": (0.0009, 0.0321, 0.0179, 0.49, 0.73, 0.98),
        "Split": (0.0204, 0.0184, 0.0126, 0.13, 0.59, 0.27),
    }
}

SIZES = _side_by_side(
    ["20", "40", "80", "160"],
    {
        "LS p=1/4": [(0.4461, 0.0983), (0.2782, 0.0405), (0.2696, 0.0194), (0.1609, 0.0097)],
        "LS p=3/8": [(0.3546, 0.1245), (0.1748, 0.0388), (0.0860, 0.0159), (0.0177, 0.0067)],
        "LS p=9/20": [(0.2763, 0.1411), (0.1077, 0.0386), (0.0320, 0.0158), (0.0122, 0.0071)],
        "Grouped": [(0.2690, 0.1525), (0.0064, 0.0545), (0.0045, 0.0224), (0.0008, 0.0110)],
        "Grouped jackknife": [
            (0.2458, 0.2225),
            (0.0334, 0.0942),
            (0.0023, 0.0406),
            (0.0004, 0.0201),
        ],
        "Split": [(0.3829, 0.1200), (0.1524, 0.0657), (0.0249, 0.0237), (0.0036, 0.0111)],
    },
)

LAGGED = _side_by_side(
    ["without-lag", "with-lag"],
    {
        "OLS": [(0.9388, 0.0347), (0.5625, 0.0102)],
        "Fixed effects": [(0.4967, 0.0322), (0.5109, 0.0096)],
        "LS 10": [(-0.0600, 0.0134), (0.0191, 0.0124)],
        "LS 20": [(-0.1445, 0.0134), (0.0154, 0.0150)],
        "LS 40": [(-0.2280, 0.0172), (-0.0384, 0.0831)],
        "LS 10 jackknife": [(-0.1968, 0.0249), (-0.0380, 0.0229)],
        "LS 20 jackknife": [(-0.2696, 0.0255), (-0.0089, 0.0286)],
        "LS 40 jackknife": [(-0.3296, 0.0401), (-0.0582, 0.2418)],
        "Grouped": [(-0.0354, 0.0248), (0.0181, 0.0193)],
        "Grouped jackknife": [(-0.0139, 0.0442), (0.0157, 0.0343)],
    },
)


def main_table(as_printed: bool) -> Study:
    part = Part(_design(as_printed), _all_estimators("x", [5, 20, 50]) | _split(100), 10_000)
    return _study("main", as_printed, {"100": part}, MAIN)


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
    return _study("sizes", as_printed, parts, SIZES)


def lagged_table(as_printed: bool) -> Study:
    parts = {
        name: Part(_design(as_printed, lag=0.5), _all_estimators(terms, [10, 20, 40]), 2000)
        for name, terms in [("without-lag", "x"), ("with-lag", "x + y_lag")]
    }
    return _study("lagged", as_printed, parts, LAGGED)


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


def _study(name: str, as_printed: bool, parts: dict[str, Part], theirs: Figures) -> Study:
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


def _report(theirs: Figures, runs: dict[str, Simulation]) -> str:
    blocks = []
    for part, run in runs.items():
        ours = run.table.reindex(list(theirs[part]))
        rows = []
        for name, figures in theirs[part].items():
            pairs = zip(COLUMNS, figures, strict=False)
            rows.append([name, *(_cell(key, ours.at[name, key], paper) for key, paper in pairs)])
        header = ["Estimator", *(HEADINGS[key] for key in COLUMNS)][: len(rows[0])]
        blocks += [_CAPTIONS.get(part, f"N = T = {part}") + ":", text_table(header, rows)]
    return "\n\n".join([*blocks, _LEGEND])


def _cell(measure: str, ours: float, theirs: float) -> str:
    printed = show(measure, theirs).replace(".0%", "%")  # the paper has whole percentages
    mark = " " if math.isnan(ours) or matches(measure, ours, theirs) else "*"
    return f"{show(measure, ours)}{mark} ({printed})"
