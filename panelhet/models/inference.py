"""From a choice of covariance to its matrix, and the words that describe it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from panelhet.core import covariance
from panelhet.core.arrays import Array
from panelhet.core.covariance import Covariance
from panelhet.core.estimate import Correction, Estimate
from panelhet.exceptions import OptionError, PanelDataError
from panelhet.models.clusters import read_clusters
from panelhet.models.notices import Notice
from panelhet.models.resampling import bootstrap
from panelhet.models.settings import Settings

if TYPE_CHECKING:
    from panelhet.models.base import PanelModel

_FEW_CLUSTERS = 10


@dataclass(frozen=True, eq=False)
class Fit:
    """A model, what was asked of it, and its estimates: all that a covariance needs."""

    model: PanelModel
    settings: Settings
    estimate: Estimate
    correction: Correction | None
    notes: tuple[str, ...]

    @property
    def params(self) -> Array:
        return (self.correction or self.estimate).params

    @property
    def influence(self) -> Array:
        if self.correction is None or self.correction.influence is None:
            return self.estimate.influence
        return self.correction.influence


@dataclass(frozen=True, eq=False)
class Inference:
    """A covariance, what a summary says of it, and what its user should hear."""

    covariance: Covariance
    detail: str | None = None
    notices: tuple[Notice, ...] = ()


def infer(fit: Fit) -> Inference:
    """Compute the covariance that the fit's settings ask for."""
    found = _compute(fit)
    if found.covariance.df < 1:
        raise PanelDataError(
            "No degrees of freedom are left for standard errors. "
            "Use a larger panel, or fewer factors or regressors."
        )
    notices = list(found.notices)
    fewest = min(found.covariance.n_clusters, default=_FEW_CLUSTERS)
    if fewest < _FEW_CLUSTERS:
        fact = f"With only {fewest} clusters, standard errors are unreliable."
        notices.append(Notice(fact, ValueWarning, "Use finer clusters, or another cov_type."))
    if found.covariance.repaired:
        notices.append(
            Notice(
                "The two-way covariance had negative eigenvalues; "
                "the larger one-way variance replaces them."
            )
        )
    return replace(found, notices=tuple(notices))


def _compute(fit: Fit) -> Inference:
    choice, panel, estimate = fit.settings.covariance, fit.model._panel, fit.estimate
    match choice.name:
        case "cluster":
            ways, names = zip(*read_clusters(panel, choice.options.get("groups")), strict=True)
            if len(ways) == 1:
                return Inference(covariance.clustered(estimate, fit.influence, *ways), names[0])
            return Inference(covariance.two_way(estimate, fit.influence, *ways), ", ".join(names))
        case "robust":
            return Inference(covariance.robust(estimate, fit.influence))
        case "nonrobust":
            return Inference(covariance.nonrobust(estimate, fit.influence, panel.grid))
        case "driscoll-kraay":
            # Newey and West's (1994) rule, the default of Stata's xtscc and of linearmodels.
            lags = choice.options.get("maxlags", int(4 * (len(panel.periods) / 100) ** (2 / 9)))
            steps = np.asarray(panel.period_steps)
            found = covariance.driscoll_kraay(estimate, fit.influence, steps, lags)
            return Inference(found, f"{lags} lag{'s' * (lags != 1)}")
        case "freeman-weidner":
            if estimate.paper_dimension is None:
                raise OptionError(
                    f"Freeman and Weidner give no standard error for {type(fit.model).__name__}. "
                    "Use cov_type='cluster'."
                )
            found = covariance.freeman_weidner(estimate, panel.grid, estimate.paper_dimension)
            return Inference(found)
        case _:
            return Inference(*bootstrap(fit))
