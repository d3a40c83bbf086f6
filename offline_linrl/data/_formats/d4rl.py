"""HDF5 files in the layouts of D4RL and d3rlpy."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from offline_linrl._util import Array, InputError, checks, warn
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._endings import close
from offline_linrl.data._guessing import guess_amounts, spanned
from offline_linrl.data._storage import hdf5

_FLAT = ("observations", "actions", "rewards", "terminals")


def read_foreign(path: Path) -> Dataset | None:
    """The dataset in a D4RL or d3rlpy file; None for any other HDF5 file."""
    with hdf5.reading(path) as reader:
        if reader.kind() is not None:
            return None
        if reader.node("num_episodes") is not None and reader.node("actions_0") is not None:
            layout, columns = "d3rlpy", _by_episode(reader)
        elif reader.node("actions") is not None and reader.node("terminals") is not None:
            extra = ("timeouts", "episode_terminals", "next_observations")
            names = [*_FLAT, *(name for name in extra if reader.node(name) is not None)]
            columns = {name: reader.array(name) for name in names}
            layout = "d3rlpy" if "episode_terminals" in columns else "D4RL"
        else:
            return None
    try:
        return _assemble(columns, layout)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _by_episode(reader: hdf5.Reader) -> dict[str, Array]:
    """d3rlpy 2 stores T observations an episode, and the parts of a tuple under numbered names."""
    episodes = []
    for i in range(int(reader.array("num_episodes"))):
        rewards = reader.array(f"rewards_{i}")
        if reader.node(f"observations_{i}") is not None:
            observations = reader.array(f"observations_{i}")
        else:
            parts: list[Array] = []
            while reader.node(name := f"observations_{i}_{len(parts)}") is not None:
                parts.append(reader.array(name).reshape(len(rewards), -1))
            observations = np.hstack(parts)
        last = np.arange(len(rewards)) == len(rewards) - 1
        terminals = last & bool(reader.array(f"terminated_{i}"))
        episodes.append((observations, reader.array(f"actions_{i}"), rewards, terminals, last))
    return dict(zip((*_FLAT, "timeouts"), map(np.concatenate, zip(*episodes, strict=True)), strict=True))


def _assemble(columns: dict[str, Array], layout: str) -> Dataset:
    n = columns["rewards"].size
    for name, values in columns.items():
        wide = name not in ("observations", "next_observations", "actions") and values.size != n
        if not n or not values.ndim or len(values) != n or wide:
            raise InputError(f"Every array needs one row for each of {n} rewards, but {name} is {values.shape}.")
        checks.finite(name, values)
    actions, rewards = columns["actions"], columns["rewards"].ravel()
    space = guess_amounts(actions) if actions.size == n else spanned(actions.reshape(n, -1).astype(np.float64))
    actions = actions.ravel() if space is None else actions.reshape(n, -1)
    terminated = columns["terminals"].ravel() != 0
    ends = terminated | (columns.get("timeouts", columns.get("episode_terminals", terminated)).ravel() != 0)
    ends[-1] = True
    before, after = columns["observations"], columns.get("next_observations")
    notes = []
    if after is not None:
        if after.shape != before.shape:
            raise InputError(f"next_observations must have shape {before.shape}, but has {after.shape}.")
        jumps = (after[:-1] != before[1:]).any(axis=tuple(range(1, before.ndim))) & ~ends[:-1]
        if jumps.any():
            ends[:-1] |= jumps
            notes.append(
                f"Unflagged rows whose next observation is not that of the next row: {jumps.sum():,}. Each is "
                "read as the end of a truncated episode."
            )
            warn(notes[-1])
    horizon = int(np.diff(np.flatnonzero(ends), prepend=-1).max())
    endings = close(ends, terminated, np.full(n, after is None), horizon)
    dataset = Dataset.from_arrays(
        observations=before,
        actions=actions,
        rewards=rewards,
        next_observations=before[endings.following] if after is None else after,
        terminations=endings.terminations,
        truncations=endings.truncations,
        horizon=horizon,
        action_space=space,
    )
    notes += endings.notes
    metadata: dict[str, Any] = {"imported_from": layout, **({"notes": notes} if notes else {})}
    header = replace(dataset._header, horizon_declared=False, metadata=metadata)
    return Dataset(header, [replace(dataset._whole(), lost=endings.lost)])
