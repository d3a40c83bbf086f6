"""A program written against a released interface keeps working.

`python -m tests.test_interface` prints the present interface. Save it as files/interface.json to release it.
"""

import inspect
import json
import re

import gymnasium as gym
import pytest
import typer

import offline_linrl as ol
from offline_linrl import cli
from tests.helpers import AGENTS, ROOT


def parameters(function):
    """A default that is a class goes by its name, since the private module that holds it may move."""
    declared = inspect.signature(function).parameters.values()
    written = [str(p.replace(annotation=p.empty)) + " (by name)" * (p.kind == p.KEYWORD_ONLY) for p in declared]
    return [re.sub(r"<class 'offline_linrl[\w.]*\.(\w+)'>", r"\1", text) for text in written]


def interface():
    names = {"environments": sorted(key for key in gym.registry if key.startswith("offline_linrl/"))}
    pending = [(name, getattr(ol, name)) for name in ol.__all__]
    for name, exported in pending:
        names[name] = []
        if inspect.ismodule(exported):
            pending += [(f"{name}.{member}", getattr(exported, member)) for member in exported.__all__]
        elif inspect.isclass(exported) and not issubclass(exported, Exception):
            names[name] = [p for p in parameters(exported.__init__)[1:] if p[0] not in "_*"]
            ours = [base for base in exported.__mro__ if base.__module__.startswith("offline_linrl")]
            members = {member for base in ours for member in vars(base) if member[0] != "_"}
            pending += [(f"{name}.{member}", getattr(exported, member, None)) for member in sorted(members)]
        elif inspect.isroutine(exported) and callable(exported):
            names[name] = parameters(exported)
    for name, command in typer.main.get_command(cli._app).commands.items():
        names[f"offline-linrl {name}"] = [
            f"{flag}={parameter.default!r} (by name)" if flag[0] == "-" else flag + "=" * (not parameter.required)
            for parameter in command.params
            for flag in parameter.opts
        ]
    return names


def test_released_names_arguments_and_flags_remain():
    now = interface()
    for name, released in json.loads((ROOT / "tests/files/interface.json").read_text()).items():
        assert set(released) <= set(now[name]), name
        if name != "environments":
            by_place = [p for p in released if not p.endswith("(by name)")]
            assert now[name][: len(by_place)] == by_place, name
            assert all("=" in p for p in set(now[name]) - set(released)), f"{name} has a new required argument"


@pytest.mark.parametrize("kind", AGENTS)
def test_an_agent_has_at_most_three_ancestors_of_ours(kind):
    assert sum(base.__module__.startswith("offline_linrl") for base in kind.__mro__[1:]) <= 3
    assert issubclass(kind, ol.policies.Policy) == ("PMVI" not in kind.__name__)


def test_the_types_of_results_are_exported():
    for function in (ol.improve, ol.estimate_value, ol.coverage, ol.evaluate, ol.collect, ol.read_log):
        kind = inspect.signature(function).return_annotation
        assert getattr(ol, kind.__name__) is kind


if __name__ == "__main__":
    print("{\n" + ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in interface().items()) + "\n}")
