"""Observations with one row a step: an array, or a dict of such observations."""

from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np

from offline_linrl._util import Array

Nested: TypeAlias = Any


def mapped(function: Callable[..., Any], first: Nested, *others: Nested) -> Nested:
    """Apply a function to the arrays that lie at the same place in each."""
    if isinstance(first, dict):
        return {key: mapped(function, first[key], *(other[key] for other in others)) for key in first}
    return function(first, *others)


def arrays_in(nested: Nested, name: str = "") -> Iterator[tuple[str, Any]]:
    """Each array, with its path."""
    if isinstance(nested, dict):
        for key, part in nested.items():
            yield from arrays_in(part, f"{name}.{key}")
    else:
        yield name, nested


def shapes(nested: Nested) -> Any:
    return mapped(np.shape, nested)


def take(nested: Nested, rows: Array | slice) -> Nested:
    return mapped(lambda array: array[rows], nested)


def concatenate(parts: list[Nested]) -> Nested:
    return mapped(lambda *arrays: np.concatenate(arrays), *parts)


def rows_differ(first: Nested, second: Nested) -> Array:
    differences = mapped(lambda one, two: (one != two).any(axis=tuple(range(1, one.ndim))), first, second)
    return np.asarray(np.any([flags for _, flags in arrays_in(differences)], axis=0))
