"""The results of every estimator."""

from __future__ import annotations

import os
import pickle
from dataclasses import dataclass, replace
from typing import IO, TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.iolib.openfile import get_file_obj
from statsmodels.tools.sm_exceptions import ValueWarning

from panelhet.core.arrays import Array, sum_of_squares
from panelhet.exceptions import PanelDataError, warn
from panelhet.fitting.fit import Fit
from panelhet.fitting.inference import Inference, infer
from panelhet.fitting.notices import issue
from panelhet.fitting.settings import CovarianceChoice, Resampling, Seed
from panelhet.fitting.threads import suitable_threads
from panelhet.report import summary as summaries
from panelhet.report.tables.description import Description
from panelhet.results import describe
from panelhet.results.coefficients import CoefficientResults, Coefficients
from panelhet.results.diagnostics import Diagnostics

if TYPE_CHECKING:
    from statsmodels.base.model import Model
    from statsmodels.iolib import summary, summary2

File = str | os.PathLike[str] | IO[bytes]


@dataclass(frozen=True, eq=False)
class Content:
    """All that results hold. Without their data, they have no ``fit`` and no ``model``."""

    coefficients: Coefficients
    description: Description
    ssr: float
    fit: Fit | None = None
    model: Model | None = None

    @classmethod
    def of(cls, fit: Fit, inference: Inference, model: Model | None) -> Content:
        ssr = float(sum_of_squares(describe.residuals(fit), fit.panel.grid.weights))
        about = describe.describe(fit, inference)
        return cls(describe.coefficients(fit, inference), about, ssr, fit, model)


def _fact(name: str, doc: str) -> Any:
    return property(lambda results: getattr(results._description, name), doc=doc)


