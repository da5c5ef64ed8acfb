"""A Panel as plain values, for saved results. The keys here are part of their format."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from panelhet.core.grid import Grid
from panelhet.panel.array_design import ArrayDesign
from panelhet.panel.codec import decode, encode
from panelhet.panel.formula_design import FormulaDesign
from panelhet.panel.keys import Key
from panelhet.panel.layout import Layout
from panelhet.panel.sample import Source

if TYPE_CHECKING:
    from panelhet.panel.panel import Panel


def to_state(panel: Panel) -> dict[str, Any]:
    grid, source, design = panel.grid, panel.source, panel.design
    return {
        "y": grid.y,
        "x": grid.x,
        "cell_weights": grid.weights,
        "names": list(grid.names),
        "outcome_name": panel.outcome_name,
        # Pairs, since their order matters and a file format may sort a dict.
        "terms": [[term, list(columns)] for term, columns in panel.terms.items()],
        "left_out": [list(pair) for pair in panel.left_out.items()],
        "references": panel.references,
        "missing": panel.missing,
        "frame": encode(source.frame),
        "entity": _key_to_state(source.entity),
        "time": _key_to_state(source.time),
        "weights": source.weights,
        "weights_name": source.weights_name,
        "aggregates": source.aggregates,
        "used": panel.layout.used,
        "design": design.to_state()
        if isinstance(design, FormulaDesign)
        else {"given": list(design.given), "chosen": list(design.chosen)},
    }


def fields_from_state(state: dict[str, Any]) -> dict[str, Any]:
    frame, design = decode(state["frame"]), state["design"]
    entity, time = _key_from_state(state["entity"]), _key_from_state(state["time"])
    source = Source(
        frame, entity, time, state["weights"], state["weights_name"], state["aggregates"]
    )
    return {
        "grid": Grid(state["y"], state["x"], state["cell_weights"], tuple(state["names"])),
        "outcome_name": state["outcome_name"],
        "terms": dict(state["terms"]),
        "references": state["references"],
        "missing": state["missing"],
        "left_out": dict(state["left_out"]),
        "source": source,
        "layout": Layout.of(source, state["used"]),
        "design": ArrayDesign(tuple(design["given"]), tuple(design["chosen"]))
        if "given" in design
        else FormulaDesign.from_state(design, frame.index),
    }


def _key_to_state(key: Key) -> dict[str, Any]:
    return {"name": key.name, "codes": key.codes, "labels": encode(key.labels), "steps": key.steps}


def _key_from_state(state: dict[str, Any]) -> Key:
    return Key(state["name"], state["codes"], decode(state["labels"]), state["steps"])
