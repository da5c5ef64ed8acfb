"""Coverage with aggregate="keep": very unequal counts, empty cells, and errors that cells share."""

from functools import partial

import numpy as np
import pandas as pd

from panelhet import FixedEffects, GroupedFE, InteractiveFE, NeighborFE, SplitGroupedFE
from panelhet.simulation import Estimate
from panelhet.simulation.command import Part, Study
from tests.studies import tables

MODELS = {
    "Two-way": FixedEffects,
    "LS": InteractiveFE,
    "Grouped": GroupedFE,
    "Split": SplitGroupedFE,
    "Neighbor": NeighborFE,
}
TERMS = {"x": "varies in cells", "c": "constant in cells"}
_last_fits = {}


def sales(n, t, shared, rng):
    """y = x + c + h + e, where x and c hold h, and a cell shares this part of e's variance."""
    h = np.exp(-4 * (rng.random((n, 1)) - rng.random(t)) ** 2).ravel()
    sizes = 5 * rng.lognormal(0, 1, (n, 1)) * rng.lognormal(0, 0.5, (n, t))
    cell = np.repeat(np.arange(n * t), rng.poisson(sizes.ravel()) * (rng.random(n * t) > 0.1))
    of_x, of_c, of_error = rng.standard_normal((3, n * t))[:, cell]
    x, c = h[cell] + 0.5 * of_x + rng.standard_normal(len(cell)), h[cell] + of_c
    error = np.sqrt(shared) * of_error + np.sqrt(1 - shared) * rng.standard_normal(len(cell))
    columns = {"entity": cell // t, "time": cell % t, "x": x, "c": c}
    return pd.DataFrame(columns | {"y": x + c + h[cell] + error})


def estimate(model, term, panel):
    """Report one term. The other term's column then finds the same fit."""
    key = panel["y"].sum()
    if _last_fits.get(model, (None,))[0] != key:
        keys = {"entity": "entity", "time": "time", "aggregate": "keep"}
        _last_fits[model] = key, model.from_formula("y ~ x + c", panel, **keys).fit()
    results = _last_fits[model][1]
    interval = tuple(results.conf_int().loc[term])
    return Estimate(results.params[term], results.bse[term], interval, results.converged)


def report(runs):
    cells = {}
    for part, run in runs.items():
        for label, row in run.table.iterrows():
            name, _, term = label.partition(" | ")
            cells[f"{part}: {TERMS[term]}", name] = f"{row.rmse:.3f}, {row.coverage:.1%}"
    legend = "A cell has the RMSE, and the coverage of the default 95% interval."
    return f"{tables.cross_table('Panel, shared variance: regressor', cells)}\n\n{legend}"


SEVERAL_ROWS = Study(
    "several-rows",
    {
        f"{n} by {t}, {shared:.0%}": Part(
            partial(sales, n, t, shared),
            {
                f"{name} | {term}": partial(estimate, model, term)
                for name, model in MODELS.items()
                for term in TERMS
            },
            200,
            truth=1,
        )
        for n, t, shared in [(100, 24, 0.3), (200, 12, 0.05)]
    },
    report,
)
