"""Work that cannot fit in memory is an error that says what to lower."""

import pickle
import tracemalloc

import numpy as np
import pytest

from panelhet import CCE, FixedEffects, InteractiveFE, PanelDataError, memory
from panelhet.core.inference import by_unit
from panelhet.fitting.run import LEAST_BYTES
from panelhet.panel.rows.layout import Layout
from tests.panels import build, make_panel

FRAME = make_panel()


def exhaust(*args, **kwargs):
    return np.empty(2**58)


def test_a_fit_that_runs_out_names_its_sizes(monkeypatch):
    monkeypatch.setattr(by_unit, "clustered", exhaust)
    expected = f"InteractiveFE on {len(FRAME):,} rows .* ran out .* lower n_factors from 3"
    with pytest.raises(PanelDataError, match=expected) as caught:
        build(InteractiveFE, FRAME, "y ~ x", n_factors=3).fit()
    assert isinstance(pickle.loads(pickle.dumps(caught.value)), MemoryError)


def test_reading_and_later_requests_are_explained_too(monkeypatch):
    results = build(FixedEffects, FRAME, "y ~ x").fit()
    monkeypatch.setattr(by_unit, "clustered", exhaust)
    with pytest.raises(PanelDataError, match="cluster by entity, the default"):
        results.get_robustcov_results("cluster", groups="time")
    monkeypatch.setattr(Layout, "of", exhaust)
    with pytest.raises(PanelDataError, match=r"ran out of memory\. Use fewer rows"):
        build(FixedEffects, FRAME, "y ~ x")


@pytest.mark.parametrize(("limit", "fits"), [("1000\n", False), ("max\n", True)])
def test_a_container_that_is_too_small_is_known_beforehand(limit, fits, monkeypatch, tmp_path):
    (tmp_path / "limit").write_text(limit)
    monkeypatch.setattr(memory, "_CONTAINER_LIMITS", [tmp_path / "limit", tmp_path / "absent"])
    model = build(FixedEffects, FRAME, "y ~ x")
    if fits:
        assert model.fit().nobs == len(FRAME)
    else:
        with pytest.raises(PanelDataError, match=r"needs over .* can have 1e-06 GB"):
            model.fit()


@pytest.mark.parametrize("model", [FixedEffects, CCE])
def test_no_fit_is_refused_that_could_have_run(model):
    rng = np.random.default_rng(0)
    entity, time = np.divmod(np.arange(30_000), 60)
    y, x = rng.standard_normal(30_000), rng.standard_normal((30_000, 10))
    tracemalloc.start()
    model(y, x, entity=entity, time=time).fit(cov_kwds={"small_sample": False})
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert most + x.nbytes > LEAST_BYTES * x.size
