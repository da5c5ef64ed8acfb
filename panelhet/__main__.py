"""``python -m panelhet`` estimates a slope and a policy's effect on real panels."""

import argparse
import textwrap

from panelhet import TreatmentEffects, compare, compare_estimators, datasets

_WIDTH = 64


def _show(question: str, table: object, answer: str) -> None:
    print(textwrap.fill(question, _WIDTH), table, textwrap.fill(answer, _WIDTH), sep="\n\n")


def _slope() -> None:
    price = "np.log(price / cpi)"
    table = compare_estimators(
        f"np.log(sales) ~ {price}",
        datasets.load_cigarettes(),
        entity="state",
        time="year",
        estimators=["twoway", "interactive", "grouped", "neighbor"],
        n_factors=5,
        rename={price: "Price elasticity"},
        drop=[
            *("Outcome", "Effects", "Proxies", "Proxy type", "Entity groups", "Period groups"),
            *("Neighbors", "Within R-squared", "Covariance", "Clusters", "Entities", "Periods"),
        ],
        width=_WIDTH,
    )
    twoway, grouped = table.params.loc[price, ["Two-way FE", "Grouped"]]
    _show(
        "1. A slope: cigarette demand in 46 US states, 1963 to 1992",
        table,
        f"Two-way effects put the elasticity at {twoway:.2f}. Once states may respond "
        f"differently to common shocks, it is about {grouped:.1f}. LS (5) is InteractiveFE, or "
        "least squares with five factors.",
    )


def _policy() -> None:
    data = datasets.load_proposition_99()
    fits = {
        name: TreatmentEffects.from_formula(
            "packs ~ 1", data, entity="state", time="year", treatment="program", method=method
        ).fit()
        for name, method in [
            ("Two-way", "twoway"),
            ("Synthetic", "synthetic"),
            ("Shrinkage", "shrinkage"),
        ]
    }
    table = compare(
        fits,
        rename={"ATT": "Packs a head"},
        drop=[
            *("Outcome", "Treatment", "Covariance", "Clustered by", "Clusters", "Entities"),
            *("Periods", "Observations", "Treated observations", "Cohorts"),
        ],
        digits=1,
        width=_WIDTH,
    )
    twoway, shrinkage = -table.params.loc["ATT", ["Two-way", "Shrinkage"]]
    _show(
        "2. A policy: California's tobacco program of 1989",
        table,
        f"Sales fell by {twoway:.0f} packs if trends were parallel, and by about {shrinkage:.0f} "
        "if they need not be. With one treated state, both are uncertain.",
    )


def main() -> None:
    argparse.ArgumentParser("python -m panelhet", description=__doc__).parse_args()
    _slope()
    print()
    _policy()


if __name__ == "__main__":
    main()
