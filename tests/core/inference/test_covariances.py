"""Covariances against their definitions in dense matrices, and against other packages."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pyfixest
import pytest
from linearmodels import PanelOLS
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from statsmodels.tools.sm_exceptions import ValueWarning

from panelhet import (
    CCE,
    GroupedFE,
    InteractiveFE,
    NeighborFE,
    PanelDataError,
    SplitGroupedFE,
    datasets,
)
from panelhet.core.inference import by_unit
from panelhet.core.inference.by_cell import robust
from panelhet.core.inference.covariance import Clusters
from panelhet.core.matching.group_regression import remove_group_effects
from panelhet.core.matching.grouped import Grouped
from tests.panels import (
    MODELS,
    SHAPES,
    annihilator,
    as_grid,
    assert_same_fit,
    build,
    dummies,
    inverse_root,
    make_panel,
)

N, T = 30, 24
EFFECTS_ONLY = {"small_sample": False}
ANALYTIC = {
    "entity": ("cluster", {}),
    "coarse": ("cluster", {"groups": "region"}),
    "period": ("cluster", {"groups": "time"}),
    "coarse period": ("cluster", {"groups": "era"}),
    "two-way": ("cluster", {"groups": ["entity", "time"]}),
    "coarse two-way": ("cluster", {"groups": ["region", "era"]}),
    "robust": ("robust", {}),
    "driscoll-kraay": ("driscoll-kraay", {"maxlags": 3}),
}


def dense_operators(results):
    if isinstance(results.model, InteractiveFE):
        sides = results.loadings, results.factors
        return [annihilator(np.column_stack([np.ones(len(side)), side])) for side in sides]
    if isinstance(results.model, GroupedFE):
        return [annihilator(dummies(g)) for g in (results.entity_groups, results.time_groups)]
    near = [np.argsort(cdist(p, p), axis=1)[:, 1:6] for p in results._fit.estimate.proxies]
    return [np.eye(len(n)) - np.eye(len(n))[n].mean(axis=1) for n in near]


def cluster_root(operator, codes):
    return inverse_root(operator @ operator.T * (codes[:, None] == codes))


def by_definition(name, influence, e, a, b, both_sides):
    entities = np.arange(N) % 10 if "coarse" in name else np.arange(N)
    periods = np.arange(T) // 2 if "coarse" in name else np.arange(T)
    left, right, resid = cluster_root(a, entities), cluster_root(b, periods), a @ e @ b.T
    by_entity = (influence * (left @ (resid if both_sides else a @ e))).sum(2) @ dummies(entities)
    by_period = (influence * ((resid if both_sides else e @ b.T) @ right)).sum(1) @ dummies(periods)
    by_cell = dummies(entities).T @ (influence * (left @ resid @ right)) @ dummies(periods)
    one, other, both = (s @ s.T for s in (by_entity, by_period, by_cell.reshape(2, -1)))
    if name == "driscoll-kraay":
        kernel = np.maximum(1 - np.abs(np.arange(T)[:, None] - np.arange(T)) / 4, 0)
        norms = np.linalg.norm(b, axis=1)
        inflation = (kernel * (b @ b.T / norms / norms[:, None]) ** 2).sum() / T
        return by_period @ kernel @ by_period.T / inflation
    if "two-way" in name:
        return one + other - both
    return both if name == "robust" else other if "period" in name else one


@pytest.mark.parametrize("name", ANALYTIC)
@pytest.mark.parametrize("correction", [None, "jackknife"])
@pytest.mark.parametrize("model", [InteractiveFE, GroupedFE, NeighborFE])
def test_equals_its_definition(model, correction, name):
    frame = make_panel()
    cov_type, options = ANALYTIC[name]
    results = build(model, frame).fit(cov_type, options | EFFECTS_ONLY, correction)
    e = as_grid(frame.assign(e=frame["y"] - frame[["x", "z"]] @ results.params_uncorrected), "e")
    operators = dense_operators(results)
    if model is NeighborFE:  # its residual loses the strong factors, and makes up for their df
        count = results._fit.estimate.operators.n_strong_factors
        e = e @ annihilator(results._fit.estimate.factors.factors[:, :count])
        e *= np.sqrt(1 + count * (N + T - 2 - count) / (results.df_resid + 2))
    influence = results._fit.influence.reshape(2, N, T)
    expected = by_definition(name, influence, e, *operators, model is InteractiveFE)
    if np.linalg.eigvalsh(expected)[0] > 0:
        assert_allclose(results.cov_params(), expected, rtol=1e-6)
    else:
        assert np.linalg.eigvalsh(results.cov_params())[0] > 0
        assert "negative eigenvalues" in " ".join(results._description.notes)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("model", [GroupedFE, SplitGroupedFE, NeighborFE])
def test_jackknife_influence_weights_reproduce_the_estimate(model, shape):
    frame = make_panel(shape, n=40, t=36)
    results = build(model, frame).fit(bias_correction="jackknife", n_halvings=2)
    assert_allclose(results._fit.influence @ frame["y"].to_numpy(), results.params)


@pytest.mark.parametrize("name", ANALYTIC)
@pytest.mark.parametrize("model", [InteractiveFE, GroupedFE, SplitGroupedFE, NeighborFE])
def test_weighted_formulas_reduce_to_the_balanced_ones(model, name):
    frame = make_panel(n=40, t=36)
    nearly_equal = 3 + 1e-9 * np.random.default_rng(0).random(len(frame))
    fits = [
        build(model, data, n_factors=2).fit(*ANALYTIC[name], bias_correction="jackknife")
        for data in (frame, frame.assign(w=nearly_equal))
    ]
    assert_same_fit(*fits, rtol=1e-5)


@pytest.mark.parametrize("name", ["entity", "coarse", "period", "robust"])
def test_grouped_variance_is_unbiased_with_gaps_and_weights(name):
    """At the true β, its expectation is the sum of its values at each cell's own unit error."""
    fit = build(GroupedFE, make_panel("gaps and weights", n=20, t=14)).fit()._fit
    estimate, operators = fit.estimate, fit.estimate.operators
    errors = np.diag(operators.weights**-0.5)
    groups = operators.entity_groups, operators.time_groups
    remove_group_effects(resids := errors.copy(), operators.index, operators.weights, *groups)
    clusters = {
        "entity": Clusters(0, np.arange(20)),
        "coarse": Clusters(0, np.arange(20) % 3),
        "period": Clusters(1, np.arange(14)),
    }
    expectation = 0
    for error, resid in zip(errors, resids, strict=True):
        given = replace(estimate, y_minus_xb=error, resid=resid), fit.influence
        found = by_unit.clustered(*given, clusters[name]) if name in clusters else robust(*given)
        expectation += np.diag(found.matrix)
    true = ((fit.influence @ errors) ** 2).sum(axis=1)
    assert_allclose(expectation, true, rtol=0.05)


