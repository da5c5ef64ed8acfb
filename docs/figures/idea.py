"""Draw h, and what two-way effects and matching leave of it. Given a path, save it there."""

import sys

import matplotlib.pyplot as plt
import numpy as np

from panelhet import FixedEffects, GroupedFE
from panelhet.simulation import Design


def sorted_types(rng, n):
    return np.sort(rng.random(n))


data = Design.named("uniform", alpha=sorted_types, gamma=sorted_types).draw(0)
# With no noise, the same seed gives the same types, and x is h itself.
exact = Design.named(
    "uniform", alpha=sorted_types, gamma=sorted_types, noise=lambda rng, shape: np.zeros(shape)
)
h = exact.draw(0)["x"]
keys = {"entity": "entity", "time": "time"}
twoway = FixedEffects.from_formula("y ~ x", data, **keys).fit()
grouped = GroupedFE.from_formula("y ~ x", data, **keys).fit()


def without_means(values, *cells):
    for labels in cells:
        values = values - values.groupby(labels).transform("mean")
    return values


entity, time = data["entity"], data["time"]
blocks = [entity, time.map(grouped.time_groups)], [time, entity.map(grouped.entity_groups)]
panels = {
    "The heterogeneity h\n(true β = 1)": h - h.mean(),
    f"Two-way effects leave most of it\n(estimate {twoway.params['x']:.2f})": without_means(
        h, entity, time
    ),
    f"Matching leaves almost none\n(estimate {grouped.params['x']:.2f})": without_means(h, *blocks),
}
figure, axes = plt.subplots(1, 3, figsize=(9, 3.4), sharey=True, layout="constrained")
for ax, (title, values) in zip(axes, panels.items(), strict=True):
    image = ax.imshow(values.to_numpy().reshape(100, 100), cmap="RdBu_r", vmin=-2.6, vmax=2.6)
    ax.set(xlabel="Periods, by type", xticks=[], yticks=[])
    ax.set_title(title, fontsize=11)
axes[0].set_ylabel("Entities, by type")
figure.colorbar(image, ax=axes, shrink=0.75)

if __name__ == "__main__" and len(sys.argv) == 2 and sys.argv[1].endswith(".png"):
    figure.savefig(sys.argv[1], dpi=100)