class PanelResults(CoefficientResults, Diagnostics):
    """What ``fit`` returns: estimates, tests, residuals, diagnostics and plots.

    An attribute is None where the estimator has no such thing. Values for rows are on the index of
    the rows used or, after ``aggregate="mean"``, on an index of entities and periods.
    """

    def __init__(self, content: Content) -> None:
        super().__init__(content.coefficients)
        self._content, self._description = content, content.description

    def __repr__(self) -> str:
        about = self._description
        return f"<PanelResults: {about.estimator}, {about.nobs:,} observations. See summary().>"

    @property
    def _fit(self) -> Fit:
        if self._content.fit is None:
            raise DataRemovedError("The data were removed from these results. Fit the model again.")
        return self._content.fit

    @property
    def model(self) -> Model:
        """The model that was fitted or, after `remove_data`, one that has only its names."""
        return self._content.model or self._results.model

    nobs = _fact("nobs", "The number of observations used.")
    n_entities = _fact("n_entities", "The number of entities used.")
    n_periods = _fact("n_periods", "The number of periods used.")
    n_proxies = _fact("n_proxies", "The dimension of the estimated proxies.")
    n_minima = _fact("n_minima", "How many distinct minima the least squares starts found.")
    df_resid = _fact("df_resid", "The observations, less all that was estimated from them.")
    rsquared_within = _fact(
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
    def rows_left_out(self) -> dict[str, int]:
        """The number of rows left out, by reason."""
        return dict(self._description.left_out)

    @property
    def ssr(self) -> float:
        """The weighted sum of squared residuals."""
        return self._content.ssr

    def _by_row(self, values: Array, name: str) -> pd.Series:
        panel = self._fit.panel
        return pd.Series(panel.rows(values), panel.row_index, name=name, copy=True)

    @property
    def resid(self) -> pd.Series:
        """The outcome less `fittedvalues`."""
        return self._by_row(describe.residuals(self._fit), "resid")

    @property
    def fittedvalues(self) -> pd.Series:
        """X·β plus `heterogeneity`."""
        fitted = self._fit.panel.grid.y - describe.residuals(self._fit)
        return self._by_row(fitted, "fittedvalues")

    @property
    def heterogeneity(self) -> pd.Series:
        """The fitted h, additive effects included. For mean-group CCE, own slopes too."""
        return self._by_row(describe.heterogeneity(self._fit), "heterogeneity")

    def predict(
        self, exog: Any = None, *, entity: Any = None, time: Any = None, heterogeneity: bool = True
    ) -> pd.Series:
        """Return X·β + h for new rows or, by default, for the rows used.

        Parameters
        ----------
        exog : DataFrame or array_like, optional
            A frame like the model's data or, for a model made from arrays, the regressors.
        entity, time : array_like, optional
            The rows' labels, where ``exog`` does not have them.
        heterogeneity : bool
            Whether to add h. False gives X·β alone, for any entity and period.

        Returns
        -------
        Series
            NaN where an input is missing or, with a warning, where h is unknown. h is known in the
            cells that were fitted. A converged `InteractiveFE` also knows it in the missing cells
            of its entities and periods. No estimator knows it for a new entity or period.
        """
        fit = self._fit
        if exog is None:
            fitted = self.fittedvalues
            return (fitted if heterogeneity else fitted - self.heterogeneity).rename("predicted")
        x, rows, columns, index = fit.panel.new_rows(exog, entity=entity, time=time)
        values = x @ fit.params
        if heterogeneity and self._description.rsquared is None:  # pooled OLS has no h
            known = (rows >= 0) & (columns >= 0)
            h = np.where(known, describe.heterogeneity(fit)[rows, columns], np.nan)
            n_unknown = np.count_nonzero(np.isnan(h) & ~np.isnan(values))
            if n_unknown:
                warn(
                    f"{n_unknown:,} of {len(h):,} predictions are NaN, as their entity and period "
                    "are not given, or the fit has no h there. "
                    "Pass heterogeneity=False for X·β alone.",
                    ValueWarning,
                )
            values = values + h
        return pd.Series(values, index, name="predicted")

    def get_robustcov_results(
        self,
        cov_type: str = "cluster",
        use_t: bool | None = None,
        *,
        rng: Seed = None,
        n_jobs: int = 1,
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
        with suitable_threads(fit.panel.grid.shape):
            inference = infer(fit)
        issue(inference.notices)
        return PanelResults(Content.of(fit, inference, self.model))

    def sensitivity(
        self, n_factors: Any = None, n_proxies: Any = None, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Call the model's ``sensitivity`` with this fit's covariance and correction."""
        settings = self._fit.settings
        solver, correction = settings.solver, settings.correction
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
            half_factors=None
            if correction.half_factors == self.n_factors
            else correction.half_factors,
            n_starts=solver.n_starts,
            maxiter=solver.maxiter,
            tol=solver.tol,
            rng=settings.resampling.rng,
            n_jobs=settings.resampling.n_jobs,
        )

    def summary(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> summary.Summary:
        """Return a statsmodels summary, with ``as_text``, ``as_latex`` and ``as_html``."""
        return summaries.summary(self, alpha=alpha, title=title, yname=yname, xname=xname)

    def summary2(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str | None = None,
    ) -> summary2.Summary:
        """Return the same as `summary`, with tables that are data frames."""
        return summaries.summary2(
            self, alpha=alpha, title=title, yname=yname, xname=xname, float_format=float_format
        )

    def remove_data(self) -> None:
        """Forget the data. Coefficients, tests and summaries remain."""
        self._content = replace(self._content, fit=None, model=None)

    def save(self, fname: File, remove_data: bool = False) -> None:
        """Write the results to a file that `load` opens in this and every later release.

        Parameters
        ----------
        fname : path or binary file
        remove_data : bool
            Leave the data frame out of the file. These results keep it.
        """
        saved = PanelResults(self._content)
        if remove_data:
            saved.remove_data()
        content = pickle.dumps(saved, protocol=4)
        with get_file_obj(fname, "wb") as file:
            file.write(content)

    def __getstate__(self) -> Content:
        return self._content

    @classmethod
    def load(cls, fname: File) -> PanelResults:
        """Open results that `save` wrote. The same as `panelhet.load`."""
        with get_file_obj(fname, "rb") as file:
            try:
                results = pickle.load(file)
            except (pickle.UnpicklingError, EOFError, ImportError, IndexError, KeyError):
                results = None
        if not isinstance(results, PanelResults):
            raise PanelDataError(f"{fname} is damaged, or was not written by PanelResults.save.")
        return results


class DataRemovedError(PanelDataError, AttributeError):
    """Also an AttributeError, so that other packages' ``hasattr`` checks get an answer."""
