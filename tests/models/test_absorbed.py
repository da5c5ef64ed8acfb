"""Absorbed terms in the matching estimators and CCE, against dummy regressions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from panelhet import CCE, GroupedFE, InteractiveFE, PanelDataError, SplitGroupedFE, datasets
from tests.panels import MODELS, assert_same_fit, build, dummies, make_panel

CASES = {
    "trends": ({"trends": 1}, lambda d: dummies(d["entity"]) * d[["time"]].to_numpy()),
    "zone by period": ({"absorb": "C(zone):C(time)"}, lambda d: dummies(d["zone"], d["time"])),
    "slopes": ({"absorb": "C(time):size"}, lambda d: dummies(d["time"]) * d[["size"]].to_numpy()),
    "job": ({"absorb": "C(job)"}, lambda d: dummies(d["job"])),
}
every_case = pytest.mark.parametrize(
    ("case", "shape"),
    [(case, shape) for case in CASES for shape in ("balanced", "gaps and weights")],
)


def with_terms(shape):
    frame = make_panel(shape, n=28, t=24)
    job = np.random.default_rng(1).integers(5, size=len(frame))
    return frame.assign(zone=frame["entity"] % 2, size=np.sin(frame["entity"]), job=job)


def assert_is_dummy_regression(results, frame, *effects):
    design, root = np.hstack([frame[["x", "z"]], *effects]), np.sqrt(frame[["w"]].to_numpy())
    params, _, rank, _ = np.linalg.lstsq(design * root, frame["y"] * root[:, 0], rcond=1e-10)
    assert_allclose(results.params, params[:2], rtol=1e-7)
    assert_allclose(results.resid, frame["y"] - design @ params, atol=1e-7)
    assert results.df_resid == len(frame) - rank


@every_case
def test_grouped_is_the_dummy_regression_on_its_own_groups(case, shape):
    frame, (options, columns) = with_terms(shape), CASES[case]
    results = build(GroupedFE, frame, **options).fit()
    g, c = frame["entity"].map(results.entity_groups), frame["time"].map(results.time_groups)
    assert_is_dummy_regression(
        results, frame, dummies(frame["entity"], c), dummies(frame["time"], g), columns(frame)
    )
    if case == "zone by period":
        assert frame.groupby(g)["zone"].nunique().max() == 1


@every_case
def test_split_is_the_dummy_regression_on_its_own_groups(case, shape):
    frame, (options, columns) = with_terms(shape), CASES[case]
    results = build(SplitGroupedFE, frame, **options).fit()
    entity, time = frame["entity"].to_numpy(), frame["time"].to_numpy()
    g = results.entity_groups.to_numpy()[entity, time // 12]
    c = results.time_groups.to_numpy()[time, entity // 14]
    assert_is_dummy_regression(results, frame, dummies(entity, c), dummies(time, g), columns(frame))


@every_case
def test_pooled_cce_is_the_dummy_regression_with_the_averages(case, shape):
    frame, (options, columns) = with_terms(shape), CASES[case]
    results = build(CCE, frame, **options).fit()
    sums = (
        frame[["y", "x", "z"]]
        .mul(frame["w"], axis=0)
        .assign(w=frame["w"])
        .groupby(frame["time"])
        .transform("sum")
    )
    slopes = [
        dummies(frame["entity"]) * (sums[name] / sums["w"]).to_numpy()[:, None] for name in sums
    ]
    assert_is_dummy_regression(results, frame, *slopes, columns(frame))


@every_case
@pytest.mark.parametrize("model", MODELS[:4])
def test_adding_the_absorbed_terms_to_the_outcome_changes_nothing(model, case, shape):
    frame, (options, columns) = with_terms(shape), CASES[case]
    added = columns(frame) @ np.random.default_rng(2).standard_normal(columns(frame).shape[1])
    fits = [
        build(model, d, **options, n_factors=1).fit()
        for d in (frame, frame.assign(y=frame["y"] + added))
    ]
    assert_same_fit(*fits, rtol=1e-5)


@pytest.mark.parametrize("model", MODELS)
def test_redundant_terms_change_nothing(model):
    frame = with_terms("balanced")
    redundant = "C(entity) + C(zone) + size" + " + C(time)" * (model is not CCE)
    fits = build(model, frame).fit(), build(model, frame, absorb=redundant).fit()
    assert_same_fit(*fits, rtol=1e-6)
    assert fits[0].df_resid == fits[1].df_resid


@pytest.mark.parametrize(
    "cov_type", ["cluster", "robust", "nonrobust", "driscoll-kraay", "bootstrap"]
)
@pytest.mark.parametrize("model", [InteractiveFE, GroupedFE])
def test_every_covariance_and_the_jackknife_take_them(model, cov_type):
    options = {"trends": 1, "absorb": "C(zone):C(time) + C(job)", "n_factors": 1}
    built = build(model, with_terms("balanced"), **options)
    results = built.fit(cov_type, {"reps": 10} if cov_type == "bootstrap" else {}, "jackknife")
    assert_allclose(np.log(results.bse / built.fit().bse), 0, atol=np.log(3))


def test_an_event_study_with_trends_says_what_identifies_it():
    data, keys = (
        datasets.load_castle_doctrine(),
        {"entity": "state", "time": "year", "n_factors": 0},
    )
    model = InteractiveFE.from_formula(
        "homicide_rate ~ event(law, (-4, 2))", data, **keys, trends=1
    )
    assert "Try other windows" in " ".join(str(model.fit().summary()).split())
    with pytest.raises(PanelDataError, match=r"event dummies .* beside trends"):
        InteractiveFE.from_formula("homicide_rate ~ event(law, None)", data, **keys, trends=1).fit()
