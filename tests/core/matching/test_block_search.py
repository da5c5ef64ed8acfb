import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from panelhet.core.matching.nearest import NEARLY_EUCLIDEAN, Space


def near_a_surface(n):
    """Points in 24 dimensions that two hidden types and some noise determine, as proxies are."""
    rng = np.random.default_rng(0)
    return np.sin(rng.random((n, 2)) @ rng.normal(0, 3, (2, 24))) + rng.normal(0, 0.1, (n, 24))


@pytest.mark.parametrize("n", [6, 129, 700])
def test_few_points_are_searched_exactly(n):
    points = near_a_surface(n)
    lengths, found = Space(points, NEARLY_EUCLIDEAN).nearest(5)
    assert_allclose(lengths, Space(points).nearest(5)[0], rtol=1e-4)
    assert_allclose(lengths, np.linalg.norm(points[found] - points[:, None], axis=2), rtol=1e-4)


def test_many_points_get_nearly_their_nearest_in_any_order():
    points = near_a_surface(5000)
    lengths, found = Space(points, NEARLY_EUCLIDEAN).nearest(5)
    assert lengths.mean() < 1.01 * Space(points).nearest(5)[0].mean()
    order = np.random.default_rng(1).permutation(5000)
    shuffled = Space(-points[order], NEARLY_EUCLIDEAN).nearest(5)[1]
    assert (np.sort(order[shuffled]) == np.sort(found[order])).mean() > 0.999


@pytest.mark.parametrize("count", [3, 1200])
def test_copies_of_a_point_are_neighbors_but_never_their_own(count):
    lengths, found = Space(np.ones((2000, 3)), NEARLY_EUCLIDEAN).nearest(count)
    assert_array_equal(lengths, 0)
    assert (np.diff(np.sort(np.column_stack([np.arange(2000), found]))) > 0).all()
