"""Draw the README's event study and counterfactual. Given a path, save the picture there."""

import sys

import matplotlib.pyplot as plt

from panelhet import TreatmentEffects, datasets

keys = {"entity": "state", "time": "year"}
castle = datasets.load_castle_doctrine()
first_full_year = castle[castle["law"] == 1].groupby("state")["year"].min()
castle["first_year"] = castle["state"].map(first_full_year - 1)
laws = TreatmentEffects.from_formula(
    "np.log(homicide_rate) ~ 1", castle, **keys, start="first_year"
).fit()
program = TreatmentEffects.from_formula(
    "packs ~ 1", datasets.load_proposition_99(), **keys, treatment="program"
).fit()

figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
laws.plot_event(ax=axes[0], window=(-3, 4))  # beyond it, three states or fewer
program.plot_counterfactual(ax=axes[1])
axes[0].set_title("Self-defence laws in 21 states: plot_event()", fontsize=11)
axes[1].set_title("Tobacco in California: plot_counterfactual()", fontsize=11)

if __name__ == "__main__" and len(sys.argv) == 2 and sys.argv[1].endswith(".png"):
    figure.savefig(sys.argv[1], dpi=100)
