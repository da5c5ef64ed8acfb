"""Halves of a panel, for the jackknife and the split estimator."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from panelhet.core.arrays import Array
from panelhet.core.identification import NotIdentified
from panelhet.core.index import Selection
from panelhet.core.sample import Sample, shared
from panelhet.exceptions import PanelDataError, show_some

HALF_NAMES = ("first", "second")


@dataclass(frozen=True, eq=False)
class Subsample:
    """A sample within a sample, and where it lies there."""

    sample: Sample
    place: Selection


def halves(n: int) -> tuple[slice, slice]:
    return slice(0, n // 2), slice(n // 2, n)


def subsample(
    sample: Sample, entities: Array, periods: Array, minimum: tuple[int, int]
) -> Subsample:
    """Return these entities and periods, less those with too few rows among them."""
    place = sample.index.take(entities, periods)
    rows = place.index.well_observed(*minimum)
    if not rows.any():
        raise PanelDataError(
            f"Too few entities are observed in {minimum[0]} or more of its periods. "
            "Use fewer factors, or a fuller panel."
        )
    if not (place.index.is_balanced and rows.all()):
        kept = place.index.select(rows)
        place = Selection(
            kept.index, place.rows[kept.rows], entities[kept.entities], periods[kept.periods]
        )
    return Subsample(sample.take(place).sharing(), place)


@shared
def half(sample: Sample, axis: int, index: int, minimum: tuple[int, int]) -> Subsample:
    """Return the first (0) or second (1) half of the entities (axis 0) or periods (axis 1)."""
    positions = [np.arange(n) for n in sample.shape]
    positions[axis] = positions[axis][halves(sample.shape[axis])[index]]
    return subsample(sample, positions[0], positions[1], minimum)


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
