"""Spaces to and from JSON values."""

from typing import Any

import numpy as np
from gymnasium import Space, spaces

from offline_linrl._spaces.dates import Dates
from offline_linrl._spaces.labels import Labels, Texts
from offline_linrl._spaces.text import Utf8, holds_text
from offline_linrl._util.checks import MAX_WIDTH, accepts, integer


def describe(space: Any, typed: bool = True) -> dict[str, Any]:
    """A space as a JSON record. Unless `typed`, a Discrete space is the same whatever its integer type."""
    if isinstance(space, Labels):
        return {"type": type(space).__name__, "labels": list(space.labels)}
    if isinstance(space, Dates):
        return {"type": "Dates", "form": space.form}
    if holds_text(space):
        text = Utf8(space).declared
        return {
            "type": "Text",
            "min_length": text.min_length,
            "max_length": text.max_length,
            "charset": text.characters,
        }
    if isinstance(space, spaces.Dict):
        return {"type": "Dict", "spaces": [[key, describe(child, typed)] for key, child in space.spaces.items()]}
    if isinstance(space, spaces.Tuple):
        return {"type": "Tuple", "spaces": [describe(child, typed) for child in space.spaces]}
    if isinstance(space, spaces.Discrete):
        dtype_entry = {"dtype": np.dtype(space.dtype).name} if typed and space.dtype != np.int64 else {}
        return {"type": "Discrete", "n": int(space.n), "start": int(space.start), **dtype_entry}
    if isinstance(space, spaces.MultiBinary):
        return {"type": "MultiBinary", "n": np.asarray(space.n).tolist()}
    dtype = space.dtype.name
    if isinstance(space, spaces.MultiDiscrete):
        return {"type": "MultiDiscrete", "nvec": space.nvec.tolist(), "start": space.start.tolist(), "dtype": dtype}
    bounds = {"low": _bound(space.low), "high": _bound(space.high)}
    return {"type": "Box", "shape": list(space.shape), "dtype": dtype, **bounds}


def _bound(values: Any) -> list[Any]:
    """Flat bounds, or one if all are equal. JSON has no infinity, so that is written as text."""
    flat = values.ravel()
    flat = flat[:1] if (flat == flat[0]).all() else flat
    return [str(value) if abs(value) == np.inf else value for value in flat.tolist()]


def restore(record: dict[str, Any], widest: int = MAX_WIDTH) -> Space[Any]:
    integer("The size of an observation", _width(record), 1, widest)
    match record["type"]:
        case "Labels":
            return Labels(record["labels"])
        case "Texts":
            return Texts(record["labels"])
        case "Dates":
            return Dates(str(record["form"]))
        case "Text":
            return spaces.Text(record["max_length"], min_length=record["min_length"], charset=record["charset"])
        case "Dict":
            return spaces.Dict([(key, restore(child, widest)) for key, child in record["spaces"]])
        case "Tuple":
            return spaces.Tuple([restore(child, widest) for child in record["spaces"]])
        case "Discrete":
            typed = "dtype" in record and accepts(spaces.Discrete, 1, dtype=None)  # Gymnasium 1.2.0 has int64 alone.
            dtype_argument: dict[str, Any] = {"dtype": np.dtype(record["dtype"]).type} if typed else {}
            return spaces.Discrete(integer("n", record["n"]), start=record["start"], **dtype_argument)
        case "MultiBinary":
            return spaces.MultiBinary(record["n"])
        case "MultiDiscrete":
            return spaces.MultiDiscrete(record["nvec"], dtype=np.dtype(record["dtype"]).type, start=record["start"])
        case "Box":
            shape = tuple(record["shape"])
            dtype = np.dtype(record["dtype"])
            size = _width(record)
            low = np.broadcast_to(np.array(record["low"], dtype), size).reshape(shape)
            high = np.broadcast_to(np.array(record["high"], dtype), size).reshape(shape)
            return spaces.Box(low, high, shape, dtype.type)
    raise ValueError(f"unknown space {record['type']!r}")


def _width(record: dict[str, Any]) -> int:
    """How many numbers a space declares, found before any array is made."""
    if record["type"] == "Dict":
        return sum(_width(child) for _, child in record["spaces"])
    if record["type"] == "Tuple":
        return sum(map(_width, record["spaces"]))
    size_key = {"Box": "shape", "MultiBinary": "n", "Text": "max_length"}.get(record["type"], "")
    shape = record.get(size_key, ())
    return abs(int(np.prod(np.array(shape, np.float64))))
