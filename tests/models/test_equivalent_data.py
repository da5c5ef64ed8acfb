"""A fit depends on no variable's origin, unit or storage, and predicts its own fitted values."""

import io
from itertools import cycle

import numpy as np
import pandas as pd
import patsy
import pytest

from panelhet import CCE, FixedEffects, InteractiveFE, PanelDataError
from tests.panel.support import HAS_ARROW
from tests.panels import MODELS, assert_same_fit, build, dummies, make_panel

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
ALL = [FixedEffects, *MODELS]


def study(shape="balanced", seed=0):
    frame, rng = make_panel(shape, seed=seed), np.random.default_rng(seed + 1)
    return frame.assign(
        region=frame["entity"] % 3,
        year=frame["time"] * 1.0,
        size=rng.normal(size=30)[frame["entity"]],
        v=rng.normal(size=len(frame)),
        q=frame["x"] + rng.normal(size=len(frame)),
        job=pd.Categorical(rng.choice(["b", "a", "c"], len(frame)), ["b", "a", "c"]),
    )


SPECIFICATIONS = {
    "plain": ("y ~ x + z", {}),
    "instrumented": ("y ~ z + [x ~ q]", {}),
    "trends by region": ("y ~ x + z", {"absorb": "C(region):year + C(region):I(year**2)"}),
    "slopes": ("y ~ x + z", {"absorb": "C(time) + C(time):size + job + job:v"}),
}


@pytest.mark.parametrize("specification", SPECIFICATIONS)
@pytest.mark.parametrize("model", ALL)
def test_origins_and_units_do_not_matter(model, specification):
    formula, options = SPECIFICATIONS[specification]
    options = options | ({} if model in (FixedEffects, CCE) else {"n_factors": 2})
    seed = ALL.index(model) * 4 + list(SPECIFICATIONS).index(specification)
    frame, rng = study(["balanced", "entity weights"][seed % 2], seed), np.random.default_rng(seed)
    units = {name: 10 ** rng.uniform(-6, 6) for name in ("y", "x", "z", "q", "year", "size", "v")}
    moved = {name: (frame[name] + rng.uniform(1000, 3000)) * unit for name, unit in units.items()}
    expected = build(model, frame, formula, **options).fit()
    found = build(model, frame.assign(**moved, w=frame["w"] * 1e4), formula, **options).fit()
    back = [units[name] / units["y"] for name in found.params.index]
    np.testing.assert_allclose(found.params * back, expected.params, rtol=1e-5)
    np.testing.assert_allclose(found.bse * back, expected.bse, rtol=1e-4)
    assert found.df_resid == expected.df_resid


@pytest.mark.parametrize("shape", ["balanced", "gaps"])
def test_absorbed_polynomials_in_calendar_years_are_those_of_dummies(shape):
    frame = study(shape)
    frame["x"] += (frame["region"] - 1) * (frame["year"] - 12) ** 2 / 20
    regions, t = dummies(frame["region"]), frame[["year"]].to_numpy()
    effects = dummies(frame["entity"]), dummies(frame["time"]), regions * t, regions * t**2
    expected = np.linalg.lstsq(np.column_stack([frame["x"], *effects]), frame["y"], rcond=None)[0]
    absorb = SPECIFICATIONS["trends by region"][1]
    results = build(FixedEffects, frame.eval("year = year + 1990"), "y ~ x", **absorb).fit()
    assert results.params["x"] == pytest.approx(expected[0], rel=1e-7)


def test_mean_group_slopes_beside_absorbed_terms_ignore_the_origin():
    options = {"kind": "mean-group", "absorb": "C(region):C(time)"}
    fits = (build(CCE, study().eval(f"x = x + {shift}"), **options).fit() for shift in (0, 1e6))
    assert_same_fit(*fits, rtol=1e-5)


