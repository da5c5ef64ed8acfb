"""Absorbed terms that are known loadings or known factors, and so projections on one side.

Region by period effects are loadings on known dummies, and entity trends are known factors.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from panelhet.core.absorbed import Absorbed, entity_effects
from panelhet.core.arrays import Array, flip, group_means, renumber, weigh
from panelhet.core.index import ENTITIES, PERIODS
from panelhet.core.sample import Sample, shared

# For each name: whether there are entity effects, and whether there are time effects.
EFFECTS = {
    "twoway": (True, True),
    "entity": (True, False),
    "time": (False, True),
    "none": (False, False),
}
# A side holds one category of any size as groups. Others become columns, up to this many each.
_MOST_COLUMNS = 64
_FEW_GROUPS = 4
# What is left of a column below this share is rounding. A cubic in calendar years leaves 1e-9.
_SPANNED = 1e-12


@dataclass(frozen=True, eq=False)
class Projection:
    """The span of the dummies of ``groups``, and of ``columns``, which have one row a unit."""

    groups: Array | None
    columns: Array

    @property
    def n_groups(self) -> int:
        return 0 if self.groups is None else int(self.groups.max()) + 1

    @property
    def rank(self) -> int:
        return self.n_groups + self.columns.shape[1]

    @property
    def blocks(self) -> Array | None:
        """The groups, if there are several."""
        return self.groups if self.n_groups > 1 else None

    def dense(self) -> Array:
        if self.groups is None:
            return self.columns
        return np.hstack([self.groups[:, None] == np.arange(self.n_groups), self.columns])

    def centred(self, columns: Array, mass: Array | None = None) -> Array:
        """Subtract each group's mean from these columns. ``mass`` weighs the units."""
        if self.groups is None or columns.size == 0:
            return columns
        return columns - group_means(columns, self.groups, mass)

    def remove(self, panels: Array, axis: int, mass: Array | None = None) -> Array:
        """Project the span out of axis -2 or -1 of dense arrays. ``mass`` weighs the units."""
        columns = self.dense() if self.n_groups <= _FEW_GROUPS else self.centred(self.columns, mass)
        if self.n_groups > _FEW_GROUPS:
            tall = panels if axis == -2 else flip(panels)
            stack = [self.centred(panel, mass) for panel in tall.reshape(-1, *tall.shape[-2:])]
            tall = stack[0].reshape(tall.shape) if len(stack) == 1 else np.stack(stack)
            panels = tall if axis == -2 else np.ascontiguousarray(flip(tall))
        if columns.shape[1] == 0:
            return panels
        weighted = weigh(columns, mass)
        inverse = np.linalg.inv(columns.T @ weighted)
        if axis == -2:
            fit = columns @ (inverse @ (weighted.T @ panels))
        else:
            fit = panels @ (weighted @ inverse) @ columns.T
        return np.subtract(panels, fit, out=fit)


def projection_on(groups: Array | None, columns: Array) -> Projection:
    """Return the side with this span, whose columns are orthonormal and free of the groups."""
    norms = np.linalg.norm(columns, axis=0)
    columns = Projection(groups, columns).centred(columns[:, norms > 0] / norms[norms > 0])
    if columns.shape[1] == 0:
        return Projection(groups, columns)
    basis, lengths, _ = np.linalg.svd(columns, full_matrices=False)
    return Projection(groups, basis[:, lengths > _SPANNED])


@dataclass(frozen=True, eq=False)
class AbsorbedEffects:
    """A sample's additive effects and absorbed terms: on one side, on the other, or on neither."""

    loadings: Projection
    factors: Projection
    others: tuple[Absorbed, ...]


def all_terms(sample: Sample, effects: str) -> list[Absorbed]:
    """Return the absorbed terms, and then the additive effects as such terms."""
    additive = entity_effects(*sample.shape), entity_effects(*sample.shape[::-1]).flipped()
    return [*sample.absorbed, *compress(additive, EFFECTS[effects])]


@shared
def absorbed_effects(sample: Sample, effects: str) -> AbsorbedEffects:
    factors, rest = _known_factors(all_terms(sample, effects), sample.shape[1])
    loadings, rest = _known_factors([term.flipped() for term in rest], sample.shape[0])
    others = (term.flipped() for term in rest)
    needed = (term for term in others if not _is_implied(term, loadings, factors))
    centred = (_centred(term, loadings, factors) for term in needed)
    return AbsorbedEffects(loadings, factors, tuple(centred))


def _known_factors(terms: Sequence[Absorbed], n_periods: int) -> tuple[Projection, list[Absorbed]]:
    """Take out the terms that give each entity a coefficient on a function of time."""
    groups, columns, rest = None, [np.empty((n_periods, 0))], []
    for term in sorted(terms, key=lambda term: -len(np.unique(term.period_codes))):
        codes = renumber(term.period_codes)
        by_period = term.values is None or term.values_by == PERIODS
        if not term.is_by_entity or term.row_codes is not None or not by_period:
            rest.append(term)
        elif groups is None and term.values is None:
            groups = codes
        elif codes.max() < _MOST_COLUMNS:
            columns.append(weigh(np.eye(codes.max() + 1)[codes].T, term.values).T)
        else:
            rest.append(term)
    return projection_on(groups, np.hstack(columns)), rest


def _centred(term: Absorbed, loadings: Projection, factors: Projection) -> Absorbed:
    """Take the mean from a slope's values, if the sides span its categories' constants."""
    if term.values is None or not _is_implied(
        replace(term, values=None, values_by=PERIODS), loadings, factors
    ):
        return term
    return replace(term, values=term.values - term.values.mean())


def _is_implied(term: Absorbed, loadings: Projection, factors: Projection) -> bool:
    """Tell whether the two sides leave nothing of a term with arbitrary coefficients."""
    if term.varies_by_cell:
        return False
    # The term spans products of an entity's and a period's value, so one random product decides.
    rng, implied = np.random.default_rng(0), False
    sides = (ENTITIES, term.entity_codes, loadings), (PERIODS, term.period_codes, factors)
    for axis, codes, side in sides:
        values = term.values if term.values_by == axis else None
        probe = weigh(rng.standard_normal(codes.max() + 1)[codes], values)[:, None]
        implied |= bool(np.abs(side.remove(probe, -2)).max() <= _SPANNED * np.abs(probe).max())
    return implied
