import numpy as np
import pytest
from statsmodels.tools.sm_exceptions import SpecificationWarning

from panelhet import InteractiveFE
from panelhet.simulation import Design
from tests.panels import build

FULL = Design(lambda alpha, gamma: alpha + gamma, lag=0.5, n_periods=15).draw(0)
GAPS = FULL.sample(frac=0.8, random_state=0).sort_index()


def corrected(frame):
    return build(InteractiveFE, frame, "y ~ y_lag + x", n_factors=0).fit(bias_correction="dynamic")


def test_a_shift_across_gaps_warns():
    with pytest.warns(SpecificationWarning, match="'y_lag'.*reaches across a gap"):
        corrected(GAPS.assign(y_lag=GAPS.groupby("entity")["y"].shift()))


def test_a_lag_filled_with_zeros_warns():
    with pytest.warns(SpecificationWarning, match="in 100 rows.*filled with zeros"):
        corrected(FULL.assign(y_lag=np.where(FULL["time"] > 0, FULL["y_lag"], 0)))


def test_a_true_lag_with_gaps_does_not():
    assert abs(corrected(GAPS).params["y_lag"] - 0.5) < 0.1
