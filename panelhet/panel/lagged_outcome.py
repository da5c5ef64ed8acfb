"""Recognising variables that are lags or changes of one another, however they were made."""

import re
from collections.abc import Iterable, Mapping
from weakref import WeakKeyDictionary

import numpy as np

from panelhet.core.arrays import Array, divide, inner
from panelhet.core.corrections.outcome_lags import LagPolynomial, OutcomeLags
from panelhet.core.sample import Sample
from panelhet.panel.near_lags import LONGEST_LAG, NearLag, near_lags

# The search is quadratic in the regressors, so it looks at a corner of the panel, or at some
# entities. These sizes leave hundreds of changes to compare, and cost about a millisecond.
_TRIAL_ENTITIES, _TRIAL_PERIODS = 12, 60
_SAMPLE_CELLS = 5_000
# The share of variation that rounding may leave unexplained in a copy of the outcome. Regressors
# must agree more closely, since two distinct ones may well move together.
_MISFIT, _REGRESSOR_MISFIT = 1e-2, 1e-4
_BY_FORMULA = re.compile(r"\b(lag|diff)\(")

Family = dict[int, LagPolynomial]
# One fit asks several times. An entry lasts as long as its sample.
_FOUND: WeakKeyDictionary[Sample, OutcomeLags] = WeakKeyDictionary()


def columns_lagging_outcome(sample: Sample) -> list[int]:
    """Return the regressors that follow the outcome some periods later, up to scale and effects."""
    return sorted({*_exact_lags(sample), *near_lags(sample)})


def inexact_lags(sample: Sample) -> dict[int, NearLag]:
    exact = _exact_lags(sample)
    return {k: lag for k, lag in near_lags(sample).items() if k not in exact}


