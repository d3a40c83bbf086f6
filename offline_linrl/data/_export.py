"""Writing a dataset as a table or for Minari."""

import json
import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import Space, spaces

from offline_linrl import _checks
from offline_linrl._errors import FileError, InputError, warn
from offline_linrl._files import PathLike, as_path
from offline_linrl._spaces import Codec, Labels
from offline_linrl.data import _minari
from offline_linrl.data._columns import is_no_observation
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._loading import Data, as_dataset
from offline_linrl.data._tables import FORMATS, plain, require_extra, write_table


def export_dataset(dataset: Data, path: PathLike, *, format: str | None = None) -> None:
    """Write a dataset as "csv", "tsv", "parquet" or "minari", and warn of what the format cannot hold.

    By default the format follows the name: its extension, or Minari for a folder named like "lake-v0".
    An existing file or Minari dataset is replaced only once the new one is complete.
    """
    data, target = as_dataset(dataset), as_path(path)
    format = chosen_format(target, format)
    if format == "minari":
        _write_minari(data, target)
    else:
        write_table(_frame(data), target, format)


def chosen_format(path: Path, format: str | None) -> str:
    if format is not None:
        return str(_checks.choice("format", format, ("csv", "tsv", "parquet", "minari")))
    found = "minari" if _minari.ID.fullmatch(path.name) else FORMATS.get(path.suffix.lower())
    if found is None:
        raise InputError(
            f"The name must end in .csv, .tsv or .parquet, or for Minari in a version such as -v0, but is "
            f"{path.name!r}. Rename it, or set format (--format)."
        )
    return found


def _frame(dataset: Dataset) -> Any:
    import pandas as pd

    task, episodes = dataset._header.spaces, dataset._whole()
    if any(side.array.ndim > 1 for side in task.actions):
        raise InputError(f"A table holds one action a cell, but the actions are {task.action_space}. Use Minari.")
    columns = {"episode": episodes.episode(), "step": episodes.steps()}
    following, origins = {}, episodes.origins()
    parts = [part.reshape(len(part), -1).T for part in task.codec._split(episodes.states)]
    for name, values in zip(task.codec.names, (column for part in parts for column in part), strict=True):
        while is_no_observation(name) or plain(name) in ("action", "reward", *map(plain, columns)):
            warn(f"The observation {name!r} is named like another part of a log, so it is 'observed_{name}_value'.")
            name = f"observed_{name}_value"
        values = values.astype(np.float64) if values.dtype.kind == "f" else values
        columns[name], following[f"next_{name}"] = values[origins], values[origins + 1]
    indices = np.unravel_index(episodes.actions, task.shape)
    sides = [side.array[own] for side, own in zip(task.actions, indices, strict=True)]
    swapped = task.game and task.players.maximizer == 1
    columns |= zip(("action", "second_action"), sides[::-1] if swapped else sides, strict=False)
    columns |= {"reward": episodes.rewards, **following}
    columns["terminated"] = episodes.at_ends(episodes.terminated)
    columns["truncated"] = episodes.at_ends(~episodes.terminated)
    if episodes.probabilities is not None:
        columns["behavior_probability"] = episodes.probabilities
    lost = {
        "the action masks": episodes.masks is not None,
        "the features": dataset.features is not None,
        f"the horizon, {dataset.horizon}": dataset.horizon > episodes.lengths.max(),
        "actions that were never logged": sum(len(np.unique(own)) for own in indices) < sum(task.shape),
        "the players' names and order (the maximiser's action comes first)": task.game
        and (swapped or task.players.names != ("player_0", "player_1")),
    }
    if any(lost.values()):
        warn(f"A table does not hold {'; '.join(what for what in lost if lost[what])}. Keep the dataset too.")
    return pd.DataFrame(columns)


def check_folder(path: Path, replace: bool) -> None:
    """Only an empty folder, or one that holds a Minari dataset and nothing else, may be replaced."""
    if not path.parent.is_dir():
        raise FileError(f"{path}: the folder {path.parent} does not exist. Create it first.")
    if not path.exists() or (path.is_dir() and not os.listdir(path)):
        return
    if not (path / "data" / "metadata.json").is_file() or os.listdir(path) != ["data"]:
        raise FileError(f"{path}: exists and holds more than a Minari dataset. Give another name.")
    if not replace:
        raise FileError(f"{path}: already exists. Pass --force to replace it, or give another name.")


