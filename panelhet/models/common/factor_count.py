"""How the number of factors is chosen: by default, by the user, or by a criterion."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from panelhet.core.arrays import Array
from panelhet.core.estimator import minimum_cells
from panelhet.core.factors.criteria import CRITERIA, best_count, factor_criteria, usual_factors
from panelhet.fitting.notices import Notice
from panelhet.fitting.threads import suitable_threads
from panelhet.models.common.sizing import affordable, drop_thin_units, has_room, require_room
from panelhet.options import check_choice, check_count
from panelhet.panel.panel import Panel

Room = Callable[[int], bool]


def room_in(panel: Panel, effects: str = "twoway", masks: list[Array] | None = None) -> Room:
    """Return a test of whether the panel, or each of these parts, can carry so many factors."""
    parts, n_terms = masks or [panel.grid.observed], len(panel.grid.x)
    return lambda count: all(has_room(mask, n_terms, count, effects) for mask in parts)


def choose_factors(
    panel: Panel, asked: Any, default: int, least: int, effects: str, works: Room, model: str
) -> tuple[int, list[Notice]]:
    """Return the number of factors and, if a criterion chose it, a notice of that."""
    notices = []
    if asked is None:
        count = affordable(default, panel, works)
    elif isinstance(asked, str):
        criterion = check_choice("n_factors", asked.lower(), CRITERIA)
        values = criteria_table(panel, effects, None)[criterion]
        count = max(least, best_count(criterion, values.to_numpy()))
        limit = ", and is the most that it considered" if count == values.index[-1] else ""
        notices = [Notice(f"The number of factors was chosen by {criterion.upper()}{limit}.")]
    else:
        count = check_count("n_factors", asked, least)
    require_room(works, "n_factors", count, least, panel, model)
    return count, notices


def criteria_table(panel: Panel, effects: str, max_factors: int | None) -> pd.DataFrame:
    size = min(panel.grid.shape)

    def works(count: int) -> bool:
        # The ratios look two eigenvalues past the count, and the effects take one more.
        return count <= size - 3 and room_in(panel, effects)(count)

    if max_factors is None:
        max_factors = affordable(min(max(8, 2 * usual_factors(size)), size // 3), panel, works)
    max_factors = check_count("max_factors", max_factors, 1)
    require_room(works, "max_factors", max_factors, 1, panel, "the criteria")
    grid = drop_thin_units(panel, minimum_cells(max_factors, effects))[0].grid
    with suitable_threads(grid.shape):
        values = factor_criteria(grid.sharing(), max_factors, effects)
    return pd.DataFrame(values).rename_axis("n_factors")
