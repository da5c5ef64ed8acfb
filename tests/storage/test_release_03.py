"""Files that release 0.3.0 wrote open whole.

They are never rewritten. expected.json holds some rows to predict, and what `readings` gave for
each fit in that release before it was saved.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import panelhet
from tests.storage.readings import figures, readings

FOLDER = Path(__file__).parents[1] / "saved" / "3"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())

# The panels are so small that most fits warn of something.
pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")


@pytest.mark.parametrize("name", EXPECTED["fits"])
def test_results_open_whole(name):
    expected, results = EXPECTED["fits"][name], panelhet.load(FOLDER / f"{name}.pkl")
    found = readings(results, pd.DataFrame(EXPECTED["new"]))
    assert found.keys() == expected["readings"].keys()
    for key, values in expected["readings"].items():
        np.testing.assert_allclose(found[key], np.array(values, float), 1e-6, 1e-9, err_msg=key)
    assert figures(results) >= set(expected["figures"].split())
