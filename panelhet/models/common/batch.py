"""Fits several models on one sample, sharing their common steps."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from panelhet.exceptions import PanelDataError
from panelhet.fitting.clusters import drop_unlabelled, read_clusters
from panelhet.fitting.fit import ModelOptions
from panelhet.fitting.notices import Notice, issue
from panelhet.fitting.run import run_fit
from panelhet.fitting.settings import Settings
from panelhet.models.common.sizing import drop_thin_units
from panelhet.panel.panel import Panel
from panelhet.results.results import PanelResults, ResultsData

Job = tuple[ModelOptions, Settings]
Attempt = tuple[ResultsData | None, list[Notice]]

# One demanding model must not take more than this share of the rows from all the others.
_LARGEST_LOSS = 0.25


def fit_on_one_sample(panel: Panel, jobs: Sequence[Job]) -> list[Attempt]:
    """Return each job's results and notices or, if it cannot be fitted, None and the reason."""
    groups = jobs[0][1].covariance.options.get("groups")
    panel = drop_unlabelled(panel, groups)
    if groups is not None:
        read_clusters(panel, groups)  # a fault here is the user's to mend, not one estimator's
    panel, notices = drop_thin_units(panel, _common_minimum(panel, [own for own, _ in jobs]))
    issue(notices)
    shared = panel.sample.sharing()
    attempts: list[Attempt] = []
    for options, settings in jobs:
        try:
            setup = options.set_up(panel)
            sample, minimum = setup.panel.sample, setup.estimator.minimum
            if sample.nobs < shared.nobs:
                raise PanelDataError(
                    f"It needs {minimum[0]} observations for each entity and "
                    f"{minimum[1]} for each period, which too much of the panel lacks."
                )
            fit, inference, notices = run_fit(
                setup, settings, shared if sample is panel.sample else None
            )
            attempts.append((ResultsData.of(fit, inference, None), notices))
        except PanelDataError as error:
            attempts.append((None, [Notice(str(error))]))
    return attempts


def _common_minimum(panel: Panel, models: Sequence[ModelOptions]) -> tuple[int, int]:
    if panel.sample.weights is None:
        return 1, 1
    needs = []
    for options in models:
        with suppress(PanelDataError):  # the fit itself meets this again, and reports it
            setup = options.set_up(panel)
            needs.append((setup.panel.sample.nobs, setup.estimator.minimum))
    enough = (1 - _LARGEST_LOSS) * max((n for n, least in needs if min(least) > 1), default=0)
    minima = [least for nobs, least in needs if nobs >= enough]
    return max((m[0] for m in minima), default=1), max((m[1] for m in minima), default=1)


def sensitivity_table(
    variants: list[dict[str, int]], attempts: list[Attempt], names: list[str], alpha: float
) -> pd.DataFrame:
    """Lay out the fits of a grid of options, and issue the warnings that they share."""
    rows, lasting = [], []
    for variant, (content, notices) in zip(variants, attempts, strict=True):
        results = None if content is None else PanelResults(content)
        frame = pd.DataFrame({**variant, "term": names})
        numbers = np.full((len(frame), 4), np.nan)
        if results is not None:
            numbers = np.column_stack([results.params, results.bse, results.conf_int(alpha)])
        frame[["estimate", "std_error", "lower", "upper"]] = numbers
        frame["converged"] = results is not None and results.converged
        frame["note"] = " ".join(n.fact for n in notices if n.category or results is None)
        lasting += [n for n in notices if n.category is not ConvergenceWarning]
        rows.append(frame)
    if all(content is None for content, _ in attempts):
        raise PanelDataError(f"No point of the grid can be fitted. {rows[0]['note'][0]}")
    issue(dict.fromkeys(lasting))
    return pd.concat(rows, ignore_index=True)
