"""The spaces of columns that come without any."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import Space, spaces

from offline_linrl._spaces import Labels, clocked
from offline_linrl._spaces.encoders.picture import Layout
from offline_linrl._util import Array, InputError, checks


def _columnar(batch: Any) -> Any:
    """A list of dicts as a dict of lists."""
    if isinstance(batch, list | tuple | np.ndarray) and np.ndim(batch) and len(batch) and isinstance(batch[0], Mapping):
        return {key: [item.get(key) for item in batch] for key in batch[0]}
    return batch


def guess_observations(before: Any, after: Any, horizon: int, table: tuple[int, ...] | None) -> Space[Any]:
    try:
        before, after = _columnar(before), _columnar(after)
        if not hasattr(before, "keys") or getattr(before, "ndim", 0) == 1:  # A pandas column has keys too.
            return _guess_leaf(np.asarray(before), np.asarray(after), table)
        if set(before.keys()) == {"state", "step"}:
            return clocked(guess_observations(before["state"], after["state"], horizon, table), horizon)
        return spaces.Dict([(key, guess_observations(before[key], after[key], horizon, None)) for key in before])
    except InputError:
        raise
    except (TypeError, ValueError, KeyError, IndexError) as error:
        raise InputError(
            "observations and next_observations must be arrays of the same shape, or dicts of such arrays, "
            f"with one row a step ({error}). For anything else, pass observation_space."
        ) from error


def _guess_leaf(before: Array, after: Array, table: tuple[int, ...] | None) -> Space[Any]:
    values = np.concatenate([before, after])
    if table is not None:
        return spaces.Discrete(table[0])
    if values.dtype.kind == "O" and not any(isinstance(value, str) for value in values.ravel()):
        values = values.astype(np.float64)
    if values.dtype.kind in "OUS" and values.ndim == 1:
        return Labels.found_in(values)
    if values.dtype == np.uint8 and Layout.of(values.shape[1:]):
        return spaces.Box(0, 255, values.shape[1:], np.uint8)
    if values.dtype.kind in "iub":
        low = np.minimum(values.min(axis=0).astype(np.int64), 0)
        count = values.max(axis=0).astype(np.int64) - low + 1
        return (
            spaces.Discrete(int(count), start=int(low)) if values.ndim == 1 else spaces.MultiDiscrete(count, start=low)
        )
    return spaces.Box(-np.inf, np.inf, values.shape[1:], np.float32 if values.dtype == np.float32 else np.float64)


def guess_actions(values: Array) -> Space[Any]:
    """The set of the actions seen: Discrete if they are 0, 1, 2, ..., else Labels."""
    if values.dtype.kind == "O" and not any(isinstance(value, str) for value in values):
        are_whole = all(isinstance(action, int) for action in values)
        values = np.array(values.tolist(), dtype=None if are_whole else float)
    if values.dtype.kind == "f":
        checks.finite("actions", values)
        fractional = values != np.round(values)
        if fractional.any():
            raise InputError(
                f"Actions must be discrete, whole numbers or words, but row {fractional.argmax()} is "
                f"{values[fractional][0]:g}. Correct it; or if they are amounts, give a Box as action_space."
            )
        values = values.astype(np.int64)
    labels = Labels.found_in(np.unique(values) if values.dtype.kind != "O" else values)
    counting = values.dtype.kind in "iu" and labels.labels == tuple(range(labels.n))
    return spaces.Discrete(labels.n) if counting else labels


def spanned(amounts: Array) -> spaces.Box:
    """The smallest Box that holds (n, k) amounts."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of an amount that never varies.
        return spaces.Box(amounts.min(axis=0), amounts.max(axis=0), dtype=np.float64)


def guess_amounts(actions: Any) -> spaces.Box | None:
    """The smallest Box that holds the actions, if any of them has a fraction; else None."""
    values = np.asarray(actions)
    if values.dtype.kind != "f" or not values.size or not np.isfinite(values).all() or not (values % 1).any():
        return None
    return spanned(values.reshape(len(values), -1).astype(np.float64))
