"""Minari's folders. Minari's own reader may make an environment or follow links, so it is not used."""

import io
import json
import math
import os
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import h5py
import numpy as np
from gymnasium import Space, spaces

from offline_linrl._spaces import Codec, Labels, Spaces, serial
from offline_linrl._spaces.dates import Dates
from offline_linrl._spaces.encoders.picture import layout_of
from offline_linrl._spaces.text import Utf8, holds_text
from offline_linrl._util import Array, FileError, InputError, warn
from offline_linrl._util.checks import require_extra
from offline_linrl._util.errors import OfflineLinRLError, damaged
from offline_linrl._util.files import replacing_folder
from offline_linrl._util.signals import held_back
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._header import Header, check_storable
from offline_linrl.data._neighbours import arrow, limits
from offline_linrl.data._storage import hdf5
from offline_linrl.data._storage.guarded import guarded_hdf5

HEADER_KEY = "offline_linrl"  # In an export's metadata: our header, with all that Minari cannot hold.
ID = re.compile(r"([-\w]+/)*[-\w]+-v\d+")
_JPEG = b"\xff\xd8\xff"  # How such a file begins.
_BATCH_BYTES = 2**24  # Of pictures. Checking them takes several copies, so they are taken a batch at a time.

Fetch: TypeAlias = Callable[[tuple[Any, ...]], Array | None]  # One episode's array under a path of keys.


def home() -> Path:
    return Path(os.environ.get("MINARI_DATASETS_PATH") or "~/.minari/datasets").expanduser()


def find(path: Path) -> Path | None:
    """The data folder of the Minari dataset with this folder or local id, if it is one."""
    if not path.exists() and ID.fullmatch(path.as_posix()):
        if not (home() / path).is_dir():
            raise FileError(
                f"{path}: no such file, and no Minari dataset of that id in {home()}. Check the path, or "
                f"fetch it with `minari download {path}`."
            )
        path = home() / path
    if path.name == "main_data.hdf5" and path.is_file():
        path = path.parent
    return next((folder for folder in (path / "data", path) if (folder / "metadata.json").is_file()), None)


def read_minari(folder: Path) -> Dataset:
    try:
        return _read(folder)
    except InputError as error:
        raise InputError(f"{folder}: {error}") from error
    except OfflineLinRLError:
        raise
    except Exception as error:  # json, Arrow and Gymnasium each fail in their own way on damaged input.
        raise damaged(folder, "the Minari dataset", error) from error


def _space(record: dict[str, Any]) -> Space[Any]:
    match record["type"]:
        case "Dict":
            return spaces.Dict([(key, _space(child)) for key, child in record["subspaces"].items()])
        case "Tuple":
            return spaces.Tuple([_space(child) for child in record["subspaces"]])
        case "Box":
            return serial.restore(record | {side: np.ravel(record[side]) for side in ("low", "high")})
        case "Discrete" | "MultiDiscrete" | "MultiBinary" | "Text":
            return serial.restore(record)
    raise InputError(f"Spaces must hold numbers or text, but one is {record['type']!r}. Convert it to Discrete.")


def _read(folder: Path) -> Dataset:
    metadata = json.loads((folder / "metadata.json").read_bytes())
    if not {"observation_space", "action_space"} <= set(metadata):
        raise FileError(
            f"{folder}: metadata.json must state both spaces, as no environment is made to find them. Save "
            "the dataset again with a current Minari."
        )
    observation_space, action_space = (
        _space(json.loads(metadata[key])) for key in ("observation_space", "action_space")
    )
    exported = Header.restore(json.loads(metadata[HEADER_KEY])) if HEADER_KEY in metadata else None
    task = exported.spaces if exported else Spaces(observation_space, [action_space])
    observation_codec, action_codec = Codec(observation_space), Codec(action_space)
    spec = json.loads(metadata.get("env_spec") or "{}")
    horizon = exported.horizon if exported else spec.get("max_episode_steps")
    early_flags: list[int] = []

    def episodes() -> Iterator[dict[str, Array]]:
        for fetch in _episodes(folder, metadata):
            yield _episode(fetch, observation_codec, action_codec)
            early_flags.append(_count_early_flags(fetch))

    batches = _batches(episodes(), _BATCH_BYTES if observation_codec.wide else math.inf)
    datasets = [_as_dataset(batch, task, horizon) for batch in batches]
    if not datasets:
        raise InputError("A dataset needs at least one episode, but this has none.")
    dataset = Dataset.join(datasets)
    origin = {"imported_from": "Minari", "minari_id": metadata.get("dataset_id"), "minari_env": spec.get("id")}
    facts: dict[str, Any] = (exported.metadata if exported else {}) | {
        key: str(value) for key, value in origin.items() if value
    }
    if "log" in facts:  # An id would vouch for the spaces, which are only what that log happened to hold.
        facts.pop("minari_id", None)
    if any(early_flags):
        disagreement = (
            f"The end flags disagree with Minari's episodes: {sum(early_flags):,} rows are flagged as an end before "
            "their episode's last. The episodes are kept as Minari has them."
        )
        warn(disagreement)
        facts["notes"] = [*facts.get("notes", ()), disagreement]
    return Dataset(replace(exported or dataset._header, metadata=facts), dataset._parts)


