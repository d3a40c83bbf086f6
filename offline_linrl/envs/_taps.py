"""Seeing what a wrapper does, by comparing what goes into it with what comes out."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import numpy as np
import pettingzoo
from gymnasium import spaces

from offline_linrl._util.arrays import snapshot

OBSERVATIONS, ACTIONS = "observations", "actions"


def same_values(first: Any, second: Any) -> bool:
    """Whether two nested values are equal, but for their types and the rounding of single precision."""
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        return first.keys() == second.keys() and all(same_values(first[key], second[key]) for key in first)
    if isinstance(first, tuple | list) and isinstance(second, tuple | list):
        return len(first) == len(second) and all(map(same_values, first, second))
    try:
        first, second = np.asarray(first), np.asarray(second)
    except ValueError:  # Parts of several shapes, against an array.
        return False
    if np.array_equal(first, second):
        return True
    real = first.dtype.kind == second.dtype.kind == "f"
    return real and first.shape == second.shape and np.allclose(first, second, rtol=2e-7, atol=0)


def same_layout(first: Any, second: Any) -> bool:
    """Whether two spaces, or lists of them, are equal but for the bounds and the precision of a Box."""
    if isinstance(first, spaces.Box) and isinstance(second, spaces.Box):
        return first.shape == second.shape
    if isinstance(first, spaces.Dict) and isinstance(second, spaces.Dict):
        return list(first) == list(second) and all(same_layout(first[key], second[key]) for key in first)
    if isinstance(first, spaces.Tuple | list) and isinstance(second, spaces.Tuple | list):
        return len(first) == len(second) and all(map(same_layout, first, second))
    return bool(first == second)


@contextmanager
def _around(layer: Any, name: str, hook: Callable[..., Any]) -> Iterator[None]:
    """For a while, calls of one object's method go through `hook(method, ...)`."""
    attributes = vars(layer)
    shadowed = {name: attributes[name]} if name in attributes else {}
    attributes[name] = partial(hook, getattr(layer, name))
    try:
        yield
    finally:
        del attributes[name]
        attributes.update(shadowed)


def _action_in(arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    """A copy of the action in a call of `step`, whether it was passed by place or by name."""
    action, *_ = *arguments, *keywords.values()
    return snapshot(action)


class Tap:
    """Tells `report` whenever a wrapper passes on other OBSERVATIONS or ACTIONS than it was given."""

    def __init__(self, wrapper: Any, inner: Any, report: Callable[[str], None]) -> None:
        self.wrapper = wrapper
        self.inner = inner
        self.report = report
        self.asked_in_turn = isinstance(wrapper, pettingzoo.AECEnv)
        self.inner_actions: list[Any] = []
        self.inner_observation: Any = None

    def attach(self, stack: ExitStack) -> None:
        """Listen until the stack closes."""
        for name in ("observe", "step") if self.asked_in_turn else ("reset", "step"):
            stack.enter_context(_around(self.inner, name, partial(self._inside, name)))
            stack.enter_context(_around(self.wrapper, name, partial(self._outside, name)))

    def _gives_observation(self, name: str) -> bool:
        return name == "observe" or not self.asked_in_turn

    def _observation(self, result: Any) -> Any:
        return result if self.asked_in_turn or not isinstance(result, tuple | list) else result[0]

    def _inside(self, name: str, method: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
        if name == "step":
            self.inner_actions.append(_action_in(arguments, keywords))
        result = method(*arguments, **keywords)
        if self._gives_observation(name):
            self.inner_observation = snapshot(self._observation(result))
        return result

    def _outside(self, name: str, method: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
        given = [_action_in(arguments, keywords)] if name == "step" else []
        self.inner_actions = []
        result = method(*arguments, **keywords)
        if name == "step" and not same_values(given, self.inner_actions):
            self.report(ACTIONS)
        if self._gives_observation(name) and not same_values(self._observation(result), self.inner_observation):
            self.report(OBSERVATIONS)
        return result
