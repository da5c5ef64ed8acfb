"""How the number of factors is chosen: by default, by the user, or by a criterion."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from panelhet.core.arrays import Array, sum_of_squares
from panelhet.core.corrections.dynamic import DynamicLeastSquares
from panelhet.core.estimator import Solver, minimum_cells
from panelhet.core.factors.criteria import (
    CRITERIA,
    factor_criteria,
    ratio_to_noise,
    ratios_beyond,
    usual_factors,
)
from panelhet.core.factors.least_squares import LeastSquares
from panelhet.exceptions import PanelDataError
from panelhet.fitting.first_stage import WEAK, clustered_f
from panelhet.fitting.lagged_outcome import obstacle
from panelhet.fitting.notices import Notice
from panelhet.fitting.threads import suitable_threads
from panelhet.models.common.sizing import (
    IsFeasible,
    drop_thin_units,
    feasible_in,
    max_feasible_factors,
    require_feasible,
    short_side,
)
from panelhet.options import check_choice, check_count
from panelhet.panel.lagged_outcome import outcome_lags
from panelhet.panel.panel import Panel
from panelhet.panel.unidentified import explaining_terms

# Counting factors needs the residual to a few digits only.
_ROUGH = Solver(n_starts=2, maxiter=25, tol=1e-3)
_NO_END = Notice(
    "Parallel analysis finds no end to the factors, as happens with serially correlated errors. "
    "The number used is the largest that does not weaken the instruments.",
    SpecificationWarning,
    "See how much it matters with sensitivity(), and pass n_factors.",
)


def choose_factors(
    panel: Panel,
    asked: Any,
    default: int,
    least: int,
    effects: str,
    is_feasible: IsFeasible,
    model: str,
) -> tuple[int, list[Notice]]:
    """Return the number of factors and, if a criterion chose it, a notice of that."""
    notices = []
    if asked is None:
        count = max_feasible_factors(default, panel, is_feasible)
    elif isinstance(asked, str):
        criterion = check_choice("n_factors", asked.lower(), CRITERIA)
        count, most = _count_by(criterion, panel, effects)
        limit = ", and is the most that it considered" if count == most > 0 else ""
        name = "parallel analysis" if criterion == "parallel" else criterion.upper()
        notice = Notice(f"The number of factors was chosen by {name}{limit}.")
        if limit and criterion == "parallel" and panel.sample.instruments is not None:
            count, notice = _most_with_strong_instruments(panel, effects, most), _NO_END
        notices.append(notice)
        count = max(least, count)
    else:
        count = check_count("n_factors", asked, least)
    require_feasible(is_feasible, "n_factors", count, least, panel, model)
    return count, notices


def least_squares_for(panel: Panel, n_factors: int, effects: str) -> LeastSquares:
    """Return least squares, with the dynamic correction at hand where that applies."""
    if obstacle(panel, effects):
        return LeastSquares(n_factors, effects)
    return DynamicLeastSquares(n_factors, effects, lags=outcome_lags(panel.sample))


def criteria_table(panel: Panel, effects: str, max_factors: int | None) -> pd.DataFrame:
    values = _from_one_fit(panel, effects, max_factors)
    values["parallel"] = np.array([*_ratios_to_noise(panel, effects, len(values["er"]) - 1)])
    return pd.DataFrame(values).rename_axis("n_factors")


def _count_by(criterion: str, panel: Panel, effects: str) -> tuple[int, int]:
    """Return a criterion's choice, and the most factors that it considered."""
    if criterion != "parallel":
        values = _from_one_fit(panel, effects, None)[criterion]
        # Information criteria choose their lowest value, ratios their highest.
        best = values.argmin() if criterion.startswith("ic") else values.argmax()
        return int(best), len(values) - 1
    most = _default_max_factors(panel, effects) if _feasible_for_criteria(panel, effects)(1) else 0
    count = 0
    try:
        for ratio in _ratios_to_noise(panel, effects, most - 1):
            if not ratio >= 1:
                return count, most
            count += 1
    except PanelDataError:  # so many factors absorb an instrumented term
        if not count or panel.sample.instruments is None:
            raise
    return most, most


def _most_with_strong_instruments(panel: Panel, effects: str, most: int) -> int:
    """Add factors until a first stage turns weak or, if it was weak without any, its F halves."""
    least = None
    for count in range(most + 1):
        sample = drop_thin_units(panel, minimum_cells(count, effects))[0].sample.sharing()
        try:
            with suitable_threads(sample.shape):
                strength = clustered_f(LeastSquares(count, effects).fit(sample, _ROUGH))
        except PanelDataError:
            return max(count - 1, 0)
        least = np.where(strength < WEAK, strength / 2, WEAK) if least is None else least
        if (strength < least).any():
            return count - 1
    return most


def _feasible_for_criteria(panel: Panel, effects: str) -> IsFeasible:
    # The ratios look two eigenvalues past the count, and the effects take one more.
    return lambda count: (
        count <= min(panel.sample.shape) - 3 and feasible_in(panel.sample, effects)(count)
    )


def _default_max_factors(panel: Panel, effects: str) -> int:
    size = short_side(panel)
    wanted = min(max(8, 2 * usual_factors(size)), size // 3)
    return max_feasible_factors(wanted, panel, _feasible_for_criteria(panel, effects))


def _from_one_fit(panel: Panel, effects: str, max_factors: int | None) -> dict[str, Array]:
    most = _default_max_factors(panel, effects) if max_factors is None else max_factors
    most, is_feasible = check_count("max_factors", most, 1), _feasible_for_criteria(panel, effects)
    require_feasible(is_feasible, "max_factors", most, 1, panel, "the criteria")
    sample = drop_thin_units(panel, minimum_cells(most, effects))[0].sample
    with suitable_threads(sample.shape), explaining_terms(panel):
        return factor_criteria(sample.sharing(), most, effects)


def _ratios_to_noise(panel: Panel, effects: str, most: int) -> Iterator[float]:
    """Fit 0, 1, 2, ... factors, corrected for any lagged outcome, and test each residual.

    Past the first count that is enough, β is held, and the residual only loses its leading part.
    """
    for count in range(most + 1):
        kept = drop_thin_units(panel, minimum_cells(count, effects))[0]
        estimator, sample = least_squares_for(kept, count, effects), kept.sample.sharing()
        with suitable_threads(sample.shape), explaining_terms(kept):
            fit = estimator.fit(sample, _ROUGH)
            if isinstance(estimator, DynamicLeastSquares):
                fit = estimator.search(sample, fit, _ROUGH)[0]
            fit = fit.on_cells()
            # Past an exact fit there is only rounding error, which must not look like structure.
            exact = sum_of_squares(fit.resid, None) <= 1e-20 * sum_of_squares(sample.y, None)
            ratio = 0.0 if exact else ratio_to_noise(sample.index, fit.resid, sample.weights, count)
        yield ratio
        if ratio < 1:
            rest = range(count + 1, most + 1)
            for ratio in ratios_beyond(sample.index, fit.resid, sample.weights, rest):
                yield 0.0 if exact else ratio
            return