def _count_early_flags(fetch: Fetch) -> int:
    """The rows before an episode's last that are flagged as an end."""
    columns = [fetch((name,)) for name in ("terminations", "truncations")]
    flags = [column.ravel()[:-1] for column in columns if column is not None]
    return int(np.any(flags, axis=0).sum())


def _batches(episodes: Iterator[dict[str, Array]], most_bytes: float) -> Iterator[list[dict[str, Array]]]:
    batch = []
    size = 0
    for episode in episodes:
        batch.append(episode)
        size += episode["observations"].nbytes
        if size > most_bytes:
            yield batch
            batch = []
            size = 0
    if batch:
        yield batch


def _as_dataset(episodes: list[dict[str, Array]], task: Spaces, horizon: int | None) -> Dataset:
    columns = {
        name: np.concatenate([episode[name] for episode in episodes])
        for name in episodes[0]
        if all(name in episode for episode in episodes)
    }
    observation_codec = Codec(task.observation_space)
    codecs = dict.fromkeys(("observations", "next_observations"), observation_codec)
    codecs["actions"] = Codec(task.action_space)
    for name, codec in codecs.items():
        codec.check(columns[name], name)
        columns[name] = codec.decode_batch(columns[name])
    if task.amounts:  # Some policies overshoot, and leave it to the environment to clip.
        columns["actions"] = task.amounts.clip(task.amounts.read(columns["actions"]))
        columns = {name: values for name, values in columns.items() if not name.endswith("action_masks")}
    if task.game:
        if any(side.array.ndim > 1 for side in task.actions):
            raise InputError("A game's actions must be one number or word a player.")
        columns["actions"] = np.stack([side.astype(object) for side in columns["actions"]], axis=1)
    return Dataset.from_arrays(
        **columns,  # type: ignore[arg-type]
        horizon=horizon,
        observation_space=task.observation_space,
        action_space=task.action_space,
    )


def _decoded(values: Array, space: Any) -> Array:
    """Minari keeps a text as a string, and by default a picture as a JPEG file."""
    if isinstance(space, Utf8):
        return space.encode([text.decode() if isinstance(text, bytes) else text for text in values.tolist()])
    packed = values.dtype == object or (values.ndim == 2 and bytes(values[0, :3]) == _JPEG)
    if not (packed and layout_of(space)) or values.shape[1:] == (math.prod(space.shape),):
        return values
    require_extra("PIL", "minari", "Reading Minari's pictures")
    from PIL import Image

    frames = np.empty((len(values), *space.shape), np.uint8)
    for frame, content in zip(frames, values, strict=True):
        with Image.open(io.BytesIO(bytes(content)), formats=["JPEG"]) as picture:
            if picture.size != (space.shape[1], space.shape[0]):  # Known from its header, before any is unpacked.
                raise InputError(f"A picture must have the shape {space.shape}, but one is {picture.size[::-1]}.")
            frame[:] = np.asarray(picture).reshape(space.shape)
    return frames


