"""``python -m panelhet`` compares the estimators on a real panel of house prices."""

import argparse

from panelhet import compare_estimators, datasets


def main() -> None:
    argparse.ArgumentParser("python -m panelhet", description=__doc__).parse_args()
    formula = "np.log(price) ~ inventory"
    print(f"Texas house prices and months of unsold inventory: {formula}\n")
    print(compare_estimators(formula, datasets.load_texas_housing(), entity="region", time="month"))
    print(
        "\nEach column treats the unobserved heterogeneity differently. Where they disagree, as "
        "here,\ntwo-way effects alone do not settle the answer. See docs/choosing.rst."
    )


if __name__ == "__main__":
    main()
