"""Bell and McCaffrey's allowance for the regressors, and Satterthwaite's degrees of freedom.

A cluster's score is ⟨v, U⟩ over its cells, where U = A(ε − X̃·⟨W, ε⟩) is the residual and v the
influence weights, already adjusted for A. If the errors are white with equal variances, the scores
of clusters c and d have the covariance

    v_c' AA' v_d − a_c b_d' − b_c a_d' + a_c a_d',   a_c = ⟨v_c, X̃⟩,   b_c = ⟨v_c, AW⟩,

in units where W is orthonormal. That working model only shapes the correction: the variance that is
reported still comes from the scores themselves. Where cells have several observations, these
have errors of the same variance as the one that they share.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import sparse

from panelhet.core.arrays import Array, divide, flip, inner
from panelhet.core.estimate import Operators
from panelhet.core.inference.covariance import Clusters
from panelhet.core.inference.within_cells import WithinCells

# Other clusters, unless their leverage is this high, get the correction's first-order term.
_EXACT_CLUSTERS, _HIGH_LEVERAGE = 200, 0.05
# The covariances of the weightiest clusters with all others stand for those of the rest.
_PAIRS, _FEWEST_UNITS = 2**16, 16
_CLUSTER_CELLS, _FEWEST_CLUSTERS = 2**20, 6


@dataclass(frozen=True, eq=False)
class Scores:
    """A fit as one side sees it. The arrays are (K, n)."""

    operators: Operators
    clusters: Clusters
    influence: Array  # of the reported estimate
    adjusted: Array  # v
    own_influence: Array  # W, of the estimate that left the residuals
    regressors: Array
    least_share: float  # where A is approximate, the least that is believed to be left of a score
    within: WithinCells


def allow_for_regressors(
    parts: Scores, scores: Array, contrasts: Array | None = None
) -> tuple[Array, Array]:
    """Return scores whose outer products are unbiased, and degrees of freedom.

    Those are each term's, or else those of the (m, K) ``contrasts``.
    """
    clusters, index, within = parts.clusters, parts.operators.index, parts.within
    root = _cholesky(inner(parts.own_influence, parts.own_influence) + within.gram)
    whiten = np.linalg.inv(root)
    n_terms, target = len(root), clusters.totals(index.cross_products(*2 * [parts.influence]))
    if within.target is not None:
        target += within.target
    gains, ab = _first_order(parts, root, whiten)
    leverage = np.abs(2 * (np.trace(gains, axis1=1, axis2=2) - n_terms))
    exact = _highest(leverage, max(_EXACT_CLUSTERS, int((leverage > _HIGH_LEVERAGE).sum())))
    white, (a, b) = whiten @ target[exact] @ whiten.T, np.split(whiten @ ab[exact], 2, axis=2)
    half = a @ flip(a / 2 - b)
    gains[exact] = root @ _gains(white, white + half + flip(half), parts.least_share) @ whiten
    df = []
    # K contrasts at a time take no more memory than the terms do.
    for first in range(0, n_terms if contrasts is None else len(contrasts), n_terms):
        chosen = np.eye(n_terms) if contrasts is None else contrasts[first : first + n_terms]
        own = gains if contrasts is None else chosen @ gains
        most = _effective_clusters(target, chosen)
        plain = np.einsum("ckl,ckl->kc", own @ target, own)
        weights = index.mix(own if clusters.coarse is None else own[clusters.codes], parts.adjusted)
        by_term = np.empty((len(chosen), len(ab), 2 * n_terms))
        np.matmul(own, ab, out=by_term.swapaxes(0, 1))
        found = [_satterthwaite(parts, *term) for term in zip(weights, plain, by_term, strict=True)]
        df += list(np.minimum(found, most))
    return np.einsum("ckl,cl->ck", gains, scores), np.array(df)


def _first_order(parts: Scores, root: Array, whiten: Array) -> tuple[Array, Array]:
    """Return for each cluster J = I + a/2, and a beside b, with columns for an orthonormal W."""
    operators, totals, n_terms = parts.operators, parts.clusters.totals, len(root)
    moved = np.stack([operators.apply_by_row(term) for term in parts.own_influence])
    b = totals(operators.index.cross_products(parts.adjusted, moved))
    del moved  # as large as the regressors
    a = totals(operators.index.cross_products(parts.adjusted, parts.regressors))
    if parts.within.target is not None:
        a, b = a + parts.within.on_regressors, b + parts.within.on_influence
    ab = np.hstack([a.reshape(-1, n_terms) @ root, b.reshape(-1, n_terms) @ whiten.T])
    return np.eye(n_terms) + a / 2, ab.reshape(len(a), n_terms, -1)


def _effective_clusters(target: Array, contrasts: Array) -> Array:
    """Count the equal clusters that would share each contrast's variance as evenly.

    That bounds Satterthwaite's figure wherever the scores are unbiased. A cluster that fixes a
    coefficient alone, as one treated entity does, has no score, and only this bound sees it.
    """
    variances = np.einsum("ckl,kl->ck", contrasts @ target, contrasts)
    return divide(1.0, (divide(variances, variances.sum(axis=0)) ** 2).sum(axis=0))


def _cholesky(matrix: Array) -> Array:
    sizes = np.sqrt(np.diag(matrix))[:, None]
    return sizes * np.linalg.cholesky(matrix / sizes / sizes.T + 1e-13 * np.eye(len(matrix)))


def _highest(values: Array, count: int) -> Array:
    if count >= len(values):
        return np.arange(len(values))
    return np.argpartition(values, -count)[-count:]


def _gains(target: Array, actual: Array, least_share: float) -> Array:
    """Return J with J·actual·J' = target, which for a projection is (I − H_cc)^(−1/2)."""
    values, vectors = np.linalg.eigh(target)
    sizes = np.sqrt(values * (values > 1e-12 * np.abs(values).max()))[:, None, :]
    inverse_root = vectors * divide(1.0, sizes)
    shares, axes = np.linalg.eigh(flip(inverse_root) @ actual @ inverse_root)
    # A cluster that fixes a coefficient on its own has no residual to scale up.
    shares = np.where(np.abs(shares) > 1e-9, np.maximum(shares, least_share), 1.0)
    more = ((vectors * sizes) @ axes * (shares**-0.5 - 1)[:, None, :]) @ flip(inverse_root @ axes)
    return np.eye(target.shape[1]) + more


