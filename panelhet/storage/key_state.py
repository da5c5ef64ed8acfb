"""Entities and periods as plain values. The keys here are part of the saved format."""

from typing import Any

from panelhet.panel.rows.keys import Key
from panelhet.storage.codec import decode, encode


def key_to_state(key: Key) -> dict[str, Any]:
    return {
        "name": key.name,
        "codes": key.codes,
        "labels": encode(key.labels),
        "steps": key.steps,
        "step": key.step,
        "freq": key.freq,
        "written": encode(key.written),
    }


def key_from_state(state: dict[str, Any]) -> Key:
    labels, written = decode(state["labels"]), decode(state.get("written"))
    step, freq = state.get("step"), state.get("freq")  # version 1 has none of the three
    return Key(state["name"], state["codes"], labels, state["steps"], step, freq, written)
