"""Run a study whose figures the manual quotes, and print its tables as reStructuredText."""

from panelhet.simulation.command import execute, parser_for
from tests.studies import accuracy, criteria, dynamic, intervals, placebo

STUDIES = {
    study.name: study
    for study in [
        accuracy.MISSING,
        intervals.COVERAGE,
        intervals.DEPENDENCE,
        intervals.BOOTSTRAP,
        placebo.PLACEBO,
        dynamic.DYNAMIC,
        accuracy.CHOOSING,
        accuracy.SHAPES,
        criteria.CRITERIA,
    ]
}

if __name__ == "__main__":
    options = parser_for("python -m tests.studies", __doc__, list(STUDIES)).parse_args()
    execute(STUDIES[options.name], options)
