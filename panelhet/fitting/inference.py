"""From a choice of covariance to its matrix, and the words that describe it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from panelhet.core.arrays import Array, divide, sum_of_squares
from panelhet.core.inference import covariance
from panelhet.core.inference.covariance import Covariance
from panelhet.core.inference.diagnostics import effective_count
from panelhet.exceptions import OptionError, PanelDataError, show_some
from panelhet.fitting.clusters import read_clusters
from panelhet.fitting.fit import Fit
from panelhet.fitting.notices import Notice
from panelhet.fitting.resampling import bootstrap
from panelhet.fitting.settings import require_lags

_FEW_CLUSTERS = 10
# One block of two by two has four cells, so it must fall below this.
_FEW_EFFECTIVE = 5
_MANY_TERMS = 0.1


@dataclass(frozen=True, eq=False)
class Inference:
    """A covariance, what a summary says of it, and what its user should hear."""

    covariance: Covariance
    detail: str | None = None
    notices: tuple[Notice, ...] = ()


def infer(fit: Fit) -> Inference:
    """Compute the covariance that the fit's settings ask for."""
    found = _compute(fit)
    if found.covariance.df < 1:
        raise PanelDataError(
            "No degrees of freedom are left for standard errors. "
            "Use a larger panel, or fewer factors or regressors."
        )
    _require_variation(fit, found.covariance)
    return replace(found, notices=(*found.notices, *_cautions(fit, found.covariance)))


def _require_variation(fit: Fit, found: Covariance) -> None:
    """Refuse a standard error that is rounding error, as when one comparison fixes a term."""
    weights, estimate = fit.panel.grid.weights, fit.estimate
    noise = sum_of_squares(estimate.resid, weights) / estimate.dimension
    expected = noise * sum_of_squares(
        estimate.influence, None if weights is None else divide(1.0, weights)
    )
    vanishing = np.flatnonzero(np.diag(found.matrix) < 1e-16 * expected)
    if len(vanishing):
        terms = show_some(fit.panel.grid.names[k] for k in vanishing.tolist())
        raise PanelDataError(
            f"The standard error of {terms} would be zero: "
            "its estimate rests on one comparison, which it fits exactly. "
            "Use cov_type='nonrobust', or data in which it varies in more units."
        )


def _cautions(fit: Fit, found: Covariance) -> Iterator[Notice]:
    """Yield the reasons, if any, why these standard errors may be too small."""
    fewest = min(found.n_clusters, default=_FEW_CLUSTERS)
    if fewest < _FEW_CLUSTERS:
        fact = f"With only {fewest} clusters, standard errors are unreliable."
        yield Notice(fact, ValueWarning, "Use finer clusters, or another cov_type.")
    if fit.settings.covariance.name != "nonrobust":
        if fewest >= _FEW_CLUSTERS and (thin := _thinly_supported(fit)):
            yield Notice(
                f"The estimate of {show_some(thin)} rests on very few units, as with a policy in "
                "one state, so its standard error may be far too small.",
                ValueWarning,
                "Compare it with cov_type='nonrobust', or use a permutation test.",
            )
        if len(fit.params) > max(_MANY_TERMS * fit.estimate.dimension, 5):
            yield Notice(
                f"The regressors use {len(fit.params):,} of {fit.estimate.dimension:,} degrees of "
                "freedom, which these standard errors do not allow for."
            )
    if found.repaired:
        yield Notice(
            "The two-way covariance had negative eigenvalues; "
            "the larger one-way variance replaces them."
        )
    if found.shrunk:
        yield Notice(
            "A two-way standard error is well below a one-way one, which is usually noise; "
            "the larger is the safer to report."
        )


def _thinly_supported(fit: Fit) -> list[str]:
    """Return the terms whose variance comes from a small part of the independent units."""
    panel, choice = fit.panel, fit.settings.covariance
    ways: list[tuple[int | None, Array | None, int]] = [(None, None, panel.grid.nobs)]
    if choice.name == "driscoll-kraay":
        ways = [(1, None, len(panel.periods))]
    elif choice.name in ("cluster", "bootstrap"):
        clusters = read_clusters(panel, choice.options.get("groups"))
        ways = [(way.axis, way.coarse, way.count) for way, _ in clusters]
    thin = np.zeros(len(fit.params), dtype=bool)
    for axis, codes, count in ways:
        effective = effective_count(fit.estimate.influence, panel.grid.weights, axis, codes)
        thin |= effective < min(_FEW_EFFECTIVE, count / 4)
    return [name for name, flagged in zip(panel.grid.names, thin, strict=True) if flagged]


def _compute(fit: Fit) -> Inference:
    choice, panel, estimate = fit.settings.covariance, fit.panel, fit.estimate
    match choice.name:
        case "cluster":
            ways, names = zip(*read_clusters(panel, choice.options.get("groups")), strict=True)
            if len(ways) == 1:
                return Inference(covariance.clustered(estimate, fit.influence, *ways), names[0])
            return Inference(covariance.two_way(estimate, fit.influence, *ways), ", ".join(names))
        case "robust":
            return Inference(covariance.robust(estimate, fit.influence))
        case "nonrobust":
            return Inference(covariance.nonrobust(estimate, fit.influence, panel.grid))
        case "driscoll-kraay":
            # Newey and West's (1994) rule, the default of Stata's xtscc and of linearmodels.
            lags = choice.options.get("maxlags", int(4 * (len(panel.periods) / 100) ** (2 / 9)))
            require_lags("maxlags", lags, panel)
            steps = panel.period_steps
            found = covariance.driscoll_kraay(estimate, fit.influence, steps, lags)
            return Inference(found, f"{lags} lag{'s' * (lags != 1)}")
        case "freeman-weidner":
            if estimate.paper_dimension is None:
                raise OptionError(
                    f"Freeman and Weidner give no standard error for {fit.setup.name}. "
                    "Use cov_type='cluster'."
                )
            found = covariance.freeman_weidner(estimate, panel.grid, estimate.paper_dimension)
            return Inference(found)
        case _:
            return Inference(*bootstrap(fit))
