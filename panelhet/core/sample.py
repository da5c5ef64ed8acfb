"""A panel's numbers, by row."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np

from panelhet.core.absorbed import Absorbed
from panelhet.core.arrays import Array, combine
from panelhet.core.index import PanelIndex, Selection

P = ParamSpec("P")
R = TypeVar("R")


@dataclass(frozen=True, eq=False)
class Instruments:
    """The excluded instruments, and the positions of the regressors that they stand in for."""

    z: Array  # (M, n)
    names: tuple[str, ...]
    endogenous: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Sample:
    """The outcome, regressors and weights in the n observed cells of a panel.

    Attributes
    ----------
    index : PanelIndex
        Each row's entity and period.
    y : (n,) array
    x : (K, n) array
    weights : (n,) array or None
        None marks the fast path: a balanced panel without weights. With gaps it becomes ones.
    names : tuple of str
        The regressors' names, for error messages.
    steps : (T,) int array or None
        Each period's position on the calendar. None stands for 0, 1, 2, ...
    absorbed : tuple of Absorbed
        Terms that are fitted beside the estimator's own effects.
    instruments : Instruments or None
    memo : dict or None
        Where steps marked `shared` keep their results. None keeps nothing.
    rounding : dict of (B,) arrays
        By name, for columns made of single-precision data, a sketch of their rounding errors: a
        combination of these has the root mean square of the same combination's error as its norm.
    """

    index: PanelIndex
    y: Array
    x: Array
    weights: Array | None
    names: tuple[str, ...]
    steps: Array | None = None
    absorbed: tuple[Absorbed, ...] = ()
    instruments: Instruments | None = None
    memo: dict[Any, Any] | None = field(default=None, repr=False)
    rounding: dict[str, Array] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        if self.weights is None and not self.index.is_balanced:
            object.__setattr__(self, "weights", np.ones(self.nobs))

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of entities and of periods."""
        return self.index.shape

    @property
    def nobs(self) -> int:
        return len(self.index)

    @property
    def row_weights(self) -> Array:
        return np.ones(self.nobs) if self.weights is None else self.weights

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

    def on_exogenous(self, y: Array) -> Sample:
        """Return the regression of ``y`` on `exogenous`."""
        assert self.instruments is not None
        own = (name for k, name in enumerate(self.names) if k not in self.instruments.endogenous)
        names = (*own, *self.instruments.names)
        return replace(self, y=y, x=self.exogenous, names=names, instruments=None, memo=None)

    def stacked(self) -> Array:
        """Return the outcome, the regressors and any instruments as a new (1 + K + M, n) array."""
        more = [] if self.instruments is None else [self.instruments.z]
        return np.concatenate([self.y[None], self.x, *more])

    def unstacked(self, variables: Array) -> Sample:
        """Return this sample with other values, laid out as `stacked` gives them."""
        end = 1 + len(self.x)
        instruments = self.instruments and replace(self.instruments, z=variables[end:])
        return replace(self, y=variables[0], x=variables[1:end], instruments=instruments, memo=None)

    def mapped(self, change: Callable[[Array], Array], **fields: Any) -> Sample:
        """Apply a function of (..., n) arrays to the outcome, regressors and instruments."""
        instruments = self.instruments and replace(self.instruments, z=change(self.instruments.z))
        y, x = change(self.y), change(self.x)
        return replace(self, y=y, x=x, instruments=instruments, memo=None, **fields)

    def y_minus_xb(self, params: Array) -> Array:
        return self.y - combine(params, self.x)

    def take(self, part: Selection) -> Sample:
        """Return a part of the sample, which `PanelIndex.take` or `PanelIndex.select` chose."""
        weights = None if self.weights is None else self.weights[part.rows]
        return self.mapped(
            lambda values: values.take(part.rows, axis=-1),
            index=part.index,
            weights=None if weights is None or (weights == 1).all() else weights,
            steps=self.calendar[part.periods],
            absorbed=tuple(term.take(part) for term in self.absorbed),
        )

    def sharing(self) -> Sample:
        """Return the same panel, on which common steps are done only once."""
        return replace(self, memo={}) if self.memo is None else self


def shared(step: Callable[Concatenate[Sample, P], R]) -> Callable[Concatenate[Sample, P], R]:
    """Reuse a step's result on a sample made by `Sample.sharing`. Arguments must be hashable."""

    @functools.wraps(step)
    def remembered(sample: Sample, /, *args: P.args, **kwargs: P.kwargs) -> R:
        if sample.memo is None:
            return step(sample, *args, **kwargs)
        key = (step, args, tuple(kwargs.items()))
        if key not in sample.memo:
            sample.memo[key] = step(sample, *args, **kwargs)
        return sample.memo[key]

    return remembered
