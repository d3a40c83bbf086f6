"""imitation's trajectories and transitions: loaded, in an .npz file, or in a folder of Hugging Face's `datasets`."""

import json
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from offline_linrl._util import Array, InputError, checks
from offline_linrl.data._neighbours import arrow, nested
from offline_linrl.data._neighbours.flags import Flags, last_rows
from offline_linrl.data._neighbours.nested import Nested
from offline_linrl.data._neighbours.steps import Steps, check, check_rows, jumps

REQUIRED = ("obs", "acts", "indices")
_MAX_INDEX_BYTES = 2**24  # Of a folder's JSON files.

_NO_TIMEOUTS = "imitation does not tell a time limit from a true end, so every finished episode counts as terminated."
_NO_REWARDS = "These demonstrations have no rewards, so every reward is 0. They can be cloned, but not improved on."


class _Trajectories(NamedTuple):
    """Several trajectories, end to end. `observations` has one more row for each."""

    lengths: Array
    observations: Nested
    actions: Array
    rewards: Array | None
    terminal: Array  # One flag each.


def is_trajectories(value: Any) -> bool:
    if isinstance(value, Sequence) and not isinstance(value, str) and len(value):
        value = value[0]
    return all(hasattr(value, name) for name in ("obs", "acts", "terminal"))


def is_transitions(value: Any) -> bool:
    return hasattr(value, "obs") and hasattr(value, "acts") and not hasattr(value, "terminal")


def from_trajectories(value: Any) -> Steps:
    trajectories = list(value) if isinstance(value, Sequence) else [value]
    if odd := [trajectory for trajectory in trajectories if not hasattr(trajectory, "terminal")]:
        raise InputError(f"A list of trajectories must hold nothing else, but has {checks.show(odd[0])}.")
    rewarded = sum(hasattr(trajectory, "rews") for trajectory in trajectories)
    if 0 < rewarded < len(trajectories):
        raise InputError(
            f"All trajectories need rewards, or none, but {rewarded:,} of {len(trajectories):,} have them."
        )
    return _steps(
        _Trajectories(
            lengths=np.array([len(trajectory.acts) for trajectory in trajectories]),
            observations=nested.concatenate([_unwrapped(trajectory.obs) for trajectory in trajectories]),
            actions=np.concatenate([trajectory.acts for trajectory in trajectories]),
            rewards=np.concatenate([trajectory.rews for trajectory in trajectories]) if rewarded else None,
            terminal=np.array([trajectory.terminal for trajectory in trajectories]),
        )
    )


def _unwrapped(observations: Any) -> Nested:
    """imitation holds a dict of arrays in a `DictObs`."""
    if hasattr(observations, "items"):
        return {key: _unwrapped(part) for key, part in sorted(observations.items())}
    return np.asarray(observations)


def from_transitions(transitions: Any) -> Steps:
    if not hasattr(transitions, "dones"):
        raise InputError("Transitions need next_obs and dones, but these have neither. Pass the trajectories instead.")
    done = np.asarray(transitions.dones, bool)
    has_rewards = hasattr(transitions, "rews")
    steps = Steps(
        tool="imitation",
        observations=_unwrapped(transitions.obs),
        actions=np.asarray(transitions.acts),
        rewards=np.asarray(transitions.rews) if has_rewards else np.zeros(len(done)),
        flags=Flags(done, done),
        next_observations=_unwrapped(transitions.next_obs),
        notes=(_NO_TIMEOUTS,),
        warnings=() if has_rewards else (_NO_REWARDS,),
    )
    check(steps)
    moves = nested.rows_differ(steps.observations, steps.next_observations) & ~done
    broken = jumps(steps) & moves
    if broken.sum() > moves.sum() / 2:
        raise InputError(
            f"Transitions must be in the order of their episodes, but {broken.sum():,} of {len(done):,} are not "
            "continued by the next. Pass the trajectories, or give the rows to read_log as a table, with horizon=."
        )
    return steps


def has_layout(arrays: Mapping[str, Array], pickled: Collection[str]) -> bool:
    """Whether an archive holds trajectories. A table with such names has as many observations as actions."""
    if not all(name in arrays or name in pickled for name in REQUIRED):
        return False
    return "obs" not in arrays or "acts" not in arrays or arrays["obs"].shape[:1] != arrays["acts"].shape[:1]


