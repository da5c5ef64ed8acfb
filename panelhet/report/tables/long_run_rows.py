"""The long-run effects of a comparison's fits, as further terms and notes."""

import warnings
from collections.abc import Callable, Hashable, Mapping
from typing import NamedTuple

import pandas as pd

from panelhet.exceptions import OptionError, PanelDataError
from panelhet.report.tables.columns import Column
from panelhet.report.tables.table_options import LONG_RUN, TableOptions

Numbers = dict[str, dict[str, float]]  # by term: estimate, std_error, lower, upper and stars


class LongRunRows(NamedTuple):
    """One fit's effects, and the warnings that came with them: a table states those as notes."""

    numbers: Numbers
    notes: list[str]


def long_run_rows(
    columns: Mapping[Hashable, Column], options: TableOptions
) -> dict[Hashable, LongRunRows]:
    """Return the rows of each fit that has any, if the options ask for them."""
    if not options.long_run:
        return {}
    found, reason = {}, "Only fits of panelhet have them."
    for name, column in columns.items():
        try:
            if column.long_run:
                found[name] = _read(column.long_run, options)
        except PanelDataError as error:  # as for a fit without a lagged outcome
            reason = str(error)
    if not found:
        raise OptionError(f"long_run=True, but no column has such a row. {reason}")
    return found


def _read(effects: Callable[..., pd.DataFrame], options: TableOptions) -> LongRunRows:
    with warnings.catch_warnings(record=True, action="always") as caught:
        frame = effects(alpha=options.alpha)
    # Stars follow the intervals, which lose their bounds near a unit root whatever the t ratio.
    with warnings.catch_warnings(action="ignore"):
        intervals = [effects(alpha=level) for level in options.star_levels]
    stars = sum((interval["lower"] > 0) | (interval["upper"] < 0) for interval in intervals)
    numbers = frame.assign(stars=stars).add_suffix(LONG_RUN, axis="index").to_dict("index")
    return LongRunRows(numbers, [str(warning.message) for warning in caught])
