"""What the models that match entities and periods on proxies share."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator
from itertools import product
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from panelhet.core.arrays import Array
from panelhet.core.estimate import Estimate
from panelhet.core.grid import Grid
from panelhet.core.grouped import Grouping
from panelhet.core.halves import Part
from panelhet.core.matched import Points
from panelhet.core.nearest import Metric
from panelhet.core.neighbor import Neighborhood
from panelhet.core.profile import Solver
from panelhet.core.proxies import Proxies, ProxyRule
from panelhet.exceptions import OptionError, PanelDataError
from panelhet.models.notices import Notice, lagged_outcome_notices
from panelhet.models.settings import BiasCorrection, Settings
from panelhet.models.sizing import minimum_cells, require_room, short_side, usual_factors
from panelhet.models.tuning import Counts, FactorModel, read_counts
from panelhet.options import check_choice, check_count, suggest
from panelhet.panel import Panel

_MOST_PROXIES = {"factors": 5, "joint": 10}
_COMMON_METRICS = ("euclidean", "cityblock", "chebyshev", "seuclidean", "mahalanobis", "cosine")


def check_metric(metric: Any) -> Metric:
    """Return a metric that scipy knows, or a function of two points."""
    if callable(metric):
        return metric
    probe = np.array([[0.0, 1.0], [2.0, 0.5], [1.0, 3.0]])
    try:
        cdist(probe, probe, metric)
    except (TypeError, ValueError):
        raise OptionError(
            f"metric cannot be {metric!r}; it takes the metrics of scipy's cdist. "
            + suggest(metric, _COMMON_METRICS)
        ) from None
    return str(metric).lower()


class MatchingModel(FactorModel):
    """A model that finds proxies, and then compares units whose proxies are near."""

    # Proxies are estimated on panels whose short side is the whole one's divided by this.
    _proxy_divisor: ClassVar[int] = 1
    n_proxies: int | None
    metric: Metric = "euclidean"

    def _settle_proxies(
        self,
        endog: Any,
        panel: Panel,
        n_factors: Any,
        n_proxies: Any,
        proxies: Any,
        needed: bool = True,
        **options: Any,
    ) -> None:
        """Finish construction. Proxies are not ``needed`` where all groups are given."""
        self.n_factors = self.n_proxies = None
        self._asked = {"n_factors": n_factors, "n_proxies": n_proxies}
        self._supplied: Points | None = None
        named = isinstance(proxies, str)
        self._kind = check_choice("proxies", proxies, _MOST_PROXIES) if named else "supplied"
        if named and needed:
            self._choose_counts(panel, n_factors, n_proxies)
        elif (
            n_factors is not None
            or n_proxies is not None
            or not (needed or self._kind == "factors")
        ):
            raise OptionError(
                "With proxies, or groups for both sides, of your own, nothing is estimated from "
                "factors. Leave out n_factors and n_proxies (and, with such groups, proxies)."
            )
        minimum = minimum_cells(self.n_factors or 0, "twoway")
        counts = {"n_factors": self.n_factors, "n_proxies": self.n_proxies}
        self._settle(endog, panel, minimum, proxies=proxies, **counts, **options)
        if not named:
            frames = _read_proxies(self._panel, proxies)
            self._options["proxies"] = frames
            self._supplied = frames[0].to_numpy(), frames[1].to_numpy()
        elif not needed:
            self._supplied = (
                np.empty((len(self._panel.entities), 0)),
                np.empty((len(self._panel.periods), 0)),
            )

    def _choose_counts(self, panel: Panel, n_factors: Any, n_proxies: Any) -> None:
        size = short_side(panel) // self._proxy_divisor
        usual = max(1, min(_MOST_PROXIES[self._kind], size // 4))
        count = usual if n_proxies is None else check_count("n_proxies", n_proxies, 1)
        if self._kind == "joint":
            self.n_factors = self._choose_factors(panel, n_factors, usual_factors(size), 1)
            require_room(lambda k: k <= size - 2, "n_proxies", count, 1, panel, type(self).__name__)
            self.n_proxies = count
            return
        self.n_factors = self._choose_factors(panel, n_factors, max(count, usual_factors(size)), 1)
        if n_proxies is not None and count > self.n_factors:
            if n_factors is not None and self._criterion is None:
                raise OptionError(
                    f"n_proxies={count} exceeds n_factors={self.n_factors}, but the proxies are "
                    "the leading factors. Lower n_proxies, or raise n_factors."
                )
            require_room(self._room(panel), "n_proxies", count, 1, panel, type(self).__name__)
            self.n_factors, self._criterion = count, None
        self.n_proxies = min(count, self.n_factors)

    def _rule(self, solver: Solver) -> ProxyRule:
        assert self.n_factors is not None and self.n_proxies is not None
        return ProxyRule(self._kind, self.n_factors, self.n_proxies, solver)

    def _own_notices(self, grid: Grid, estimate: Estimate, settings: Settings) -> Iterator[Notice]:
        yield from self._criterion_notices()
        yield from lagged_outcome_notices(
            self._panel, "Differencing matched, often adjacent, periods"
        )

    def _variants(self, n_factors: Counts, n_proxies: Counts) -> list[dict[str, int]]:
        if self.n_factors is None or self.n_proxies is None:
            raise OptionError("With proxies or groups of your own, there is nothing to vary.")
        size = min(self._panel.grid.shape) // self._proxy_divisor
        own = self.n_factors
        factors = sorted(
            {own, max(own, min(own + own // 2, size // 3)), max(own, min(2 * own, size // 3))}
        )
        most = max(self.n_proxies, min(2 * self.n_proxies, size // 3))
        proxies = (
            np.unique([*np.linspace(1, most, 10).round(), self.n_proxies]).astype(int).tolist()
        )
        grid = product(
            read_counts("n_factors", n_factors, 1) or factors,
            read_counts("n_proxies", n_proxies, 1) or proxies,
        )
        pairs = [(r, k) for r, k in grid if k <= r or self._kind == "joint"]
        if not pairs:
            raise OptionError("Every n_proxies exceeds every n_factors. Raise n_factors.")
        return [{"n_factors": r, "n_proxies": k} for r, k in pairs]

    def _facts(self) -> dict[str, Any]:
        matched = self._kind == "supplied" or self.n_factors is not None
        return {
            "n_factors": self.n_factors,
            "n_proxies": self.n_proxies,
            "proxies": self._kind if matched else None,
        }


class OneSampleModel(MatchingModel):
    """A matching model whose proxies come from the whole panel, and serve its halves too."""

    @abstractmethod
    def _matcher(self) -> Grouping | Neighborhood:
        """Return the step that turns proxies into an estimate."""

    def _estimate(self, grid: Grid, solver: Solver) -> Estimate:
        step = self._matcher().fit
        if self._supplied is not None:
            return Proxies(self._supplied).fit(grid, step)
        return self._rule(solver).find(grid, step).fit(grid, step)

    def _estimate_half(self, part: Part, full: Estimate, settings: Settings) -> Estimate:
        assert full.proxies is not None
        points = full.proxies[0][part.rows], full.proxies[1][part.columns]
        return self._matcher().take(part.rows, part.columns).fit(part.grid, points)

    def _half_minimum(self, correction: BiasCorrection) -> tuple[int, int]:
        return minimum_cells(0, "twoway")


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
