"""The matching estimators' default standard errors, against stored values and dense algebra.

The dense versions take only the matches and the least squares step from the package.
"""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import fractional_matrix_power
from scipy.spatial.distance import cdist

import panelhet
from panelhet import GroupedFE, InteractiveFE, NeighborFE, SplitGroupedFE, datasets
from tests.panels import annihilator, dummies

STORED = Path(__file__).parents[2] / "reference" / "matching_errors.json"
TERMS = ["log_price", "log_income"]


def cigarettes(shape):
    data = datasets.load_cigarettes().sort_values(["state", "year"])
    data = data[data["year"] > data["year"].max() - 14]
    data = data.assign(
        y=np.log(data["sales"]),
        log_price=np.log(data["price"] / data["cpi"]),
        log_income=np.log(data["ndi"] / data["cpi"]),
        w=1.0,
    )
    if "weights" in shape:
        by_state = data.groupby("state")["pop"].transform("mean")
        data["w"] = by_state if shape == "entity weights" else data["pop"]
    return data[np.arange(len(data)) % 13 != 5] if "gaps" in shape else data


def fit(model, data, **options):
    weights = "w" if data["w"].nunique() > 1 else None
    return model.from_formula(
        "y ~ log_price + log_income", data, entity="state", time="year", weights=weights, **options
    ).fit()


def residual_maker(columns, weights):
    root = np.sqrt(weights)
    return annihilator(columns * root[:, None]) * root / root[:, None]


def influence_of(x, weights):
    """Return the K by n matrix that takes an outcome to its weighted least squares coefficients."""
    return np.linalg.solve(x.T @ (weights[:, None] * x), x.T * weights)


def group_dummies(results, data):
    """Return the period by entity-group dummies, and the entity by period-group ones."""
    blocks = []
    for groups, own, other in [
        (results.entity_groups, "state", "year"),
        (results.time_groups, "year", "state"),
    ]:
        by_half = groups.loc[data[own]].to_numpy().reshape(len(data), -1)
        in_second = data[other].rank(method="dense") > data[other].nunique() // 2
        codes = np.where(in_second, by_half[:, -1], by_half[:, 0])
        blocks.append(dummies(data[other], codes))
    return blocks


def clustered(data, influence, scoring, resid, resid_map):
    """Return Bell and McCaffrey's standard errors by state, and Satterthwaite's degrees of freedom.

    A state's score is its columns of ``scoring`` times ``resid``, which is ``resid_map`` times the
    errors. It is rescaled to have the variance of its part of ``influence`` under white noise.
    """
    scores, maps = [], []
    for inside in dummies(data["state"]).T:
        own = scoring * inside
        root = fractional_matrix_power((influence * inside) @ influence.T, 0.5)
        whitened = np.linalg.solve(root, own @ resid_map)
        gain = root @ fractional_matrix_power(whitened @ whitened.T, -0.5) @ np.linalg.inv(root)
        scores.append(gain @ own @ resid)
        maps.append(gain @ own @ resid_map)
    between = np.einsum("ckn,dkn->kcd", maps, maps)
    df = np.einsum("kcc->k", between) ** 2 / (between**2).sum(axis=(1, 2))
    return np.linalg.norm(scores, axis=0), df


def assert_follows_the_formula(results, data, across, x_left, own, feedback=0.0):
    """``across`` is A for the stacked panel, ``x_left`` is X̃, and ``own`` is W."""
    x, y = data[TERMS].to_numpy(), data["y"].to_numpy()
    assert_allclose(results.params, own @ y, rtol=1e-8)
    two_way = np.hstack([dummies(data["state"]), dummies(data["year"])])
    remainder = residual_maker(two_way, data["w"].to_numpy()) @ (y - x @ (own @ y))
    influence = own + feedback
    scoring = influence / np.linalg.norm(across, axis=1)
    bse, df = clustered(data, influence, scoring, across @ remainder, across - x_left @ own)
    assert_allclose(results.bse, bse, rtol=1e-6)
    assert_allclose(results.df_terms, df, rtol=1e-6)


