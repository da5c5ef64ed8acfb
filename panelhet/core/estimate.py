"""What every estimator returns. Covariances and corrections are written against this alone."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from panelhet.core.arrays import Array


class Operators(ABC):
    """An estimator's entity operator A and time operator B, as covariances need them.

    Every method concerns A. For B, call it on `flipped`, with flipped panels. A subclass is a
    dataclass, whose fields are saved under its ``tag``.
    """

    tag: ClassVar[str]

    @property
    @abstractmethod
    def entity_rank(self) -> int:
        """The rank of A."""

    @abstractmethod
    def flipped(self) -> Operators:
        """Return the operators with entities and periods swapped."""

    @abstractmethod
    def entity_resid(self, remainder: Array, resid: Array) -> Array:
        """Return the residual U that enters the scores of clusters of entities."""

    @abstractmethod
    def adjust(self, values: Array, clusters: Array | None) -> Array:
        """Multiply each cluster's rows by (AA')_cc^(−1/2). None puts each entity on its own."""

    @abstractmethod
    def noise_variance(self) -> Array:
        """Return the diagonal of AA', by cell or by entity: what A leaves of equal variances."""

    @abstractmethod
    def apply(self, values: Array, transposed: bool = False) -> Array:
        """Multiply a matrix by A or A'. Where A varies by period, this is a typical one."""

    @abstractmethod
    def squared_correlation(self, first: Array, second: Array) -> float:
        """Sum, over these pairs of entities, the squared correlation that A gives white noise."""

    @property
    def is_sandwich(self) -> bool:
        """Whether scores are made of the fit's own residuals, which the regressors have shrunk."""
        return True

    def groups(self, axis: int) -> Array | None:
        """Return any groups of entities (0) or periods (1): a column for each set of groups."""
        return None


@dataclass(frozen=True, eq=False)
class Factors:
    """Loadings and factors, with f'f/T = I and λ'λ diagonal and falling."""

    loadings: Array
    factors: Array


@dataclass(frozen=True, eq=False)
class Convergence:
    """How a least squares search ended.

    ``runaway`` is None unless a small weight holds the fit. It then has the entity and period
    positions of the missing cells whose fit grew without bound.
    """

    converged: bool
    n_minima: int | None = None
    runaway: tuple[Array, Array] | None = None


@dataclass(frozen=True, eq=False)
class Estimate:
    """One fit.

    Attributes
    ----------
    params : (K,) array
    influence : (K, N, T) array
        W, with β̂ − β ≈ ⟨W, ε⟩.
    regressors : (K, N, T) array
        X̃, the regressors without the heterogeneity.
    resid : (N, T) array
    remainder : (N, T) array
        Y − X·β̂ without additive effects.
    operators : Operators
    dimension : int
        The degrees of freedom that the transformation leaves.
    noise_trace : float
        The expected sum of squares that it leaves of white noise: ``dimension`` for a projection.
    paper_dimension : int or None
        What Freeman and Weidner's standard error takes for ``dimension``.
    n_unused : int
        Observed cells that have no match to be compared with.
    factors, proxies, convergence
        The least squares step and the points that were matched, for estimators that have them.
        The split estimator's points have a leading axis, for the half in which they serve.
    feedback : (K, N, T) array or None
        What a first estimate adds to ``influence``, where units were matched on its residual.
    first_stages : tuple of Estimate
        Each instrumented regressor's regression on the exogenous terms and the instruments.
    hidden : tuple of int
        Absorbed parameters that the operators know nothing of: those that lie within one entity,
        those within one period, and the rest.
    """

    params: Array
    influence: Array
    regressors: Array
    resid: Array
    remainder: Array
    operators: Operators
    dimension: int
    noise_trace: float
    paper_dimension: int | None = None
    n_unused: int = 0
    factors: Factors | None = None
    proxies: tuple[Array, Array] | None = None
    convergence: Convergence | None = None
    feedback: Array | None = None
    first_stages: tuple[Estimate, ...] = ()
    hidden: tuple[int, int, int] = (0, 0, 0)

    @property
    def df_resid(self) -> int:
        return self.dimension - len(self.params)

    def inflation(self, *kinds: int) -> float:
        """Return the factor that makes up in a variance for these kinds of `hidden` parameters."""
        return 1 + sum(self.hidden[kind] for kind in kinds) / max(self.dimension, 1)

    @property
    def converged(self) -> bool:
        return self.convergence is None or self.convergence.converged


@dataclass(frozen=True, eq=False)
class Correction:
    """Bias-corrected coefficients, and their influence weights where these differ.

    ``refit`` has the residuals, factors and operators at those coefficients, if they were renewed.
    """

    params: Array
    influence: Array | None = None
    converged: bool = True
    refit: Estimate | None = None
    small_weight: bool = False  # whether the missing cells of a half needed one
