"""How subtracting groups' weighted means shrinks residuals, and how to undo that."""

import numpy as np

from panelhet.core.arrays import Array, divide, group_means, renumber, sum_by


def leverage_gain(leverage: Array) -> Array:
    """Return 1/√(1 − h) − 1, or zero where the residual is zero by construction."""
    free = 1 - leverage
    return 1 / np.sqrt(np.where(free > 1e-9, free, 1.0)) - 1


def shares_in_means(groups: Array, mass: Array) -> Array:
    return divide(mass, sum_by(groups, mass).take(groups, axis=0))


def adjust_for_means(values: Array, groups: Array, mass: Array, clusters: Array | None) -> Array:
    """Within a group, A_cc differs from the identity only along the cluster's own mean."""
    shares = shares_in_means(groups, mass)
    if clusters is None:
        return values * (1 + leverage_gain(shares))
    parts = renumber(clusters * len(groups) + groups)
    share = sum_by(parts, shares).take(parts, axis=0)
    return values + leverage_gain(share) * group_means(values, parts, mass)
