"""From a choice of covariance to its matrix, for any influence weights on a fit's residuals."""

from panelhet.core.arrays import Array
from panelhet.core.effects.sides import all_terms
from panelhet.core.effects.sparse_effects import SparseEffects
from panelhet.core.estimate import Estimate
from panelhet.core.factors.factor_operators import FactorOperators
from panelhet.core.inference import by_cell, by_unit
from panelhet.core.inference.covariance import Covariance
from panelhet.core.matching.group_regression import group_terms
from panelhet.exceptions import count_of
from panelhet.fitting.clusters import read_clusters
from panelhet.fitting.fit import Fit
from panelhet.fitting.settings import require_lags


def sandwich(
    fit: Fit, estimate: Estimate, influence: Array, contrasts: Array | None = None
) -> tuple[Covariance, str | None]:
    """Return the covariance of ⟨influence, ε⟩, a sum over observations, and a word on it.

    The bootstrap and the paper's formula are for coefficients alone; clusters stand in for them.
    With (m, K) ``contrasts``, ``df_terms`` are those of these combinations of the terms.
    """
    choice, panel = fit.settings.covariance, fit.panel
    small_sample = choice.small_sample
    match choice.name:
        case "robust":
            return by_cell.robust(estimate, influence, small_sample, contrasts), None
        case "HC1" | "HC2" if not small_sample:  # what these names meant in release 0.1
            return by_cell.robust(estimate, influence), None
        case "HC0" | "HC1" | "HC2" | "HC3":
            kind = int(choice.name[-1])
            share = _exact_share(fit, estimate) if kind > 1 else by_cell.share_left(estimate)
            return by_cell.white(estimate, influence, kind, share), None
        case "nonrobust":
            return by_cell.nonrobust(estimate, influence), None
        case "driscoll-kraay":
            # Newey and West's (1994) rule, the default of Stata's xtscc and of linearmodels.
            lags = choice.options.get("maxlags", int(4 * (len(panel.periods) / 100) ** (2 / 9)))
            require_lags("maxlags", lags, panel)
            found = by_unit.driscoll_kraay(estimate, influence, panel.period_steps, lags)
            return found, count_of(lags, "lag")
    # The default, "cluster": by entity, unless the user gave groups.
    ways, names = zip(*read_clusters(panel, choice.options.get("groups")), strict=True)
    if len(ways) == 1:
        found = by_unit.clustered(estimate, influence, ways[0], small_sample, contrasts)
    else:
        found = by_unit.two_way(estimate, influence, ways, small_sample, contrasts)
    return found, ", ".join(names)


def _exact_share(fit: Fit, estimate: Estimate) -> Array:
    """Return 1 − h for all but the regressors. For a dummy regression it is exact with gaps too."""
    sample, operators, terms = fit.panel.sample, estimate.operators, []
    if operators.groups(0) is not None:
        terms = [*group_terms(operators), *sample.absorbed]
    elif isinstance(operators, FactorOperators) and estimate.factors is None:
        terms = all_terms(sample, fit.setup.estimator.effects)
    if terms and (sample.weights is not None or sample.absorbed):
        rows = sample.observations
        return 1 - SparseEffects(rows.terms(terms), rows.index, rows.row_weights).leverage()
    return by_cell.share_left(estimate)
