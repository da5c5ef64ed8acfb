"""``python -m panelhet`` compares the estimators on a real panel of house prices."""

import argparse

from panelhet import compare_estimators, datasets


def main() -> None:
    argparse.ArgumentParser("python -m panelhet", description=__doc__).parse_args()
    formula = "np.log(price) ~ inventory"
    print(f"Texas house prices and months of unsold inventory: {formula}\n")
    print(compare_estimators(formula, datasets.load_texas_housing(), entity="region", time="month"))


if __name__ == "__main__":
    main()
