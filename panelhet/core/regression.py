"""OLS and two-stage least squares on a transformed sample, with checks of identification."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from panelhet.core.absorbed import Absorbed
from panelhet.core.arrays import Array, combine, inner, sum_of_squares, triangular_root, weigh
from panelhet.core.effects.additive import projection
from panelhet.core.effects.sides import all_terms
from panelhet.core.effects.sparse_effects import SparseEffects
from panelhet.core.estimate import NONE_ABSORBED, AbsorbedCounts, Estimate, Operators
from panelhet.core.identification import orthonormal_basis, rounding_errors, spreads_of
from panelhet.core.sample import Sample, shared
from panelhet.exceptions import PanelDataError

# With less of a term's norm left, no instrument could move it, and none is to blame.
_FAINT = 1e-3
_INSTRUMENT_REMEDY = "An instrument must vary beyond them. Use another one."
_EFFECT_NAMES = {
    "twoway": "the entity and time effects",
    "entity": "the entity effects",
    "time": "the time effects",
    "none": "",
}


@dataclass(frozen=True, eq=False)
class Regression:
    """Coefficients, and a K by K ``basis`` for which basis'X is orthonormal."""

    params: Array
    basis: Array

    def apply_inverse(self, variables: Array) -> Array:
        """Multiply a (K, n) array by the inverse of X'X."""
        return combine(self.basis @ self.basis.T, variables)


def canonical_rotation(white: Array, resid: Array, weights: Array | None) -> Array:
    """Return the K by K rotation that takes any orthonormal (K, n) basis of a span to the same one.

    Up to signs, it is that in which the terms stay orthogonal if rows weigh as ``resid`` squared.
    A step that treats each term on its own then does not depend on how the model is written.
    """
    if len(white) < 2:
        return np.eye(len(white))
    scores = white * resid
    return np.linalg.eigh(inner(weigh(scores, weights), scores))[1]


def scaled_inverse(gram: Array, rcond: float = 1e-15) -> Array:
    """Invert in any units, leaving out a combination of terms that is not identified."""
    norms = np.sqrt(np.diag(gram)) + 1e-150
    scale = np.outer(norms, norms)
    return np.linalg.pinv(gram / scale, rcond, hermitian=True) / scale


def regress(
    sample: Sample, norms: Array, absorber: str, remedy: str = "Remove it from the model."
) -> Regression:
    """Regress y on x, from which ``absorber`` was removed. Before, x had these ``norms``."""
    weight = sample.nobs if sample.weights is None else sample.weights.sum()
    sample = sample.pooled()
    scaled = sample.x if sample.weights is None else sample.x * np.sqrt(sample.weights)
    root = triangular_root(scaled.T)
    rounding = rounding_errors(sample.rounding, sample.names, weight)
    basis = orthonormal_basis(root, norms, rounding, sample.names, absorber, remedy)
    moments = inner(sample.x, weigh(sample.y, sample.weights)[None])[:, 0]
    return Regression(basis @ (basis.T @ moments), basis)


@dataclass(frozen=True, eq=False)
class Within:
    """A panel without its additive effects, which use ``rank`` parameters, and OLS on it."""

    sample: Sample
    rank: int
    ols: Regression
    norms: Array


@shared
def within(sample: Sample, effects: str) -> Within:
    """Remove additive effects, and refuse an outcome or a term that they absorb."""
    remove, rank, _ = projection(sample, effects)
    transformed = sample.mapped(remove)
    if sample.absorbed_in_cells:
        transformed = without_terms(sample, all_terms(sample, effects), rank)
    absorber = " and ".join(
        filter(None, [_EFFECT_NAMES[effects], "the absorbed terms" * sample.absorbs])
    )
    before, after = sample.pooled(), transformed.pooled()
    if sum_of_squares(after.y, after.weights) <= 1e-26 * sum_of_squares(before.y, before.weights):
        raise PanelDataError(
            f"The outcome has no variation{f' beyond {absorber}' if absorber else ''}, so there "
            "is nothing to explain. Check the outcome, and the entity and time columns."
        )
    ols = regress(transformed, _spreads(sample), absorber)
    if sample.instruments is not None:
        norms = _spreads(sample.on_exogenous())
        regress(transformed.on_exogenous(), norms, absorber, _INSTRUMENT_REMEDY)
    return Within(transformed, rank, ols, np.sqrt(sum_of_squares(after.x, after.weights)))


