"""What goes into an imputation, and what comes out: plain arrays, by row."""

from dataclasses import dataclass, field

import numpy as np

from panelhet.core.arrays import Array

DEFAULT_FOLDS = 10  # the cost of the interval, in fits


@dataclass(frozen=True)
class TreatmentData:
    """The n rows of a panel, in any order. A cell may have no row, or several.

    Codes count from zero. A cluster holds whole entities.
    """

    y: Array  # (n,)
    x: Array  # (K, n); K may be 0
    weights: Array | None  # (n,), positive
    entity: Array  # (n,) codes
    time: Array  # (n,) codes, in the order of time
    treated: Array  # (n,) bool
    cluster: Array  # (n,) codes
    steps: Array  # (T,) each period's place on the calendar
    start: Array  # (N,) the code of each entity's first treated period; T if it has none
    names: tuple[str, ...] = ()
    # Further terms, for "twoway" alone: (n,) codes, and (n,) values or None for ones.
    absorbed: tuple[tuple[Array, Array | None], ...] = ()
    rounding: dict[str, Array] = field(default_factory=dict)  # as in `Sample`
    n_folds: int = DEFAULT_FOLDS  # the most into which the jackknife deals the clusters

    @property
    def counted(self) -> Array:
        """Mark the (n,) rows of entities that are ever untreated. The others affect nothing."""
        return np.bincount(self.entity, ~self.treated)[self.entity] > 0

    @property
    def n_clusters(self) -> int:
        return len(np.unique(self.cluster[~self.treated]))


@dataclass(frozen=True)
class Imputation:
    """Errors of prediction in the m rows of treated entities, and what their variance needs.

    In a treated row the error is the estimated effect. In an earlier row it is a placebo error,
    from a prediction that did not use that row. Rows that cannot be predicted are not listed.
    """

    rows: Array  # (m,) positions among the data's rows, rising
    errors: Array  # (m,) outcome less counterfactual
    treated: Array  # (m,) bool
    weights: Array  # (m,)
    entity: Array  # (m,) codes
    cluster: Array  # (m,) codes
    cohort: Array  # (m,) codes, along the first axis of the placebos
    time: Array  # (m,) codes
    replicates: Array  # (J, m) the errors without each of J groups of control clusters
    placebos: Array  # (cohorts, P, T) errors of P held-out controls, as if in the cohort, or NaN
    placebo_cluster: Array  # (P,) codes
    beta: Array  # (K,)
    beta_replicates: Array  # (J, K)


@dataclass(frozen=True)
class Averages:
    """Weighted means of the errors in G groups of rows."""

    estimate: Array  # (G,)
    variance: Array  # (G,)
    df: Array  # (G,) degrees of freedom of each t statistic
    n_rows: Array  # (G,)
    n_clusters: Array  # (G,) treated clusters
    covariance: Array | None  # (G, G), if it was asked for
