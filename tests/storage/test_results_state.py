import io
import json
import pickle
import pickletools
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.iolib.summary2 import summary_col

import panelhet
from panelhet import GroupedFE, PanelDataError
from panelhet.storage import results_state
from tests.panels import MODELS, assert_same_fit, build, make_panel

SAVED = Path(__file__).parents[1] / "saved"


def reopened(results, **options):
    file = io.BytesIO()
    results.save(file, **options)
    file.seek(0)
    return panelhet.load(file)


@pytest.mark.parametrize("shape", ["balanced", "gaps and weights"])
@pytest.mark.parametrize("model", MODELS)
def test_results_open_whole(model, shape):
    frame = make_panel(shape, n=40, t=36).assign(kind=lambda d: np.where(d["z"] > 0, "a", "b"))
    results = build(model, frame, "y ~ center(x) + kind").fit(bias_correction="jackknife")
    loaded = reopened(results)
    assert str(loaded.summary()) == str(results.summary())
    for name in (
        "params",
        "bse",
        "params_uncorrected",
        "resid",
        "heterogeneity",
        "singular_values",
    ):
        pd.testing.assert_series_equal(getattr(loaded, name), getattr(results, name))
    for name in ("loadings", "entity_groups", "group_distances"):
        assert str(getattr(loaded, name)) == str(getattr(results, name))
    assert_allclose(loaded.predict(frame[:9]), results.predict(frame[:9]))
    assert_same_fit(*(fit.get_robustcov_results(groups="region") for fit in (loaded, results)))
    assert_same_fit(loaded.model.fit(bias_correction="jackknife"), results)


def test_own_groups_proxies_and_clusters_are_saved():
    frame, rng = make_panel(), np.random.default_rng(0)
    proxies = pd.Series(rng.random(30)), pd.Series(rng.random(24))
    model = build(GroupedFE, frame, proxies=proxies, time_groups=pd.Series(list("abc") * 8))
    results = model.fit(cov_kwds={"groups": frame["region"]}, rng=rng)
    loaded = reopened(results)
    pd.testing.assert_series_equal(loaded.time_groups, results.time_groups)
    assert_same_fit(loaded.model.fit(), model.fit())
    results = build(GroupedFE, frame).fit(cov_kwds={"groups": frame["region"]})
    pd.testing.assert_frame_equal(reopened(results).sensitivity(2, 2), results.sensitivity(2, 2))


@pytest.mark.parametrize("aggregate", [None, "mean"])
def test_saved_clusters_stay_with_their_rows(aggregate):
    frame = make_panel().sample(frac=1, random_state=0)
    model = build(GroupedFE, frame, aggregate=aggregate)
    results = model.fit(cov_kwds={"groups": frame["region"].to_numpy()})
    for loaded in (reopened(results), reopened(reopened(results))):
        assert_same_fit(loaded.get_robustcov_results(**loaded.cov_kwds), results)


def test_a_function_as_metric_is_not_saved():
    results = build(GroupedFE, make_panel(), metric=lambda a, b: abs(a - b).sum()).fit()
    loaded = reopened(results)
    assert_same_fit(loaded, results)
    with pytest.raises(PanelDataError, match="metric was a function"):
        loaded.model.fit()


def test_a_new_process_opens_the_file(tmp_path):
    results, path = build(GroupedFE, make_panel(), "y ~ np.exp(z) + x").fit(), tmp_path / "fit"
    results.save(path)
    script = (
        "import panelhet, sys; r = panelhet.load(sys.argv[1]); print(r.summary(), r.resid.sum())"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, path], capture_output=True, text=True, check=True
    )
    assert done.stdout == f"{results.summary()} {results.resid.sum()}\n"
    assert_same_fit(sm.load(path), results.load(path))


