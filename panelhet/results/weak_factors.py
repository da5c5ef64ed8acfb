"""Intervals that allow for weak factors, and the fits for which they hold."""

import numpy as np
import pandas as pd

from panelhet.core.arrays import Array, sum_by
from panelhet.core.corrections.weak_factors import debias
from panelhet.core.effects.additive import is_two_sided
from panelhet.core.estimate import Factors
from panelhet.core.factors.least_squares import LeastSquares
from panelhet.core.regression import within
from panelhet.exceptions import OptionError, PanelDataError, show_some
from panelhet.fitting.clusters import label_cells
from panelhet.fitting.fit import Fit
from panelhet.fitting.threads import suitable_threads
from panelhet.options import check_alpha, check_choice, check_count
from panelhet.results.estimates import estimates_table


def weak_factor_interval(fit: Fit, n_weak: int | None, alpha: float, cov_type: str) -> pd.DataFrame:
    """Return the frame that the method of `PanelResults` describes."""
    check_alpha(alpha)
    check_choice("cov_type", cov_type, ["cluster", "robust"])
    factors, sample = _factors_within_theory(fit), fit.panel.sample
    n_factors = factors.factors.shape[1]
    n_weak = n_factors if n_weak is None else check_count("n_weak", n_weak, 0)
    if n_weak > n_factors:
        raise OptionError(
            f"n_weak counts weak factors among the {n_factors} fitted, so it cannot be {n_weak}. "
            "Lower it, or fit more factors."
        )
    clusters = _clusters(fit) if cov_type == "cluster" else None
    with suitable_threads(sample.shape):
        found = debias(within(sample, fit.setup.estimator.effects).sample, factors)
    scores = found.scores.T
    std_error = np.linalg.norm(scores if clusters is None else sum_by(clusters, scores), axis=0)
    max_bias = n_weak * found.bias_per_factor
    table = estimates_table(found.params, std_error, list(sample.names), alpha, max_bias=max_bias)
    table.insert(2, "max_bias", max_bias)
    return table


def _factors_within_theory(fit: Fit) -> Factors:
    """Return the fit's factors, or say why the bound on the bias would not hold for it."""
    panel, sample, factors = fit.panel, fit.panel.sample, fit.estimate.factors
    if not isinstance(fit.setup.estimator, LeastSquares):
        need = f"least squares, and this is {fit.setup.name}. Fit InteractiveFE."
    elif factors is None:
        need = "factors, and this fit has none. Set n_factors to the most that h may have."
    elif sample.instruments is not None:
        need = "exogenous regressors, and this fit has instruments. Use conf_int()."
    elif sample.shared_cells:
        need = "one row in each cell. Fit with aggregate='mean'."
    elif panel.lagged_outcome:
        need = (
            f"strictly exogenous regressors, and {show_some(panel.lagged_outcome)} holds a lag of "
            "the outcome. Use bias_correction='dynamic' and conf_int()."
        )
    elif (n_cells := sample.index.n_cells) > sample.nobs:
        need = (
            f"a balanced panel, and {n_cells - sample.nobs:,} of {n_cells:,} cells are "
            "missing. Keep entities and periods that have no gaps."
        )
    elif sample.weights is not None and np.ptp(sample.weights) > 0:
        need = "cells of equal weight. Fit without weights."
    elif not is_two_sided(sample, fit.setup.estimator.effects):
        need = (
            "absorbed terms with a coefficient for each entity or for each period, such as trends "
            "or region by period effects. Removing others would raise the rank of h, so move them "
            "from absorb into the formula."
        )
    elif not fit.estimate.converged:
        need = "the least squares minimum, and this fit did not converge. Raise maxiter."
    else:
        return factors
    raise PanelDataError(f"weak_factor_interval needs {need}")


def _clusters(fit: Fit) -> Array:
    """Return each row's cluster: the fit's own or, if it was given none, the entity."""
    ways = label_cells(fit.panel, fit.settings.covariance.options.get("groups"))
    if len(ways) > 1:
        raise PanelDataError(
            "weak_factor_interval clusters one way, and this fit has two. Call it on "
            "get_robustcov_results(groups=...) with one of them."
        )
    return ways[0][0] if ways else fit.panel.sample.index.entity
