"""A panel's numbers, by row."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np

from panelhet.core.absorbed import Absorbed
from panelhet.core.arrays import Array, combine, renumber
from panelhet.core.index import PanelIndex, Selection
from panelhet.core.observations import Observations, SharedCells, pooled_weights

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
    shared_cells : SharedCells or None
        Where cells have several observations, the rows above are their means and total weights.
    deviations : (1 + K + M, V) array or None
        The coordinates of each variable's deviations from those means, in the order of `stacked`.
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
    shared_cells: SharedCells | None = None
    deviations: Array | None = None

    def __post_init__(self) -> None:
        n_instruments = 0 if self.instruments is None else len(self.instruments.z)
        assert self.deviations is None or len(self.deviations) == 1 + len(self.x) + n_instruments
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
    def observations(self) -> Observations:
        return self.shared_cells or Observations(self.index, self.weights)

    @property
    def absorbed_in_cells(self) -> tuple[Absorbed, ...]:
        """The absorbed terms that vary within cells. ``absorbed`` has the others."""
        return self.shared_cells.absorbed if self.shared_cells else ()

    @property
    def absorbs(self) -> bool:
        return bool(self.absorbed or self.absorbed_in_cells)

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

    def on_exogenous(self, y: Array | None = None) -> Sample:
        """Return the regression of the outcome, or of a pooled ``y``, on `exogenous`."""
        assert self.instruments is not None
        own = (name for k, name in enumerate(self.names) if k not in self.instruments.endogenous)
        names = (*own, *self.instruments.names)
        pooled = self.pooled()
        y, x = pooled.y if y is None else y, pooled.exogenous
        return self.unpooled(replace(pooled, y=y, x=x, names=names, instruments=None, memo=None))

    def with_terms(self, kept: Sequence[int], instruments: Sequence[int] | None = None) -> Sample:
        """Keep these regressors, and these instruments or else all, if any term needs them."""
        pooled, kept = self.pooled(), list(kept)
        if (z := pooled.instruments) is not None:
            chosen = list(range(len(z.names)) if instruments is None else instruments)
            endogenous = tuple(kept.index(k) for k in z.endogenous if k in kept)
            names = tuple(z.names[m] for m in chosen)
            z = Instruments(z.z[chosen], names, endogenous) if endogenous else None
        names = tuple(self.names[k] for k in kept)
        return self.unpooled(
            replace(pooled, x=pooled.x[kept], names=names, instruments=z, memo=None)
        )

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

    def pooled(self) -> Sample:
        """Return the sample with pooled arrays, for algebra that does not use the index."""
        if self.deviations is None:
            return self
        variables = np.hstack([self.stacked(), self.deviations])
        weights = pooled_weights(self.weights, variables)
        return replace(self.on_cells().unstacked(variables), weights=weights)

    def unpooled(self, pooled: Sample, shared_cells: SharedCells | None = None) -> Sample:
        """Undo `pooled`, for variables that may have changed, in this basis or the one given."""
        if (shared_cells := shared_cells or self.shared_cells) is None:
            return pooled
        n, is_own = len(shared_cells.cells), shared_cells is self.shared_cells
        return pooled.mapped(
            lambda values: values[..., :n].copy(),
            index=shared_cells.cells,
            weights=self.weights if is_own else shared_cells.cell_weights,
            shared_cells=shared_cells,
            deviations=pooled.stacked()[:, n:].copy(),
        )

    def on_cells(self) -> Sample:
        """Return the cells' means alone."""
        if self.shared_cells is None:
            return self
        return replace(self, shared_cells=None, deviations=None, memo=None)

    def by_observation(self) -> Sample:
        """Return the sample with a row for each observation. `collapsed` undoes this."""
        if (rows := self.shared_cells) is None:
            return self
        terms = rows.terms(self.absorbed)
        return self.pooled().mapped(
            rows.values, index=rows.index, weights=rows.weights, absorbed=terms
        )

    def collapsed(self, variables: Array | None = None) -> Sample:
        """Turn a sample whose cells may repeat into one of cell means and deviations.

        ``variables`` replace its own, as in `unstacked`, and are overwritten.
        """
        assert self.index.cells is not None
        cell = renumber(self.index.cells)
        distinct = np.empty(cell.max() + 1, int)
        distinct[cell] = self.index.cells
        cells = PanelIndex.of(self.shape, distinct)
        variables = self.stacked() if variables is None else variables
        weights = None if (self.row_weights == 1).all() else self.weights
        rows, pooled = SharedCells.of(cells, cell, weights, variables)
        sample = self.unpooled(self.unstacked(pooled), rows).with_absorbed(self.absorbed)
        if len(rows) > len(cells):
            return sample
        return replace(sample.on_cells(), weights=None if weights is None else sample.weights)

    def y_minus_xb(self, params: Array) -> Array:
        return self.y - combine(params, self.x)

    def take(self, part: Selection) -> Sample:
        """Return a part of the sample, which `PanelIndex.take` or `PanelIndex.select` chose."""
        if self.shared_cells is not None:
            return self.take_observations(self.shared_cells.select(part))
        weights = None if self.weights is None else self.weights[part.rows]
        return self.mapped(
            lambda values: values.take(part.rows, axis=-1),
            index=part.index,
            weights=None if weights is None or (weights == 1).all() else weights,
            steps=self.calendar[part.periods],
            absorbed=tuple(term.take(part) for term in self.absorbed),
        )

    def take_observations(self, part: Selection) -> Sample:
        """Return some observations of a sample whose cells have several."""
        rows = self.shared_cells
        assert rows is not None
        variables = rows.values(self.pooled().stacked(), part.rows)
        return replace(
            self.on_cells().unstacked(variables),
            index=part.index,
            weights=None if rows.weights is None else rows.weights[part.rows],
            steps=self.calendar[part.periods],
            absorbed=tuple(term.take(part) for term in rows.terms(self.absorbed)),
        ).collapsed(variables)

    def with_absorbed(self, terms: Sequence[Absorbed]) -> Sample:
        """Return the sample with these absorbed terms, which are given by observation."""
        if (rows := self.shared_cells) is None or not terms:
            return replace(self, absorbed=tuple(terms))
        rows = replace(rows, absorbed=tuple(filter(rows.varies, terms)))
        each = Selection(self.index, rows.representatives(), *map(np.arange, self.shape))
        constant = tuple(term.take(each) for term in terms if term not in rows.absorbed)
        return replace(self, absorbed=constant, shared_cells=rows)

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
