import copy

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from panelhet import CCE, GroupedFE, InteractiveFE, NeighborFE
from tests.panels import MODELS, SHAPES, assert_same_fit, build, make_panel

every_case = pytest.mark.parametrize(("model", "shape"), [(m, s) for m in MODELS for s in SHAPES])


@every_case
def test_row_order_and_constructor(model, shape):
    frame = make_panel(shape)
    expected = build(model, frame, weights="w").fit()
    frame = frame.sample(frac=1, random_state=0)
    shuffled = build(model, frame, weights="w")
    assert_same_fit(shuffled.fit(), expected, rtol=1e-12)
    assert_allclose(shuffled.fit().resid, expected.resid[frame.index])
    labels = {"entity": frame["entity"].to_numpy(), "time": frame["time"].to_numpy()}
    from_arrays = model(
        frame["y"].to_numpy(),
        frame[["x", "z"]].to_numpy(),
        weights=frame["w"].to_numpy(),
        **labels,
        **{k: v for k, v in vars(shuffled._setup.options).items() if v is not None},
    )
    assert_same_fit(from_arrays.fit(), expected, rtol=1e-12)


@every_case
def test_units_and_offsets(model, shape):
    frame = make_panel(shape)
    expected = build(model, frame).fit()
    changed = frame.assign(
        x=frame["x"] * 1e9, z=frame["z"] * 1e-9, y=frame["y"] + 1e6, w=frame["w"] * 1e4
    )
    results = build(model, changed).fit()
    assert_allclose(results.params * [1e9, 1e-9], expected.params, rtol=1e-7)
    assert_allclose(results.bse * [1e9, 1e-9], expected.bse, rtol=1e-7)
    assert_allclose(results.f_test("x, z").fvalue, expected.f_test("x, z").fvalue, rtol=1e-6)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("model", [model for model in MODELS if model is not CCE])
def test_additive_effects_and_a_shift_of_beta(model, shape):
    frame = make_panel(shape, n=40, t=36)
    options = {"n_factors": 1}
    shifted = frame.assign(
        y=frame["y"] + 2 * frame["x"] + 50 * np.sin(frame["entity"]) + frame["time"] ** 2
    )
    fits = [build(model, d, **options).fit(bias_correction="jackknife") for d in (frame, shifted)]
    assert_allclose(fits[1].params - [2, 0], fits[0].params, rtol=1e-6)
    assert_allclose(fits[1].bse, fits[0].bse, rtol=1e-6)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("model", [InteractiveFE, NeighborFE])
def test_swapping_entities_and_periods(model, shape):
    """The paper's proxies are left out: they scale the loadings and the factors differently."""
    frame = make_panel(shape)
    swapped = frame.rename(columns={"entity": "time", "time": "entity"})
    expected = build(model, frame).fit(cov_kwds={"groups": "time"})
    assert_same_fit(build(model, swapped).fit(), expected, rtol=1e-6)


@pytest.mark.parametrize("model", [InteractiveFE, GroupedFE, NeighborFE, CCE])
def test_random_halvings_do_not_depend_on_names(model):
    frame = make_panel()
    renamed = frame.assign(entity=np.random.default_rng(0).permutation(30)[frame["entity"]])
    options = {"bias_correction": "jackknife", "n_halvings": 3}
    results = build(model, frame).fit(**options)
    assert_same_fit(build(model, renamed).fit(**options), results, rtol=1e-6)
    assert not np.allclose(build(model, frame).fit(**options, rng=1).params, results.params)


@pytest.mark.parametrize("model", MODELS)
def test_zero_weight_is_an_absent_row(model):
    frame = make_panel("gaps and weights")
    frame.iloc[::17, frame.columns.get_loc("w")] = 0
    assert_same_fit(build(model, frame).fit(), build(model, frame[frame["w"] > 0]).fit())


@pytest.mark.parametrize("model", MODELS)
def test_fitting_changes_neither_model_nor_data(model):
    frame = make_panel("gaps", n=40, t=36)
    original = frame.copy()
    built = build(model, frame)
    state, sample = dict(vars(built)), copy.deepcopy(built._panel.sample)
    first = built.fit()
    built.fit(bias_correction="jackknife")
    for given in (first.params, first.resid):
        given.iloc[0] = 99
    assert_same_fit(built.fit(), first, rtol=0)
    assert vars(built) == state
    assert built._panel.sample.memo is None
    for name in ("y", "x", "weights"):
        np.testing.assert_array_equal(getattr(built._panel.sample, name), getattr(sample, name))
    pd.testing.assert_frame_equal(frame, original)
