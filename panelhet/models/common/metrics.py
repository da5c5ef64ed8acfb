"""The distance on which units are matched: its name, and whether it can tell them apart."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist
from statsmodels.tools.sm_exceptions import ValueWarning

from panelhet.core.arrays import Array
from panelhet.core.matching.nearest import Metric, Space
from panelhet.exceptions import OptionError
from panelhet.fitting.fit import Fit
from panelhet.fitting.notices import Notice
from panelhet.options import suggest

_COMMON = ("euclidean", "cityblock", "chebyshev", "seuclidean", "mahalanobis", "cosine")
# The names that scikit-learn and R's dist have for the same things.
_ALIASES = {"manhattan": "cityblock", "l1": "cityblock", "l2": "euclidean", "maximum": "chebyshev"}
_UNITS_PROBED = 60


def check_metric(metric: Any) -> Metric:
    """Return scipy's name for a metric, or a function of two points."""
    if callable(metric):
        return metric
    name = str(metric).lower()
    name = _ALIASES.get(name, name)
    probe = np.array([[0.0, 1.0], [2.0, 0.5], [1.0, 3.0]])
    try:
        cdist(probe, probe, name)
    except (TypeError, ValueError):
        raise OptionError(
            f"metric cannot be {metric!r}; it takes the metrics of scipy's cdist. "
            + suggest(metric, _COMMON)
        ) from None
    return name


def tie_notices(fit: Fit) -> Iterator[Notice]:
    """Warn of a metric under which unlike proxies are equally near, as "hamming" makes them."""
    metric = fit.setup.options.get("metric", "euclidean")
    if metric == "euclidean" or fit.estimate.proxies is None:
        return
    if any(_mostly_tied(points, metric) for points in fit.estimate.proxies if points.size):
        yield Notice(
            "Under this metric most distances between the proxies tie, so units are matched "
            "by the order of their labels and heterogeneity is left in.",
            ValueWarning,
            "Use a metric for continuous values, such as 'euclidean'.",
        )


def _mostly_tied(points: Array, metric: Metric) -> bool:
    """Tell whether, for most units, a quarter of the others tie for nearest and are no copies."""
    points = points if points.ndim == 2 else points[0]  # a split has one set for each half
    points = points[~np.isnan(points[:, 0])]
    points = points[:: 1 + len(points) // _UNITS_PROBED]
    if len(points) < 5:
        return False
    lengths, found = Space(points, metric).nearest(max(3, len(points) // 4))
    unlike = (points[found[:, -1]] != points).any(axis=1)
    return bool(np.mean(unlike & np.isclose(lengths[:, -1], lengths[:, 0], 1e-12, 0)) > 0.5)
