"""What every estimator returns. Covariances and corrections are written against this alone."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from panelhet.core.arrays import Array, divide, weigh
from panelhet.core.index import PanelIndex
from panelhet.core.observations import Observations, SharedCells, pooled_weights


@dataclass(frozen=True, eq=False)
class Operators(ABC):
    """How an estimator removes h, as covariances need to know it: it turns Y into A·Y·B'.

    A compares entities and B compares periods. Every method concerns A; for B, call it on
    `flipped`. ``weights`` are the sample's.
    """

    index: PanelIndex
    weights: Array | None

    @property
    @abstractmethod
    def entity_rank(self) -> int:
        """The rank of A."""

    @abstractmethod
    def flipped(self) -> Operators:
        """Return the operators with entities and periods swapped."""

    @abstractmethod
    def entity_resid(self, y_minus_xb: Array, resid: Array) -> Array:
        """Return by row the residual U that enters the scores of clusters of entities."""

    @abstractmethod
    def leverage_gain(self) -> Array:
        """Return by row the factor that undoes what A takes from a residual: 1/√(1 − h)."""

    @abstractmethod
    def noise_variance(self) -> Array:
        """Return by row the diagonal of AA': what A leaves of equal variances."""

    @abstractmethod
    def adjust_clusters(self, values: Array, clusters: Array) -> Array:
        """Multiply each cluster's part of (n,) values by (AA')_cc^(−1/2)."""

    @abstractmethod
    def apply(self, matrix: Array, transposed: bool = False) -> Array:
        """Multiply an (N, m) matrix by A or A'. Where A varies by period, this is a typical one."""

    @abstractmethod
    def apply_by_row(self, values: Array) -> Array:
        """Multiply (n,) values by the A of `apply`, and return the result in the same rows."""

    @abstractmethod
    def squared_correlation(self, first: Array, second: Array) -> float:
        """Sum, over these pairs of entities, the squared correlation that A gives white noise."""

    @property
    def is_sandwich(self) -> bool:
        """Whether scores are made of the fit's own residuals, which the regressors have shrunk."""
        return True

    @property
    def period_blocks(self) -> tuple[slice, ...]:
        """The ranges of periods with an A of their own. `apply` gives each as many columns."""
        return (slice(None),)

    def groups(self, axis: int) -> Array | None:
        """Return any groups of entities (0) or periods (1): a column for each set of groups."""
        return None

    def cluster_resid(self, y_minus_xb: Array, resid: Array, clusters: Array) -> Array:
        """Return `entity_resid`, adjusted for these clusters."""
        return self.adjust_clusters(self.entity_resid(y_minus_xb, resid), clusters)

    def apply_gram(self, values: Array) -> Array:
        """Multiply (n,) values by AA', passing through empty cells, and return the same rows."""
        return self.index.pick(self.apply(self.apply(self.index.matrix(values), transposed=True)))

    def adjust(self, values: Array, clusters: Array | None) -> Array:
        """Undo by row what A takes from each cluster. None puts each entity on its own."""
        if clusters is None:
            return values * self.leverage_gain()
        return self.adjust_clusters(values, clusters)

    @cached_property
    def mass(self) -> Array | None:
        """An (N, 1) array of each entity's mean weight."""
        return typical_weights(self.index, self.weights)

    def on_index(self, index: PanelIndex) -> Self:
        """Return the same operators for more or fewer cells. Added ones have no weight."""
        weights = None if self.weights is None else moved(self.weights, self.index, index)
        return replace(self, index=index, weights=weights)


def typical_weights(index: PanelIndex, weights: Array | None) -> Array | None:
    """Return an (N, 1) array of each entity's mean weight in the periods that it has."""
    if weights is None:
        return None
    return divide(index.sums(weights), index.counts(weights > 0)).clip(1e-300)[:, None]


def moved(values: Array, old: PanelIndex, new: PanelIndex) -> Array:
    """Carry values by row to other cells of the same panel, with zero where they had no row."""
    return new.from_grid(old.to_grid(values))


@dataclass(frozen=True, eq=False)
class Factors:
    """(N, R) loadings and (T, R) factors, with f'f/T = I and λ'λ diagonal and falling."""

    loadings: Array
    factors: Array


@dataclass(frozen=True, eq=False)
class Convergence:
    """How a least squares search ended.

    ``divergent_cells`` is None unless a penalty on the missing cells had to hold the fit. It then
    has the entity and period positions of the missing cells whose fit grew without bound.
    """

    converged: bool
    n_minima: int | None = None
    divergent_cells: tuple[Array, Array] | None = None


class AbsorbedCounts(NamedTuple):
    """Absorbed parameters that A and B do not remove, by where their dummies lie."""

    within_entities: int
    within_periods: int
    crossing: int


NONE_ABSORBED = AbsorbedCounts(0, 0, 0)


