"""Averages of effects, their variances, and the test of pre-trends.

A variance has two parts. The controls' part is a jackknife over folds of clusters. The treated
part is the spread of the treated clusters' own effects. Few clusters cannot show that spread, so
the errors of held-out controls, put in their place, then set a floor under it. The floor is raised
for an entity that was noisier than the controls before its treatment.
"""

import numpy as np
from scipy import sparse, stats

from panelhet.core.arrays import Array, divide, renumber, sum_by
from panelhet.core.regression import scaled_inverse
from panelhet.core.treatment.data import Averages, Imputation
from panelhet.exceptions import PanelDataError

_MANY_CLUSTERS = 10 - 1e-9  # effective number of treated clusters that need no placebos
# A placebo counts if it has this share of the cells that the fullest one has. One that ends early
# has only the small errors of the first periods.
_LEAST_OVERLAP = 0.7
_PRIOR_CHANGES = 2  # an entity's own noise is pooled with this many changes of the controls'
_BLOCK_ENTRIES = 2**21
_PRETREND_BINS = 3  # ten folds and a few treated clusters cannot estimate a larger covariance


def average(imputation: Imputation, groups: Array, covariance: bool = False) -> Averages:
    """Average the errors by ``groups`` (m,): codes 0 to G − 1, all in use, or −1 for no group."""
    rows = np.flatnonzero(groups >= 0)
    group, errors = groups[rows], imputation.errors[rows]
    shares = imputation.weights[rows] / np.bincount(group, imputation.weights[rows])[group]
    estimate = np.bincount(group, shares * errors)

    refits = np.array([np.bincount(group, shares * one[rows]) for one in imputation.replicates])
    shifts = (refits - refits.mean(axis=0)) * np.sqrt(1 - 1 / len(refits))  # (J, G)
    controls = (shifts**2).sum(axis=0)
    # Where one fold makes most of the variance, the others add few degrees of freedom.
    spread = divide(shifts**2, controls)
    controls_df = np.clip(divide(3.0, (spread**2).sum(axis=0)) - 2, 1, len(refits) - 1)

    part, part_group, part_cluster = _pairs(group, imputation.cluster[rows])
    leverage = np.bincount(part, shares)
    scores = np.bincount(part, shares * (errors - estimate[group]))
    scores = divide(scores, np.sqrt(np.where(leverage < 1 - 1e-12, 1 - leverage, 0)))
    own, effective = np.bincount(part_group, scores**2), 1 / np.bincount(part_group, leverage**2)

    few = effective < _MANY_CLUSTERS
    floor, floor_df = _placebo_variance(imputation, rows, group, shares, few[group])
    excess = np.maximum(own - floor, 0)
    variance = controls + floor + excess
    pieces = (controls, controls_df), (floor, floor_df), (excess, np.maximum(effective - 1, 1))
    inverse_df = sum(divide(piece, variance) ** 2 / df for piece, df in pieces)
    df = np.where(variance > 0, divide(1.0, np.asarray(inverse_df)), 1.0)
    n_clusters = np.bincount(part_group)
    variance[(n_clusters == 1) & np.isinf(floor_df)] = np.nan

    matrix = None
    if covariance:
        by_cluster = sparse.csr_array((scores, (part_group, part_cluster)))
        placebos = _placebo_errors(imputation, rows, group, shares)[0]
        matrix = shifts.T @ shifts + _scaled((by_cluster @ by_cluster.T).toarray(), excess)
        matrix += _scaled(placebos @ placebos.T, floor)
    return Averages(estimate, variance, df, np.bincount(group), n_clusters, matrix)


def pretrend_test(imputation: Imputation, leads: Array) -> tuple[float, float, int, float]:
    """Test that the placebo errors have mean zero, in up to three ranges of ``leads`` (m,).

    ``leads`` is minus the event time. Returns F, its p-value and both degrees of freedom.
    """
    before = ~imputation.treated & (leads > 0)
    if not before.any():
        raise PanelDataError(
            "There are too few periods before treatment to hold any out for a test of pre-trends."
        )
    # The ranges have about equal numbers of rows.
    lead = renumber(leads[before])
    counts = np.bincount(lead)
    middles = (counts.cumsum() - counts / 2) / counts.sum()
    groups = np.full(len(leads), -1)
    for bins in range(_PRETREND_BINS, 0, -1):
        groups[before] = renumber((bins * middles).astype(int))[lead]
        found = average(imputation, groups, covariance=True)
        q = len(found.estimate)
        df = float(stats.hmean(found.df)) - q + 1  # Hotelling's, for an estimated covariance
        if df >= q:
            break
    assert found.covariance is not None
    wald = found.estimate @ scaled_inverse(found.covariance, 1e-10) @ found.estimate
    statistic = float(wald * df / (q * (df + q - 1)))
    return statistic, float(stats.f.sf(statistic, q, df)), q, df


def _pairs(first: Array, second: Array) -> tuple[Array, Array, Array]:
    """Number the distinct pairs of two codes. Return each row's pair, and each pair's codes."""
    size = int(second.max()) + 1
    keys, pair = np.unique(first.astype(np.int64) * size + second, return_inverse=True)
    return pair, keys // size, keys % size