@pytest.mark.parametrize("absorb", ["C(region):C(time)", "job + job:v"])
@pytest.mark.parametrize("shift", [0, 100, 1e4])
def test_cce_counts_its_parameters_beside_gaps_weights_trends_and_absorbed_terms(absorb, shift):
    frame = study("gaps and weights")
    root, variables = np.sqrt(frame[["w"]].to_numpy()), frame[["y", "x", "z"]]
    sums = variables.mul(frame["w"], axis=0).assign(w=frame["w"]).groupby(frame["time"]).sum()
    averages = sums.div(sums["w"], axis=0).loc[frame["time"]].to_numpy()  # and ones
    own = [dummies(frame["entity"]) * c[:, None] for c in (*averages.T, frame["year"].to_numpy())]
    design = root * np.column_stack([variables[["x", "z"]], *own, patsy.dmatrix(absorb, frame)])
    expected, _, rank, _ = np.linalg.lstsq(design, root[:, 0] * frame["y"], rcond=1e-10)
    moved = frame.assign(y=frame["y"] + shift, x=frame["x"] + shift)
    pooled, mean_group = (
        build(CCE, moved, trends=1, absorb=absorb, kind=kind).fit()
        for kind in ("pooled", "mean-group")
    )
    np.testing.assert_allclose(pooled.params, expected[:2], rtol=1e-6)
    assert pooled.df_resid == mean_group.df_resid + 2 * 29 == len(frame) - rank


def in_single_precision(frame):
    return frame.astype(dict.fromkeys(frame.select_dtypes(float), "float32"))


def through_text(frame):
    return pd.read_csv(io.StringIO(in_single_precision(frame).to_csv()))


def through_stata(frame):
    in_single_precision(frame).to_stata(file := io.BytesIO())
    return pd.read_stata(io.BytesIO(file.getvalue()))


def through_parquet(frame):
    if not HAS_ARROW:
        pytest.skip("needs pyarrow")
    return pd.read_parquet(io.BytesIO(frame.to_parquet()), dtype_backend="pyarrow")


SINGLES = {
    "float32": in_single_precision,
    "widened": lambda frame: in_single_precision(frame).astype(frame.dtypes),
    "csv": through_text,
    "stata": through_stata,
    "arrow": lambda frame: through_parquet(in_single_precision(frame)),
}


@pytest.mark.parametrize(
    ("model", "copy"), [*zip(ALL, cycle([through_parquet, through_stata]), strict=False)]
)
def test_copies_of_a_frame_fit_alike_and_predict_their_fitted_values(model, copy):
    frame = study("gaps and weights", ALL.index(model)).assign(
        d=lambda f: f.time > 2 + f.entity % 9 * 2
    )
    frame["entity"] = pd.Categorical(frame["entity"].map("firm {:02d}".format))
    formula, options = "y ~ x + lag(z) + center(v) + job + d", {"absorb": "C(region):year"}
    copied = copy(frame)
    results = build(model, copied, formula, **options).fit()
    assert_same_fit(results, build(model, frame, formula, **options).fit(), rtol=1e-3)
    fitted = results.fittedvalues
    predicted = results.predict(copied.sample(frac=1, random_state=0))
    np.testing.assert_allclose(predicted[fitted.index], fitted, atol=1e-8)


def accounts(seed=0):
    """Return a panel with identities among slow-moving levels, as national accounts have."""
    frame, rng = make_panel(seed=seed), np.random.default_rng(seed)
    level = rng.normal(size=(3, 30))[:, frame["entity"]]
    output, people = np.array([[10], [15]]) + level[:2] + rng.normal(0, 0.02, (2, len(frame)))
    logs = {"output": output, "people": people, "per_head": output - people}
    levels = {name.upper(): np.exp(values / 10) for name, values in logs.items()}
    return frame.assign(**logs, **levels, real=9 + level[2] - 0.03 * frame["time"])


