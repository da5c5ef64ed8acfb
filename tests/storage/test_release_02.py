"""Files that release 0.2.0 wrote open whole.

They are never rewritten. expected.json holds some rows to predict, and what `readings` gave for
each fit in that release before it was saved.
"""

import io
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import panelhet
from panelhet.simulation import Design, Estimate, Simulation, simulate
from tests.storage.readings import figures, readings

FOLDER = Path(__file__).parents[1] / "saved" / "2" / "more"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())

# The panels are so small that most fits warn of something.
pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")


def run_simulation(reps, checkpoint=None):
    def fixed_effects(panel):
        keys = {"entity": "entity", "time": "time"}
        return panelhet.InteractiveFE.from_formula("y ~ x", panel, n_factors=0, **keys).fit()

    def fragile(panel):
        if panel["y"].iloc[0] > panel["y"].mean() + 1:
            raise np.linalg.LinAlgError("singular")
        return {"number": panel["y"].mean(), "estimate": Estimate(panel["x"].mean(), 0.5)}

    design = Design.named("uniform", n_entities=12, n_periods=6)
    estimators = {"fixed effects": fixed_effects, "fragile": fragile}
    return simulate(design, estimators, reps, seed=3, checkpoint=checkpoint, progress=False)


@pytest.mark.parametrize("name", EXPECTED["fits"])
def test_results_open_whole_and_can_be_saved_again(name):
    expected, loaded = EXPECTED["fits"][name], panelhet.load(FOLDER / f"{name}.pkl")
    new = pd.DataFrame(EXPECTED["new"])
    if loaded.model.formula is None:
        new = new.set_index(["entity", "time"])[loaded.params.index]
    loaded.save(file := io.BytesIO())
    for results in (loaded, panelhet.load(io.BytesIO(file.getvalue()))):
        found = readings(results, new)
        assert found.keys() == expected["readings"].keys()
        for key, values in expected["readings"].items():
            if key == "fitted again" and name.startswith(("neighbor", "grouped_instruments")):
                continue  # the changelog has why a new fit differs
            assert_allclose(found[key], np.array(values, float), 1e-6, 1e-9, err_msg=key)
        assert figures(results) >= set(expected["figures"].split())
        assert results.rows_left_out == expected["rows_left_out"]


def test_long_run_effects_open_without_the_data():
    loaded = panelhet.load(FOLDER / "dynamic_without_data.pkl")
    expected = EXPECTED["fits"]["dynamic"]
    assert_allclose(loaded.long_run().to_numpy().ravel(), expected["readings"]["long run"])
    assert figures(loaded) >= set(expected["figures"].split())


def test_a_checkpoint_opens_and_resumes(tmp_path):
    path = Path(shutil.copy(FOLDER / "checkpoint.jsonl", tmp_path))
    before, table = path.read_bytes(), Simulation.load(path).table
    for column, values in EXPECTED["simulation"].items():
        assert_allclose(table[column], np.array(values, float), rtol=1e-9, err_msg=column)
    assert_frame_equal(run_simulation(8, path).draws, run_simulation(8).draws)
    assert path.read_bytes().startswith(before)
