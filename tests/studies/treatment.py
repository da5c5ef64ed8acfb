"""Treatment effects: accuracy and coverage on real outcomes, and on designs with a known h."""

from functools import partial

import numpy as np
import pandas as pd

from panelhet import TreatmentEffects
from panelhet.core.treatment import twoway
from panelhet.core.treatment.data import TreatmentData
from panelhet.core.treatment.impute import impute
from panelhet.simulation import Estimate
from panelhet.simulation.command import Part, Study
from tests.studies import tables
from tests.studies import treatment_panels as panels

METHODS = {"Two-way": "twoway", "Two factors": "interactive", "Synthetic": "synthetic"}
METHODS["Shrinkage"] = "shrinkage"


def fit(method, panel):
    options = {"entity": "entity", "time": "time", "start": "start", "method": method}
    if method == "interactive":
        options["n_factors"] = 2
    if "x" not in panel:
        return TreatmentEffects.from_formula("y ~ 1", panel, **options).fit(progress=False)
    model = TreatmentEffects.from_formula("y ~ x", panel, weights="weight", **options)
    return model.fit(cov_kwds={"groups": "cluster"}, progress=False)


def without_interval(method, panel):
    """Give the estimate alone, at a tenth of the cost. The panel is balanced."""
    y, entity, time = (panel[name].to_numpy() for name in ("y", "entity", "time"))
    treated = time >= panel["start"].to_numpy()
    steps, start = np.unique(time), np.bincount(entity[~treated])
    data = TreatmentData(
        y, np.empty((0, len(y))), None, entity, time, treated, entity, steps, start
    )
    if method == "twoway":
        found = twoway.impute(data, jackknife=False)
    else:
        found = impute(data, method, n_factors=2, jackknife=False)
    return found.errors[found.treated].mean()


def relative_errors(runs):
    rmse = pd.DataFrame({tuple(name.split(" | ")): run.table["rmse"] for name, run in runs.items()})
    ratios = (rmse / rmse.loc["Synthetic"]).drop("Synthetic").T
    means = np.exp(np.log(ratios).groupby(level=1, sort=False).mean())
    ratios = pd.concat([ratios, pd.concat({"Geometric mean": means})])
    cells = {
        (outcome, method): ", ".join(f"{ratio:.2f}" for ratio in both[method])
        for outcome, both in ratios.groupby(level=0, sort=False)
        for method in ratios
    }
    legend = (
        'A cell has the RMSE over that of ``"synthetic"``: on the simulated outcome, and then on '
        "the real one."
    )
    return f"{tables.cross_table('Outcome', cells)}\n\n{legend}"


ACCURACY = Study(
    "treatment-accuracy",
    {
        f"{name} | {kind}": Part(
            partial(panels.selected_policy, name, kind == "simulated"),
            {label: partial(without_interval, method) for label, method in METHODS.items()},
            200,
            truth=0,
        )
        for name in panels.OUTCOMES
        for kind in ("simulated", "real")
    },
    relative_errors,
)


def interval_and_test(panel):
    """Give the test an interval that holds the truth of zero unless it rejects."""
    results = fit("shrinkage", panel)
    pvalue = float(results.pretrend_test().pvalue)
    return {"ATT": results, "test": Estimate(pvalue, interval=(0.05 - pvalue, 1))}


def coverage_and_width(runs):
    draws = []
    for name, run in runs.items():
        effect, test = (run.draws[run.draws["estimator"] == row] for row in ("ATT", "test"))
        outcome, setting = name.split(" | ")
        half_width = (effect["upper"] - effect["lower"]) / 2 / run.table.loc["ATT", "rmse"]
        found = {
            "covered": effect["lower"] * effect["upper"] <= 0,
            "half_width": half_width,
            "rejected": test["lower"].to_numpy() > 0,
        }
        draws.append(pd.DataFrame(found).assign(Treated=setting, Outcome=outcome))
    texts = []
    for by in ("Treated", "Outcome"):
        cells = {}
        for label, rows in pd.concat(draws).groupby(by, sort=False):
            cells[label, "Coverage"] = f"{rows['covered'].mean():.1%}"
            cells[label, "Half-width in RMSEs"] = f"{rows['half_width'].median():.1f}"
            cells[label, "Pre-trend test rejects"] = f"{rows['rejected'].mean():.1%}"
        texts.append(tables.cross_table(by, cells))
    legend = (
        "The first table pools the outcomes, and the second the numbers treated. The half-width "
        "is a median, and the test is at the 5% level."
    )
    return "\n\n".join([*texts, legend])


SETTINGS = {
    "1": (1, False),
    "3, at once": (3, False),
    "3, staggered": (3, True),
    "10, at once": (10, False),
    "10, staggered": (10, True),
}
COVERAGE = Study(
    "treatment-coverage",
    {
        f"{name} | {label}": Part(
            partial(panels.fake_policy, name, *setting), {"fit": interval_and_test}, 40, "ATT", 0
        )
        for name in panels.OUTCOMES
        for label, setting in SETTINGS.items()
    },
    coverage_and_width,
)


def on_design(design, reps, truth=0, methods=METHODS):
    return Part(design, {name: partial(fit, METHODS[name]) for name in methods}, reps, "ATT", truth)


_YEARS = panels.castle_exposure()
DESIGNS = Study(
    "treatment-designs",
    {
        "Growing effect, 50 by 11": on_design(
            panels.growing_effect, 200, 0.1 * _YEARS[_YEARS > 0].mean()
        ),
        "``factors``, 1,000 by 20": on_design(partial(panels.wide, "factors", 1000, 20), 200),
        "Messy, 300 by 20": on_design(panels.messy, 100, methods=["Two-way", "Shrinkage"]),
    },
    tables.rmse_and_coverage,
)
_HARD = {
    "``sine``, 1,000 by 20": partial(panels.wide, "sine", 1000, 20),
    "``logit``, 1,000 by 20": partial(panels.wide, "logit", 1000, 20),
    "``logit``, 200 by 40": partial(panels.wide, "logit", 200, 40),
    "Late factor, 200 by 20": partial(panels.wide, "late factor", 200, 20),
    "All treated, 200 by 12": panels.all_treated,
    "One noisy treated, 50 by 20": panels.noisy_treated,
}
LIMITS = Study(
    "treatment-limits",
    {name: on_design(design, 100) for name, design in _HARD.items()},
    tables.rmse_and_coverage,
)
