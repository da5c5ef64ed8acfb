"""The common correlated effects model. The method is in core/cce.py."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from panelhet.core.arrays import Array
from panelhet.core.cce import CommonCorrelated, SlopeOperators, composition_share, lagged_averages
from panelhet.core.sample import Sample
from panelhet.exceptions import PanelDataError
from panelhet.fitting.fit import Fit, ModelOptions, Setup
from panelhet.fitting.lagged_outcome import LEAST_SQUARES_REMEDY, lagged_outcome_notices
from panelhet.fitting.notices import Notice
from panelhet.models.common.base import PanelModel
from panelhet.models.common.sizing import drop_thin_units
from panelhet.options import check_choice, check_count, takes_keywords_of
from panelhet.panel.panel import Panel
from panelhet.panel.read import DataOptions
from panelhet.panel.time.wording import offer_consecutive

# The share of an average's variance that its changing coverage may explain without a warning.
_COMPOSITION = 0.1


@dataclass(frozen=True)
class CCEOptions(ModelOptions):
    name, shown = "CCE", ("kind", "average_lags")
    kind: str = "pooled"
    average_lags: int = 0
    # Set once the first periods are left out, so that a smaller sample does not lose more of them.
    # It has a row for each period of the data.
    lagged_averages: Array | None = None

    def set_up(self, panel: Panel) -> Setup:
        kind = check_choice("kind", self.kind, ("pooled", "mean-group"))
        n_lags = check_count("average_lags", self.average_lags, 0)
        instruments = panel.sample.instruments
        if kind == "mean-group" and instruments is not None:
            raise PanelDataError(
                "Mean-group CCE does not take instruments: one entity's two-stage estimate is too "
                "erratic to be averaged. Use kind='pooled'."
            )
        n_terms, series = len(panel.sample.x), self.lagged_averages
        n_series = 1 + n_terms + (len(instruments.z) if instruments else 0)
        estimator = CommonCorrelated(kind, n_terms, n_series + panel.trends)
        panel, dropped = drop_thin_units(panel, estimator.minimum)
        facts = {"estimator": f"CCE, {kind}", "effects": "Averages"}
        if n_lags:
            if series is None:
                panel, series = _with_lagged_averages(panel, n_lags)
            used = series[panel.layout.periods]
            rank = int(np.linalg.matrix_rank(used - used.mean(axis=0), 1e-10))
            estimator = replace(estimator, n_series=rank + panel.trends)
            if estimator.minimum[0] > len(used):
                raise _too_many_lags(n_lags)
            panel, more = drop_thin_units(panel, estimator.minimum)
            averages = panel.sample.calendar, series[panel.layout.periods]
            estimator, dropped = replace(estimator, averages=averages), dropped + more
            facts["effects"] = f"Averages, {n_lags} lag{'s' * (n_lags > 1)}"
        options = replace(self, average_lags=n_lags, lagged_averages=series)
        estimator = replace(estimator, labels=panel.entities)
        return Setup(options, panel, estimator, facts, dropped)

    def notices(self, fit: Fit, sample: Sample) -> Iterator[Notice]:
        if composition_share(sample) > _COMPOSITION:
            yield Notice(
                "The averages move with which entities each period has, so entities' levels leak "
                "into them and can bias the estimate.",
                SpecificationWarning,
                "Subtract each entity's mean from the outcome and the regressors first.",
            )
        yield from self._lag_notices(fit)
        assert isinstance(fit.estimate.operators, SlopeOperators)
        if fit.settings.covariance.name == "cluster" and not fit.estimate.operators.own_slopes:
            cause = "Some entities have no coefficients of their own, or erratic ones"
            if sample.instruments:
                cause = "With instruments, entities have no coefficients of their own"
            yield Notice(
                f"{cause}, so the covariance is the usual clustered one rather than Pesaran's."
            )

    def _lag_notices(self, fit: Fit) -> Iterator[Notice]:
        cause, usual = "Removing the averages", int(np.cbrt(fit.panel.sample.shape[1]) + 1e-9)
        other = f"or use {LEAST_SQUARES_REMEDY}"
        lags = f"average_lags={usual}, the cube root of T"
        if fit.correction is None:
            both = "" if self.average_lags else f"{lags}, and "
            remedy = f"Pass {both}bias_correction='jackknife', {other}"
            yield from lagged_outcome_notices(fit, cause, remedy)
        elif fit.panel.lagged_outcome and not self.average_lags:
            yield Notice(
                "With a lagged outcome, the current averages may not span the factors.",
                SpecificationWarning,
                f"Pass {lags}, {other}",
            )


def _with_lagged_averages(panel: Panel, n_lags: int) -> tuple[Panel, Array]:
    """Return the periods that have all lags of the averages, and those series."""
    if n_lags >= panel.sample.shape[1]:
        raise _too_many_lags(n_lags)
    if panel.source.time.steps is None:
        raise PanelDataError(
            "average_lags needs evenly spaced periods. State the calendar with freq=, such as 'M' "
            f"or 'Y'. {offer_consecutive(panel.source.time.labels)}"
        )
    found, periods = lagged_averages(panel.sample, n_lags), panel.layout.periods
    complete = ~np.isnan(found.sum(axis=1))
    if np.count_nonzero(complete) < 2:
        raise _too_many_lags(n_lags)
    series = np.zeros((periods[-1] + 1, found.shape[1]))
    series[periods[complete]] = found[complete]
    return panel.keep(complete[panel.sample.index.time], "period without lagged averages"), series


def _too_many_lags(n_lags: int) -> PanelDataError:
    return PanelDataError(
        f"average_lags={n_lags} gives each entity more coefficients than the periods that are left "
        "can determine. Use fewer lags or fewer regressors."
    )


class CCE(PanelModel):
    """Pesaran's estimators, in which cross-section averages stand in for the factors.

    Each entity has its own intercept, and its own loadings on the periods' averages of the outcome
    and the regressors. The default covariance is Pesaran's nonparametric one, which allows for
    coefficients that differ by entity.

    Parameters
    ----------
    endog, exog, entity, time, ...
        The data, and all the options that say how it is read, are as in `GroupedFE`.
    kind : {"pooled", "mean-group"}
        One regression for all entities, or the mean of each entity's own coefficients.
    average_lags : int
        How many lags of the averages to add, which a lagged outcome calls for. Chudik and Pesaran
        suggest the cube root of T. The first so many periods are left out, and the jackknife and
        the bootstrap keep the whole sample's averages.

    References
    ----------
    Chudik, A. and Pesaran, M. H. (2015). Common correlated effects estimation of heterogeneous
    dynamic panel data models with weakly exogenous regressors. Journal of Econometrics 188(2).

    Pesaran, M. H. (2006). Estimation and inference in large heterogeneous panels with a
    multifactor error structure. Econometrica 74(4).
    """

    _options_type = CCEOptions

    @takes_keywords_of(CCEOptions, DataOptions, but=["lagged_averages"])
    def __init__(self, endog: Any, exog: Any, **options: Any) -> None:
        super().__init__(endog, exog, **options)
