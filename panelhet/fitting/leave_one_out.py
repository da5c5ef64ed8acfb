"""Refits that each leave out one entity, or the rows that have one value of a column."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning
from tqdm import tqdm

from panelhet.core.arrays import Array
from panelhet.core.estimator import Estimator
from panelhet.core.sample import Sample
from panelhet.core.treatment.data import TreatmentData
from panelhet.exceptions import OptionError, PanelDataError, show_some, warn
from panelhet.fitting.fit import Fit, estimate_and_correct
from panelhet.fitting.settings import Settings
from panelhet.fitting.threads import suitable_threads
from panelhet.fitting.treatment import TreatmentFit, point_estimates
from panelhet.fitting.treatment_rows import TreatmentRows
from panelhet.fitting.workers import run_tasks
from panelhet.panel.inputs import frames, labels
from panelhet.panel.panel import Panel

_FAILURES = (PanelDataError, np.linalg.LinAlgError)
# It holds only numbers, so any worker can run it. It gives the coefficients, and if they converged.
Refit = Callable[[], tuple[pd.Series, bool]]


def leave_one_out(
    fit: Fit | TreatmentFit, names: list[str], by: Any, n_jobs: int | None, progress: bool
) -> pd.DataFrame:
    """Return the frame that the method of the results describes."""
    codes, index = _parts(fit.panel, by)
    params = np.full((len(index), len(names)), np.nan)
    reasons: dict[int, str] = {}
    unconverged = np.zeros(len(index), bool)

    def tasks() -> Iterator[tuple[int, Refit]]:
        for part in range(len(index)):
            try:
                yield part, _without(fit, codes != part)
            except _FAILURES as error:
                reasons[part] = str(error)

    with tqdm(total=len(index), desc="leave one out", disable=not progress) as bar:
        for part, found, converged in run_tasks(_attempt, tasks(), n_jobs, ordered=False):
            if isinstance(found, str):
                reasons[part] = found
            else:
                params[part], unconverged[part] = found.reindex(names), not converged
                if lost := [name for name in names if name not in found]:
                    reasons[part] = f"The other rows cannot estimate {show_some(lost)}."
            bar.update()
        bar.update(len(index) - bar.n)
    frame = pd.DataFrame(params, index, names)
    frame.attrs["failed"] = {index[part]: reasons[part] for part in sorted(reasons)}
    frame.attrs["not_converged"] = index[unconverged].tolist()
    _report(frame)
    return frame


def _parts(panel: Panel, by: Any) -> tuple[Array, pd.Index]:
    """Return the part that each observation is in (-1 for none), and the parts' labels."""
    by = panel.entity_name if by is None else by
    if not frames.is_name(by):
        raise OptionError("by must be the name of one column. Add your labels to the data.")
    if by in (panel.entity_name, panel.time_name):
        index = panel.entities if by == panel.entity_name else panel.periods
    else:
        column = frames.get_column(panel.source.frame, by, "by")[panel.layout.used]
        index = labels.factorize(column, str(by))[1].rename(by)
    if len(index) < 2:
        raise PanelDataError(f"{by!r} has no two values in the rows used. Choose another column.")
    return panel.cluster_codes(by)[0], index


def _without(fit: Fit | TreatmentFit, kept: Array) -> Refit:
    """Set up the fit's model, with its numbers of factors and proxies, on some observations."""
    setup = fit.setup.options.set_up(fit.panel.keep(kept, "left out"))
    panel = setup.panel
    if panel.references != fit.panel.references or set(fit.panel.sample.names) < set(
        panel.sample.names
    ):
        raise PanelDataError(
            "The other rows lack a reference category, so their coefficients mean something else."
        )
    if isinstance(fit, TreatmentFit):
        options: Any = setup.options
        data = TreatmentRows.of(panel, fit.adoption).data
        return partial(_reimpute, data, options.method, options.n_factors)
    settings = fit.settings.repeatable()
    if panel.sample.names != fit.panel.sample.names:
        settings = replace(settings, solver=replace(settings.solver, start=None))
    correction = setup.options.check_correction(panel, settings.correction)
    return partial(_refit, setup.estimator, panel.sample, replace(settings, correction=correction))


def _refit(estimator: Estimator, sample: Sample, settings: Settings) -> tuple[pd.Series, bool]:
    with suitable_threads(sample.shape):
        estimate, correction = estimate_and_correct(estimator, sample.sharing(), settings)
    final = correction or estimate
    return pd.Series(final.params, sample.names), estimate.converged and final.converged


def _reimpute(data: TreatmentData, method: str, n_factors: int | None) -> tuple[pd.Series, bool]:
    with suitable_threads((len(data.start), len(data.steps))):
        return point_estimates(data, method, n_factors), True


def _attempt(part: int, refit: Refit) -> tuple[int, pd.Series | str, bool]:
    """Return the part, the coefficients or else the reason, and whether the fit converged."""
    try:
        return part, *refit()
    except _FAILURES as error:
        return part, str(error), False


def _report(frame: pd.DataFrame) -> None:
    if failed := frame.attrs["failed"]:
        label, reason = next(iter(failed.items()))
        first = f"Without {show_some([label])}: {reason}"
        if frame.isna().to_numpy().all():
            raise PanelDataError(f"No refit succeeded. {first}")
        warn(
            f"{len(failed):,} of {len(frame):,} refits failed, in whole or part, and give NaN: "
            f"{show_some(failed)}. {first} The frame's attrs['failed'] has every reason.",
            ValueWarning,
        )
    if stopped := frame.attrs["not_converged"]:
        warn(
            f"{len(stopped):,} of {len(frame):,} refits did not converge, and count where they "
            f"stopped: {show_some(stopped)}. Raise maxiter, or use fewer factors.",
            ConvergenceWarning,
        )
