"""How subtracting groups' weighted means shrinks residuals, and how to undo that."""

import numpy as np

from panelhet.core.arrays import Array, divide, sum_by


def leverage_gain(leverage: Array) -> Array:
    """Return 1/√(1 − h) − 1, or zero where the residual is zero by construction."""
    free = 1 - leverage
    return 1 / np.sqrt(np.where(free > 1e-9, free, 1.0)) - 1


def shares_in_means(groups: Array, mass: Array) -> Array:
    return divide(mass, sum_by(groups, mass).take(groups, axis=0))


def adjust_for_means(sums: Array, of_part: Array, of_group: Array) -> Array:
    """Return what (AA')_cc^(−1/2) adds to values, whose weighted ``sums`` over each part are given.

    A part is a cluster's members of one group, and A_cc differs from the identity only along its
    mean. The other two arrays have the weight of the part and of the whole group.
    """
    return leverage_gain(divide(of_part, of_group)) * divide(sums, of_part)
