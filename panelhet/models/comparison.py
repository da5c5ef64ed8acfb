"""One table of the usual estimators, fitted to one sample."""

from __future__ import annotations

import inspect
from collections.abc import Iterable, Mapping
from dataclasses import fields, replace
from functools import partial
from typing import Any

import patsy

from panelhet.core.regression import within
from panelhet.exceptions import OptionError, PanelDataError
from panelhet.models.base import fit_settings
from panelhet.models.batch import Builder, fit_on_one_sample
from panelhet.models.cce import CCE
from panelhet.models.grouped import GroupedFE
from panelhet.models.interactive import InteractiveFE
from panelhet.models.neighbor import NeighborFE
from panelhet.models.settings import BiasCorrection, Settings
from panelhet.models.sizing import affordable, has_room, short_side, usual_factors
from panelhet.models.split import SplitGroupedFE
from panelhet.models.tuning import Counts, read_counts
from panelhet.options import check_choice, check_names
from panelhet.panel import Panel, read_formula
from panelhet.report import Comparison
from panelhet.report.table_options import TableOptions


def _pooled(panel: Panel) -> InteractiveFE:
    return InteractiveFE(panel.with_intercept(), None, n_factors=0, effects="none")


# For each name that ``estimators`` takes: the column's heading, and the model.
_COLUMNS: dict[str, tuple[str, Builder]] = {
    "ols": ("Pooled OLS", _pooled),
    "twoway": ("Two-way FE", partial(InteractiveFE, exog=None, n_factors=0)),
    "interactive": ("LS", partial(InteractiveFE, exog=None)),
    "grouped": ("Grouped", partial(GroupedFE, exog=None)),
    "grouped-jackknife": ("Grouped JK", partial(GroupedFE, exog=None)),
    "split": ("Split", partial(SplitGroupedFE, exog=None)),
    "neighbor": ("Neighbor", partial(NeighborFE, exog=None)),
    "cce": ("CCE", partial(CCE, exog=None)),
}


def compare_estimators(
    formula: str,
    data: Any,
    subset: Any = None,
    *,
    entity: Any = None,
    time: Any = None,
    weights: Any = None,
    missing: str = "drop",
    aggregate: str | None = None,
    estimators: Iterable[str] | None = None,
    n_factors: Counts = None,
    cov_type: str = "cluster",
    cov_kwds: Mapping[str, Any] | None = None,
    use_t: bool = True,
    eval_env: int | patsy.EvalEnvironment = 0,
    **table_options: Any,
) -> Comparison:
    """Fit the usual estimators to one sample, and return their table.

    An estimator that cannot be fitted has a note instead of a column, and what would be a fit's
    warning is a note too.

    Parameters
    ----------
    formula, data, subset, entity, time, weights, missing, aggregate, eval_env
        As in `GroupedFE.from_formula`.
    estimators : iterable of str, optional
        The columns, from "ols", "twoway", "interactive", "grouped", "grouped-jackknife", "split",
        "neighbor" and "cce". By default, all of them. Each has its default options.
    n_factors : int or iterable of int, optional
        The factors of the "interactive" columns. By default 1, the default number, and one between.
    cov_type, cov_kwds, use_t
        As in `GroupedFE.fit`.
    **table_options
        Options of `compare`, such as ``stars=True``.

    Returns
    -------
    Comparison
        Its ``results`` has each column's fit.
    """
    own = list(inspect.signature(compare_estimators).parameters)[:-1]
    check_names("compare_estimators", table_options, own + [f.name for f in fields(TableOptions)])
    if isinstance(estimators, str):
        estimators = [estimators]
    chosen = _COLUMNS if estimators is None else estimators
    names = [check_choice("estimators", name, _COLUMNS) for name in chosen]
    if not names:
        raise OptionError("estimators is empty. Name at least one, or leave it out.")
    panel = read_formula(
        formula,
        data,
        subset,
        entity=entity,
        time=time,
        weights=weights,
        missing=missing,
        aggregate=aggregate,
        absorb_intercept=True,
        eval_env=patsy.EvalEnvironment.capture(eval_env, reference=1),
    )
    settings = fit_settings(panel.grid.names, cov_type=cov_type, cov_kwds=cov_kwds, use_t=use_t)
    if names != ["ols"]:
        within(panel.grid, "twoway")  # an absorbed term is an error in the formula, not a note
    jobs: dict[str, tuple[Builder, Settings]] = {}
    for name in names:
        heading, build = _COLUMNS[name]
        if name == "interactive":
            for count in read_counts("n_factors", n_factors, 0) or _few_counts(panel):
                jobs[f"{heading} ({count})"] = (
                    partial(InteractiveFE, exog=None, n_factors=count),
                    settings,
                )
        else:
            correction = BiasCorrection("jackknife" if name.endswith("jackknife") else None)
            jobs[heading] = build, replace(settings, correction=correction)
    outcomes = dict(zip(jobs, fit_on_one_sample(panel, list(jobs.values())), strict=True))
    fitted = {heading: results for heading, (results, _) in outcomes.items() if results is not None}
    notes = [
        f"{heading}: not fitted. {notices[0].fact}"
        for heading, (results, notices) in outcomes.items()
        if results is None
    ]
    if not fitted:
        raise PanelDataError(" ".join(notes))
    return Comparison(fitted, notes=notes, **table_options)


def _few_counts(panel: Panel) -> list[int]:
    works = partial(has_room, panel.grid.observed, len(panel.grid.x))
    most = affordable(usual_factors(short_side(panel)), panel, works)
    return sorted({1, (1 + most) // 2, most})
