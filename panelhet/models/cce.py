"""The common correlated effects model."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from statsmodels.tools.sm_exceptions import SpecificationWarning

from panelhet.core.cce import SlopeOperators, composition_share, fit_cce
from panelhet.core.estimate import Estimate
from panelhet.core.grid import Grid
from panelhet.core.profile import Solver
from panelhet.models.base import PanelModel
from panelhet.models.notices import Notice, lagged_outcome_notices
from panelhet.models.settings import Settings
from panelhet.options import check_choice, checked_keywords

# The share of an average's variance that its changing coverage may explain without a warning.
_COMPOSITION = 0.1


class CCE(PanelModel):
    """Pesaran's estimators, in which cross-section averages stand in for the factors.

    Each entity has its own intercept, and its own loadings on the periods' averages of the outcome
    and the regressors. The default covariance is Pesaran's nonparametric one, which allows for
    coefficients that differ by entity.

    Parameters
    ----------
    endog : array_like
        The outcome, one value for each row.
    exog : array_like
        The regressors, one column each.
    entity, time : array_like, optional
        Each row's labels. By default, the two levels of ``endog``'s index.
    weights, missing, aggregate
        As in `from_formula`.
    kind : {"pooled", "mean-group"}
        One regression for all entities, or the mean of each entity's own coefficients.

    References
    ----------
    Pesaran, M. H. (2006). Estimation and inference in large heterogeneous panels with a
    multifactor error structure. Econometrica 74(4).
    """

    _bootstrap_scheme = "entities"
    _effects = "entity"

    @checked_keywords
    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        entity: Any = None,
        time: Any = None,
        weights: Any = None,
        missing: str = "drop",
        aggregate: str | None = None,
        kind: str = "pooled",
    ) -> None:
        self.kind = check_choice("kind", kind, ("pooled", "mean-group"))
        panel = self._read(endog, exog, entity, time, weights, missing, aggregate)
        n_terms = len(panel.grid.x)
        # An intercept, the averages, any slopes of its own, and one observation to spare.
        per_entity = n_terms + 3 + n_terms * (kind == "mean-group")
        self._settle(endog, panel, (per_entity, 2), kind=kind)

    def _estimate(self, grid: Grid, solver: Solver) -> Estimate:
        whole = grid.y is self._panel.grid.y
        return fit_cce(grid, self.kind, self._panel.entities if whole else ())

    def _own_notices(self, grid: Grid, estimate: Estimate, settings: Settings) -> Iterator[Notice]:
        if composition_share(grid) > _COMPOSITION:
            yield Notice(
                "The averages move with which entities each period has, so entities' levels leak "
                "into them and can bias the estimate.",
                SpecificationWarning,
                "Subtract each entity's mean from the outcome and the regressors first.",
            )
        yield from lagged_outcome_notices(self._panel, "Removing the averages")
        assert isinstance(estimate.operators, SlopeOperators)
        if settings.covariance.name == "cluster" and not estimate.operators.own_slopes:
            yield Notice(
                "Some entities have no coefficients of their own, so the covariance is the usual "
                "clustered one rather than Pesaran's."
            )

    def _facts(self) -> dict[str, Any]:
        return {"estimator": f"CCE, {self.kind}", "effects": "Averages"}
