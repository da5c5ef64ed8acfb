"""Bias, RMSE and default coverage: across designs, across shapes, and with missing cells."""

import numpy as np
import pandas as pd

from panelhet.simulation import Design
from panelhet.simulation.catalog import NAMED_DESIGNS, kernel, normal, serial_noise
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


def long_tailed(rng, n_entities=80, n_periods=40):
    """Draw a wave in skewed types, with t errors whose scale differs by entity."""
    alpha, gamma = rng.beta(2, 5, (n_entities, 1)), rng.beta(2, 2, (1, n_periods))
    h = 2 * np.sin(7 * alpha * gamma + 3 * gamma)
    scale = rng.lognormal(0, 0.4, alpha.shape)
    x = 0.5 * h**2 + h + rng.standard_normal(h.shape)
    return long_frame(y=x + h + 0.8 * scale * rng.standard_t(5, h.shape), x=x)


def spells(rng, length=15):
    """Draw `factors` at 300 by 40, with each entity seen for one spell."""
    panel = Design.named("factors", n_entities=300, n_periods=40).draw(rng)
    since = panel["time"] - rng.integers(40 - length + 1, size=300)[panel["entity"]]
    return panel[since.between(0, length - 1)]


def sized(design, n, t, **changes):
    return Design.named(design, n_entities=n, n_periods=t, **changes)


def part(design, names, formula="y ~ x", reps=REPS):
    return Part(design, by_default(names, formula), reps, truth=1)


MAIN = ["LS", "Grouped", "Neighbor"]
EVERY = ["Fixed effects", "CCE", "LS", "Split", "Grouped", "Grouped jackknife", "Neighbor"]
SIZES = [(1000, 10), (1000, 20), (2088, 48), (400, 30), (30, 400), (40, 40)]

DESIGNS = Study(
    "designs",
    {name: part(Design.named(name), EVERY) for name in NAMED_DESIGNS},
    tables.rmse_and_coverage,
)
SHAPES = Study(
    "shapes",
    {
        **{f"uniform, {n} by {t}": part(sized("uniform", n, t), MAIN) for n, t in SIZES},
        "normal, 50 by 30": part(sized("normal", 50, 30), MAIN),
        **{
            f"No h, {n} by {t}{label}": part(
                Design(flat, n_entities=n, n_periods=t, noise=noise), MAIN
            )
            for n, t in [(30, 24), (50, 25)]
            for label, noise in [("", normal), (", AR(1)", serial_noise)]
        },
        "Staggered dummy, 50 by 40": part(staggered, MAIN),
        "Three regressors, 60 by 60": part(
            sized("uniform", 60, 60, n_regressors=3), MAIN, "y ~ x + x2 + x3"
        ),
        "Long tails, 80 by 40": part(long_tailed, MAIN),
    },
    tables.rmse_and_coverage,
)
GAPS = Study(
    "gaps",
    {
        "20% missing at random": part(Design.named("uniform", missing=0.2), MAIN[1:]),
        "20% by entry and exit": part(
            Design.named("uniform", missing=0.2, missing_pattern="entry-exit"), MAIN[1:]
        ),
        "Weighted cell means": part(weighted, MAIN[1:]),
    },
    tables.rmse_and_coverage,
)
SPELLS = Study(
    "spells", {"15-period spells": part(spells, ["LS 4"], reps=300)}, tables.bias_and_coverage
)
