"""Fits in threads and on joblib's backends."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from joblib import parallel_config
from pandas.testing import assert_frame_equal
from threadpoolctl import threadpool_info, threadpool_limits

from panelhet import InteractiveFE, PanelDataError
from panelhet.fitting.threads import suitable_threads
from panelhet.simulation import Simulation
from tests.panels import assert_same_fit, build, make_panel
from tests.simulation.toys import run, slope


def blas_threads():
    return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]


def test_overlapping_fits_give_the_blas_setting_back():
    """The order that loses it: the second fit begins within the first, and ends after it."""
    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    def first():
        with suitable_threads((10, 10)):
            first_in.set()
            assert second_in.wait(30)
        first_out.set()

    def second():
        assert first_in.wait(30)
        with suitable_threads((10, 10)):
            second_in.set()
            assert first_out.wait(30)

    # Set from a thread that ends: threadpoolctl may ignore all others while the setter lives.
    with ThreadPoolExecutor(1) as pool:
        limit = pool.submit(threadpool_limits, 2, "blas").result()
    with limit:
        before = blas_threads()
        with ThreadPoolExecutor(2) as pool:
            for done in [pool.submit(first), pool.submit(second)]:
                done.result()
        assert blas_threads() == before
        with suitable_threads((10, 10)):
            assert set(blas_threads()) <= {1}
        assert blas_threads() == before


def test_one_model_is_fitted_in_several_threads():
    model = build(InteractiveFE, make_panel("gaps"))
    with ThreadPoolExecutor(3) as pool:
        for results in list(pool.map(lambda _: model.fit(), range(6))):
            assert_same_fit(results, model.fit())


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("backend", ["multiprocessing", "threading", "sequential"])
def test_every_backend_gives_the_same_numbers(backend, tmp_path):
    model = build(InteractiveFE, make_panel(), n_factors=1)
    estimators = {"slope": lambda panel: slope(panel)}
    with parallel_config(backend, n_jobs=2):
        results = model.fit("bootstrap", {"reps": 25}, n_jobs=None)
        study = run(40, estimators=estimators, checkpoint=tmp_path / "run")
    assert_same_fit(results, model.fit("bootstrap", {"reps": 25}))
    assert_frame_equal(study.draws, run(40, estimators=estimators).draws)
    assert_frame_equal(Simulation.load(tmp_path / "run").draws, study.draws)


@pytest.mark.parametrize("n_jobs", [0, 1.5, "all"])
def test_what_is_no_number_of_workers(n_jobs):
    for call in (build(InteractiveFE, make_panel()).fit, run):
        with pytest.raises(PanelDataError, match="n_jobs cannot be"):
            call(n_jobs=n_jobs)
