"""Covariances over entities or periods: clusters, one way or two, and Driscoll-Kraay."""

import numpy as np

from panelhet.core.absorbed import crossed
from panelhet.core.arrays import Array, divide, flip, inner, lag_pairs
from panelhet.core.estimate import Estimate, Operators
from panelhet.core.inference.by_cell import cell_clustered, robust
from panelhet.core.inference.clusters import CELLS, PERIODS, Clusters
from panelhet.core.inference.covariance import Covariance, term_df
from panelhet.core.inference.small_sample import Scores, allow_for_regressors


def _side(fit: Estimate, axis: int) -> tuple[Operators, Array]:
    """Return the operators with the entities or the periods first, and that side's residual."""
    operators, remainder, resid = fit.operators, fit.y_minus_xb, fit.resid
    if axis == PERIODS:
        operators, remainder, resid = operators.flipped(), remainder.T, resid.T
    # Absorbed parameters that lie within one unit do not shrink its score.
    return operators, operators.entity_resid(remainder, resid) * np.sqrt(fit.inflation(1 - axis, 2))


def clustered(
    fit: Estimate,
    influence: Array,
    clusters: Clusters,
    small_sample: bool = False,
    weights: Array | None = None,
) -> Covariance:
    """Sum outer products of cluster scores, with Bell and McCaffrey's adjustment.

    Without ``small_sample`` it allows for the effects alone. ``weights`` are the panel's.
    """
    if clusters.axis == CELLS:
        return cell_clustered(fit, influence, clusters, small_sample)
    turn = flip if clusters.axis == PERIODS else np.asarray
    (operators, resid), influence = _side(fit, clusters.axis), turn(influence)
    most, df = min(clusters.count - 1, operators.entity_rank), None
    small_sample = small_sample and operators.is_sandwich
    if small_sample and clusters.coarse is None:
        variance = operators.noise_variance()
        adjusted = influence / np.sqrt(np.where(variance > 1e-9, variance, 1.0))
        scores = np.einsum("kit,it->ik", adjusted, resid)
    else:
        scores = np.einsum("kit,it->ik", influence, operators.adjust(resid, clusters.coarse))
    scores = clusters.totals(scores)
    if small_sample:
        if clusters.coarse is not None:
            # The adjustment is its own adjoint under the weights.
            mass = np.ones(1) if weights is None else turn(weights)
            scaled = divide(influence, mass)
            adjusted = mass * np.stack([operators.adjust(term, clusters.codes) for term in scaled])
        own = turn(fit.influence), turn(fit.regressors)
        least = 1e-9 if weights is None and fit.noise_trace == fit.df_after_effects else 0.02
        parts = Scores(operators, clusters, influence, adjusted, *own, least)
        scores, df = allow_for_regressors(parts, scores)
        df = term_df(df, most)
    return Covariance(scores.T @ scores, most, (clusters.count,), df_terms=df)


def _crossed(fit: Estimate, influence: Array, rows: Clusters, columns: Clusters) -> Array:
    """Cluster on entity cluster by period cluster, adjusting both sides."""
    adjusted = fit.operators.adjust(fit.resid, rows.coarse)
    scores = influence * fit.operators.flipped().adjust(adjusted.T, columns.coarse).T
    scores = np.stack([columns.totals(rows.totals(term).T) for term in scores])
    return inner(scores, scores) * fit.inflation(0, 1, 2)


def two_way(
    fit: Estimate,
    influence: Array,
    ways: tuple[Clusters, Clusters],
    small_sample: bool,
    weights: Array | None,
) -> Covariance:
    """Add the two one-way covariances and subtract that of their intersection."""
    one, other = (clustered(fit, influence, way, small_sample, weights) for way in ways)
    first, second = sorted(ways, key=lambda way: way.axis)
    if first.axis == second.axis:
        pairs = Clusters(first.axis, crossed(first.codes, second.codes))
        both = clustered(fit, influence, pairs, small_sample, weights).matrix
    elif second.axis == CELLS:
        pairs = Clusters(CELLS, crossed(first.on_cells(), second.codes))
        both = clustered(fit, influence, pairs, small_sample).matrix
    elif first.coarse is None and second.coarse is None:
        both = robust(fit, influence, small_sample).matrix
    else:
        both = _crossed(fit, influence, first, second)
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
    df = (
        None
        if one.df_terms is None or other.df_terms is None
        else np.minimum(one.df_terms, other.df_terms)
    )
    return Covariance(
        matrix, min(one.df, other.df), one.n_clusters + other.n_clusters, repaired, shrunk, df
    )


def driscoll_kraay(fit: Estimate, influence: Array, steps: Array, maxlags: int) -> Covariance:
    """Smooth the periods' scores with a Bartlett kernel over the calendar.

    B makes the scores of matched periods alike, and the kernel would count that likeness as serial
    correlation. Dividing by what it adds under white noise removes the double count.
    """
    n_periods = len(steps)
    operators, resid = _side(fit, PERIODS)
    scores = np.einsum("kit,ti->tk", influence, operators.adjust(resid, None))
    matrix, inflation = scores.T @ scores, 1.0
    for lag, earlier, later in lag_pairs(steps, maxlags):
        weight = 1 - lag / (maxlags + 1)
        products = scores[earlier].T @ scores[later]
        matrix += weight * (products + products.T)
        inflation += 2 * weight * operators.squared_correlation(earlier, later) / n_periods
    return Covariance(matrix / inflation, min(n_periods - 1, operators.entity_rank))