@dataclass(frozen=True, eq=False)
class Estimate:
    """One fit to a `Sample` of n rows and K regressors.

    The scores are ``influence * resid``, and the fitted h is Y − X·β̂ − ``resid``. Where cells have
    several observations, all arrays by row are pooled in the basis of ``shared_cells``.

    Attributes
    ----------
    params : (K,) array
    influence : (K, n) array
        W, with β̂ − β ≈ W·ε.
    regressors : (K, n) array
        X̃, the regressors without the heterogeneity.
    resid : (n,) array
    y_minus_xb : (n,) array
        Y − X·β̂ without additive effects.
    operators : Operators
    df_after_effects : int
        The observations less the parameters of h and of the absorbed terms.
    noise_trace : float
        The expected sum of squares that is left of white noise: ``df_after_effects`` for a
        projection.
    paper_df : int or None
        What Freeman and Weidner's standard error takes for ``df_after_effects``.
    n_absorbed : AbsorbedCounts
    df_is_exact : bool
        False if the estimator's own effects and the absorbed terms may have a lower rank than
        was counted.
    n_unused : int
        Rows that have no match to be compared with.
    factors, proxies, convergence
        The least squares step and the points that were matched, for estimators that have them.
        The split estimator's points have a leading axis, for the half in which they serve.
    first_step_adjustment : (K, n) array or None
        What a first estimate adds to ``influence``, where units were matched on its residual.
    first_stages : tuple of Estimate
        Each instrumented regressor's regression on the exogenous terms and the instruments.
    """

    params: Array
    influence: Array
    regressors: Array
    resid: Array
    y_minus_xb: Array
    operators: Operators
    df_after_effects: int
    noise_trace: float
    paper_df: int | None = None
    n_absorbed: AbsorbedCounts = NONE_ABSORBED
    df_is_exact: bool = True
    n_unused: int = 0
    factors: Factors | None = None
    proxies: tuple[Array, Array] | None = None
    convergence: Convergence | None = None
    first_step_adjustment: Array | None = None
    first_stages: tuple[Estimate, ...] = ()
    shared_cells: SharedCells | None = None

    @property
    def index(self) -> PanelIndex:
        return self.operators.index

    @property
    def observations(self) -> Observations:
        return self.shared_cells or Observations(self.index, self.operators.weights)

    @property
    def weights(self) -> Array | None:
        """The sample's weights, pooled as the arrays are."""
        return pooled_weights(self.operators.weights, self.resid)

    @property
    def df_resid(self) -> int:
        return self.df_after_effects - len(self.params)

    @property
    def converged(self) -> bool:
        return self.convergence is None or self.convergence.converged

    @property
    def divergent_cells(self) -> tuple[Array, Array] | None:
        return None if self.convergence is None else self.convergence.divergent_cells

    def inflation(self, n_parameters: int) -> float:
        """Return the factor that makes up in a variance for so many of `n_absorbed`."""
        return 1 + n_parameters / max(self.df_after_effects - self.observations.df, 1)

    def on_index(self, index: PanelIndex) -> Estimate:
        """Return the same fit for more or fewer cells. Added ones hold zeros."""
        operators = self.operators.on_index(index)
        return self._mapped(lambda values: moved(values, self.index, index), operators=operators)

    def observed_influence(self) -> Array:
        """Return the (K, m) influence weights by observation."""
        return self.observations.influence(self.influence)

    def with_observed(self, influence: Array, resid: Array) -> Estimate:
        """Return the fit with these influence weights and residuals, given by observation."""
        if (rows := self.shared_cells) is None:
            return replace(self, influence=influence, resid=resid)
        others = rows.values(np.vstack([self.y_minus_xb, self.regressors]))
        scaled = influence if rows.weights is None else influence / rows.weights
        found, pooled = rows.of(
            rows.cells, rows.cell, rows.weights, np.vstack([resid, scaled, others])
        )
        end = 1 + len(influence)
        return replace(
            self,
            resid=pooled[0],
            influence=weigh(pooled[1:end], pooled_weights(rows.cell_weights, pooled)),
            y_minus_xb=pooled[end],
            regressors=pooled[end + 1 :],
            shared_cells=replace(rows, basis=found.basis),
        )

    def on_cells(self) -> Estimate:
        """Return the part of the fit that lies in the cells' means."""
        if self.shared_cells is None:
            return self
        return self._mapped(
            lambda values: values[..., : len(self.index)],
            df_after_effects=self.df_after_effects - self.shared_cells.df,
            noise_trace=self.noise_trace - self.shared_cells.df,
            shared_cells=None,
        )

    def _mapped(self, change: Callable[[Array], Array], **fields: Any) -> Estimate:
        names = "influence", "regressors", "resid", "y_minus_xb", "first_step_adjustment"
        arrays = {name: getattr(self, name) for name in names}
        fields |= {name: change(values) for name, values in arrays.items() if values is not None}
        return replace(self, first_stages=(), **fields)


@dataclass(frozen=True, eq=False)
class Correction:
    """Bias-corrected coefficients, and their influence weights by observation where these differ.

    ``refit`` has the residuals, factors and operators at those coefficients, if they were renewed.
    """

    params: Array
    influence: Array | None = None
    converged: bool = True
    refit: Estimate | None = None
    missing_cell_penalty: bool = False  # whether the fit of a half needed one
