"""A lagged outcome: its coefficient and the long-run effect, with the dynamic correction."""

import numpy as np
import pandas as pd

from panelhet import InteractiveFE
from panelhet.simulation import Estimate
from panelhet.simulation.catalog import autoregress
from panelhet.simulation.command import Part, Study
from tests.studies import tables

SLOPE, BURN_IN = 0.3, 200


def draw(rng, n, t, n_factors, lags, *, late=0.0, serial=0.0):
    """y = Σ ρ·lag(y) + .3x + a + λf' + e and x = λf'/2 + u, for factors with an AR(1) of .5.

    Half of the entities enter ``late``, which leaves that share of the cells empty. The errors are
    an AR(1) of coefficient ``serial``.
    """
    shape = n, BURN_IN + t
    factors = autoregress(rng.standard_normal((n_factors, shape[1])), 0.5)
    h = rng.standard_normal((n, n_factors)) @ factors
    x = h / 2 + rng.standard_normal(shape)
    y = (
        SLOPE * x
        + rng.standard_normal((n, 1))
        + h
        + autoregress(rng.standard_normal(shape), serial)
    )
    for period in range(len(lags), shape[1]):
        y[:, period] += y[:, period - len(lags) : period] @ lags[::-1]
    entity, time = np.indices((n, t))
    entry = rng.uniform(2 * late - 0.2, 2 * late + 0.2, (n, 1)) * t * (entity % 2) * (late > 0)
    columns = {"entity": entity, "time": time, "y": y[:, -t:], "x": x[:, -t:]}
    columns |= {f"y{lag}": y[:, -t - lag : -lag] for lag in range(1, len(lags) + 1)}
    return pd.DataFrame({name: values[time + 0.5 >= entry] for name, values in columns.items()})


def part(n, t, n_factors, *lags, **more):
    """Every row is an error from the truth: of the sum of the lags, or of the long-run effect."""
    names = [f"y{lag + 1}" for lag in range(len(lags))]

    def fit(panel):
        formula = " + ".join(["y ~ x", *names])
        model = InteractiveFE.from_formula(formula, panel, entity="entity", time="time")
        results, truth = model.fit(bias_correction="dynamic"), sum(lags)
        total = results.t_test(" + ".join(names))
        interval = tuple(total.conf_int()[0] - truth)
        effect, long_truth = results.long_run().loc["x"], SLOPE / (1 - truth)
        long_interval = effect.lower - long_truth, effect.upper - long_truth
        return {
            "Uncorrected": results.params_uncorrected[names].sum() - truth,
            "Lag": Estimate(
                total.effect.item() - truth, total.sd.item(), interval, results.converged
            ),
            # Where the lags reach 1 there is no estimate, and the interval is the whole line.
            "Long run": Estimate(
                np.nan_to_num(effect.estimate, nan=1e9) - long_truth, 1, long_interval
            ),
            "Right count": float(results.n_factors == n_factors),
            "No root": float(not results.converged),
            "Serial": float("are serially correlated" in " ".join(str(results.summary()).split())),
        }

    return Part(lambda rng: draw(rng, n, t, n_factors, lags, **more), {"LS": fit}, 500, truth=0.0)


def report(runs):
    cells = {}
    for name, run in runs.items():
        table, long_run = run.table, run.draws.query("estimator == 'Long run'")["estimate"]
        cells[name, "Uncorrected"] = f"{table.bias['Uncorrected']:.3f}"
        cells[name, "Lag"] = f"{table.bias['Lag']:z.3f}, {table.coverage['Lag']:.1%}"
        cells[name, "Long run"] = f"{long_run.median():.3f}, {table.coverage['Long run']:.1%}"
        cells |= {(name, row): f"{table.bias[row]:.0%}" for row in ("Right count", "No root")}
        cells[name, "Serial"] = f"{table.bias['Serial']:.1%}"
    legend = (
        "The first two columns have the bias in the sum of the lags, before and after the dynamic "
        "correction, with the factors that parallel analysis chose. The long-run effect, "
        "0.3/(1 − ρ), is a ratio without a finite mean, so it has its median bias. Beside each is "
        "the coverage of the 95% interval. The last three columns are shares of the panels, the "
        "last with a warning of serial correlation. A fit without a root is in the figures, and "
        "counts as not converged."
    )
    return f"{tables.cross_table('N, T, factors, ρ', cells)}\n\n{legend}"


DYNAMIC = Study(
    "dynamic",
    {
        "120, 9, 0, 0.5": part(120, 9, 0, 0.5),
        "120, 25, 0, 0.9": part(120, 25, 0, 0.9),
        "120, 25, 2, 0.5": part(120, 25, 2, 0.5),
        "120, 40, 2, 0.9": part(120, 40, 2, 0.9),
        "500, 15, 1, 0.5": part(500, 15, 1, 0.5),
        "120, 25, 2, 0.5 and 0.2": part(120, 25, 2, 0.5, 0.2),
        "120, 25, 1, 0.5, late entry": part(120, 25, 1, 0.5, late=0.2),
        "120, 25, 0, 0.98": part(120, 25, 0, 0.98),
        "120, 25, 0, 0.5, serial errors": part(120, 25, 0, 0.5, serial=0.3),
    },
    report,
)
