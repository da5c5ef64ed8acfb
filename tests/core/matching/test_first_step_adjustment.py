from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose

from panelhet import GroupedFE, NeighborFE
from panelhet.core.estimator import Solver
from panelhet.core.factors.first_step import solve_for_proxies
from panelhet.core.matching.first_step_adjustment import (
    _first_influence,
    _kappa_by_slope,
    _kappa_by_variance,
)
from panelhet.core.matching.grouped import Grouped
from panelhet.core.matching.neighbor import Neighbor
from panelhet.core.matching.proxies import Proxies, ProxyRule
from panelhet.core.sample import Instruments
from tests.core.factors.dense import from_grids
from tests.panels import annihilator, build, make_panel


def noise_sample(seed, gaps=False, shape=(30, 24)):
    rng = np.random.default_rng(seed)
    seen = rng.random(shape) > 0.15 * gaps
    y, x = rng.standard_normal((2, *shape)) * seen
    return from_grids(y, x[None], 1.0 * seen if gaps else None)


@pytest.mark.parametrize("instrumented", [False, True])
def test_first_influence_is_a_regression_beside_known_factors(instrumented):
    y, x, z = np.random.default_rng(0).standard_normal((3, 20, 15))
    x = x + z
    instruments = Instruments(z.reshape(1, -1), ("z",), (0,)) if instrumented else None
    sample = replace(from_grids(y, x[None]), instruments=instruments)
    found = solve_for_proxies(sample, 2, Solver()).factors
    left, right = (
        annihilator(np.column_stack([side, np.ones(len(side))]))
        for side in (found.loadings, found.factors)
    )
    free = left @ (z if instrumented else x) @ right
    assert_allclose(_first_influence(sample, found)[0], free.ravel() / np.vdot(free, x), atol=1e-12)


@pytest.mark.parametrize("gaps", [False, True])
def test_the_share_by_variance_is_the_noise_that_matching_removes(gaps):
    """The noise has unit variance, so what matching leaves of it can be read off."""
    estimated, removed = [], []
    for seed in range(30):
        sample = noise_sample(seed, gaps).sharing()
        first = solve_for_proxies(sample, 5, Solver())
        points = first.factors.loadings, first.factors.factors
        fit = Grouped(points, "euclidean").match(sample, points)
        estimated.append(_kappa_by_variance(sample, first, fit))
        removed.append(fit.df_resid / (fit.resid**2).sum() - 1)
    assert np.mean(removed) > 0.15
    assert np.mean(estimated) == pytest.approx(np.mean(removed), rel=0.25)


@pytest.mark.parametrize(("slope", "share"), [(0.36, 0.45), (-0.2, 0), (2, 0.8)])
@pytest.mark.parametrize(("first", "n_matchings"), [(0.001, 3), (-5.0, 2)])
def test_the_share_by_slope_recovers_a_known_slope(slope, share, first, n_matchings):
    sample, rng = noise_sample(0), np.random.default_rng(1)
    points, asked = (rng.random((30, 1)), rng.random((24, 1))), []

    def match(sample, params):  # the proxies are the β at which they are made
        asked.append(params)
        shifted = replace(sample, y=sample.y + slope * params * sample.x[0])
        return Neighbor(points, "euclidean", 3, False).match(shifted, points)

    at, joint = match(sample, np.array([first])).params, SimpleNamespace(at=lambda params: params)
    proxies = Proxies(
        points, SimpleNamespace(params=np.array([first])), joint, SimpleNamespace(params=at)
    )
    assert _kappa_by_slope(sample, match(sample, at), proxies, match) == pytest.approx(share)
    assert len(asked) == n_matchings


@pytest.mark.parametrize(
    "estimator",
    [
        Grouped(ProxyRule("factors", 5, 5), "euclidean"),
        Neighbor(ProxyRule("joint", 4, 8), "euclidean", 5, True),
    ],
)
def test_feedback_widens_the_influence_weights_where_units_match_on_noise(estimator):
    fits = [estimator.fit(noise_sample(seed), Solver()) for seed in range(20)]
    added = [0 if fit.first_step_adjustment is None else fit.first_step_adjustment for fit in fits]
    ratios = [
        norm(fit.influence + more) / norm(fit.influence)
        for fit, more in zip(fits, added, strict=True)
    ]
    assert 1.1 < np.mean(ratios) < 1.6


@pytest.mark.parametrize("model", [GroupedFE, NeighborFE])
def test_standard_errors_do_not_depend_on_signs(model):
    frame = make_panel("gaps")
    expected = build(model, frame).fit()
    for column in "xy":
        negated = frame.assign(**{column: -frame[column]})
        assert_allclose(build(model, negated).fit().bse, expected.bse, rtol=1e-5)
