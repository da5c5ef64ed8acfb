"""``python -m panelhet`` compares the estimators on a real panel of cigarette sales."""

import argparse

from panelhet import compare_estimators, datasets


def main() -> None:
    argparse.ArgumentParser("python -m panelhet", description=__doc__).parse_args()
    price = "np.log(price / cpi)"
    table = compare_estimators(
        f"np.log(sales) ~ {price}",
        datasets.load_cigarettes(),
        entity="state",
        time="year",
        estimators=["twoway", "interactive", "grouped", "neighbor"],
        n_factors=5,
        rename={price: "Price elasticity"},
        width=74,
    )
    twoway, grouped = table.params.loc[price, ["Two-way FE", "Grouped"]]
    print(f"Cigarette demand in 46 US states, 1963 to 1992\n\n{table}\n")
    print(
        f"Two-way effects put the elasticity at {twoway:.2f}; once states may respond differently\n"
        f"to common shocks, it is about {grouped:.1f}."
    )


if __name__ == "__main__":
    main()