def _episode(fetch: Fetch, observation_codec: Codec, action_codec: Codec) -> dict[str, Array]:
    def array(*keys: Any) -> Array:
        values = fetch(keys)
        if values is None:
            raise KeyError("/".join(map(str, keys)))
        return values

    def rows(name: str, codec: Codec, count: int) -> Array:
        parts = [_decoded(array(name, *(key for key, _, _ in leaf.path)), leaf.space) for leaf in codec.leaves]
        if any(part.size != count * leaf.size for part, leaf in zip(parts, codec.leaves, strict=True)):
            raise InputError(f"An episode's {name} must be {count} rows in {codec.space}, but are not.")
        return codec.side_by_side([part.reshape(count, -1) for part in parts], name)

    rewards = array("rewards").ravel()
    n = len(rewards)
    states = rows("observations", observation_codec, n + 1)
    last = np.arange(n) == n - 1
    terminations = last & bool(array("terminations").ravel()[-1])
    columns = {
        "observations": states[:-1],
        "next_observations": states[1:],
        "actions": rows("actions", action_codec, n),
        "rewards": rewards,
        "terminations": terminations,
        "truncations": last & ~terminations,
    }
    masks = fetch(("infos", "action_mask"))
    if (
        masks is None
        and isinstance(observation_codec.space, spaces.Dict)
        and "action_mask" in observation_codec.space.spaces
    ):
        masks = array("observations", "action_mask")
    if masks is not None:
        columns["next_action_masks"] = np.vstack([masks[-n:-1], masks[-1] if masks[-1].any() else masks[-1] == 0])
        if len(masks) > n:
            columns["action_masks"] = masks[:n]
    if (probabilities := fetch(("infos", "behavior_probability"))) is not None:
        columns["behavior_probabilities"] = probabilities.ravel()[-n:]
    return columns


def _episodes(folder: Path, metadata: dict[str, Any]) -> Iterator[Fetch]:
    storage = metadata.get("data_format", "hdf5")
    count = int(metadata["total_episodes"])
    if link := next((path for path in folder.rglob("*") if path.is_symlink()), None):
        raise FileError(f"{link}: is a link, and links are not followed. Copy the data into the folder.")
    if storage == "hdf5":
        with hdf5.reading(folder / "main_data.hdf5") as reader:
            limits.check_columns(reader, (column for i in range(count) for column in _columns(reader, f"episode_{i}")))
            for i in range(count):
                yield partial(_from_hdf5, reader, i)
    elif storage in ("arrow", "parquet"):
        require_extra("pyarrow", "parquet", f"Minari's {storage} storage")
        files = [_files(folder / str(i), storage) for i in range(count)]
        arrow.check_size(folder, [path for paths in files for path in paths])
        for paths in files:
            yield partial(_from_arrow, arrow.read(paths))
    else:
        raise InputError(f"Minari's storage must be hdf5, arrow or parquet, but is {storage!r}.")


def _files(episode: Path, storage: str) -> list[Path]:
    paths = sorted(episode.glob(f"[!._]*.{storage}"))
    if not paths:
        raise KeyError(episode.name)
    return paths


def _columns(reader: hdf5.Reader, episode: str) -> list[h5py.Dataset]:
    """Every array of an episode, unread."""
    group = reader.node(episode)
    if group is None:
        raise KeyError(episode)
    nodes: list[Any] = []
    group.visititems(lambda name, node: nodes.append(node))
    return [node for node in nodes if isinstance(node, h5py.Dataset) and node.shape is not None]


def _from_hdf5(reader: hdf5.Reader, episode: int, keys: tuple[Any, ...]) -> Array | None:
    name = "/".join([f"episode_{episode}", *map(_key, keys)])
    if (node := reader.node(name)) is None:
        return None
    return reader.ragged(name) if getattr(node, "dtype", None) == np.dtype(object) else reader.array(name)


def _from_arrow(table: Any, keys: tuple[Any, ...]) -> Array | None:
    """Every column has T + 1 rows; those with T values are padded."""
    if keys[0] not in table.column_names:
        return None
    column = table[keys[0]].combine_chunks()
    for key in map(str, keys[1:]):
        if column.type.get_field_index(key) < 0:
            return None
        column = column.field(key)
    if hasattr(column.type, "list_size"):
        values = column.flatten().to_numpy(zero_copy_only=False).reshape(len(column), -1)
    else:
        cells = column.to_pylist()
        values = np.array(cells, object if cells and isinstance(cells[0], bytes | str) else None)
    return np.asarray(values if keys[0] in ("observations", "infos") else values[:-1])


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
    if isinstance(space, Dates):
        return spaces.Box(-np.inf, np.inf, (), np.float64)
    if holds_text(space):
        return Utf8(space).declared
    return spaces.Discrete(space.n) if isinstance(space, Labels) else space


