"""Least squares with additive effects and factors. The method is core/factors/least_squares.py."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from panelhet.core.arrays import sum_of_squares
from panelhet.core.effects.sides import EFFECTS
from panelhet.core.estimator import minimum_cells
from panelhet.core.factors.criteria import usual_factors
from panelhet.core.inference.diagnostics import has_rank_at_most
from panelhet.core.regression import within
from panelhet.core.sample import Sample
from panelhet.exceptions import OptionError, show_some
from panelhet.fitting.fit import Fit, ModelOptions, Setup
from panelhet.fitting.lagged_outcome import (
    correction_notices,
    least_squares_notices,
    made_up_lag_notices,
    obstacle,
)
from panelhet.fitting.notices import Notice
from panelhet.fitting.policy_dummy import policy_dummy_notices
from panelhet.fitting.settings import BiasCorrection, require_lags
from panelhet.models.common.base import PanelModel
from panelhet.models.common.factor_count import choose_factors, least_squares_for
from panelhet.models.common.sizing import (
    drop_thin_units,
    feasible_in,
    four_halves,
    require_feasible,
    short_side,
)
from panelhet.options import Counts, check_choice, read_counts, takes_keywords_of
from panelhet.panel.panel import Panel
from panelhet.panel.read import DataOptions

_EFFECT_NAMES = {"twoway": "Two-way", "entity": "Entity", "time": "Time", "none": "None"}
# With less of its variation left than this, a term's coefficient rests on almost nothing.
_NEARLY_ABSORBED = 1e-3


def pooled_name(panel: Panel) -> str:
    """Name the regression that has neither additive effects nor factors."""
    method = "OLS" if panel.sample.instruments is None else "2SLS"
    return f"{method}, absorbed terms" if panel.sample.absorbs else f"Pooled {method}"


@dataclass(frozen=True)
class InteractiveOptions(ModelOptions):
    name, shown = "InteractiveFE", ("n_factors", "effects")
    n_factors: Any = None
    effects: str = "twoway"

    def set_up(self, panel: Panel) -> Setup:
        effects = check_choice("effects", self.effects, EFFECTS)
        default, is_feasible = usual_factors(short_side(panel)), feasible_in(panel.sample, effects)
        # Each surplus factor adds to the bias of a lagged outcome, so there they are counted.
        wanted = "parallel" if self.n_factors is None and panel.lagged_outcome else self.n_factors
        count, chosen = choose_factors(panel, wanted, default, 0, effects, is_feasible, self.name)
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
        options, asked = replace(self, n_factors=count), {"n_factors": self.n_factors}
        return Setup(options, panel, estimator, facts, dropped + chosen, asked)

    def check_correction(self, panel: Panel, correction: BiasCorrection) -> BiasCorrection:
        if correction.name == "dynamic" and (reason := obstacle(panel, self.effects)):
            raise OptionError(f"bias_correction='dynamic' does not apply: {reason}.")
        if correction.name == "analytical" and panel.sample.instruments is not None:
            raise OptionError(
                "bias_correction='analytical' is derived for least squares, and this model has "
                "instruments. Use 'jackknife'."
            )
        if correction.name == "analytical" and correction.bandwidth is None:
            n_periods = panel.sample.shape[1]
            usual = min(1 + round(n_periods ** (1 / 3)), n_periods - 1)
            return replace(correction, bandwidth=bool(panel.lagged_outcome) * usual)
        if correction.bandwidth is not None:
            require_lags("bandwidth", correction.bandwidth, panel)
        if correction.name != "jackknife":
            return correction
        count = self.n_factors if correction.half_factors is None else correction.half_factors
        is_feasible = feasible_in(panel.sample, self.effects, four_halves(panel.sample.index))
        require_feasible(is_feasible, "half_factors", count, 0, panel, "the jackknife's halves")
        return replace(correction, half_factors=count)

    def notices(self, fit: Fit, sample: Sample) -> Iterator[Notice]:
        correction, n_factors = fit.settings.correction, self.n_factors
        if correction.half_factors not in (None, n_factors):
            yield Notice(f"Factors in the jackknife's halves: {correction.half_factors}.")
        if correction.bandwidth is not None:
            width = correction.bandwidth
            meaning = "" if width else ", which takes the regressors to be strictly exogenous"
            yield Notice(f"Bandwidth of the correction: {width}{meaning}.")
        if correction.name == "dynamic":
            yield from correction_notices(fit)
        yield from least_squares_notices(fit, sample)
        yield from made_up_lag_notices(fit.panel)
        if n_factors == 0:
            return
        yield from policy_dummy_notices(fit.panel, "factors")
        base, names = within(sample, self.effects), np.array(sample.names, dtype=object)
        slopes = names != "Intercept"
        left = sum_of_squares(fit.estimate.regressors, fit.estimate.weights) / base.norms**2
        # Without additive effects a term's mean counts as variation, and factors rightly take it.
        absorbed = slopes & (left < _NEARLY_ABSORBED ** (1 + (self.effects == "none")))
        low_rank = slopes & ~absorbed & has_rank_at_most(sample.index, base.sample.x, n_factors)
        if sample.deviations is not None:  # no factor fits what varies within cells
            low_rank &= ~sample.deviations[1 : 1 + len(names)].any(axis=1)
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

    def variants(self, panel: Panel, n_factors: Counts, n_proxies: Counts) -> list[dict[str, int]]:
        if n_proxies is not None:
            raise OptionError(f"{self.name} has no proxies. Give n_factors alone.")
        size = min(panel.sample.shape)
        most = max(self.n_factors, min(2 * max(self.n_factors, usual_factors(size)), size // 3))
        usual = np.unique([*np.linspace(0, most, 11).round(), self.n_factors]).astype(int).tolist()
        return [{"n_factors": count} for count in read_counts("n_factors", n_factors, 0) or usual]


class FixedEffectsOptions(InteractiveOptions):
    name = "FixedEffects"


class InteractiveFE(PanelModel):
    """Least squares with additive effects and factors, which approximate h by a matrix of low rank.

    Parameters
    ----------
    endog, exog, entity, time, ...
        The data, and all the options that say how it is read, are as in `GroupedFE`.
    n_factors : int or {"ic1", "ic2", "ic3", "er", "gr", "parallel"}, optional
        The number of factors, or a criterion that chooses it. 0 gives `FixedEffects`.
        By default min(N, T) to the power 0.45, rounded or, if a regressor is a lagged outcome,
        "parallel", which may choose none.
    effects : {"twoway", "entity", "time", "none"}
        The additive effects. An intercept is a regressor only with "none".

    References
    ----------
    Bai, J. (2009). Panel data models with interactive fixed effects. Econometrica 77(4).

    Freeman, H. and Weidner, M. (2023). Linear panel regressions with two-way unobserved
    heterogeneity. Journal of Econometrics 237(1), 105498.
    """

    _options_type = InteractiveOptions

    @takes_keywords_of(InteractiveOptions, DataOptions)
    def __init__(self, endog: Any, exog: Any, **options: Any) -> None:
        super().__init__(endog, exog, **options)


class FixedEffects(InteractiveFE):
    """Least squares with additive effects alone: `InteractiveFE` with ``n_factors=0``.

    Parameters
    ----------
    endog, exog, entity, time, ...
        The data, and all the options that say how it is read, are as in `GroupedFE`.
    effects : {"twoway", "entity", "time", "none"}
        The additive effects. "none" gives pooled OLS, and only then is an intercept a regressor.
    """

    _options_type = FixedEffectsOptions

    @takes_keywords_of(InteractiveOptions, DataOptions, but=["n_factors"])
    def __init__(self, endog: Any, exog: Any, **options: Any) -> None:
        super().__init__(endog, exog, n_factors=0, **options)
