"""The file from which a run resumes: a line of JSON on the run, then a line a replication."""

import contextlib
import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from panelhet.exceptions import PanelDataError, show_some
from panelhet.simulation.replication import Experiment, Outcome

_FORMAT = "panelhet simulation 1"
_TOLERANCE = 1e-6  # room for another machine's rounding
_HEADER_KEYS = {"seed", "term", "truth", "estimators", "panel"}

Finished = dict[int, dict[str, Outcome]]


def read(path: Path) -> tuple[dict[str, Any], Finished]:
    """Return the header and the replications, without a last line that a kill cut short."""
    try:
        header, *lines = map(json.loads, path.read_bytes().split(b"\n")[:-1])
        if header["format"] == _FORMAT and header.keys() >= _HEADER_KEYS:
            return header, dict(lines)
    except (ValueError, TypeError, KeyError):
        pass
    raise PanelDataError(f"{path} is not a checkpoint, or is damaged. Name another file.")


def resume(path: Path, experiment: Experiment) -> Finished:
    """Return the replications that this experiment has in the file, or refuse the file."""
    if not path.exists() or not path.stat().st_size:
        return {}
    header, finished = read(path)

    def refuse(cause: str) -> NoReturn:
        raise PanelDataError(f"The checkpoint {path} {cause}. Name another file, or delete it.")

    current = _header(experiment)
    for key in ("seed", "term", "truth"):
        if header[key] != current[key]:
            refuse(f"has {key}={header[key]!r}, not {current[key]!r}")
    if set(header["estimators"]) != set(current["estimators"]):
        refuse(f"has other estimators: {show_some(header['estimators'], 20)}")
    # Functions cannot be compared, and their names prove nothing. What they return can be.
    if not _agree(header["panel"], current["panel"]):
        refuse("is from another design")
    for number in _replications_to_verify(finished):
        for name, outcome in experiment.replicate(number)[1].items():
            if not _agree(finished[number][name]["rows"], outcome["rows"]):
                refuse(
                    f"has other numbers for {name!r} in replication {number}: the estimator or "
                    "the design has changed, or draws random numbers without a seed (for the "
                    "standard errors of release 0.1, fit with cov_kwds={'small_sample': False})"
                )
    return finished


@contextlib.contextmanager
def writer(path: Path, experiment: Experiment) -> Iterator[Callable[[Any], None]]:
    """Open a new file, or one that `resume` accepted, and give a function that adds a line."""
    path.parent.mkdir(parents=True, exist_ok=True)
    # The header waits for a first replication: a run that fails at once claims no file.
    waiting = [] if _keep_whole_lines(path) else [_header(experiment)]
    try:
        with path.open("ab") as file:

            def add(replication: Any) -> None:
                lines = (json.dumps(one) + "\n" for one in [*waiting, replication])
                file.write("".join(lines).encode())
                file.flush()
                waiting.clear()

            yield add
    except OSError:  # after a full disk, even half a header would spoil the file
        with contextlib.suppress(OSError):
            _keep_whole_lines(path)
        raise


def _keep_whole_lines(path: Path) -> int:
    """Cut off an unfinished last line, and return the size that is left."""
    with path.open("a+b") as file:
        file.seek(0)
        return file.truncate(file.read().rfind(b"\n") + 1)


def _header(experiment: Experiment) -> dict[str, Any]:
    columns = experiment.panel(0).select_dtypes("number").astype(float)
    return {
        "format": _FORMAT,
        "seed": experiment.seed,
        "term": experiment.term,
        "truth": experiment.truth,
        "estimators": list(experiment.estimators),
        "panel": {str(name): [values.mean(), values.std()] for name, values in columns.items()},
    }


def _replications_to_verify(finished: Finished) -> set[int]:
    """Return the first replication in which each estimator gave numbers, and in which it failed."""
    first: dict[tuple[str, bool], int] = {}
    for number in sorted(finished):
        for name, outcome in finished[number].items():
            first.setdefault((name, bool(outcome["rows"])), number)
    return set(first.values())


def _agree(stored: dict[str, list[float]], fresh: dict[str, list[float]]) -> bool:
    def close(old: list[float], new: list[float]) -> bool:
        # The first two numbers are a level and a spread, which together give the scale.
        scale = np.nan_to_num(np.abs(old[:2]), posinf=0).max()
        return np.allclose(old, new, rtol=_TOLERANCE, atol=_TOLERANCE * scale, equal_nan=True)

    return stored.keys() == fresh.keys() and all(close(stored[key], fresh[key]) for key in stored)
