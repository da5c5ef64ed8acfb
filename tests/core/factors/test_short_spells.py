"""Entities with short spells in a long calendar, and units that their absorbed terms use up."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

from panelhet import GroupedFE, InteractiveFE
from panelhet.core import index
from panelhet.core.estimator import Solver
from panelhet.core.factors.first_step import solve_for_proxies
from panelhet.core.factors.least_squares import fit_least_squares
from panelhet.core.factors.weighted import cells
from panelhet.models.common.sizing import feasible_in
from tests.core.factors.dense import absorbing_panel, from_grids
from tests.panels import build, make_panel


def spells(n=400, t=60, length=12):
    rng = np.random.default_rng(0)
    seen = (np.arange(t) - np.arange(n)[:, None]) % t < length
    h = 2 * rng.standard_normal((n, 1)) * rng.standard_normal(t)
    x = h + rng.standard_normal((n, t))
    y = x + h + 0.5 * rng.standard_normal((n, t))
    return from_grids(y, x[None], 1.0 * seen)


def test_the_first_step_converges_near_the_truth_in_any_units():
    sample = spells()
    found = solve_for_proxies(sample, 3, Solver())
    assert found.convergence.converged
    assert_allclose(found.params, 1, atol=0.05)
    other = replace(sample, y=1e6 * sample.y, x=1e-3 * sample.x, weights=50 * sample.weights)
    assert_allclose(solve_for_proxies(other, 3, Solver()).params, 1e9 * found.params, rtol=1e-6)


def test_listing_the_cells_changes_no_number(monkeypatch):
    listed = fit_least_squares(spells(), 1, "twoway", Solver())
    monkeypatch.setattr(index, "_DENSE_FROM", 0)
    masked = fit_least_squares(spells(), 1, "twoway", Solver())
    assert listed.converged
    for name in ("params", "influence", "resid"):
        assert_allclose(getattr(listed, name), getattr(masked, name), atol=1e-6)


@pytest.mark.parametrize(("length", "expected"), [(18, (4, 4, 4)), (27, (9, 9, 5))])
def test_defaults_follow_spells_that_are_short_for_the_usual_count(length, expected):
    frame = make_panel(n=240, t=120).query(f"(time - entity) % 120 < {length}")
    grouped = build(GroupedFE, frame)
    least_squares = build(InteractiveFE, frame, n_factors=None)
    assert (least_squares.n_factors, grouped.n_factors, grouped.n_proxies) == expected


def test_an_entity_needs_an_observation_for_each_trend():
    frame = make_panel().query("entity > 0 or time % 6 == 0")
    assert build(InteractiveFE, frame).fit().nobs == len(frame)
    with pytest.warns(ValueWarning, match="1 entity.*one more for each trend"):
        assert build(InteractiveFE, frame, trends=1).fit().nobs == len(frame) - 4


@pytest.mark.parametrize("kind", ["trends", "region by period", "slopes"])
def test_room_ends_where_the_degrees_of_freedom_do(kind):
    sample = absorbing_panel(kind, "balanced", (8, 8))[0]
    most = max(r for r in range(8) if feasible_in(sample)(r))
    left = fit_least_squares(sample, most, "twoway", Solver()).df_resid
    # One factor more would take a row and a column from what is left, 2 by 3 or 1 by 3.
    assert left + 2 == (6 if kind == "slopes" else 3)
    assert feasible_in(replace(sample, absorbed=()))(most + 1)


def test_factors_alone_fit_short_spells(monkeypatch):
    def fit():
        sample = spells(120, 30, 7)
        bare = replace(sample, y=sample.y - sample.x[0], x=sample.x[:0], names=())
        return fit_least_squares(bare, 1, "twoway", Solver(n_starts=1))

    listed = fit()
    monkeypatch.setattr(index, "_DENSE_FROM", 0)
    assert_allclose(listed.resid, fit().resid, atol=1e-5)


@pytest.mark.parametrize("keys", [("entity", "time"), ("time", "entity")])
def test_tiles_change_no_number(keys, monkeypatch):
    frame = make_panel(n=200, t=50).query("(time - entity) % 50 < 12")
    frame = frame.assign(entity=frame[keys[0]], time=frame[keys[1]])
    frame = pd.concat([frame, frame[::3].assign(x=frame["z"], y=frame["y"] + 1)])
    frame["kind"] = np.random.default_rng(0).integers(5, size=len(frame))

    def fit():
        options = {"n_factors": 1, "aggregate": "keep", "absorb": "C(kind)"}
        results = build(InteractiveFE, frame, **options).fit(n_starts=1)
        return results.params, results.bse

    tiled = fit()
    monkeypatch.setattr(cells, "_MOST_PADDING", 0)
    assert_allclose(tiled, fit(), rtol=1e-6)
