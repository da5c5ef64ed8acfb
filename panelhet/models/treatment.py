"""The model of a policy's effects. fitting/treatment.py calls its methods, in core/treatment."""

import copy
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning, ValueWarning

from panelhet.core.factors.least_squares import LeastSquares
from panelhet.core.treatment.data import DEFAULT_FOLDS
from panelhet.exceptions import OptionError, PanelDataError, show_some
from panelhet.fitting.clusters import drop_unlabelled
from panelhet.fitting.fit import ModelOptions, Setup
from panelhet.fitting.notices import Notice, issue
from panelhet.fitting.treatment import fit_treatment
from panelhet.fitting.treatment_rows import (
    entity_clusters,
    with_treatment_known,
    without_lone_controls,
)
from panelhet.models.common.base import ARRAYS_ONLY, PanelModel
from panelhet.options import (
    check_choice,
    check_count,
    check_flag,
    check_names,
    checked_keywords,
    takes_keywords_of,
)
from panelhet.panel.adoption import Adoption, read_adoption, show_entities
from panelhet.panel.formula.regressors import FormulaRegressors
from panelhet.panel.formula.timing import is_lead
from panelhet.panel.panel import Panel
from panelhet.panel.read import DataOptions
from panelhet.results.treatment import TreatmentResults, TreatmentResultsData

_TITLES = {
    "shrinkage": "Shrinkage imputation",
    "twoway": "Two-way imputation",
    "interactive": "Interactive imputation",
    "synthetic": "Synthetic DiD",
}
_GROUP_AND_DATE = "as in treatment=data['group'] & (data['year'] >= 2005)."


@dataclass(frozen=True, eq=False)
class TreatmentOptions(ModelOptions):
    name, shown = "TreatmentEffects", ("method", "n_factors")
    treatment: Any = None
    start: Any = None
    adoption: Adoption | None = None  # takes the place of the two above once they are read
    method: str = "shrinkage"
    n_factors: Any = None

    def __post_init__(self) -> None:
        check_choice("method", self.method, _TITLES)
        if self.method == "interactive" and self.n_factors is None:
            raise OptionError(
                "method='interactive' needs n_factors, and its answer can depend much on that "
                "number. Try several, or use method='shrinkage', which needs none."
            )
        if self.n_factors is not None:
            if self.method != "interactive":
                raise OptionError(f"n_factors is for method='interactive', not {self.method!r}.")
            check_count("n_factors", self.n_factors, 0)

    def set_up(self, panel: Panel) -> Setup:
        adoption = self.adoption or read_adoption(panel.source, self.treatment, self.start)
        used = with_treatment_known(panel, adoption)
        notices = [*_doubts(panel, used, adoption)]
        used, idle = without_lone_controls(used, adoption)
        self._check_terms(used)
        self._check_treatment(used, adoption)
        options = replace(self, treatment=None, start=None, adoption=adoption)
        facts = {"estimator": _TITLES[self.method], "n_factors": self.n_factors}
        return Setup(options, used, LeastSquares(0, "twoway"), facts, notices + idle)

    def _check_terms(self, panel: Panel) -> None:
        if panel.sample.instruments is not None:
            raise OptionError("TreatmentEffects takes no instruments. Use InteractiveFE for those.")
        if "ATT" in panel.sample.names:
            raise PanelDataError("A covariate is named 'ATT', as the effect is. Rename it.")
        if self.method != "twoway" and panel.sample.absorbs:
            raise OptionError(
                f"method={self.method!r} cannot take {'trends' if panel.trends else 'absorb'}: it "
                "learns such patterns from the controls. Leave that out, or use method='twoway'."
            )

    def _check_treatment(self, panel: Panel, adoption: Adoption) -> None:
        source, used = panel.source, panel.layout.used
        on, off = (used & (adoption.treated == value) for value in (1, 0))
        check_dates = (
            f"Check {adoption.name} against the periods of {panel.time_name}, which run from "
            f"{show_some(panel.periods[:1])} to {show_some(panel.periods[-1:])}. "
        ) + " ".join(adoption.notes)
        if not on.any() or not off.any():
            raise PanelDataError(
                f"{'Every' if on.any() else 'No'} row used is treated, so there is nothing to "
                f"compare. {check_dates}"
            )
        if not np.isin(source.entity.codes[on], source.entity.codes[off]).any():
            raise PanelDataError(
                f"By {adoption.name}, every treated entity is treated in all its rows, so none has "
                "an untreated past to predict from. "
                + (
                    f"If it marks the treated group, combine it with the date, {_GROUP_AND_DATE}"
                    if self.start is None
                    else check_dates
                )
            )
        if not np.isin(source.time.codes[on], source.time.codes[off]).any():
            raise PanelDataError(
                f"No treated row can be imputed: by {adoption.name}, all entities are treated in "
                "the same periods, so there are no controls. If it marks the periods after the "
                f"policy, combine it with the treated group, {_GROUP_AND_DATE}{adoption.hint}"
            )
        if self.method != "twoway" and (reverts := off & adoption.has_begun(source)).any():
            raise PanelDataError(
                f"method={self.method!r} needs a treatment that stays on, but {adoption.name} "
                f"turns off in {show_entities(source, reverts)}. Use method='twoway' or, if the "
                "effect may last, pass each entity's first treated period as start=."
            )


