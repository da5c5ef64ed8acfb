"""The generalised synthetic control (Xu 2017): factors from controls, loadings from the treated."""

from dataclasses import dataclass

import numpy as np

from panelhet.core.arrays import Array
from panelhet.core.factors.completion import Completer
from panelhet.core.factors.spectrum import leading_svd
from panelhet.core.index import PanelIndex
from panelhet.core.treatment.paths import Paths, centre, fill

_TOLERANCE = 1e-6  # of the filled cells, relative to the residual


@dataclass(frozen=True, eq=False)
class Interactive:
    """The (t,) period effects, and a (t, 1 + R) constant and factors."""

    path: Array
    factors: Array

    def predict(self, before: Paths, stop: int) -> Array:
        s = before.y.shape[1]
        to_loadings = np.linalg.pinv(self.factors[:s], 1e-9)
        annihilator = np.eye(s) - self.factors[:s] @ to_loadings
        deviations = fill(before.y - self.path[:s], before.observed, annihilator)
        return self.path[s:stop] + deviations @ (self.factors[s:stop] @ to_loadings).T


def fit_interactive(controls: Paths, n_factors: int) -> Interactive:
    """Fit two-way effects and principal components to the controls.

    Gaps are filled by shrunk factors, since least squares can let the fit there grow without bound.
    """
    n, t = controls.y.shape
    factors = np.ones((t, 1))
    if n_factors:
        index = PanelIndex.of((n, t), np.flatnonzero(controls.observed))
        completer = Completer(index, None if index.is_balanced else np.ones(len(index)))
        scaled = completer.centre(
            completer.fill(index.from_grid(controls.y), n_factors, _TOLERANCE)
        )
        factors = np.c_[factors, leading_svd(scaled, n_factors)[2] / completer.period_scale.T]
    annihilator = np.eye(t) - factors @ np.linalg.pinv(factors)
    return Interactive(centre(controls.y, controls.observed, annihilator)[0], factors)
