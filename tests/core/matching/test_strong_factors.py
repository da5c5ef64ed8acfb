"""NeighborFE removes strong factors exactly, and an entity counts in it as much as it weighs."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from panelhet import NeighborFE
from panelhet.core.estimator import Solver
from panelhet.core.matching.nearest import NEARLY_EUCLIDEAN, Space
from panelhet.core.matching.neighbor import Neighbor
from panelhet.core.matching.proxies import ProxyRule
from tests.core.factors.dense import from_grids
from tests.panels import SHAPES, annihilator, as_grid, build, make_panel


def trending(rng, n, t, strength=5.0):
    """Return y and x, with β = 1 and a trend in both whose loadings have long tails."""
    h = strength * rng.standard_t(3, (n, 1)) * np.linspace(-1, 1, t)
    x = h + rng.standard_normal((n, t))
    return x + h + rng.standard_normal((n, t)), x


def fit(y, x, weights=None, cell_weights=True):
    estimator = Neighbor(ProxyRule("joint", 3, 4), "euclidean", 3, cell_weights)
    return estimator.fit(from_grids(y, x[None], weights), Solver())


@pytest.mark.parametrize(("strength", "count"), [(0, 0), (5, 1)])
def test_only_factors_that_dwarf_the_noise_are_removed(strength, count):
    y, x = trending(np.random.default_rng(0), 40, 20, strength)
    assert fit(y, x).operators.n_strong_factors == count


@pytest.mark.parametrize("long", [False, True])
def test_the_estimate_follows_the_definition(long):
    y, x = (grid.T if long else grid for grid in trending(np.random.default_rng(0), 40, 20))
    found = fit(y, x, cell_weights=False)
    a, b = (
        np.eye(len(near)) - np.eye(len(near))[near].mean(axis=1)
        for near in (found.operators.entity_neighbors, found.operators.time_neighbors)
    )
    if long:
        a = a @ annihilator(np.column_stack([np.ones(20), found.factors.loadings[:, 0]]))
    else:
        b = b @ annihilator(np.column_stack([np.ones(20), found.factors.factors[:, 0]]))
    left = a @ x @ b.T
    influence = a.T @ left @ b / (left**2).sum()
    assert_allclose(found.influence.reshape(y.shape), influence, atol=1e-12)
    assert_allclose(found.params, (influence * y).sum())


@pytest.mark.parametrize("shape", SHAPES[1:])
def test_influence_weights_give_the_estimate_and_annul_the_factor(shape):
    rng, weights = np.random.default_rng(0), np.nan_to_num(as_grid(make_panel(shape), "w"))
    y, x = trending(rng, *weights.shape)
    found = fit(y, x, weights)
    removed = rng.random((30, 1)) * found.factors.factors[:, 0] + rng.random((30, 1))
    applied = np.stack([y, x, removed + rng.random(24)])[:, weights > 0] @ found.influence[0]
    assert_allclose(applied, [found.params[0], 1, 0], atol=1e-8)


def test_a_trend_with_outlying_loadings_leaves_no_bias():
    """Neighbours' means alone give 1.1 or more."""
    rng = np.random.default_rng(0)
    estimates = [fit(*trending(rng, 50, 16, 20), cell_weights=False).params[0] for _ in range(20)]
    assert np.mean(estimates) == pytest.approx(1, abs=0.035)


@pytest.mark.parametrize("n", [60, 1500])
def test_heavy_points_get_the_neighbours_of_the_weighted_distance(n):
    rng = np.random.default_rng(0)
    points, mass = rng.standard_normal((n, 6)), rng.lognormal(0, 2, n)
    table = cdist(points, points, "sqeuclidean") * (1 / mass + 1 / mass[:, None])
    np.fill_diagonal(table, np.inf)
    heavy, found = np.argsort(-mass)[:100], Space(points, NEARLY_EUCLIDEAN).nearest(3, mass)[1]
    assert np.array_equal(found[heavy], np.argsort(table, axis=1)[heavy, :3])


def test_an_entity_of_next_to_no_weight_does_not_move_the_fit():
    """It is so like the heaviest that by distance alone it would be that one's neighbour."""
    frame = make_panel("entity weights", n=150, t=10)
    heaviest = frame[frame["w"] == frame["w"].max()]
    like = heaviest.assign(entity=150, w=1e-5, y=heaviest["y"] + 0.1 * np.sin(heaviest["time"]))
    more = pd.concat([frame, like], ignore_index=True)
    without, beside = (build(NeighborFE, data).fit() for data in (frame, more))
    assert (abs(beside.params - without.params) < 0.1 * without.bse).all()
