"""Long-run effects: a variable's coefficients at all lags, over one less those of the outcome."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from panelhet.core.arrays import Array, sum_by
from panelhet.core.cce import CommonCorrelated, own_slopes
from panelhet.exceptions import PanelDataError, warn
from panelhet.fitting.clusters import read_clusters
from panelhet.fitting.fit import Fit
from panelhet.fitting.lagged_outcome import irregular_lags
from panelhet.panel.formula.terms import INTERCEPT
from panelhet.panel.lagged_outcome import outcome_lags
from panelhet.results.coefficients import Coefficients
from panelhet.results.distributed_lags import lag_sums
from panelhet.results.estimates import estimates_table


@dataclass(frozen=True, eq=False)
class LongRun:
    """The effects, and the sum of the outcome's lags, with standard errors: no data is needed.

    ``df`` has an entry for each effect. ``n_unstable`` counts entities without a long run of their
    own, where the effects are means over entities. ``obstacle`` says why there are no effects.
    """

    names: tuple[str, ...] = ()
    estimates: Array | None = None
    std_errors: Array | None = None
    df: Array | None = None
    persistence: tuple[float, float] = (0.0, 0.0)
    n_unstable: int = 0
    obstacle: str | None = None

    @classmethod
    def of(cls, fit: Fit, found: Coefficients, df_of: Callable[[Array], Array]) -> LongRun:
        """Apply the delta method or, for mean-group CCE, average the entities' own ratios."""
        panel = fit.panel
        if panel.lagged_outcome and (reason := irregular_lags(panel)):
            return cls(obstacle=reason)
        families, n_terms = lag_sums(panel), len(found.names)
        sums = np.reshape([*families.values()], (len(families), n_terms))
        summing, total = np.zeros(n_terms), 0.0
        if panel.lagged_outcome:
            lags = outcome_lags(panel.sample)
            summing, total = lags.summing * lags.has_level, float(lags.persistence(found.params))
        elif len(families) == n_terms - (INTERCEPT in found.names):
            return cls(
                obstacle="no regressor is a lagged outcome or a lag of another. Add lags, as in "
                "'y ~ lag(y) + x' or 'y ~ lag(x, range(0, 4))'"
            )
        with np.errstate(all="ignore"):
            estimates = sums @ found.params / (1 - total)
            gradients = (sums + estimates[:, None] * summing) / (1 - total)
        variances, n_unstable = np.einsum("jk,kl,jl->j", gradients, found.covariance, gradients), 0
        estimator = fit.setup.estimator
        is_mean = isinstance(estimator, CommonCorrelated) and estimator.kind == "mean-group"
        if is_mean and fit.correction is None and panel.lagged_outcome:
            slopes = own_slopes(fit.estimate)
            totals = lags.persistence(slopes)
            estimates, variances = _mean_and_variance(fit, slopes @ sums.T / (1 - totals[:, None]))
            n_unstable = int(np.count_nonzero(totals >= 1))
        persistence = total, float(np.sqrt(summing @ found.covariance @ summing))
        df = df_of(np.nan_to_num(gradients)) if found.use_t else np.full(len(sums), np.inf)
        return cls(tuple(families), estimates, np.sqrt(variances), df, persistence, n_unstable)

    def table(self, alpha: float) -> pd.DataFrame:
        if self.estimates is None or self.std_errors is None or self.df is None:
            raise PanelDataError(f"There are no long-run effects: {self.obstacle}.")
        frame = estimates_table(self.estimates, self.std_errors, list(self.names), alpha, self.df)
        total, error = self.persistence
        # Fieller's interval for a ratio has no bounds once its denominator may be zero.
        unbounded = total + stats.t.isf(alpha / 2, self.df) * error >= 1
        frame.loc[unbounded, ["lower", "upper"]] = -np.inf, np.inf
        summed = f"The lags of the outcome sum to {total:.3f}, with a standard error of {error:.2g}"
        remedy = "Report the coefficients, or take differences of the outcome."
        if total >= 1:
            warn(f"{summed}, so there is no long run, and it is NaN. {remedy}")
            return frame.assign(estimate=np.nan, std_error=np.nan, lower=-np.inf, upper=np.inf)
        if unbounded.any():
            warn(
                f"{summed}. Their interval reaches 1, where there is no long run, so that of the "
                f"long-run effect has no bounds. {remedy}"
            )
        elif self.n_unstable:
            warn(
                f"In {self.n_unstable:,} of the entities the lags of the outcome sum to 1 or more, "
                "and their ratios distort the mean long-run effect. Use kind='pooled'."
            )
        return frame


def _mean_and_variance(fit: Fit, ratios: Array) -> tuple[Array, Array]:
    clusters = read_clusters(fit.panel, fit.settings.covariance.options.get("groups"))[0][0]
    scores = sum_by(clusters.codes, ratios - ratios.mean(axis=0)) / len(ratios)
    return ratios.mean(axis=0), (scores**2).sum(axis=0) * len(scores) / (len(scores) - 1)
