"""Rows that stay in the sample but have no effect on the fit."""

from collections.abc import Iterator

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from panelhet.core.arrays import Array
from panelhet.exceptions import count_of
from panelhet.fitting.fit import Fit
from panelhet.fitting.notices import Notice

# Below this share of their root mean square, a residual and a regressor are rounding error.
_NOTHING = 1e-8


def active_rows(fit: Fit) -> Array | None:
    """Mask the rows that are neither unmatched nor fitted exactly by absorbed terms, if any are."""
    estimate = fit.estimate
    if not (estimate.n_unused or fit.panel.sample.absorbs):
        return None
    active = np.zeros(len(estimate.observations), bool)
    for values in map(estimate.observations.values, (estimate.resid, *estimate.regressors)):
        active |= np.abs(values) > _NOTHING * np.sqrt(np.mean(values**2))
        if active.all():
            return None
    return active


def idle_row_notices(fit: Fit) -> Iterator[Notice]:
    if (active := active_rows(fit)) is None:
        return
    index, count = fit.estimate.observations.index, int(np.count_nonzero(active))
    n_idle = len(index) - count
    are, have = ("is", "has") if n_idle == 1 else ("are", "have")
    cause = (
        f"{have} no observed match, and so"
        if fit.estimate.n_unused
        else f"{are} fitted exactly, and so {have}"
    )
    fact = (
        f"{count_of(n_idle, 'row')} {cause} no effect on the fit. It rests on the other "
        f"{count:,}, of {index.shape_of(active)[0]:,} entities."
    )
    remedy = "Use coarser entities, periods or absorbed categories, or another estimator."
    yield Notice(fact, ValueWarning if 2 * count < len(index) else None, remedy)