def plain_sandwich(frame, effects, **options):
    data = frame.set_index(["entity", "time"], drop=False)
    if "clusters" in options:
        options["clusters"] = data[options["clusters"]]
    sides = {"entity_effects": effects != "time", "time_effects": effects != "entity"}
    model = PanelOLS(data["y"], data[["x", "z"]], weights=data["w"], **sides)
    return model.fit(debiased=False, auto_df=False, count_effects=False, **options).cov


def test_no_factors_is_linearmodels_times_a_known_factor():
    frame = make_panel()
    results = build(InteractiveFE, frame, n_factors=0).fit(cov_kwds=EFFECTS_ONLY)
    n, t = N / (N - 1), T / (T - 1)
    entity = n * plain_sandwich(frame, "twoway", cov_type="clustered", cluster_entity=True)
    period = t * plain_sandwich(frame, "twoway", cov_type="clustered", cluster_time=True)
    robust = n * t * plain_sandwich(frame, "twoway", cov_type="robust")
    kernel = plain_sandwich(frame, "twoway", cov_type="kernel", bandwidth=3)
    inflation = 1 + sum(2 * (1 - lag / 4) * (T - lag) for lag in (1, 2, 3)) / T / (T - 1) ** 2
    expected = {"entity": entity, "period": period, "robust": robust}
    expected |= {"two-way": entity + period - robust, "driscoll-kraay": t / inflation * kernel}
    for name, matrix in expected.items():
        cov_type, options = ANALYTIC[name]
        assert_allclose(results.get_robustcov_results(cov_type, **options).cov_params(), matrix)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("effects", "groups"), [("entity", "region"), ("time", "era")])
