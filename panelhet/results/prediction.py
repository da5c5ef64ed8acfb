"""The part of results that has a value for each row: residuals, fitted values, predictions."""

from typing import Any

import numpy as np
import pandas as pd

from panelhet.core.arrays import Array
from panelhet.exceptions import OptionError, warn
from panelhet.fitting.fit import Fit
from panelhet.options import checked_keywords
from panelhet.results import describe
from panelhet.results.reported import ReportedResults


class Prediction(ReportedResults[Fit]):
    """Mixed into `PanelResults`."""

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
        fitted = describe.outcome(self._fit) - describe.residuals(self._fit)
        return self._by_row(fitted, "fittedvalues")

    @property
    def heterogeneity(self) -> pd.Series:
        """The fitted h, additive effects included. For mean-group CCE, own slopes too."""
        return self._by_row(describe.heterogeneity(self._fit), "heterogeneity")

    @checked_keywords
    def predict(
        self,
        exog: Any = None,
        transform: bool = True,
        *,
        entity: Any = None,
        time: Any = None,
        heterogeneity: bool = True,
    ) -> pd.Series:
        """Return X·β + h for new rows or, by default, for the rows used.

        Parameters
        ----------
        exog : DataFrame or array_like, optional
            A frame like the model's data or, for a model made from arrays, the regressors.
        transform : bool
            Must be True. For columns that are already coded, use ``model.predict(params, exog)``.
        entity, time : array_like, optional
            The rows' labels, where ``exog`` does not have them.
        heterogeneity : bool
            Whether to add h. False gives X·β alone, for any entity and period.

        Returns
        -------
        Series
            NaN where an input or its lag is missing or, with a warning, where h is unknown. h is
            known in the cells that were fitted. A converged `InteractiveFE` also knows it in the
            missing cells of its entities and periods. No estimator knows it for a new entity or
            period, unless it has no effects on that side.
        """
        fit = self._fit
        if exog is None:
            fitted = self.fittedvalues
            return (fitted if heterogeneity else fitted - self.heterogeneity).rename("predicted")
        if not transform and fit.panel.formula is not None:
            raise OptionError(
                "transform=False is not available, as coded columns do not say which entity and "
                "period a row has. For their X·β, use results.model.predict(results.params, exog)."
            )
        x, rows, columns, index = fit.panel.new_rows(exog, entity=entity, time=time)
        values = x @ fit.params
        if heterogeneity and self._description.rsquared is None:  # pooled OLS has no h
            absorbed = fit.panel.new_absorbed(exog, entity=entity, time=time)
            h = describe.heterogeneity_at(fit, rows, columns, absorbed)
            n_unknown = np.count_nonzero(np.isnan(h) & ~np.isnan(values))
            if n_unknown:
                warn(
                    f"{n_unknown:,} of {len(h):,} predictions are NaN, as their entity or period "
                    "is new or not given, or the fit has no h there. "
                    "Pass heterogeneity=False for X·β alone."
                )
            values = values + h
        return pd.Series(values, index, name="predicted")
