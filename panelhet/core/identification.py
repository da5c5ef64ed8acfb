"""Refusing a term that has no coefficient."""

import numpy as np
from scipy import linalg

from panelhet.core.arrays import Array
from panelhet.exceptions import PanelDataError, show_some


class NotIdentified(PanelDataError):
    """Some columns are collinear or, those in ``absorbed``, have no variation left."""

    absorbed: tuple[str, ...] = ()
    absorber = remedy = ""

    def about(self, names: tuple[str, ...]) -> str:
        """Say that nothing is left of these columns, or of the terms that they make up."""
        cause = f"is absorbed by {self.absorber}" if self.absorber else "is zero in every row"
        return (
            f"No variation is left in {show_some(names, 10)}: it {cause}, so it has no "
            f"coefficient. {self.remedy}"
        )


def check_identified(
    root: Array, floor: Array, names: tuple[str, ...], absorber: str, remedy: str
) -> None:
    """Refuse columns, given as the R of their QR decomposition, that fall below ``floor``."""
    norms = np.linalg.norm(root, axis=0)
    error = NotIdentified()
    error.absorber, error.remedy = absorber, remedy
    error.absorbed = tuple(name for name, lost in zip(names, norms <= floor, strict=True) if lost)
    if error.absorbed:
        error.args = (error.about(error.absorbed),)
        raise error
    for k in np.flatnonzero(np.abs(np.diag(root)) <= floor)[:1]:
        parts = np.abs(linalg.solve_triangular(root[:k, :k], root[:k, k])) * norms[:k]
        partners = [names[j] for j in np.flatnonzero(parts > 1e-6 * parts.max())]
        error.args = (
            f"{names[k]!r} is collinear with {show_some(partners, 10)}"
            f"{f' and {absorber}' if absorber else ''}. Remove one of these terms.",
        )
        raise error
