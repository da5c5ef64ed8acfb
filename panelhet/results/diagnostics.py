"""The part of results that looks into a fit: factors, groups, diagnostics and their plots."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from panelhet.core.arrays import Array
from panelhet.core.factors.completion import filled_singular_values
from panelhet.core.factors.criteria import usual_factors
from panelhet.core.factors.spectrum import leading_svd
from panelhet.core.inference.diagnostics import cd_statistic, variation_left
from panelhet.core.matching.nearest import Space
from panelhet.core.matching.neighbor_operators import NeighborOperators
from panelhet.core.regression import within
from panelhet.exceptions import PanelDataError
from panelhet.fitting.fit import Fit
from panelhet.options import check_choice, checked_keywords
from panelhet.report import plots
from panelhet.report.event_plot import plot_event
from panelhet.report.tables.columns import read_column
from panelhet.results.describe import cell_heterogeneity, pooled_residuals
from panelhet.results.reported import ReportedResults
from panelhet.results.weak_factors import weak_factor_interval

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SIDES = ("entity", "time")


class CDTest(NamedTuple):
    """Pesaran's CD statistic, and its two-sided p-value under the standard normal."""

    statistic: float
    pvalue: float


class Diagnostics(ReportedResults[Fit]):
    """Mixed into `PanelResults`. An attribute is None where the estimator has no such thing."""

    def _labels(self, axis: int) -> pd.Index:
        panel = self._fit.panel
        return (panel.entities, panel.periods)[axis]

    def _numbered(self, values: Array, axis: int, name: str) -> pd.DataFrame:
        columns = pd.RangeIndex(1, values.shape[1] + 1, name=name)
        return pd.DataFrame(values, self._labels(axis), columns, copy=True)

    @property
    def loadings(self) -> pd.DataFrame | None:
        """λ of the least squares step, by entity. λ'λ is diagonal and falling."""
        found = self._fit.final.factors
        return None if found is None else self._numbered(found.loadings, 0, "factor")

    @property
    def factors(self) -> pd.DataFrame | None:
        """f of the least squares step, by period. f'f/T = I, and largest entries are positive."""
        found = self._fit.final.factors
        return None if found is None else self._numbered(found.factors, 1, "factor")

    def _group_labels(self, axis: int) -> pd.Series | pd.DataFrame | None:
        options, name = vars(self._fit.setup.options), f"{_SIDES[axis]}_groups"
        groups = self._fit.estimate.operators.groups(axis)
        if groups is None:
            return None
        if groups.shape[1] == 2:
            return pd.DataFrame(
                groups, self._labels(axis), ["first half", "second half"], copy=True
            )
        own = options[name].array if options.get(name) is not None else groups[:, 0]
        return pd.Series(own, self._labels(axis), name=name.removesuffix("s"), copy=True)

    @property
    def entity_groups(self) -> pd.Series | pd.DataFrame | None:
        """Each entity's group. The split estimator has a column for each half of the periods."""
        return self._group_labels(0)

    @property
    def time_groups(self) -> pd.Series | pd.DataFrame | None:
        """Each period's group. The split estimator has a column for each half of the entities."""
        return self._group_labels(1)

    @property
    def singular_values(self) -> pd.Series:
        """Singular values of Y − X·β̂ without the model's additive effects: h, then noise.

        `CCE` has entity effects only. Missing cells are filled from a fit of low rank.
        """
        setup = self._fit.setup
        sample = within(setup.panel.sample, setup.estimator.effects).sample
        rank = setup.options.n_factors or usual_factors(min(sample.shape))
        values = filled_singular_values(
            sample.index, sample.y_minus_xb(self._fit.params), sample.weights, rank
        )
        return pd.Series(values, pd.RangeIndex(1, len(values) + 1), name="singular_value")

    @property
    def variation_left(self) -> pd.Series:
        """The share of each regressor's variation that is left to identify its coefficient."""
        sample, estimate = self._fit.panel.sample.by_observation(), self._fit.estimate
        left = variation_left(sample, estimate.observations.values(estimate.regressors))
        return pd.Series(left, list(sample.names))

    @property
    def group_distances(self) -> pd.DataFrame | None:
        """The ``size`` of each group, and the largest ``distance`` between its members' proxies.

        Rows are indexed by side and group. For `NeighborFE` a group is a unit with its neighbours,
        and the distance is to the farthest of them. A large distance marks a poor match.
        """
        proxies = self._fit.estimate.proxies
        if proxies is None or proxies[0].size == 0:
            return None
        sides = [self._distances(points, axis) for axis, points in enumerate(proxies)]
        return pd.concat(sides, keys=_SIDES, names=["side", "group"])

    def _distances(self, points: Array, axis: int) -> pd.DataFrame:
        fit = self._fit
        space = Space(points.reshape(-1, points.shape[-1]), fit.setup.options.metric)
        operators = fit.estimate.operators
        if isinstance(operators, NeighborOperators):
            near = (operators.entity_neighbors, operators.time_neighbors)[axis].T
            lengths = [np.linalg.norm(points[others] - points, axis=1) for others in near]
            columns = {"size": len(near) + 1, "distance": np.max(lengths, axis=0)}
            return pd.DataFrame(columns, self._labels(axis).to_flat_index().astype(object))
        codes, labels = pd.factorize(np.asarray(self._group_labels(axis)).T.ravel())
        columns = {"size": np.bincount(codes), "distance": space.diameters(codes)}
        return pd.DataFrame(columns, pd.Index(labels, dtype=object))

    def cd_test(self) -> CDTest:
        """Test the residuals for dependence between entities, by Pesaran's CD statistic.

        Returns
        -------
        statistic, pvalue : float

        Notes
        -----
        Estimated time effects, groups and cross-section averages make residuals negatively
        correlated by construction. The statistic is then not standard normal even for independent
        errors, so read it as a description and not as a test of exact size.
        """
        index = self._fit.panel.sample.index
        statistic = cd_statistic(index, pooled_residuals(self._fit)[: len(index)])
        return CDTest(statistic, float(2 * stats.norm.sf(abs(statistic))))

    @checked_keywords
    def weak_factor_interval(
        self, n_weak: int | None = None, alpha: float = 0.05, cov_type: str = "cluster"
    ) -> pd.DataFrame:
        """Return debiased estimates, with intervals that allow for factors too weak to be found.

        The method is Armstrong, Weidner and Zeleneev's, for `InteractiveFE` on a balanced panel
        without weights, instruments or a lagged outcome. It assumes that h has no more factors
        than were fitted. It starts from least squares, whatever the fit's bias correction.

        Parameters
        ----------
        n_weak : int, optional
            How many of the factors may be weak. By default, all.
        alpha : float
            The intervals have level ``1 - alpha``.
        cov_type : {"cluster", "robust"}
            The clusters are the fit's ``groups`` or, without those, the entities. Neither
            standard error has a small-sample correction.

        Returns
        -------
        DataFrame
            By term: ``estimate``, ``std_error``, ``max_bias``, ``lower`` and ``upper``. The bounds
            lie ``max_bias`` further from the estimate than those of a normal interval.
        """
        return weak_factor_interval(self._fit, n_weak, alpha, cov_type)

    def _lacks(self, what: str, instead: str) -> PanelDataError:
        return PanelDataError(f"This fit has no {what} to plot. Use {instead}.")

    @checked_keywords
    def plot_event(self, ax: Axes | None = None, *, window: Any = None) -> Figure:
        """Plot the coefficients of ``event(...)`` and their 95% intervals against event time.

        ``window=(-3, 4)`` draws only those event times.
        """
        return plot_event({"": read_column("", self)}, 0.05, ax, window)

    def plot_singular_values(self, ax: Axes | None = None) -> Figure:
        """Plot `singular_values`, with a mark at the number of factors."""
        n_factors = self._fit.setup.options.n_factors or None
        return plots.plot_singular_values(self.singular_values, n_factors, ax)

    def plot_factors(self, ax: Axes | None = None) -> Figure:
        """Plot the factors over time."""
        if self.factors is None:
            raise self._lacks("factors", "InteractiveFE or GroupedFE with n_factors of 1 or more")
        return plots.plot_factors(self.factors, ax)

    def plot_groups(self, side: str = "entity", ax: Axes | None = None) -> Figure:
        """Plot the groups of the "entity" or the "time" side, on their first two proxies."""
        axis = _SIDES.index(check_choice("side", side, _SIDES))
        groups, proxies = self._group_labels(axis), self._fit.estimate.proxies
        if not isinstance(groups, pd.Series) or proxies is None or proxies[axis].size == 0:
            raise self._lacks("single set of groups and proxies", "GroupedFE")
        return plots.plot_groups(self._numbered(proxies[axis], axis, "proxy"), groups, ax)

    def plot_heterogeneity(self, ax: Axes | None = None) -> Figure:
        """Plot the fitted h of the observed cells as a heat map, with like entities together."""
        index = self._fit.panel.sample.index
        observed = index.to_grid(np.ones(len(index), bool))
        values = np.where(observed, index.to_grid(cell_heterogeneity(self._fit)), np.nan)
        level = np.nanmean(values, axis=1, keepdims=True)
        centred = np.where(observed, values, level) - np.nanmean(values)
        order = np.argsort(leading_svd(centred, 1)[0][:, 0], kind="stable")
        frame = pd.DataFrame(values, self._labels(0), self._labels(1))
        return plots.plot_heterogeneity(frame.iloc[order], ax)
