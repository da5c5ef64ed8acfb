import warnings

import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats
from statsmodels.tools.sm_exceptions import ValueWarning

from panelhet.exceptions import OptionError
from panelhet.simulation import Estimate, Simulation, simulate
from panelhet.simulation.results import MEASURES
from tests.simulation.toys import DESIGN, ESTIMATORS, run, slope


def panel_of(number, seed=0):
    return DESIGN.draw(np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(number,))))


def test_a_replication_depends_only_on_seed_and_number():
    draws = run(5, estimators={"slope": slope}, seed=7).draws
    assert list(draws.estimate) == [slope(panel_of(number, 7)).value for number in range(5)]


def test_results_objects_give_their_own_intervals():
    def ols(panel):
        return smf.ols("y ~ x", panel).fit()

    draws = run(2, estimators={"OLS": ols}).draws
    fit = ols(panel_of(1))
    expected = [fit.params["x"], fit.bse["x"], *fit.conf_int().loc["x"]]
    assert list(draws.loc[1, ["estimate", "std_error", "lower", "upper"]]) == expected


def test_measures_equal_their_definitions():
    result = run(200, estimators={"slope": slope}, truth=1.4)
    error, se = result.draws.estimate - 1.4, result.draws.std_error
    expected = {
        "bias": error.mean(),
        "sd": error.std(),
        "mean_se": se.mean(),
        "cdf": (error <= 0).mean(),
        "coverage": (error.abs() <= stats.norm.ppf(0.975) * se).mean(),
        "mc_cover": 2 * stats.norm.cdf(-abs(error.mean()) / error.std()),
        "rmse": np.sqrt((error**2).mean()),
        "failed": 0,
        "not_converged": 0,
    }
    assert result.table.loc["slope"].to_dict() == pytest.approx(expected)


def test_monte_carlo_errors_equal_the_spread_between_runs():
    rng = np.random.default_rng(0)
    runs, reps = 400, 400
    estimate = rng.gamma(6, size=runs * reps) - 4.5  # skewed, so normal theory would be off
    std_error = rng.uniform(1, 3, runs * reps)
    draws = pd.DataFrame(
        {
            "estimator": np.repeat(np.arange(runs), reps),
            "replication": np.tile(np.arange(reps), runs),
            "estimate": estimate,
            "std_error": std_error,
            "lower": estimate - 2 * std_error,
            "upper": estimate + 2 * std_error,
            "converged": True,
            "error": "",
        }
    )
    result = Simulation(draws, "x", 0)
    assert_allclose(result.mc_errors.mean(), result.table[MEASURES].std(), rtol=0.12)


def test_failures_are_counted_in_every_row_of_the_estimator():
    result = run(40)
    failed = [number for number in range(40) if panel_of(number).y[0] > 1]
    assert 0 < len(failed) < 40
    assert result.table.failed.to_dict() == {
        "slope": 0,
        "first": len(failed),
        "second": len(failed),
    }
    first = result.draws.query("estimator == 'first'")
    assert list(first.replication[first.error == "LinAlgError: singular"]) == failed
    assert result.table.bias["first"] == pytest.approx(first.estimate.mean() - 1)
    assert f"first: {len(failed)} of 40 fits failed" in str(result)
    assert "LinAlgError: singular" in str(result)


def test_every_kind_of_trouble_is_shown():
    def noisy(panel):
        warnings.warn("look out", UserWarning, stacklevel=1)
        return 1.0

    estimators = {
        "broken": lambda panel: 1 / 0,
        "infinite": lambda panel: np.inf,
        "stuck": lambda panel: Estimate(3, 1, converged=False),
        "patchy": lambda panel: Estimate(1, np.nan if panel.equals(panel_of(0)) else 1),
        "noisy": noisy,
    }
    result = run(4, estimators=estimators)
    table = result.table
    assert list(table.failed) == [4, 4, 0, 0, 0]
    assert list(table.not_converged) == [0, 0, 4, 0, 0]
    assert_allclose(table.bias, [np.nan, np.nan, 2, 0, 0])
    assert_allclose(table.coverage, [np.nan, np.nan, 0, 0.75, np.nan])
    for text in [
        "ZeroDivisionError",
        "No finite estimate",
        "stuck: 4 of 4 fits did not converge",
        "patchy: 1 of 4 fits gave no interval",
        "noisy: 4 of 4 fits warned. UserWarning: look out",
    ]:
        assert text in result.summary()