def without_terms(sample: Sample, terms: list[Absorbed], rank: int) -> Sample:
    """Remove terms of the cells, which have this rank, together with those that vary in cells."""
    rows = sample.by_observation()
    effects = SparseEffects(sample.observations.terms(terms), rows.index, rows.row_weights)
    left = rows.collapsed(effects.remove(rows.stacked()))
    assert left.shared_cells is not None
    counted = replace(
        left.shared_cells, n_absorbed=effects.rank - rank, count_is_exact=effects.rank_is_exact
    )
    return replace(left, shared_cells=counted)


def _spreads(sample: Sample) -> Array:
    between = spreads_of(sample.x, sample.weights)
    if sample.deviations is None:
        return between
    return np.hypot(between, np.linalg.norm(sample.deviations[1 : 1 + len(sample.x)], axis=1))


@dataclass(frozen=True, eq=False)
class Transformation:
    """What was removed from a sample, in the terms of `Estimate`, and how errors name it.

    Unless it was a projection, it has an ``adjoint``.
    """

    operators: Operators
    df_after_effects: int
    absorber: str
    remedy: str = "Remove it from the model."
    adjoint: Callable[[Array], Array] = lambda values: values
    n_unused: int = 0
    n_absorbed: AbsorbedCounts = NONE_ABSORBED
    df_is_exact: bool = True


def linear_estimate(levels: Sample, transformed: Sample, how: Transformation) -> Estimate:
    """Regress on ``transformed``, with its weights. ``levels`` lacks only additive effects."""
    rows, n = transformed.observations, transformed.nobs
    levels = replace(
        levels, shared_cells=transformed.shared_cells, deviations=transformed.deviations
    )
    before, after = levels.pooled(), transformed.pooled()
    norms = np.sqrt(sum_of_squares(before.x, after.weights))
    ols, stages = regress(transformed, norms, how.absorber, how.remedy), []
    if transformed.instruments is None:
        params, influence = ols.params, how.adjoint(weigh(transformed.x, transformed.weights))
        if transformed.shared_cells is not None:  # no transformation touches the deviations
            influence = np.hstack([influence, after.x[:, n:]])
        influence = ols.apply_inverse(influence)
    else:
        stages = [
            linear_estimate(
                levels.on_exogenous(before.x[k]), transformed.on_exogenous(after.x[k]), how
            )
            for k in transformed.instruments.endogenous
        ]
        params, mixing = _second_stage(after, norms, how.absorber)
        influence = combine(mixing, stages[0].influence)
    return Estimate(
        params,
        influence,
        after.x,
        after.y_minus_xb(params),
        before.y_minus_xb(params),
        how.operators,
        how.df_after_effects + rows.df,
        noise_trace=how.df_after_effects + rows.df,
        shared_cells=transformed.shared_cells,
        n_absorbed=how.n_absorbed,
        df_is_exact=how.df_is_exact,
        n_unused=how.n_unused,
        first_stages=tuple(stages),
    )


def two_stage_params(sample: Sample) -> Array:
    sample = sample.pooled()
    return _second_stage(sample, np.sqrt(sum_of_squares(sample.x, sample.weights)), "")[0]


def _second_stage(sample: Sample, norms: Array, absorber: str) -> tuple[Array, Array]:
    """Return the coefficients, and how they combine those of the outcome on the exogenous terms."""
    reduced = sample.on_exogenous()
    basis = regress(reduced, np.zeros(len(reduced.x)), "").basis
    products = inner(weigh(sample.x, sample.weights), reduced.x)
    fitted = replace(sample, x=combine(products @ basis @ basis.T, reduced.x))
    remedy = "Each instrumented term needs an instrument of its own that moves it."
    if absorber and (sum_of_squares(sample.x, sample.weights) < (_FAINT * norms) ** 2).any():
        remedy = "Use fewer factors, or an estimator that leaves more of its variation."
    else:
        absorber = "the first stage's residual"
    second = regress(fitted, norms, absorber, remedy)
    return second.params, second.basis @ (second.basis.T @ products)
