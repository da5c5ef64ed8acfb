"""Telling the user when a lag finds nothing in a whole period, or in most rows."""

from dataclasses import dataclass, field

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from panelhet.core.arrays import Array
from panelhet.exceptions import PanelDataError, count_of, warn
from panelhet.panel.rows.keys import Key
from panelhet.panel.time.wording import offer_consecutive, show_period

# Random gaps would have to take three rows in four for a lag to find less than this.
_LEAST_SHARE_FOUND = 0.25


@dataclass(frozen=True)
class LagWatch:
    """Collects what the lags of a formula lose, to say it once.

    Attributes
    ----------
    time : Key
    eligible : (n,) bool array
        The source rows that the formula is evaluated on.
    """

    time: Key
    eligible: Array
    messages: list[str] = field(default_factory=list)

    def note(
        self, text: str, back: int, rows: tuple[Array, Array], found: Array, cells: Array
    ) -> None:
        """Take note of a lag of ``back`` steps.

        ``rows`` are the entities and periods that asked for it, ``found`` marks those that got it,
        and ``cells`` are the flat positions, entity by period, that had a value to give.
        """
        steps = self.time.steps
        assert steps is not None
        if not len(cells) or not len(found):
            return
        if not found.any():
            raise PanelDataError(
                f"No rows are left to fit: {text} finds a value for none of the "
                f"{count_of(len(found), 'row')}. {self._advice()}"
            )
        entities, periods = rows
        # A row at an end of its entity's record has no lag on any calendar.
        holders, held = np.divmod(cells, len(steps))
        first = np.full(max(entities.max(), holders.max()) + 1, steps[-1] + 1)
        last = np.full(len(first), steps[0] - 1)
        np.minimum.at(first, holders, steps[held])
        np.maximum.at(last, holders, steps[held])
        wanted = steps[periods] - back
        inside = (first[entities] <= wanted) & (wanted <= last[entities])
        n_inside, n_found, n_eligible = (
            np.bincount(codes, minlength=len(steps))
            for codes in (periods[inside], periods[found], self.time.codes[self.eligible])
        )
        lost = np.flatnonzero((n_found == 0) & (n_inside > 1) & (n_eligible > 0))
        if len(lost):
            self.messages.append(self._lost(text, lost, steps[lost] - back, steps))
        elif found.sum() < _LEAST_SHARE_FOUND * inside.sum():
            self.messages.append(
                f"{text} finds a value for only {found.sum():,} of {len(found):,} rows. "
                f"{self._advice()}"
            )

    def report(self) -> None:
        """Warn of the first loss. Those of other lags mostly have the same cause."""
        if self.messages:
            warn(self.messages[0], ValueWarning)

    def _lost(self, text: str, lost: Array, wanted: Array, steps: Array) -> str:
        before = np.searchsorted(steps, wanted[:3]) - 1
        after = np.searchsorted(steps, wanted[:3], side="right")
        shown = "; ".join(
            f"{self._show(period)}, with nothing between {self._show(max(i, 0))} and "
            f"{self._show(min(j, len(steps) - 1))}"
            for period, i, j in zip(lost, before, after, strict=False)
        )
        return (
            f"{text} is missing for every entity in {count_of(len(lost), 'period')} inside the "
            f"sample: {shown}{'; ...' * (len(lost) > 3)}. {self._advice()} If the "
            "gap is real, leave out the periods that lose their lag with subset=."
        )

    def _show(self, period: int) -> str:
        return show_period(self.time.labels[period])

    def _advice(self) -> str:
        return (
            f"One step of {self.time.name} is {self.time.step}. If that is not the calendar, state "
            f"it with freq=, such as 'Y', '2Y' or 'M'. {offer_consecutive(self.time.labels)}"
        )
