"""A Panel as plain values, for saved results. The keys here are part of their format."""

from typing import Any

from panelhet.core.grid import Grid
from panelhet.panel.array_regressors import ArrayRegressors
from panelhet.panel.formula.regressors import FormulaRegressors
from panelhet.panel.panel import Panel
from panelhet.panel.rows.layout import Layout
from panelhet.panel.rows.sample import Source
from panelhet.storage.codec import decode, encode
from panelhet.storage.formula_state import formula_from_state, formula_to_state
from panelhet.storage.key_state import key_from_state, key_to_state


def panel_to_state(panel: Panel) -> dict[str, Any]:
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
        "entity": key_to_state(source.entity),
        "time": key_to_state(source.time),
        "weights": source.weights,
        "weights_name": source.weights_name,
        "aggregates": source.aggregates,
        "used": panel.layout.used,
        "design": formula_to_state(design)
        if isinstance(design, FormulaRegressors)
        else {"given": list(design.given), "chosen": list(design.chosen)},
    }


def panel_from_state(state: dict[str, Any]) -> Panel:
    frame, design = decode(state["frame"]), state["design"]
    entity, time = key_from_state(state["entity"]), key_from_state(state["time"])
    source = Source(
        frame, entity, time, state["weights"], state["weights_name"], state["aggregates"]
    )
    layout, names = Layout.of(source, state["used"]), tuple(state["names"])
    return Panel(
        grid=Grid(state["y"], state["x"], state["cell_weights"], names, layout.steps(source)),
        outcome_name=state["outcome_name"],
        terms=dict(state["terms"]),
        references=state["references"],
        missing=state["missing"],
        left_out=dict(state["left_out"]),
        source=source,
        layout=layout,
        design=ArrayRegressors(tuple(design["given"]), tuple(design["chosen"]))
        if "given" in design
        else formula_from_state(design, frame.index),
    )
