"""What the models that match entities and periods share: their proxies, and their metric."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from statsmodels.tools.sm_exceptions import ValueWarning

from panelhet.core.arrays import Array
from panelhet.core.estimator import Estimator, minimum_cells
from panelhet.core.factors.criteria import usual_factors
from panelhet.core.matching.nearest import Metric, Space
from panelhet.core.matching.proxies import Points, ProxyRule
from panelhet.core.sample import Sample
from panelhet.exceptions import OptionError, PanelDataError
from panelhet.fitting.fit import Fit, ModelOptions, Setup
from panelhet.fitting.lagged_outcome import lagged_outcome_notices
from panelhet.fitting.notices import Notice
from panelhet.fitting.policy_dummy import policy_dummy_notices
from panelhet.models.common.factor_count import choose_factors
from panelhet.models.common.sizing import (
    IsFeasible,
    drop_thin_units,
    feasible_in,
    require_feasible,
    short_side,
)
from panelhet.options import Counts, check_choice, check_count, read_counts, suggest
from panelhet.panel.panel import Panel

_COMMON_METRICS = ("euclidean", "cityblock", "chebyshev", "seuclidean", "mahalanobis", "cosine")
# The names that scikit-learn and R's dist have for the same things.
_ALIASES = {"manhattan": "cityblock", "l1": "cityblock", "l2": "euclidean", "maximum": "chebyshev"}
# The check for ties looks at no more units than this, since a metric may be a slow function.
_UNITS_PROBED = 60


def _default_proxies(kind: str, size: int) -> int:
    """Return the number of proxies for a panel whose short side is ``size``.

    The paper uses at most 5 leading factors. Joint proxies near the noise count for little, so
    there a surplus is cheap, and a lack is not.
    """
    if kind == "factors":
        return max(1, min(5, size // 4))
    return max(1, min(8, size // 2), min(20, size // 3))


@dataclass(frozen=True, eq=False)
class MatchingOptions(ModelOptions):
    """Proxies are estimated on panels whose short side is the whole one's over ``divisor``."""

    divisor: ClassVar[int] = 1
    title: ClassVar[str]
    effects_name: ClassVar[str] = "Grouped"
    n_factors: Any = None
    n_proxies: Any = None
    proxies: Any = "factors"

    @property
    def needs_proxies(self) -> bool:
        return True

    def feasible_in(self, panel: Panel) -> IsFeasible:
        return feasible_in(panel.sample)

    @abstractmethod
    def with_matching(self, panel: Panel) -> Self:
        """Return these options with those of the matching itself checked and resolved."""

    @abstractmethod
    def estimator(self, proxies: ProxyRule | Points) -> Estimator:
        """Return the estimator of resolved options."""

    def set_up(self, panel: Panel) -> Setup:
        needed, given = self.needs_proxies, self.proxies
        named = isinstance(given, str)
        kind = check_choice("proxies", given, ("factors", "joint")) if named else "supplied"
        n_factors, n_proxies, chosen = None, None, list[Notice]()
        if named and needed:
            n_factors, n_proxies, chosen = self._counts(panel)
        elif (self.n_factors, self.n_proxies) != (None, None) or not (needed or kind == "factors"):
            raise OptionError(
                "With proxies, or groups for both sides, of your own, nothing is estimated from "
                "factors. Leave out n_factors and n_proxies (and, with such groups, proxies)."
            )
        panel, dropped = drop_thin_units(panel, minimum_cells(n_factors or 0, "twoway"))
        proxies: ProxyRule | Points
        if n_factors and n_proxies:
            proxies = ProxyRule(kind, n_factors, n_proxies)
        elif named:
            proxies = np.empty((len(panel.entities), 0)), np.empty((len(panel.periods), 0))
        else:
            given = _read_proxies(panel, given)
            proxies = given[0].to_numpy(), given[1].to_numpy()
        options = replace(self, n_factors=n_factors, n_proxies=n_proxies, proxies=given)
        options = options.with_matching(panel)
        counts = {"n_factors", "n_proxies", "n_neighbors"}.intersection(self.shown)
        facts = {name: getattr(options, name) for name in counts}
        facts |= {"estimator": self.title, "effects": self.effects_name}
        facts["proxies"] = kind if needed else None
        asked = {name: getattr(self, name) for name in counts}
        return Setup(options, panel, options.estimator(proxies), facts, dropped + chosen, asked)

    def _counts(self, panel: Panel) -> tuple[int, int, list[Notice]]:
        size, is_feasible = short_side(panel) // self.divisor, self.feasible_in(panel)
        count = _default_proxies(self.proxies, size)
        if self.n_proxies is not None:
            count = check_count("n_proxies", self.n_proxies, 1)
        default = max(usual_factors(size), min(count, size) * (self.proxies == "factors"))
        n_factors, chosen = choose_factors(
            panel, self.n_factors, default, 1, "twoway", is_feasible, self.name
        )
        if self.proxies == "joint":
            require_feasible(lambda k: k <= size - 2, "n_proxies", count, 1, panel, self.name)
            return n_factors, count, chosen
        if self.n_proxies is None or count <= n_factors:
            return n_factors, min(count, n_factors), chosen
        if self.n_factors is not None and not chosen:
            raise OptionError(
                f"n_proxies={count} exceeds n_factors={n_factors}, but the proxies are "
                "the leading factors. Lower n_proxies, or raise n_factors."
            )
        require_feasible(is_feasible, "n_proxies", count, 1, panel, self.name)
        return count, count, []

    def notices(self, fit: Fit, sample: Sample) -> Iterator[Notice]:
        yield from lagged_outcome_notices(fit, "Differencing matched, often adjacent, periods")
        yield from policy_dummy_notices(fit.panel, "matches")
        sides = () if self.metric == "euclidean" else fit.estimate.proxies or ()
        if any(_mostly_tied(points, self.metric) for points in sides if points.size):
            yield Notice(
                "Under this metric most distances between the proxies tie, so units are matched "
                "by the order of their labels and heterogeneity is left in.",
                ValueWarning,
                "Use a metric for continuous values, such as 'euclidean'.",
            )

    def variants(self, panel: Panel, n_factors: Counts, n_proxies: Counts) -> list[dict[str, int]]:
        if self.n_factors is None:
            raise OptionError("With proxies or groups of your own, there is nothing to vary.")
        size = min(panel.sample.shape) // self.divisor
        own, n_own = self.n_factors, self.n_proxies
        factors = sorted(
            {own, max(own, min(own + own // 2, size // 3)), max(own, min(2 * own, size // 3))}
        )
        most = max(n_own, min(2 * n_own, size // 3))
        proxies = np.unique([*np.linspace(1, most, 10).round(), n_own]).astype(int).tolist()
        grid = product(
            read_counts("n_factors", n_factors, 1) or factors,
            read_counts("n_proxies", n_proxies, 1) or proxies,
        )
        pairs = [(r, k) for r, k in grid if k <= r or self.proxies == "joint"]
        if not pairs:
            raise OptionError("Every n_proxies exceeds every n_factors. Raise n_factors.")
        return [{"n_factors": r, "n_proxies": k} for r, k in pairs]


def _read_proxies(panel: Panel, proxies: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
    labelled = pd.DataFrame | pd.Series
    if not (
        isinstance(proxies, tuple | list)
        and len(proxies) == 2
        and all(isinstance(side, labelled) for side in proxies)
    ):
        raise OptionError(
            "proxies must be 'factors', 'joint', or a pair of frames: "
            "one indexed by entity and one by period."
        )
    return _numeric(panel, proxies[0], 0), _numeric(panel, proxies[1], 1)


def _numeric(panel: Panel, side: pd.DataFrame | pd.Series, axis: int) -> pd.DataFrame:
    what = f"the proxies of the {('entities', 'periods')[axis]}"
    frame = pd.DataFrame(panel.align(side, axis, what))
    usable = frame.shape[1] and all(map(pd.api.types.is_numeric_dtype, frame.dtypes))
    values: Array = frame.to_numpy(float, copy=True) if usable else np.array(np.nan)
    if not np.isfinite(values).all():
        raise PanelDataError(f"Give {what} as one or more columns of finite numbers.")
    return pd.DataFrame(values, (panel.entities, panel.periods)[axis])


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
            + suggest(metric, _COMMON_METRICS)
        ) from None
    return name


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
