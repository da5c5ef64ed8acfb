"""The estimators that the studies compare, in the form that the runner takes."""

import zlib
from dataclasses import dataclass, field

import numpy as np

from panelhet import CCE, GroupedFE, InteractiveFE, NeighborFE, SplitGroupedFE

JACKKNIFE = {"bias_correction": "jackknife"}


@dataclass(frozen=True)
class Recipe:
    model: type
    options: dict = field(default_factory=dict)
    fit_options: dict = field(default_factory=dict)

    def build(self, panel, formula="y ~ x"):
        weights = "weight" if "weight" in panel else None
        return self.model.from_formula(
            formula, panel, entity="entity", time="time", weights=weights, **self.options
        )

    def fit(self, panel, formula="y ~ x", **more):
        return self.build(panel, formula).fit(**self.fit_options, **more)


RECIPES = {
    "Fixed effects": Recipe(InteractiveFE, {"n_factors": 0}),
    "LS": Recipe(InteractiveFE),
    **{f"LS {count}": Recipe(InteractiveFE, {"n_factors": count}) for count in (4, 20)},
    "Grouped": Recipe(GroupedFE),
    "Grouped jackknife": Recipe(GroupedFE, {}, JACKKNIFE),
    "Split": Recipe(SplitGroupedFE),
    "Neighbor": Recipe(NeighborFE),
    "CCE": Recipe(CCE),
}


def by_default(names, formula="y ~ x"):
    """Give each estimator one row, with its default covariance."""
    return {name: lambda panel, name=name: RECIPES[name].fit(panel, formula) for name in names}


def with_covariances(names, covariances):
    """Give each estimator a row "name | label" by default and for each covariance, from one fit.

    A covariance is a function of the results and the panel, and gives None where it does not apply.
    """

    def fit(name, panel):
        results = RECIPES[name].fit(panel)
        rows = {"default": results}
        rows |= {label: change(results, panel) for label, change in covariances.items()}
        return {f"{name} | {label}": row for label, row in rows.items() if row is not None}

    return {name: lambda panel, name=name: fit(name, panel) for name in names}


def paper_formula(results, panel):
    if isinstance(results.model, NeighborFE):
        return None  # the paper has no such estimator
    return results.get_robustcov_results("freeman-weidner", use_t=False)


def seed_of(panel):
    """Seed a bootstrap from its data, so that replications do not all resample alike."""
    return zlib.crc32(panel["y"].to_numpy(np.float32).tobytes())