def _exact_lags(sample: Sample) -> list[int]:
    """A corner of the panel rules out nearly every regressor, and the rest are compared in full."""
    if not sample.names:
        return []
    n_entities, n_periods = sample.shape
    # The largest outcome is in the trial, in case it is zero nearly everywhere.
    row, column = (codes[0] for codes in sample.index.at(sample.y[None].argmax(axis=1)))
    rows = np.append(np.arange(0, n_entities, -(-n_entities // _TRIAL_ENTITIES)), row)
    first = max(0, min(column - _TRIAL_PERIODS // 2, n_periods - _TRIAL_PERIODS))
    trial = sample.take(sample.index.take(rows, np.arange(n_periods)[first:][:_TRIAL_PERIODS]))
    if trial.weights is None and not _could_follow(trial):
        return []
    suspects = _links(trial, trial.x, trial.y[None], range(1, LONGEST_LAG + 1), _MISFIT)
    return sorted(
        k
        for (k, _), lag in suspects.items()
        if _links(sample, sample.x[k][None], sample.y[None], [lag.order], _MISFIT)
    )


def _could_follow(sample: Sample) -> bool:
    """A quick screen: a lag needs a period that is all but a copy of one of the outcome's."""
    panels = sample.index.to_grid(sample.stacked())
    series = np.concatenate([np.diff(panels), panels], axis=2)
    centred = series - series.mean(axis=1, keepdims=True)
    norms = np.linalg.norm(centred, axis=1, keepdims=True)
    is_shared = norms[0] <= 1e-9 * np.linalg.norm(series[0], axis=0)
    units = divide(centred, norms)
    return bool(is_shared.any() or (np.abs(units[0].T @ units[1:]) ** 2).max() > 1 - _MISFIT)


def _orders(names: tuple[str, ...]) -> list[int]:
    """Return the distances to try: the usual ones, and any that terms such as lag(x, 24) name."""
    written = " ".join(name for name in names if _BY_FORMULA.search(name))
    named = {0, *map(int, re.findall(r"[,=] *(\d+) *\)", written))}
    return sorted({*range(LONGEST_LAG + 1), *(abs(a - b) for a in named for b in named)})


def _some_entities(sample: Sample) -> Sample:
    """Return some of the entities, among them one in which each regressor is largest."""
    largest = sample.index.at(np.abs(sample.x).argmax(axis=1))[0]
    rows = np.union1d(
        np.arange(0, sample.shape[0], -(-sample.index.n_cells // _SAMPLE_CELLS)), largest
    )
    return sample.take(sample.index.take(rows, np.arange(sample.shape[1])))


def outcome_lags(sample: Sample) -> OutcomeLags:
    """Tell which lag of the outcome each regressor is. In a short panel, one may follow another."""
    if sample not in _FOUND:
        part = _some_entities(sample)
        panels = np.concatenate([part.x, part.y[None]])
        links = _links(part, part.x, panels, _orders(sample.names)[1:], _MISFIT)
        near = near_lags(sample).items()
        links = {(k, len(part.x)): LagPolynomial(v.order, 0, v.scale) for k, v in near} | links
        family = _family(len(sample.x), links)
        _FOUND[sample] = OutcomeLags(tuple(family.get(k) for k in range(len(sample.x))))
    return _FOUND[sample]


def made_up_lags(sample: Sample) -> dict[int, int]:
    """Count, for each plain lag that has them, the cells where it cannot be the earlier outcome.

    A shift by rows reaches across gaps, and a lag whose missing values were filled is a constant.
    """
    found, y = {}, sample.y
    for k, lag in enumerate(outcome_lags(sample).lags):
        if lag is None or lag.differences or not 0 < lag.order < len(y):
            continue
        x, n = sample.x[k], lag.order
        rows, steps = sample.index.entity, sample.calendar[sample.index.time]
        is_own = rows[n:] == rows[:-n]
        across = is_own & (steps[n:] - steps[:-n] > n)
        shifted = np.isclose(x[n:][across], lag.scale * y[:-n][across], 1e-4, 0)
        filled = x[np.concatenate([np.ones(n, bool), across | ~is_own])] == 0
        # Ties make either happen by chance, as often as in the other rows.
        for cells, chance in ((shifted, np.mean(y[n:] == y[:-n])), (filled, np.mean(y == 0))):
            if cells.sum() >= 5 and cells.mean() > 0.9 and chance < 0.2:
                found[k] = int(cells.sum())
    return found


def lag_families(
    sample: Sample, terms: Mapping[str, list[int]], without: list[int]
) -> list[Family]:
    """Group the regressors, but for those at some positions, into families of one variable each.

    A family maps positions to lags of its first member, the least lagged of its levels.
    """
    others = [k for k in range(len(sample.x)) if k not in without]
    links: dict[tuple[int, int], LagPolynomial] = {}
    if len(others) > 1:
        part = _some_entities(sample)
        x = part.x[others]
        for (j, k), lag in _links(part, x, x, _orders(sample.names), _REGRESSOR_MISFIT).items():
            if not _are_categories(sample, terms, others[j], others[k]):
                links |= {(others[j], others[k]): lag, (others[k], others[j]): lag.inverse()}
    families: list[Family] = []
    for k in others:
        if not any(k in family for family in families):
            head = min((lag.differences, lag.order, j) for j, lag in _family(k, links).items())[2]
            families.append(_family(head, links))
    return families


def _family(head: int, links: Mapping[tuple[int, int], LagPolynomial]) -> Family:
    members, queue = {head: LagPolynomial()}, [head]
    for source in queue:
        for (follower, followed), lag in links.items():
            if followed == source and follower not in members:
                members[follower] = lag.after(members[source])
                queue.append(follower)
    return members


def _are_categories(
    sample: Sample, terms: Mapping[str, list[int]], first: int, second: int
) -> bool:
    """Dummies of periods or of event time follow one another too, and are no lags.

    They are one term, or never share a row, or change at one date alone.
    """
    if any(first in columns and second in columns for columns in terms.values()):
        return True
    if any(_BY_FORMULA.search(sample.names[k]) for k in (first, second)):
        return False
    entity, time = sample.index.entity, sample.index.time
    changes = (np.diff(sample.x[first]) != 0) & (np.diff(entity) == 0) & (np.diff(time) == 1)
    n_dates = len(np.unique(time[1:][changes]))
    return n_dates < 2 or not np.any(sample.x[first] * sample.x[second])


def _links(
    sample: Sample, followers: Array, sources: Array, orders: Iterable[int], tolerance: float
) -> dict[tuple[int, int], LagPolynomial]:
    """Find the followers that are a lag of a source, of its change, or of its cumulative sum.

    Changes are compared, since levels of persistent series are alike at every lag.
    """
    steps, grid = sample.calendar[1:], sample.index.to_grid
    observed, followers, sources = grid(np.ones(sample.nobs, bool)), grid(followers), grid(sources)
    if len(steps) == 1:
        return _copies(sample, followers, sources)
    usable = observed[:, 1:] & observed[:, :-1] & (np.diff(sample.calendar) == 1)
    # Each has the changes, and then the levels.
    later, earlier = (np.vstack([np.diff(p), p[:, :, 1:]]) * usable for p in (followers, sources))
    n_later, n_earlier = len(followers), len(sources)
    changes = np.s_[:n_later, :n_earlier]
    blocks = {0: changes, 1: np.s_[n_later:, :n_earlier], -1: np.s_[:n_later, n_earlier:]}
    # Smooth series that move together now also do so at a lag, but not better.
    best = tolerance * _compare(later, earlier, usable)[0][changes]
    best[best < 1e-14] = 0
    links = {}
    for order in orders:
        _, before, after = np.intersect1d(steps + order, steps, True, return_indices=True)
        cells = usable[:, after] & usable[:, before]
        misfits, slopes = _compare(later[:, :, after], earlier[:, :, before], cells)
        for differences, block in blocks.items():
            for j, k in np.argwhere(misfits[block] < best).tolist():
                best[j, k] = misfits[block][j, k] / 2  # a tie goes to the shortest lag
                links[j, k] = LagPolynomial(order, differences, float(slopes[block][j, k]))
    return links


def _copies(
    sample: Sample, followers: Array, sources: Array
) -> dict[tuple[int, int], LagPolynomial]:
    """Two periods give a single change, so there only exact copies of the first can be found."""
    both = sample.index.counts() == 2
    return {
        (j, k): LagPolynomial(int(np.ptp(sample.calendar)))
        for j, later in enumerate(followers[:, both, 1])
        for k, earlier in enumerate(sources[:, both, 0])
        if len(np.unique(earlier)) > 1 and np.allclose(later, earlier, 1e-6, 0)
    }


def _compare(x: Array, y: Array, cells: Array) -> tuple[Array, Array]:
    """Return one less the squared correlation of each x with each y, and the slope."""
    counts = cells.sum(axis=0)
    if np.maximum(counts - 1, 0).sum() < 6:
        return np.ones((len(x), len(y))), np.zeros((len(x), len(y)))
    panels = np.concatenate([x, y]) * cells
    floor = 1e-20 * np.einsum("kit,kit->k", panels, panels)
    means = divide(panels.sum(axis=1), counts)
    panels -= means[:, None] * cells
    squares = np.einsum("kit,kit->k", panels, panels)
    # The periods' means are left out, except of a series that all entities share, if it is long
    # enough not to agree by chance.
    means = (means - (means @ counts)[:, None] / counts.sum()) * np.sqrt(counts)
    means *= (squares <= floor)[:, None] & (np.count_nonzero(counts) >= 5)
    squares += (means**2).sum(axis=1)
    squares[squares <= floor] = 0
    n = len(x)
    products = inner(panels[:n], panels[n:]) + means[:n] @ means[n:].T
    slopes = divide(products, squares[None, n:])
    return np.maximum(1 - slopes * divide(products, squares[:n, None]), 1e-15), slopes
