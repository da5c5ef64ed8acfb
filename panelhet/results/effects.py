"""Treatment effects by group, and the paths of the treated with and without treatment."""

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from panelhet.core.arrays import Array
from panelhet.exceptions import OptionError, PanelDataError, count_of, show_some, warn
from panelhet.fitting.treatment import TreatmentFit
from panelhet.options import read_window, suggest
from panelhet.panel.inputs import frames
from panelhet.panel.inputs.labels import combine, compact, factorize
from panelhet.panel.time.wording import show_period
from panelhet.report.counterfactual_plot import CounterfactualPath
from panelhet.results.estimates import estimates_table

_GROUPINGS = ("event", "cohort", "entity", "time")
_MOST_PANELS = 6


def effects_table(fit: TreatmentFit, by: Any, alpha: float, use_t: bool) -> pd.DataFrame:
    """Return a table of estimates, with ``n``, for each value or combination of values."""
    # A list as long as the data is a value for each row.
    is_several = isinstance(by, list | tuple) and len(by) != len(fit.panel.source.frame)
    ways = list(by) if is_several else [by]
    if not ways:
        raise OptionError(f"by is empty. Give a column, or one of {show_some(_GROUPINGS)}.")
    treated = fit.imputation.treated
    shown = treated | any(isinstance(way, str) and way == "event" for way in ways)
    parts = [_grouping(fit, way) for way in ways]
    for codes, labels in parts:
        if (n_lost := int((treated & (codes < 0)).sum())) == treated.sum():
            raise PanelDataError(f"{labels.names[0]} is unknown in every treated row.")
        if n_lost:
            why = " Their treatment was on in the entity's first row, so its start is not known."
            warn(
                f"{labels.names[0]} is unknown in {count_of(n_lost, 'treated row')}, which this "
                "table leaves out and the ATT does not." + why * (labels.names[0] == "event"),
                ValueWarning,
            )
    if len(parts) > 1:
        parts = [(codes, labels.to_flat_index()) for codes, labels in parts]
    codes, labels = combine(parts)
    return _table(fit, np.where(shown, codes, -1), labels, alpha, use_t)


def placebo_table(fit: TreatmentFit, leads: int, use_t: bool) -> pd.DataFrame:
    """Return a table of the placebo errors in the last periods before treatment."""
    codes, times = _grouping(fit, "event")
    shown = np.isin(codes, np.flatnonzero((times < 0) & (times >= -leads)))
    return _table(fit, np.where(shown, codes, -1), times, 0.05, use_t).drop(columns="n")


def _table(
    fit: TreatmentFit, codes: Array, labels: pd.Index, alpha: float, use_t: bool
) -> pd.DataFrame:
    groups, seen = compact(codes, len(labels))
    found = fit.average(groups.astype(np.intp))
    if fit.cov_type == "cluster" and np.median(found.n_clusters) == 1:
        warn(
            "Most of these effects rest on one cluster, whose noise a clustered standard error "
            "misses. Fit with cov_type='jackknife'.",
            ValueWarning,
        )
    if (unknown := np.isnan(found.variance)).any():
        which = f"{', '.join(map(str, labels.names))} {show_some(labels[seen][unknown])}"
        warn(
            f"There is no standard error for {which}. Each rests on one treated cluster, and no "
            "control is observed in the same periods to show its noise.",
            ValueWarning,
        )
    df = found.df if use_t else np.inf
    table = estimates_table(found.estimate, np.sqrt(found.variance), labels[seen], alpha, df)
    return table.assign(n=found.n_rows)


def _grouping(fit: TreatmentFit, by: Any) -> tuple[Array, pd.Index]:
    """Return the (m,) codes of the imputed rows, -1 where unknown, and the labels of the codes."""
    panel, data, at = fit.panel, fit.rows.data, fit.imputation.rows
    if isinstance(by, str):
        if by == "event":
            codes, times = factorize(pd.Series(fit.rows.event_time[at]), by)
            return codes, times.astype(int).rename(by)
        if by == "cohort":
            return data.start[data.entity[at]], panel.periods.to_flat_index().rename(by)
        if by in ("entity", panel.entity_name):
            return data.entity[at], panel.entities
        if by in ("time", panel.time_name):
            return data.time[at], panel.periods
        if not frames.has_column(panel.source.frame, by):
            known = [*_GROUPINGS, *panel.source.frame.columns]
            raise OptionError(f"by cannot be {by!r}. {suggest(by, known)}")
    column = frames.get_vector(panel.source.frame, by, "by")
    name = "group" if column.name is None else str(column.name)
    codes, labels = factorize(column, name)
    of_rows = codes[fit.rows.source_rows]
    if (of_rows[panel.layout.places] != codes[panel.layout.used]).any():
        raise PanelDataError(
            f"{name} varies within cells that aggregate='mean' averages. Use something that each "
            "cell has one of, or aggregate='keep'."
        )
    return of_rows[at], labels.rename(name)


