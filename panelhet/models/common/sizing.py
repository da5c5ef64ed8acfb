"""How many factors a panel can carry, and which of its units are too thin to keep."""

from collections.abc import Callable, Sequence

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from panelhet.core.absorbed import Absorbed, Cells
from panelhet.core.arrays import Array, sum_by
from panelhet.core.effects.sides import EFFECTS, absorbed_effects
from panelhet.core.estimator import minimum_cells
from panelhet.core.factors.criteria import usual_factors
from panelhet.core.factors.least_squares import factor_parameters
from panelhet.core.halves import halves
from panelhet.core.index import PanelIndex
from panelhet.core.sample import Sample
from panelhet.exceptions import PanelDataError, show_some
from panelhet.fitting.notices import Notice
from panelhet.panel.panel import Panel

IsFeasible = Callable[[int], bool]  # of a number of factors

# A default number of factors may cost at most this share of the rows.
_DEFAULT_LOSS = 0.1


def absorbed_by_unit(sample: Sample) -> tuple[Array, Array]:
    """Count each entity's own absorbed parameters beyond a constant, and then each period's."""
    if not sample.absorbed:
        return np.zeros(1, int), np.zeros(1, int)
    known, index = absorbed_effects(sample, "twoway"), sample.index
    by_period = _own_parameters([term.flipped() for term in sample.absorbed], index.flipped())
    by_entity = np.minimum(_own_parameters(sample.absorbed, index), known.factors.rank - 1)
    return by_entity, np.minimum(by_period, known.loadings.rank - 1)


def _own_parameters(terms: Sequence[Absorbed], index: PanelIndex) -> Array:
    """An entity pays only for the categories in which it is observed."""
    counts = np.zeros(index.shape[0], int)
    for term in terms:
        if term.is_by_entity and not term.varies_by_cell:
            counts += 1 - (term.values is None)
            if (codes := term.period_codes).any():
                seen = sum_by(codes, index.flipped().matrix(np.ones(len(index)))) != 0
                counts += seen.sum(axis=0) - 1
    return counts


def usable_rows(sample: Sample, minimum: tuple[int, int]) -> Array:
    """Mask the rows of units that have ``minimum`` observations beyond their absorbed terms."""
    by_entity, by_period = absorbed_by_unit(sample)
    needs, rows = (minimum[0] + by_entity, minimum[1] + by_period), sample.observations
    if rows.df and not _counts_cells(sample, minimum):
        return rows.totals(rows.index.well_observed(*needs)) > 0
    return sample.index.well_observed(*needs)


def _counts_cells(sample: Sample, minimum: tuple[int, int]) -> bool:
    """Beside additive effects the rows of one cell are enough, but factors need several cells."""
    return sample.shared_cells is not None and max(minimum) > 2


def feasible_in(
    sample: Sample, effects: str = "twoway", parts: list[PanelIndex] | None = None
) -> IsFeasible:
    """Return a test of whether the panel, or each of these parts, can carry so many factors."""
    extra = [int(np.median(counts)) for counts in absorbed_by_unit(sample)]
    by_entity, by_period = np.add(EFFECTS[effects], extra).tolist()

    n_terms = max(len(sample.x) - sample.observations.df, 0)  # that the cells' means must pay for

    def has_residual_df(index: PanelIndex, n_factors: int) -> bool:
        rows = index.well_observed(*np.add(minimum_cells(n_factors, effects), extra))
        shape = index.shape_of(rows)
        known = by_entity * shape[0] + by_period * shape[1] - by_entity * by_period
        factors = factor_parameters(shape, n_factors, by_entity + by_period)
        return shape[0] > 0 and int(np.count_nonzero(rows)) > known + factors + n_terms

    return lambda count: all(has_residual_df(index, count) for index in parts or [sample.index])


def four_halves(index: PanelIndex) -> list[PanelIndex]:
    """Return the halves of the entities, and then those of the periods."""
    entities, periods = (np.arange(n) for n in index.shape)
    by_entity = [index.take(entities[part], periods).index for part in halves(len(entities))]
    return by_entity + [index.take(entities, periods[part]).index for part in halves(len(periods))]


def require_feasible(
    is_feasible: IsFeasible, option: str, value: int, lower: int, panel: Panel, what: str
) -> None:
    """Refuse a number of factors that does not work, and name the largest that does."""
    if is_feasible(value):
        return
    sample = panel.sample
    if _absorbs_cells(sample):
        raise PanelDataError(
            f"absorb has an effect for each cell, which leaves no h for {what} to fit. "
            "Use FixedEffects, or absorb less."
        )
    (n_entities, n_periods), unit = sample.shape, "cells" if sample.shared_cells else "observations"
    size = f"{n_entities:,} entities, {n_periods:,} periods and {sample.nobs:,} {unit}"
    largest = next(
        filter(is_feasible, range(min(value, n_entities, n_periods), lower - 1, -1)), None
    )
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


def _absorbs_cells(sample: Sample) -> bool:
    """Tell whether cells of several rows each have a category of their own."""
    cells = Cells.observed(sample.index)
    return sample.shared_cells is not None and any(
        term.values is None and len(np.unique(term.at(cells)[0])) == sample.nobs
        for term in sample.absorbed
    )


def max_feasible_factors(wanted: int, panel: Panel, is_feasible: IsFeasible) -> int:
    """Lower a default number of factors until it is feasible and keeps nearly all the rows."""
    sample = panel.sample

    def keeps_rows(n_factors: int) -> bool:
        if sample.weights is None:
            return is_feasible(n_factors)
        kept = usable_rows(sample, minimum_cells(n_factors, "twoway")).sum()
        usable = usable_rows(sample, minimum_cells(1, "twoway")).sum()
        return bool(kept >= (1 - _DEFAULT_LOSS) * usable) and is_feasible(n_factors)

    return next(filter(keeps_rows, range(wanted, 1, -1)), 1)


def short_side(panel: Panel) -> int:
    """Return min(N, T) for defaults, which units too thin to be kept must not move.

    Where entities have short spells in a long calendar, return the median entity's periods instead.
    """
    size = min(panel.sample.shape)
    if panel.sample.weights is None:
        return size
    spell = int(np.median(panel.sample.index.counts()))
    if 2 * panel.sample.nobs < panel.sample.index.n_cells and 3 * usual_factors(size) > spell:
        return min(size, spell)
    n_factors = max_feasible_factors(usual_factors(size), panel, lambda _: True)
    rows = usable_rows(panel.sample, minimum_cells(n_factors, "twoway"))
    return min(panel.sample.index.shape_of(rows)) or size


def drop_thin_units(panel: Panel, minimum: tuple[int, int]) -> tuple[Panel, list[Notice]]:
    """Leave out entities and periods with fewer observations than ``minimum``, repeatedly."""
    rows = usable_rows(panel.sample, minimum)
    if rows.all():
        return panel, []
    unit = "cells" if _counts_cells(panel.sample, minimum) else "observations"
    needs = f"{minimum[0]} {unit} for each entity and {minimum[1]} for each period"
    if any(counts.any() for counts in absorbed_by_unit(panel.sample)):
        needs += ", and one more for each trend or absorbed coefficient of its own"
    if not rows.any():
        raise PanelDataError(
            f"The model needs at least {needs}, and no part of this panel has them. "
            "Use a longer or fuller panel, or a simpler model."
        )
    sides = (
        (("entity", "entities"), panel.entities[panel.sample.index.counts(rows) == 0]),
        (("period", "periods"), panel.periods[panel.sample.index.flipped().counts(rows) == 0]),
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
    return panel.keep(rows, "unit with too few observations"), [notice]
