"""Help in choosing the numbers of factors and proxies, for the models that have them."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from panelhet.core.criteria import CRITERIA, best_count, factor_criteria
from panelhet.exceptions import PanelDataError
from panelhet.models.base import PanelModel, fit_settings
from panelhet.models.batch import fit_on_one_sample
from panelhet.models.notices import Notice, issue
from panelhet.models.sizing import (
    affordable,
    drop_thin_units,
    has_room,
    minimum_cells,
    require_room,
    usual_factors,
)
from panelhet.models.threads import suitable_threads
from panelhet.options import check_choice, check_count
from panelhet.panel import Panel

Counts = int | Iterable[int] | None


def read_counts(option: str, counts: Counts, least: int) -> list[int] | None:
    """Return one count or several as a list without repeats."""
    if counts is None:
        return None
    several = counts if isinstance(counts, Iterable) and not isinstance(counts, str) else [counts]
    return list(dict.fromkeys(check_count(option, count, least) for count in several))


class FactorModel(PanelModel):
    """A model with a least squares step."""

    n_factors: int | None
    _criterion: str | None = None
    _at_limit = False

    def _room(self, panel: Panel) -> Callable[[int], bool]:
        """Return a test of whether the panel can carry a number of factors."""
        grid = panel.grid
        return lambda count: has_room(grid.observed, len(grid.x), count, self._effects)

    def _choose_factors(self, panel: Panel, asked: Any, default: int, least: int) -> int:
        works = self._room(panel)
        if asked is None:
            count = affordable(default, panel, works)
        elif isinstance(asked, str):
            self._criterion = check_choice("n_factors", asked.lower(), CRITERIA)
            values = self._criteria(panel, None)[asked.lower()]
            count = max(least, best_count(asked.lower(), values.to_numpy()))
            self._at_limit = count == values.index[-1]
        else:
            count = check_count("n_factors", asked, least)
        require_room(works, "n_factors", count, least, panel, type(self).__name__)
        return count

    def _criterion_notices(self) -> list[Notice]:
        if self._criterion is None:
            return []
        fact = f"The number of factors was chosen by {self._criterion.upper()}"
        limit = ", and is the most that it considered" if self._at_limit else ""
        return [Notice(f"{fact}{limit}.")]

    def _criteria(self, panel: Panel, max_factors: int | None) -> pd.DataFrame:
        size = min(panel.grid.shape)

        def works(count: int) -> bool:
            # The ratios look two eigenvalues past the count, and the effects take one more.
            return count <= size - 3 and FactorModel._room(self, panel)(count)

        if max_factors is None:
            max_factors = affordable(min(max(8, 2 * usual_factors(size)), size // 3), panel, works)
        max_factors = check_count("max_factors", max_factors, 1)
        require_room(works, "max_factors", max_factors, 1, panel, "the criteria")
        grid = drop_thin_units(panel, minimum_cells(max_factors, self._effects))[0].grid
        with suitable_threads(grid.shape):
            values = factor_criteria(grid.sharing(), max_factors, self._effects)
        return pd.DataFrame(values).rename_axis("n_factors")

    def factor_criteria(self, max_factors: int | None = None) -> pd.DataFrame:
        """Tabulate the criteria for the number of factors.

        Parameters
        ----------
        max_factors : int, optional
            The most factors to consider. By default, twice the default ``n_factors`` or 8,
            whichever is larger, but at most a third of the panel's short side.

        Returns
        -------
        DataFrame
            A row for each number of factors. Bai and Ng's "ic1", "ic2" and "ic3" choose their
            lowest value; Ahn and Horenstein's ratios "er" and "gr" choose their highest.

        Notes
        -----
        The criteria look for the end of a few strong factors. Where h is not of low rank there is
        no such end, and they choose too few to remove the bias.
        """
        return self._criteria(self._panel, max_factors)

    @abstractmethod
    def _variants(self, n_factors: Counts, n_proxies: Counts) -> list[dict[str, int]]:
        """Return the options at each point of a sensitivity grid."""

    def sensitivity(
        self,
        n_factors: Counts = None,
        n_proxies: Counts = None,
        *,
        alpha: float = 0.05,
        **fit_options: Any,
    ) -> pd.DataFrame:
        """Estimate over a grid of factors and proxies, on one sample, sharing the work.

        Parameters
        ----------
        n_factors, n_proxies : int or iterable of int, optional
            The values to try. By default, a range around the model's own. Points with more
            proxies than there are factors to take them from are not part of the grid.
        alpha : float
            Intervals have level 1 − alpha.
        **fit_options
            Any options of `fit`.

        Returns
        -------
        DataFrame
            A row for each point and term, with the columns ``n_factors``, ``n_proxies`` (if the
            model has proxies), ``term``, ``estimate``, ``std_error``, ``lower``, ``upper``,
            ``converged`` and ``note``. A point that cannot be fitted has NaN, and the reason.
        """
        settings = fit_settings(self._panel.grid.names, **fit_options)
        variants = self._variants(n_factors, n_proxies)
        builders = [lambda panel, own=variant: self._on(panel, **own) for variant in variants]
        outcomes = fit_on_one_sample(self._panel, [(build, settings) for build in builders])
        rows, lasting = [], []
        for variant, (results, notices) in zip(variants, outcomes, strict=True):
            frame = pd.DataFrame({**variant, "term": self.exog_names})
            numbers = np.full((len(frame), 4), np.nan)
            if results is not None:
                numbers = np.column_stack([results.params, results.bse, results.conf_int(alpha)])
            frame[["estimate", "std_error", "lower", "upper"]] = numbers
            frame["converged"] = results is not None and results.converged
            frame["note"] = " ".join(n.fact for n in notices if n.category or results is None)
            lasting += [n for n in notices if n.category is not ConvergenceWarning]
            rows.append(frame)
        if all(results is None for results, _ in outcomes):
            raise PanelDataError(f"No point of the grid can be fitted. {rows[0]['note'][0]}")
        issue(dict.fromkeys(lasting))
        return pd.concat(rows, ignore_index=True)
