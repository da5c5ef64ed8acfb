"""The options of the models that match entities and periods on proxies."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from panelhet.core.arrays import Array
from panelhet.core.estimator import Estimator, minimum_cells
from panelhet.core.factors.criteria import usual_factors
from panelhet.core.grid import Grid
from panelhet.core.matching.differenced import Points
from panelhet.core.matching.proxies import ProxyRule
from panelhet.exceptions import OptionError, PanelDataError
from panelhet.fitting.fit import Fit, Setup
from panelhet.fitting.lagged_outcome import lagged_outcome_notices
from panelhet.fitting.notices import Notice
from panelhet.models.common.factor_count import Room, choose_factors, room_in
from panelhet.models.common.metrics import tie_notices
from panelhet.models.common.model_options import ModelOptions
from panelhet.models.common.sizing import drop_thin_units, require_room, short_side
from panelhet.options import Counts, check_choice, check_count, read_counts
from panelhet.panel.panel import Panel

ProxySource = ProxyRule | Points

_KINDS = ("factors", "joint")


@dataclass(frozen=True, eq=False)
class ProxyOptions(ModelOptions):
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

    def room(self, panel: Panel) -> Room:
        return room_in(panel)

    @abstractmethod
    def estimator(self, panel: Panel, proxies: ProxySource, own: dict[str, Any]) -> Estimator:
        """Return the estimator, and put its checked options into ``own``."""

    def set_up(self, panel: Panel) -> Setup:
        needed = self.needs_proxies
        named, given = isinstance(self.proxies, str), self.proxies
        kind = check_choice("proxies", given, _KINDS) if named else "supplied"
        n_factors, n_proxies, chosen = None, None, list[Notice]()
        if named and needed:
            n_factors, n_proxies, chosen = self._counts(panel)
        elif (self.n_factors, self.n_proxies) != (None, None) or not (needed or kind == "factors"):
            raise OptionError(
                "With proxies, or groups for both sides, of your own, nothing is estimated from "
                "factors. Leave out n_factors and n_proxies (and, with such groups, proxies)."
            )
        panel, dropped = drop_thin_units(panel, minimum_cells(n_factors or 0, "twoway"))
        proxies: ProxySource
        if n_factors and n_proxies:
            proxies = ProxyRule(kind, n_factors, n_proxies)
        elif named:
            proxies = np.empty((len(panel.entities), 0)), np.empty((len(panel.periods), 0))
        else:
            given = _read_proxies(panel, given)
            proxies = given[0].to_numpy(), given[1].to_numpy()
        counts = {"n_factors": n_factors, "n_proxies": n_proxies}
        options = vars(self) | counts | {"proxies": given}
        estimator = self.estimator(panel, proxies, options)
        facts = {"estimator": self.title, "effects": self.effects_name, **counts}
        facts |= {"proxies": kind if needed else None, "n_neighbors": options.get("n_neighbors")}
        asked = {"n_factors": self.n_factors, "n_proxies": self.n_proxies}
        return Setup(self.name, panel, estimator, options, facts, dropped + chosen, asked)

    def _counts(self, panel: Panel) -> tuple[int, int, list[Notice]]:
        size, room = short_side(panel) // self.divisor, self.room(panel)
        count = _usual_proxies(self.proxies, size)
        if self.n_proxies is not None:
            count = check_count("n_proxies", self.n_proxies, 1)
        default = max(usual_factors(size), min(count, size) * (self.proxies == "factors"))
        n_factors, chosen = choose_factors(
            panel, self.n_factors, default, 1, "twoway", room, self.name
        )
        if self.proxies == "joint":
            require_room(lambda k: k <= size - 2, "n_proxies", count, 1, panel, self.name)
            return n_factors, count, chosen
        if self.n_proxies is None or count <= n_factors:
            return n_factors, min(count, n_factors), chosen
        if self.n_factors is not None and not chosen:
            raise OptionError(
                f"n_proxies={count} exceeds n_factors={n_factors}, but the proxies are "
                "the leading factors. Lower n_proxies, or raise n_factors."
            )
        require_room(room, "n_proxies", count, 1, panel, self.name)
        return count, count, []

    def notices(self, fit: Fit, grid: Grid) -> Iterator[Notice]:
        yield from lagged_outcome_notices(fit, "Differencing matched, often adjacent, periods")
        yield from tie_notices(fit)

    def variants(self, setup: Setup, n_factors: Counts, n_proxies: Counts) -> list[dict[str, int]]:
        if self.n_factors is None:
            raise OptionError("With proxies or groups of your own, there is nothing to vary.")
        size = min(setup.panel.grid.shape) // self.divisor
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


def _usual_proxies(kind: str, size: int) -> int:
    """Joint proxies near the noise count for little, so a surplus is cheap, and a lack is not."""
    if kind == "factors":
        return max(1, min(5, size // 4))
    return max(1, min(8, size // 2), min(20, size // 3))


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
