"""The coefficient of a lagged outcome: its analytical correction, and the bias from grouping."""

import numpy as np

from panelhet import InteractiveFE
from panelhet.simulation import Design
from panelhet.simulation.catalog import autoregress, normal_pairs
from panelhet.simulation.command import Part, Study
from tests.studies import tables
from tests.studies.estimators import Recipe, by_default


def persistent_factor(rng, n):
    """Draw an AR(1) of coefficient .5. A factor without persistence leaves little to correct."""
    return autoregress(rng.standard_normal(n), 0.5)


def one_factor(alpha, gamma):
    return alpha[..., 0] * gamma


def one_factor_and_levels(alpha, gamma):
    return one_factor(alpha, gamma) + alpha[..., 1]


def rising(rng, n):
    return np.sort(rng.random(n))


def correction_part(h, effects, formula):
    design = Design(
        h, n_periods=20, n_regressors=0, lag=0.3, alpha=normal_pairs, gamma=persistent_factor
    )

    def fit(panel):
        model = Recipe(InteractiveFE, {"n_factors": 1, "effects": effects}).build(panel, formula)
        corrected = model.fit(bias_correction="analytical", bandwidth=4)
        return {"LS": model.fit(), "LS, analytical correction": corrected}

    return Part(design, {"LS": fit}, 1000, term="y_lag")


DYNAMIC = Study(
    "dynamic",
    {
        "no-effects": correction_part(one_factor, "none", "y ~ y_lag - 1"),
        "entity-effects": correction_part(one_factor_and_levels, "entity", "y ~ y_lag"),
        "smooth-gamma": Part(
            Design.named("uniform", gamma=rising, lag=0.5),
            by_default(["LS", "Grouped", "Neighbor"], "y ~ x + y_lag"),
            200,
            term="y_lag",
        ),
    },
    tables.measures,
)
