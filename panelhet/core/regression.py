"""Weighted least squares on transformed regressors, with checks that each term is identified."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from panelhet.core.arrays import Array, combine, inner, sum_of_squares, weigh
from panelhet.core.effects.additive import remove_effects
from panelhet.core.grid import Grid, shared
from panelhet.core.identification import check_identified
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

    def apply_inverse(self, panels: Array) -> Array:
        """Multiply a stack of K panels by the inverse of X'X."""
        return combine(self.basis @ self.basis.T, panels)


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


def scaled_inverse(gram: Array, rcond: float = 1e-15) -> Array:
    """Invert in any units, leaving out a combination of terms that is not identified."""
    norms = np.sqrt(np.diag(gram)) + 1e-150
    scale = np.outer(norms, norms)
    return np.linalg.pinv(gram / scale, rcond, hermitian=True) / scale


def regress(
    grid: Grid, norms: Array, absorber: str, remedy: str = "Remove it from the model."
) -> Regression:
    """Regress y on x, from which ``absorber`` was removed. Before, x had these ``norms``."""
    scaled = grid.x if grid.weights is None else grid.x * np.sqrt(grid.weights)
    root = triangular_root(scaled.reshape(len(scaled), -1).T)
    check_identified(root, _ABSORBED * norms, grid.names, absorber, remedy)
    basis = linalg.solve_triangular(root, np.eye(len(root)), check_finite=False)
    moments = inner(grid.x, weigh(grid.y, grid.weights)[None])[:, 0]
    return Regression(basis @ (basis.T @ moments), basis)


@dataclass(frozen=True, eq=False)
class Within:
    """A panel without its additive effects, which use ``rank`` parameters, and OLS on it."""

    grid: Grid
    rank: int
    ols: Regression
    norms: Array


@shared
def within(grid: Grid, effects: str) -> Within:
    """Remove additive effects, and refuse an outcome or a term that they absorb."""
    transformed, rank = remove_effects(grid, effects)
    absorber = " and ".join(
        filter(None, [_EFFECT_NAMES[effects], "the absorbed terms" * bool(grid.absorbed)])
    )
    if sum_of_squares(transformed.y, grid.weights) <= 1e-26 * sum_of_squares(grid.y, grid.weights):
        raise PanelDataError(
            f"The outcome has no variation{f' beyond {absorber}' if absorber else ''}, so there "
            "is nothing to explain. Check the outcome, and the entity and time columns."
        )
    ols = regress(transformed, _spread(grid), absorber)
    if grid.instruments is not None:
        norms = _spread(grid.on_exogenous(grid.y))
        regress(transformed.on_exogenous(grid.y), norms, absorber, _INSTRUMENT_REMEDY)
    return Within(transformed, rank, ols, np.sqrt(sum_of_squares(transformed.x, grid.weights)))


def _spread(grid: Grid) -> Array:
    """Norms about the mean, so that an offset is harmless, with a floor for constant terms."""
    squares = sum_of_squares(grid.x, grid.weights)
    total = grid.y.size if grid.weights is None else grid.weights.sum()
    centred = squares - weigh(grid.x, grid.weights).sum(axis=(1, 2)) ** 2 / total
    return np.sqrt(np.maximum(centred, 1e-12 * squares))
