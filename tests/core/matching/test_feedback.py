import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose

from panelhet import GroupedFE, NeighborFE
from panelhet.core.estimator import Solver
from panelhet.core.factors.first_step import solve_for_proxies
from panelhet.core.grid import Grid, Instruments
from panelhet.core.matching.feedback import first_influence, share_by_slope, share_by_variance
from panelhet.core.matching.grouped import Grouping
from panelhet.core.matching.neighbor import Neighborhood
from panelhet.core.matching.one_sample import OneSample
from panelhet.core.matching.proxies import ProxyRule
from tests.panels import annihilator, build, make_panel


def noise_grid(seed, gaps=False, shape=(30, 24)):
    rng = np.random.default_rng(seed)
    seen = rng.random(shape) > 0.15 * gaps
    y, x = rng.standard_normal((2, *shape)) * seen
    return Grid(y, x[None], 1.0 * seen if gaps else None, ("x",))


@pytest.mark.parametrize("instrumented", [False, True])
def test_first_influence_is_a_regression_beside_known_factors(instrumented):
    y, x, z = np.random.default_rng(0).standard_normal((3, 20, 15))
    x = x + z
    instruments = Instruments(z[None], ("z",), (0,)) if instrumented else None
    grid = Grid(y, x[None], None, ("x",), instruments=instruments)
    found = solve_for_proxies(grid, 2, Solver()).factors
    left, right = (
        annihilator(np.column_stack([side, np.ones(len(side))]))
        for side in (found.loadings, found.factors)
    )
    free = left @ (z if instrumented else x) @ right
    assert_allclose(first_influence(grid, found)[0], free / np.vdot(free, x), atol=1e-12)


@pytest.mark.parametrize("gaps", [False, True])
def test_the_share_by_variance_is_the_noise_that_matching_removes(gaps):
    """The noise has unit variance, so what matching leaves of it can be read off."""
    estimated, removed = [], []
    for seed in range(30):
        grid = noise_grid(seed, gaps).sharing()
        first = solve_for_proxies(grid, 5, Solver())
        fit = Grouping().fit(grid, (first.factors.loadings, first.factors.factors))
        estimated.append(share_by_variance(grid, first, fit))
        removed.append(fit.df_resid / (fit.resid**2).sum() - 1)
    assert np.mean(removed) > 0.15
    assert np.mean(estimated) == pytest.approx(np.mean(removed), rel=0.25)


@pytest.mark.parametrize(("slope", "share"), [(0.36, 0.45), (-0.2, 0), (2, 0.8)])
@pytest.mark.parametrize(("first", "n_matchings"), [(0.001, 3), (-5.0, 2)])
def test_the_share_by_slope_recovers_a_known_slope(slope, share, first, n_matchings):
    grid, rng = noise_grid(0), np.random.default_rng(1)
    points, asked = (rng.random((30, 1)), rng.random((24, 1))), []

    def rematch(params):
        asked.append(params)
        shifted = Grid(grid.y + slope * params * grid.x[0], grid.x, None, grid.names)
        return Neighborhood(3, False).fit(shifted, points)

    at = rematch(np.array([first])).params
    assert share_by_slope(grid, rematch(at), at, np.array([first]), rematch) == pytest.approx(share)
    assert len(asked) == n_matchings


@pytest.mark.parametrize(
    "estimator",
    [
        OneSample(Grouping(), ProxyRule("factors", 5, 5)),
        OneSample(Neighborhood(5, True), ProxyRule("joint", 4, 8)),
    ],
)
def test_feedback_widens_the_influence_weights_where_units_match_on_noise(estimator):
    fits = [estimator.fit(noise_grid(seed), Solver()) for seed in range(20)]
    added = [0 if fit.feedback is None else fit.feedback for fit in fits]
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
