"""Predict the untreated outcomes of treated entities, and refit for the intervals."""

from collections.abc import Callable, Iterable

from panelhet.core.treatment.data import Imputation, TreatmentData


def impute(
    data: TreatmentData,
    method: str,
    n_factors: int = 0,
    progress: Callable[[range], Iterable[int]] = iter,
) -> Imputation:
    """Fit "twoway", "interactive", "synthetic" or "shrinkage"; `progress` wraps the refits."""
    raise NotImplementedError
