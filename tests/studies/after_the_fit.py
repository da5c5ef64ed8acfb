"""Impulse responses, the test of over-identification, and intervals for weak instruments."""

from functools import partial

import numpy as np
import pandas as pd

from panelhet import FixedEffects, GroupedFE, InteractiveFE, NeighborFE
from panelhet.simulation import Estimate
from panelhet.simulation.catalog import autoregress
from panelhet.simulation.command import Part, Study
from tests.studies import tables

KEYS = {"entity": "entity", "time": "time"}
EFFECTS = [0.4, 0.3, 0.15, 0.1, 0.05]  # on the change in y, by lag; they sum to 1


def heterogeneity(rng, kind, n, t):
    """Return h: none, two persistent factors, or a smooth function of two types."""
    if kind == "smooth":
        return 3 * np.exp(-8 * (rng.random((n, 1)) - rng.random(t)) ** 2)
    n_factors = 2 * (kind == "two factors")
    return rng.standard_normal((n, n_factors)) @ autoregress(rng.normal(size=(n_factors, t)), 0.5)


def frame(**columns):
    entity, time = np.indices(columns["y"].shape)
    return pd.DataFrame(
        {k: v.ravel() for k, v in (columns | {"entity": entity, "time": time}).items()}
    )


def growth_panel(kind, rng):
    """diff(y) = Σ b·lag(x) + h + e and x = h + u, at 100 by 50."""
    h = heterogeneity(rng, kind, 100, 60)
    x = h + rng.standard_normal(h.shape)
    growth = sum(b * np.roll(x, lag, axis=1) for lag, b in enumerate(EFFECTS))
    y = (growth + h + rng.standard_normal(h.shape)).cumsum(axis=1)
    return frame(y=y[:, 10:], x=x[:, 10:])


def at_horizon_five(model, panel):
    lags = model.from_formula("diff(y) ~ lag(x, range(0, 6))", panel, **KEYS).fit()
    row = lags.impulse_response("x", 5, cumulative=True).loc[5]
    return Estimate(row.estimate, row.std_error, (row.lower, row.upper), lags.converged)


def projection(panel):
    return InteractiveFE.from_formula("I(lag(y, -5) - lag(y)) ~ x", panel, **KEYS).fit()


RESPONSES = Study(
    "responses",
    {
        kind: Part(
            partial(growth_panel, kind),
            {
                "LS": partial(at_horizon_five, InteractiveFE),
                "Grouped": partial(at_horizon_five, GroupedFE),
                "Neighbor": partial(at_horizon_five, NeighborFE),
                "LS, local projection": projection,
            },
            150,
            truth=1,
        )
        for kind in ("none", "two factors", "smooth")
    },
    tables.bias_and_coverage,
)


def instrumented_panel(kind, n, t, n_instruments, strength, rng, leak=0.0):
    """y = x + h + e, where x shares a shock with e, and x and the instruments hold h.

    The errors are an AR(1) of .3 whose variance differs by entity. ``strength`` is about the
    first-stage F less 1, and ``leak`` is the direct effect of the first instrument on y.
    """
    h = heterogeneity(rng, kind, n, t)
    noise = rng.standard_normal((n_instruments, n, t))
    scale = rng.uniform(0.6, 1.4, (n, 1))
    shock, other = (scale * autoregress(rng.standard_normal((n, t)), 0.3) for _ in range(2))
    x = np.sqrt(1.6 * strength / (n * t)) * noise.sum(axis=0) + h + shock
    y = x + h + 0.8 * shock + 0.6 * other + leak * noise[0]
    return frame(y=y, x=x, **{f"z{k}": z + h / 2 for k, z in enumerate(noise)})


def instrumented_fit(model, panel):
    instruments = " + ".join(panel.filter(like="z"))
    return model(f"y ~ [x ~ {instruments}]", panel, **KEYS).fit()


def j_test(model, panel):
    """Give the test an interval that holds the truth of zero unless the test rejects."""
    results = instrumented_fit(model, panel)
    pvalue = results.overidentification_test().pvalue
    return Estimate(pvalue, interval=(0.05 - pvalue, 1), converged=results.converged)


def models_for(kind):
    if kind == "none":
        return {"Fixed effects": FixedEffects.from_formula}
    return {
        "LS (2)": partial(InteractiveFE.from_formula, n_factors=2),
        "Grouped": partial(GroupedFE.from_formula, n_factors=2, n_proxies=2),
        "Neighbor": partial(NeighborFE.from_formula, n_factors=2),
    }


OVERIDENTIFICATION = Study(
    "overidentification",
    {
        f"{kind}, {n} by {t}, {count} instruments{', one invalid' * (leak > 0)}": Part(
            partial(instrumented_panel, kind, n, t, count, 100, leak=leak),
            {name: partial(j_test, model) for name, model in models_for(kind).items()},
            reps,
            truth=0,
        )
        for kind, n, t, count, leak, reps in [
            ("none", 200, 15, 3, 0, 500),
            ("none", 25, 25, 6, 0, 500),
            ("two factors", 60, 25, 3, 0, 300),
            ("two factors", 60, 25, 3, 0.15, 50),
        ]
    },
    tables.rejections,
)


def both_intervals(model, panel):
    """The row of the robust set has the first-stage F, and an interval that holds 1 if it does."""
    results = instrumented_fit(model, panel)
    if results.n_factors:  # one fit in place of 50
        covers = model("I(y - x) ~ z0", panel, **KEYS).fit().pvalues["z0"] > 0.05
    else:
        found = results.weak_instrument_interval()
        covers = ((found.lower <= 1) & (found.upper >= 1)).any()
    robust = Estimate(results.first_stage.f_statistic.item(), interval=(0, 2 * covers))
    return {"Usual": results, "Robust": robust}


def coverages(runs):
    cells = {}
    for name, run in runs.items():
        cells[name, "Mean F"] = f"{1 + run.table.bias['Robust']:.1f}"
        cells |= {(name, row): f"{run.table.coverage[row]:.1%}" for row in ("Usual", "Robust")}
    legend = (
        "The coverage of the usual 95% interval and of ``weak_instrument_interval``. To save time, "
        "the rows with factors run only the test that defines that set, at the true coefficient."
    )
    return f"{tables.cross_table('Estimator, h, instruments', cells)}\n\n{legend}"


WEAK_INSTRUMENTS = Study(
    "weak-instruments",
    {
        f"{name}, {kind}, {count}": Part(
            partial(instrumented_panel, kind, 60, 25, count, 1),
            {name: partial(both_intervals, models_for(kind)[name])},
            reps,
            truth=1,
        )
        for name, kind, count, reps in [
            ("Fixed effects", "none", 1, 300),
            ("Fixed effects", "none", 4, 300),
            ("LS (2)", "two factors", 1, 300),
            ("Grouped", "two factors", 1, 300),
        ]
    },
    coverages,
)
