"""Entities and periods as plain values. The keys here are part of the saved format."""

from typing import Any

from panelhet.panel.rows.keys import Key
from panelhet.storage.codec import decode, encode


def key_to_state(key: Key) -> dict[str, Any]:
    return {"name": key.name, "codes": key.codes, "labels": encode(key.labels), "steps": key.steps}


def key_from_state(state: dict[str, Any]) -> Key:
    return Key(state["name"], state["codes"], decode(state["labels"]), state["steps"])
