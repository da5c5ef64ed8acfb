"""Instruments, intervals that allow for weak factors, and Hausman's test."""

from functools import partial

from panelhet import hausman
from panelhet.simulation import Design, Estimate
from panelhet.simulation.catalog import NAMED_DESIGNS, serial_noise
from panelhet.simulation.command import Part, Study
from tests.studies import tables
from tests.studies.accuracy import REPS, flat, part, sized
from tests.studies.estimators import RECIPES


def endogenous(design, rng):
    """Make the design's regressor the instrument z, of an x that shares a shock with the error."""
    panel = design.draw(rng)
    shock = rng.standard_normal(len(panel))
    x = 0.7 * panel["x"] + shock
    return panel.assign(z=panel["x"], x=x, y=panel["y"] - panel["x"] + x + 0.8 * shock)


INSTRUMENTS = Study(
    "instruments",
    {
        f"{name}, {n} by {t}": part(
            partial(endogenous, sized(name, n, t)),
            ["Fixed effects", "CCE", "LS", "Grouped", "Neighbor"],
            "y ~ [x ~ z]",
        )
        for name, n, t in [("uniform", 100, 100), ("factors", 50, 30)]
    },
    tables.bias_and_coverage,
)


def three_intervals(panel):
    results = RECIPES["LS"].fit(panel)
    rows = {"Usual": results}
    for label, n_weak in [("All factors weak", None), ("``n_weak=1``", 1)]:
        row = results.weak_factor_interval(n_weak).loc["x"]
        rows[label] = Estimate(row["estimate"], row["std_error"], (row["lower"], row["upper"]))
    return rows


def coverage_and_width(runs):
    cells = {}
    for name, run in runs.items():
        widths = (run.draws["upper"] - run.draws["lower"]).groupby(run.draws["estimator"]).mean()
        for label, row in run.table.iterrows():
            cells[name, label] = f"{row.coverage:.1%}, {widths[label]:.3f}"
    legend = "A cell has the coverage of the 95% interval, and its mean width."
    return f"{tables.cross_table('Panel', cells)}\n\n{legend}"


WEAK_FACTORS = Study(
    "weak-factors",
    {name: Part(Design.named(name), {"LS": three_intervals}, REPS) for name in NAMED_DESIGNS},
    coverage_and_width,
)


def against_two_way_effects(panel):
    """Give each test an interval that holds the truth of zero unless the test rejects."""
    restricted, rows = RECIPES["Fixed effects"].fit(panel), {}
    for name in ("LS", "Grouped", "Neighbor"):
        pvalue = float(hausman(restricted, RECIPES[name].fit(panel)).pvalue)
        rows[name] = Estimate(pvalue, interval=(0.05 - pvalue, 1))
    return rows


HAUSMAN = Study(
    "hausman",
    {
        name: Part(design, {"tests": against_two_way_effects}, 1000, truth=0)
        for name, design in {
            "No h": Design(flat, n_entities=50, n_periods=25),
            "No h, AR(1)": Design(flat, n_entities=50, n_periods=25, noise=serial_noise),
            "uniform": sized("uniform", 50, 25),
        }.items()
    },
    tables.rejections,
)
