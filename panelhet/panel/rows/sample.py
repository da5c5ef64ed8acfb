"""Choosing the rows to use, and counting those left out."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from panelhet.core.arrays import Array
from panelhet.exceptions import PanelDataError, count_of, show_some, warn
from panelhet.panel.inputs import frames
from panelhet.panel.rows.keys import Key


@dataclass(frozen=True, eq=False)
class Source:
    """All rows of the user's data, with their entities, periods and weights."""

    frame: pd.DataFrame
    entity: Key
    time: Key
    weights: Array | None
    weights_name: str | None
    aggregate: str | None  # what becomes of several rows in a cell: "mean", "keep", or an error

    @property
    def averages(self) -> bool:
        return self.aggregate == "mean"

    def show_rows(self, mask: Array) -> str:
        """Say how many rows a mask marks, and which."""
        rows = np.flatnonzero(mask)
        count = count_of(len(rows), "row")
        entities, periods = self.entity.codes[rows[:4]], self.time.codes[rows[:4]]
        if min(entities.min(), periods.min()) < 0:
            return f"{count} (index {show_some(self.frame.index[rows[:4]], 3)})"
        pairs = zip(self.entity.labels[entities], self.time.labels[periods], strict=True)
        return f"{count}, at ({self.entity.name}, {self.time.name}) = {show_some(pairs, 3)}"


def positions(mask: Array) -> Array | slice:
    """Return an indexer for the marked rows that copies nothing when all are marked."""
    return slice(None) if mask.all() else np.flatnonzero(mask)


def on_all_rows(mask: Array, among: Array) -> Array:
    """Widen a mask of the rows that ``among`` marks to one of all rows."""
    if len(mask) == len(among):
        return mask
    everywhere = np.zeros(len(among), bool)
    everywhere[among] = mask
    return everywhere


class RowSelection:
    """The rows still in use while data is read. Each row is left out for its first reason."""

    def __init__(self, source: Source, missing: str, used: Array | None = None) -> None:
        self.source, self.missing = source, missing
        self.used = np.ones(len(source.frame), bool) if used is None else used.copy()
        self.left_out: dict[str, int] = {}
        self._lacking: dict[str, Array] = {}  # by column, the entities of the rows that lacked it
        self.is_first = False  # only the first reading of some data warns of what it finds

    @classmethod
    def start(cls, source: Source, missing: str, subset: Any = None) -> RowSelection:
        """Return the rows in the subset that have an entity, a period and a positive weight."""
        sample = cls(source, missing)
        sample.is_first = True
        if subset is not None:
            sample.drop(~frames.read_subset(source.frame, subset), "outside the subset")
        weights = source.weights
        if weights is not None:
            sample.drop(weights == 0, "zero weight")
        for key in (source.entity, source.time):
            sample.drop_missing(key.codes < 0, key.name)
        if weights is not None:
            name = f"The weight {source.weights_name!r}"
            sample.drop_missing(np.isnan(weights), str(source.weights_name))
            sample.refuse(weights < 0, f"{name} is negative", "Weights must be zero or more.")
            sample.refuse(np.isinf(weights), f"{name} is infinite", "Weights must be finite.")
        return sample

    def drop(self, rows: Array, reason: str) -> None:
        if not rows.any() or not (count := int(np.count_nonzero(rows & self.used))):
            return
        self.used &= ~rows
        self.left_out[reason] = self.left_out.get(reason, 0) + count
        if not self.used.any():
            raise no_rows_left(self.left_out)

    def drop_missing(self, rows: Array, name: str) -> None:
        if self.missing == "raise":
            self.refuse(rows, f"{name} is missing", "Pass missing='drop' to leave such rows out.")
        if self.is_first and rows.any():
            self._lacking[name] = np.append(
                self._lacking.get(name, np.zeros(0, int)),
                self.source.entity.codes[rows & self.used],
            )
        self.drop(rows, f"missing {name}")

    def mentioned(self, rows: Array) -> None:
        """Take note that the user has been told of the loss of these rows' entities."""
        told = self.source.entity.codes[rows]
        self._lacking = {name: np.setdiff1d(of, told) for name, of in self._lacking.items()}

    def warn_of_lost_entities(self) -> None:
        warn_of_lost_entities(self.source, self.used, self._lacking)

    def refuse(self, rows: Array, fault: str, remedy: str) -> None:
        """Raise if any of these rows is in use."""
        if rows.any() and (rows := rows & self.used).any():
            raise PanelDataError(f"{fault} in {self.source.show_rows(rows)}. {remedy}")

    def refuse_not_finite(self, values: Array, name: str) -> None:
        """Raise unless the values, one for each row in use, are all finite."""
        if np.isfinite(values).all():
            return
        remedy = "Change the term, or leave these rows out with subset= or by setting them to NaN."
        for test, fault in ((np.isinf, "is infinite"), (np.isnan, "is undefined")):
            faulty = np.asarray(test(values).reshape(len(values), -1).any(axis=1))
            rows = on_all_rows(faulty, self.used)
            cause = "zero" if test is np.isinf else "a negative number, or of a value in no bin"
            self.refuse(rows, f"{name} {fault}", f"That may come of the log of {cause}. {remedy}")


def warn_of_lost_entities(source: Source, used: Array, lacking: dict[str, Array]) -> None:
    """Warn of entities with no row in use, given those that lacked each column in some row."""
    if not lacking:
        return
    is_lost = np.append(np.ones(len(source.entity.labels), bool), False)  # the last takes the -1s
    is_lost[source.entity.codes[used]] = False
    lost = {name: codes[is_lost[codes]] for name, codes in lacking.items()}
    if names := [name for name, codes in lost.items() if len(codes)]:
        labels = source.entity.labels[np.unique(np.concatenate(list(lost.values())))]
        warn(
            f"Missing values of {', '.join(names)} leave out "
            f"{count_of(len(labels), 'whole entity', 'whole entities')} ({source.entity.name} "
            f"{show_some(labels)}). If a missing value has a meaning, such as never treated, fill "
            "it in. Otherwise, leave them out with subset= to silence this."
        )


def show_reasons(left_out: dict[str, int]) -> str:
    return "; ".join(f"{reason}: {count:,}" for reason, count in left_out.items())


def no_rows_left(left_out: dict[str, int]) -> PanelDataError:
    reasons = show_reasons(left_out)
    return PanelDataError(f"No rows are left to fit. The rows left out are, by reason: {reasons}.")
