"""Least squares with interactive fixed effects."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from panelhet.core.additive import EFFECTS
from panelhet.core.analytical import analytical_correction
from panelhet.core.arrays import Array, sum_of_squares
from panelhet.core.diagnostics import has_rank_at_most
from panelhet.core.estimate import Correction, Estimate
from panelhet.core.grid import Grid
from panelhet.core.halves import Part
from panelhet.core.least_squares import extend_heterogeneity, fit_least_squares
from panelhet.core.profile import Solver
from panelhet.core.regression import within
from panelhet.exceptions import OptionError, show_some
from panelhet.models.notices import Notice
from panelhet.models.settings import BiasCorrection, Settings
from panelhet.models.sizing import (
    half_masks,
    has_room,
    minimum_cells,
    require_lags,
    require_room,
    short_side,
    usual_factors,
)
from panelhet.models.tuning import Counts, FactorModel, read_counts
from panelhet.options import check_choice, checked_keywords

_EFFECT_NAMES = {"twoway": "Two-way", "entity": "Entity", "time": "Time", "none": "None"}
# With less of its variation left than this, a term's coefficient rests on almost nothing.
_NEARLY_ABSORBED = 1e-3


class InteractiveFE(FactorModel):
    """Least squares with additive effects and factors, which approximate h by a matrix of low rank.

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
    n_factors : int or {"ic1", "ic2", "ic3", "er", "gr"}, optional
        The number of factors, or a criterion that chooses it. 0 gives plain fixed effects or
        pooled OLS. By default min(N, T) to the power 0.45, rounded.
    effects : {"twoway", "entity", "time", "none"}
        The additive effects. An intercept is a regressor only with "none".

    References
    ----------
    Bai, J. (2009). Panel data models with interactive fixed effects. Econometrica 77(4).

    Freeman, H. and Weidner, M. (2023). Linear panel regressions with two-way unobserved
    heterogeneity. Journal of Econometrics 237(1), 105498.
    """

    _bootstrap_scheme = "entities"
    n_factors: int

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
        n_factors: int | str | None = None,
        effects: str = "twoway",
    ) -> None:
        self.effects = self._effects = check_choice("effects", effects, EFFECTS)
        panel = self._read(endog, exog, entity, time, weights, missing, aggregate)
        default = usual_factors(short_side(panel))
        self.n_factors = self._choose_factors(panel, n_factors, default, 0)
        self._asked = {"n_factors": n_factors}
        minimum = minimum_cells(self.n_factors, effects)
        self._settle(endog, panel, minimum, n_factors=self.n_factors, effects=effects)

    def _estimate(self, grid: Grid, solver: Solver) -> Estimate:
        return fit_least_squares(grid, self.n_factors, self._effects, solver)

    def _prepare(self, correction: BiasCorrection) -> BiasCorrection:
        grid = self._panel.grid
        if correction.name == "analytical" and correction.bandwidth is None:
            dynamic = bool(self._panel.lagged_outcome)
            usual = min(1 + round(grid.shape[1] ** (1 / 3)), grid.shape[1] - 1)
            return replace(correction, bandwidth=dynamic * usual)
        if correction.bandwidth is not None:
            require_lags("bandwidth", correction.bandwidth, self._panel)
        if correction.name != "jackknife":
            return correction

        def works(count: int) -> bool:
            masks = half_masks(grid.observed)
            return all(has_room(mask, len(grid.x), count, self._effects) for mask in masks)

        count = self.n_factors if correction.half_factors is None else correction.half_factors
        require_room(works, "half_factors", count, 0, self._panel, "the jackknife's halves")
        return replace(correction, half_factors=count)

    def _correct(
        self, grid: Grid, steps: Array, estimate: Estimate, settings: Settings
    ) -> Correction:
        bandwidth = settings.correction.bandwidth
        if bandwidth is None:
            return super()._correct(grid, steps, estimate, settings)
        return analytical_correction(grid, estimate, self._effects, bandwidth, steps)

    def _estimate_half(self, part: Part, full: Estimate, settings: Settings) -> Estimate:
        n_factors = settings.correction.half_factors or 0
        return fit_least_squares(part.grid, n_factors, self._effects, settings.solver)

    def _half_minimum(self, correction: BiasCorrection) -> tuple[int, int]:
        return minimum_cells(correction.half_factors or 0, self._effects)

    def _own_notices(self, grid: Grid, estimate: Estimate, settings: Settings) -> Iterator[Notice]:
        yield from self._criterion_notices()
        if settings.correction.half_factors not in (None, self.n_factors):
            yield Notice(f"Factors in the jackknife's halves: {settings.correction.half_factors}.")
        if settings.correction.bandwidth is not None:
            width = settings.correction.bandwidth
            meaning = "" if width else ", which takes the regressors to be strictly exogenous"
            yield Notice(f"Bandwidth of the correction: {width}{meaning}.")
        if self.n_factors == 0:
            return
        base, names = within(grid, self._effects), np.array(grid.names, dtype=object)
        slopes = names != "Intercept"
        left = sum_of_squares(estimate.regressors, grid.weights) / base.norms**2
        # Without additive effects a term's mean counts as variation, and factors rightly take it.
        absorbed = slopes & (left < _NEARLY_ABSORBED ** (1 + (self._effects == "none")))
        low_rank = slopes & ~absorbed & has_rank_at_most(base.grid.x, self.n_factors)
        if absorbed.any():
            yield Notice(
                f"The factors absorb nearly all the variation of {show_some(names[absorbed])}, "
                "so the coefficient is weakly identified.",
                SpecificationWarning,
                "Use fewer factors, or check it with sensitivity().",
            )
        if low_rank.any():
            yield Notice(
                f"The factors could absorb {show_some(names[low_rank])} whole, as its rank is no "
                "more than their number, so the coefficient may be weakly identified.",
                SpecificationWarning,
                "Check it with sensitivity(), and against other estimators.",
            )

    def _extend(self, heterogeneity: Array, estimate: Estimate) -> Array:
        if not estimate.converged:
            return super()._extend(heterogeneity, estimate)
        return extend_heterogeneity(
            heterogeneity, self._panel.grid, estimate.factors, self._effects
        )

    def _variants(self, n_factors: Counts, n_proxies: Counts) -> list[dict[str, int]]:
        if n_proxies is not None:
            raise OptionError("InteractiveFE has no proxies. Give n_factors alone.")
        size = min(self._panel.grid.shape)
        most = max(self.n_factors, min(2 * max(self.n_factors, usual_factors(size)), size // 3))
        usual = np.unique([*np.linspace(0, most, 11).round(), self.n_factors]).astype(int).tolist()
        return [{"n_factors": count} for count in read_counts("n_factors", n_factors, 0) or usual]

    def _facts(self) -> dict[str, Any]:
        effects = _EFFECT_NAMES[self._effects]
        plain = "Pooled OLS" if self._effects == "none" else f"{effects} fixed effects"
        return {
            "estimator": "Interactive fixed effects" if self.n_factors else plain,
            "effects": effects,
            "n_factors": self.n_factors or None,
        }
