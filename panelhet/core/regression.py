"""Weighted least squares on transformed regressors, with checks that each term is identified."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from panelhet.core.arrays import Array, combine, inner, sum_of_squares, weigh
from panelhet.core.effects.additive import projection
from panelhet.core.identification import check_identified
from panelhet.core.sample import Sample, shared
from panelhet.exceptions import PanelDataError

# A term with less than this share of its norm left holds rounding error, not information.
_ABSORBED = 1e-7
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


def triangular_root(matrix: Array) -> Array:
    """Return an upper triangular R with R'R = matrix'matrix."""
    gram = matrix.T @ matrix
    try:
        root = np.linalg.cholesky(gram).T
        if (np.diag(root) ** 2 > 1e-6 * np.diag(gram)).all():
            return root
    except np.linalg.LinAlgError:
        pass
    # Cross-products square the condition number; the slower QR does not.
    upper = np.asarray(np.linalg.qr(matrix, mode="r"))
    return np.pad(upper, ((0, matrix.shape[1] - len(upper)), (0, 0)))


def canonical_rotation(white: Array, resid: Array, weights: Array | None) -> Array:
    """Return the K by K rotation that takes any orthonormal (K, n) basis of a span to the same one.

    It is that, up to signs, in which the terms stay orthogonal when rows weigh as ``resid`` squared.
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
    scaled = sample.x if sample.weights is None else sample.x * np.sqrt(sample.weights)
    root = triangular_root(scaled.T)
    check_identified(root, _ABSORBED * norms, sample.names, absorber, remedy)
    basis = linalg.solve_triangular(root, np.eye(len(root)), check_finite=False)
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
    remove, rank = projection(sample, effects)
    transformed = sample.mapped(remove)
    absorber = " and ".join(
        filter(None, [_EFFECT_NAMES[effects], "the absorbed terms" * bool(sample.absorbed)])
    )
    if sum_of_squares(transformed.y, sample.weights) <= 1e-26 * sum_of_squares(
        sample.y, sample.weights
    ):
        raise PanelDataError(
            f"The outcome has no variation{f' beyond {absorber}' if absorber else ''}, so there "
            "is nothing to explain. Check the outcome, and the entity and time columns."
        )
    ols = regress(transformed, _spread(sample), absorber)
    if sample.instruments is not None:
        norms = _spread(sample.on_exogenous(sample.y))
        regress(transformed.on_exogenous(sample.y), norms, absorber, _INSTRUMENT_REMEDY)
    return Within(transformed, rank, ols, np.sqrt(sum_of_squares(transformed.x, sample.weights)))


def _spread(sample: Sample) -> Array:
    """Norms about the mean, so that an offset is harmless, with a floor for constant terms."""
    squares = sum_of_squares(sample.x, sample.weights)
    total = sample.nobs if sample.weights is None else sample.weights.sum()
    centred = squares - weigh(sample.x, sample.weights).sum(axis=1) ** 2 / total
    return np.sqrt(np.maximum(centred, 1e-12 * squares))