def _numbered(space: Space[Any]) -> Space[Any]:
    """A space that Minari can store: labels by their positions, and keys that are names in HDF5."""
    if isinstance(space, spaces.Dict):
        keys = [re.sub(r"/|^\.?$", "_", str(key)) for key in space.spaces]
        keys = keys if len(set(keys)) == len(keys) else [f"{key}_{i}" for i, key in enumerate(keys)]
        return spaces.Dict(list(zip(keys, map(_numbered, space.spaces.values()), strict=True)))
    if isinstance(space, spaces.Tuple):
        return spaces.Tuple([_numbered(child) for child in space.spaces])
    return spaces.Discrete(space.n) if isinstance(space, Labels) else space


def _buffers(dataset: Dataset, observed: Codec, chosen: Codec) -> Iterator[dict[str, Any]]:
    task = dataset._header.spaces
    clock_first = task.clocked and observed.names[0] == "step"
    listed = [Codec(side.space).listed() for side in task.actions]
    for chunk in dataset._chunks():
        indices = np.unravel_index(chunk.actions, task.shape)
        actions = np.hstack([rows[own] for rows, own in zip(listed, indices, strict=True)])
        for e, (start, stop) in enumerate(zip(chunk.offsets[:-1], chunk.offsets[1:], strict=True)):
            places, steps = slice(start + e, stop + e + 1), np.arange(stop - start + 1)
            states, last = chunk.states[places], steps[1:] == stop - start
            if task.clocked:
                states = np.column_stack([steps, states] if clock_first else [states, steps])
            infos = {}
            if chunk.masks is not None:
                infos["action_mask"] = chunk.masks[places].astype(np.int8)
            if chunk.probabilities is not None:  # The first info is the reset's, before any action.
                infos["behavior_probability"] = np.append(1.0, chunk.probabilities[start:stop])
            yield {
                "observations": observed.decode_batch(states),
                "actions": chosen.decode_batch(actions[start:stop]),
                "rewards": chunk.rewards[start:stop],
                "terminations": last & chunk.terminated[e],
                "truncations": last & ~chunk.terminated[e],
                "infos": infos,
            }


def _write_minari(dataset: Dataset, path: Path) -> None:
    for module in ("minari", "PIL"):
        require_extra(module, "minari", "Writing a Minari dataset")
    import minari
    from minari.data_collector import EpisodeBuffer
    from minari.dataset.minari_storage import MinariStorage

    check_folder(path, replace=True)
    target = path.resolve()
    inside = target.is_relative_to(_minari.home().resolve())
    name = target.relative_to(_minari.home().resolve()).as_posix() if inside else target.name
    if not _minari.ID.fullmatch(name):
        name = re.sub(r"[^-\w]", "_", target.name) + "-v0"
    seen, acted = _numbered(dataset.observation_space), _numbered(dataset.action_space)
    if dataset.features is not None:
        warn("A Minari dataset does not hold the features. Pass them to the agent, or keep the dataset too.")
    scratch = Path(tempfile.mkdtemp(prefix=f".{target.name[:100]}.", suffix=".tmp", dir=target.parent))
    new, old = scratch / "new", scratch / "old"
    try:
        new.mkdir()
        storage = MinariStorage.new(new / "data", seen, acted, jpeg_encoding=False)
        buffers = _buffers(dataset, Codec(seen), Codec(acted))
        storage.update_episodes(EpisodeBuffer(id=i, **columns) for i, columns in enumerate(buffers))
        record = json.dumps(dataset._header.record())
        storage.update_metadata({"dataset_id": name, "minari_version": minari.__version__, _minari.OWN_KEY: record})
        if target.exists():
            target.rename(old)
        new.rename(target)
    except OSError as error:
        raise FileError(f"{path}: could not be written ({error}). Any earlier dataset is unchanged.") from error
    finally:
        if old.exists() and not target.exists():
            old.rename(target)
        shutil.rmtree(scratch)
