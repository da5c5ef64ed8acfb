"""Halves of a panel, for the jackknife and the split estimator."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from panelhet.core.arrays import Array, well_observed
from panelhet.core.grid import Grid, shared
from panelhet.core.identification import NotIdentified
from panelhet.exceptions import PanelDataError, show_some

HALF_NAMES = ("first", "second")


@dataclass(frozen=True, eq=False)
class Part:
    """A panel within a panel, and the positions of its entities and periods there."""

    grid: Grid
    rows: Array
    columns: Array


def halves(n: int) -> tuple[slice, slice]:
    return slice(0, n // 2), slice(n // 2, n)


def part(grid: Grid, rows: Array, columns: Array, minimum: tuple[int, int]) -> Part:
    """Return these entities and periods, less those with too few cells among them."""
    inside = grid.take(rows, columns)
    cells = well_observed(inside.observed, *minimum)
    if not cells.any():
        raise PanelDataError(
            f"Too few entities are observed in {minimum[0]} or more of its periods. "
            "Use fewer factors, or a fuller panel."
        )
    inside, kept_rows, kept_columns = inside.restricted(cells)
    return Part(inside.sharing(), rows[kept_rows], columns[kept_columns])


@shared
def half(grid: Grid, axis: int, index: int, minimum: tuple[int, int]) -> Part:
    """Return the first (0) or second (1) half of the entities (axis 0) or periods (axis 1)."""
    positions = [np.arange(n) for n in grid.shape]
    positions[axis] = positions[axis][halves(grid.shape[axis])[index]]
    return part(grid, positions[0], positions[1], minimum)


@contextmanager
def fitting(user: str, which: str, axis: int) -> Iterator[None]:
    """Say in which half an error arose: what fails there may be fine in the whole panel."""
    try:
        yield
    except PanelDataError as error:
        cause = str(error)
        if isinstance(error, NotIdentified) and error.absorbed:
            cause = (
                f"No variation is left in {show_some(error.absorbed)}, as when a policy changes "
                "only in the other half."
            )
        raise PanelDataError(
            f"The {user} must fit the {which} half of the {('entities', 'periods')[axis]} "
            f"on its own, and cannot. In that half: {cause} You can do without the {user}."
        ) from None
