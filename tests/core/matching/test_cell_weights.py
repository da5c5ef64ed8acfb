from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose

from panelhet import NeighborFE
from panelhet.core.absorbed import trend_terms
from panelhet.core.matching.neighbor import Neighbor
from panelhet.core.matching.surroundings import NeighborMeans, Surroundings, flatness_weights
from panelhet.exceptions import OptionError
from panelhet.simulation import Design
from tests.core.factors.dense import from_grids, index_of
from tests.panels import SHAPES, as_grid, assert_same_fit, build, make_panel


def random_neighbors(rng, n, count):
    return np.array([rng.permutation(np.delete(np.arange(n), i))[:count] for i in range(n)])


@pytest.mark.parametrize(("n", "n_panels", "least"), [(12, 1, 0.26), (140, 3, 0.13)])
@pytest.mark.parametrize("unequal", [False, True])
@pytest.mark.parametrize("gaps", [None, "dense", "sparse"])
def test_weights_follow_their_definition(n, n_panels, least, unequal, gaps, monkeypatch):
    if gaps == "sparse":
        monkeypatch.setattr("panelhet.core.index._DENSE_FROM", 1)
        monkeypatch.setattr("panelhet.core.matching.surroundings._CELLS_AT_ONCE", 3 * n)
    rng, shape = np.random.default_rng(0), (n, 9)
    rows, columns = random_neighbors(rng, n, 3), random_neighbors(rng, 9, 3)
    w = rng.uniform(0.5, 2, shape) * (rng.random(shape) > 0.4) if gaps else np.ones(shape)
    panels = (rng.standard_normal((3, *shape)) * [[[1]], [[50]], [[20]]])[:n_panels]
    panels *= rng.lognormal(0, 2.0 * unequal, (n, 1))
    squares, room, variance = np.zeros(panels.shape), np.zeros(shape), np.zeros(shape)
    cells = [((i, t), np.ix_(rows[i], columns[t])) for i, t in product(range(n), range(9))]
    for cell, near in cells:
        if np.count_nonzero(w[near]) > 1:
            room[cell] = w[near].sum() - (w[near] ** 2).sum() / w[near].sum()
            for panel, out in zip(panels, squares, strict=True):
                mean = np.average(panel[near], weights=w[near])
                out[cell] = (w[near] * (panel[near] - mean) ** 2).sum()
    pooled = squares[0] / squares[0].sum()
    if n_panels > 1:
        pooled += 2 * 0.7 * squares[1:].sum(axis=0) / squares[1:].sum()
    for cell, near in cells:
        variance[cell] = pooled[near].sum() / room[near].sum()
    median = np.quantile(variance[w > 0], 0.5, method="higher")
    low = np.sort(variance[w > 0])[int(0.16 * np.count_nonzero(w))]
    tolerance = max(least, 4 * (median / low - 1 - 1.3 / 3))
    assert n < 100 or (tolerance > least) == unequal
    expected = (1 + (np.maximum(variance / median - 1, 0) / tolerance) ** 2) ** -2.0
    sides = (NeighborMeans(near, rng.permutation(len(near))) for near in (rows, columns))
    index, weights = index_of(w > 0), w[w > 0] if gaps else None
    found = flatness_weights(index, panels[:, w > 0], weights, Surroundings(*sides), 0.7)
    assert_allclose(found, expected[w > 0])


def test_differences_by_row_are_those_on_the_grid(monkeypatch):
    frame = make_panel(n=60, t=24).query("(time - entity) % 24 < 11")
    on_grid = build(NeighborFE, frame).fit()
    monkeypatch.setattr("panelhet.core.index._DENSE_FROM", 1)
    by_row = build(NeighborFE, frame).fit()
    assert_allclose([by_row.params, by_row.bse], [on_grid.params, on_grid.bse], rtol=1e-6)
    assert by_row.df_resid == on_grid.df_resid


@pytest.mark.parametrize("transposed", [False, True])
def test_means_over_many_units_are_those_of_the_dense_matrix(transposed):
    rng = np.random.default_rng(0)
    near, values = random_neighbors(rng, 140, 3), rng.random((140, 140))
    means, dense = NeighborMeans(near, rng.permutation(140)), np.eye(140)[near].mean(axis=1)
    dense = dense.T if transposed else dense
    assert_allclose(means.of_rows(values, transposed), dense @ values)
    assert_allclose(means.of_columns(values, transposed), values @ dense.T)


@pytest.mark.parametrize("trends", [0, 1])
@pytest.mark.parametrize("shape", SHAPES)
def test_influence_weights_give_the_estimate_and_annul_the_effects(shape, trends):
    frame, rng = make_panel(shape), np.random.default_rng(0)
    y, x, z, w = (np.nan_to_num(as_grid(frame, column)) for column in "yxzw")
    absorbed = trend_terms(trends, 30, np.arange(24))
    sample = from_grids(y, np.stack([x, z]), None if (w == 1).all() else w, absorbed)
    points = rng.random((30, 2)), rng.random((24, 2))
    fit = Neighbor(points, "euclidean", 4, True).match(sample, points)
    effects = rng.random((30, 1)) * (1 + trends * np.arange(24)) + rng.random(24)
    applied = sample.index.from_grid(np.stack([y, x, z, effects])) @ fit.influence.T
    assert_allclose(applied, [fit.params, [1, 0], [0, 1], [0, 0]], atol=1e-8)
    assert fit.influence.shape == (2, np.count_nonzero(w))


def test_weights_remove_most_of_the_bias_from_outlying_units():
    panels = [Design.named("normal").draw(seed) for seed in range(8)]
    weighted, plain = (
        np.mean([build(NeighborFE, d, "y ~ x", cell_weights=on).fit().params["x"] for d in panels])
        for on in (True, False)
    )
    assert abs(weighted - 1) < 0.6 * abs(plain - 1)


def test_the_summary_states_the_assumption_only_where_there_are_weights():
    frame = make_panel()
    assert "assumes one" in str(build(NeighborFE, frame).fit().summary())
    assert "assumes one" not in str(build(NeighborFE, frame, cell_weights=False).fit().summary())
    single = [
        build(NeighborFE, frame, n_neighbors=1, cell_weights=on).fit() for on in (True, False)
    ]
    assert_same_fit(*single)
    assert "assumes one" not in str(single[0].summary())
    with pytest.raises(OptionError, match="cell_weights must be True or False"):
        build(NeighborFE, frame, cell_weights="False")


@pytest.mark.parametrize(("n", "t", "count"), [(40, 6, 2), (20, 60, 5), (48, 48, 7), (90, 90, 8)])
def test_default_neighbors_follow_the_short_side(n, t, count):
    assert build(NeighborFE, make_panel(n=n, t=t)).n_neighbors == count
