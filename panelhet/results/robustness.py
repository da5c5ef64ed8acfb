"""The part of results that checks them: influential units, and invalid or weak instruments."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from panelhet.exceptions import PanelDataError, warn
from panelhet.fitting import anderson_rubin
from panelhet.fitting.anderson_rubin import OveridentificationTest
from panelhet.fitting.fit import Fit
from panelhet.fitting.leave_one_out import leave_one_out
from panelhet.fitting.treatment import TreatmentFit
from panelhet.fitting.workers import check_jobs
from panelhet.options import check_alpha, check_flag, checked_keywords
from panelhet.report import response_plots
from panelhet.report.tables.table_options import Terms, match_terms
from panelhet.results.reported import ReportedResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


F = TypeVar("F", Fit, TreatmentFit)


class Influence(ReportedResults[F]):
    """Mixed into all results."""

    @checked_keywords
    def leave_one_out(
        self, by: Any = None, *, n_jobs: int | None = 1, progress: bool = False
    ) -> pd.DataFrame:
        """Fit again without each entity, or without the rows that have each value of a column.

        Each refit is the one that ``subset`` would give, with this fit's bias correction and its
        numbers of factors, proxies and neighbours. Factors, groups and knots are found anew.

        Parameters
        ----------
        by : str, optional
            A column, such as a region or the period. By default, the entity.
        n_jobs : int or None
            Workers; None leaves it to ``joblib.parallel_config``. The result does not depend on it.
        progress : bool
            Whether to show a progress bar.

        Returns
        -------
        DataFrame
            The coefficients, with a row for each value left out and a column for each term. A
            refit that fails has NaN, with a warning, and ``attrs["failed"]`` has its reason.
            ``attrs["not_converged"]`` lists those that count where their search stopped.
        """
        self._require_terms()
        n_jobs, progress = check_jobs(n_jobs), check_flag("progress", progress)
        return leave_one_out(self._fit, list(self.params.index), by, n_jobs, progress)

    @checked_keywords
    def plot_leave_one_out(
        self,
        by: Any = None,
        terms: Terms | None = None,
        *,
        alpha: float = 0.05,
        n_jobs: int | None = 1,
        progress: bool = False,
        ax: Axes | None = None,
    ) -> Figure:
        """Plot `leave_one_out` beside the fit's own interval, with a panel for each of ``terms``.

        ``by`` may also be the frame that `leave_one_out` returned, which saves the refits.
        """
        names, params = list(self.params.index), self.params.to_numpy()
        shown = names if terms is None else match_terms("terms", terms, names)
        full = self._table_of(params, np.eye(len(names)), names, alpha)
        if not (isinstance(by, pd.DataFrame) and set(shown) <= set(by.columns)):
            by = self.leave_one_out(by, n_jobs=n_jobs, progress=progress)
        return response_plots.plot_leave_one_out(by[shown], full, alpha, ax)


class Robustness(Influence[Fit]):
    """Mixed into `PanelResults`."""

    def _require_instruments(self, method: str, instead: str) -> None:
        if not self._description.instruments:
            raise PanelDataError(
                f"{method} is for a fit with instruments, as in 'y ~ [x ~ z1 + z2]'. {instead}"
            )

    def overidentification_test(self) -> OveridentificationTest:
        """Test that the instruments agree on the coefficients, as valid ones do.

        The statistic is the least value of Anderson and Rubin's, under the fit's covariance, with
        the factors or matches as they were fitted. It is the continuously updated form of
        Hansen's J.

        Returns
        -------
        statistic, pvalue : float
        df : int
            The number of instruments less that of the instrumented terms.
        """
        self._require_instruments("overidentification_test", "To compare two fits, use hausman.")
        about = self._description
        if len(about.instruments) <= len(about.first_stage_f):
            raise PanelDataError(
                "There are as many instruments as instrumented terms, so they fit exactly and "
                "cannot be tested. Add an instrument."
            )
        # Files of release 0.2 do not hold the test.
        found = about.overidentification or anderson_rubin.overidentification(self._fit)
        if found is None:
            raise PanelDataError(anderson_rubin.too_few_clusters(len(about.instruments)))
        return OveridentificationTest(*found)

    @checked_keywords
    def weak_instrument_interval(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return Anderson and Rubin's confidence set, which holds however weak the instruments are.

        It is for one instrumented term, and takes about 50 fits.

        Parameters
        ----------
        alpha : float
            The set has level 1 − alpha.

        Returns
        -------
        DataFrame
            ``lower`` and ``upper``, with a row for each piece of the set, under the term's name.
            Bounds are infinite where the first stage is not significant. There is no row, and a
            warning, if the instruments reject every value.
        """
        check_alpha(alpha)
        self._require_instruments("weak_instrument_interval", "Use conf_int().")
        pieces = anderson_rubin.accepted_values(self._fit, self.bse.to_numpy(), alpha)
        if not pieces:
            warn(
                "The confidence set is empty: no value suits all the instruments, which suggests "
                "that one is invalid. See overidentification_test().",
                ValueWarning,
            )
        index = [*self._description.first_stage_f] * len(pieces)
        return pd.DataFrame(pieces, index, ["lower", "upper"], float)
