"""Results with chosen numbers and facts, so that tests know what a table must show."""

from dataclasses import replace

import pandas as pd
from scipy import stats

from panelhet.exceptions import PanelDataError
from panelhet.report.tables.description import Description

AWKWARD = [
    "<b>",
    "a_b & 50%",
    "=1+1",
    "x^2",
    "a|b",
    "C(g)[T.1]",
    "[first]",
    "*star*",
    r"back\slash\$",
    "$a$ #{~}",
    "βΔ Ω",
    "café ñ Łódź",
    "a--b",
    "@home",
    "- minus",
]

GROUPED = Description(
    estimator="Grouped fixed effects",
    outcome="np.log(price)",
    entity="region",
    time="month",
    weights=None,
    effects="Grouped",
    nobs=7986,
    n_entities=46,
    n_periods=187,
    periods_per_entity=(61, 173.61, 186),
    df_resid=2203,
    n_factors=7,
    n_proxies=5,
    proxies="factors",
    n_groups=(21, 83),
    n_neighbors=None,
    covariance="Cluster",
    covariance_detail="region",
    n_clusters=(44,),
    df_inference=43,
    correction=None,
    converged=True,
    n_minima=2,
    rsquared_within=0.1234,
    rsquared=None,
    left_out={"missing values": 616},
    notes=(),
    references={},
)


class Fake:
    def __init__(self, terms=None, df_terms=None, long_run=None, **facts):
        terms = terms or {"inventory": (-0.3871, 0.0412)}
        self.params, self.bse = (
            pd.Series({term: pair[side] for term, pair in terms.items()}) for side in (0, 1)
        )
        self._description = replace(GROUPED, **facts)
        degrees = self._description.df_inference
        self.use_t = degrees is not None
        self.df_terms = pd.Series(df_terms or degrees or 43, self.params.index, float)
        self._distribution = stats.t(self.df_terms) if self.use_t else stats.norm()
        self._long_run = long_run
        self.tvalues = self.params / self.bse
        self.pvalues = pd.Series(2 * self._distribution.sf(self.tvalues.abs()), self.params.index)

    def conf_int(self, alpha=0.05):
        half = self._distribution.isf(alpha / 2) * self.bse
        return pd.DataFrame({0: self.params - half, 1: self.params + half})

    def long_run(self, alpha=0.05):
        if self._long_run is None:
            raise PanelDataError("No regressor is a lagged outcome.")
        fit = Fake(self._long_run)
        bounds = fit.conf_int(alpha).set_axis(["lower", "upper"], axis=1)
        return bounds.assign(estimate=fit.params, std_error=fit.bse)


def awkward_fit():
    """Return a fit with an awkward name wherever a user's name can appear."""
    return Fake(
        dict.fromkeys(AWKWARD, (1.5, 0.5)),
        outcome="<b>y_1",
        entity="<b>#e",
        time="<b>%t",
        weights="=<b>&w",
        covariance_detail="<b>^c",
        absorbed="<b>a_1:x^2",
        instruments=("<b>z_1", "z&2"),
        first_stage_f={"<b>": 12.0, "x^2": 3.0},
        notes=("<b> a_b & 50% of $1",),
    )


def ten_fits():
    """Return as many fits as the widest default comparison has."""
    bare = {"n_proxies": None, "proxies": None, "n_groups": None}
    simple = {**bare, "n_factors": None, "converged": None}
    facts = {
        "Pooled OLS": {**simple, "effects": "None", "rsquared": 0.3, "rsquared_within": None},
        "Two-way FE": {**simple, "effects": "Two-way"},
        **{f"LS ({n})": {**bare, "effects": "Two-way", "n_factors": n} for n in (1, 3, 10)},
        "Grouped": {},
        "Grouped JK": {"correction": "Jackknife"},
        "Split": {"n_groups": None},
        "Neighbor": {"n_groups": None, "n_neighbors": 5, "proxies": "joint"},
        "CCE": {**simple, "effects": "Entity"},
    }
    return {
        name: Fake({"inventory": (-0.03 / n, 0.002), "np.log(sales)": (0.1 * n, 0.04)}, **about)
        for n, (name, about) in enumerate(facts.items(), start=1)
    }
