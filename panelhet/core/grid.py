"""A panel's numbers, as entity by period arrays."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np

from panelhet.core.absorbed import Absorbed
from panelhet.core.arrays import Array, combine, take, weigh

P = ParamSpec("P")
R = TypeVar("R")


@dataclass(frozen=True, eq=False)
class Instruments:
    """The excluded instruments, and the positions of the regressors that they stand in for."""

    z: Array  # (M, N, T), zero in cells that are not observed
    names: tuple[str, ...]
    endogenous: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Grid:
    """Outcome, regressors and cell weights of N entities over T periods.

    Attributes
    ----------
    y : (N, T) array
    x : (K, N, T) array
        Like ``y``, zero in cells that are not observed.
    weights : (N, T) array or None
        Zero in cells that are not observed. None stands for all ones.
    names : tuple of str
        The regressors' names, for error messages.
    steps : (T,) int array or None
        Each period's position on the calendar. None stands for 0, 1, 2, ...
    absorbed : tuple of Absorbed
        Terms that are fitted beside the estimator's own effects.
    instruments : Instruments or None
    memo : dict or None
        Where steps marked `shared` keep their results. None keeps nothing.
    """

    y: Array
    x: Array
    weights: Array | None
    names: tuple[str, ...]
    steps: Array | None = None
    absorbed: tuple[Absorbed, ...] = ()
    instruments: Instruments | None = None
    memo: dict[Any, Any] | None = field(default=None, repr=False)

    @property
    def shape(self) -> tuple[int, int]:
        return self.y.shape[0], self.y.shape[1]

    @property
    def observed(self) -> Array:
        return np.broadcast_to(True, self.shape) if self.weights is None else self.weights > 0

    @property
    def cell_weights(self) -> Array:
        return np.ones(self.shape) if self.weights is None else self.weights

    @property
    def nobs(self) -> int:
        return self.y.size if self.weights is None else int(np.count_nonzero(self.weights))

    @property
    def calendar(self) -> Array:
        return np.arange(self.shape[1]) if self.steps is None else self.steps

    @property
    def exogenous(self) -> Array:
        """The regressors that are not instrumented, and then the instruments."""
        if self.instruments is None:
            return self.x
        return np.concatenate(
            [np.delete(self.x, self.instruments.endogenous, 0), self.instruments.z]
        )

    def on_exogenous(self, y: Array) -> Grid:
        """Return the regression of ``y`` on `exogenous`."""
        assert self.instruments is not None
        own = (name for k, name in enumerate(self.names) if k not in self.instruments.endogenous)
        names = (*own, *self.instruments.names)
        return replace(self, y=y, x=self.exogenous, names=names, instruments=None, memo=None)

    def stacked(self) -> Array:
        """Return the outcome, the regressors and any instruments as one new array."""
        more = [] if self.instruments is None else [self.instruments.z]
        return np.concatenate([self.y[None], self.x, *more])

    def unstacked(self, panels: Array) -> Grid:
        """Return this panel with other values, laid out as `stacked` gives them."""
        end = 1 + len(self.x)
        instruments = self.instruments and replace(self.instruments, z=panels[end:])
        return replace(self, y=panels[0], x=panels[1:end], instruments=instruments, memo=None)

    def mapped(self, change: Callable[[Array], Array]) -> Grid:
        """Apply a function of the last two axes to the outcome, regressors and instruments."""
        instruments = self.instruments and replace(self.instruments, z=change(self.instruments.z))
        return replace(self, y=change(self.y), x=change(self.x), instruments=instruments, memo=None)

    def remainder(self, params: Array) -> Array:
        """Return Y − X·β."""
        return self.y - combine(params, self.x)

    def take(self, rows: Array, columns: Array) -> Grid:
        """Return the panel of the entities and periods at these positions."""
        weights = None if self.weights is None else take(self.weights, rows, columns)
        if weights is not None and (weights == 1).all():
            weights = None
        part = self.mapped(lambda values: take(values, rows, columns))
        absorbed = tuple(term.take(rows, columns) for term in self.absorbed)
        return replace(part, weights=weights, steps=self.calendar[columns], absorbed=absorbed)

    def restricted(self, cells: Array) -> tuple[Grid, Array, Array]:
        """Return the panel of these cells, and the positions of its entities and periods."""
        rows, columns = np.flatnonzero(cells.any(axis=1)), np.flatnonzero(cells.any(axis=0))
        if np.count_nonzero(cells) == self.nobs and (len(rows), len(columns)) == self.shape:
            return self, rows, columns
        weights = weigh(cells.astype(float), self.weights)
        masked = replace(self.mapped(lambda values: values * cells), weights=weights)
        return masked.take(rows, columns), rows, columns

    def sharing(self) -> Grid:
        """Return the same panel, on which common steps are done only once."""
        return replace(self, memo={}) if self.memo is None else self


def shared(step: Callable[Concatenate[Grid, P], R]) -> Callable[Concatenate[Grid, P], R]:
    """Reuse a step's result on a grid made by `Grid.sharing`. Its arguments must be hashable."""

    @functools.wraps(step)
    def remembered(grid: Grid, /, *args: P.args, **kwargs: P.kwargs) -> R:
        if grid.memo is None:
            return step(grid, *args, **kwargs)
        key = (step, args, tuple(kwargs.items()))
        if key not in grid.memo:
            grid.memo[key] = step(grid, *args, **kwargs)
        return grid.memo[key]

    return remembered
