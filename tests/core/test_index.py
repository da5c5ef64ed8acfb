"""Sums and products by row, against the same algebra on N by T arrays."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from panelhet.core.index import ENTITIES, PERIODS, ROWS
from tests.core.factors.dense import index_of

SHARES = {"balanced": 1, "gaps": 0.7, "sparse": 0.12}


class Case:
    """An index, its mask of observed cells, and each row's entity ``i`` and period ``t``."""

    def __init__(self, kind, flipped=False):
        self.rng = np.random.default_rng(0)
        self.seen = (self.rng.random((23, 17)) < SHARES[kind]) | np.eye(23, 17, dtype=bool)
        self.index, (self.i, self.t) = index_of(self.seen), np.nonzero(self.seen)
        assert (self.index.is_balanced, self.index.is_dense) == (self.seen.all(), kind != "sparse")
        if flipped:
            self.index, self.seen, self.i, self.t = (
                self.index.flipped(),
                self.seen.T,
                self.t,
                self.i,
            )

    def grids(self, *shape):
        return self.rng.uniform(0.5, 2, (*shape, *self.seen.shape)) * self.seen

    def rows(self, grids):
        return grids[..., self.i, self.t]


@pytest.fixture(params=[(kind, side) for kind in SHARES for side in (False, True)], ids=str)
def case(request):
    return Case(*request.param)


def test_rows_and_cells(case):
    index, grids = case.index, case.grids(2)
    assert (len(index), index.shape) == (case.seen.sum(), case.seen.shape)
    assert_array_equal([index.entity, index.time], [case.i, case.t])
    assert_array_equal(index.at(np.array([9, 2])), [case.i[[9, 2]], case.t[[9, 2]]])
    rows = np.full(index.shape, -1)
    rows[case.i, case.t] = np.arange(len(index))
    assert_array_equal(index.find(*np.indices(index.shape)), rows)
    assert_array_equal(index.to_grid(case.rows(grids)), grids)
    assert_array_equal(index.from_grid(grids), case.rows(grids))
    assert_array_equal(index.flipped().flipped().entity, case.i)


def test_sums_and_counts(case):
    index, grids, other = case.index, case.grids(2), case.grids()
    assert_allclose(index.sums(case.rows(grids)), grids.sum(axis=2))
    assert_allclose(index.sums(case.rows(grids), case.rows(other)), (grids * other).sum(axis=2))
    assert_array_equal(index.spread(grids.sum(axis=2)), grids.sum(axis=2)[:, case.i])
    assert_array_equal(index.counts(), case.seen.sum(axis=1))
    mask = other > 1.9
    assert_array_equal(index.counts(case.rows(mask)), mask.sum(axis=1))
    assert index.shape_of(case.rows(mask)) == (mask.any(axis=1).sum(), mask.any(axis=0).sum())


@pytest.mark.parametrize("count", [1, 3])
def test_products(case, count):
    index, left, right = case.index, case.grids(count), case.grids(2)
    loadings, factors = (case.rng.random((size, count)) for size in index.shape)
    assert_allclose(index.matrix(case.rows(left[0])) @ factors, left[0] @ factors)
    assert_allclose(index.product(loadings, factors), case.rows(loadings @ factors.T))
    products = np.einsum("kit,lit->ikl", left, right)
    assert_allclose(index.cross_products(case.rows(left), case.rows(right)), products)
    mixed = np.einsum("ikl,kit->lit", products, left)
    assert_allclose(index.mix(products.transpose(0, 2, 1), case.rows(left)), case.rows(mixed))


def test_groups_of_entities(case):
    index, (values, weights) = case.index, case.grids(2)
    groups = np.arange(index.shape[0]) % 4
    together = groups[:, None] == groups
    assert_allclose(index.group_sums(case.rows(values), groups), case.rows(together @ values))
    means = case.rows(together @ (values * weights)) / case.rows(together @ weights)
    assert_allclose(index.group_means(case.rows(values), groups, case.rows(weights)), means)
    if index.is_balanced:
        means = case.rows(together @ values / together.sum(axis=1, keepdims=True))
        assert_allclose(index.group_means(case.rows(values), groups, None), means)
    else:
        assert_array_equal(index.pick(sparse.csr_array(values)), case.rows(values))
    assert_array_equal(index.pick(values, groups), case.rows(values[groups]))


def test_narrowed_values(case):
    for axis, values in (ENTITIES, case.i), (PERIODS, case.t), (ROWS, case.i * 100 + case.t):
        found, narrow = case.index.narrowed(values)
        assert found == axis
        assert_array_equal(narrow[(case.i, case.t, slice(None))[axis]], values)


@pytest.mark.parametrize("least", [2, 3, 12, 18])
def test_thin_entities_and_periods_go_in_turn(case, least):
    kept = case.seen.copy()
    for _ in range(40):
        kept &= (kept.sum(axis=1, keepdims=True) >= least) & (kept.sum(axis=0) >= 2)
    assert_array_equal(case.index.well_observed(least, 2), case.rows(kept))


@pytest.mark.parametrize("kind", SHARES)
def test_parts(kind):
    case = Case(kind)
    grid, entities, periods = case.grids(), np.array([5, 0, 5, 22, 9]), np.array([0, 3, 5, 9, 16])
    part = case.index.take(entities, periods)
    assert_array_equal(part.index.to_grid(case.rows(grid)[part.rows]), grid[entities][:, periods])
    mask = grid > 1.9
    part = case.index.select(case.rows(mask))
    assert_array_equal(part.entities, np.flatnonzero(mask.any(axis=1)))
    assert_array_equal(part.periods, np.flatnonzero(mask.any(axis=0)))
    expected = (grid * mask)[part.entities][:, part.periods]
    assert_array_equal(part.index.to_grid(case.rows(grid)[part.rows]), expected)
