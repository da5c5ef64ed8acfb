"""Criteria, sensitivity grids and the comparison of estimators."""

import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

from panelhet import (
    CCE,
    GroupedFE,
    InteractiveFE,
    NeighborFE,
    PanelDataError,
    SplitGroupedFE,
    compare_estimators,
    hausman,
)
from panelhet.core.factors import minimum
from panelhet.report.tables.digits import p_value
from panelhet.simulation import Design
from tests.panels import as_grid, assert_same_fit, build, make_panel


def compare_all(frame, formula="y ~ x + z", **options):
    return compare_estimators(formula, frame, entity="entity", time="time", **options)


@pytest.fixture
def searches(monkeypatch):
    """The numbers of factors of the least squares searches that were run."""
    counts, search = [], minimum.search

    def counted(profile, *rest):
        counts.append(profile.n_factors)
        return search(profile, *rest)

    monkeypatch.setattr(minimum, "search", counted)
    return counts


@pytest.mark.parametrize("criterion", ["ic1", "ic2", "ic3", "er", "GR", "parallel"])
@pytest.mark.parametrize("missing", [0, 0.1])
def test_criteria_find_two_factors(criterion, missing):
    frame = Design.named("factors", missing=missing).draw(np.random.default_rng(0))
    results = build(InteractiveFE, frame, "y ~ x", n_factors=criterion).fit()
    assert results.n_factors == 2
    assert f"chosen by {criterion.lower()}" in str(results.summary()).lower()


def test_criteria_follow_their_formulas():
    frame = make_panel()
    model = build(InteractiveFE, frame, n_factors=5)
    e = as_grid(frame.assign(e=frame["y"] - frame[["x", "z"]] @ model.fit().params), "e")
    e = e - e.mean(0) - e.mean(1, keepdims=True) + e.mean()
    mu, table = np.linalg.svd(e, compute_uv=False) ** 2 / 720, model.factor_criteria(5)
    v = [mu[k:].sum() for k in range(7)]
    expected = {
        "ic1": np.log(v[3]) + 3 * 54 / 720 * np.log(720 / 54),
        "ic2": np.log(v[3]) + 3 * 54 / 720 * np.log(24),
        "ic3": np.log(v[3]) + 3 * np.log(24) / 24,
        "er": mu[2] / mu[3],
        "gr": np.log(v[2] / v[3]) / np.log(v[3] / v[4]),
    }
    assert_allclose(table.loc[3, list(expected)], list(expected.values()))


@pytest.mark.parametrize("model", [GroupedFE, SplitGroupedFE, NeighborFE])
def test_sensitivity_equals_separate_fits(model):
    frame = make_panel("gaps", n=40, t=36)
    results = build(model, frame).fit("robust", bias_correction="jackknife")
    grid = results.sensitivity([2, 3], [1, 2], alpha=0.1)
    assert len(grid) == 8
    for (n_factors, n_proxies), rows in grid.groupby(["n_factors", "n_proxies"]):
        single = build(model, frame, n_factors=n_factors, n_proxies=n_proxies)
        fit = single.fit("robust", bias_correction="jackknife")
        assert_allclose(rows[["estimate", "std_error"]], np.column_stack([fit.params, fit.bse]))
        assert_allclose(rows[["lower", "upper"]], fit.conf_int(0.1))


def test_sensitivity_shares_searches_and_explains_gaps(searches):
    grid = build(GroupedFE, make_panel()).sensitivity([3, 4, 40], range(1, 5))
    assert searches == [3, 4]
    assert grid.query("n_factors == 3")["n_proxies"].max() == 3
    failed = grid.query("n_factors == 40")
    assert failed["estimate"].isna().all()
    assert failed["note"].str.contains("too many").all()


@pytest.mark.parametrize("model", [InteractiveFE, GroupedFE, SplitGroupedFE, NeighborFE])
def test_default_sensitivity_includes_the_model_itself(model):
    built = build(model, make_panel())
    grid = built.sensitivity()
    assert grid["estimate"].notna().all()
    assert np.isclose(grid["estimate"], built.fit().params["x"], rtol=1e-12).any()


def test_comparison_equals_separate_fits_and_shares_searches(searches):
    frame = make_panel()
    table = compare_all(frame, cov_kwds={"groups": "region"})
    assert searches.count(5) == 1
    expected = {
        "Pooled OLS": build(InteractiveFE, frame, n_factors=0, effects="none"),
        "Two-way FE": build(InteractiveFE, frame, n_factors=0),
        **{f"LS ({r})": build(InteractiveFE, frame, n_factors=r) for r in (1, 2, 4)},
        "Grouped": build(GroupedFE, frame),
        "Grouped JK": build(GroupedFE, frame),
        "Split": build(SplitGroupedFE, frame),
        "Neighbor": build(NeighborFE, frame),
        "CCE": build(CCE, frame),
    }
    assert list(table.params) == list(expected)
    for name, model in expected.items():
        correction = "jackknife" if "JK" in name else None
        assert_same_fit(table.results[name], model.fit("cluster", {"groups": "region"}, correction))


def test_comparison_tests_against_two_way_effects():
    frame = make_panel()
    table = compare_all(frame, estimators=["ols", "interactive"], n_factors=1)
    fits = [build(InteractiveFE, frame, n_factors=count).fit() for count in (0, 1)]
    row = next(line for line in str(table).splitlines() if line.startswith("Hausman"))
    assert list(table.results) == ["Pooled OLS", "LS (1)"]
    assert row.endswith(p_value(hausman(*fits).pvalue))
    assert row.count("0.") == 1


def test_comparison_does_not_call_everything_pooled_ols():
    frame = make_panel().eval("near = x + z")
    assert "Pooled OLS" not in compare_all(frame, trends=1).results
    assert list(compare_all(frame, trends=1, estimators="ols").results) == ["OLS, absorbed terms"]
    assert list(compare_all(frame, "y ~ [x ~ near]", estimators="ols").results) == ["Pooled 2SLS"]


def test_comparison_uses_one_sample():
    with pytest.warns(ValueWarning, match="Left out 1 entity") as seen:
        table = compare_all(make_panel().query("entity > 0 or time < 4"))
    assert len(seen) == 1
    assert {results.nobs for results in table.results.values()} == {29 * 24}


def test_a_small_panel_gets_notes():
    table = compare_all(make_panel(t=4))
    assert "Grouped" in table.params
    assert "Split" not in table.params
    assert any(note.startswith("Split: not fitted") for note in table.notes)


def test_comparison_raises_the_users_own_mistakes():
    with pytest.raises(PanelDataError, match=r"'entity' \(absorbed by"):
        compare_all(make_panel(), "y ~ x + entity")
    with pytest.raises(PanelDataError, match="Did you mean 'grouped'"):
        compare_all(make_panel(), estimators=["groupd"])


def test_formulas_see_the_callers_names():
    frame = make_panel()

    def double(values):
        return 2 * values

    table = compare_estimators(
        "y ~ double(x)", frame, entity="entity", time="time", estimators="grouped"
    )
    results = GroupedFE.from_formula("y ~ double(x)", frame, entity="entity", time="time").fit()
    assert_same_fit(table.results["Grouped"], results)
    assert_allclose(2 * results.params, build(GroupedFE, frame, "y ~ x").fit().params)


def test_the_command_prints_the_cigarette_table_without_warnings():
    done = subprocess.run(
        [sys.executable, "-m", "panelhet"], capture_output=True, text=True, check=True
    )
    assert "cigarette demand" in done.stdout
    assert "Two-way FE" in done.stdout
    assert done.stderr == ""
