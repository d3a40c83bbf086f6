"""States in the form that another library's model takes them."""

import math
import re
from typing import Any

import numpy as np
from gymnasium.spaces import Dict

from offline_linrl._spaces import Spaces
from offline_linrl._util import Array, InputError
from offline_linrl._util.checks import show
from offline_linrl._util.text import plain
from offline_linrl.policies._model_categories import respelled

_MADE_UP_NAME = re.compile(r"Column_\d+")  # LightGBM's, for the columns of an array.


def present_rows(spaces: Spaces, rows: Array) -> Array:
    """The rows without the summaries of a history, which only our own agents know."""
    return rows[:, : spaces.present.codec.width] if spaces.history else rows


def observations(spaces: Spaces, rows: Array, step: int) -> Any:
    """The observations as the environment gives them, with a leading axis of rows."""
    return spaces.present.observations(present_rows(spaces, rows), np.full(len(rows), step))


def columns(spaces: Spaces, rows: Array, step: int) -> dict[str, Array]:
    """A table's columns, with the cells empty that were; or an environment's numbers, and its step if it shows one."""
    cells = spaces.present.columns(present_rows(spaces, rows))
    return cells | {"step": np.full(len(rows), step)} if spaces.clocked else cells


def matrix(spaces: Spaces, rows: Array, step: int) -> Array:
    """The `columns` side by side in one array."""
    if not (spaces.reading or spaces.clocked or spaces.codec.labelled):
        return present_rows(spaces, rows)
    parts = list(columns(spaces, rows, step).values())
    return np.stack(parts, axis=1, dtype=None if all(part.dtype.kind in "iubf" for part in parts) else object)


def shaped(spaces: Spaces, rows: Array, step: int, shape: tuple[int, ...]) -> Array:
    """An array with this shape in each row. Axes are never rearranged."""
    task_shape = spaces.present.observation_space.shape
    numbers = matrix(spaces, rows, step)
    has_other_axes = task_shape and len(task_shape) > 1 and len(shape) > 1 and task_shape != shape
    if numbers.shape[1] != math.prod(shape) or has_other_axes:
        raise InputError(
            f"The model takes observations of shape {shape}, but this task has {spaces.present.observation_space}. "
            "Use a model made for this task, or wrap it in a function that converts them."
        )
    return numbers.reshape(len(rows), *shape)


def for_space(spaces: Spaces, rows: Array, step: int, space: Any) -> Any:
    """The input of a Stable-Baselines3 model with this observation space. It turns pictures to its axes itself."""
    task_space = spaces.present.observation_space
    holds_mask = isinstance(task_space, Dict) and task_space.keys() == {"observation", "action_mask"}
    if holds_mask and not isinstance(space, Dict):
        return observations(spaces, rows, step)["observation"]  # PettingZoo's form. The mask is passed apart.
    if isinstance(space, Dict) or len(task_space.shape or ()) == 3:
        return observations(spaces, rows, step)
    return shaped(spaces, rows, step, space.shape)


def for_batch_model(spaces: Spaces, rows: Array, step: int, model: Any) -> Any:
    """A model's input, by what the model says of it: d3rlpy's shape, or scikit-learn's names or their count."""
    if (shape := getattr(model, "observation_shape", None)) is not None:
        return _for_d3rlpy(spaces, rows, step, tuple(shape))
    names = list(getattr(model, "feature_names_in_", ()))
    if names and not all(map(_MADE_UP_NAME.fullmatch, names)):
        return _frame(respelled(_named(spaces, rows, step, names), model))
    if hasattr(model, "n_features_in_"):
        return matrix(spaces, rows, step)
    return _frame(columns(spaces, rows, step)) if spaces.reading else observations(spaces, rows, step)


def _for_d3rlpy(spaces: Spaces, rows: Array, step: int, shape: tuple[Any, ...]) -> Any:
    """A tuple observation has a tuple of shapes, and is given as a list of arrays."""
    if all(np.ndim(size) == 0 for size in shape):
        return shaped(spaces, rows, step, shape).astype(np.float32)
    sizes = [math.prod(part_shape) for part_shape in shape]
    parts = np.split(shaped(spaces, rows, step, (sum(sizes),)).astype(np.float32), np.cumsum(sizes)[:-1], axis=1)
    return [part.reshape(len(rows), *part_shape) for part, part_shape in zip(parts, shape, strict=True)]


def _named(spaces: Spaces, rows: Array, step: int, names: list[str]) -> dict[str, Array]:
    """The columns that the model names, in its order. It may do without others, as a ColumnTransformer does."""
    available = spaces.columns(rows) | columns(spaces, rows, step)
    by_plain_name = {plain(name): column for name, column in available.items()}
    wanted = {name: available.get(name, by_plain_name[plain(name)]) for name in names if plain(name) in by_plain_name}
    if wanted:
        return wanted
    if not spaces.present.codec.leaves[0].path and len(names) == spaces.present.codec.width:  # An array has no names.
        return dict(zip(names, present_rows(spaces, rows).T, strict=True))
    raise InputError(
        f"The model takes the columns {show(names)}, but the observations are {show(list(available))}. Rename them, "
        "or read the log with those as its observations."
    )


def _frame(named: dict[str, Array]) -> Any:
    """The columns as a data frame, in which an empty cell is NaN, as pandas reads it."""
    import pandas as pd

    return pd.DataFrame(
        {
            name: np.where(pd.isna(cells), np.nan, cells) if cells.dtype == object else cells
            for name, cells in named.items()
        }
    )
