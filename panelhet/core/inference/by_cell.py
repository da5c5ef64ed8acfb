"""Covariances whose units are observations, or clusters that cut through entities and periods.

The influence weights that these functions are given are by observation.
"""

from collections.abc import Iterable

import numpy as np

from panelhet.core.arrays import Array, divide, flip, inner, sum_of_squares, weigh
from panelhet.core.estimate import Estimate
from panelhet.core.inference.covariance import Clusters, Covariance, term_df
from panelhet.core.inference.within_cells import absorbed_inflation
from panelhet.core.regression import regress
from panelhet.core.sample import Sample

# Clusters that share one probe of the operators. Those of different colours are told apart exactly.
_COLOURS, _FEWEST_COLOURS, _PROBED_CELLS = 64, 4, 2**23


def share_left(fit: Estimate) -> Array:
    """Return 1 − h for the effects alone, where variances are inverse to the weights."""
    gains = fit.operators.leverage_gain() * fit.operators.flipped().leverage_gain()
    return fit.observations.share_left(divide(1.0, gains**2) / fit.inflation(sum(fit.n_absorbed)))


def _regressor_leverage(fit: Estimate) -> Array:
    return np.einsum("kn,kn->n", fit.observed_influence(), fit.observations.values(fit.regressors))


def _gain(share: Array) -> Array:
    """Return 1/√share, or one where a cell is fitted exactly."""
    return 1 / np.sqrt(np.where(share > 1e-9, share, 1.0))


def nonrobust(fit: Estimate, influence: Array) -> Covariance:
    """Take errors to be independent, with variances inversely proportional to the weights."""
    fit.operators.flipped()  # refused by an estimator whose errors are not those of cells
    variance = sum_of_squares(fit.resid, fit.weights) / (fit.noise_trace - len(fit.params))
    weights = fit.observations.weights
    scaled = influence if weights is None else divide(influence, weights)
    return Covariance(variance * inner(scaled, influence), fit.df_resid)


def _combined(influence: Array, contrasts: Array | None) -> Iterable[Array]:
    """Yield the (n,) influence weights of each term, or else of each contrast."""
    return influence if contrasts is None else (row @ influence for row in contrasts)


def robust(
    fit: Estimate, influence: Array, small_sample: bool = False, contrasts: Array | None = None
) -> Covariance:
    """White's sandwich, with each residual scaled up by what the fit takes from it."""
    resid = fit.observations.values(fit.resid)
    if not small_sample:
        scores = influence * (resid * _gain(share_left(fit)))
        return Covariance(inner(scores, scores), fit.df_resid)
    operators = fit.operators
    share = operators.noise_variance() * operators.flipped().noise_variance()
    share = fit.observations.share_left(np.maximum(share / fit.inflation(sum(fit.n_absorbed)), 0))
    left = share - _regressor_leverage(fit)
    left = np.where(np.abs(left) > 1e-9, np.maximum(left, 0.02 * share), 0)
    scores = influence * (resid * _gain(left))
    # A projection's squared correlations with one cell add up to 1 / (1 − h).
    correlations = np.maximum(_gain(left) ** 2, 1)
    squares = ((own / np.abs(own).max()) ** 2 for own in _combined(influence, contrasts))
    df = term_df(np.array([s.sum() ** 2 / (s**2 @ correlations) for s in squares]), fit.df_resid)
    return Covariance(inner(scores, scores), fit.df_resid, df_terms=df)


def white(fit: Estimate, influence: Array, kind: int, share: Array) -> Covariance:
    """MacKinnon and White's HC0 to HC3. ``share`` is 1 − h for all but the regressors."""
    resid = fit.observations.values(fit.resid)
    if kind == 1:
        resid = resid * np.sqrt(len(resid) / (fit.noise_trace - len(fit.params)))
    elif kind > 1:
        gain = _gain(share - _regressor_leverage(fit))
        # Differences from neighbours have more than the errors' variance, and no second gain.
        resid = resid * gain * np.maximum(gain, 1) ** (kind - 2)
    scores = influence * resid
    return Covariance(inner(scores, scores), fit.df_resid)


def freeman_weidner(fit: Estimate, sample: Sample, paper_df: int) -> Covariance:
    """White's sandwich on the transformed regressors, times observations over ``paper_df``."""
    rows = fit.observations
    resid, regressors = rows.values(fit.resid), rows.values(fit.regressors)
    transformed = Sample(rows.index, resid, regressors, rows.weights, sample.names)
    ols = regress(transformed, np.zeros(len(fit.params)), "")
    scores = ols.apply_inverse(regressors * weigh(resid, rows.weights))
    return Covariance(inner(scores, scores) * len(rows) / paper_df, fit.df_resid)


def cell_clustered(
    fit: Estimate,
    influence: Array,
    clusters: Clusters,
    small_sample: bool,
    contrasts: Array | None = None,
) -> Covariance:
    """Sum outer products of scores, scaled to be unbiased under white noise."""

    def totals(values: Array) -> Array:
        return clusters.totals(values.T)

    scores = totals(influence * fit.observations.values(fit.resid))
    shares = np.column_stack([_shares_kept(fit, term, clusters) for term in influence])
    most, df = clusters.count - 1, None
    if small_sample:
        leverage = totals(influence * fit.observations.values(fit.regressors)) / shares
        scores = scores * _gain(np.maximum(1 - leverage, 0.02))
        found = []
        for k, own in enumerate(_combined(influence, contrasts)):
            kept = shares[:, k] if contrasts is None else _shares_kept(fit, own, clusters)
            parts = totals(own[None] ** 2)[:, 0] / (own @ own)
            found.append(1 / (parts**2 / np.minimum(kept, 1)).sum())
        df = term_df(np.array(found), most)
    inflation = fit.inflation(fit.n_absorbed.crossing) * absorbed_inflation(fit, clusters)
    scores = scores / np.sqrt(shares / inflation)
    return Covariance(scores.T @ scores, most, (clusters.count,), df_terms=df)


def _shares_kept(fit: Estimate, weights: Array, clusters: Clusters) -> Array:
    """Return ‖A'W_c B‖² / ‖W_c‖²: what the residuals keep of the variance of each cluster's score.

    Many clusters share one ratio. Those of one colour are then probed together, with random signs
    so that their overlaps cancel.
    """
    affordable = max(_FEWEST_COLOURS, _PROBED_CELLS // max(fit.index.n_cells, len(weights)))
    n_colours = min(clusters.count, _COLOURS, affordable)
    sizes = clusters.totals(weights.reshape(-1, 1) ** 2)[:, 0]
    ranks = np.argsort(np.argsort(sizes, kind="stable"))
    signs = np.random.default_rng(0).choice([-1.0, 1.0], len(sizes))[ranks]
    signed, colours = weights * signs[clusters.codes], (ranks % n_colours)[clusters.codes]
    by_period, kept = fit.operators.flipped(), np.empty(n_colours)
    for colour in range(n_colours):
        own = signed * (colours == colour)
        of_cells = fit.observations.totals(own)
        probe = fit.operators.apply(fit.index.to_grid(of_cells), transposed=True)
        probe = flip(by_period.apply(flip(probe), transposed=True))
        if (rows := fit.shared_cells) is not None:  # the deviations keep all that they have
            probe = own + rows.shares() * rows.spread(fit.index.from_grid(probe) - of_cells)
        kept[colour] = (probe**2).sum()
    shares = divide(kept[ranks], sizes) if n_colours == len(sizes) else kept.sum() / sizes.sum()
    return np.broadcast_to(np.maximum(shares, 0.02), sizes.shape)
