"""Standard errors against the true spread, for each covariance on the dependence it is for."""

import numpy as np
from scipy.ndimage import uniform_filter1d

from panelhet import GroupedFE
from panelhet.simulation import Design
from panelhet.simulation.catalog import autoregress, serial_noise
from panelhet.simulation.command import Part, Study
from tests.studies import tables
from tests.studies.estimators import paper_formula, seed_of, with_covariances

REPS = 500
CLUSTER_SIZE = 4


# Every noise has variance 1 and only local dependence, so it adds no strong factor.
def mix(first, second):
    return (first + second) / np.sqrt(2)


def moving_average(rng, shape):
    """Average shocks over 5 adjacent entities on a ring, independently in each period."""
    return np.sqrt(5) * uniform_filter1d(rng.standard_normal(shape), 5, axis=0, mode="wrap")


def cluster_noise(rng, shape):
    shared = rng.standard_normal((shape[0] // CLUSTER_SIZE, shape[1]))
    return mix(rng.standard_normal(shape), shared.repeat(CLUSTER_SIZE, axis=0))


def spatial_noise(rng, shape):
    return mix(rng.standard_normal(shape), moving_average(rng, shape))


def two_way_noise(rng, shape):
    return mix(serial_noise(rng, shape), moving_average(rng, shape))


def persistent_spatial_noise(rng, shape):
    return autoregress(spatial_noise(rng, shape), 0.3)


def covariance(cov_type, **cov_kwds):
    return lambda results, panel: results.get_robustcov_results(cov_type, **cov_kwds)


def coarse_clusters(results, panel):
    return results.get_robustcov_results("cluster", groups=panel["entity"] // CLUSTER_SIZE)


def bootstrap(results, panel):
    if not isinstance(results.model, GroupedFE):
        return None
    return results.get_robustcov_results("bootstrap", reps=199, rng=seed_of(panel))


def part(covariances, design="uniform", **changes):
    estimators = with_covariances(["LS 20", "Grouped", "Neighbor"], covariances)
    return Part(Design.named(design, **changes), estimators, REPS)


COVARIANCES = Study(
    "covariances",
    {
        "Serial": part({"freeman-weidner": paper_formula, "bootstrap": bootstrap}, "serial"),
        "Unequal variances": part({"robust": covariance("robust")}, "hetero"),
        "Shared by four entities": part({"25 clusters": coarse_clusters}, noise=cluster_noise),
        "Spatial": part({"by period": covariance("cluster", groups="time")}, noise=spatial_noise),
        "Spatial or serial": part(
            {"two-way": covariance("cluster", groups=["entity", "time"])}, noise=two_way_noise
        ),
        "Spatial and persistent": part(
            {"driscoll-kraay": covariance("driscoll-kraay")}, noise=persistent_spatial_noise
        ),
    },
    tables.covariances,
)
