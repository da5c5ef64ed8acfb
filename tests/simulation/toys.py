"""A design and estimators that take microseconds."""

import numpy as np

from panelhet.simulation import Design, Estimate, simulate

DESIGN = Design.named("uniform", n_entities=6, n_periods=5)


def slope(panel):
    x, y = panel["x"].to_numpy(), panel["y"].to_numpy()
    value = x @ y / (x @ x)
    return Estimate(value, np.std(y - value * x) / np.sqrt(x @ x))


def fragile(panel):
    if panel["y"].iloc[0] > 1:
        raise np.linalg.LinAlgError("singular")
    return {"first": slope(panel[:15]), "second": slope(panel[15:])}


ESTIMATORS = {"slope": slope, "halves": fragile}


def run(reps=20, design=DESIGN, estimators=ESTIMATORS, **options):
    return simulate(design, estimators, reps, progress=False, **options)
