"""What one cell of a table can hold besides a number or a word: nothing, a list or a map."""

import ast
import json
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from offline_linrl._util import Array

# In a column of numbers, these mean that there is none.
NO_NUMBER = frozenset(
    spelling
    for word in ("NA", "NaN", "null", ".", "N/A", "#N/A", "<NA>", "-nan")
    for spelling in (word, word.lower(), word.upper(), word.capitalize())
)
# A word or a flag in a list, and the space with which NumPy parts it from the next.
_ITEM = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|True|False)(\s+(?=['"TF]))?""")


def is_empty(cell: Any) -> bool:
    if isinstance(cell, str):
        return not cell.strip()
    if isinstance(cell, float | np.floating):
        return bool(cell != cell)
    return cell is None or type(cell).__name__ in ("NAType", "NaTType")


def are_empty(values: Array) -> Array:
    """Flags of the empty cells in a column that has been read: NaN among numbers, and None among objects."""
    return np.asarray(np.equal(values, np.array(None)) if values.dtype == object else values != values)


def is_nested(cell: Any) -> bool:
    return isinstance(cell, list | tuple | Mapping) or (isinstance(cell, np.ndarray) and cell.ndim > 0)


def nested_in(text: str) -> Any:
    """The list or map that text spells, as JSON, Python or NumPy write one; else None."""
    text = text.strip()
    if text[:1] + text[-1:] not in ("[]", "{}"):
        return None
    with suppress(ValueError, RecursionError):
        return json.loads(text)
    if re.fullmatch(r"\[[\s\d.eE+\-naif]*\]", text):
        with suppress(ValueError):
            return [float(word) for word in text[1:-1].split()]
    with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        value = ast.literal_eval(_ITEM.sub(lambda item: item[1] + ("," if item[2] else ""), text))
        return sorted(value) if isinstance(value, set) else value
    return None


def entries(name: str, cell: Any) -> Iterator[tuple[str, Any]]:
    """A cell's numbers and words, each under `name_key` or `name_position`."""
    if not is_nested(cell):
        yield name, cell
        return
    for key, inner in _keyed(cell):
        yield from entries(f"{name}_{key}", inner)


def _keyed(cell: Any) -> Any:
    """The (key, entry) pairs of a map, which may come as a list of pairs. In any other list, a position is the key."""
    if isinstance(cell, Mapping):
        return cell.items()
    are_pairs = all(isinstance(entry, tuple) and len(entry) == 2 for entry in cell)
    return cell if are_pairs else enumerate(cell)
