"""The Monte Carlo runner."""

import contextlib
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from panelhet.exceptions import OptionError, warn
from panelhet.fitting.workers import check_jobs, run_tasks
from panelhet.options import check_choice, check_count, check_number, checked_keywords
from panelhet.simulation.checkpoint import Finished, resume, writer
from panelhet.simulation.design import Design
from panelhet.simulation.replication import Experiment
from panelhet.simulation.results import Simulation, claim_rows, collect

# A run this long reports an estimator that has only failed so far, instead of waiting for its end.
_LONG_RUN, _EARLY = 100, 10


@checked_keywords
def simulate(
    design: Design | Callable[[np.random.Generator], pd.DataFrame],
    estimators: Mapping[str, Callable[[pd.DataFrame], Any]],
    reps: int = 1000,
    *,
    term: str = "x",
    truth: float | None = None,
    seed: int = 0,
    n_jobs: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Simulation:
    """Fit estimators to many random panels, and report how they do.

    Parameters
    ----------
    design : Design or callable
        A callable gets a `numpy.random.Generator` and returns a data frame.
    estimators : dict of callables, by name
        Each gets its own copy of the frame. It returns fitted results (of panelhet or
        statsmodels), an `Estimate` or a number. To fill several rows from one fit, it returns
        a dict of those by row name.
    reps : int
        The number of replications.
    term : str
        The coefficient to study.
    truth : float, optional
        Its true value. A `Design` knows it; a callable needs it.
    seed : int
        Replication r draws from ``SeedSequence(seed, spawn_key=(r,))``, wherever it runs.
    n_jobs : int, optional
        Worker processes; -1 is one a core. The default is one, or what an enclosing
        ``joblib.parallel_config`` sets, such as a Dask cluster.
    checkpoint : path, optional
        A file that gets each replication as it arrives. Repeat the call to resume, or raise
        ``reps`` to extend. A file from another design, seed or estimators is refused.
    progress : bool
        Show a progress bar.

    Returns
    -------
    Simulation

    Notes
    -----
    An estimator that raises, or gives no finite estimate, has failed in that replication: the
    run goes on, and the result counts the failure. A misspelt option stops the run. Warnings are
    kept in the result instead of being printed.
    """
    reps = check_count("reps", reps, 1)
    n_jobs = check_jobs(n_jobs)
    experiment = _experiment(design, estimators, term, truth, seed)
    experiment.check_design()
    finished = {} if checkpoint is None else resume(Path(checkpoint), experiment)
    remaining = [number for number in range(reps) if number not in finished]

    owners: dict[str, str] = {}
    with contextlib.ExitStack() as stack:
        if checkpoint is not None:
            save = stack.enter_context(writer(Path(checkpoint), experiment))
        bar = tqdm(total=reps, initial=reps - len(remaining), unit="rep", disable=not progress)
        stack.enter_context(bar)
        # Unordered, so that a slow replication keeps no finished one from the checkpoint.
        arrivals = run_tasks(experiment.replicate, zip(remaining), n_jobs, ordered=False)
        stack.enter_context(contextlib.closing(arrivals))
        failures = 0
        for number, outcomes in arrivals:
            claim_rows(owners, outcomes)
            finished[number] = outcomes
            if checkpoint is not None:
                save((number, outcomes))
            if len(finished) == _EARLY and reps >= _LONG_RUN:
                _warn_of_constant_failures(finished)
            failures += sum(bool(outcome["error"]) for outcome in outcomes.values())
            if failures:
                bar.set_postfix(failed=failures, refresh=False)
            bar.update()
    asked = {number: finished[number] for number in range(reps)}
    return Simulation(collect(asked, list(estimators)), term, experiment.truth)


def _warn_of_constant_failures(finished: Finished) -> None:
    for name, outcome in next(iter(finished.values())).items():
        if all(outcomes[name]["error"] for outcomes in finished.values()):
            warn(
                f"{name!r} has failed in all {len(finished)} replications so far. The run goes on; "
                f"interrupt it if this is a mistake. {outcome['error']}"
            )


def _experiment(design: Any, estimators: Any, term: str, truth: Any, seed: int) -> Experiment:
    if not isinstance(design, Design) and not callable(design):
        raise OptionError(
            f"design must be a Design or a function of a generator, not {type(design).__name__}. "
            "For a design by name, use Design.named."
        )
    if not (
        isinstance(estimators, Mapping)
        and estimators
        and all(isinstance(name, str) and callable(fit) for name, fit in estimators.items())
    ):
        raise OptionError("estimators must be a dict from names to functions of a data frame.")
    if truth is None:
        if not isinstance(design, Design):
            raise OptionError(f"Give truth, the true coefficient of {term!r} in your design.")
        truth = design.params[check_choice("term", term, design.params)]
    draw = design.draw if isinstance(design, Design) else design
    return Experiment(
        draw, dict(estimators), term, check_number("truth", truth), check_count("seed", seed, 0)
    )
