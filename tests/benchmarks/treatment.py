"""Treatment effects on a staggered panel: beside other libraries, and as the entities grow."""

from functools import partial

import numpy as np
import pandas as pd

from panelhet import TreatmentEffects
from panelhet.simulation.catalog import autoregress
from tests.benchmarks.timing import best_time, peak_in_frames, show

METHODS = {
    "shrinkage": {},
    "twoway": {},
    "interactive": {"n_factors": 2},
    "synthetic": {},
}


def staggered(n, t=40):
    """Return two factors, AR(1) noise and an effect of 1. Half are treated, in five cohorts."""
    rng = np.random.default_rng(0)
    start = rng.choice([20, 24, 28, 32, 36], n) * (rng.random(n) < 0.5)
    factors = rng.normal(size=(n, 2)) @ autoregress(rng.normal(size=(2, t)), 0.8)
    y = factors + rng.normal(size=(n, 1)) + autoregress(rng.normal(size=(n, t)), 0.4)
    entity, time = np.divmod(np.arange(n * t), t)
    d = 1 * ((start[entity] > 0) & (time >= start[entity]))
    columns = {"entity": entity, "time": time, "start": start[entity], "d": d}
    return pd.DataFrame(columns | {"y": y.ravel() + d})


def ours(frame, method, cov_type="jackknife"):
    keys = {"entity": "entity", "time": "time", "treatment": "d"}
    model = TreatmentEffects.from_formula("y ~ 1", frame, **keys, method=method, **METHODS[method])
    results = model.fit(cov_type, progress=False)
    results.conf_int()
    return results.params["ATT"]


def policy():
    from diff_diff import ImputationDiD
    from mlsynth import SDID
    from pyfector import fect

    frame = staggered(1000)

    def sdid():
        columns = {"outcome": "y", "treat": "d", "unitid": "entity", "time": "time"}
        return SDID({"df": frame, **columns, "B": 0, "display_graphs": False}).fit().effects.att

    def cross_validated():
        return fect(frame, "y", "d", ("entity", "time"), r=(0, 5), n_jobs=1, seed=0).att_avg

    def imputation():
        return ImputationDiD().fit(frame, "y", "entity", "time", "start").overall_att

    own = partial(partial, ours, frame)
    # Each row names the call of ours that it is compared with.
    calls = {
        "shrinkage": (own("shrinkage"), "Yes", None),
        "synthetic": (own("synthetic"), "Yes", None),
        "interactive, 2 factors": (own("interactive"), "Yes", None),
        "mlsynth, SDID": (sdid, "No", "shrinkage"),
        "pyfector, 0 to 5 factors by cross-validation": (cross_validated, "No", "shrinkage"),
        "twoway": (own("twoway"), "Yes", None),
        'twoway, ``cov_type="cluster"``': (own("twoway", "cluster"), "Yes", None),
        "diff-diff, imputation": (imputation, "Yes", "twoway"),
    }
    found = {name: best_time(call) for name, (call, _, _) in calls.items()}
    for _ in range(3):  # the quick calls take turns, so that a busy spell does not decide
        for name in [name for name in calls if found[name].seconds < 0.15]:
            found[name] = min(found[name], best_time(calls[name][0]), key=lambda t: t.seconds)
    yield "Staggered, 1,000 by 40", "Interval", "ATT", "Time", "Over ours"
    for name, (_, interval, rival) in calls.items():
        own_time = found[name].seconds
        ratio = f"{own_time / found[rival].seconds:.1f} × {rival}" if rival else ""
        yield name, interval, f"{found[name].beta:.4f}", show(own_time), ratio


def policy_scaling():
    yield "Entities, by 40 periods", *METHODS
    for n in (10_000, 100_000):
        frame = staggered(n)
        calls = [partial(ours, frame, method) for method in METHODS]
        cells = (f"{show(best_time(c).seconds)}, {peak_in_frames(c, frame):.1f}" for c in calls)
        yield f"{n:,}", *cells
