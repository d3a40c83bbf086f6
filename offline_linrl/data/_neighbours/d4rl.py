"""HDF5 files in the layouts of D4RL and d3rlpy."""

from itertools import count, takewhile
from typing import Any, NamedTuple

import numpy as np

from offline_linrl._util import Array, checks
from offline_linrl.data._neighbours import limits
from offline_linrl.data._neighbours.flags import Flags, last_rows, reconciled
from offline_linrl.data._neighbours.steps import Steps, check_rows
from offline_linrl.data._storage.hdf5 import Reader

_REQUIRED = ("observations", "actions", "rewards", "terminals")
_OPTIONAL = ("timeouts", "episode_terminals", "next_observations")


class _Episode(NamedTuple):
    """Arrays that are not yet read. d3rlpy 2 stores the parts of a tuple observation under numbered names."""

    observation_parts: list[Any]
    is_tuple: bool
    actions: Any
    rewards: Any
    terminated: Any


def from_file(reader: Reader) -> Steps | None:
    """None if the file has another layout."""
    if reader.node("num_episodes") is not None and reader.node("actions_0") is not None:
        return _by_episode(reader)
    if reader.node("actions") is not None and reader.node("terminals") is not None:
        return _flat(reader)
    return None


def _flat(reader: Reader) -> Steps:
    names = [*_REQUIRED, *(name for name in _OPTIONAL if reader.node(name) is not None)]
    limits.check_columns(reader, map(reader.column, names))
    columns = {name: reader.array(name) for name in names}
    check_rows(columns, columns["rewards"].size, single=("rewards", "terminals", "timeouts", "episode_terminals"))
    terminated = _flags(columns, "terminals")
    truncated = _flags(columns, "timeouts")
    if "episode_terminals" in columns:
        flags = reconciled(terminated, truncated, _flags(columns, "episode_terminals"), "episode_terminals")
    else:
        flags = Flags(terminated, terminated | truncated)
    return Steps(
        tool="d3rlpy" if "episode_terminals" in columns else "D4RL",
        observations=columns["observations"],
        actions=_several_as_amounts(columns["actions"]),
        rewards=columns["rewards"],
        flags=flags,
        next_observations=columns.get("next_observations"),
    )


def _flags(columns: dict[str, Array], name: str) -> Array:
    if name not in columns:
        return np.zeros(len(columns["rewards"]), bool)
    checks.finite(name, columns[name])
    return np.asarray(columns[name].ravel() != 0)


def _several_as_amounts(actions: Array) -> Array:
    """Neither tool has actions of several discrete parts."""
    return actions if actions.size == len(actions) else actions.astype(np.float64)


def _by_episode(reader: Reader) -> Steps:
    limits.check_columns(reader, [reader.column("num_episodes")])
    episodes = [_episode(reader, number) for number in range(int(reader.array("num_episodes")))]
    limits.check_columns(
        reader,
        (column for episode in episodes for column in (*episode.observation_parts, episode.actions, episode.rewards)),
    )
    lengths = [len(episode.rewards) for episode in episodes]
    ended = last_rows(lengths)
    terminated = np.repeat([bool(episode.terminated[()]) for episode in episodes], lengths)
    return Steps(
        tool="d3rlpy",
        observations=np.concatenate([_observations(episode) for episode in episodes]),
        actions=_several_as_amounts(np.concatenate([episode.actions[()] for episode in episodes])),
        rewards=np.concatenate([episode.rewards[()] for episode in episodes]),
        flags=Flags(terminated & ended, ended),
    )


def _episode(reader: Reader, number: int) -> _Episode:
    whole = f"observations_{number}"
    parts = list(takewhile(lambda name: reader.node(name) is not None, (f"{whole}_{part}" for part in count())))
    terminated = reader.column(f"terminated_{number}")
    if terminated.size != 1:
        raise reader.refuse(f"'terminated_{number}' must be one flag, but has shape {terminated.shape}")
    return _Episode(
        observation_parts=[reader.column(name) for name in parts or [whole]],
        is_tuple=bool(parts),
        actions=reader.column(f"actions_{number}"),
        rewards=reader.column(f"rewards_{number}"),
        terminated=terminated,
    )


def _observations(episode: _Episode) -> Array:
    parts: list[Array] = [part[()] for part in episode.observation_parts]
    return np.hstack([part.reshape(len(episode.rewards), -1) for part in parts]) if episode.is_tuple else parts[0]
