"""aggregate="keep": what a user is told where rows and cells do not go together."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import SpecificationWarning, ValueWarning

from panelhet import FixedEffects, GroupedFE, InteractiveFE, PanelDataError, TreatmentEffects
from tests.models.test_several_rows import kept, sales

FRAME = sales(empty=0)
FRAME["mean_y"] = FRAME.groupby(["entity", "time"])["y"].transform("mean")
FRAME["start"] = np.where(FRAME["entity"] % 2, 6 + FRAME["entity"] % 3, np.nan)
FRAME["flat"] = FRAME["kind"] < 3
FRAME["flat_start"] = FRAME["start"].where(FRAME["flat"])
FRAME["law"] = FRAME["time"] >= FRAME["flat_start"]


def effect(frame=FRAME, **options):
    options = {"entity": "entity", "time": "time", "method": "twoway"} | options
    model = TreatmentEffects.from_formula("y ~ x", frame, aggregate="keep", **options)
    return model.fit().params["ATT"]


def test_start_in_only_some_rows_of_a_cell_gets_a_warning():
    with pytest.warns(ValueWarning, match="flat_start is missing in some rows of a cell"):
        assert effect(start="flat_start") == effect(start="start")


def test_start_that_is_written_once_needs_no_warning():
    once = FRAME["start"].mask(FRAME["entity"].duplicated())
    assert effect(start=once) == effect(start="start")


@pytest.mark.filterwarnings("ignore:law comes on after a gap")
def test_treatment_of_one_kind_of_rows_is_fitted_as_the_error_says():
    with pytest.raises(PanelDataError, match="make each kind an entity"):
        effect(treatment="law")
    options = {"entity": ["entity", "flat"], "treatment": "law"}
    raised = effect(FRAME.assign(y=FRAME["y"] + FRAME["law"]), **options)
    assert raised - effect(**options) == pytest.approx(1)


def test_event_tells_a_mixed_cell_from_a_reversal():
    with pytest.raises(PanelDataError, match="both 0 and 1"):
        kept(FixedEffects, FRAME, "y ~ event(law)")
    with pytest.raises(PanelDataError, match="switches off"):
        kept(FixedEffects, FRAME, "y ~ event(time == start)")


@pytest.mark.parametrize(
    ("terms", "named"), [("x + rate", "'x'"), ("rate + [x ~ z]", "'z'"), ("I(1e-9 * x)", "'I")]
)
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ValueWarning")
def test_outcome_of_the_cell_gets_a_warning(terms, named):
    with pytest.warns(SpecificationWarning, match=f"same in all rows .* variation of {named}"):
        kept(FixedEffects, FRAME, f"mean_y ~ {terms}").fit()


def test_outcome_and_regressors_of_the_cell_need_no_warning():
    on_rows = kept(FixedEffects, FRAME, "mean_y ~ rate").fit()
    assert on_rows.params["rate"] == pytest.approx(
        kept(FixedEffects, FRAME, "y ~ rate").fit().params["rate"]
    )


def test_own_square_of_an_endogenous_term_is_noticed():
    with pytest.warns(SpecificationWarning, match="square is a function of the endogenous x"):
        kept(FixedEffects, FRAME.eval("square = x ** 2"), "y ~ square + [x ~ z]").fit()


def test_sizes_are_counted_in_cells():
    with pytest.raises(PanelDataError, match="12 periods and 192 cells"):
        kept(InteractiveFE, FRAME, n_factors=11)
    thin = FRAME.query("entity > 0 or time < 2")
    with pytest.warns(ValueWarning, match="at least 4 cells for each entity"):
        kept(InteractiveFE, thin, n_factors=2).fit()


@pytest.mark.parametrize("model", [InteractiveFE, GroupedFE])
@pytest.mark.filterwarnings("ignore:Left out")
def test_effect_for_each_cell_leaves_no_heterogeneity(model):
    with pytest.raises(PanelDataError, match="an effect for each cell"):
        kept(model, FRAME, "y ~ x", absorb="C(entity):C(time)").fit()


def test_advice_leads_to_the_means_where_rows_are_refused():
    with pytest.warns(SpecificationWarning, match="dynamic correction needs aggregate='mean'"):
        results = kept(GroupedFE, FRAME, "y ~ x + lag(mean_y)").fit()
    with pytest.raises(PanelDataError, match="with a lagged outcome, that needs one row"):
        results.long_run()
    with pytest.raises(PanelDataError, match="one row in each cell"):
        kept(InteractiveFE, sales(), n_factors=1).fit().weak_factor_interval()


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ValueWarning")
def test_one_idle_row_is_singular():
    # Entity 0 has one row in the first periods, and an effect of its own for those.
    early = FRAME["entity"].eq(0) & FRAME["time"].lt(6)
    frame = FRAME[~early | (early.cumsum() == 1)]
    groups = pd.Series(np.arange(12) // 6, pd.RangeIndex(12, name="time"))
    results = kept(GroupedFE, frame, time_groups=groups, n_factors=1).fit()
    assert "1 row has no observed match" in str(results.summary())
