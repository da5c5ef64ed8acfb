"""Chart the coverage that the studies of designs and shapes found."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

MARKERS = {"LS": "s", "Grouped": "^", "Neighbor": "o"}
TITLES = {"designs": "Eight designs at 100 by 100", "shapes": "Other shapes and cases"}

tables = {name: pd.read_csv(f"../tables/{name}.csv") for name in TITLES}
heights = [table["part"].nunique() for table in tables.values()]
figure, axes = plt.subplots(
    2, sharex=True, figsize=(7, 7.5), height_ratios=heights, layout="constrained"
)
for ax, (name, table) in zip(axes, tables.items(), strict=True):
    parts = table["part"].unique()
    ax.axvline(95, color="0.4", linewidth=0.8)
    for shift, (estimator, marker) in zip((-0.2, 0, 0.2), MARKERS.items(), strict=True):
        own = table[table["estimator"] == estimator].set_index("part").loc[parts]
        ax.plot(100 * own["coverage"], np.arange(len(parts)) + shift, marker, label=estimator)
    ax.set_yticks(range(len(parts)), parts)
    ax.set_yticks(np.arange(len(parts)) + 0.5, minor=True)
    ax.tick_params(axis="y", which="both", length=0)
    ax.grid(axis="y", which="minor", color="0.9")
    ax.set(title=TITLES[name], ylim=(len(parts) - 0.5, -0.5), xlim=(-2, 102))
axes[1].set_xlabel("Coverage of the default 95% interval (%)")
figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