def test_effects_within_clusters_need_no_factor(shape, effects, groups):
    frame = make_panel(shape)
    results = build(InteractiveFE, frame, n_factors=0, effects=effects).fit(
        cov_kwds={"groups": groups} | EFFECTS_ONLY
    )
    expected = plain_sandwich(frame, effects, cov_type="clustered", clusters=groups)
    assert_allclose(results.cov_params(), expected)


@pytest.mark.parametrize("shape", SHAPES)
def test_grouped_clustered_on_its_own_groups_is_pyfixest(shape):
    frame = make_panel(shape)
    first = build(GroupedFE, frame).fit()
    frame["g"], frame["c"] = (
        frame["entity"].map(first.entity_groups),
        frame["time"].map(first.time_groups),
    )
    peer = pyfixest.feols(
        "y ~ x + z | entity^c + time^g",
        frame,
        vcov={"CRV1": "g"},
        weights="w",
        ssc=pyfixest.ssc(k_adj=False, G_adj=False),
        fixef_rm="none",
    )
    results = first.get_robustcov_results("cluster", groups=first.entity_groups, **EFFECTS_ONLY)
    assert_allclose(results.bse, peer.se(), rtol=1e-5)
    assert results.df_resid_inference == first.entity_groups.nunique() - 1


def test_driscoll_kraay_counts_lags_on_the_calendar():
    frame = make_panel().query("time % 4 < 2").copy()
    frame["time"] = frame["time"] // 4 * 10 + frame["time"] % 4  # 0, 1, 10, 11, 20, ...
    results = build(InteractiveFE, frame, n_factors=0, effects="entity").fit()
    scores = (results._fit.influence * results._fit.estimate.resid).reshape(2, N, -1).sum(axis=1)
    kernel = np.kron(np.eye(6), [[1, 0.75], [0.75, 1]])
    influence_of_means = 1 + 2 * 0.75 * 6 / 12 / 11**2
    expected = scores @ kernel @ scores.T * 12 / 11 / influence_of_means
    assert_allclose(
        results.get_robustcov_results("driscoll-kraay", maxlags=3).cov_params(), expected
    )


@pytest.mark.parametrize(
    ("alias", "name"),
    [("heteroskedastic", "robust"), ("hac-groupsum", "driscoll-kraay"), ("clustered", "cluster")],
)
def test_aliases(alias, name):
    model = build(GroupedFE, make_panel())
    assert model.fit(alias).cov_type == name
    assert_same_fit(model.fit(alias), model.fit(name))


def test_a_new_covariance_refits_nothing_and_changes_nothing(monkeypatch):
    frame = make_panel()
    model = build(GroupedFE, frame)
    results = model.fit(bias_correction="jackknife")
    expected, before = (
        model.fit(cov_kwds={"groups": "region"}, bias_correction="jackknife"),
        results.bse,
    )
    monkeypatch.setattr(Grouped, "fit", None)
    for groups in ("region", frame["region"][::-1], frame["region"].to_numpy()):
        assert_same_fit(results.get_robustcov_results("cluster", groups=groups), expected)
    pd.testing.assert_series_equal(results.bse, before)


@pytest.mark.parametrize("model", MODELS)
def test_rows_without_a_cluster_are_left_out(model):
    frame = make_panel()
    frame["region"] = frame["region"].where(frame["entity"] != 3)
    by_region = {"cov_kwds": {"groups": "region"}}
    with pytest.warns(ValueWarning, match="leave out 1 whole entity"):
        results = build(model, frame).fit(**by_region)
    assert_same_fit(results, build(model, frame.dropna()).fit(**by_region))
    assert results.rows_left_out == {"missing cluster": T}
    with pytest.raises(PanelDataError, match="'region' is missing in 24 rows"):
        build(model, frame, missing="raise").fit(**by_region)
    with pytest.raises(PanelDataError, match=r"Give it to fit\(\)"):
        build(model, frame).fit().get_robustcov_results(groups="region")


