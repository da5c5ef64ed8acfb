"""Run a study and print its tables. A whole run also writes them to docs/tables, for the manual."""

from dataclasses import replace
from pathlib import Path

import pandas as pd

from panelhet.simulation import paper
from panelhet.simulation.command import execute, parser_for
from tests.studies import (
    accuracy,
    after_the_fit,
    criteria,
    dynamic,
    intervals,
    placebo,
    real_panels,
    referee,
    treatment,
)
from tests.studies.several_rows import SEVERAL_ROWS


def fewer(study, reps):
    return replace(study, parts={name: replace(p, reps=reps) for name, p in study.parts.items()})


FOLDER = Path(__file__).parents[2] / "docs" / "tables"
PAPER = [
    replace(paper.with_starts(paper.main_table(False), 1), name="main"),
    paper.sizes_table(False),
    paper.lagged_table(False),
    replace(paper.with_starts(fewer(paper.main_table(True), 500), 1), name="main-as-printed"),
]
STUDIES = {
    study.name: study
    for study in [
        accuracy.DESIGNS,
        accuracy.SHAPES,
        accuracy.GAPS,
        accuracy.SPELLS,
        intervals.COVARIANCES,
        placebo.PLACEBO,
        real_panels.REAL_PANELS,
        dynamic.DYNAMIC,
        referee.INSTRUMENTS,
        referee.WEAK_FACTORS,
        referee.HAUSMAN,
        criteria.CRITERIA,
        after_the_fit.RESPONSES,
        after_the_fit.OVERIDENTIFICATION,
        after_the_fit.WEAK_INSTRUMENTS,
        treatment.ACCURACY,
        treatment.COVERAGE,
        treatment.DESIGNS,
        treatment.LIMITS,
        SEVERAL_ROWS,
        *PAPER,
    ]
}
CHARTED = ("designs", "shapes")


def written(study):
    """Return the study with a report that also writes the manual's files."""

    def report(runs):
        text = study.report(runs)
        if all(name in runs and runs[name].reps == part.reps for name, part in study.parts.items()):
            FOLDER.mkdir(exist_ok=True)
            # The page on the paper's tables has their legend and their commands.
            shown = (
                text.rpartition("\n\n")[0] if study in PAPER else f"{text}\n\n{footer(study, runs)}"
            )
            (FOLDER / f"{study.name}.txt").write_text(f"{shown}\n", "utf-8")
            if study.name in CHARTED:
                tables = {name: run.table[["coverage"]] for name, run in runs.items()}
                pd.concat(tables, names=["part", "estimator"]).to_csv(FOLDER / f"{study.name}.csv")
        return text

    return replace(study, report=report)


def footer(study, runs):
    reps = " or ".join(f"{count:,}" for count in sorted({run.reps for run in runs.values()}))
    faults = [
        f"{row.Index} on {name}, {int(count)} {fault}".replace(" | ", ", ")
        for name, run in runs.items()
        for row in run.table.itertuples()
        for fault, count in (("failed", row.failed), ("did not converge", row.not_converged))
        if count
    ]
    ending = f"Of the fits: {'; '.join(faults)}." if faults else "Every fit converged."
    return f"{reps} replications, from ``python -m tests.studies {study.name}``. {ending}"


if __name__ == "__main__":
    options = parser_for("python -m tests.studies", __doc__, list(STUDIES)).parse_args()
    study = STUDIES[options.name]
    execute(written(study) if options.seed == 0 else study, options)
