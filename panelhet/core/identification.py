"""Refusing a term that has no coefficient."""

import numpy as np
from scipy import linalg

from panelhet.core.arrays import Array
from panelhet.exceptions import PanelDataError, show_some


def check_identified(
    root: Array, floor: Array, names: tuple[str, ...], absorber: str, remedy: str
) -> None:
    norms = np.linalg.norm(root, axis=0)
    absorbed = [name for name, lost in zip(names, norms <= floor, strict=True) if lost]
    if absorbed:
        cause = f"is absorbed by {absorber}" if absorber else "is zero in every row"
        raise PanelDataError(
            f"No variation is left in {show_some(absorbed, 10)}: it {cause}, so it has no "
            f"coefficient. {remedy}"
        )
    for k in np.flatnonzero(np.abs(np.diag(root)) <= floor)[:1]:
        parts = np.abs(linalg.solve_triangular(root[:k, :k], root[:k, k])) * norms[:k]
        partners = [names[j] for j in np.flatnonzero(parts > 1e-6 * parts.max())]
        raise PanelDataError(
            f"{names[k]!r} is collinear with {show_some(partners, 10)}"
            f"{f' and {absorber}' if absorber else ''}. Remove one of these terms."
        )
