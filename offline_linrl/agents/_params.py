"""An agent's settings as scikit-learn's parameters."""

import copy
import inspect
from dataclasses import fields
from typing import Any, TypeVar

A = TypeVar("A")


def param_names(agent: Any) -> list[str]:
    """The agent's dataclass fields, and what else its constructor takes and keeps under the same name."""
    declared = [field.name for field in fields(agent) if field.init]
    return declared + [name for name in _named_arguments(agent) if name not in declared and hasattr(agent, name)]


def unfitted_with(agent: A, params: dict[str, Any]) -> A:
    """A new agent of the same class, with all of these parameters checked."""
    # Feature maps are shared: a fit works on a copy of them.
    params = {name: value if name == "features" else copy.deepcopy(value) for name, value in params.items()}
    arguments = {name: params.pop(name) for name in _named_arguments(agent) if name in params}
    other: Any = type(agent)(**arguments)
    if params:  # A user's constructor need not name the settings that it inherits.
        vars(other).update(params)
        other.__post_init__()
    return other  # type: ignore[no-any-return]


def _named_arguments(agent: Any) -> list[str]:
    arguments = inspect.signature(agent.__init__).parameters.values()
    return [
        argument.name for argument in arguments if argument.kind not in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD)
    ]
