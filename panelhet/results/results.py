"""The results of every estimator."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import pandas as pd
from statsmodels.base.model import Model
from statsmodels.stats.contrast import MultiCompResult

from panelhet.core.arrays import Array, sum_of_squares
from panelhet.exceptions import UnavailableError
from panelhet.fitting.covariances import sandwich
from panelhet.fitting.first_stage import first_stage_table
from panelhet.fitting.fit import Fit
from panelhet.fitting.inference import Inference, infer
from panelhet.fitting.notices import issue
from panelhet.fitting.run import memory_for
from panelhet.fitting.settings import CovarianceChoice, Resampling, Seed
from panelhet.fitting.threads import suitable_threads
from panelhet.options import checked_keywords
from panelhet.report.tables.description import Description
from panelhet.results import describe
from panelhet.results.coefficients import Coefficients
from panelhet.results.diagnostics import Diagnostics
from panelhet.results.long_run import LongRun
from panelhet.results.pairwise import pairwise_tests
from panelhet.results.prediction import Prediction
from panelhet.results.reported import fact
from panelhet.results.responses import Responses
from panelhet.results.robustness import Robustness


@dataclass(frozen=True, eq=False)
class ResultsData:
    """All that results hold. Without their data, they have no ``fit`` and no ``model``."""

    coefficients: Coefficients
    description: Description
    ssr: float
    fit: Fit | None = None
    model: Model | None = None
    long_run: LongRun | None = None  # kept when the data go, and in files of release 0.2

    @classmethod
    def of(cls, fit: Fit, inference: Inference, model: Model | None) -> ResultsData:
        ssr = float(sum_of_squares(describe.pooled_residuals(fit), fit.final.weights))
        found, about = describe.coefficients(fit, inference), describe.describe(fit, inference)
        return cls(found, about, ssr, fit, model)


class PanelResults(Responses, Robustness, Prediction, Diagnostics):
    """What ``fit`` returns: estimates, tests, residuals, diagnostics and plots.

    An attribute is None where the estimator has no such thing. Values for rows are on the index of
    the rows used or, after ``aggregate="mean"``, on an index of entities and periods.
    """

    _data: ResultsData

    n_proxies = fact("n_proxies", "The dimension of the estimated proxies.")
    n_minima = fact("n_minima", "How many distinct minima the least squares starts found.")
    df_resid = fact("df_resid", "The observations, less all that was estimated from them.")
    rsquared_within = fact(
        "rsquared_within",
        "The share that the regressors explain of the outcome, once h is removed from both.",
    )

    @property
    def n_factors(self) -> int:
        """The number of factors in the least squares step, or 0 if there is none."""
        return self._description.n_factors or 0

    @property
    def converged(self) -> bool:
        """Whether every search behind the estimate converged."""
        return self._description.converged is not False

    @property
    def k_constant(self) -> int:
        """1 if the regressors include a constant, which only a fit without effects can have."""
        return self.model.k_constant

    @property
    def cov_kwds(self) -> dict[str, Any]:
        """The options that the covariance was given, and ``small_sample``."""
        choice = self._fit.settings.covariance
        return choice.options | {"small_sample": choice.small_sample}

    @property
    def rsquared(self) -> float:
        """The R² of pooled OLS. Every other fit has `rsquared_within` instead."""
        if self._description.rsquared is None:
            raise UnavailableError("Only pooled OLS has rsquared. Use rsquared_within.")
        return self._description.rsquared

    @property
    def first_stage(self) -> pd.DataFrame | None:
        """The strength of the instruments, with a row for each instrumented term.

        ``f_statistic``, ``df_num``, ``df_denom`` and ``pvalue`` test them under the fit's
        covariance. ``conditional_f`` is Sanderson and Windmeijer's, given the other instrumented
        terms, and ``partial_rsquared`` is the share that the instruments explain.
        """
        return first_stage_table(self._fit)

    @property
    def ssr(self) -> float:
        """The weighted sum of squared residuals."""
        return self._data.ssr

    @checked_keywords
    def long_run(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the effect of a lasting change in each regressor, given lags of it or of y.

        Parameters
        ----------
        alpha : float
            Intervals have level 1 − alpha.

        Returns
        -------
        DataFrame
            A row for each variable, named by its least lagged term, with ``estimate``,
            ``std_error``, ``lower`` and ``upper``. The estimate is the sum of its coefficients at
            all lags over one less that of any of the outcome's, with the delta method's error.
            For uncorrected mean-group CCE it is the mean of the entities' ratios. Where the
            outcome's lags may sum to one the bounds are infinite, and where they do, all is NaN.
        """
        return self._long_run.table(alpha)

    @cached_property
    def _long_run(self) -> LongRun:
        saved = self._data.long_run
        if saved and not (saved.obstacle and self._data.fit):
            return saved
        return LongRun.of(self._fit, self._coefficients, self._df_of)

    def _contrast_df(self, rows: Array) -> Array | None:
        if (fit := self._data.fit) is None:
            return None
        with suitable_threads(fit.panel.sample.shape):
            return sandwich(fit, fit.final, fit.total_influence, rows)[0].df_terms

    def _leads(self) -> dict[str, list[int]]:
        about, names = self._description, self._coefficients.names
        leads = {title: [name for t, name in own if t < 0] for title, own in about.events.items()}
        for title, own in about.effects_by_period.items():
            if (columns := [name for _, name in own]).count(None) == 1:
                leads[title] = columns[: columns.index(None)]
        found = {title: [names.index(name) for name in own if name] for title, own in leads.items()}
        return {f"{title} leads": at for title, at in found.items() if at}

    @checked_keywords
    def t_test_pairwise(
        self,
        term_name: str,
        method: str | list[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Any = None,
    ) -> MultiCompResult:
        """Test the differences between a term's categories, with p-values adjusted by ``method``.

        The arguments are those of statsmodels, and the table is in ``result_frame``.
        """
        return pairwise_tests(self, self._fit.panel, term_name, method, alpha, factor_labels)

    def get_robustcov_results(
        self,
        cov_type: str = "cluster",
        use_t: bool | None = None,
        *,
        rng: Seed = None,
        n_jobs: int | None = 1,
        progress: bool = False,
        **cov_kwds: Any,
    ) -> PanelResults:
        """Return the same estimates with another covariance, without fitting them again.

        Parameters
        ----------
        cov_type, use_t, rng, n_jobs, progress
            As in ``fit``. By default, ``use_t`` stays as it is.
        **cov_kwds
            The covariance's options, such as ``groups="state"``. By default, ``small_sample``
            stays as it is.

        Returns
        -------
        PanelResults
        """
        cov_kwds.setdefault("small_sample", self._fit.settings.covariance.small_sample)
        choice = CovarianceChoice.read(cov_type, cov_kwds, self.use_t if use_t is None else use_t)
        resampling = Resampling(rng, n_jobs, progress)
        settings = replace(self._fit.settings, covariance=choice, resampling=resampling)
        fit = replace(self._fit, settings=settings)
        with memory_for(fit.setup, settings), suitable_threads(fit.panel.sample.shape):
            inference = infer(fit)
        issue(inference.notices)
        return PanelResults(ResultsData.of(fit, inference, self.model))

    def sensitivity(
        self, n_factors: Any = None, n_proxies: Any = None, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Call the model's ``sensitivity`` with this fit's covariance and correction."""
        settings = self._fit.settings
        solver, correction = settings.solver, settings.correction
        halves = None if correction.half_factors == self.n_factors else correction.half_factors
        return self.model.sensitivity(
            n_factors,
            n_proxies,
            alpha=alpha,
            cov_type=settings.covariance.name,
            cov_kwds=settings.covariance.options,
            use_t=self.use_t,
            bias_correction=correction.name,
            n_halvings=correction.n_halvings,
            bandwidth=correction.bandwidth,
            half_factors=halves,
            n_starts=solver.n_starts,
            maxiter=solver.maxiter,
            tol=solver.tol,
            rng=settings.resampling.rng,
            n_jobs=settings.resampling.n_jobs,
        )

    def remove_data(self) -> None:
        """Forget the data. Coefficients, tests, summaries and long-run effects remain.

        A combination of terms then has the fewest degrees of freedom among them, not its own.
        """
        fit = self._data.fit
        if fit and (fit.panel.lagged_outcome or "lag(" in (fit.panel.formula or "")):
            self._data = replace(self._data, long_run=self._long_run)
        super().remove_data()


def fit_of(results: PanelResults) -> Fit:
    """Return what lies behind results, for functions that work on several of them."""
    return results._fit
