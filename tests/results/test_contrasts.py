"""Each combination of terms has Satterthwaite's degrees of freedom of its own."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from panelhet import FixedEffects, GroupedFE, NeighborFE
from tests.panels import annihilator, build, dummies, inverse_root, make_panel
from tests.results.test_responses import reloaded

pytestmark = pytest.mark.filterwarnings("ignore:The estimate of")


def test_a_mean_of_cohort_effects_follows_the_dense_definition():
    data, sizes = make_panel(n=40, t=10), np.array([2, 6, 14])
    cohort = np.searchsorted(sizes.cumsum(), data.entity, side="right")
    data = data.assign(**{f"d{k}": 1.0 * (cohort == k) * (data.time > 2 + 2 * k) for k in range(3)})
    results, shares = build(FixedEffects, data, "y ~ d0 + d1 + d2").fit(), sizes / sizes.sum()

    design = np.hstack([data[["d0", "d1", "d2"]], dummies(data.entity), dummies(data.time)])
    influence, maker = shares @ np.linalg.pinv(design)[:3], annihilator(design)
    clusters = dummies(data.entity).T > 0
    vectors = np.array([influence[c] @ inverse_root(maker[c][:, c]) @ maker[c] for c in clusters])
    products = vectors @ vectors.T
    df = np.trace(products) ** 2 / (products**2).sum()

    test = results.t_test(shares)
    assert_allclose([test.sd.item(), test.df_denom], [np.linalg.norm(vectors @ data.y), df], 1e-7)
    assert df > 15 > 2 > results.df_terms.min()
    assert_allclose(results.f_test(shares).pvalue, test.pvalue)
    assert_allclose(reloaded(results).t_test(shares).df_denom, df)
    assert reloaded(results, remove_data=True).t_test(shares).df_denom == results.df_terms.min()


@pytest.mark.parametrize("groups", ["entity", "region", ["entity", "time"], "cut", None])
@pytest.mark.parametrize("model", [FixedEffects, GroupedFE, NeighborFE])
def test_a_sum_is_tested_as_if_it_were_a_term(model, groups):
    data = make_panel("gaps and weights").assign(cut=lambda d: (d.entity + d.time) % 17)
    data["z"] *= 1 + 5 * (data.entity < 3)
    options = {}
    if model is not FixedEffects:  # the same matches, whichever way the model is written
        rng = np.random.default_rng(0)
        options["proxies"] = tuple(pd.DataFrame(rng.random((size, 2))) for size in (30, 24))
    if model is NeighborFE:
        options["cell_weights"] = False
    how = ("cluster", {"groups": groups}) if groups else ("robust",)
    test = build(model, data, **options).fit(*how).t_test("x + z")
    rewritten = build(model, data, "y ~ x + I(z - x)", **options).fit(*how)
    assert_allclose(test.effect, rewritten.params["x"])
    assert_allclose(test.df_denom, rewritten.df_terms["x"], 1e-6)


def test_a_joint_test_does_not_depend_on_how_it_is_written():
    results = build(FixedEffects, make_panel("entity weights"), "y ~ x + z + I(z**3)").fit()
    assert results.f_test("x + z = 0, x = z").df_denom == results.df_terms[:2].min()
    first = results.f_test("x = z, z = I(z**3)")
    second = results.f_test(["x = I( z **3 )", "2 * x = z + I(z ** 3)"])
    assert_allclose([first.df_denom, first.pvalue], [second.df_denom, second.pvalue])
