"""Standard errors against the true spread, for each covariance on the dependence it is for."""

import numpy as np
from scipy.ndimage import uniform_filter1d

from panelhet import InteractiveFE
from panelhet.simulation import Design
from panelhet.simulation.catalog import autoregress, serial_noise
from panelhet.simulation.command import Part, Study
from tests.studies import tables
from tests.studies.estimators import paper_formula, seed_of, with_covariances

REPS = 1000
LEAST_SQUARES = ["LS 10", "LS 20", "LS 50"]
ALL = [*LEAST_SQUARES, "Grouped", "Grouped jackknife", "Split"]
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


def group_bootstrap(results, panel):
    if isinstance(results.model, InteractiveFE):
        return None
    return results.get_robustcov_results("bootstrap", scheme="groups", reps=199, rng=seed_of(panel))


def entity_bootstrap(results, panel):
    return results.get_robustcov_results(
        "bootstrap", scheme="entities", reps=20, rng=seed_of(panel)
    )


def coverage_part(design, more):
    covariances = {"freeman-weidner": paper_formula} | more
    return Part(Design.named(design), with_covariances(ALL, covariances), REPS)


def dependence_part(noise, covariances):
    return Part(Design.named("uniform", noise=noise), with_covariances(ALL, covariances), REPS)


COVERAGE = Study(
    "coverage",
    {
        "uniform": coverage_part("uniform", {"nonrobust": covariance("nonrobust")}),
        "serial": coverage_part("serial", {"bootstrap of groups": group_bootstrap}),
        "hetero": coverage_part("hetero", {"robust": covariance("robust")}),
    },
    tables.covariances,
)

DEPENDENCE = Study(
    "dependence",
    {
        "clusters": dependence_part(cluster_noise, {"25 clusters": coarse_clusters}),
        "spatial": dependence_part(
            spatial_noise, {"by period": covariance("cluster", groups="time")}
        ),
        "two-way": dependence_part(
            two_way_noise, {"two-way": covariance("cluster", groups=["entity", "time"])}
        ),
        "spatial-serial": dependence_part(
            persistent_spatial_noise, {"driscoll-kraay": covariance("driscoll-kraay")}
        ),
    },
    tables.covariances,
)

BOOTSTRAP = Study(
    "bootstrap",
    {
        "serial": Part(
            Design.named("serial"),
            with_covariances(LEAST_SQUARES, {"bootstrap of entities": entity_bootstrap}),
            REPS,
        )
    },
    tables.covariances,
)
