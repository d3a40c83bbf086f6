"""Remembering results, so that the functions that state the mathematics need not."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar, cast
from uuid import UUID, uuid4

import numpy as np

from offline_linrl._util.arrays import size_of

F = TypeVar("F", bound=Callable[..., Any])


@dataclass(frozen=True, eq=False)
class Identified:
    """Something that never changes, and is known by its token in any process."""

    token: UUID = field(default_factory=uuid4, kw_only=True, repr=False)


class Memo(dict[Any, dict[Any, Any]]):
    """For each `cached` function, its last results by their arguments."""

    @property
    def nbytes(self) -> int:
        return sum(size_of(result) for results in self.values() for result in results.values())


def key_of(*arguments: Any) -> tuple[Any, ...]:
    return tuple([a.tobytes() if isinstance(a, np.ndarray) else getattr(a, "token", a) for a in arguments])


def cached(keep: int = 1) -> Callable[[F], F]:
    """Keep a function's last results in the `memo` of its first argument, which holds the memory to account."""

    def decorate(function: F) -> F:
        @functools.wraps(function)
        def recall(holder: Any, *arguments: Any) -> Any:
            results, key = holder.memo.setdefault(function.__name__, {}), key_of(*arguments)
            result = results.get(key)
            if result is None:
                result = results[key] = function(holder, *arguments)
                for stale in list(results)[:-keep]:
                    results.pop(stale, None)
            return result

        return cast(F, recall)

    return decorate
