"""Estimates as plain values, for saved results. The tags and keys here are part of their format.

Format versions 1 and 2 have the same keys, with N by T arrays where version 3 has rows.
"""

from typing import Any

import numpy as np

from panelhet.core.cce import SlopeOperators
from panelhet.core.estimate import (
    AbsorbedCounts,
    Convergence,
    Correction,
    Estimate,
    Factors,
    Operators,
)
from panelhet.core.factors.factor_operators import FactorOperators
from panelhet.core.matching.group_operators import GroupOperators
from panelhet.core.matching.neighbor_operators import NeighborOperators
from panelhet.core.matching.split import SplitOperators, quarters
from panelhet.core.observations import SharedCells
from panelhet.core.sample import Sample
from panelhet.storage.panel_state import shared_cells_from_state, shared_cells_to_state

# Each tag's class, and its keys. "key:field" is for a field that has another name.
_FORMAT: dict[str, tuple[type, str]] = {
    "estimate": (
        Estimate,
        "params influence regressors resid remainder:y_minus_xb operators noise_trace n_unused "
        "dimension:df_after_effects paper_dimension:paper_df hidden:n_absorbed factors proxies "
        "convergence feedback:first_step_adjustment first_stages shared_cells",
    ),
    "correction": (
        Correction,
        "params influence converged refit small_weight:missing_cell_penalty",
    ),
    "factors": (Factors, "loadings factors"),
    "convergence": (Convergence, "converged n_minima runaway:divergent_cells"),
    "factor operators": (FactorOperators, "entity_basis time_basis entity_blocks time_blocks"),
    "group operators": (GroupOperators, "entity_groups time_groups compared"),
    "split operators": (SplitOperators, "blocks"),
    "neighbor operators": (
        NeighborOperators,
        "entity_neighbors time_neighbors n_strong_factors term_weight",
    ),
    "slope operators": (SlopeOperators, "own_slopes"),
}
_FIELDS = {
    tag: {key.partition(":")[0]: key.rpartition(":")[2] for key in keys.split()}
    for tag, (_, keys) in _FORMAT.items()
}
_BY_ROW = ("influence", "regressors", "resid", "remainder", "feedback", "compared")
TAGS = {kind: tag for tag, (kind, _) in _FORMAT.items()}


def estimate_to_state(value: Any) -> Any:
    """Turn an estimate, a correction or any part of them into dicts with a "tag"."""
    if isinstance(value, tuple):
        return tuple(map(estimate_to_state, value))
    if isinstance(value, SharedCells):
        return shared_cells_to_state(value)
    if (tag := TAGS.get(type(value))) is None:
        return value
    pairs = _FIELDS[tag].items()
    return {"tag": tag} | {key: estimate_to_state(getattr(value, name)) for key, name in pairs}


def estimate_from_state(state: Any, sample: Sample, version: int) -> Any:
    """Undo `estimate_to_state`, for a fit to this sample."""
    if isinstance(state, tuple):
        return tuple(estimate_from_state(part, sample, version) for part in state)
    if not isinstance(state, dict):
        return state

    def read(key: str, value: Any) -> Any:
        if key == "hidden":
            return AbsorbedCounts(*value)
        if key == "blocks":
            parts = (sample.on_cells().take(part) for part in quarters(sample.index))
            pairs = zip(value, parts, strict=True)
            return tuple(estimate_from_state(block, part, version) for block, part in pairs)
        if key == "shared_cells" and (rows := sample.shared_cells) is not None:
            is_same = np.array_equal(value["basis"], rows.basis)
            return rows if is_same else shared_cells_from_state(value, rows)
        if key in _BY_ROW and value is not None and version < 3:
            return sample.index.from_grid(value)
        return estimate_from_state(value, sample, version)

    kind, names = _FORMAT[state["tag"]][0], _FIELDS[state["tag"]]
    fields = {name: read(key, state[key]) for key, name in names.items() if key in state}
    return (
        kind(sample.index, sample.weights, **fields)
        if issubclass(kind, Operators)
        else kind(**fields)
    )