def _buffers(dataset: Dataset, observation_codec: Codec, action_codec: Codec) -> Iterator[dict[str, Any]]:
    task = dataset._header.spaces
    clock_first = task.clocked and observation_codec.names[0] == "step"
    for chunk in dataset._chunks():
        sides = zip(task.actions, task.split(chunk.actions), strict=True)
        actions = np.hstack([side.flattened(indices) for side, indices in sides])
        for episode, (start, stop) in enumerate(zip(chunk.offsets[:-1], chunk.offsets[1:], strict=True)):
            places = slice(start + episode, stop + episode + 1)
            steps = np.arange(stop - start + 1)
            states = chunk.states[places]
            last = steps[1:] == stop - start
            if task.clocked:
                states = np.column_stack([steps, states] if clock_first else [states, steps])
            infos = {}
            if chunk.masks is not None:
                infos["action_mask"] = chunk.masks[places].astype(np.int8)
            if chunk.probabilities is not None:  # The first info is the reset's, before any action.
                infos["behavior_probability"] = np.append(1.0, chunk.probabilities[start:stop])
            yield {
                "observations": observation_codec.decode_batch(states),
                "actions": action_codec.decode_batch(actions[start:stop]),
                "rewards": chunk.rewards[start:stop],
                "terminations": last & chunk.terminated[episode],
                "truncations": last & ~chunk.terminated[episode],
                "infos": infos,
            }


def write_minari(dataset: Dataset, path: Path) -> None:
    for module in ("minari", "PIL"):
        require_extra(module, "minari", "Writing a Minari dataset")
    import minari
    from minari.dataset.minari_storage import MinariStorage

    if dataset._header.spaces.turns:
        raise InputError("Minari has no form for a game with turns. Export it as a table, such as CSV or Parquet.")
    check_folder(path, replace=True)
    check_storable(dataset._header.spaces)
    target = path.resolve()
    inside = target.is_relative_to(home().resolve())
    name = target.relative_to(home().resolve()).as_posix() if inside else target.name
    if not ID.fullmatch(name):
        name = re.sub(r"[^-\w]", "_", target.name) + "-v0"
    observation_space, action_space = _numbered(dataset.observation_space), _numbered(dataset.action_space)
    _warn_of_omissions(dataset)
    dataset = dataset._without_lost_rows()
    with replacing_folder(path) as folder:
        storage = MinariStorage.new(folder / "data", observation_space, action_space, jpeg_encoding=False)
        with held_back(), guarded_hdf5(folder / "data" / "main_data.hdf5", track_order=True) as (file, guard):
            for number, columns in enumerate(_buffers(dataset, Codec(observation_space), Codec(action_space))):
                _store(file, f"episode_{number}", columns).attrs.update(id=number, total_steps=len(columns["rewards"]))
                guard.check()
        sizes = {
            "total_episodes": dataset.n_episodes,
            "total_steps": dataset.n_steps,
            "dataset_size": storage.get_size(),
        }
        record = json.dumps(_without_dates(replace(dataset._header, spend=None)).record())
        storage.update_metadata({"dataset_id": name, "minari_version": minari.__version__, HEADER_KEY: record, **sizes})


def _warn_of_omissions(dataset: Dataset) -> None:
    if dataset.features is not None:
        warn("A Minari dataset does not hold the features. Pass them to the agent, or keep the dataset too.")
    if len(dataset._groups):
        warn("A Minari dataset does not hold the groups, which a verdict needs. Keep the dataset too.")
    if np.isfinite(dataset._dates).any():
        warn("A Minari dataset does not hold the episodes' dates, which a verdict checks. Keep the dataset too.")
    if dataset._is_weighted:
        warn("A Minari dataset does not hold the sample weights, which every estimate needs. Keep the dataset too.")
    if dataset._header.spend:
        warn("A Minari dataset does not hold the spends. Keep the dataset too.")
    if dataset._lost.any():
        warn("A Minari dataset needs next observations, so rows that lack one are left out. Keep the dataset too.")


def _without_dates(header: Header) -> Header:
    if "log" not in header.metadata:
        return header
    record = {key: value for key, value in header.metadata["log"].items() if key != "date"}
    return replace(header, metadata=header.metadata | {"log": record})


def _store(parent: Any, name: str, value: Any) -> Any:
    """As Minari lays out an episode. Its own writer would lose errors and Ctrl-C in h5py."""
    if not isinstance(value, dict | tuple):
        return parent.create_dataset(name, data=value, dtype=h5py.string_dtype() if value.dtype == object else None)
    group = parent.create_group(name)
    for key, part in value.items() if isinstance(value, dict) else enumerate(value):
        _store(group, _key(key), part)
    return group


def _key(key: Any) -> str:
    return key if isinstance(key, str) else f"_index_{key}"
