"""Linear hypotheses on the coefficients: reading them, and what stands for a joint one."""

import re
from typing import Any

import numpy as np
import patsy
from scipy import linalg

from panelhet.core.arrays import Array
from panelhet.exceptions import OptionError, show_some


def read_hypothesis(hypothesis: Any, names: tuple[str, ...]) -> tuple[Array, Array]:
    """Return the (m, K) matrix R and the (m, 1) values r of Rβ = r, given as in statsmodels."""
    try:
        found = patsy.DesignInfo(list(names)).linear_constraint(_respelt(hypothesis, names))
    except (patsy.PatsyError, ValueError) as error:
        raise OptionError(
            f"The hypothesis cannot be read; the terms are {show_some(names, 20)}.\n{error}"
        ) from None
    return found.coefs, found.constants


def _respelt(hypothesis: Any, names: tuple[str, ...]) -> Any:
    """Space the terms in a hypothesis as patsy does, so that I(x**2) can be typed as it was."""
    if isinstance(hypothesis, list) and all(isinstance(part, str) for part in hypothesis):
        return [_respelt(part, names) for part in hypothesis]
    if not isinstance(hypothesis, str):
        return hypothesis
    bare = hypothesis.replace(" ", "")
    for name in sorted(names, key=len):
        if "(" in name and name.replace(" ", "") in bare:
            spaced = " *".join(map(re.escape, name.replace(" ", "")))
            hypothesis = name.join(re.split(spaced, hypothesis))
    return hypothesis


def representatives(rows: Array, covariance: Array) -> Array:
    """Return combinations that stand for a joint hypothesis, however its (m, K) rows are written.

    For each term in it, that is the tested combination most correlated with the term's estimate.
    """
    involved, units = rows.any(axis=0), np.sqrt(np.diag(covariance)) + 1e-150
    basis = linalg.orth((rows * units).T).T
    if len(basis) == 1:
        return rows
    if len(basis) == involved.sum():  # each term is tested on its own
        return np.eye(len(units))[involved]
    across = covariance / np.outer(units, units) @ basis.T
    return across[involved] @ np.linalg.pinv(basis @ across) @ basis / units * involved
