"""Remembering results, so that the functions that state the mathematics need not."""

import functools
import os
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np

from offline_linrl._util.arrays import size_of

F = TypeVar("F", bound=Callable[..., Any])

if TYPE_CHECKING or sys.version_info >= (3, 12):
    from functools import cached_property as cached_property
else:

    class cached_property(functools.cached_property):
        """Python 3.11's has one lock for all instances, so threads that fit different folds would take turns."""

        def __get__(self, instance: Any, owner: Any = None) -> Any:
            if instance is None:
                return self
            return instance.__dict__.setdefault(self.attrname, self.func(instance))


@dataclass(frozen=True, eq=False)
class Identified:
    """Something that never changes, and is known by its token in any process."""

    token: bytes = field(default_factory=functools.partial(os.urandom, 16), kw_only=True, repr=False)


class Memo(dict[str, list[tuple[Any, Any]]]):
    """For each `cached` function, its last results with their arguments."""

    @property
    def nbytes(self) -> int:
        return sum([size_of(result) for results in self.values() for _, result in results])


def cached(keep: int = 1) -> Callable[[F], F]:
    """Keep a function's last results in the `memo` of its first argument, which holds the memory to account.

    The other arguments are positional. They are the key: an array by its bytes, and an `Identified` by its token.
    """

    def decorate(function: F) -> F:
        name = function.__name__

        @functools.wraps(function)
        def recall(holder: Any, *arguments: Any) -> Any:
            key = [
                argument.tobytes() if type(argument) is np.ndarray else getattr(argument, "token", argument)
                for argument in arguments
            ]
            results = holder.memo.get(name, ())
            for known_key, result in results:
                if known_key == key:
                    return result
            result = function(holder, *arguments)
            holder.memo[name] = [(key, result), *results[: keep - 1]]
            return result

        return cast(F, recall)

    return decorate