def _scaled(matrix: Array, variances: Array) -> Array:
    """Keep a (G, G) matrix's correlations, and give it these variances."""
    scale = np.sqrt(divide(variances, matrix.diagonal()))
    return matrix * np.outer(scale, scale)


def _placebo_variance(
    imputation: Imputation, rows: Array, group: Array, shares: Array, wanted: Array
) -> tuple[Array, Array]:
    """Return the (G,) variances that controls would have in the treated rows' place, and their df.

    A variance is the sum of each entity's mean square and, where a cluster has several treated
    entities, of the mean products of two entities in one cluster. Groups whose rows are not
    ``wanted``, or that have no placebo, get zero, with infinite degrees of freedom.
    """
    n_groups = group.max() + 1
    if not wanted.any() or not imputation.placebos.size:
        return np.zeros(n_groups), np.full(n_groups, np.inf)
    rows, group = rows[wanted], group[wanted]
    shares = shares[wanted] * _noisiness(imputation)[rows]
    cluster = renumber(imputation.placebo_cluster)

    def moments(codes: Array) -> Array:
        """Return (3, G) sums over the units in ``codes``: mean squares, mean products, counts."""
        unit, unit_group, _ = _pairs(group, codes[rows])
        order = np.argsort(unit, kind="stable")
        size = max(_BLOCK_ENTRIES // len(cluster), 1)
        found = []
        for block in np.split(
            order, np.searchsorted(unit[order], np.arange(size, len(unit_group), size))
        ):
            at = unit[block] - unit[block[0]]
            errors, overlap = _placebo_errors(imputation, rows[block], at, shares[block])
            sums, totals = sum_by(cluster, errors.T), sum_by(cluster, overlap.T)
            squares, weight = (errors**2).sum(axis=1), (overlap**2).sum(axis=1)
            pairs = (totals**2).sum(axis=0) - weight
            products = divide((sums**2).sum(axis=0) - squares, pairs * (pairs > 1e-9))
            found.append([divide(squares, weight), products, np.count_nonzero(totals, axis=0)])
        squares, products, counts = np.concatenate(found, axis=1)
        fewest = np.full(n_groups, np.inf)
        np.minimum.at(fewest, unit_group[counts > 0], counts[counts > 0])
        return np.array(
            [*(np.bincount(unit_group, v, n_groups) for v in (squares, products)), fewest]
        )

    variance, products, df = moments(imputation.entity)
    if cluster.max() + 1 < len(cluster):
        variance += np.maximum(moments(imputation.cluster)[1] - products, 0)
    return variance, df


def _noisiness(imputation: Imputation) -> Array:
    """Return (m,) factors, of one or more, by which a row's noise exceeds the controls'.

    They compare the changes in placebo errors from one period to the next. Placebo rows keep a
    factor of one, or a pre-trend would hide itself.
    """
    before = ~imputation.treated
    if not before.any():
        return np.ones(len(before))
    cell, entity, time = _pairs(imputation.entity[before], imputation.time[before])
    weights, cohort = imputation.weights[before], np.empty_like(time)
    cohort[cell] = imputation.cohort[before]
    errors = np.bincount(cell, weights * imputation.errors[before]) / np.bincount(cell, weights)
    squares = np.diff(imputation.placebos) ** 2
    typical = divide(np.nansum(squares, axis=1), (~np.isnan(squares)).sum(axis=1))
    first = np.flatnonzero((np.diff(entity) == 0) & (np.diff(time) == 1))
    expected = typical[cohort[first], time[first]]
    own, usual, n = (
        np.bincount(entity[first], values * (expected > 0), imputation.entity.max() + 1)
        for values in (np.diff(errors)[first] ** 2, expected, 1)
    )
    ratio = (_PRIOR_CHANGES + n * divide(own, usual)) / (_PRIOR_CHANGES + n)
    return np.where(before, 1, np.sqrt(np.maximum(ratio, 1))[imputation.entity])


def _placebo_errors(
    imputation: Imputation, rows: Array, unit: Array, shares: Array
) -> tuple[Array, Array]:
    """Sum each of P placebos' errors over the rows of U units.

    Returns the (U, P) weighted sums, and the share of each unit's weight that they cover.
    """
    n_cohorts, n_placebos, n_periods = imputation.placebos.shape
    if not n_placebos:
        return np.zeros((unit.max() + 1, 0)), np.zeros((unit.max() + 1, 0))
    cell = imputation.cohort[rows] * n_periods + imputation.time[rows]
    weights = sparse.csr_array((shares, (unit, cell)), (unit.max() + 1, n_cohorts * n_periods))
    errors = imputation.placebos.swapaxes(1, 2).reshape(-1, n_placebos)
    overlap = weights @ (1.0 - np.isnan(errors)) / np.bincount(unit, shares)[:, None]
    counted = overlap >= _LEAST_OVERLAP * overlap.max(axis=1, keepdims=True)
    return weights @ np.nan_to_num(errors) * counted, overlap * counted
