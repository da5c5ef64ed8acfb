"""Bias, RMSE and default coverage: across designs, across shapes, and with missing cells."""

import numpy as np
import pandas as pd

from panelhet.simulation import Design
from panelhet.simulation.catalog import NAMED_DESIGNS, kernel
from panelhet.simulation.command import Part, Study
from tests.studies import tables
from tests.studies.estimators import by_default

REPS = 500


def long_frame(**grids):
    entity, time = np.indices(grids["y"].shape)
    grids = {"entity": entity, "time": time} | grids
    return pd.DataFrame({name: grid.ravel() for name, grid in grids.items()})


def weighted(rng, n=100):
    """Draw `uniform` as means of 1 + Poisson(size) sales a cell, weighted by that count.

    Entities' sizes are uniform on (1, 9). The error's variance is 6 over the count.
    """
    h = kernel(rng.random((n, 1)), rng.random((1, n)))
    count = 1 + rng.poisson(rng.uniform(1, 9, (n, 1)), (n, n))
    x = h + rng.standard_normal((n, n))
    return long_frame(y=x + h + rng.standard_normal((n, n)) * np.sqrt(6 / count), x=x, weight=count)


def staggered(rng, n_entities=50, n_periods=40):
    """Draw `uniform` with a treatment dummy for x. Entities with a high α start late, or never."""
    alpha = rng.random((n_entities, 1))
    h = kernel(alpha, rng.random((1, n_periods)))
    start = n_periods * (0.2 + 0.6 * alpha + 0.4 * rng.random(alpha.shape))
    x = (np.arange(n_periods) >= start).astype(float)
    return long_frame(y=x + h + rng.standard_normal(h.shape), x=x)


def flat(alpha, gamma):
    return 0 * alpha * gamma


def missing_parts():
    estimators = by_default(["Grouped", "Grouped jackknife", "Split", "Neighbor"])
    parts = {
        pattern: Part(
            Design.named("uniform", missing=0.2, missing_pattern=pattern), estimators, REPS
        )
        for pattern in ("random", "entry-exit")
    }
    return parts | {"weighted": Part(weighted, by_default(["LS"]) | estimators, REPS, truth=1)}


def choosing_parts():
    names = ["Fixed effects", "LS", "Grouped", "Grouped jackknife", "Grouped, joint proxies"]
    names += ["Split", "Neighbor", "Neighbor jackknife", "CCE pooled"]
    more = {"normal": ["Neighbor, 20 proxies", "Neighbor jackknife, 20 proxies"]}
    return {
        design: Part(Design.named(design), by_default(names + more.get(design, [])), REPS)
        for design in NAMED_DESIGNS
    }


def shapes_parts():
    names = ["LS", "Grouped", "Grouped, joint proxies", "Neighbor", "Neighbor, factor proxies"]
    parts = {
        f"{n}-by-{t}": Part(
            Design.named("uniform", n_entities=n, n_periods=t), by_default(names), REPS
        )
        for n, t in [(40, 40), (400, 30)]
    }
    three = by_default(names, "y ~ x + x2 + x3")
    return parts | {
        "three-regressors": Part(Design.named("uniform", n_regressors=3), three, REPS),
        "no-heterogeneity": Part(
            Design(flat, n_entities=30, n_periods=24), by_default(names), REPS
        ),
        "staggered": Part(staggered, by_default(names), REPS, truth=1),
    }


MISSING = Study("missing", missing_parts(), tables.measures)
CHOOSING = Study("choosing", choosing_parts(), tables.rmse_and_coverage)
SHAPES = Study("shapes", shapes_parts(), tables.rmse_and_coverage)