def _doubts(read: Panel, used: Panel, adoption: Adoption) -> Iterator[Notice]:
    lost = read.layout.used & ~np.isin(read.source.entity.codes, used.layout.entities)
    if lost.any():
        yield Notice(
            f"{adoption.name} is missing in all rows of {show_entities(read.source, lost)}, which "
            "are left out.",
            ValueWarning,
            "If they are never treated, fill in zeros.",
        )
    if (off := used.layout.used & (adoption.treated == 0) & adoption.has_begun(used.source)).any():
        yield Notice(
            f"{adoption.name} turns off in {show_entities(used.source, off)}. Those rows count as "
            "untreated, which assumes that the effect ends at once."
        )
    if used.source.aggregate and (partly := used.layout.used & adoption.partly_treated).any():
        yield Notice(
            f"Treatment starts within a period in {show_entities(used.source, partly)}. All "
            "that period's rows count as treated, even those before the start, which pulls the "
            "effect towards zero.",
            ValueWarning,
            "Leave out each entity's partly treated period with subset=.",
        )
    if isinstance(used.regressors, FormulaRegressors) and is_lead(used.regressors):
        yield Notice(
            f"The outcome {used.outcome_name} is a lead, so the treatment moves it in rows that "
            "count as untreated, which biases the effects.",
            SpecificationWarning,
            "Fit the outcome itself, and call effects(by='event').",
        )
    if used.sample.names and used.lagged_outcome:
        yield Notice(
            f"The treatment moves {show_some(used.lagged_outcome)}, a lag of the outcome, so these "
            "effects leave out all that works through it.",
            SpecificationWarning,
            "Remove it from the covariates.",
        )


