"""Coefficients with their covariance: the part of results that needs no data."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults, Model
from statsmodels.base.wrapper import ResultsWrapper
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from panelhet.core.arrays import Array
from panelhet.exceptions import OptionError, show_some
from panelhet.options import check_choice, checked_keywords, suggest
from panelhet.panel.formula.terms import INTERCEPT
from panelhet.results.delta_method import linearize, standard_errors
from panelhet.results.estimates import estimates_table
from panelhet.results.hypotheses import read_hypothesis, representatives
from panelhet.results.unavailable import ExplainsAbsence


@dataclass(frozen=True, eq=False)
class Coefficients:
    """Estimates and their covariance. ``terms`` has the positions of each formula term.

    ``df_terms`` is None where every term has ``df`` degrees of freedom.
    """

    outcome: str
    names: tuple[str, ...]
    terms: dict[str, list[int]]
    params: Array
    uncorrected: Array
    covariance: Array
    cov_type: str
    df: int
    use_t: bool
    df_terms: Array | None = None


class CoefficientResults(ResultsWrapper, ExplainsAbsence):
    """Tests and intervals. Being a statsmodels wrapper is what other packages' tables look for."""

    # Nothing falls through to the wrapped results, whose likelihood statistics would mean nothing.
    __getattribute__ = object.__getattribute__
    __dir__ = object.__dir__

    def __init__(self, coefficients: Coefficients) -> None:
        self._coefficients = coefficients

    @cached_property
    def _results(self) -> LikelihoodModelResults:
        """statsmodels' own tests, on a model that has the names and none of the data."""
        own = self._coefficients
        exog = pd.DataFrame(np.eye(len(own.names)), columns=list(own.names))
        names_only = Model(pd.Series(0.0, exog.index, name=own.outcome), exog, hasconst=False)
        results = LikelihoodModelResults(names_only, own.params, own.covariance, use_t=own.use_t)
        results.df_resid = own.df
        return results

    def _by_term(self, values: Array) -> pd.Series:
        return pd.Series(values, list(self._coefficients.names), copy=True)

    @property
    def params(self) -> pd.Series:
        """The coefficients, after any bias correction."""
        return self._by_term(self._coefficients.params)

    @property
    def params_uncorrected(self) -> pd.Series:
        """The coefficients before any bias correction."""
        return self._by_term(self._coefficients.uncorrected)

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return self._by_term(np.sqrt(np.diag(self._coefficients.covariance)))

    @property
    def tvalues(self) -> pd.Series:
        """The coefficients over their standard errors."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for coefficients of zero."""
        return self._by_term(2 * stats.t.sf(np.abs(self.tvalues.to_numpy()), self._df))

    @property
    def _df(self) -> Array | float:
        return self.df_terms.to_numpy() if self.use_t else np.inf

    @property
    def df_terms(self) -> pd.Series:
        """The degrees of freedom behind each term's interval and p-value."""
        own = self._coefficients
        return self._by_term(
            np.full(len(own.names), own.df if own.df_terms is None else own.df_terms, float)
        )

    def _df_of(self, rows: Array) -> Array:
        """Return the degrees of freedom of each of the (m, K) combinations of terms.

        Without their own, they get the fewest among their terms.
        """
        by_term = self.df_terms.to_numpy()
        df = np.where(rows != 0, by_term, by_term.max(initial=0)).min(axis=1, initial=np.inf)
        mixed = np.count_nonzero(rows, axis=1) > 1
        if mixed.any() and self._coefficients.df_terms is not None:
            own = self._contrast_df(rows[mixed])
            df[mixed] = df[mixed] if own is None else own
        return df

    def _contrast_df(self, rows: Array) -> Array | None:
        """Return Satterthwaite's degrees of freedom, which results that have their scores can."""
        return None

    def _table_of(self, values: Array, jacobian: Array, index: Any, alpha: float) -> pd.DataFrame:
        """Return the table of m functions of the coefficients, given their (m, K) Jacobian."""
        errors = standard_errors(jacobian, self._coefficients.covariance)
        df = self._df_of(jacobian) if self.use_t else np.inf
        return estimates_table(values, errors, index, alpha, df)

    @checked_keywords
    def delta_method(
        self, function: Callable[[pd.Series], Any], *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Estimate a smooth function of the coefficients, such as a ratio or a turning point.

        Parameters
        ----------
        function : callable
            Takes the Series `params`, and returns a number, or a list, dict or Series of them.
        alpha : float
            Intervals have level 1 − alpha. They hold only if the function is nearly linear across
            them, which a ratio is not if its denominator may be zero. That gives a warning.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_error``, ``lower`` and ``upper``, with a row for each number.
        """
        self._require_terms()
        values, jacobian = linearize(function, self.params, self._coefficients.covariance)
        return self._table_of(values.to_numpy(), jacobian, values.index, alpha)

    @property
    def use_t(self) -> bool:
        """Whether tests and intervals use the t distribution, or else the normal."""
        return self._coefficients.use_t

    @property
    def cov_type(self) -> str:
        """The name of the covariance."""
        return self._coefficients.cov_type

    @property
    def df_resid_inference(self) -> int:
        """The most degrees of freedom that a term can have; `df_terms` has each one's own."""
        return self._coefficients.df

    @property
    def df_model(self) -> int:
        """The number of coefficients other than an intercept."""
        return sum(name != INTERCEPT for name in self._coefficients.names)

    @checked_keywords
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return intervals of level 1 − alpha, in columns 0 and 1."""
        params, bse = self.params, self.bse.to_numpy()
        table = estimates_table(params.to_numpy(), bse, params.index, alpha, self._df)
        return table[["lower", "upper"]].set_axis([0, 1], axis="columns")

    @checked_keywords
    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """Return the covariance of the coefficients, of combinations of them, or of some."""
        if scale is not None:
            raise OptionError("This covariance has no scale to replace. Multiply it instead.")
        covariance = self._covariance(cov_p)
        names = list(self._coefficients.names)
        if r_matrix is None and column is None and other is None:
            return pd.DataFrame(covariance, names, names, copy=True)
        if column is not None and np.asarray(column).dtype.kind in "OU":
            wanted = [check_choice("column", name, names) for name in np.ravel(column).tolist()]
            column = np.reshape([names.index(name) for name in wanted], np.shape(column))
        return self._results.cov_params(r_matrix, column, cov_p=covariance, other=other)

    def _covariance(self, cov_p: Any) -> Array:
        """Return the fit's covariance, or the user's, which is aligned by name if it has names."""
        own = self._coefficients
        if cov_p is None:
            return own.covariance
        if isinstance(cov_p, pd.DataFrame) and not isinstance(cov_p.index, pd.RangeIndex):
            cov_p = cov_p.reindex(index=own.names, columns=own.names)
        if np.shape(cov_p) != own.covariance.shape or pd.isna(np.asarray(cov_p)).any():
            raise OptionError(f"cov_p needs a row and a column for each of {show_some(own.names)}.")
        return np.asarray(cov_p, float)

    def _require_terms(self) -> None:
        if not self._coefficients.names:
            raise OptionError("This model has no regressors, so there is no coefficient to test.")

    def _leads(self) -> dict[str, list[int]]:
        """Return the positions of each event study's leads, under the name of their test."""
        return {}

    def _constraint(self, r_matrix: Any) -> tuple[Array, Array]:
        self._require_terms()
        names = self._coefficients.names
        if isinstance(r_matrix, str) and r_matrix not in names:
            leads = self._leads()
            if at := (leads | {"leads": [k for at in leads.values() for k in at]}).get(r_matrix):
                return np.eye(len(names))[at], np.zeros((len(at), 1))
            if r_matrix == "leads":
                raise OptionError(
                    "This fit has no leads. Fit an event study with periods before its reference, "
                    "or list the terms to test, as in f_test(['lag(x, -1)', 'lag(x, -2)'])."
                )
        return read_hypothesis(r_matrix, names)

    @checked_keywords
    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test linear hypotheses one by one, given as in statsmodels: ``"x = 1"``, or a matrix.

        Each has degrees of freedom of its own. ``cov_p`` is another covariance.
        """
        if _is_flag(cov_p):
            cov_p, use_t = None, cov_p
        rows, values = self._constraint(r_matrix)
        test = self._results.t_test((rows, values), cov_p=self._covariance(cov_p), use_t=use_t)
        if test.distribution != "t":
            return test
        df = self._df_of(rows)
        return ContrastResults(
            t=test.tvalue, effect=test.effect, sd=test.sd, df_denom=df if np.ptp(df) else df[0]
        )

    @checked_keywords
    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        """Test linear hypotheses jointly, by F if ``use_f`` (by default ``use_t``) or else χ².

        The arguments are those of statsmodels. The hypothesis may also be ``"leads"``, for all
        coefficients before an event, or the name of a row of `wald_test_terms` such as
        ``"event(law) leads"``. F has the fewest degrees of freedom of what is tested.
        """
        if _is_flag(cov_p):
            cov_p, use_f = None, cov_p
        if _is_flag(invcov):
            invcov, scalar = None, invcov
        rows, values = self._constraint(r_matrix)
        covariance = self._covariance(cov_p)
        if invcov is None:
            # statsmodels takes a pseudo-inverse, which would discard a hypothesis on a small scale.
            sizes = standard_errors(rows, covariance)[:, None]
            rows, values = (part / np.where(sizes > 0, sizes, 1) for part in (rows, values))
        test = self._results.wald_test(
            (rows, values), covariance, invcov, use_f, df_constraints, scalar=scalar
        )
        if test.distribution != "F":
            return test
        df = float(self._df_of(representatives(rows, self._coefficients.covariance)).min())
        return ContrastResults(F=test.fvalue, df_num=test.df_num, df_denom=df)

    @checked_keywords
    def f_test(self, r_matrix: Any, cov_p: Any = None, invcov: Any = None) -> ContrastResults:
        """Test linear hypotheses jointly, by F. ``"leads"`` tests those of an event study."""
        return self.wald_test(r_matrix, cov_p, invcov, use_f=True)

    @checked_keywords
    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Iterable[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test, for each term of the formula, that all its coefficients are zero.

        Each text in ``combine_terms`` adds a joint test of the terms whose names contain it, and
        ``extra_constraints`` adds pairs of a name and a hypothesis. An event study has a further
        row, for its leads.
        """
        if _is_flag(extra_constraints):
            extra_constraints, scalar = None, extra_constraints
        own = self._coefficients
        unit = np.eye(len(own.names))
        hypotheses = [(term, unit[at]) for term, at in own.terms.items() if len(at) > skip_single]
        hypotheses += [(name, unit[at]) for name, at in self._leads().items()]
        for text in [combine_terms] if isinstance(combine_terms, str) else combine_terms or ():
            columns = [k for term, at in own.terms.items() if text in term for k in at]
            if not columns:
                raise OptionError(f"No term contains {text!r}. {suggest(text, own.terms)}")
            hypotheses.append((text, unit[columns]))
        hypotheses += extra_constraints or []
        rows = []
        for _, hypothesis in hypotheses:
            test = self.wald_test(hypothesis, scalar=scalar)
            degrees = [int(test.df_num), test.df_denom] if own.use_t else [int(test.df_denom)]
            rows.append([test.statistic, float(test.pvalue), *degrees])
        headings = ["statistic", "pvalue", "df_constraint", *["df_denom"] * own.use_t]
        table = pd.DataFrame(rows, [name for name, _ in hypotheses], headings)
        return WaldTestResults(None, "F" if own.use_t else "chi2", None, table=table)


def _is_flag(value: Any) -> bool:
    """Release 0.1 took its flags in the positions where statsmodels takes matrices."""
    return isinstance(value, bool | np.bool_)