def test_a_two_way_error_below_the_one_way_ones_is_noted():
    data = datasets.load_texas_housing()
    model = GroupedFE.from_formula("np.log(price) ~ inventory", data, entity="region", time="month")
    one_way, two_way = model.fit(), model.fit(cov_kwds={"groups": ["region", "month"]})
    assert two_way.bse.item() < 0.8 * one_way.bse.item()
    assert "well below a one-way" in " ".join(two_way._description.notes)


def test_few_clusters_warn():
    frame = make_panel().assign(coast=lambda d: d["entity"] % 4)
    with pytest.warns(ValueWarning, match="only 4 clusters"):
        assert build(GroupedFE, frame).fit(cov_kwds={"groups": "coast"}).df_resid_inference == 3


@pytest.mark.parametrize("shape", ["balanced", "gaps and weights"])
def test_group_bootstrap_equals_refits_on_resampled_groups(shape):
    frame = make_panel(shape)
    results = build(GroupedFE, frame).fit("bootstrap", {"reps": 8} | EFFECTS_ONLY, rng=5)
    groups = {"entity_groups": results.entity_groups, "time_groups": results.time_groups}
    n_groups = results.entity_groups.nunique()
    seed = np.random.default_rng(5).integers(2**63, size=1)[0]
    draws = []
    for picks in np.random.default_rng(seed).integers(n_groups, size=(8, n_groups)):
        copies = np.bincount(picks, minlength=n_groups)[frame["entity"].map(results.entity_groups)]
        resample = frame.assign(w=frame["w"] * copies)
        draws.append(build(GroupedFE, resample, **groups).fit("robust").params)
    assert_allclose(results.cov_params(), np.cov(np.transpose(draws)))


@pytest.mark.parametrize("correction", [None, "jackknife"])
@pytest.mark.parametrize("model", [InteractiveFE, CCE])
def test_entity_bootstrap_equals_refits_on_resampled_entities(model, correction):
    frame, options = make_panel(), {"n_factors": 1} if model is InteractiveFE else {}
    results = build(model, frame, **options).fit("bootstrap", {"reps": 4}, correction, rng=5)
    rng, draws = np.random.default_rng(np.random.default_rng(5).integers(2**63)), []
    for _ in range(4):
        picks = pd.DataFrame({"drawn": np.sort(rng.integers(N, size=N)), "entity": range(N)})
        resample = picks.merge(frame.rename(columns={"entity": "drawn"}))
        draws.append(build(model, resample, **options).fit(bias_correction=correction).params)
    assert_allclose(results.cov_params(), np.cov(np.transpose(draws)), rtol=1e-4)


@pytest.mark.parametrize("model", [InteractiveFE, GroupedFE, SplitGroupedFE])
@pytest.mark.parametrize("correction", [None, "jackknife"])
def test_bootstrap_is_seeded_and_near_the_clustered_covariance(model, correction):
    options = {"n_factors": 1} if model is InteractiveFE else {}
    results = build(model, make_panel(n=60), **options).fit(bias_correction=correction)
    resample = partial(results.get_robustcov_results, "bootstrap")
    first = resample(reps=3)
    assert_same_fit(first, resample(reps=3), rtol=0)
    assert not first.bse.equals(resample(reps=3, rng=1).bse)
    assert_allclose(np.log(resample(reps=60).bse / results.bse), 0, atol=np.log(2))


def test_entity_bootstrap_warns_of_many_factors():
    with pytest.warns(ValueWarning, match="4 factors for 30 entities.*overstates"):
        build(InteractiveFE, make_panel(), n_factors=4).fit("bootstrap", {"reps": 3})


def test_bootstrap_workers_and_progress(capsys):
    model = build(InteractiveFE, make_panel("gaps"), n_factors=1)
    options = {"reps": 21, "groups": "region"}
    assert_same_fit(
        model.fit("bootstrap", options, n_jobs=2, progress=True), model.fit("bootstrap", options)
    )
    assert "21/21" in capsys.readouterr().err