def test_the_file_names_only_the_public_loader(tmp_path):
    build(GroupedFE, make_panel()).fit().save(tmp_path / "fit")
    steps = pickletools.genops((tmp_path / "fit").read_bytes())
    assert [value for _, value, _ in steps if isinstance(value, str)] == ["panelhet", "load"]


def test_without_data():
    results = build(GroupedFE, make_panel()).fit()
    loaded = reopened(results, remove_data=True)
    assert str(loaded.summary()) == str(results.summary())
    assert str(summary_col([loaded])) == str(summary_col([results]))
    assert len(results.resid) == 720
    with pytest.raises(PanelDataError, match="data were removed"):
        loaded.predict()


def test_files_that_cannot_be_opened(monkeypatch):
    results = build(GroupedFE, make_panel()).fit()
    for content in (b"y,x\n1,2\n", pickle.dumps([1]), pickle.dumps(results)[:500]):
        with pytest.raises(PanelDataError, match="not written by"):
            panelhet.load(io.BytesIO(content))
    with monkeypatch.context() as later_release:
        later_release.setattr(results_state, "VERSION", results_state.VERSION + 1)
        content = pickle.dumps(results)
    with pytest.raises(PanelDataError, match="Upgrade panelhet"):
        panelhet.load(io.BytesIO(content))


@pytest.mark.parametrize("path", sorted(SAVED.glob("[12]/*.pkl")), ids=lambda path: path.stem)
def test_files_of_released_formats_still_open(path):
    """These files are never rewritten. Their expected values were recorded when they were."""
    loaded, recorded = panelhet.load(path), json.loads((path.parent / "expected.json").read_text())
    expected = recorded.get(path.stem, recorded["GroupedFE"])
    assert_allclose(loaded.params, expected["params"], rtol=1e-12)
    assert_allclose(loaded.bse, expected["bse"], rtol=1e-12)
    assert str(expected["nobs"]) in str(loaded.summary())
    if path.stem == "without_data":
        return
    assert_allclose(loaded.get_robustcov_results().bse, expected["bse_by_entity"], rtol=1e-9)
    first = {"entity": ["firm 00"], "time": [pd.Timestamp("2020-01-01")], "x": 0.855, "kind": "b"}
    new = pd.DataFrame(first).set_index(["entity", "time"])[["x", "kind"][: len(loaded.params)]]
    assert_allclose(loaded.predict(new), expected["first_fitted"], rtol=1e-9)


def test_results_of_release_01_keep_its_choices_when_saved_again():
    old = panelhet.load(SAVED / "1" / "NeighborFE.pkl")
    for results in (old, reopened(old)):
        assert results.model.cell_weights is False
        again = results.get_robustcov_results(results.cov_type, **results.cov_kwds)
        assert_allclose(again.conf_int(), old.conf_int(), rtol=1e-9)
        assert results.get_robustcov_results("robust").cov_kwds == {"small_sample": False}


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.SpecificationWarning")
def test_long_run_effects_are_saved_without_the_data():
    results = build(panelhet.InteractiveFE, make_panel(), "y ~ lag(y) + x").fit()
    found = reopened(results, remove_data=True).long_run()
    assert_allclose(found["estimate"], results.params["x"] / (1 - results.params["lag(y)"]))
    pd.testing.assert_frame_equal(found, results.long_run())


@pytest.mark.parametrize("name", ["instruments", "dynamic", "event"])
def test_what_format_2_added_still_opens(name):
    """These files are never rewritten either."""
    folder = SAVED / "2" / "specifications"
    loaded = panelhet.load(folder / f"{name}.pkl")
    expected = json.loads((folder / "expected.json").read_text())[name]
    for results in (loaded, loaded.get_robustcov_results()):
        assert_allclose(results.conf_int(), expected["conf_int"], rtol=1e-5)
    assert_allclose(
        loaded.predict(panelhet.datasets.load_castle_doctrine()[5:6])[5], expected["fitted"]
    )
    assert expected["line"] in str(loaded.summary())
