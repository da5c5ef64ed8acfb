"""What all the models share: reading data, and the steps of a fit."""

from __future__ import annotations

import inspect
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import patsy
from statsmodels.base.data import PandasData
from statsmodels.base.model import Model

from panelhet.core.arrays import Array
from panelhet.core.estimate import Correction, Estimate
from panelhet.core.grid import Grid
from panelhet.core.halves import Part
from panelhet.core.jackknife import jackknife, random_orders
from panelhet.core.profile import Solver
from panelhet.exceptions import OptionError
from panelhet.models.clusters import drop_unlabelled
from panelhet.models.inference import Fit, infer
from panelhet.models.notices import Notice, fit_notices, issue
from panelhet.models.results import PanelResults
from panelhet.models.settings import BiasCorrection, Seed, Settings
from panelhet.models.sizing import drop_thin_units
from panelhet.models.threads import suitable_threads
from panelhet.options import check_names, checked_keywords
from panelhet.panel import Panel, read_arrays, read_formula


class PanelModel(Model, ABC):
    """A panel and an estimator's options. A subclass supplies `_estimate`, and may refine the rest.

    A constructor also takes a `Panel` as ``endog``. It then keeps its notices to itself, for the
    caller to issue.
    """

    _bootstrap_scheme: ClassVar[str | None] = None
    _effects = "twoway"
    # Options as the user gave them, where a smaller sample could resolve them differently.
    _asked: Mapping[str, Any] = {}

    def _read(
        self,
        endog: Any,
        exog: Any,
        entity: Any,
        time: Any,
        weights: Any,
        missing: str,
        aggregate: str | None,
    ) -> Panel:
        if isinstance(endog, Panel):
            return endog
        return read_arrays(
            endog,
            exog,
            entity=entity,
            time=time,
            weights=weights,
            missing=missing,
            aggregate=aggregate,
            absorb_intercept=self._effects != "none",
        )

    def _settle(self, endog: Any, panel: Panel, minimum: tuple[int, int], **options: Any) -> None:
        """Finish construction: keep the usable units, and the options that rebuild this model."""
        self._panel, self._notices = drop_thin_units(panel, minimum)
        self._minimum, self._options = minimum, options
        self.formula = panel.formula
        if not isinstance(endog, Panel):
            issue(self._notices)

    def _on(self, panel: Panel, **changes: Any) -> Self:
        """Return the same estimator on another sample."""
        return type(self)(panel, None, **self._options | changes)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        entity: Any = None,
        time: Any = None,
        weights: Any = None,
        missing: str = "drop",
        aggregate: str | None = None,
        eval_env: int | patsy.EvalEnvironment = 0,
        **options: Any,
    ) -> Self:
        """Make a model from a formula and a long data frame.

        Parameters
        ----------
        formula : str
            A patsy formula, in which ``lag`` and ``diff`` work by entity and period. It is run as
            Python code, so never take one from an untrusted source.
        data : DataFrame
            One row for each entity and period. It is never changed.
        subset : array_like, optional
            The rows to use, as booleans or index labels.
        entity, time : str or list of str, optional
            The columns or index levels that identify a row. By default, a two-level index.
        weights : str or array_like, optional
            Weights of the squared residuals. A row of weight zero is left out.
        missing : {"drop", "raise"}
            What becomes of rows with a missing value.
        aggregate : {None, "mean"}
            "mean" averages the rows of each entity and period, after the formula's transformations.
        eval_env : int or patsy.EvalEnvironment
            Where the formula finds other names: 0 is the caller's frame, 1 the one above.
        **options
            The options of the class.
        """
        own = ("subset", "eval_env", *list(inspect.signature(cls).parameters)[2:])
        check_names(cls.__name__, options, own)
        panel = read_formula(
            formula,
            data,
            subset,
            entity=entity,
            time=time,
            weights=weights,
            missing=missing,
            aggregate=aggregate,
            absorb_intercept=options.get("effects") != "none",
            eval_env=patsy.EvalEnvironment.capture(eval_env, reference=1),
        )
        model = cls(panel, None, **options)
        issue(model._notices)
        return model

    # statsmodels keeps these as attributes. Made on demand, they cost a large panel no memory.

    @property
    def endog(self) -> Array:
        return self._panel.rows(self._panel.grid.y).copy()

    @property
    def exog(self) -> Array:
        return self._panel.rows(self._panel.grid.x).T.copy()

    @property
    def endog_names(self) -> str:
        return self._panel.outcome_name

    @property
    def exog_names(self) -> list[str]:
        return list(self._panel.grid.names)

    @property
    def data(self) -> PandasData:
        index = self._panel.row_index
        endog = pd.Series(self.endog, index, name=self.endog_names)
        return PandasData(endog, pd.DataFrame(self.exog, index, self.exog_names), hasconst=False)

    def predict(self, params: Any, exog: Any = None) -> Array:
        """Return X·β, without heterogeneity, for a design matrix or else for the rows used."""
        return np.asarray(self.exog if exog is None else exog) @ np.asarray(params)

    @checked_keywords
    def fit(
        self,
        cov_type: str = "cluster",
        cov_kwds: Mapping[str, Any] | None = None,
        bias_correction: str | None = None,
        use_t: bool = True,
        *,
        start_params: Any = None,
        n_starts: int = Solver.n_starts,
        maxiter: int = Solver.maxiter,
        tol: float = Solver.tol,
        half_factors: int | None = None,
        n_halvings: int | None = None,
        bandwidth: int | None = None,
        rng: Seed = None,
        n_jobs: int = 1,
        progress: bool = False,
    ) -> PanelResults:
        """Estimate the coefficients and their covariance.

        Parameters
        ----------
        cov_type : str
            "cluster", "robust", "nonrobust", "driscoll-kraay", "bootstrap" or "freeman-weidner".
        cov_kwds : dict, optional
            For "cluster", ``groups``: a column name, Series or array, or a list of two; by default
            the entity. For "driscoll-kraay", ``maxlags``, in periods. For "bootstrap", ``reps``,
            ``scheme`` ("groups" or "entities") and, with "entities", ``groups``.
        bias_correction : {None, "jackknife", "analytical"}
            "analytical" is for `InteractiveFE` alone.
        use_t : bool
            Whether tests and intervals use the t distribution, or else the normal.
        start_params : array_like or Series, optional
            The first starting point of the least squares search.
        n_starts : int
            How many starting points that search may try.
        maxiter : int
            The most iterations from one start.
        tol : float
            The search ends when a step would change the fit by this share of the residual's norm.
        half_factors : int, optional
            The factors in the halves of `InteractiveFE`'s jackknife. By default, ``n_factors``.
        n_halvings : int, optional
            Average the jackknife over this many random halvings of the entities, instead of
            halving them once in the order of their labels.
        bandwidth : int, optional
            For how many periods an error may move later regressors, in the analytical correction.
            By default 0 or, if a regressor is a lagged outcome, 1 plus the cube root of T.
        rng : int or numpy.random.Generator, optional
            The source of random draws. By default, the seed 0.
        n_jobs : int
            Workers for the bootstrap. The result does not depend on it.
        progress : bool
            Whether the bootstrap shows a progress bar.

        Returns
        -------
        PanelResults

        Notes
        -----
        No covariance accounts for the bias that comes from approximating h.
        """
        settings = Settings.read(self._panel.grid.names, locals())
        model = self
        panel = drop_unlabelled(self._panel, settings.covariance.options.get("groups"))
        if panel is not self._panel:
            model = self._on(panel, **self._asked)
            issue(model._notices)
        results, notices = model._fit(model._panel.grid.sharing(), settings)
        issue(notices)
        return results

    def _fit(self, grid: Grid, settings: Settings) -> tuple[PanelResults, list[Notice]]:
        """Fit on this model's own grid, which may share work with other models. Warn of nothing."""
        settings = replace(settings, correction=self._prepare(settings.correction))
        with suitable_threads(grid.shape):
            estimate, correction = self._estimate_and_correct(
                grid, self._panel.period_steps, settings
            )
            notices = [
                *fit_notices(self._panel, estimate, correction),
                *self._own_notices(grid, estimate, settings),
            ]
            notes = tuple(notice.fact for notice in [*self._notices, *notices])
            fit = Fit(self, settings, estimate, correction, notes)
            inference = infer(fit)
        return PanelResults._of(fit, inference), [*notices, *inference.notices]

    def _estimate_and_correct(
        self, grid: Grid, steps: Array, settings: Settings
    ) -> tuple[Estimate, Correction | None]:
        estimate = self._estimate(grid, settings.solver)
        if settings.correction.name is None:
            return estimate, None
        return estimate, self._correct(grid, steps, estimate, settings)

    def _correct(
        self, grid: Grid, steps: Array, estimate: Estimate, settings: Settings
    ) -> Correction:
        n_halvings = settings.correction.n_halvings or 0
        orders: Sequence[Array] = ()
        if n_halvings:
            orders = list(random_orders(grid, n_halvings, settings.resampling.generator()))
        return jackknife(
            grid,
            estimate,
            lambda part: self._estimate_half(part, estimate, settings),
            self._half_minimum(settings.correction),
            orders,
        )

    # What an estimator defines.

    @abstractmethod
    def _estimate(self, grid: Grid, solver: Solver) -> Estimate:
        """Fit a grid: the model's own, a half of it, or a resample."""

    @abstractmethod
    def _facts(self) -> dict[str, Any]:
        """Return the fields of a `Description` that are this estimator's own."""

    def _prepare(self, correction: BiasCorrection) -> BiasCorrection:
        """Refuse a correction that cannot work, before any fitting, and fill in its defaults."""
        name = type(self).__name__
        if correction.name == "analytical":
            raise OptionError(
                f"bias_correction='analytical' is for InteractiveFE. For {name}, use 'jackknife'."
            )
        if correction.half_factors is not None:
            raise OptionError(f"half_factors is for InteractiveFE. {name} does not use it.")
        return correction

    def _estimate_half(self, part: Part, full: Estimate, settings: Settings) -> Estimate:
        return self._estimate(part.grid, settings.solver)

    def _half_minimum(self, correction: BiasCorrection) -> tuple[int, int]:
        return self._minimum

    def _own_notices(self, grid: Grid, estimate: Estimate, settings: Settings) -> Iterable[Notice]:
        return ()

    def _groups(self, estimate: Estimate, axis: int) -> Array | None:
        """Return the groups of entities (0) or periods (1): a column for each set of groups."""
        return None

    def _extend(self, heterogeneity: Array, estimate: Estimate) -> Array:
        """Return the fitted h on the whole grid, with NaN in cells where it is unknown."""
        return np.where(self._panel.grid.observed, heterogeneity, np.nan)


def fit_settings(names: tuple[str, ...], **options: Any) -> Settings:
    """Return the settings of a call of `PanelModel.fit` with these options."""
    parameters = list(inspect.signature(PanelModel.fit).parameters.values())[1:]
    defaults = {parameter.name: parameter.default for parameter in parameters}
    check_names("fit", options, defaults)
    return Settings.read(names, defaults | options)
