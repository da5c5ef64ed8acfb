"""Nested plain values, arrays and registered records, as one compressed NumPy archive."""

import io
import json
import zipfile
from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from panelhet.core.arrays import Array


def write(content: Any, records: Mapping[str, type]) -> bytes:
    """Encode ``content``. A dataclass is stored under its tag in ``records``, never its path."""
    tags = {record: tag for tag, record in records.items()}
    arrays: dict[int, Array] = {}

    def encode(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            arrays.setdefault(id(value), value)
            return {"array": list(arrays).index(id(value))}
        if type(value) in tags:
            members = {field.name: encode(getattr(value, field.name)) for field in fields(value)}
            return {"record": tags[type(value)], "fields": members}
        if isinstance(value, dict):
            return {"dict": {key: encode(member) for key, member in value.items()}}
        if isinstance(value, tuple):
            return {"tuple": [encode(member) for member in value]}
        if isinstance(value, list):
            return [encode(member) for member in value]
        return value.item() if isinstance(value, np.generic) else value

    outline = np.frombuffer(json.dumps(encode(content)).encode(), np.uint8)
    buffer = io.BytesIO()
    np.savez_compressed(buffer, *arrays.values(), outline=outline)
    return buffer.getvalue()


def read(archive: bytes, records: Mapping[str, Callable[..., Any]], key: str) -> Any:
    """Decode one entry of the dict that `write` was given."""
    with zipfile.ZipFile(io.BytesIO(archive)) as zipped:

        def array(name: str) -> Array:
            # Reading a member to its end, which np.load need not do, verifies its checksum.
            return np.load(io.BytesIO(zipped.read(f"{name}.npy")), allow_pickle=False)

        def decode(value: Any) -> Any:
            match value:
                case {"array": number}:
                    return array(f"arr_{number}")
                case {"record": tag, "fields": members}:
                    return records[tag](**{name: decode(part) for name, part in members.items()})
                case {"dict": members}:
                    return {name: decode(member) for name, member in members.items()}
                case {"tuple": members}:
                    return tuple(map(decode, members))
                case list():
                    return list(map(decode, value))
            return value

        return decode(json.loads(array("outline").tobytes())["dict"][key])
