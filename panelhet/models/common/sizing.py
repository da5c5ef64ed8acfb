"""How many factors a panel can carry, and which of its units are too thin to keep."""

from collections.abc import Callable, Sequence

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from panelhet.core.absorbed import Absorbed
from panelhet.core.arrays import Array, sum_by, well_observed
from panelhet.core.effects.sides import EFFECTS, known_terms
from panelhet.core.estimator import minimum_cells
from panelhet.core.factors.criteria import usual_factors
from panelhet.core.factors.least_squares import factor_parameters
from panelhet.core.grid import Grid
from panelhet.core.halves import halves
from panelhet.exceptions import PanelDataError, show_some
from panelhet.fitting.notices import Notice
from panelhet.panel.panel import Panel

IsFeasible = Callable[[int], bool]  # of a number of factors

# A default number of factors may cost at most this share of the rows.
_DEFAULT_LOSS = 0.1


def absorbed_by_unit(grid: Grid) -> tuple[Array, Array]:
    """Count each entity's own absorbed parameters beyond a constant, and then each period's."""
    if not grid.absorbed:
        return np.zeros((1, 1), int), np.zeros((1, 1), int)
    known, flipped = known_terms(grid, "twoway"), [term.flipped() for term in grid.absorbed]
    by_entity = np.minimum(_own_parameters(grid.absorbed, grid.observed), known.factors.rank - 1)
    by_period = np.minimum(_own_parameters(flipped, grid.observed.T), known.loadings.rank - 1)
    return by_entity, by_period.T


def _own_parameters(terms: Sequence[Absorbed], observed: Array) -> Array:
    """An entity pays only for the categories in which it is observed."""
    counts = np.zeros((len(observed), 1), int)
    for term in terms:
        if term.is_by_entity and not term.varies_by_cell:
            codes = term.period_codes[0]
            seen = np.count_nonzero(sum_by(codes, observed.T), axis=0) if codes.any() else 1
            counts[:, 0] += seen - (term.values is None)
    return counts


def usable_cells(grid: Grid, minimum: tuple[int, int]) -> Array:
    """Return the cells of units that have ``minimum`` observations beyond their absorbed terms."""
    by_entity, by_period = absorbed_by_unit(grid)
    return well_observed(grid.observed, minimum[0] + by_entity, minimum[1] + by_period)


def has_residual_df(
    observed: Array, n_terms: int, n_factors: int, effects: str = "twoway", grid: Grid | None = None
) -> bool:
    """Tell whether least squares would leave any degrees of freedom in a grid, or a part of it."""
    extra = [0, 0] if grid is None else [int(np.median(n)) for n in absorbed_by_unit(grid)]
    cells = well_observed(observed, *np.add(minimum_cells(n_factors, effects), extra))
    n_entities, n_periods = int(cells.any(axis=1).sum()), int(cells.any(axis=0).sum())
    by_entity, by_period = np.add(EFFECTS[effects], extra).tolist()
    known = by_entity * n_entities + by_period * n_periods - by_entity * by_period
    factors = factor_parameters((n_entities, n_periods), n_factors, by_entity + by_period)
    return n_entities > 0 and int(np.count_nonzero(cells)) > known + factors + n_terms


def feasible_in(
    panel: Panel, effects: str = "twoway", masks: list[Array] | None = None
) -> IsFeasible:
    """Return a test of whether the panel, or each of these parts, can carry so many factors."""
    parts, n_terms = masks or [panel.grid.observed], len(panel.grid.x)
    return lambda count: all(
        has_residual_df(mask, n_terms, count, effects, panel.grid) for mask in parts
    )


def half_masks(observed: Array) -> list[Array]:
    by_entity = [observed[rows] for rows in halves(observed.shape[0])]
    return by_entity + [observed[:, columns] for columns in halves(observed.shape[1])]


def _largest(is_feasible: IsFeasible, upper: int, lower: int) -> int | None:
    return next((count for count in range(upper, lower - 1, -1) if is_feasible(count)), None)


def require_feasible(
    is_feasible: IsFeasible, option: str, value: int, lower: int, panel: Panel, what: str
) -> None:
    """Refuse a number of factors that does not work, and name the largest that does."""
    if is_feasible(value):
        return
    n_entities, n_periods = panel.grid.shape
    size = f"{n_entities:,} entities, {n_periods:,} periods and {panel.grid.nobs:,} observations"
    largest = _largest(is_feasible, min(value, n_entities, n_periods), lower)
    if largest is None:
        regardless = f", whatever {option} is" if value else ""
        raise PanelDataError(
            f"A panel of {size} is too small for {what}{regardless}. Use more "
            "entities, more periods for each, fewer regressors, or a simpler estimator."
        )
    raise PanelDataError(
        f"{option}={value} is too many for {what} on a panel of {size}. "
        f"The largest value that works is {option}={largest}."
    )


def max_feasible_factors(wanted: int, panel: Panel, is_feasible: IsFeasible) -> int:
    """Lower a default number of factors until it is feasible and keeps nearly all the rows."""
    grid = panel.grid

    def keeps_rows(n_factors: int) -> bool:
        if grid.weights is None:
            return is_feasible(n_factors)
        kept = usable_cells(grid, minimum_cells(n_factors, "twoway")).sum()
        usable = usable_cells(grid, minimum_cells(1, "twoway")).sum()
        return bool(kept >= (1 - _DEFAULT_LOSS) * usable) and is_feasible(n_factors)

    return _largest(keeps_rows, wanted, 2) or 1


def short_side(panel: Panel) -> int:
    """Return min(N, T) for defaults, which units too thin to be kept must not move.

    Where entities have short spells in a long grid, return the median entity's periods instead.
    """
    size = min(panel.grid.shape)
    if panel.grid.weights is None:
        return size
    spell = int(np.median(panel.grid.observed.sum(axis=1)))
    if 2 * panel.grid.nobs < panel.grid.y.size and 3 * usual_factors(size) > spell:
        return min(size, spell)
    n_factors = max_feasible_factors(usual_factors(size), panel, lambda _: True)
    cells = usable_cells(panel.grid, minimum_cells(n_factors, "twoway"))
    return int(min(cells.any(axis=0).sum(), cells.any(axis=1).sum())) or size


def drop_thin_units(panel: Panel, minimum: tuple[int, int]) -> tuple[Panel, list[Notice]]:
    """Leave out entities and periods with fewer observations than ``minimum``, repeatedly."""
    cells = usable_cells(panel.grid, minimum)
    if np.count_nonzero(cells) == panel.grid.nobs:
        return panel, []
    needs = f"{minimum[0]} observations for each entity and {minimum[1]} for each period"
    if any(counts.any() for counts in absorbed_by_unit(panel.grid)):
        needs += ", and one more for each trend or absorbed coefficient of its own"
    if not cells.any():
        raise PanelDataError(
            f"The model needs at least {needs}, and no part of this panel has them. "
            "Use a longer or fuller panel, or a simpler model."
        )
    sides = (
        (("entity", "entities"), panel.entities[~cells.any(axis=1)]),
        (("period", "periods"), panel.periods[~cells.any(axis=0)]),
    )
    lost = " and ".join(
        f"{len(labels):,} {nouns[len(labels) > 1]} ({show_some(labels)})"
        for nouns, labels in sides
        if len(labels)
    )
    notice = Notice(
        f"Left out {lost}: the model needs at least {needs}.",
        ValueWarning,
        "To keep more, use a smaller model; to silence this, drop those units beforehand.",
    )
    return panel.keep(cells, "unit with too few observations"), [notice]
