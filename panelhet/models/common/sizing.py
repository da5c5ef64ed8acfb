"""How many factors a panel can carry, and which of its units are too thin to keep."""

from collections.abc import Callable

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from panelhet.core.arrays import Array, well_observed
from panelhet.core.effects.sides import EFFECTS
from panelhet.core.estimator import minimum_cells
from panelhet.core.factors.criteria import usual_factors
from panelhet.core.factors.least_squares import factor_parameters
from panelhet.core.halves import halves
from panelhet.exceptions import PanelDataError, show_some
from panelhet.fitting.notices import Notice
from panelhet.panel.panel import Panel

# A default number of factors may cost at most this share of the rows.
_DEFAULT_LOSS = 0.1


def has_room(observed: Array, n_terms: int, n_factors: int, effects: str = "twoway") -> bool:
    """Tell whether least squares would leave any degrees of freedom."""
    cells = well_observed(observed, *minimum_cells(n_factors, effects))
    n_entities, n_periods = int(cells.any(axis=1).sum()), int(cells.any(axis=0).sum())
    by_entity, by_period = EFFECTS[effects]
    additive = by_entity * n_entities + by_period * n_periods - (by_entity and by_period)
    used = (
        additive
        + factor_parameters((n_entities, n_periods), n_factors, by_entity + by_period)
        + n_terms
    )
    return n_entities > 0 and int(np.count_nonzero(cells)) > used


def half_masks(observed: Array) -> list[Array]:
    by_entity = [observed[rows] for rows in halves(observed.shape[0])]
    return by_entity + [observed[:, columns] for columns in halves(observed.shape[1])]


def largest_working(works: Callable[[int], bool], upper: int, lower: int) -> int | None:
    return next((count for count in range(upper, lower - 1, -1) if works(count)), None)


def require_room(
    works: Callable[[int], bool], option: str, value: int, lower: int, panel: Panel, what: str
) -> None:
    """Refuse a number of factors that does not work, and name the largest that does."""
    if works(value):
        return
    n_entities, n_periods = panel.grid.shape
    size = f"{n_entities:,} entities, {n_periods:,} periods and {panel.grid.nobs:,} observations"
    largest = largest_working(works, min(value, n_entities, n_periods), lower)
    if largest is None:
        raise PanelDataError(
            f"A panel of {size} is too small for {what}, whatever {option} is. Use more "
            "entities and periods, fewer regressors, or a simpler estimator."
        )
    raise PanelDataError(
        f"{option}={value} is too many for {what} on a panel of {size}. "
        f"The largest value that works is {option}={largest}."
    )


def affordable(wanted: int, panel: Panel, works: Callable[[int], bool]) -> int:
    """Lower a default number of factors until it works and keeps nearly all the rows."""
    grid = panel.grid

    def keeps_rows(n_factors: int) -> bool:
        if grid.weights is None:
            return works(n_factors)
        kept = well_observed(grid.observed, *minimum_cells(n_factors, "twoway")).sum()
        usable = well_observed(grid.observed, *minimum_cells(1, "twoway")).sum()
        return bool(kept >= (1 - _DEFAULT_LOSS) * usable) and works(n_factors)

    return largest_working(keeps_rows, wanted, 2) or 1


def short_side(panel: Panel) -> int:
    """Return min(N, T) for defaults, which units too thin to be kept must not move."""
    size = min(panel.grid.shape)
    if panel.grid.weights is None:
        return size
    n_factors = affordable(usual_factors(size), panel, lambda _: True)
    cells = well_observed(panel.grid.observed, *minimum_cells(n_factors, "twoway"))
    return int(min(cells.any(axis=0).sum(), cells.any(axis=1).sum())) or size


def drop_thin_units(panel: Panel, minimum: tuple[int, int]) -> tuple[Panel, list[Notice]]:
    """Leave out entities and periods with fewer observations than ``minimum``, repeatedly."""
    cells = well_observed(panel.grid.observed, *minimum)
    if np.count_nonzero(cells) == panel.grid.nobs:
        return panel, []
    needs = f"{minimum[0]} observations for each entity and {minimum[1]} for each period"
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
