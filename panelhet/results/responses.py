"""The part of results that traces a variable's effect, over its values or over time."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panelhet.fitting.fit import Fit
from panelhet.options import check_count, check_flag, checked_keywords
from panelhet.panel.response_curve import curve_contrasts, values_used
from panelhet.report import response_plots
from panelhet.results.distributed_lags import impulse_response
from panelhet.results.reported import ReportedResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Responses(ReportedResults[Fit]):
    """Mixed into `PanelResults`."""

    @checked_keywords
    def response(
        self, variable: str, values: Any = None, reference: Any = None, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Return what all the terms in a variable add to the outcome, at each of its values.

        Parameters
        ----------
        variable : str
            A column of the data, which the formula may transform: by powers, splines, bins or
            logarithms. Other variables that it interacts with are averaged over the rows used.
            Its lags move with it, and lags of the outcome stay as they are.
        values : array_like, optional
            By default 50 even steps over its range, or its own values if it has no more than
            that, and the reference.
        reference : optional
            The value at which the response is zero. By default the median, or the first category.
        alpha : float
            Intervals have level 1 − alpha, each on its own.

        Returns
        -------
        DataFrame
            By value: ``estimate``, ``std_error``, ``lower`` and ``upper``.
            ``attrs["reference"]`` has the reference.
        """
        index, reference, rows = curve_contrasts(self._fit.panel, variable, values, reference)
        table = self._table_of(rows @ self._fit.params, rows, index, alpha)
        table.attrs["reference"] = reference
        return table

    @checked_keywords
    def plot_response(
        self,
        variable: str,
        values: Any = None,
        reference: Any = None,
        *,
        alpha: float = 0.05,
        ax: Axes | None = None,
        label: str | None = None,
    ) -> Figure:
        """Plot `response` with its band, above marks at the percentiles of the variable.

        To compare fits, draw them in one ``ax``, each with a ``label`` for the legend.
        """
        table = self.response(variable, values, reference, alpha=alpha)
        observed = values_used(self._fit.panel, variable)
        return response_plots.plot_response(
            table, observed, self._coefficients.outcome, alpha, ax, label
        )

    @checked_keywords
    def impulse_response(
        self, variable: str, horizon: int = 10, cumulative: bool = False, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Return the outcome's path after a variable is one unit higher for one period.

        The path follows from the variable's lags and from any lags of the outcome. It is that of
        the outcome as the formula writes it. Leads are left out, as for a change that nobody
        foresaw.

        Parameters
        ----------
        variable : str
            The variable as it stands inside ``lag()``, such as ``"x"`` or ``"np.log(price)"``.
        horizon : int
            The last period of the path. Period 0 is that of the change.
        cumulative : bool
            Sum the path. That is the response to a lasting change or, if the outcome is
            ``diff(y)``, the response of the level of y to the pulse.
        alpha : float
            Intervals have level 1 − alpha, each on its own.

        Returns
        -------
        DataFrame
            By horizon: ``estimate``, and the delta method's ``std_error``, ``lower`` and ``upper``.
        """
        index = pd.RangeIndex(check_count("horizon", horizon, 0) + 1, name="horizon")
        path, jacobian = impulse_response(self._fit.panel, self._fit.params, variable, len(index))
        if check_flag("cumulative", cumulative):
            path, jacobian = path.cumsum(), np.cumsum(jacobian, axis=0)
        return self._table_of(path, jacobian, index, alpha)

    @checked_keywords
    def plot_impulse_response(
        self,
        variable: str,
        horizon: int = 10,
        cumulative: bool = False,
        *,
        alpha: float = 0.05,
        ax: Axes | None = None,
        label: str | None = None,
    ) -> Figure:
        """Plot `impulse_response` with its band. ``ax`` and ``label`` are as in `plot_response`."""
        table = self.impulse_response(variable, horizon, cumulative, alpha=alpha)
        what = f"{'Cumulative response' if cumulative else 'Response'} of "
        what += self._coefficients.outcome
        return response_plots.plot_impulse_response(table, variable, what, alpha, ax, label)
