import numpy as np
import pytest
from scipy.spatial.distance import cdist, pdist, squareform

from panelhet.core.matching.grouped import pair_up
from panelhet.core.matching.nearest import Space


def as_the_paper_prints_it(points, metric):
    distance = squareform(pdist(points, metric))
    np.fill_diagonal(distance, np.inf)
    partition = [[i] for i in range(len(points))]
    while any(len(group) not in (2, 3) for group in partition):
        four = next((group for group in partition if len(group) == 4), None)
        if four:
            a, b, c, d = sorted(four)
            splits = [([a, b], [c, d]), ([a, c], [b, d]), ([a, d], [b, c])]
            partition.remove(four)
            partition += min(splits, key=lambda s: distance[tuple(s[0])] + distance[tuple(s[1])])
            continue
        alone = [group[0] for group in partition if len(group) == 1]
        joinable = [j for group in partition if len(group) <= 3 for j in group]
        _, i, j = min((distance[i, j], i, j) for i in alone for j in joinable)
        partition.remove([i])
        next(group for group in partition if j in group).append(i)
    return sorted(map(sorted, partition))


def points_of(kind, rng):
    shape = rng.integers(2, 45), rng.integers(1, 5)
    if kind == "random":
        return rng.standard_normal(shape)
    return rng.integers(0, {"tied": 4, "identical": 1}[kind], shape).astype(float)


@pytest.mark.parametrize("kind", ["random", "tied", "identical"])
@pytest.mark.parametrize(
    "metric", ["euclidean", "sqeuclidean", "cityblock", "chebyshev", "canberra"]
)
def test_equals_the_literal_algorithm(kind, metric):
    rng = np.random.default_rng(1)
    for _ in range(25):
        points = points_of(kind, rng)
        groups = pair_up(points, metric)
        found = [np.flatnonzero(groups == g).tolist() for g in range(groups.max() + 1)]
        assert found == as_the_paper_prints_it(points, metric)


@pytest.mark.parametrize("metric", ["mahalanobis", "seuclidean", "cosine"])
def test_metrics_that_learn_from_all_the_points(metric):
    points = np.random.default_rng(2).standard_normal((40, 3)) * [1, 10, 100]
    groups = pair_up(points, metric)
    found = [np.flatnonzero(groups == g).tolist() for g in range(groups.max() + 1)]
    assert found == as_the_paper_prints_it(points, metric)


@pytest.mark.parametrize("kind", ["random", "tied", "identical"])
def test_nearest_equals_a_stable_sort(kind):
    rng = np.random.default_rng(3)
    for _ in range(25):
        points = points_of(kind, rng)
        count = min(5, len(points) - 1)
        distance = cdist(points, points) + np.diag(np.full(len(points), np.inf))
        expected = np.argsort(distance, axis=1, kind="stable")[:, :count]
        np.testing.assert_array_equal(Space(points).nearest(count)[1], expected)
