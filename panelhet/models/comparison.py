"""One table of the usual estimators, fitted to one sample."""

from collections.abc import Iterable, Mapping
from dataclasses import fields, replace
from typing import Any

import patsy

from panelhet.core.factors.criteria import usual_factors
from panelhet.core.regression import within
from panelhet.exceptions import OptionError, PanelDataError
from panelhet.fitting.fit import Setup
from panelhet.fitting.settings import BiasCorrection, read_settings
from panelhet.models.cce import CCEOptions
from panelhet.models.common.base import model_of
from panelhet.models.common.batch import Job, fit_on_one_sample
from panelhet.models.common.factor_count import room_in
from panelhet.models.common.model_options import ModelOptions
from panelhet.models.common.sizing import affordable, short_side
from panelhet.models.grouped import GroupedOptions
from panelhet.models.interactive import InteractiveOptions
from panelhet.models.neighbor import NeighborOptions
from panelhet.models.split import SplitOptions
from panelhet.options import Counts, check_choice, check_names, keywords_of, read_counts
from panelhet.panel.panel import Panel
from panelhet.panel.read import DataOptions, read_formula
from panelhet.report.comparison import Comparison
from panelhet.report.tables.table_options import TableOptions
from panelhet.results.results import PanelResults


class _Pooled(InteractiveOptions):
    def set_up(self, panel: Panel) -> Setup:
        return super().set_up(panel.with_intercept())


# For each name that ``estimators`` takes: the column's heading, and the model's options.
_COLUMNS: dict[str, tuple[str, ModelOptions]] = {
    "ols": ("Pooled OLS", _Pooled(0, "none")),
    "twoway": ("Two-way FE", InteractiveOptions(0)),
    "interactive": ("LS", InteractiveOptions()),
    "grouped": ("Grouped", GroupedOptions()),
    "grouped-jackknife": ("Grouped JK", GroupedOptions()),
    "split": ("Split", SplitOptions()),
    "neighbor": ("Neighbor", NeighborOptions()),
    "cce": ("CCE", CCEOptions()),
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
    freq: str | None = None,
    trends: int = 0,
    absorb: Any = None,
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
    formula, data, subset, entity, time, weights, missing, aggregate, freq, trends, absorb, eval_env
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
    own = keywords_of(compare_estimators)
    check_names("compare_estimators", table_options, own + [f.name for f in fields(TableOptions)])
    if isinstance(estimators, str):
        estimators = [estimators]
    chosen = _COLUMNS if estimators is None else estimators
    names = [check_choice("estimators", name, _COLUMNS) for name in chosen]
    if not names:
        raise OptionError("estimators is empty. Name at least one, or leave it out.")
    how = DataOptions(entity, time, weights, missing, aggregate, freq, trends, absorb)
    panel = read_formula(
        formula, data, subset, how, True, patsy.EvalEnvironment.capture(eval_env, reference=1)
    )
    settings = read_settings(panel.grid.names, cov_type=cov_type, cov_kwds=cov_kwds, use_t=use_t)
    if names != ["ols"]:
        within(panel.grid, "twoway")  # an absorbed term is an error in the formula, not a note
    jobs: dict[str, Job] = {}
    for name in names:
        heading, options = _COLUMNS[name]
        if name == "interactive":
            for count in read_counts("n_factors", n_factors, 0) or _few_counts(panel):
                jobs[f"{heading} ({count})"] = InteractiveOptions(count), settings
        else:
            correction = BiasCorrection("jackknife" if name.endswith("jackknife") else None)
            jobs[heading] = options, replace(settings, correction=correction)
    outcomes = dict(zip(jobs, fit_on_one_sample(panel, list(jobs.values())), strict=True))
    fitted = {
        heading: PanelResults(replace(content, model=model_of(content.fit.setup)))
        for heading, (content, _) in outcomes.items()
        if content and content.fit
    }
    notes = [
        f"{heading}: not fitted. {notices[0].fact}"
        for heading, (results, notices) in outcomes.items()
        if results is None
    ]
    if not fitted:
        raise PanelDataError(" ".join(notes))
    return Comparison(fitted, notes=notes, **table_options)


def _few_counts(panel: Panel) -> list[int]:
    most = affordable(usual_factors(short_side(panel)), panel, room_in(panel))
    return sorted({1, (1 + most) // 2, most})
