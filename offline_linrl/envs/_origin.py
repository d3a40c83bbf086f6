"""Which registered game an environment is, and with what arguments. `pettingzoo.make` keeps no note of either."""

import inspect
import sys
from functools import partial
from typing import Any, NamedTuple

import pettingzoo

from offline_linrl._util import InputError
from offline_linrl.envs._layers import CONVERSIONS, layers_of
from offline_linrl.envs._loading import make_env
from offline_linrl.envs._taps import same_values
from offline_linrl.envs._task import NOT_ARGUMENTS, Origin
from offline_linrl.envs._wrappers import FEATURE_WRAPPERS


class _Arguments(NamedTuple):
    values: dict[str, Any]
    defaults: dict[str, Any]
    complete: bool  # Whether the value of each of the constructor's parameters was found.


def origin_of(layers: list[Any]) -> Origin | None:
    """The registered game that comes out like this one when it is made again. No module is imported."""
    wrappers = [layer for layer in layers if not isinstance(layer, CONVERSIONS + FEATURE_WRAPPERS)]
    core = layers[-1]
    if label := vars(core).get("spec"):
        return Origin(label.id, label.kwargs, complete="spec" in vars(wrappers[0]) or "spec" in vars(layers[0]))
    specs = {**pettingzoo.aec_registry, **pettingzoo.parallel_registry}.values()
    candidates = [spec for spec in specs if _may_make(spec.entry_point, type(core))]
    if not candidates:
        return None
    actual = _arguments_of(core)

    def disagreements(spec: Any) -> int:
        return sum(not same_values(value, actual.values.get(name)) for name, value in spec.kwargs.items())

    for spec in sorted(candidates, key=disagreements):
        registered = {**spec.kwargs, **({} if spec.max_cycles is None else {"max_cycles": spec.max_cycles})}
        arguments = {
            name: value
            for name, value in actual.values.items()
            if name in registered or not same_values(value, actual.defaults[name])
        }
        try:
            again = make_env(spec.id, arguments)
        except InputError:
            continue
        remade = [layer for layer in layers_of(again) if not isinstance(layer, CONVERSIONS)]
        if type(remade[-1]) is type(core):
            same_wrappers = list(map(type, remade)) == list(map(type, wrappers))
            same_arguments = same_values(_arguments_of(remade[-1]).values, actual.values)
            return Origin(spec.id, arguments, complete=actual.complete and same_wrappers and same_arguments)
    return None


def _may_make(entry_point: Any, kind: type) -> bool:
    """Whether an entry point is this class, or a function of its module."""
    module = None
    if isinstance(entry_point, str):
        module, _, name = entry_point.partition(":")
        entry_point = getattr(sys.modules.get(module), name, None)
    while isinstance(entry_point, partial):
        entry_point = entry_point.func
    if inspect.isclass(entry_point):
        return entry_point is kind
    return kind.__module__ in (module, getattr(entry_point, "__module__", None))


def _arguments_of(core: Any) -> _Arguments:
    """What a game was made with: from `EzPickle`'s record, or else from attributes named like the parameters."""
    signature = inspect.signature(type(core))
    attributes = vars(core)
    variadic = inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD
    parameters = {
        name: parameter
        for name, parameter in signature.parameters.items()
        if name not in NOT_ARGUMENTS and parameter.kind not in variadic
    }
    recorded = dict(zip(signature.parameters, attributes.get("_ezpickle_args", ()), strict=False))
    known = {name.removeprefix("_"): value for name, value in attributes.items()} | attributes
    known |= recorded | attributes.get("_ezpickle_kwargs", {})
    values = {name: known[name] for name in parameters if name in known}
    open_ended = any(parameter.kind in variadic for parameter in signature.parameters.values())
    defaults = {name: parameter.default for name, parameter in parameters.items()}
    return _Arguments(values, defaults, complete=len(values) == len(parameters) and not open_ended)
