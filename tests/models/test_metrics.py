"""Spellings of a metric, and metrics that cannot tell units apart."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import ValueWarning

from panelhet import GroupedFE, PanelDataError, SplitGroupedFE
from tests.panels import assert_same_fit, build, make_panel

FRAME = make_panel()


@pytest.mark.parametrize("model", [GroupedFE, SplitGroupedFE])
@pytest.mark.parametrize(
    ("spelling", "name"),
    [("SEuclidean", "seuclidean"), ("Mahalanobis", "mahalanobis"), ("manhattan", "cityblock")],
)
def test_a_spelling_gives_the_fit_of_its_name(model, spelling, name):
    spelt, named = (build(model, FRAME, metric=metric).fit() for metric in (spelling, name))
    assert spelt.model.metric == name
    assert_same_fit(spelt, named)
    pd.testing.assert_frame_equal(spelt.group_distances, named.group_distances)


def test_an_unknown_metric_gets_the_nearest_name():
    with pytest.raises(PanelDataError, match="Did you mean 'chebyshev'"):
        build(GroupedFE, FRAME, metric="chebychef")


@pytest.mark.parametrize("model", [GroupedFE, SplitGroupedFE])
@pytest.mark.parametrize(("metric", "n_proxies"), [("hamming", 3), ("Jaccard", 2), ("cosine", 1)])
def test_a_metric_under_which_distances_tie(model, metric, n_proxies):
    with pytest.warns(ValueWarning, match="distances between the proxies tie"):
        build(model, FRAME, metric=metric, n_proxies=n_proxies).fit()


def test_hamming_suits_proxies_that_are_categories():
    proxies = pd.Series(np.arange(30) % 3), pd.Series(np.arange(24) % 2)
    results = build(GroupedFE, FRAME, proxies=proxies, metric="hamming").fit()
    assert (results.group_distances["distance"] == 0).all()
    assert " tie" not in str(results.summary())
