"""The labels and wording with which summaries and comparisons state the facts of a fit."""

import math
from collections.abc import Iterable

from panelhet.report.tables.description import Description
from panelhet.report.tables.digits import Number, count, fixed

Facts = dict[str, str | None]  # None where a fact means nothing for the fit

HAUSMAN = "Hausman p-value"
# Every fact that a column of a comparison can have, in the order shown.
FACT_ORDER = (
    *("Estimator", "Outcome", "Weights", "Effects", "Entity trends", "Absorbed"),
    *("Factors", "Proxies", "Proxy type", "Entity groups", "Period groups", "Neighbors"),
    *("Instruments", "Bias correction", "Converged"),
    *("Covariance", "Clustered by", "Covariance detail", "Clusters"),
    *("Observations", "Entities", "Periods", "Within R-squared", "R-squared"),
    *("First-stage F", HAUSMAN),
)
# The cells of these name the user's variables.
NAMING_FACTS = ("Outcome", "Weights", "Absorbed", "Instruments", "Clustered by")
_TRENDS = {0: None, 1: "Linear", 2: "Quadratic", 3: "Cubic"}


def model_facts(about: Description) -> Facts:
    """Say what was fitted."""
    entity_groups, period_groups = about.n_groups or (None, None)
    return {
        "Outcome": about.outcome,
        "Weights": about.weights,
        "Effects": about.effects,
        "Entity trends": _TRENDS.get(about.trends, f"Degree {about.trends}"),
        "Absorbed": about.absorbed,
        "Factors": optional_count(about.n_factors),
        "Proxies": optional_count(about.n_proxies),
        "Proxy type": about.proxies and about.proxies.capitalize(),
        "Entity groups": optional_count(entity_groups),
        "Period groups": optional_count(period_groups),
        "Neighbors": optional_count(about.n_neighbors),
        "Instruments": ", ".join(about.instruments) or None,
        "Bias correction": about.correction,
    }


def covariance_facts(name: str | None, detail: str | None, n_clusters: Iterable[int]) -> Facts:
    """Say how the standard errors were found."""
    clustered = name == "Cluster"
    return {
        "Covariance": name,
        "Clustered by": detail if clustered else None,
        "Covariance detail": None if clustered else detail,
        "Clusters": Number(", ".join(map(count, n_clusters))) or None,
    }


def fit_facts(within: float | None, overall: float | None) -> Facts:
    """Say how much the regressors explain."""
    return {
        label: None if share is None or math.isnan(share) else fixed(share, 3)
        for label, share in {"Within R-squared": within, "R-squared": overall}.items()
    }


def notes_on(about: Description) -> list[str]:
    """Return the sentences that go below a table."""
    reasons = [f"{count(n)} ({reason})" for reason, n in about.left_out.items() if n]
    left_out = [f"Rows left out: {', '.join(reasons)}."] if reasons else []
    return [*left_out, *about.notes]


def reference_note(categorical: str, category: str) -> str:
    """Say what a categorical's dummies are measured against."""
    return f"The reference category of {categorical} is {category}."


def optional_count(value: float | None) -> Number | None:
    """Format a whole number, if there is one."""
    return None if value is None else count(value)


def yes_or_no(value: bool | None) -> str | None:
    """Word a truth value so that a failure stands out."""
    return None if value is None else "Yes" if value else "NO"
