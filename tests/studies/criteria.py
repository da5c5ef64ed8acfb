"""The number of factors that each criterion picks."""

from panelhet import InteractiveFE
from panelhet.simulation import Design
from panelhet.simulation.command import Part, Study
from tests.studies.estimators import Recipe
from tests.studies.tables import cross_table


def choice(criterion):
    return lambda panel: Recipe(InteractiveFE, {"n_factors": criterion}).build(panel).n_factors


def report(runs):
    blocks = []
    for part, run in runs.items():
        picked = run.draws.groupby("estimator", sort=False)["estimate"]
        cells = {
            (f"``{name}``", f"{count:.0f}"): f"{(counts == count).mean():.0%}"
            for count in sorted(run.draws["estimate"].dropna().unique())
            for name, counts in picked
        }
        blocks += [f"``{part}``:", cross_table("Criterion", cells)]
    return "\n\n".join([*blocks, "Each column has how often that number of factors was picked."])


CHOICES = {criterion: choice(criterion) for criterion in ("ic1", "ic2", "ic3", "er", "gr")}
# The runner asks for a true value, which this report does not use: `uniform` has none.
CRITERIA = Study(
    "criteria",
    {name: Part(Design.named(name), CHOICES, 200, truth=2) for name in ("factors", "uniform")},
    report,
)
