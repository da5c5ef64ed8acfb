"""The limits in the manual are those of the code, and each refuses what lies beyond it."""

import itertools
import re
from pathlib import Path

import numpy as np
import pytest

from panelhet import (
    CCE,
    GroupedFE,
    InteractiveFE,
    NeighborFE,
    PanelDataError,
    compare,
    compare_estimators,
)
from panelhet.limits import LIMITS
from panelhet.simulation import Design
from tests import policies
from tests.panels import assert_same_fit, build, make_panel
from tests.simulation.toys import run

FRAME = make_panel()


def model(kind=InteractiveFE, **options):
    return build(kind, FRAME, **options)


def pairwise(n_levels):
    frame = FRAME.assign(kind=np.arange(len(FRAME)) % n_levels)
    build(InteractiveFE, frame, "y ~ C(kind)", n_factors=0).fit("nonrobust").t_test_pairwise(
        "C(kind)"
    )


def test_the_manual_lists_every_limit():
    page = (Path(__file__).parents[1] / "docs" / "limits.rst").read_text(encoding="utf-8")
    rows = re.findall(r"\* - (.+)\n +- ([\d,]+)\n", page)
    assert {name.strip("`"): int(size.replace(",", "")) for name, size in rows} == LIMITS


CALLS = [
    ("n_factors", lambda n: model(n_factors=n)),
    ("half_factors", lambda n: model().fit(bias_correction="jackknife", half_factors=n)),
    ("max_factors", lambda n: model().factor_criteria(n)),
    ("n_proxies", lambda n: model(GroupedFE, n_proxies=n)),
    ("n_neighbors", lambda n: model(NeighborFE, n_neighbors=n)),
    ("trends", lambda n: model(trends=n)),
    ("average_lags", lambda n: model(CCE, average_lags=n)),
    ("n_starts", lambda n: model().fit(n_starts=n)),
    ("horizon", lambda n: model().fit().impulse_response("x", n)),
    ("values of a response", lambda n: model().fit().response("x", range(min(n, 10**5)))),
    ("n_halvings", lambda n: model().fit(bias_correction="jackknife", n_halvings=n)),
    ("reps", lambda n: model().fit("bootstrap", {"reps": n})),
    ("n_folds", lambda n: policies.model(policies.staggered()).fit(cov_kwds={"n_folds": n})),
    ("reps", run),
    ("n_jobs", lambda n: model().fit(n_jobs=n)),
    ("values of one option", lambda n: model().sensitivity(range(n))),
    ("values of one option", lambda n: model(GroupedFE).sensitivity(2, range(1, n + 1))),
    ("n_regressors", lambda n: Design.named("uniform", n_regressors=n)),
    ("numbers in a simulated panel", lambda n: Design.named("uniform", n_entities=n // 200 + 1)),
    ("numbers in a simulated panel", lambda n: Design.named("uniform", lag=0.5, burn_in=n)),
    ("digits", lambda n: compare([model().fit()], digits=n)),
    ("width", lambda n: compare([model().fit()], width=n)),
]


@pytest.mark.parametrize(("name", "call"), CALLS, ids=[name for name, _ in CALLS])
def test_a_size_beyond_its_limit_is_refused(name, call):
    for size in (LIMITS[name] + 1, 10**9, 10**30):
        with pytest.raises(PanelDataError, match=f"The limit for .* is {LIMITS[name]:,}"):
            call(size)


def test_grids_and_pairs_that_are_too_many():
    with pytest.raises(PanelDataError, match="sensitivity grid is 2,000, not 10,000"):
        model(NeighborFE).sensitivity(range(1, 101), range(1, 101))
    with pytest.raises(PanelDataError, match="values of n_factors is 500"):
        compare_estimators(
            "y ~ x", FRAME, entity="entity", time="time", n_factors=itertools.count()
        )
    with pytest.raises(PanelDataError, match="in pairs is 100, not 101"):
        pairwise(101)


def test_the_most_starts_do_not_overflow():
    one_term = build(InteractiveFE, FRAME, "y ~ x")
    assert_same_fit(one_term.fit(n_starts=LIMITS["n_starts"]), one_term.fit(), rtol=1e-6)