class TreatmentEffects(PanelModel):
    """The effects of a policy, which may start at different dates and change over time.

    The heterogeneity is learnt from untreated rows alone. It predicts what the treated rows would
    have been without treatment, and the effects are averages of the differences.

    Parameters
    ----------
    endog : array_like
        The outcome, one value for each row.
    exog : array_like, optional
        Covariates that the treatment does not move. With a formula and none, write ``"y ~ 1"``.
    treatment : str or array_like, optional
        1 or True in the treated rows, and 0 or False in the others.
    start : str or array_like, optional
        In place of ``treatment``, each entity's first treated period: a number, date, period or
        text. For the never treated it is missing, 0, infinite, or after the last period.
    method : {"shrinkage", "twoway", "interactive", "synthetic"}
        "shrinkage", which is this package's own, uses every factor in the controls' paths and
        shrinks the weak ones. "twoway" assumes parallel trends; it alone takes ``trends``,
        ``absorb``, and a treatment that turns off. "interactive" fits ``n_factors`` factors.
        "synthetic" is synthetic difference-in-differences, by cohort.
    n_factors : int, optional
        The number of factors, which "interactive" needs.
    entity, time, missing, aggregate, freq, trends, absorb, collinear
        As in `GroupedFE`.
    weights : str or array_like, optional
        Weights of the rows, in the fit and in the averages of effects.

    References
    ----------
    Borusyak, K., Jaravel, X. and Spiess, J. (2024). Revisiting event-study designs: robust and
    efficient estimation. Review of Economic Studies 91(6).

    Xu, Y. (2017). Generalized synthetic control method. Political Analysis 25(1).

    Arkhangelsky, D., Athey, S., Hirshberg, D., Imbens, G. and Wager, S. (2021). Synthetic
    difference-in-differences. American Economic Review 111(12).
    """

    _options_type = TreatmentOptions

    @takes_keywords_of(TreatmentOptions, DataOptions, but=[*ARRAYS_ONLY, "adoption"])
    def __init__(self, endog: Any, exog: Any = None, **options: Any) -> None:
        super().__init__(endog, exog, **options)

    @checked_keywords
    def fit(  # type: ignore[override]
        self,
        cov_type: str = "jackknife",
        cov_kwds: Mapping[str, Any] | None = None,
        *,
        use_t: bool = True,
        progress: bool | None = None,
    ) -> TreatmentResults:
        """Estimate the effects and their uncertainty.

        Parameters
        ----------
        cov_type : {"jackknife", "cluster"}
            "jackknife" refits without groups of controls, and adds the noise of the treated. It
            allows for as few as one treated entity. "cluster", for ``method="twoway"``, is the
            formula of Borusyak, Jaravel and Spiess, which needs several clusters in each cohort.
        cov_kwds : dict, optional
            ``groups``: clusters that hold whole entities, as a column name, Series or array. By
            default each entity is a cluster. ``n_folds``: the most groups of clusters that the
            jackknife leaves out in turn, by default 10. More give a steadier standard error, and
            each costs one fit.
        use_t : bool
            Whether tests and intervals use the t distribution, or else the normal.
        progress : bool, optional
            Whether to show a progress bar. By default one appears after a few seconds.

        Returns
        -------
        TreatmentResults
        """
        check_choice("cov_type", cov_type, ["jackknife", "cluster"])
        if cov_type == "cluster" and self.method != "twoway":
            raise OptionError(
                f"cov_type='cluster' is for method='twoway'. The jackknife of {self.method!r} is "
                "clustered too: by entity, or by cov_kwds={'groups': ...}."
            )
        if not isinstance(cov_kwds, Mapping | None):
            raise OptionError("cov_kwds must be a dict, such as {'groups': 'state'}.")
        cov_kwds, known = cov_kwds or {}, ["groups", *["n_folds"] * (cov_type == "jackknife")]
        check_names(f"cov_type={cov_type!r}", cov_kwds, known)
        n_folds = check_count("n_folds", cov_kwds.get("n_folds", DEFAULT_FOLDS), DEFAULT_FOLDS)
        use_t = check_flag("use_t", use_t)
        progress = None if progress is None else check_flag("progress", progress)

        groups = cov_kwds.get("groups")
        setup, model = self._setup.on(drop_unlabelled(self._panel, groups)), self
        if setup is not self._setup:  # the results' model shows the rows that were used
            model = copy.copy(self)._hold(setup)
        cluster, cluster_name = entity_clusters(setup.panel, groups)
        fit, notices = fit_treatment(setup, cov_type, cluster, n_folds, progress)
        issue(notices)
        notes = [notice.fact for notice in [*self._setup.notices, *notices]]
        return TreatmentResults(TreatmentResultsData.of(fit, model, cluster_name, use_t, notes))

    def sensitivity(self, *args: Any, **options: Any) -> NoReturn:
        """Refuse: each method is a fit of its own."""
        raise OptionError(
            "TreatmentEffects has no sensitivity table. Fit several methods or numbers of factors, "
            "and pass the results to compare()."
        )

    def factor_criteria(self, max_factors: int | None = None) -> NoReturn:
        """Refuse: the criteria would count the treatment's own effect among the factors."""
        raise OptionError(
            "TreatmentEffects has no criteria for factors. Use those of an InteractiveFE with "
            "subset= the never treated, or method='shrinkage', which needs no count."
        )
