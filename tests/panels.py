"""Small simulated panels, and plain versions of the algebra to check the package against."""

import numpy as np
import pandas as pd

from panelhet import CCE, GroupedFE, InteractiveFE, NeighborFE, SplitGroupedFE

MODELS = [InteractiveFE, GroupedFE, SplitGroupedFE, NeighborFE, CCE]
SHAPES = ["balanced", "entity weights", "gaps", "gaps and weights"]


def make_panel(shape="balanced", n=30, t=24, seed=0):
    rng = np.random.default_rng(seed)
    alpha, gamma = rng.random((n, 1)), rng.random(t)
    h = 4 * np.exp(-8 * (alpha - gamma) ** 2) + 2 * alpha + gamma
    x, z, error = rng.standard_normal((3, n, t))
    entity, time = np.indices((n, t))
    weights = np.ones((n, t))
    if shape == "entity weights":
        weights = weights * rng.uniform(0.3, 3, (n, 1))
    if shape == "gaps and weights":
        weights = rng.uniform(0.3, 3, (n, t))
    x = x + h
    columns = {"entity": entity, "time": time, "x": x, "z": z, "w": weights}
    columns |= {"y": x - 0.5 * z + h + 0.5 * error, "region": entity % 10, "era": time // 2}
    frame = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    return frame[rng.random(n * t) > 0.1] if "gaps" in shape else frame


def build(model, frame, formula="y ~ x + z", **options):
    if "w" in frame and (frame["w"] != 1).any():
        options.setdefault("weights", "w")
    if model is InteractiveFE:
        options.setdefault("n_factors", 2)
    return model.from_formula(formula, frame, entity="entity", time="time", **options)


def dummies(*keys):
    codes = pd.MultiIndex.from_arrays([np.asarray(key) for key in keys]).factorize()[0]
    return np.eye(codes.max() + 1)[codes]


def annihilator(columns):
    basis, values, _ = np.linalg.svd(columns, full_matrices=False)
    basis = basis[:, values > 1e-10 * values.max(initial=0)]
    return np.eye(len(columns)) - basis @ basis.T


def inverse_root(matrix):
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-9
    return vectors[:, kept] / np.sqrt(values[kept]) @ vectors[:, kept].T


def as_grid(frame, column):
    return frame.pivot(index="entity", columns="time", values=column).to_numpy()


def assert_same_fit(first, second, rtol=1e-7):
    np.testing.assert_allclose(first.params, second.params, rtol=rtol)
    np.testing.assert_allclose(first.bse, second.bse, rtol=rtol)
