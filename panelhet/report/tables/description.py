"""What a summary or a table says about a fit, besides its coefficients, and in what words."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from panelhet.report.tables.digits import Number, count, fixed

Facts = dict[str, str | None]  # None where a fact means nothing for the fit

HAUSMAN = "Hausman p-value"
# Every fact that a column of a comparison can have, in the order shown.
FACT_ORDER = (
    *("Estimator", "Outcome", "Treatment", "Weights", "Effects", "Entity trends", "Absorbed"),
    *("Factors", "Proxies", "Proxy type", "Entity groups", "Period groups", "Neighbors"),
    *("Instruments", "Bias correction", "Converged"),
    *("Covariance", "Clustered by", "Covariance detail", "Clusters"),
    *("Observations", "Cells", "Entities", "Periods", "Within R-squared", "R-squared"),
    *("Treated observations", "Treated entities", "Cohorts", "Never treated"),
    *("First-stage F", HAUSMAN),
)
# The cells of these name the user's variables.
NAMING_FACTS = ("Outcome", "Treatment", "Weights", "Absorbed", "Instruments", "Clustered by")
_TRENDS = {0: None, 1: "Linear", 2: "Quadratic", 3: "Cubic"}


@dataclass(frozen=True)
class Description:
    """Facts about one fit. A field is None where it means nothing for the estimator."""

    estimator: str  # "Grouped fixed effects"
    outcome: str
    entity: str
    time: str
    weights: str | None
    effects: str | None  # "Two-way", "Entity", "Time", "None", "Grouped", ...
    nobs: int
    n_entities: int
    n_periods: int
    periods_per_entity: tuple[int, float, int]  # least, mean, most
    df_resid: int | None
    n_groups: tuple[int, int] | None  # of entities, of periods
    covariance: str | None  # "Cluster", "Robust", "Driscoll-Kraay", ...; None without coefficients
    covariance_detail: str | None  # "region", "region, month", "4 lags", "999 draws of groups"
    n_clusters: tuple[int, ...]  # one count for each way of clustering
    df_inference: int | None  # of the t distribution; None for the normal
    correction: str | None  # "Jackknife", "Analytical", "Dynamic"
    converged: bool | None
    n_minima: int | None  # distinct minima that the starts found
    rsquared_within: float | None
    rsquared: float | None  # pooled OLS only
    left_out: dict[str, int]  # rows, by reason
    notes: tuple[str, ...]
    references: dict[str, str]  # the reference category, by categorical
    n_cells: int | None = None  # where cells have several observations
    n_factors: int | None = None
    n_proxies: int | None = None
    proxies: str | None = None  # "factors", "joint", "supplied"
    n_neighbors: int | None = None
    calendar: str | None = None  # how time was read: "Monthly, 2000-01 to 2015-07"
    trends: int = 0  # the degree of each entity's polynomial in time
    treatment: str | None = None  # its column, in a fit of treatment effects
    treatment_counts: dict[str, int] = field(default_factory=dict)  # by label, as in FACT_ORDER
    absorbed: str | None = None  # the other absorbed terms, as the user typed them
    instruments: tuple[str, ...] = ()  # the excluded ones
    first_stage_f: dict[str, float] = field(default_factory=dict)  # by endogenous term
    overidentification: tuple[float, float, int] | None = None  # J, its p-value and its df
    # For each event(...) term: its event times in order, each with the name of its coefficient,
    # or with None where it is a reference period.
    events: dict[str, list[tuple[int, str | None]]] = field(default_factory=dict)
    # Whether the first and the last of those times take in all beyond them. If absent, both do.
    binned_ends: dict[str, tuple[bool, bool]] = field(default_factory=dict)
    # The same as ``events``, by the label of the period, for terms such as C(year):dose.
    effects_by_period: dict[str, list[tuple[Any, str | None]]] = field(default_factory=dict)

    def model_facts(self) -> Facts:
        """Say what was fitted."""
        entity_groups, period_groups = self.n_groups or (None, None)
        return {
            "Outcome": self.outcome,
            "Treatment": self.treatment,
            "Weights": self.weights,
            "Effects": self.effects,
            "Entity trends": _TRENDS.get(self.trends, f"Degree {self.trends}"),
            "Absorbed": self.absorbed,
            "Factors": count(self.n_factors),
            "Proxies": count(self.n_proxies),
            "Proxy type": self.proxies and self.proxies.capitalize(),
            "Entity groups": count(entity_groups),
            "Period groups": count(period_groups),
            "Neighbors": count(self.n_neighbors),
            "Instruments": ", ".join(self.instruments) or None,
            "Bias correction": self.correction,
        }

    def footnotes(self) -> list[str]:
        """Return the sentences that go below a table."""
        reasons = [f"{count(n)} ({reason})" for reason, n in self.left_out.items() if n]
        left_out = [f"Rows left out: {', '.join(reasons)}."] if reasons else []
        return [*left_out, *self.notes]


def covariance_facts(name: str | None, detail: str | None, n_clusters: Iterable[int]) -> Facts:
    """Say how the standard errors were found."""
    clustered = name in ("Cluster", "Jackknife")
    return {
        "Covariance": name,
        "Clustered by": detail if clustered else None,
        "Covariance detail": None if clustered else detail,
        "Clusters": Number(", ".join(f"{count(n)}" for n in n_clusters)) or None,
    }


def fit_facts(within: float | None, overall: float | None) -> Facts:
    """Say how much the regressors explain."""
    return {
        label: None if share is None or math.isnan(share) else fixed(share, 3)
        for label, share in {"Within R-squared": within, "R-squared": overall}.items()
    }


def reference_note(categorical: str, category: str) -> str:
    """Say what a categorical's dummies are measured against."""
    return f"The reference category of {categorical} is {category}."


def yes_or_no(value: bool | None) -> str | None:
    """Word a truth value so that a failure stands out."""
    return None if value is None else "Yes" if value else "NO"
