"""A small panel with a staggered policy, for the tests of treatment effects."""

import numpy as np
import pandas as pd

from panelhet import TreatmentEffects

METHODS = {
    "shrinkage": {},
    "twoway": {},
    "interactive": {"n_factors": 1},
    "synthetic": {},
}


def staggered(n=30, t=10, starts=(2005, 2007, np.inf), seed=0):
    """Return parallel trends, a covariate x of slope 2, and an effect that grows by 1 a year."""
    rng = np.random.default_rng(seed)
    unit, period = np.divmod(np.arange(n * t), t)
    data = pd.DataFrame({"unit": unit, "year": 2000 + period, "region": unit % 2})
    data["first"] = np.resize(starts, n)[unit]
    data["d"] = (data["year"] >= data["first"]).astype(int)
    data["effect"] = (data["year"] - data["first"] + 1).clip(lower=0)
    data["x"], data["w"] = rng.normal(size=n * t), rng.uniform(0.5, 2, n * t)
    data["y"] = rng.normal(size=n)[unit] + rng.normal(size=t)[period] + data["effect"]
    data["y"] += 0.3 * rng.normal(size=n * t)
    data["yx"] = data["y"] + 2 * data["x"]
    return data


def model(data, formula="y ~ 1", method="twoway", **options):
    if "start" not in options:
        options.setdefault("treatment", "d")
    options = {"entity": "unit", "time": "year"} | METHODS[method] | options
    return TreatmentEffects.from_formula(formula, data, method=method, **options)
