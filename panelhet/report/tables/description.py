"""What a summary or a table says about a fit, besides its coefficients."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Description:
    """Facts about one fit. A field is None where it means nothing for the estimator."""

    estimator: str  # "Grouped fixed effects"
    outcome: str
    entity: str
    time: str
    weights: str | None
    effects: str  # "Two-way", "Entity", "Time", "None", "Grouped", ...
    nobs: int
    n_entities: int
    n_periods: int
    periods_per_entity: tuple[int, float, int]  # least, mean, most
    df_resid: int
    n_groups: tuple[int, int] | None  # of entities, of periods
    covariance: str  # "Cluster", "Robust", "Driscoll-Kraay", ...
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
    n_factors: int | None = None
    n_proxies: int | None = None
    proxies: str | None = None  # "factors", "joint", "supplied"
    n_neighbors: int | None = None
    calendar: str | None = None  # how time was read: "Monthly, 2000-01 to 2015-07"
    trends: int = 0  # the degree of each entity's polynomial in time
    absorbed: str | None = None  # the other absorbed terms, as the user typed them
    instruments: tuple[str, ...] = ()  # the excluded ones
    first_stage_f: dict[str, float] = field(default_factory=dict)  # by endogenous term
    # For each event(...) term: its event times in order, each with the name of its coefficient,
    # or with None where it is a reference period.
    events: dict[str, list[tuple[int, str | None]]] = field(default_factory=dict)


def description_of(results: Any) -> Description:
    """Return the facts that results of panelhet carry. They are no public attribute."""
    return results._description