def test_one_replication_has_no_spread():
    table = run(1).table
    assert table.sd.isna().all()
    assert table.rmse["slope"] == pytest.approx(abs(slope(panel_of(0)).value - 1))


def test_an_estimator_cannot_change_the_next_ones_panel():
    def careless(panel):
        panel.loc[:, "y"] = 0.0
        return 0.0

    both = run(estimators={"careless": careless, "slope": slope}).table
    assert_frame_equal(both.loc[["slope"]], run(estimators={"slope": slope}).table)


def test_any_function_serves_as_a_design():
    result = run(design=lambda rng: DESIGN.draw(rng), truth=1)
    assert_frame_equal(result.draws, run().draws)


def test_progress_bar_counts_replications_and_failures(capsys):
    failed = simulate(DESIGN, ESTIMATORS, 20).table.failed["first"]
    shown = capsys.readouterr().err
    assert "20/20" in shown
    assert f"failed={failed}" in shown


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_two_workers_give_the_numbers_of_one(backend):
    estimators = {"OLS": lambda panel: smf.ols("y ~ x", panel).fit()}
    with joblib.parallel_config(backend):
        parallel = run(estimators=estimators, n_jobs=2)
    assert parallel.table.failed["OLS"] == 0
    assert_frame_equal(parallel.draws, run(estimators=estimators).draws, check_exact=True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"design": "uniform"}, "Design.named"),
        ({"design": DESIGN.draw}, "Give truth"),
        ({"design": lambda rng: rng.random(3), "truth": 1}, "must return a pandas DataFrame"),
        ({"estimators": [slope]}, "dict from names"),
        ({"estimators": {}}, "dict from names"),
        ({"estimators": {"a": lambda panel: smf.ols("y ~ x", panel)}}, "Return fitted results"),
        ({"estimators": {"a": lambda panel: smf.ols("y ~ time", panel).fit()}}, "no term 'x'"),
        ({"estimators": {"a": slope, "b": lambda panel: {"a": 1}}}, "both give a row named 'a'"),
        ({"term": "y_lag"}, "term cannot be 'y_lag'"),
        ({"reps": 0}, "reps must be"),
        ({"seed": None}, "seed must be"),
        ({"jobs": 2}, "Did you mean 'n_jobs'"),
    ],
)
def test_mistakes_stop_the_run(arguments, message):
    with pytest.raises(OptionError, match=message):
        run(**arguments)


def test_a_design_must_draw_from_its_generator():
    with pytest.warns(ValueWarning, match="same panel in two replications"):
        run(2, lambda rng: DESIGN.draw(0), truth=1)
    other = np.random.default_rng(0)
    with pytest.raises(OptionError, match="different panels from the same seed"):
        run(2, lambda rng: DESIGN.draw(other), truth=1)


def test_a_long_run_warns_early_of_an_estimator_that_always_fails():
    with pytest.warns(ValueWarning, match="'typo' has failed in all 10 .*KeyError") as seen:
        result = run(100, estimators=ESTIMATORS | {"typo": lambda panel: panel["xx"]})
    assert len(seen) == 1
    assert result.table.at["typo", "failed"] == 100


@pytest.mark.parametrize("numbers", [(1, -0.1), (1, 0.1, (1.2, 0.8))])
def test_impossible_estimates_are_refused(numbers):
    with pytest.raises(OptionError, match="An Estimate needs"):
        Estimate(*numbers)
