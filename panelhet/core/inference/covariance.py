"""Covariances of any estimator, from its influence weights, residuals and operators."""

from dataclasses import dataclass

import numpy as np

from panelhet.core.arrays import (
    Array,
    divide,
    flip,
    inner,
    lag_pairs,
    renumber,
    sum_by,
    sum_of_squares,
    weigh,
)
from panelhet.core.estimate import Estimate
from panelhet.core.grid import Grid
from panelhet.core.regression import regress


@dataclass(frozen=True, eq=False)
class Covariance:
    """A covariance matrix and the degrees of freedom of its t statistics.

    For a two-way estimate, ``repaired`` tells that it had negative eigenvalues, and ``shrunk`` that
    a standard error is a fifth or more below a one-way one.
    """

    matrix: Array
    df: int
    n_clusters: tuple[int, ...] = ()
    repaired: bool = False
    shrunk: bool = False


@dataclass(frozen=True, eq=False)
class Clusters:
    """Clusters of entities (axis 0) or of periods (axis 1), numbered from zero."""

    axis: int
    codes: Array

    @property
    def count(self) -> int:
        return int(self.codes.max()) + 1

    @property
    def coarse(self) -> Array | None:
        """The codes, or None if each unit is a cluster."""
        return None if self.count == len(self.codes) else self.codes


def _unit_scores(fit: Estimate, influence: Array, clusters: Clusters) -> tuple[Array, int]:
    """Return the adjusted score of each entity or period, and the rank of that side's operator."""
    operators, remainder, resid = fit.operators, fit.remainder, fit.resid
    if clusters.axis:
        operators, remainder, resid = operators.flipped(), remainder.T, resid.T
        influence = flip(influence)
    adjusted = operators.adjust(operators.entity_resid(remainder, resid), clusters.coarse)
    return np.einsum("kit,it->ik", influence, adjusted), operators.entity_rank


def clustered(fit: Estimate, influence: Array, clusters: Clusters) -> Covariance:
    """Sum outer products of cluster scores, with Bell and McCaffrey's adjustment on that side."""
    scores, rank = _unit_scores(fit, influence, clusters)
    scores = sum_by(clusters.codes, scores)
    return Covariance(scores.T @ scores, min(clusters.count - 1, rank), (clusters.count,))


def _crossed(fit: Estimate, influence: Array, rows: Array | None, columns: Array | None) -> Array:
    """Cluster on entity cluster by period cluster, adjusting both sides."""
    flipped = fit.operators.flipped()
    scores = influence * flipped.adjust(fit.operators.adjust(fit.resid, rows).T, columns).T
    if rows is not None:
        scores = np.stack([sum_by(rows, term) for term in scores])
    if columns is not None:
        scores = np.stack([sum_by(columns, term.T) for term in scores])
    return inner(scores, scores)


def robust(fit: Estimate, influence: Array) -> Covariance:
    return Covariance(_crossed(fit, influence, None, None), fit.df_resid)


def two_way(fit: Estimate, influence: Array, first: Clusters, second: Clusters) -> Covariance:
    """Add the two one-way covariances and subtract that of their intersection."""
    one, other = clustered(fit, influence, first), clustered(fit, influence, second)
    if first.axis == second.axis:
        pairs = renumber(first.codes * second.count + second.codes)
        both = clustered(fit, influence, Clusters(first.axis, pairs)).matrix
    else:
        rows, columns = (second, first) if first.axis else (first, second)
        both = _crossed(fit, influence, rows.coarse, columns.coarse)
    matrix = one.matrix + other.matrix - both
    scale = np.sqrt(np.diag(both)) + 1e-150
    values, vectors = np.linalg.eigh(matrix / scale / scale[:, None])
    repaired = bool(values[0] < -1e-12)
    if repaired:
        # Zero for a negative eigenvalue, the usual repair, would claim perfect precision.
        vectors = vectors * scale[:, None]
        dual = vectors / scale[:, None] ** 2
        one_way = np.maximum(*(np.diag(dual.T @ part.matrix @ dual) for part in (one, other)))
        matrix = (vectors * np.where(values > 0, values, one_way)) @ vectors.T
    shrunk = bool((np.diag(matrix) < 0.8**2 * np.diag(np.maximum(one.matrix, other.matrix))).any())
    return Covariance(matrix, min(one.df, other.df), (first.count, second.count), repaired, shrunk)


def driscoll_kraay(fit: Estimate, influence: Array, steps: Array, maxlags: int) -> Covariance:
    """Smooth the periods' scores with a Bartlett kernel over the calendar.

    B makes the scores of matched periods alike, and the kernel would count that likeness as serial
    correlation. Dividing by what it adds under white noise removes the double count.
    """
    n_periods = len(steps)
    scores, rank = _unit_scores(fit, influence, Clusters(1, np.arange(n_periods)))
    operators = fit.operators.flipped()
    matrix, inflation = scores.T @ scores, 1.0
    for lag, earlier, later in lag_pairs(steps, maxlags):
        weight = 1 - lag / (maxlags + 1)
        products = scores[earlier].T @ scores[later]
        matrix += weight * (products + products.T)
        inflation += 2 * weight * operators.squared_correlation(earlier, later) / n_periods
    return Covariance(matrix / inflation, min(n_periods - 1, rank))


def nonrobust(fit: Estimate, influence: Array, grid: Grid) -> Covariance:
    """Take errors to be independent, with variances inversely proportional to the weights."""
    fit.operators.flipped()  # refused by an estimator whose errors are not those of cells
    variance = sum_of_squares(fit.resid, grid.weights) / (fit.noise_trace - len(fit.params))
    scaled = influence if grid.weights is None else divide(influence, grid.weights)
    return Covariance(variance * inner(scaled, influence), fit.df_resid)


def freeman_weidner(fit: Estimate, grid: Grid, dimension: int) -> Covariance:
    """White's sandwich on the transformed regressors, times observations over ``dimension``."""
    transformed = Grid(fit.resid, fit.regressors, grid.weights, grid.names)
    ols = regress(transformed, np.zeros(len(fit.params)), "")
    scores = ols.apply_inverse(fit.regressors * weigh(fit.resid, grid.weights))
    return Covariance(inner(scores, scores) * grid.nobs / dimension, fit.df_resid)
