"""Coefficients with their covariance: the part of results that needs no data."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults, Model
from statsmodels.base.wrapper import ResultsWrapper
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from panelhet.core.arrays import Array
from panelhet.exceptions import OptionError, show_some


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


class CoefficientResults(ResultsWrapper):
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
        """Give each combination of terms the fewest degrees of freedom among them."""
        return np.where(rows != 0, self.df_terms.to_numpy(), self._coefficients.df).min(axis=1)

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
        return sum(name != "Intercept" for name in self._coefficients.names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return intervals of level 1 − alpha, in columns 0 and 1."""
        if not 0 < alpha < 1:
            raise OptionError(f"alpha must lie between 0 and 1 (0.05 for 95%), not {alpha!r}.")
        own = self._coefficients
        margin = stats.t.isf(alpha / 2, self._df) * np.sqrt(np.diag(own.covariance))
        return pd.DataFrame({0: own.params - margin, 1: own.params + margin}, list(own.names))

    def cov_params(self, r_matrix: Any = None, column: Any = None) -> Any:
        """Return the covariance of the coefficients, of combinations of them, or of some."""
        if r_matrix is not None or column is not None:
            return self._results.cov_params(r_matrix, column)
        names = list(self._coefficients.names)
        return pd.DataFrame(self._coefficients.covariance, names, names, copy=True)

    def _constraint(self, r_matrix: Any) -> tuple[Array, Array]:
        names = self._coefficients.names
        try:
            found = patsy.DesignInfo(list(names)).linear_constraint(r_matrix)
        except (patsy.PatsyError, ValueError) as error:
            raise OptionError(
                f"The hypothesis cannot be read; the terms are {show_some(names, 20)}.\n{error}"
            ) from None
        return found.coefs, found.constants

    def t_test(self, r_matrix: Any, use_t: bool | None = None) -> ContrastResults:
        """Test linear hypotheses one by one, given as in statsmodels: ``"x = 1"``, or a matrix."""
        rows, values = self._constraint(r_matrix)
        test = self._results.t_test((rows, values), use_t=use_t)
        if test.distribution != "t":
            return test
        df = self._df_of(rows)
        return ContrastResults(
            t=test.tvalue, effect=test.effect, sd=test.sd, df_denom=df if np.ptp(df) else df[0]
        )

    def wald_test(
        self, r_matrix: Any, use_f: bool | None = None, scalar: bool = True
    ) -> ContrastResults:
        """Test linear hypotheses jointly, by F if ``use_f`` (by default ``use_t``) or else χ²."""
        rows, values = self._constraint(r_matrix)
        # statsmodels takes a pseudo-inverse, which would discard a hypothesis on a small scale.
        sizes = np.sqrt(np.einsum("jk,kl,jl->j", rows, self._coefficients.covariance, rows))[
            :, None
        ]
        sizes = np.where(sizes > 0, sizes, 1)
        test = self._results.wald_test((rows / sizes, values / sizes), use_f=use_f, scalar=scalar)
        if test.distribution != "F" or self._coefficients.df_terms is None:
            return test
        df = float(self._df_of(rows).min())
        return ContrastResults(F=test.fvalue, df_num=test.df_num, df_denom=df)

    def f_test(self, r_matrix: Any) -> ContrastResults:
        """Test linear hypotheses jointly, by F."""
        return self.wald_test(r_matrix, use_f=True)

    def wald_test_terms(self, skip_single: bool = False, scalar: bool = True) -> WaldTestResults:
        """Test, for each term of the formula, that all its coefficients are zero."""
        own, rows = self._coefficients, {}
        for term, columns in own.terms.items():
            if len(columns) > skip_single:
                test = self.wald_test(np.eye(len(own.names))[columns], scalar=scalar)
                rows[term] = [
                    test.statistic,
                    float(test.pvalue),
                    len(columns),
                    getattr(test, "df_denom", None),
                ]
        headings = ["statistic", "pvalue", "df_constraint", "df_denom"]
        table = pd.DataFrame.from_dict(rows, orient="index", columns=headings)
        if not own.use_t:
            table = table.drop(columns="df_denom")
        return WaldTestResults(None, "F" if own.use_t else "chi2", None, table=table)
