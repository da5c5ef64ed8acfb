"""Five million sales in 2,088 by 48 cells, beside pyfixest's two-way fit to the same rows."""

from functools import partial

import numpy as np
import pandas as pd

from panelhet import CCE, FixedEffects, GroupedFE, InteractiveFE, NeighborFE
from tests.benchmarks.timing import best_time, peak_in_frames, show

FORMULA = "y ~ x0 + x1 + x2 + x3 + x4"


def sales(n_rows=5_000_000, n=2088, t=48):
    """Return rows in no order. Regions' sizes are log-normal, so that some cells are empty."""
    rng = np.random.default_rng(0)
    alpha, gamma, sizes = rng.random(n), rng.random(t), rng.lognormal(size=n)
    entity, time = rng.choice(n, n_rows, p=sizes / sizes.sum()), rng.integers(t, size=n_rows)
    h = np.exp(-8 * (alpha[entity] - gamma[time]) ** 2)
    x = {f"x{k}": h + rng.standard_normal(n_rows) for k in range(5)}
    y = x["x0"] + h + rng.standard_normal(n_rows)
    return pd.DataFrame({"entity": entity, "time": time, "y": y} | x)


def ours(model, frame):
    keys = {"entity": "entity", "time": "time", "aggregate": "keep"}
    return model.from_formula(FORMULA, frame, **keys).fit().params["x0"]


def theirs(frame):
    import pyfixest

    return pyfixest.feols(f"{FORMULA} | entity + time", frame, {"CRV1": "entity"}).coef()["x0"]


def several_rows():
    frame = sales()
    theirs(frame[:50_000])  # the first call compiles
    unit = best_time(partial(theirs, frame), least=2)
    yield "5 million rows", "Time", "Over pyfixest's", "Peak memory, in frames"
    yield "pyfixest, two-way", show(unit.seconds), "1.00", ""
    for model in (FixedEffects, InteractiveFE, GroupedFE, NeighborFE, CCE):
        call = partial(ours, model, frame)
        seconds, peak = best_time(call).seconds, peak_in_frames(call, frame)
        yield model.__name__, show(seconds), f"{seconds / unit.seconds:.2f}", f"{peak:.1f}"
