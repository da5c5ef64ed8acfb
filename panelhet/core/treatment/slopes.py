"""The covariates' coefficients, from untreated cells, with their jackknife replicates."""

from contextlib import suppress

import numpy as np

from panelhet.core.arrays import Array, combine, members, triangular_root
from panelhet.core.estimator import Solver
from panelhet.core.factors.least_squares import fit_least_squares
from panelhet.core.identification import orthonormal_basis, rounding_errors, spreads_of
from panelhet.core.observations import RepeatingIndex
from panelhet.core.regression import scaled_inverse
from panelhet.core.sample import Sample
from panelhet.core.treatment.cells import Cells, Pool, usable
from panelhet.core.treatment.data import TreatmentData
from panelhet.core.treatment.paths import Paths, centre, precision_of
from panelhet.core.treatment.shrinkage import fit_shrinkage
from panelhet.exceptions import PanelDataError

_ROUNDS = 3  # two-way least squares, and two steps under the covariance of its residuals


def generalised_slopes(
    data: TreatmentData, cells: Cells, pool: Pool, fold: Array
) -> tuple[Array, Array]:
    """Return (K,) and (J, K) slopes by generalised least squares under the default's covariance.

    That discounts what moves with the factors, so a covariate may be confounded with them.
    """
    periods, t = pool.periods, len(pool.periods)
    entities = np.flatnonzero(cells.untreated[:, periods].any(axis=1))
    observed = cells.untreated[np.ix_(entities, periods)]
    variables = np.concatenate([cells.y[None], cells.x])[:, entities][:, :, periods]
    in_pool, steps = np.isin(entities, pool.entities), cells.steps[periods]
    within, within_df = _within_cells(data, cells, fold)

    precision, beta = np.eye(t) - 1 / t, np.zeros(len(cells.x))
    for done in range(_ROUNDS):
        if done:
            y = (variables[0] - combine(beta, variables[1:]))[in_pool]
            controls = Paths(y, observed[in_pool], np.ones(len(y)), steps)
            precision = precision_of(fit_shrinkage(controls, len(y)).covariance)
        deviations = centre(variables, observed, precision)[1]
        deviations -= deviations.mean(axis=-1, keepdims=True)
        products = np.zeros_like(within)  # (J, 1 + K, 1 + K)
        for rows in members(fold[entities]):
            part = deviations[:, rows]
            products[fold[entities[rows[0]]]] = np.tensordot(part @ precision, part, ((1, 2),) * 2)
        # The variation between cells and that within them each count by their own noise.
        between, inside = (_squares(part.sum(axis=0), beta) for part in (products, within))
        products += within * (between / observed.sum() * within_df / inside if inside > 0 else 1)
        total = products.sum(axis=0)
        if not done:
            left, raw = deviations[1:, observed], variables[1:, observed]
            _check_identified(left, raw, within.sum(axis=0)[1:, 1:], data)
        beta = scaled_inverse(total[1:, 1:]) @ total[1:, 0]
    steps_away = [
        scaled_inverse(rest[1:, 1:] + 1e-9 * total[1:, 1:]) @ (rest[1:, 0] - rest[1:, 1:] @ beta)
        for rest in total - products
    ]
    return beta, beta + np.array(steps_away)


def factor_slopes(
    data: TreatmentData, cells: Cells, pool: Pool, fold: Array, n_factors: int
) -> tuple[Array, Array]:
    """Return (K,) and (J, K) slopes by least squares with factors, on the controls alone."""
    index = RepeatingIndex(cells.y.shape, data.entity * len(data.steps) + data.time)
    whole = Sample(index, data.y, data.x, data.weights, data.names, rounding=data.rounding)

    def slopes(entities: Array) -> Array:
        entities, periods = usable(cells, entities, pool.periods, n_factors + 1, n_factors + 1)
        rows = np.isin(data.entity, entities) & np.isin(data.time, periods) & ~data.treated
        sample = whole.take(index.select(rows)).collapsed()
        return fit_least_squares(sample, n_factors, "twoway", Solver()).params

    try:
        beta = slopes(pool.entities)
    except PanelDataError as error:
        raise PanelDataError(f"Among the controls: {error}") from None
    replicates = np.tile(beta, (fold.max() + 1, 1))
    for j in range(len(replicates)):
        with suppress(PanelDataError):  # a covariate that varies in this fold alone
            replicates[j] = slopes(pool.entities[fold[pool.entities] != j])
    return beta, replicates


def _within_cells(data: TreatmentData, cells: Cells, fold: Array) -> tuple[Array, int]:
    """Return (J, 1 + K, 1 + K) cross-products of untreated rows about their cells, and the df."""
    products = np.zeros((fold.max() + 1, 1 + len(data.x), 1 + len(data.x)))
    rows = np.flatnonzero(~data.treated)
    df = len(rows) - int(cells.untreated.sum())
    for part in members(fold[data.entity[rows]]) if df else []:
        at = rows[part]
        entity, time = data.entity[at], data.time[at]
        left = np.vstack(
            [data.y[at] - cells.y[entity, time], data.x[:, at] - cells.x[:, entity, time]]
        )
        weighted = left if data.weights is None else left * data.weights[at]
        products[fold[entity[0]]] = weighted @ left.T
    return products, df


def _squares(products: Array, beta: Array) -> float:
    return float(np.r_[1, -beta] @ products @ np.r_[1, -beta])


def _check_identified(deviations: Array, raw: Array, within: Array, data: TreatmentData) -> None:
    """Refuse (K, m) covariates of which nothing is left, between cells or ``within`` them."""
    values, vectors = np.linalg.eigh(within)
    root = triangular_root(np.hstack([deviations, vectors * np.sqrt(np.maximum(values, 0))]).T)
    rounding = rounding_errors(data.rounding, data.names, raw.shape[1])
    absorber = "the effects, in the untreated rows of periods with enough controls"
    orthonormal_basis(
        root, spreads_of(raw, None), rounding, data.names, absorber, "Remove it from the model."
    )
