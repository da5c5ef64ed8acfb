"""Coverage of zero for a persistent regressor that has nothing to do with a real outcome."""

import functools

import numpy as np
import pandas as pd

from panelhet import datasets
from panelhet.simulation.catalog import autoregress
from panelhet.simulation.command import Part, Study
from tests.studies import tables
from tests.studies.estimators import paper_formula, with_covariances

PANELS = {
    "cigarettes": (datasets.load_cigarettes, "sales", "state", "year"),
    "texas": (datasets.load_texas_housing, "price", "region", "month"),
}


@functools.cache
def log_outcome(name):
    load, outcome, entity, time = PANELS[name]
    data = load()
    columns = {
        "entity": pd.factorize(data[entity], sort=True)[0],
        "time": pd.factorize(data[time], sort=True)[0],
        "y": np.log(data[outcome].to_numpy(float)),
    }
    return pd.DataFrame(columns).dropna()


def with_placebo(name, rng):
    panel = log_outcome(name)
    entity, time = panel["entity"].to_numpy(), panel["time"].to_numpy()
    x = autoregress(rng.standard_normal((entity.max() + 1, time.max() + 1)), 0.9)
    return panel.assign(x=x[entity, time])


ESTIMATORS = with_covariances(
    ["LS", "Grouped", "Grouped jackknife", "Split", "Neighbor"], {"freeman-weidner": paper_formula}
)
PLACEBO = Study(
    "placebo",
    {
        name: Part(functools.partial(with_placebo, name), ESTIMATORS, 500, truth=0)
        for name in PANELS
    },
    tables.covariances,
)
