"""The results of `TreatmentEffects`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from panelhet.core.treatment.averages import pretrend_test
from panelhet.core.treatment.clustered import regress_on_leads
from panelhet.exceptions import PanelDataError, count_of
from panelhet.fitting.treatment import TreatmentFit
from panelhet.options import check_count, checked_keywords
from panelhet.panel.rows.keys import describe_periods
from panelhet.report.counterfactual_plot import plot_counterfactual
from panelhet.report.event_plot import plot_event
from panelhet.report.tables.columns import read_column
from panelhet.report.tables.description import Description
from panelhet.results.coefficients import Coefficients
from panelhet.results.effects import counterfactual_paths, effects_table, placebo_table
from panelhet.results.estimates import estimates_table
from panelhet.results.robustness import Influence
from panelhet.results.unavailable import TREATMENT_REASONS

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from statsmodels.base.model import Model

# Of the regression on leads: its clustered test rejects too often when it has many restrictions.
_USUAL_LEADS = 3


@dataclass(frozen=True, eq=False)
class TreatmentResultsData:
    """All that the results hold. Without their data, they have no ``fit`` and no ``model``."""

    coefficients: Coefficients
    description: Description
    fit: TreatmentFit | None = None
    model: Model | None = None

    @classmethod
    def of(
        cls,
        fit: TreatmentFit,
        model: Model,
        cluster_name: str,
        use_t: bool,
        notes: list[str],
    ) -> TreatmentResultsData:
        panel, data = fit.panel, fit.rows.data
        params, covariance, df = fit.parameters()
        names, counted = ("ATT", *data.names), data.counted
        terms = {"ATT": [0]} | {
            term: at
            for term, columns in panel.terms.items()
            if (at := [names.index(n) for k in columns if (n := panel.sample.names[k]) in names])
        }
        most_df = int(np.ceil(df.max()))
        coefficients = Coefficients(
            panel.outcome_name,
            names,
            terms,
            params,
            params,
            covariance,
            fit.cov_type,
            most_df,
            use_t,
            df,
        )
        counts = panel.sample.index.counts()[np.unique(data.entity[counted])]
        averaged = fit.imputation.rows[fit.imputation.treated]
        treated = np.unique(data.entity[averaged])
        description = Description(
            outcome=panel.outcome_name,
            entity=panel.entity_name,
            time=panel.time_name,
            weights=panel.weights_name,
            effects=None,
            nobs=int(counted.sum()),
            n_cells=int(counts.sum()) if panel.layout.shares_cells else None,
            n_entities=len(counts),
            n_periods=len(panel.periods),
            periods_per_entity=(int(counts.min()), float(counts.mean()), int(counts.max())),
            df_resid=None,
            n_groups=None,
            covariance=fit.cov_type.title(),
            covariance_detail=cluster_name,
            n_clusters=(data.n_clusters,),
            df_inference=most_df if use_t else None,
            correction=None,
            converged=None,
            n_minima=None,
            rsquared_within=None,
            rsquared=None,
            left_out=dict(panel.left_out),
            notes=(*fit.adoption.notes, *panel.notes, *notes),
            references=dict(panel.references),
            calendar=describe_periods(panel.source.time, panel.layout.periods),
            trends=panel.trends,
            absorbed=panel.absorb,
            treatment=fit.adoption.name,
            treatment_counts={
                "Treated observations": len(averaged),
                "Treated entities": len(treated),
                "Cohorts": len(np.unique(data.start[treated])),
                "Never treated": int(np.count_nonzero(data.start == len(data.steps))),
            },
            **fit.setup.facts,
        )
        return cls(coefficients, description, fit, model)


class TreatmentResults(Influence[TreatmentFit]):
    """What `TreatmentEffects.fit` returns.

    ``params["ATT"]`` is the average effect on the treated: the weighted mean, over all treated
    rows, of the outcome less its counterfactual. Any covariates' coefficients follow it.
    """

    _data: TreatmentResultsData
    _reasons = TREATMENT_REASONS

    @checked_keywords
    def effects(self, by: Any = "event", alpha: float = 0.05) -> pd.DataFrame:
        """Return the average effect in each group of treated rows.

        Parameters
        ----------
        by : str, Series or list of these
            "event" is the number of periods since treatment began, which is 0 in the first treated
            period. "cohort" is an entity's first treated period. There are also "entity" and
            "time", and any column of the data. A list, such as ``["cohort", "event"]``, gives
            each combination.
        alpha : float
            Intervals have level 1 − alpha.

        Returns
        -------
        DataFrame
            A row for each group, with ``estimate``, ``std_error``, ``lower``, ``upper``, and
            ``n``, the number of rows averaged. Negative event times are placebo errors: those of
            predictions made without the rows in question, which should be near zero.
        """
        return effects_table(self._fit, by, alpha, self.use_t)

    @property
    def counterfactual(self) -> pd.Series:
        """The outcome without treatment, for each row used.

        It is a prediction in the treated rows and in the placebo rows before them, and the outcome
        itself in other untreated rows. It is NaN only in treated rows that cannot be imputed.
        """
        fit = self._fit
        data, found = fit.rows.data, fit.imputation
        values = np.where(data.treated, np.nan, data.y)
        values[found.rows] = data.y[found.rows] - found.errors
        return pd.Series(fit.panel.rows(values), fit.panel.row_index, name="counterfactual")

    @checked_keywords
    def pretrend_test(self, leads: int | None = None) -> ContrastResults:
        """Test that the treated follow their counterfactual just before treatment.

        Parameters
        ----------
        leads : int, optional
            How many periods before treatment to test. By default all that have placebo errors or,
            with ``cov_type="cluster"``, 3.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            An F test, with ``statistic`` and ``pvalue``. It tests that the placebo errors have mean
            zero in each of up to three ranges of event time. With ``cov_type="cluster"`` it tests
            dummies for the last periods before treatment, in the regression on the untreated rows.
            Its ``estimates`` are a table of those errors or coefficients.

        Notes
        -----
        A test that does not reject is no proof: with few treated entities it has little power.
        """
        fit = self._fit
        found, until = fit.imputation, np.nan_to_num(-fit.rows.event_time).astype(int)
        placebo = np.where(found.treated, 0, until[found.rows])
        most = until.max() - 1 if self.cov_type == "cluster" else placebo.max()
        if most < 1:
            raise PanelDataError(
                "There are too few periods before treatment to test any: the fit needs them all."
            )
        if leads is not None and check_count("leads", leads, 1) > most:
            raise PanelDataError(
                f"leads={leads} is too many: this fit can test {count_of(most, 'period')}."
            )
        if self.cov_type == "cluster":
            return self._test_leads(leads or min(_USUAL_LEADS, max(placebo.max(), 1)))
        leads = leads or most
        statistic, _, df_num, df_denom = pretrend_test(found, np.where(placebo > leads, 0, placebo))
        test = ContrastResults(F=statistic, df_num=df_num, df_denom=df_denom)
        test.estimates = placebo_table(fit, leads, self.use_t)
        return test

    def _test_leads(self, count: int) -> ContrastResults:
        rows, df = self._fit.rows, self.df_resid_inference
        params, covariance = regress_on_leads(rows.data, -rows.event_time, count)
        wald = params @ np.linalg.solve(covariance, params)
        test = ContrastResults(F=float(wald) / count, df_num=count, df_denom=df)
        index = pd.Index(-np.arange(1, count + 1), name="event")
        table = estimates_table(params, np.sqrt(np.diag(covariance)), index, 0.05, df)
        test.estimates = table.sort_index()
        return test

    @checked_keywords
    def plot_event(self, ax: Axes | None = None, *, window: Any = None) -> Figure:
        """Plot the effects and placebo errors by event time, with their 95% intervals.

        ``window=(-3, 4)`` draws only those event times, and changes no estimate.
        """
        return plot_event({"": read_column("", self)}, 0.05, ax, window)

    @checked_keywords
    def plot_counterfactual(
        self, ax: Axes | None = None, *, entity: Any = None, window: Any = None
    ) -> Figure:
        """Plot the treated entities' mean outcome against its counterfactual, with a 95% band.

        Each cohort has a panel. More than six cohorts are pooled, by event time. The actual line is
        the mean of all their rows, and the gap to the other line is the mean effect or placebo
        error of the rows that have a prediction. Pooled lines also move as entities enter and
        leave, so the title has the fewest and the most entities behind a point.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. Several cohorts divide its area among them.
        entity : label, optional
            One treated entity to plot alone.
        window : (int, int), optional
            The first and last event time to draw. It changes no estimate.
        """
        paths = counterfactual_paths(self._fit, entity, window, self.use_t)
        return plot_counterfactual(paths, self._description.outcome, ax)
