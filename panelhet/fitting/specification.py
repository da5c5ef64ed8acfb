"""Models that can be fitted as written, but are probably not what their author meant."""

from collections.abc import Iterator

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from panelhet.core.arrays import Array
from panelhet.core.identification import spreads_of
from panelhet.core.regression import within
from panelhet.core.sample import Sample
from panelhet.exceptions import show_some
from panelhet.fitting.fit import Setup
from panelhet.fitting.notices import Notice
from panelhet.panel.absorption import parse_absorb
from panelhet.panel.formula.regressors import FormulaRegressors
from panelhet.panel.formula.terms import INTERCEPT
from panelhet.panel.formula.timing import (
    functions_of_endogenous,
    is_local_projection,
    lags_of_outcome,
    reads_by_term,
)
from panelhet.panel.lagged_outcome import inexact_lags

# A column is taken for a function of another if it rises, or falls, with it through more than so
# many distinct values, among at most so many rows. Chance does that once in 10**18.
_MANY_VALUES, _ROWS_EXAMINED = 20, 2_000
# Variation within cells that is below this share of that between them is rounding error.
_ROUNDING = 1e-6
# Slopes in single precision can leave up to this share of the spread of a term that they span.
_SINGLE_ROUNDING = 1e-4


def specification_notices(setup: Setup, sample: Sample) -> Iterator[Notice]:
    """``sample`` is the setup's, holding the work of its fit."""
    panel, suspects = setup.panel, dict[str, str]()
    if panel.dropped and set(panel.sample.names) <= {INTERCEPT}:
        yield Notice(
            f"No slope is left, as collinear='drop' left out {show_some(panel.dropped)}.",
            SpecificationWarning,
            "A regressor must vary beyond the effects and the absorbed terms.",
        )
    if panel.absorb and (faint := _nearly_spanned_by_slopes(sample, setup.estimator.effects)):
        yield Notice(
            f"The absorbed slopes leave almost nothing of {show_some(faint)}. What is left may be "
            "their rounding error, and then the coefficient means nothing.",
            SpecificationWarning,
            "Remove the term, or the slopes that span it.",
        )
    if diluted := _vary_where_outcome_cannot(panel.sample):
        yield Notice(
            f"{panel.outcome_name} is the same in all rows of each cell. The variation of "
            f"{show_some(diluted)} within cells cannot move it, which pulls the estimates to zero.",
            SpecificationWarning,
            "If the outcome belongs to the cell, pass aggregate='mean'.",
        )
    if isinstance(panel.regressors, FormulaRegressors):
        if setup.options.n_factors and is_local_projection(panel.regressors):
            yield Notice(
                f"The outcome {panel.outcome_name} is a lead or a long difference, so its errors "
                "overlap. Factors and matches take part of the effect for heterogeneity, which "
                "can halve it.",
                SpecificationWarning,
                "Fit the outcome on lags of the regressor, and call impulse_response().",
            )
        extra = panel.absorbed_terms
        absorbed = reads_by_term(*parse_absorb(extra.text), extra.scope) if extra else {}
        if lags := lags_of_outcome(panel.regressors, absorbed):
            yield Notice(
                f"absorb holds {show_some(lags)}, a lag of the outcome. Neither the defaults nor "
                "the corrections for dynamic models see it there.",
                SpecificationWarning,
                "Put it in the formula.",
            )
        suspects = functions_of_endogenous(panel.regressors, absorbed)
    for name, endogenous in (_monotone_in_endogenous(panel.sample) | suspects).items():
        yield Notice(
            f"{name} is a function of the endogenous {endogenous}, but is taken to be exogenous, "
            "which biases the estimates.",
            SpecificationWarning,
            "Instrument it too, as in [x + x:w ~ z + z:w], and make no instrument of it.",
        )
    for k, lag in inexact_lags(panel.sample).items() if panel.lagged_outcome else ():
        yield Notice(
            f"{panel.sample.names[k]!r} is nearly, but not exactly, lag {lag.order} of the outcome "
            f"(their changes correlate by {lag.correlation:.3f}), and is treated as that lag.",
            SpecificationWarning,
            "If it was rounded or winsorised, write lag() of the outcome in the formula.",
        )


def _nearly_spanned_by_slopes(sample: Sample, effects: str) -> list[str]:
    if all(term.values is None for term in (*sample.absorbed, *sample.absorbed_in_cells)):
        return []
    faint = within(sample, effects).norms < _SINGLE_ROUNDING * spreads_of(sample.x, sample.weights)
    return [name for name, is_faint in zip(sample.names, faint, strict=True) if is_faint]


def _vary_where_outcome_cannot(sample: Sample) -> list[str]:
    """Find exogenous columns that vary within cells, if the outcome does so in none."""
    if sample.deviations is None or sample.deviations[0].any():
        return []
    exogenous = sample if sample.instruments is None else sample.on_exogenous()
    assert exogenous.deviations is not None
    within = np.linalg.norm(exogenous.deviations[1:], axis=1)
    between = exogenous.x.std(axis=1) * np.sqrt(sample.row_weights.sum())
    return [exogenous.names[k] for k in np.flatnonzero(within > _ROUNDING * between)]


def _monotone_in_endogenous(sample: Sample) -> dict[str, str]:
    """Find copies, logs, squares and products with a dummy that were made outside the formula."""
    if sample.instruments is None:
        return {}
    endogenous = sample.instruments.endogenous
    sample = sample.by_observation()  # the mean of a square is no function of the mean
    rows = slice(None, None, 1 + sample.nobs // _ROWS_EXAMINED)
    exogenous, x = sample.on_exogenous(), sample.x[:, rows]
    return {
        name: sample.names[k]
        for name, column in zip(exogenous.names, exogenous.x[:, rows], strict=True)
        for k in endogenous
        if _is_monotone(column, x[k]) or _is_monotone(column, np.abs(x[k]))
    }


def _is_monotone(column: Array, argument: Array) -> bool:
    """Tell whether the column, where it is not zero, only rises or only falls with the argument."""
    column, argument = column[column != 0], argument[column != 0]
    order = argument.argsort()
    changes = np.diff(column[order])
    is_function = not changes[np.diff(argument[order]) == 0].any()
    is_one_way = (changes >= 0).all() or (changes <= 0).all()
    return bool(is_function and is_one_way and np.count_nonzero(changes) > _MANY_VALUES)