def feedback_of(results, data):
    """Return κ times the influence weights of least squares, with its factors taken as known."""
    first, weights = fit(InteractiveFE, data, n_factors=results.n_factors), data["w"].to_numpy()
    by_state, by_year = dummies(data["state"]), dummies(data["year"])
    loadings, factors = by_state @ first.loadings.to_numpy(), by_year @ first.factors.to_numpy()
    known = [by_state, by_year, *(by_year * column[:, None] for column in loadings.T)]
    known += [by_state * column[:, None] for column in factors.T]
    x_left = residual_maker(np.hstack(known), weights) @ data[TERMS].to_numpy()
    # The noise's variance is that of least squares, without the factors that noise could have made.
    gains, n, t = weights @ (loadings * factors) ** 2, first.n_entities - 1, first.n_periods - 1
    for count in range(len(gains), -1, -1):
        before = (first.ssr + gains[count:].sum()) / ((n - count) * (t - count) - len(TERMS))
        if gains[count - 1] > 1.1 * before * (np.sqrt(n - count) + np.sqrt(t - count)) ** 2:
            break
    share = np.clip(before / (results.ssr / results.df_resid) - 1, 0, 0.8)
    return share * influence_of(x_left, weights)


@pytest.mark.parametrize("entry", json.loads(STORED.read_text()), ids=lambda entry: entry["name"])
def test_stored_values(entry):
    results = fit(getattr(panelhet, entry["model"]), cigarettes(entry["shape"]), **entry["options"])
    for name in ("params", "bse", "df_terms"):
        assert_allclose(getattr(results, name), entry[name], rtol=1e-6, err_msg=name)


@pytest.mark.parametrize("shape", ["balanced", "entity weights"])
@pytest.mark.parametrize("model", [GroupedFE, SplitGroupedFE])
def test_grouped_errors_follow_the_formula(model, shape):
    data = cigarettes(shape)
    results, weights = fit(model, data), data["w"].to_numpy()
    effects = group_dummies(results, data)
    x_left = residual_maker(np.hstack(effects), weights) @ data[TERMS].to_numpy()
    feedback = feedback_of(results, data) if model is GroupedFE else 0.0
    across, own = residual_maker(effects[0], weights), influence_of(x_left, weights)
    assert_follows_the_formula(results, data, across, x_left, own, feedback)


def test_neighbor_errors_follow_the_formula():
    data, differences = cigarettes("balanced"), []
    proxies = tuple(data.groupby(side)[TERMS].mean() for side in ("state", "year"))
    results = fit(NeighborFE, data, proxies=proxies, n_neighbors=3, cell_weights=False)
    for points in proxies:
        nearest, identity = np.argsort(cdist(points, points))[:, 1:4], np.eye(len(points))
        differences.append(identity - identity[nearest].mean(axis=1))
    both, across = np.kron(*differences), np.kron(differences[0], np.eye(results.n_periods))
    x_left = both @ data[TERMS].to_numpy()
    own = influence_of(x_left, np.ones(len(data))) @ both
    assert_follows_the_formula(results, data, across, x_left, own)


@pytest.mark.parametrize("shape", ["gaps", "weights", "gaps and weights"])
def test_with_gaps_or_weights_the_errors_are_near_the_exact_adjustment(shape):
    """The split has no feedback, so it is a dummy regression. Its leverages are approximate."""
    data = cigarettes(shape)
    results, weights = fit(SplitGroupedFE, data), data["w"].to_numpy()
    remove = residual_maker(np.hstack(group_dummies(results, data)), weights)
    x_left = remove @ data[TERMS].to_numpy()
    own = influence_of(x_left, weights)
    resid_map = remove - x_left @ own
    assert_allclose(results.params, own @ data["y"], rtol=1e-8)
    bse, _ = clustered(data, own, own, resid_map @ data["y"].to_numpy(), resid_map)
    assert_allclose(results.bse, bse, rtol=0.05)
