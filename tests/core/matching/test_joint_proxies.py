from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist

from panelhet import GroupedFE, InteractiveFE, NeighborFE, SplitGroupedFE
from panelhet.core.matching.proxies import JointProxies, matchable_terms
from panelhet.core.sample import Instruments
from panelhet.simulation import Design
from tests.core.factors.dense import from_grids
from tests.panels import as_grid, assert_same_fit, build, dummies, make_panel


def demeaned(grid):
    return grid - grid.mean(0) - grid.mean(1, keepdims=True) + grid.mean()


def noise_level(grids, k, least):
    (n, t), stacked = grids[0].shape, np.vstack(grids)
    variance = (np.linalg.svd(stacked, compute_uv=False)[k:] ** 2).sum() / ((n - k) * (t - k))
    return max(np.sqrt(variance), least * np.sqrt((stacked**2).sum() / (n * t)))


def coordinates(grids, k, within=None):
    """Each grid times the leading right vectors of all of them, or of their part ``within``."""
    sought = grids if within is None else [within.T @ grid for grid in grids]
    _, values, vectors = np.linalg.svd(np.vstack(sought), full_matrices=False)
    basis = vectors[:k].T * (1 - values[k] ** 2 / values[:k] ** 2)
    return pd.DataFrame(np.hstack([grid @ basis for grid in grids]))


@pytest.mark.parametrize("persistent", [False, True])
@pytest.mark.parametrize(("n", "t"), [(30, 24), (24, 24)])
def test_the_estimate_follows_the_definition(n, t, persistent):
    frame, k = make_panel(n=n, t=t), 4
    if persistent:  # so that the floor on the terms' noise binds
        frame[["x", "z"]] = frame.groupby("entity")[["x", "z"]].cumsum()
    y, x, z = (demeaned(as_grid(frame, column)) for column in "yxz")
    white = np.linalg.svd([x.ravel(), z.ravel()], full_matrices=False)[2].reshape(2, n, t)
    assert (noise_level(white, k, 0.5) > noise_level(white, k, 0)) == persistent
    results = build(InteractiveFE, frame, n_factors=3).fit()
    scale = noise_level([y - results.params["x"] * x - results.params["z"] * z], k, 0.2)
    for _ in range(2):
        resid = y - results.params["x"] * x - results.params["z"] * z
        grids = [resid / scale, *(white / noise_level(white, k, 0.5))]
        span = np.linalg.svd(np.vstack(grids))[2][: 2 * k].T if n > t else None
        proxies = coordinates(grids, k), coordinates([grid.T for grid in grids], k, span)
        results = build(GroupedFE, frame, proxies=proxies).fit()
    joint = build(GroupedFE, frame, proxies="joint", n_factors=3, n_proxies=k)
    assert_same_fit(
        joint.fit(cov_kwds={"small_sample": False}),
        results.get_robustcov_results(small_sample=False),
    )


@pytest.mark.parametrize("missing", [0, 0.2])
def test_dummies_and_terms_of_low_rank_are_not_matched_on(missing):
    rng = np.random.default_rng(0)
    y, noisy = rng.standard_normal((2, 40, 30))
    staggered = 3.0 + 2 * (np.arange(30) >= rng.integers(5, 35, (40, 1)))
    exposure = 100 + rng.random((40, 2)) @ rng.standard_normal((2, 30))
    counts = rng.poisson(2, (40, 30))
    seen = rng.random((40, 30)) >= missing
    terms = np.stack([staggered, noisy, exposure, counts]) * seen
    weights = seen * rng.uniform(0.5, 2, (40, 30))
    kept = matchable_terms(from_grids(y, terms, weights))
    entity, time = np.nonzero(seen)
    root = np.sqrt(weights[seen])
    others = np.column_stack([dummies(entity), dummies(time), *terms[::2, seen]]) * root[:, None]
    free = terms[1::2, seen] * root
    free -= (others @ np.linalg.lstsq(others, free.T, rcond=None)[0]).T
    # The rest are free of the effects and of those two, and are orthonormal.
    kept = kept * root
    assert_allclose(kept @ kept.T, np.eye(2), atol=1e-9)
    assert_allclose(free @ kept.T @ kept, free, atol=1e-9)


def test_an_endogenous_term_enters_only_through_the_residual():
    rng = np.random.default_rng(0)
    resid, own, instrument, one, other = rng.standard_normal((5, 30, 24))
    found = []
    for endogenous in (instrument + one, instrument + other):
        instruments = Instruments(instrument.reshape(1, -1), ("z",), (1,))
        terms = np.stack([own, endogenous])
        sample = replace(from_grids(resid + own + endogenous, terms), instruments=instruments)
        found.append(JointProxies(sample, 4, np.ones(2)).at(np.ones(2)))
    for first, second in zip(*found, strict=True):
        assert first.shape[1] == 3 * 4
        assert_allclose(pdist(first), pdist(second))


def test_a_short_wide_panel_leaves_no_bias():
    """Matching on a mixture of the residual and the regressor gives about −0.04 here."""
    design = Design.named("uniform", n_entities=1000, n_periods=20)
    fits = [build(NeighborFE, design.draw(seed), "y ~ x").fit() for seed in range(8)]
    assert np.mean([fit.params["x"] for fit in fits]) == pytest.approx(1, abs=0.015)


def test_a_split_may_match_on_a_term_in_one_half_only():
    frame = make_panel()
    frame["z"] = frame["z"].where(frame["time"] >= 12, frame["z"] > 0).astype(float)
    split = build(SplitGroupedFE, frame, proxies="joint").fit()
    whole = build(GroupedFE, frame, proxies="joint").fit()
    assert (abs(split.params - whole.params) < 3 * split.bse).all()
