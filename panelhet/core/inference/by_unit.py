"""Covariances over entities or periods: clusters, one way or two, and Driscoll-Kraay."""

import numpy as np

from panelhet.core.absorbed import crossed
from panelhet.core.arrays import Array, divide, lag_pairs, sum_by, weigh
from panelhet.core.estimate import Estimate, Operators, moved
from panelhet.core.index import PERIODS, ROWS, PanelIndex
from panelhet.core.inference.by_cell import cell_clustered, robust
from panelhet.core.inference.covariance import Clusters, Covariance, term_df
from panelhet.core.inference.small_sample import Scores, allow_for_regressors
from panelhet.core.inference.within_cells import absorbed_inflation, within_cells


def clustered(
    fit: Estimate,
    influence: Array,
    clusters: Clusters,
    small_sample: bool = False,
    contrasts: Array | None = None,
) -> Covariance:
    """The default covariance, by entity unless other clusters are given:

        V = Σ_c s_c s_c',    s_c = √k J_c Σ_(i in c) Σ_t v_it U_it,

    for clusters c, entities i and periods t. For clusters of periods, i and t trade places.

    - A is the N by N matrix by which the estimator compares entities: it takes from each the mean
      of its group or its neighbours, or its fit on the loadings. ``fit.operators`` applies it.
    - U = A(Y − X·β̂) is the residual, once compared across entities. Least squares takes its own.
    - v is the (K, n) ``influence`` weights W, for which β̂ − β ≈ Σ W_it ε_it; in OLS on transformed
      regressors, W = (X̃'X̃)⁻¹X̃'. They are multiplied by (AA')_cc^(−1/2), from cluster c's block of
      AA', which undoes what A takes from that cluster's residuals.
    - k = 1 + m / ``fit.df_after_effects`` is the inflation for the m absorbed parameters that A
      does not account for and that lie in no single entity. Without absorbed terms it is 1.
    - J_c is K by K. With ``small_sample`` it undoes what the regressors take (Bell and McCaffrey),
      and each term, or each row of ``contrasts``, has Satterthwaite's degrees of freedom.
      Otherwise it is the identity.
    """
    if clusters.axis == ROWS:
        return cell_clustered(fit, influence, clusters, small_sample, contrasts)
    within, inflation = within_cells(fit, influence, clusters), absorbed_inflation(fit, clusters)
    fit, influence = fit.on_cells(), fit.observations.totals(influence)
    operators, resid = _side(fit, clusters.axis, clusters.coarse)
    index, weights = operators.index, operators.weights
    most, df = min(clusters.count - 1, operators.entity_rank), None
    small_sample = small_sample and operators.is_sandwich
    if clusters.coarse is not None:
        scores = index.sums(influence, resid)
    elif small_sample:
        variance = operators.noise_variance()
        adjusted = influence / np.sqrt(np.where(variance > 1e-9, variance, 1.0))
        scores = index.sums(adjusted, resid)
    else:
        scores = index.sums(influence, operators.adjust(resid, None))
    scores = clusters.totals(scores.T) + within.scores
    if small_sample:
        if clusters.coarse is not None:
            # The adjustment is its own adjoint under the weights.
            scaled = influence if weights is None else divide(influence, weights)
            adjusted = weigh(
                np.stack([operators.adjust(v, clusters.codes) for v in scaled]), weights
            )
        least = 1e-9 if weights is None and fit.noise_trace == fit.df_after_effects else 0.02
        parts = Scores(
            operators, clusters, influence, adjusted, fit.influence, fit.regressors, least, within
        )
        scores, df = allow_for_regressors(parts, scores, contrasts)
        df = term_df(df, most)
    return Covariance(scores.T @ scores * inflation, most, (clusters.count,), df_terms=df)


def _side(fit: Estimate, axis: int, clusters: Array | None = None) -> tuple[Operators, Array]:
    """Return the operators with the entities or the periods first, and that side's residual.

    The residual comes adjusted for any ``clusters`` of several units.
    """
    operators = fit.operators.flipped() if axis == PERIODS else fit.operators
    # Absorbed parameters that lie within one unit do not shrink its score.
    inflation = fit.inflation(sum(fit.n_absorbed) - fit.n_absorbed[axis])
    if clusters is None:
        resid = operators.entity_resid(fit.y_minus_xb, fit.resid)
    else:
        resid = operators.cluster_resid(fit.y_minus_xb, fit.resid, clusters)
    return operators, resid * np.sqrt(inflation)


def _crossed(fit: Estimate, influence: Array, rows: Clusters, columns: Clusters) -> Array:
    """Cluster on entity cluster by period cluster, adjusting both sides."""
    if rows.coarse is not None and columns.coarse is not None and not fit.index.is_balanced:
        # The second adjustment then reads what the first one leaves in empty cells.
        every = PanelIndex(fit.index.shape)
        fit, influence = fit.on_index(every), moved(influence, fit.index, every)
    adjusted = fit.operators.adjust(fit.resid, rows.coarse)
    scores = influence * fit.operators.flipped().adjust(adjusted, columns.coarse)
    totals = sum_by(crossed(rows.by_row(fit.index), columns.by_row(fit.index)), scores.T)
    return totals.T @ totals * fit.inflation(sum(fit.n_absorbed))


def two_way(
    fit: Estimate,
    influence: Array,
    ways: tuple[Clusters, Clusters],
    small_sample: bool,
    contrasts: Array | None = None,
) -> Covariance:
    """Add the two one-way covariances and subtract that of their intersection."""
    one, other = (clustered(fit, influence, way, small_sample, contrasts) for way in ways)
    first, second = sorted(ways, key=lambda way: way.axis)
    if first.axis == second.axis:
        pairs = Clusters(first.axis, crossed(first.codes, second.codes))
        both = clustered(fit, influence, pairs, small_sample).matrix
    elif second.axis == ROWS or fit.shared_cells:
        pairs = Clusters(ROWS, crossed(*(way.by_row(fit.observations.index) for way in ways)))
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
    df = None
    if one.df_terms is not None and other.df_terms is not None:
        df = np.minimum(one.df_terms, other.df_terms)
    return Covariance(
        matrix, min(one.df, other.df), one.n_clusters + other.n_clusters, repaired, shrunk, df
    )


def driscoll_kraay(fit: Estimate, influence: Array, steps: Array, maxlags: int) -> Covariance:
    """Smooth the periods' scores with a Bartlett kernel over the calendar.

    B makes the scores of matched periods alike, and the kernel would count that likeness as serial
    correlation. Dividing by what it adds under white noise removes the double count.
    """
    periods = Clusters(PERIODS, np.arange(len(steps)))
    operators, resid = _side(fit.on_cells(), PERIODS)
    lags = [(1 - lag / (maxlags + 1), s, t) for lag, s, t in lag_pairs(steps, maxlags)]
    likeness = sum(weight * operators.squared_correlation(s, t) for weight, s, t in lags)
    scores = operators.index.sums(fit.observations.totals(influence), operators.adjust(resid, None))
    scores = scores.T / np.sqrt(1 + 2 * likeness / len(steps))
    scores += within_cells(fit, influence, periods).scores
    matrix = scores.T @ scores
    for weight, earlier, later in lags:
        products = scores[earlier].T @ scores[later]
        matrix += weight * (products + products.T)
    matrix *= absorbed_inflation(fit, periods)
    return Covariance(matrix, min(len(steps) - 1, operators.entity_rank))
