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

import numpy as np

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
    moved = np.stack([parts.operators.apply_by_row(term) for term in parts.own_influence])

    def whitened(left: Array, right: Array, in_cells: Array) -> Array:
        return whiten @ (clusters.totals(index.cross_products(left, right)) + in_cells)

    target = whitened(parts.influence, parts.influence, within.target) @ whiten.T
    a = whitened(parts.adjusted, parts.regressors, within.on_regressors) @ root
    b = whitened(parts.adjusted, moved, within.on_influence) @ whiten.T
    del moved  # as large as the regressors
    half = a @ flip(a / 2 - b)
    actual = target + half + flip(half)
    gains = np.eye(len(root)) + a / 2
    leverage = np.abs(np.trace(a, axis1=1, axis2=2))
    exact = _highest(leverage, max(_EXACT_CLUSTERS, int((leverage > _HIGH_LEVERAGE).sum())))
    gains[exact] = _gains(target[exact], actual[exact], parts.least_share)
    gains = root @ gains
    df = []
    # K contrasts at a time take no more memory than the terms do.
    for first in range(0, len(root) if contrasts is None else len(contrasts), len(root)):
        chosen = np.eye(len(root)) if contrasts is None else contrasts[first : first + len(root)]
        own = gains if contrasts is None else chosen @ gains
        variances = np.maximum(((own @ actual) * own).sum(axis=2), 0)
        own_a, own_b, own = own @ a, own @ b, own @ whiten
        weights = index.mix(own if clusters.coarse is None else own[clusters.codes], parts.adjusted)
        most = _effective_clusters(target, chosen @ root)
        df += [
            min(_satterthwaite(parts, row, variances[:, k], own_a[:, k], own_b[:, k]), most[k])
            for k, row in enumerate(weights)
        ]
    return np.einsum("ckl,cl->ck", gains @ whiten, scores), np.array(df)


def _effective_clusters(target: Array, contrasts: Array) -> Array:
    """Count the equal clusters that would share each contrast's variance as evenly.

    That bounds Satterthwaite's figure wherever the scores are unbiased. A cluster that fixes a
    coefficient alone, as one treated entity does, has no score, and only this bound sees it.
    """
    variances = ((contrasts @ target) * contrasts).sum(axis=2)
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


def _satterthwaite(parts: Scores, weights: Array, variances: Array, a: Array, b: Array) -> float:
    """Return (Σ_c P_cc)² / Σ_cd P_cd², for the covariances P of one term's corrected scores."""
    clusters, total = parts.clusters, variances.sum()
    if total <= 0:
        return 1.0
    operators, index = parts.operators, parts.operators.index
    if clusters.coarse is None:
        heavy = _highest(variances, max(_FEWEST_UNITS, _PAIRS // index.shape[0]))
        chosen, weights = 1.0 * (np.arange(index.shape[0])[:, None] == heavy), index.matrix(weights)
        blocks, picked = operators.period_blocks, weights.T @ chosen
        rows = np.zeros_like(chosen)
        noise = operators.apply(operators.apply(np.tile(chosen, len(blocks)), transposed=True))
        for periods, covariances in zip(blocks, np.hsplit(noise, len(blocks)), strict=True):
            inside = np.zeros_like(picked)
            inside[periods] = picked[periods]
            rows += covariances * (weights @ inside)
    else:
        heavy = _highest(variances, max(_FEWEST_CLUSTERS, _CLUSTER_CELLS // index.n_cells))
        spread = (operators.apply_gram(weights * index.spread(clusters.codes == c)) for c in heavy)
        rows = clusters.totals(np.column_stack([index.sums(weights, own) for own in spread]))
    rows += np.hstack([a, b]) @ np.hstack([a[heavy] - b[heavy], -a[heavy]]).T
    rows[heavy, np.arange(len(heavy))] = 0
    shares = variances / total
    between = ((rows / total) ** 2).sum() / (shares[heavy] ** 2).sum()
    return float(1 / (shares**2).sum() / (1 + between))
