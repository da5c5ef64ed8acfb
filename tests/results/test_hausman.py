import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import ValueWarning

from panelhet import GroupedFE, InteractiveFE, PanelDataError, hausman
from tests.panels import MODELS, annihilator, build, dummies, make_panel


def test_equals_its_definition():
    frame, off = make_panel(), {"cov_kwds": {"small_sample": False}}
    fits = [
        build(InteractiveFE, frame, "y ~ x", n_factors=0, effects=e).fit(**off)
        for e in ("entity", "twoway")
    ]
    entities = dummies(frame["entity"])
    x = [
        annihilator(d) @ frame["x"]
        for d in (entities, np.hstack([entities, dummies(frame["time"])]))
    ]
    scores = ((x[0] / (x[0] @ x[0]) - x[1] / (x[1] @ x[1])) * fits[0].resid) @ entities
    expected = (fits[0].params - fits[1].params).item() ** 2 / (scores @ scores)
    test = hausman(*fits)
    assert_allclose(test.statistic, expected)
    assert test.pvalue == pytest.approx(stats.chi2.sf(expected, 1))


@pytest.mark.parametrize("model", MODELS[:4])
def test_two_way_effects_are_rejected_where_they_are_biased(model):
    frame = make_panel("gaps and weights")
    assert (
        hausman(build(InteractiveFE, frame, n_factors=0).fit(), build(model, frame).fit()).pvalue
        < 1e-3
    )


def test_an_intercept_is_not_tested():
    frame = make_panel()
    pooled, twoway = (
        build(InteractiveFE, frame, n_factors=0, effects=e).fit() for e in ("none", "twoway")
    )
    assert hausman(pooled, twoway).dist_args == (2,)


def test_fits_that_cannot_be_compared():
    frame = make_panel()
    twoway = build(InteractiveFE, frame, n_factors=0).fit()
    for other, message in [
        (build(GroupedFE, frame[1:]).fit(), "different samples, of 720 and 719 rows"),
        (build(GroupedFE, frame.assign(y=frame["y"] * 2)).fit(), "different outcomes"),
        (build(GroupedFE, frame.assign(x=frame["x"] * 2)).fit(), "other values"),
        (build(GroupedFE, frame).fit(cov_kwds={"groups": "region"}), "different covariances"),
        (build(GroupedFE, frame, "y ~ I(x * z)").fit(), "share no term"),
        (twoway, "same estimator"),
        (twoway.model, "two results"),
    ]:
        with pytest.raises(PanelDataError, match=message):
            hausman(twoway, other)


def test_the_wrong_order_warns():
    frame = make_panel()
    with pytest.warns(ValueWarning, match="restricted fit first"):
        hausman(build(GroupedFE, frame).fit(), build(InteractiveFE, frame, n_factors=0).fit())
