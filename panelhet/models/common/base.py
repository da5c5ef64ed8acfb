"""What all the models share: reading data, and the steps of a fit."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NoReturn, Self

import numpy as np
import pandas as pd
import patsy
from statsmodels.base.data import PandasData
from statsmodels.base.model import Model

from panelhet.core.arrays import Array
from panelhet.exceptions import OptionError, PanelDataError, UnavailableError
from panelhet.fitting.clusters import drop_unlabelled
from panelhet.fitting.fit import ModelOptions, Setup
from panelhet.fitting.notices import issue
from panelhet.fitting.run import run_fit
from panelhet.fitting.settings import read_settings
from panelhet.limits import check_size
from panelhet.models.common.batch import fit_on_one_sample, sensitivity_table
from panelhet.models.common.factor_count import criteria_table
from panelhet.options import Counts, check_names, keywords_of, takes_keywords_of
from panelhet.panel.formula.variables import environment_of
from panelhet.panel.panel import Panel
from panelhet.panel.read import DataOptions, read_arrays, read_formula
from panelhet.results.results import PanelResults, ResultsData
from panelhet.results.unavailable import ExplainsAbsence

# The data options that a formula states itself, as in "y ~ [x ~ z]".
ARRAYS_ONLY = ("endogenous", "instruments")
_MODELS: dict[str, type["PanelModel"]] = {}  # by the name under which results are saved


@dataclass(frozen=True, eq=False, repr=False)
class UnreadFormula:
    """What `from_formula` gives the constructor as ``endog`` and ``exog``.

    Its values depend on the constructor's options, which a subclass may still change.
    """

    formula: str
    data: Any
    subset: Any
    environment: patsy.EvalEnvironment

    def _refuse(self, *args: Any, **options: Any) -> NoReturn:
        raise UnavailableError(
            "Under from_formula, endog and exog have no values yet. Pass them unchanged to "
            "super().__init__, and then use self.endog and self.exog."
        )

    __getattr__ = __getitem__ = __len__ = __array__ = _refuse


class PanelModel(Model, ExplainsAbsence):
    """The statsmodels front of an estimator. A subclass names its options, and lists them."""

    _options_type: ClassVar[type[ModelOptions]]
    _setup: Setup

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "_options_type" in vars(cls):
            _MODELS[cls._options_type.name] = cls

    def __init__(self, endog: Any, exog: Any, **given: Any) -> None:
        how = DataOptions.taken_from(given)
        options = self._options_type(**given)
        if not (isinstance(endog, UnreadFormula) and exog is endog):
            panel = read_arrays(endog, exog, how, options.effects)
        elif how.endogenous is None:
            panel = read_formula(
                endog.formula, endog.data, endog.subset, how, options.effects, endog.environment
            )
        else:
            raise OptionError("With a formula, write the instruments in it, as in 'y ~ [x ~ z]'.")
        self._hold(options.set_up(panel))
        issue(self._setup.notices)

    def _hold(self, setup: Setup) -> Self:
        shown = {name: getattr(setup.options, name) for name in setup.options.shown}
        self.__dict__.update(shown, formula=setup.panel.formula, _setup=setup)
        return self

    def __setattr__(self, name: str, value: Any) -> None:
        """Refuse an option that comes too late: the rows used and the defaults depend on it."""
        if "_setup" in vars(self):
            own = self._setup.options
            if name in (*own.shown, *vars(own), *keywords_of(DataOptions), "formula", "n_factors"):
                if name in own.shown and value is getattr(self, name):
                    return
                check_names(own.name, [name], [*keywords_of(_MODELS[own.name].__init__), "formula"])
                raise OptionError(
                    f"{name} cannot be set once the model is made. "
                    f"Make a new {type(self).__name__}, and give it {name}=... as an argument."
                )
        super().__setattr__(name, value)

    @property
    def _panel(self) -> Panel:
        return self._setup.panel

    @classmethod
    @takes_keywords_of(DataOptions, but=ARRAYS_ONLY, and_more=True)
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        eval_env: int | Mapping[str, Any] | patsy.EvalEnvironment | None = 0,
        **options: Any,
    ) -> Self:
        """Make a model from a formula and a long data frame.

        Parameters
        ----------
        formula : str
            A patsy formula, in which ``lag``, ``diff`` and ``event`` work by entity and period, and
            ``[x ~ z]`` instruments x by z. It is run as Python code, so never take one from an
            untrusted source.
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
        aggregate : {None, "keep", "mean"}
            What becomes of several rows with one entity and period, which by default are an error.
            "keep" fits the rows, with one h for each cell. "mean" fits each cell's mean, taken
            after the formula's transformations.
        freq : str, optional
            The calendar: a pandas period alias such as "M", or "consecutive" for periods that each
            follow the one before. By default it is read from the labels.
        trends : int
            The degree of a polynomial in calendar time for each entity.
        absorb : str, optional
            Patsy terms that are fitted and not reported, such as ``"C(region):C(year)"``.
        collinear : {"raise", "drop"}
            What becomes of a regressor that is empty, absorbed by the effects, or a combination of
            others. "drop" leaves it out, later columns first, and the summary lists it.
        eval_env : int, dict or patsy.EvalEnvironment
            Where the formula finds other names: 0 is the caller's frame, 1 the one above, and
            -1 nowhere.
        **options
            The options of the class.

        Notes
        -----
        This calls the constructor, with the keywords that were given. A subclass's ``__init__``
        passes ``endog`` and ``exog`` on unchanged, and then finds their values in ``self.endog``
        and ``self.exog``.
        """
        unread = UnreadFormula(formula, data, subset, environment_of(eval_env))
        return cls(unread, unread, **options)

    # statsmodels keeps these as attributes. Made on demand, they cost a large panel no memory.

    @property
    def endog(self) -> Array:
        return self._panel.rows(self._panel.sample.by_observation().y).copy()

    @property
    def exog(self) -> Array:
        return self._panel.rows(self._panel.sample.by_observation().x).T.copy()

    @property
    def endog_names(self) -> str:
        return self._panel.outcome_name

    @property
    def exog_names(self) -> list[str]:
        return list(self._panel.sample.names)

    @property
    def data(self) -> PandasData:
        index = self._panel.row_index
        endog = pd.Series(self.endog, index, name=self.endog_names)
        exog = pd.DataFrame(self.exog, index, self.exog_names)
        # Additive effects take in any constant. Without them, statsmodels looks for one.
        pooled = self._setup.estimator.effects == "none"
        return PandasData(endog, exog, hasconst=None if pooled else False)

    @property
    def k_constant(self) -> int:
        return int(self._setup.estimator.effects == "none" and self.data.k_constant)

    def predict(self, params: Any, exog: Any = None) -> Array:
        """Return X·β, without heterogeneity, for a design matrix or else for the rows used."""
        return np.asarray(self.exog if exog is None else exog) @ np.asarray(params)

    @takes_keywords_of(read_settings)
    def fit(
        self,
        cov_type: str = "cluster",
        cov_kwds: Mapping[str, Any] | None = None,
        bias_correction: str | None = None,
        use_t: bool = True,
        **options: Any,
    ) -> PanelResults:
        """Estimate the coefficients and their covariance.

        Parameters
        ----------
        cov_type : str
            "cluster", "robust", "nonrobust", "driscoll-kraay", "bootstrap", "freeman-weidner",
            or "HC0" to "HC3".
        cov_kwds : dict, optional
            For "cluster", ``groups``: a column name, Series or array, or a list of two; by default
            the entity. For "driscoll-kraay", ``maxlags``, in periods. For "bootstrap", ``reps``,
            ``scheme`` ("groups" or "entities") and, with "entities", ``groups``. For all,
            ``small_sample``: False adjusts the residuals for the effects, factors or matches alone.
            It leaves out the regressors' leverage and the error of matching's first step, and
            gives all terms the same degrees of freedom, at most the clusters less one.
        bias_correction : {None, "jackknife", "analytical", "dynamic"}
            "analytical" and "dynamic" are for `InteractiveFE` alone. "dynamic" removes the bias
            that a lagged outcome brings.
        use_t : bool
            Whether tests and intervals use the t distribution, or else the normal.
        start_params : array_like or Series, optional
            The first starting point of the least squares search.
        n_starts : int
            How many starting points that search tries, or one more to complete an opposite pair.
        maxiter : int
            The most iterations from one start. Where gaps leave no minimum, a few times more.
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
        n_jobs : int or None
            Workers for the bootstrap; None leaves it to ``joblib.parallel_config``. The result does
            not depend on it.
        progress : bool
            Whether the bootstrap shows a progress bar.

        Returns
        -------
        PanelResults

        Notes
        -----
        No covariance accounts for the bias that comes from approximating h.
        """
        options |= {"cov_type": cov_type, "cov_kwds": cov_kwds, "bias_correction": bias_correction}
        settings = read_settings(self._panel.sample.names, use_t=use_t, **options)
        groups = settings.covariance.options.get("groups")
        setup, model = self._setup.on(drop_unlabelled(self._panel, groups)), self
        if setup is not self._setup:  # the results' model shows the rows that were used
            model = copy.copy(self)._hold(setup)
            issue(setup.notices)
        fit, inference, notices = run_fit(setup, settings)
        issue(notices)
        return PanelResults(ResultsData.of(fit, inference, model))

    def factor_criteria(self, max_factors: int | None = None) -> pd.DataFrame:
        """Tabulate the criteria for the number of factors.

        Parameters
        ----------
        max_factors : int, optional
            The most factors to consider. By default, twice the default ``n_factors`` or 8,
            whichever is larger, but at most a third of the panel's short side.

        Returns
        -------
        DataFrame
            A row for each number of factors. Bai and Ng's "ic1", "ic2" and "ic3" choose their
            lowest value; Ahn and Horenstein's ratios "er" and "gr" choose their highest.
            "parallel" is the residual's largest singular value over what noise would give, after
            the dynamic correction if there is a lagged outcome. It chooses its first value below 1.

        Notes
        -----
        The criteria look for the end of a few strong factors. Where h is not of low rank there is
        no such end, and they choose too few to remove the bias.
        """
        if "n_factors" not in self._setup.options.shown:
            raise OptionError(f"{self._setup.name} has no factors to count. Use InteractiveFE.")
        return criteria_table(self._panel, self._setup.estimator.effects, max_factors)

    def sensitivity(
        self,
        n_factors: Counts = None,
        n_proxies: Counts = None,
        *,
        alpha: float = 0.05,
        **fit_options: Any,
    ) -> pd.DataFrame:
        """Estimate over a grid of factors and proxies, on one sample, sharing the work.

        Parameters
        ----------
        n_factors, n_proxies : int or iterable of int, optional
            The values to try. By default, a range around the model's own. Points with more
            proxies than there are factors to take them from are not part of the grid.
        alpha : float
            Intervals have level 1 − alpha.
        **fit_options
            Any options of `fit`.

        Returns
        -------
        DataFrame
            A row for each point and term, with the columns ``n_factors``, ``n_proxies`` (if the
            model has proxies), ``term``, ``estimate``, ``std_error``, ``lower``, ``upper``,
            ``converged`` and ``note``. A point that cannot be fitted has NaN, and the reason.
        """
        if not self.exog_names:
            raise OptionError("This model has no coefficients to follow. Use factor_criteria().")
        check_names("fit", fit_options, keywords_of(read_settings))
        settings = read_settings(self._panel.sample.names, **fit_options)
        variants = self._setup.options.variants(self._panel, n_factors, n_proxies)
        check_size("points of a sensitivity grid", len(variants), "Try fewer values.")
        jobs = [(self._setup.options.but(**variant), settings) for variant in variants]
        outcomes = fit_on_one_sample(self._panel, jobs)
        return sensitivity_table(variants, outcomes, self.exog_names, alpha)


def model_of(setup: Setup) -> PanelModel:
    """Make the model of data that have been read and set up, and warn of nothing."""
    return object.__new__(_MODELS[setup.name])._hold(setup)


def set_up(name: str, options: Mapping[str, Any], panel: Panel) -> Setup:
    """Set up the model of this name, as saved results state it."""
    if name not in _MODELS:
        raise PanelDataError(f"These results are of the model {name}. Import its class first.")
    return _MODELS[name]._options_type(**options).set_up(panel)
