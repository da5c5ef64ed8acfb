"""Clusters of entities, of periods, or of cells."""

from dataclasses import dataclass

from panelhet.core.arrays import Array, sum_by

ENTITIES, PERIODS, CELLS = 0, 1, 2


@dataclass(frozen=True, eq=False)
class Clusters:
    """Codes, numbered from zero, for each entity, each period, or as an (N, T) array each cell."""

    axis: int
    codes: Array

    @property
    def count(self) -> int:
        return int(self.codes.max()) + 1

    @property
    def coarse(self) -> Array | None:
        """The codes, or None if each entity or period is a cluster."""
        return None if self.axis != CELLS and self.count == len(self.codes) else self.codes

    def totals(self, values: Array) -> Array:
        """Add up, by cluster, an array with one unit on its first axis."""
        if self.coarse is None:
            return values
        flat = sum_by(self.codes.ravel(), values.reshape(len(values), -1))
        return flat.reshape(-1, *values.shape[1:])

    def on_cells(self) -> Array:
        """Return codes that broadcast to the sample."""
        return (self.codes[:, None], self.codes[None], self.codes)[self.axis]