def counterfactual_paths(
    fit: TreatmentFit, entity: Any, window: Any, use_t: bool
) -> list[CounterfactualPath]:
    """Return the path of one entity, of each cohort or, if those are many, of all by event time."""
    panel, data, found = fit.panel, fit.rows.data, fit.imputation
    entities = np.unique(data.entity[found.rows[found.treated]])
    if entity is not None:
        labels = panel.entities[entities]
        if not pd.api.types.is_hashable(entity) or entity not in labels.to_flat_index():
            raise OptionError(f"{entity!r} is not a treated entity. {suggest(entity, labels)}")
        entities = entities[[labels.get_loc(entity)]]
    earliest, latest = read_window(window)
    if not earliest <= 0 <= latest:
        raise OptionError(f"window={window!r} must hold event time 0, as window=(-3, 4) does.")
    starts = np.unique(data.start[entities])
    if len(starts) > _MOST_PANELS:
        event = fit.rows.event_time
        shown = np.isin(data.entity, entities) & (event >= earliest) & (event <= latest)
        axis = pd.Index(np.union1d(event[shown], 0), int, name="Periods since treatment began")
        table = _mean_path(fit, np.where(shown, axis.get_indexer(event), -1), axis, use_t)
        # The lines also move as entities enter and leave, so the title says whether any do.
        seen = pd.Series(data.entity[shown]).groupby(event[shown]).nunique()
        fewest = f"{seen.min():,} to " * bool(seen.min() < seen.max())
        title = f"{fewest}{count_of(seen.max(), 'entity', 'entities')} at each time"
        return [CounterfactualPath(table, 0, title)]
    paths = []
    for start in starts:
        members = entities[data.start[entities] == start]
        # Rows in which treatment is off again have no event time, so count from the start.
        since = data.steps[data.time] - data.steps[start]
        shown = np.isin(data.entity, members) & (since >= earliest) & (since <= latest)
        place = np.where(shown, data.time, -1)
        who = panel.entities[members[0]] if len(members) == 1 else f"{len(members):,} entities"
        if len(members) > 1 and len(starts) > 1:
            who = f"{who}, from {show_period(panel.periods[start], panel.source.time.precision)}"
        span = np.append(place[shown], start)
        table = _mean_path(fit, place, panel.periods, use_t).iloc[span.min() : span.max() + 1]
        paths.append(CounterfactualPath(table, panel.periods[start], who))
    return paths


def _mean_path(fit: TreatmentFit, place: Array, axis: pd.Index, use_t: bool) -> pd.DataFrame:
    """Average the rows by their (n,) ``place`` on an axis, which is -1 for those not shown.

    The actual line has every row, so that it does not jump where only some have a prediction. The
    other line lies below it by the mean error of those that have one.
    """
    data, found = fit.rows.data, fit.imputation
    groups, seen = compact(place[found.rows], len(axis))
    if not len(seen):
        raise OptionError("A cohort has no predicted row in the window. Widen it.")
    shown = place >= 0
    weights = np.ones(len(place)) if data.weights is None else data.weights
    totals, sums = (
        np.bincount(place[shown], v[shown], len(axis)) for v in (weights, weights * data.y)
    )
    actual = sums / np.where(totals > 0, totals, np.nan)
    mean = fit.average(groups.astype(np.intp))
    df = mean.df if use_t else np.inf
    table = estimates_table(actual[seen] - mean.estimate, np.sqrt(mean.variance), seen, 0.05, df)
    return table.reindex(range(len(axis))).assign(actual=actual).set_axis(axis)
