"""Runs tasks on whichever joblib backend is in force, and yields each result when it is ready."""

from collections.abc import Callable, Generator, Iterable
from itertools import islice
from numbers import Integral
from typing import Any

from joblib import Parallel, delayed, effective_n_jobs, wrap_non_picklable_objects

from panelhet.exceptions import OptionError
from panelhet.options import check_count

_TASKS_A_WORKER = 8  # in one round; more would wait less, and report progress less often


def check_jobs(n_jobs: Any) -> int | None:
    """Return a number of workers as joblib counts them. None leaves it to ``parallel_config``."""
    if n_jobs is None:
        return None
    if not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise OptionError(
            f"n_jobs cannot be {n_jobs!r}. Give a number of workers, or -1 for one a core."
        )
    return int(n_jobs) if n_jobs < 0 else check_count("n_jobs", int(n_jobs), 1)


def run_tasks(
    task: Callable[..., Any],
    arguments: Iterable[tuple[Any, ...]],
    n_jobs: int | None,
    *,
    ordered: bool,
) -> Generator[Any, None, None]:
    """Yield ``task(*each)`` for each of the arguments."""
    try:
        parallel = Parallel(n_jobs, return_as="generator" if ordered else "generator_unordered")
    except ValueError:  # the backend, such as "multiprocessing", returns only whole lists
        return _in_rounds(task, arguments, n_jobs)
    return parallel(delayed(task)(*each) for each in arguments)


def _in_rounds(
    task: Callable[..., Any], arguments: Iterable[tuple[Any, ...]], n_jobs: int | None
) -> Generator[Any, None, None]:
    # Such a backend also uses plain pickle, which cannot send a lambda.
    sendable = delayed(wrap_non_picklable_objects(task, keep_wrapper=False))
    waiting, size = iter(arguments), _TASKS_A_WORKER * effective_n_jobs(n_jobs)
    with Parallel(n_jobs) as parallel:
        while batch := list(islice(waiting, size)):
            yield from parallel(sendable(*each) for each in batch)
