"""One table of the usual estimators, fitted to one sample."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import fields, replace
from typing import Any

import patsy

from panelhet.core.factors.criteria import usual_factors
from panelhet.core.regression import within
from panelhet.exceptions import OptionError, PanelDataError
from panelhet.fitting.fit import ModelOptions, Setup
from panelhet.fitting.lagged_outcome import biasing_lags, obstacle
from panelhet.fitting.settings import BiasCorrection, Settings, read_settings
from panelhet.models.cce import CCEOptions
from panelhet.models.common.base import ARRAYS_ONLY, model_of
from panelhet.models.common.batch import Job, fit_on_one_sample
from panelhet.models.common.sizing import feasible_in, max_feasible_factors, short_side
from panelhet.models.grouped import GroupedOptions
from panelhet.models.interactive import FixedEffectsOptions, InteractiveOptions, pooled_name
from panelhet.models.neighbor import NeighborOptions
from panelhet.models.split import SplitOptions
from panelhet.options import (
    Counts,
    check_choice,
    check_names,
    keywords_of,
    read_counts,
    takes_keywords_of,
)
from panelhet.panel.panel import Panel
from panelhet.panel.read import DataOptions, read_formula
from panelhet.panel.unidentified import explaining_terms
from panelhet.report.comparison import Comparison, Tested
from panelhet.report.tables.table_options import TableOptions
from panelhet.results.hausman import hausman
from panelhet.results.results import PanelResults, fit_of


class _Pooled(FixedEffectsOptions):
    def set_up(self, panel: Panel) -> Setup:
        return super().set_up(panel.with_intercept())


# For each name that ``estimators`` takes: the column's heading, and the model's options.
_USUAL: dict[str, tuple[str, ModelOptions]] = {
    "ols": ("Pooled OLS", _Pooled(0, "none")),
    "twoway": ("Two-way FE", FixedEffectsOptions(0)),
    "interactive": ("LS", InteractiveOptions()),
    "grouped": ("Grouped", GroupedOptions()),
    "grouped-jackknife": ("Grouped JK", GroupedOptions()),
    "split": ("Split", SplitOptions()),
    "neighbor": ("Neighbor", NeighborOptions()),
    "cce": ("CCE", CCEOptions()),
}
_CORRECTED: dict[str, tuple[str, ModelOptions]] = {
    "twoway-corrected": ("Corrected FE", FixedEffectsOptions(0)),
    "interactive-corrected": ("Corrected LS", InteractiveOptions()),
}
_COLUMNS = _USUAL | _CORRECTED


@takes_keywords_of(DataOptions, but=ARRAYS_ONLY, and_more=True)
def compare_estimators(
    formula: str,
    data: Any,
    subset: Any = None,
    *,
    estimators: Iterable[str] | None = None,
    n_factors: Counts = None,
    cov_type: str = "cluster",
    cov_kwds: Mapping[str, Any] | None = None,
    use_t: bool = True,
    eval_env: int | patsy.EvalEnvironment = 0,
    **options: Any,
) -> Comparison:
    """Fit the usual estimators to one sample, and return their table.

    An estimator that cannot be fitted has a note instead of a column, and what would be a fit's
    warning is a note too. A row has the p-value of `hausman` against two-way effects.

    Parameters
    ----------
    formula, data, subset, eval_env, entity, time, ...
        The data, and all the options that say how it is read, are as in `GroupedFE.from_formula`.
    estimators : iterable of str, optional
        The columns, from "ols", "twoway", "interactive", "grouped", "grouped-jackknife", "split",
        "neighbor" and "cce", each with its default options. By default, all of them, but for "ols"
        where there are absorbed terms. With a lagged outcome the default is "twoway",
        "twoway-corrected" and "interactive-corrected". The last two have the dynamic correction
        or, where that does not apply, the jackknife.
    n_factors : int or iterable of int, optional
        The factors of the "interactive" columns. By default 1, the default number, and one between.
        With a lagged outcome, the number that parallel analysis finds, and one more.
    cov_type, cov_kwds, use_t
        As in `GroupedFE.fit`.
    **options
        Options of `compare`, such as ``stars=True``.

    Returns
    -------
    Comparison
        Its ``results`` has each column's fit.
    """
    own = keywords_of(compare_estimators)
    check_names("compare_estimators", options, own + [f.name for f in fields(TableOptions)])
    asked = [estimators] if isinstance(estimators, str) else estimators
    names = [] if asked is None else [check_choice("estimators", n, _COLUMNS) for n in asked]
    if estimators is not None and not names:
        raise OptionError("estimators is empty. Name at least one, or leave it out.")
    how = DataOptions.taken_from(options)
    panel = read_formula(
        formula, data, subset, how, "twoway", patsy.EvalEnvironment.capture(eval_env, reference=1)
    )
    settings = read_settings(panel.sample.names, cov_type=cov_type, cov_kwds=cov_kwds, use_t=use_t)
    if names != ["ols"]:
        with explaining_terms(panel):  # an absorbed term is an error in the formula, not a note
            within(panel.sample, "twoway")
    notes, counts = [], read_counts("n_factors", n_factors, 0)
    if not names and biasing_lags(panel):
        names = ["twoway", *_CORRECTED]
        notes.append("Other estimators are left out: the lagged outcome biases them.")
    names = names or [name for name in _USUAL if name != "ols" or not panel.sample.absorbs]
    correction = "dynamic"
    if _CORRECTED.keys() & set(names) and obstacle(panel, "twoway"):
        correction = "jackknife"
        notes.append(
            "The dynamic correction does not apply to this model. The corrected columns have the "
            "jackknife, which can be far off in a short panel or near a unit root."
        )
    jobs = dict(job for name in names for job in _jobs(name, panel, counts, settings, correction))
    shown = list(jobs)
    # The other columns are tested against these, whether or not they are shown.
    baselines = {"twoway-corrected" if name in _CORRECTED else "twoway" for name in names}
    if names != ["ols"] and settings.covariance.name != "bootstrap":
        for name in sorted(baselines):
            jobs.update(_jobs(name, panel, None, settings, correction))
    attempts = dict(zip(jobs, fit_on_one_sample(panel, list(jobs.values())), strict=True))
    fitted = {
        heading: PanelResults(replace(content, model=model_of(content.fit.setup)))
        for heading, (content, _) in attempts.items()
        if content and content.fit
    }
    failures = [f"{h}: not fitted. {attempts[h][1][0].fact}" for h in shown if h not in fitted]
    if len(failures) == len(shown):
        raise PanelDataError(" ".join(failures))
    columns = {heading: _tested(heading, fitted) for heading in shown if heading in fitted}
    if any(h.startswith("Corrected") and isinstance(c, Tested) for h, c in columns.items()):
        notes.append("A corrected column is tested against corrected two-way effects.")
    return Comparison(columns, notes=failures + notes, **options)


def _jobs(
    name: str, panel: Panel, counts: list[int] | None, settings: Settings, correction: str
) -> Iterator[tuple[str, Job]]:
    """Yield the heading and the job of each column that a name stands for."""
    heading, options = _COLUMNS[name]
    if name in _CORRECTED:
        settings = replace(settings, correction=BiasCorrection(correction))
    elif name.endswith("jackknife"):
        settings = replace(settings, correction=BiasCorrection("jackknife"))
    if not name.startswith("interactive"):
        yield pooled_name(panel) if name == "ols" else heading, (options, settings)
        return
    for count in counts or _usual_counts(panel):
        yield f"{heading} ({count})", (InteractiveOptions(count), settings)


def _tested(heading: str, fitted: dict[str, PanelResults]) -> PanelResults | Tested:
    """Add the test against two-way effects, where both fits would be unbiased under its null."""
    results = fitted[heading]
    fit, is_corrected = fit_of(results), heading.startswith("Corrected")
    baseline = fitted.get(_COLUMNS["twoway-corrected" if is_corrected else "twoway"][0])
    biased = biasing_lags(fit.panel) and not is_corrected
    if baseline is None or biased or fit.setup.estimator.effects == "none":
        return results
    with suppress(PanelDataError):
        if results.converged and baseline.converged:
            return Tested(results, float(hausman(baseline, results).pvalue))
    return results


def _usual_counts(panel: Panel) -> list[int]:
    if panel.lagged_outcome:
        found = InteractiveOptions("parallel").set_up(panel).options.n_factors
        return [count for count in (found, found + 1) if count]
    most = max_feasible_factors(usual_factors(short_side(panel)), panel, feasible_in(panel.sample))
    return sorted({1, (1 + most) // 2, most})