IDENTITIES = {
    "output + people + per_head": "per_head",
    "per_head + output + people": "people",
    "diff(output) + diff(people) + diff(per_head)": "diff(per_head)",
    "np.log(OUTPUT) + np.log(PEOPLE) + np.log(PER_HEAD)": "np.log(PER_HEAD)",
    "(output + people + per_head):z": "per_head:z",
    "real": "real",
    "[z ~ output + people + per_head]": "per_head",
}


@pytest.mark.parametrize("copy", SINGLES)
@pytest.mark.parametrize("terms", IDENTITIES)
def test_rounding_hides_no_identity(terms, copy):
    frame, formula = SINGLES[copy](accounts()), f"y ~ x + {terms}"
    with pytest.raises(PanelDataError, match=r"single precision.*collinear='drop'"):
        build(FixedEffects, frame, formula).fit()
    results = build(FixedEffects, frame, formula, collinear="drop").fit()
    assert f": {IDENTITIES[terms]}." in " ".join(str(results.summary()).split())
    assert_same_fit(results, build(FixedEffects, accounts(), formula, collinear="drop").fit(), 0.01)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("columns", [["output", "people", "per_head"], ["x", "real"]])
def test_every_estimator_refuses_rounding_in_arrays(model, columns):
    frame = in_single_precision(accounts()).set_index(["entity", "time"])
    with pytest.raises(PanelDataError, match=f"'{columns[-1]}'.*single precision"):
        model(frame["y"], frame[columns]).fit()


def test_single_precision_keeps_what_really_varies():
    frame = make_panel().eval("kelvin = 290 + x / 20")
    formula = "y ~ kelvin + I(kelvin**2) + I(1.0 * (z >= z.median())) + np.sqrt(z - z.min())"
    fits = (
        build(FixedEffects, data, formula).fit() for data in (frame, in_single_precision(frame))
    )
    assert_same_fit(*fits, rtol=0.05)


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize("model", ALL)
@pytest.mark.parametrize("change", ["y * 1e170", "y * 1e-170", "x * 1e170", "x * 1e-170"])
def test_units_whose_squares_overflow_are_refused(model, change):
    frame = make_panel()
    frame = pd.concat([frame, frame.eval("x = z\ny = z**2")], ignore_index=True)
    with pytest.raises(PanelDataError, match="units"):
        build(model, frame.eval(f"{change[0]} = {change}"), aggregate="keep").fit()


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize("change", ["q * 1e170", "v * 1e170", "v * 1e-170"])
def test_so_are_those_of_instruments_and_absorbed_slopes(change):
    frame = study().eval(f"{change[0]} = {change}")
    with pytest.raises(PanelDataError, match="units"):
        build(FixedEffects, frame, "y ~ [x ~ q]", absorb="job:v").fit()


def test_an_outcome_in_large_units_scales_the_fit_of_a_long_panel():
    frame = make_panel(n=160, t=160)
    plain, large = (build(InteractiveFE, frame, f"I(y * {u}) ~ x").fit() for u in (1, 1e80))
    np.testing.assert_allclose(large.params / 1e80, plain.params)
    np.testing.assert_allclose(large.bse / 1e80, plain.bse)


@pytest.mark.parametrize(
    ("effects", "key", "new"), [("entity", "entity", "time"), ("time", "time", "entity")]
)
def test_predictions_need_no_label_of_a_side_without_effects(effects, key, new):
    frame = make_panel("gaps")
    past, future = frame[frame[new] < 20], frame[frame[new] >= 20]
    results = build(FixedEffects, past, "y ~ x", effects=effects).fit()
    slope = results.params["x"]
    levels = (past["y"] - slope * past["x"]).groupby(past[key]).mean()
    expected = future[key].map(levels) + slope * future["x"]
    np.testing.assert_allclose(results.predict(future), expected)
    np.testing.assert_allclose(results.predict(future.drop(columns=new)), expected)
    for options in ({"n_factors": 1}, {"n_factors": 0, "absorb": f"C({key} % 2):I({new})"}):
        results = build(InteractiveFE, past, "y ~ x", effects=effects, **options).fit()
        assert results.predict(future).isna().all()
