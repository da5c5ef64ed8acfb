"""What a fit has to tell its user: always a line in the summary, and sometimes a warning."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from panelhet.core.estimate import Correction, Estimate
from panelhet.exceptions import show_some, warn
from panelhet.panel.panel import Panel

# With a smaller share of its cells, a panel's searches fail for want of data rather than of effort.
_SPARSE = 0.25


@dataclass(frozen=True)
class Notice:
    """A fact for the summary. With a ``category`` it is a warning too, followed by the remedy."""

    fact: str
    category: type[Warning] | None = None
    remedy: str = ""


def issue(notices: Iterable[Notice]) -> None:
    for notice in notices:
        if notice.category is not None:
            warn(f"{notice.fact} {notice.remedy}".strip(), notice.category)


def fit_notices(panel: Panel, fit: Estimate, correction: Correction | None) -> Iterator[Notice]:
    """Yield what holds for any estimator: failures to converge, and rows that add nothing."""
    share = panel.grid.nobs / panel.grid.y.size

    def remedy(usual: str) -> str:
        if share >= _SPARSE:
            return usual
        return (
            f"Only {share:.0%} of the entity-period cells are observed, which may be too few to "
            "learn h. Use coarser entities or periods, with aggregate='mean', or a part of the "
            "panel in which entities overlap for longer."
        )

    if fit.converged and fit.convergence is not None and fit.convergence.runaway is not None:
        yield Notice(
            "Missing cells have a small weight, as no minimum was found without one. It matters "
            f"most for {_culprits(panel, *fit.convergence.runaway)}."
        )
    if not fit.converged:
        yield Notice(
            "The least squares search did not converge.",
            ConvergenceWarning,
            remedy("Raise maxiter or n_starts, or use fewer factors."),
        )
    if correction is not None and not correction.converged:
        yield Notice(
            "The least squares search did not converge in a half of the jackknife.",
            ConvergenceWarning,
            remedy("Raise maxiter, or use fewer factors."),
        )
    if correction is not None and correction.small_weight:
        yield Notice("Missing cells have a small weight in a half of the jackknife.")
    if fit.n_unused:
        yield Notice(f"{fit.n_unused:,} rows have no observed match, and so no effect on the fit.")


def _culprits(panel: Panel, rows: np.ndarray, columns: np.ndarray) -> str:
    """Name the side on which fewer units hold all the cells."""
    entities, periods = np.unique(rows), np.unique(columns)
    if len(entities) <= len(periods):
        return f"{panel.entity_name} ({show_some(panel.entities[entities])})"
    return f"{panel.time_name} ({show_some(panel.periods[periods])})"