def _satterthwaite(parts: Scores, weights: Array, plain: Array, ab: Array) -> float:
    """Return (Σ_c P_cc)² / Σ_cd P_cd², for the covariances P of one term's corrected scores.

    ``plain`` is what P_cc would be without regressors, and ``ab`` has a_c beside b_c.
    """
    clusters, operators, index = parts.clusters, parts.operators, parts.operators.index
    a, b = np.hsplit(ab, 2)
    variances = np.maximum(plain + np.einsum("cl,cl->c", a, a - 2 * b), 0)
    if (total := variances.sum()) <= 0:
        return 1.0
    if clusters.coarse is None:
        heavy = _highest(variances, max(_FEWEST_UNITS, _PAIRS // index.shape[0]))
        rows = _between_units(operators, index.matrix(weights), heavy)
    else:
        heavy = _highest(variances, max(_FEWEST_CLUSTERS, _CLUSTER_CELLS // index.n_cells))
        spread = (operators.apply_gram(weights * index.spread(clusters.codes == c)) for c in heavy)
        rows = clusters.totals(np.column_stack([index.sums(weights, own) for own in spread]))
    rows += ab @ np.hstack([a[heavy] - b[heavy], -a[heavy]]).T
    rows[heavy, np.arange(len(heavy))] = 0
    shares = variances / total
    rows /= total
    return float(1 / (shares @ shares) / (1 + np.vdot(rows, rows) / (shares[heavy] ** 2).sum()))


def _between_units(operators: Operators, weights: Array, heavy: Array) -> Array:
    """Return v_c' AA' v_d for every unit c and each ``heavy`` d, given v as an N by T matrix."""
    blocks, picked = operators.period_blocks, weights[heavy].T
    picked = picked.toarray() if sparse.issparse(picked) else picked  # type: ignore[attr-defined]
    chosen = np.zeros((weights.shape[0], len(blocks), len(heavy)))
    inside = np.zeros((len(picked), *chosen.shape[1:]))
    for k, periods in enumerate(blocks):
        chosen[heavy, k, np.arange(len(heavy))], inside[periods, k] = 1, picked[periods]
    rows = operators.apply(operators.apply(chosen.reshape(len(chosen), -1), transposed=True))
    rows *= weights @ inside.reshape(len(inside), -1)
    return reduce(np.add, np.hsplit(rows, len(blocks)))
