"""Least squares with interactive fixed effects."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from panelhet.core.arrays import sum_of_squares
from panelhet.core.effects.sides import EFFECTS
from panelhet.core.estimator import minimum_cells
from panelhet.core.factors.criteria import usual_factors
from panelhet.core.grid import Grid
from panelhet.core.inference.diagnostics import has_rank_at_most
from panelhet.core.regression import within
from panelhet.exceptions import OptionError, show_some
from panelhet.fitting.fit import Fit, Setup
from panelhet.fitting.lagged_outcome import (
    correction_notices,
    least_squares_notices,
    made_up_lag_notices,
    obstacle,
)
from panelhet.fitting.notices import Notice
from panelhet.fitting.settings import BiasCorrection, require_lags
from panelhet.models.common.base import PanelModel
from panelhet.models.common.factor_count import choose_factors, least_squares_for, room_in
from panelhet.models.common.model_options import ModelOptions
from panelhet.models.common.sizing import drop_thin_units, half_masks, require_room, short_side
from panelhet.options import Counts, check_choice, checked_keywords, read_counts
from panelhet.panel.panel import Panel
from panelhet.panel.read import DataOptions

_EFFECT_NAMES = {"twoway": "Two-way", "entity": "Entity", "time": "Time", "none": "None"}
# With less of its variation left than this, a term's coefficient rests on almost nothing.
_NEARLY_ABSORBED = 1e-3


def pooled_name(panel: Panel) -> str:
    """Name the regression that has neither additive effects nor factors."""
    method = "OLS" if panel.grid.instruments is None else "2SLS"
    return f"{method}, absorbed terms" if panel.grid.absorbed else f"Pooled {method}"


@dataclass(frozen=True)
class InteractiveOptions(ModelOptions):
    name, shown = "InteractiveFE", ("n_factors", "effects")
    n_factors: Any = None
    effects: str = "twoway"

    def set_up(self, panel: Panel) -> Setup:
        effects = check_choice("effects", self.effects, EFFECTS)
        default, works = usual_factors(short_side(panel)), room_in(panel, effects)
        # Each surplus factor adds to the bias of a lagged outcome, so there they are counted.
        wanted = "parallel" if self.n_factors is None and panel.lagged_outcome else self.n_factors
        count, chosen = choose_factors(panel, wanted, default, 0, effects, works, self.name)
        panel, dropped = drop_thin_units(panel, minimum_cells(count, effects))
        estimator = least_squares_for(panel, count, effects)
        plain = (
            pooled_name(panel) if effects == "none" else f"{_EFFECT_NAMES[effects]} fixed effects"
        )
        facts = {
            "estimator": "Interactive fixed effects" if count else plain,
            "effects": _EFFECT_NAMES[effects],
            "n_factors": count or None,
        }
        options, asked = vars(self) | {"n_factors": count}, {"n_factors": self.n_factors}
        return Setup(self.name, panel, estimator, options, facts, dropped + chosen, asked)

    def prepare(self, setup: Setup, correction: BiasCorrection) -> BiasCorrection:
        panel, n_periods = setup.panel, setup.panel.grid.shape[1]
        if correction.name == "dynamic" and (reason := obstacle(panel, self.effects)):
            raise OptionError(f"bias_correction='dynamic' does not apply: {reason}.")
        if correction.name == "analytical" and panel.grid.instruments is not None:
            raise OptionError(
                "bias_correction='analytical' is derived for least squares, and this model has "
                "instruments. Use 'jackknife'."
            )
        if correction.name == "analytical" and correction.bandwidth is None:
            usual = min(1 + round(n_periods ** (1 / 3)), n_periods - 1)
            return replace(correction, bandwidth=bool(panel.lagged_outcome) * usual)
        if correction.bandwidth is not None:
            require_lags("bandwidth", correction.bandwidth, panel)
        if correction.name != "jackknife":
            return correction
        count = correction.half_factors
        count = setup.options["n_factors"] if count is None else count
        works = room_in(panel, self.effects, half_masks(panel.grid.observed))
        require_room(works, "half_factors", count, 0, panel, "the jackknife's halves")
        return replace(correction, half_factors=count)

    def notices(self, fit: Fit, grid: Grid) -> Iterator[Notice]:
        correction, n_factors = fit.settings.correction, fit.setup.options["n_factors"]
        if correction.half_factors not in (None, n_factors):
            yield Notice(f"Factors in the jackknife's halves: {correction.half_factors}.")
        if correction.bandwidth is not None:
            width = correction.bandwidth
            meaning = "" if width else ", which takes the regressors to be strictly exogenous"
            yield Notice(f"Bandwidth of the correction: {width}{meaning}.")
        if correction.name == "dynamic":
            yield from correction_notices(fit)
        yield from least_squares_notices(fit, grid)
        yield from made_up_lag_notices(fit.panel)
        if n_factors == 0:
            return
        base, names = within(grid, self.effects), np.array(grid.names, dtype=object)
        slopes = names != "Intercept"
        left = sum_of_squares(fit.estimate.regressors, grid.weights) / base.norms**2
        # Without additive effects a term's mean counts as variation, and factors rightly take it.
        absorbed = slopes & (left < _NEARLY_ABSORBED ** (1 + (self.effects == "none")))
        low_rank = slopes & ~absorbed & has_rank_at_most(base.grid.x, n_factors)
        if absorbed.any():
            yield Notice(
                f"The factors absorb nearly all the variation of {show_some(names[absorbed])}, "
                "so the coefficient is weakly identified.",
                SpecificationWarning,
                "Use fewer factors, or check it with sensitivity().",
            )
        if low_rank.any():
            yield Notice(
                f"The factors could absorb {show_some(names[low_rank])} whole: there are enough "
                "of them to reproduce such a term. Its coefficient may be weakly identified.",
                SpecificationWarning,
                "Check it with sensitivity(), and against other estimators.",
            )

    def variants(self, setup: Setup, n_factors: Counts, n_proxies: Counts) -> list[dict[str, int]]:
        if n_proxies is not None:
            raise OptionError("InteractiveFE has no proxies. Give n_factors alone.")
        size = min(setup.panel.grid.shape)
        most = max(self.n_factors, min(2 * max(self.n_factors, usual_factors(size)), size // 3))
        usual = np.unique([*np.linspace(0, most, 11).round(), self.n_factors]).astype(int).tolist()
        return [{"n_factors": count} for count in read_counts("n_factors", n_factors, 0) or usual]


class InteractiveFE(PanelModel):
    """Least squares with additive effects and factors, which approximate h by a matrix of low rank.

    Parameters
    ----------
    endog, exog, entity, time, weights, missing, aggregate, freq, trends, absorb
        As in `GroupedFE`.
    endogenous, instruments
        As in `GroupedFE`.
    n_factors : int or {"ic1", "ic2", "ic3", "er", "gr", "parallel"}, optional
        The number of factors, or a criterion that chooses it. 0 gives plain fixed effects or
        pooled OLS. By default min(N, T) to the power 0.45, rounded or, if a regressor is a
        lagged outcome, "parallel", which may choose none.
    effects : {"twoway", "entity", "time", "none"}
        The additive effects. An intercept is a regressor only with "none".

    References
    ----------
    Bai, J. (2009). Panel data models with interactive fixed effects. Econometrica 77(4).

    Freeman, H. and Weidner, M. (2023). Linear panel regressions with two-way unobserved
    heterogeneity. Journal of Econometrics 237(1), 105498.
    """

    _options_type = InteractiveOptions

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
        n_factors: int | str | None = None,
        effects: str = "twoway",
    ) -> None:
        how = DataOptions(
            entity, time, weights, missing, aggregate, freq, trends, absorb, endogenous, instruments
        )
        super().__init__(endog, exog, how, InteractiveOptions(n_factors, effects))
