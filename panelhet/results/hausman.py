"""Hausman's test that two estimators agree, robust as their covariance is."""

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from panelhet.core.factors.least_squares import LeastSquares
from panelhet.exceptions import OptionError, PanelDataError, show_some, warn
from panelhet.fitting.clusters import label_cells
from panelhet.fitting.covariances import sandwich
from panelhet.fitting.fit import Fit
from panelhet.fitting.threads import suitable_threads
from panelhet.panel.formula.terms import INTERCEPT
from panelhet.results.results import PanelResults, fit_of


def hausman(restricted: PanelResults, general: PanelResults) -> ContrastResults:
    """Test whether two fits on one sample estimate the same coefficients.

    Parameters
    ----------
    restricted : PanelResults
        The fit that is consistent only under the null hypothesis, such as two-way effects. Its
        residuals give the covariance of the difference.
    general : PanelResults
        A fit with the same ``cov_type`` and clusters that is consistent either way.

    Returns
    -------
    statsmodels.stats.contrast.ContrastResults
        A χ² test on the shared terms, an intercept aside, with ``statistic`` and ``pvalue``.

    Notes
    -----
    Neither estimator needs to be efficient. A bootstrap or "freeman-weidner" covariance is replaced
    by the clustered one. A test that does not reject is no proof that either fit is unbiased.
    """
    if not all(isinstance(results, PanelResults) for results in (restricted, general)):
        raise OptionError(
            "hausman takes two results of panelhet's regressions, the restricted one first. For "
            "those of TreatmentEffects, use compare() and pretrend_test()."
        )
    first, second = fit_of(restricted), fit_of(general)
    _require_one_sample(first, second)
    if not (restricted.converged and general.converged):
        raise PanelDataError("A fit that did not converge cannot be tested. See its summary.")
    is_simpler = (
        isinstance(second.setup.estimator, LeastSquares) and not second.panel.sample.instruments
    )
    if is_simpler and general.df_resid > restricted.df_resid:
        warn(
            "The second fit has fewer parameters than the first, which makes this test reject too "
            "often. Give the restricted fit first."
        )
    names = [fit.panel.sample.names for fit in (first, second)]
    shared = [name for name in names[0] if name in names[1] and name != INTERCEPT]
    if not shared:
        raise PanelDataError(
            f"The fits share no term: {show_some(names[0])}; {show_some(names[1])}."
        )
    own, other = ([terms.index(name) for name in shared] for terms in names)
    if not np.allclose(first.panel.sample.x[own], second.panel.sample.x[other], atol=0):
        raise PanelDataError("Terms of one name have other values in the two fits. Use one frame.")
    influence = np.zeros_like(first.influence)
    influence[own] = first.total_influence[own] - second.total_influence[other]
    sizes = np.linalg.norm(first.influence[own], axis=1)
    if (np.linalg.norm(influence[own], axis=1) < 1e-6 * sizes).all():
        raise PanelDataError("The two fits are the same estimator, so there is nothing to test.")
    with suitable_threads(first.panel.sample.shape):
        found = sandwich(first, first.final, influence)[0]
    values, axes = np.linalg.eigh(found.matrix[np.ix_(own, own)] / np.outer(sizes, sizes))
    kept = values > 1e-9 * values[-1]
    along = axes[:, kept].T @ ((first.params[own] - second.params[other]) / sizes)
    n_tested = int(kept.sum())
    if n_tested >= found.df:
        raise PanelDataError(
            f"{n_tested} terms are too many to test with {found.df} degrees of freedom. "
            "Use finer clusters, or fewer terms."
        )
    # The scores are not centred, as in a score test. That already thins the statistic's tails, so
    # an F distribution would allow for few clusters twice.
    statistic = float(along @ (along / values[kept]))
    return ContrastResults(
        statistic=statistic, df_denom=n_tested, distribution="chi2", dist_args=(n_tested,)
    )


def _require_one_sample(first: Fit, second: Fit) -> None:
    one, other = first.panel, second.panel
    rows, other_rows = one.sample.observations.index, other.sample.observations.index
    if not (
        one.entities.equals(other.entities)
        and one.periods.equals(other.periods)
        and np.array_equal(rows.entity, other_rows.entity)
        and np.array_equal(rows.time, other_rows.time)
    ):
        raise PanelDataError(
            f"The fits have different samples, of {len(rows):,} and {len(other_rows):,} "
            "rows. Fit both with subset= the rows that they share, or take them from "
            "compare_estimators."
        )
    if not np.allclose(one.sample.y, other.sample.y, atol=0):
        raise PanelDataError("The fits have different outcomes. Fit both to the same one.")
    choices = [fit.settings.covariance for fit in (first, second)]
    clusters = [_clusters(fit) for fit in (first, second)]
    if choices[0].name != choices[1].name or not np.array_equal(clusters[0], clusters[1]):
        raise PanelDataError(
            "The fits have different covariances or clusters. Give both the same cov_type and "
            "cov_kwds, as with get_robustcov_results."
        )


def _clusters(fit: Fit) -> np.ndarray:
    """Return each way's clusters of the rows, numbered as they first appear."""
    groups = fit.settings.covariance.options.get("groups")
    ways = label_cells(fit.panel, fit.panel.entity_name if groups is None else groups)
    return np.array([pd.factorize(codes)[0] for codes, _ in ways])
