"""A command line that runs named sets of simulations and prints their tables."""

import argparse
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from panelhet.exceptions import PanelDataError, show_some
from panelhet.options import check_choice
from panelhet.simulation.results import Simulation, notes
from panelhet.simulation.runner import simulate


@dataclass(frozen=True)
class Part:
    """The arguments of one call to `simulate`."""

    design: Any
    estimators: Mapping[str, Callable[..., Any]]
    reps: int
    term: str = "x"
    truth: float | None = None


@dataclass(frozen=True)
class Study:
    """Simulations by name, and the function that lays out those that were run."""

    name: str
    parts: Mapping[str, Part]
    report: Callable[[dict[str, Simulation]], str]


def parser_for(
    program: str, description: str | None, names: Sequence[str]
) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog=program, description=description)
    add = parser.add_argument
    add("name", choices=names)
    add("--reps", type=int, help="replications (default: as many as the manual reports)")
    add("--jobs", type=int, default=1, help="worker processes; -1 is one a core (default: 1)")
    add("--seed", type=int, default=0, help="(default: 0)")
    add("--checkpoint", "--checkpoint-dir", type=Path, metavar="FOLDER", help="save and resume")
    add("--only", nargs="+", metavar="PART", help="run these parts alone")
    add("--no-run", action="store_true", help="print all that the checkpoints have, of any seed")
    return parser


def execute(study: Study, options: argparse.Namespace) -> None:
    """Run or load the study's parts, and print its tables and what went wrong in the fits."""
    try:
        runs = _runs(study, options)
    except (PanelDataError, OSError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        advice = "Repeat the command to resume" if options.checkpoint else "Nothing was saved"
        sys.exit(f"Interrupted. {advice}.")
    counts = "; ".join(f"{run.reps:,} of {name}" for name, run in runs.items())
    if len(sizes := {run.reps for run in runs.values()}) == 1:
        counts = f"{sizes.pop():,}"
    problems = [f"- {name}, {note}" for name, run in runs.items() for note in notes(run)]
    print(study.report(runs), f"Replications of {study.name}: {counts}.", sep="\n\n", end="\n\n")
    print("\n".join(problems) or "Every fit converged, without a warning.")


def _runs(study: Study, options: argparse.Namespace) -> dict[str, Simulation]:
    names = [check_choice("--only", name, study.parts) for name in options.only or study.parts]
    if options.checkpoint and options.checkpoint.is_file():
        raise PanelDataError(f"--checkpoint takes a folder, but {options.checkpoint} is a file.")
    runs = {}
    for name in names:
        part = study.parts[name]
        path = options.checkpoint and options.checkpoint / f"{study.name}-{name}.jsonl"
        if not options.no_run:
            print(f"{study.name}: {name}", file=sys.stderr)
            given = vars(part if options.reps is None else replace(part, reps=options.reps))
            runs[name] = simulate(**given, seed=options.seed, n_jobs=options.jobs, checkpoint=path)
        elif path and path.exists() and path.stat().st_size:
            runs[name] = Simulation.load(path)
    if not runs:
        message = f"--no-run needs --checkpoint, with a folder that has {study.name}."
        files = options.checkpoint.glob("*.jsonl") if options.checkpoint else []
        if held := sorted(file.stem for file in files):
            message += f" This one has {show_some(held)}: repeat that run's options."
        raise PanelDataError(message)
    return runs
