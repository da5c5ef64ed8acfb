"""Runs the bootstrap that suits a model, in batches whose draws do not depend on the workers."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning
from tqdm import tqdm

from panelhet.core.arrays import Array
from panelhet.core.estimator import Estimator
from panelhet.core.inference.bootstrap import EntityDraws, GroupDraws, group_draws, spread
from panelhet.core.inference.covariance import Covariance
from panelhet.core.sample import Sample
from panelhet.exceptions import OptionError, PanelDataError
from panelhet.fitting.clusters import read_clusters
from panelhet.fitting.fit import Fit, Setup, estimate_and_correct
from panelhet.fitting.notices import Notice
from panelhet.fitting.settings import Settings
from panelhet.fitting.threads import suitable_threads
from panelhet.fitting.workers import run_tasks
from panelhet.options import check_choice

# A draw of groups only adds up scores. A draw of entities is a whole fit, so there are fewer.
_DEFAULT_REPS = {"groups": 999, "entities": 199}
# With more factors than this share of the entities, they fit the noise of repeated entities.
_MANY_FACTORS = 0.1
_WHY_NOT = {
    "groups": "it has no entity groups",
    "entities": "a resampled entity would be matched with its own copy",
}


def bootstrap(fit: Fit) -> tuple[Covariance, str, tuple[Notice, ...]]:
    """Return the covariance of the resampled coefficients, its description, and any notices."""
    options, how = fit.settings.covariance.options, fit.settings.resampling
    scheme = _scheme(fit.setup, options.get("scheme"))
    draw, n_units = _prepare_groups(fit) if scheme == "groups" else _prepare_entities(fit)
    reps = options.get("reps", _DEFAULT_REPS[scheme])
    sizes = np.diff([*range(0, reps, draw.batch_size), reps]).tolist()
    seeds = how.generator().integers(2**63, size=len(sizes))
    tasks = ((np.random.default_rng(seed), size) for seed, size in zip(seeds, sizes, strict=True))
    running = run_tasks(draw, tasks, how.n_jobs, ordered=True)
    batches = []
    with tqdm(total=reps, desc="bootstrap", disable=not how.progress) as bar:
        for batch in running:
            batches.append(batch)
            bar.update(len(batch))
    matrix, n_failed = spread(batches)
    found = Covariance(matrix, min(n_units - 1, fit.estimate.operators.entity_rank), (n_units,))
    return found, f"{reps:,} draws of {scheme}", tuple(_notices(fit, scheme, n_failed, reps))


def _notices(fit: Fit, scheme: str, n_failed: int, reps: int) -> Iterator[Notice]:
    if n_failed:
        yield Notice(
            f"{n_failed} of {reps} resamples could not be fitted and are left out.",
            ValueWarning,
            "A term may vary in few entities; compare with cov_type='cluster'.",
        )
    if scheme == "entities" and fit.estimate.factors is not None:
        n_entities, n_factors = fit.estimate.factors.loadings.shape
        if n_factors > _MANY_FACTORS * n_entities:
            yield Notice(
                f"With {n_factors} factors for {n_entities} entities, the bootstrap overstates "
                "standard errors: the factors fit the noise of repeated entities.",
                ValueWarning,
                "Use cov_type='cluster'.",
            )


def _scheme(setup: Setup, asked: str | None) -> str:
    valid, name = setup.estimator.bootstrap_scheme, setup.name
    if asked is not None:
        check_choice("scheme", asked, _WHY_NOT)
    if valid is None:
        raise OptionError(
            f"No bootstrap is valid for {name}: {_WHY_NOT['groups']}, and {_WHY_NOT['entities']}. "
            "Use cov_type='cluster'."
        )
    if asked not in (None, valid):
        raise OptionError(
            f"scheme={asked!r} is not valid for {name}: {_WHY_NOT[asked]}. Use scheme={valid!r}."
        )
    return valid


def _prepare_groups(fit: Fit) -> tuple[GroupDraws, int]:
    if "groups" in fit.settings.covariance.options:
        raise OptionError(
            "scheme='groups' resamples the estimator's own entity groups. "
            "For clusters of your own, use cov_type='cluster'."
        )
    groups = fit.estimate.operators.groups(0)
    assert groups is not None
    if np.count_nonzero(np.bincount(groups.ravel()) > 1) < 2:
        raise PanelDataError("One entity group cannot be resampled. Use cov_type='cluster'.")
    draw = group_draws(fit.estimate, fit.total_influence, groups)
    return draw, len(draw.scores)


def _prepare_entities(fit: Fit) -> tuple[EntityDraws, int]:
    estimator, settings = fit.setup.estimator, fit.settings
    ways = read_clusters(fit.panel, settings.covariance.options.get("groups"))
    clusters = ways[0][0]
    if len(ways) > 1 or clusters.axis:
        raise OptionError(
            "The bootstrap resamples entities or clusters of entities. "
            "For periods or two ways, use cov_type='cluster'."
        )
    # A resample's minimum lies near the sample's, so one start from there serves.
    solver = replace(settings.solver, n_starts=1, start=tuple(fit.estimate.params))
    resampling = replace(settings.resampling, rng=None)
    refit = partial(_refit, estimator, replace(settings, solver=solver, resampling=resampling))
    return EntityDraws(fit.panel.sample, clusters.codes, estimator.minimum, refit), clusters.count


def _refit(estimator: Estimator, settings: Settings, sample: Sample) -> Array:
    with suitable_threads(sample.shape):
        estimate, correction = estimate_and_correct(estimator, sample.sharing(), settings)
    return (correction or estimate).params
