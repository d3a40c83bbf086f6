"""Agents by name, and from files."""

import difflib
import re
from dataclasses import replace
from typing import Any

from offline_linrl._spaces.layout import noted_late_starts
from offline_linrl._spaces.reduction import Reduction
from offline_linrl._util import Array, InputError, PathLike, warn
from offline_linrl._util.files import as_path
from offline_linrl.agents._adaptive.game import AdaptivePMVI
from offline_linrl.agents._adaptive.single import AdaptivePEVI
from offline_linrl.agents._base import Agent
from offline_linrl.agents._cloning import BehaviorCloning
from offline_linrl.agents._exploring import around
from offline_linrl.agents._legacy.behavior import StoredAmounts
from offline_linrl.agents._paper.games import PMVI, LinPMVIADV, LinPMVIADVPlus
from offline_linrl.agents._paper.single import LSVI, PEVI, VAPVI, LinPEVIADV, LinPEVIADVPlus
from offline_linrl.agents._saving import AGENTS
from offline_linrl.agents._trees.agent import PolicyTree
from offline_linrl.data._header import Header
from offline_linrl.data._storage import hdf5
from offline_linrl.features import FeatureMap, FromFunction, Learned, _catalog
from offline_linrl.features._landmarks import Landmarks
from offline_linrl.features._states import States

AGENTS.add(AdaptivePEVI, AdaptivePMVI, BehaviorCloning, LSVI, PEVI, LinPEVIADV, LinPEVIADVPlus, VAPVI)
AGENTS.add(PMVI, LinPMVIADV, LinPMVIADVPlus)


def _plain(name: str) -> str:
    return re.sub(r"[^a-z0-9]", "", name.lower().replace("+", "plus"))


def agent_class(name: str) -> type[Agent]:
    """An agent's class from its name, in any letter case and with or without the paper's hyphen."""
    kinds: dict[str, type[Agent]] = {_plain(key): kind for key, kind in AGENTS.items()}
    if _plain(name) not in kinds:
        close = difflib.get_close_matches(_plain(name), kinds, 1)
        hint = f"Did you mean {kinds[close[0]].__name__}? " if close else ""
        raise InputError(f"No agent is called {name!r}. {hint}The agents are {', '.join(AGENTS)}.")
    return kinds[_plain(name)]


def load_agent(path: PathLike, features: FeatureMap | None = None) -> Any:
    """Open an agent file. Pass `features` only if the agent's features were a function: files hold no code.

    Examples
    --------
    >>> import offline_linrl as ol
    >>> ol.LSVI().fit("datasets/inventory.csv").save("agent.h5")
    >>> ol.load_agent("agent.h5")
    LSVI()
    """
    path = as_path(path)
    given = _catalog.as_features(features)
    with hdf5.reading(path, "agent") as reader:
        record = reader.header
        header = Header.restore(record, None, reader.size)
        arrays = reader.group("features")
        if encoders := reader.group("reduction"):
            header = replace(header, spaces=header.spaces.reduced(Reduction.restore(header.spaces.codec, encoders)))
        stored = _catalog.unpack(record["features"], arrays)
        if type(stored) is Learned and "products" in arrays:
            stored = StoredAmounts(stored.n_features, stored.seed)
        agent = _stored_class(record)(**record["settings"])
        model = record["learned"], reader.group("model")
        seen = reader.array("episode_ids")
        features_given = record["features_given"]
        if stored is not None:
            _complete(agent, header, stored._fit(header.spaces, arrays), seen, *model)
    if stored is None:
        if not isinstance(given, FromFunction):
            raise InputError(
                f"{path}: the agent's features were a function, which files do not hold. Pass it back: "
                "load_agent(path, features=ol.features.FromFunction(...))."
            )
        fitted = given._fit(header.spaces, arrays)
        with hdf5.reading(path, "agent"):
            _complete(agent, header, fitted, seen, *model)
    elif isinstance(stored, Landmarks):  # They took the place of any that were given.
        stored = None
    elif given is not None and not _catalog.same_features(given, stored):
        raise InputError(f"{path}: the agent was fitted with {stored!r}, not {given!r}. Leave out features=.")
    agent.features = (stored or given) if features_given else None
    _warn_of_wrong_clock(agent, path)
    if "exploring" not in record:
        return agent
    with hdf5.reading(path, "agent"):
        return around(agent, **record["exploring"])


def _stored_class(record: dict[str, Any]) -> Any:
    """A tree is not among the registered agents, since it cannot be fitted by name."""
    if record["agent"] == "PolicyTree" and "module" not in record:
        return PolicyTree
    return AGENTS.find(record["agent"], record)


def _warn_of_wrong_clock(agent: Agent, path: PathLike) -> None:
    """A file without a stored reading may take a column for the step that was none. It acts as it always did."""
    header = agent._fitted()
    reading = header.spaces.reading
    has_clock = reading is not None and reading.layout.steps.first is not None
    if has_clock and agent._varies_by_step() and noted_late_starts(header.metadata.get("log", {})):
        clock = header.spaces.clock
        warn(
            f"{path}: recommend and the exports take {clock.column} {clock.first} for every episode's first step, but "
            "this agent's log had episodes that start later. Fit it again, or pass step=."
        )


def _complete(
    agent: Agent, header: Header, features: FeatureMap, seen: Array, learned: dict[str, Any], arrays: dict[str, Array]
) -> None:
    """Make the agent ready to act, and try it at both ends of the horizon, so that a misfit shows now."""
    agent._adopt(header, features, seen)
    agent._unpack(learned, arrays)
    rows = header.spaces.codec.low[None]
    states = States(rows, header.spaces.legal(rows, None), features)
    for step in (0, header.horizon - 1):
        agent._try_out(states, agent._stage(step))
