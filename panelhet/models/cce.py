"""The common correlated effects model."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from statsmodels.tools.sm_exceptions import SpecificationWarning

from panelhet.core.cce import CommonCorrelated, SlopeOperators, composition_share
from panelhet.core.grid import Grid
from panelhet.fitting.fit import Fit, Setup
from panelhet.fitting.notices import Notice, lagged_outcome_notices
from panelhet.models.common.base import PanelModel
from panelhet.models.common.model_options import ModelOptions
from panelhet.models.common.sizing import drop_thin_units
from panelhet.options import check_choice, checked_keywords
from panelhet.panel.panel import Panel
from panelhet.panel.read import DataOptions

# The share of an average's variance that its changing coverage may explain without a warning.
_COMPOSITION = 0.1


@dataclass(frozen=True)
class CCEOptions(ModelOptions):
    name, shown = "CCE", ("kind",)
    kind: str = "pooled"

    def set_up(self, panel: Panel) -> Setup:
        kind = check_choice("kind", self.kind, ("pooled", "mean-group"))
        estimator = CommonCorrelated(kind, len(panel.grid.x))
        panel, dropped = drop_thin_units(panel, estimator.minimum)
        estimator = replace(estimator, labels=panel.entities)
        facts = {"estimator": f"CCE, {kind}", "effects": "Averages"}
        return Setup(self.name, panel, estimator, dict(vars(self)), facts, dropped)

    def notices(self, fit: Fit, grid: Grid) -> Iterator[Notice]:
        if composition_share(grid) > _COMPOSITION:
            yield Notice(
                "The averages move with which entities each period has, so entities' levels leak "
                "into them and can bias the estimate.",
                SpecificationWarning,
                "Subtract each entity's mean from the outcome and the regressors first.",
            )
        yield from lagged_outcome_notices(fit.panel, "Removing the averages")
        assert isinstance(fit.estimate.operators, SlopeOperators)
        if fit.settings.covariance.name == "cluster" and not fit.estimate.operators.own_slopes:
            yield Notice(
                "Some entities have no coefficients of their own, so the covariance is the usual "
                "clustered one rather than Pesaran's."
            )


class CCE(PanelModel):
    """Pesaran's estimators, in which cross-section averages stand in for the factors.

    Each entity has its own intercept, and its own loadings on the periods' averages of the outcome
    and the regressors. The default covariance is Pesaran's nonparametric one, which allows for
    coefficients that differ by entity.

    Parameters
    ----------
    endog, exog, entity, time, weights, missing, aggregate, freq, trends, absorb
        As in `GroupedFE`.
    endogenous, instruments
        As in `GroupedFE`.
    kind : {"pooled", "mean-group"}
        One regression for all entities, or the mean of each entity's own coefficients.

    References
    ----------
    Pesaran, M. H. (2006). Estimation and inference in large heterogeneous panels with a
    multifactor error structure. Econometrica 74(4).
    """

    _options_type = CCEOptions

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
        freq: str | None = None,
        trends: int = 0,
        absorb: Any = None,
        endogenous: Any = None,
        instruments: Any = None,
        kind: str = "pooled",
    ) -> None:
        how = DataOptions(
            entity, time, weights, missing, aggregate, freq, trends, absorb, endogenous, instruments
        )
        options = CCEOptions(kind)
        super().__init__(endog, exog, how, options)