def from_arrays(arrays: Mapping[str, Array], pickled: Collection[str]) -> Steps:
    """`indices` has the first row of each trajectory but the first."""
    if needed := [name for name in (*REQUIRED, "rews", "terminal") if name in pickled]:
        raise InputError(
            f"{needed[0]!r} holds Python objects, which are never unpickled. If you trust the file, load it yourself "
            "with imitation.data.serialize.load, and pass the loaded trajectories."
        )
    if "terminal" not in arrays:
        raise InputError("imitation's arrays need terminal, a flag for each trajectory, but these lack it.")
    starts = checks.numeric("indices", arrays["indices"]).astype(np.int64).ravel()
    lengths = np.diff(starts, prepend=0, append=len(arrays["acts"]))
    return _steps(_Trajectories(lengths, arrays["obs"], arrays["acts"], arrays.get("rews"), arrays["terminal"]))


def is_folder(path: Path) -> bool:
    try:
        return {"obs", "acts", "terminal"} <= set(_index(path / "dataset_info.json")["features"])
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        return False


def _index(path: Path) -> Any:
    with path.open("rb") as file:
        return json.loads(file.read(_MAX_INDEX_BYTES))


def from_folder(folder: Path) -> Steps:
    """Each row of the Arrow files is a trajectory. Its `infos` are encoded objects, and are never decoded."""
    names = [entry["filename"] for entry in _index(folder / "state.json")["_data_files"]]
    if odd := [name for name in names if Path(name).name != name or (folder / name).is_symlink()]:
        raise InputError(f"The data must lie in the folder itself, but {odd[0]!r} leads out of it. Copy the data in.")
    paths = [folder / name for name in dict.fromkeys(names)]
    arrow.check_size(folder, paths)
    table = arrow.read(paths)
    lengths = arrow.list_lengths(table["acts"])
    for name, extra_rows in (("obs", 1), ("rews", 0)):
        if name in table.column_names and (arrow.list_lengths(table[name]) != lengths + extra_rows).any():
            raise InputError(f"A trajectory of T actions needs T + {extra_rows} rows of {name}, but one has not.")
    return _steps(
        _Trajectories(
            lengths=lengths,
            observations=arrow.end_to_end(table["obs"], "obs"),
            actions=arrow.end_to_end(table["acts"], "acts"),
            rewards=arrow.end_to_end(table["rews"], "rews") if "rews" in table.column_names else None,
            terminal=table["terminal"].to_numpy(),
        )
    )


def _steps(trajectories: _Trajectories) -> Steps:
    lengths = trajectories.lengths
    if not len(lengths) or lengths.min() < 1:
        raise InputError(f"Each trajectory needs at least one action, but their lengths are {checks.show(lengths)}.")
    count = int(lengths.sum())
    for path, array in nested.arrays_in(trajectories.observations, "obs"):
        if array.shape[:1] != (count + len(lengths),):
            raise InputError(
                f"{len(lengths):,} trajectories of {count:,} actions need {count + len(lengths):,} observations, but "
                f"{path} has the shape {array.shape}."
            )
    if trajectories.terminal.shape != lengths.shape:
        raise InputError(f"terminal needs {len(lengths):,} flags, but has the shape {trajectories.terminal.shape}.")
    rewards = np.zeros(count) if trajectories.rewards is None else trajectories.rewards
    check_rows({"rews": rewards}, count)
    last = last_rows(lengths)
    done = last & np.repeat(trajectories.terminal != 0, lengths)
    places = np.arange(count) + np.repeat(np.arange(len(lengths)), lengths)
    return Steps(
        tool="imitation",
        observations=nested.take(trajectories.observations, places),
        actions=trajectories.actions,
        rewards=rewards,
        flags=Flags(done, done),
        next_observations=nested.take(trajectories.observations, places + 1),
        newest=last,
        notes=(_NO_TIMEOUTS,),
        warnings=(_NO_REWARDS,) if trajectories.rewards is None else (),
    )
