"""Stable-Baselines3's replay buffers, loaded or saved as arrays. Each array has the shape (rows, environments, ...)."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from offline_linrl._util import Array, InputError, checks
from offline_linrl.data._neighbours import nested, rings
from offline_linrl.data._neighbours.flags import reconciled
from offline_linrl.data._neighbours.nested import Nested
from offline_linrl.data._neighbours.rings import Ring
from offline_linrl.data._neighbours.steps import Steps, are_amounts, check, jumps

REQUIRED = ("observations", "actions", "rewards", "dones")
_OPTIONAL = ("next_observations", "timeouts")
_ROUNDING = 1e-5  # Of an action that was scaled in single precision.

_NO_TIMEOUTS = "The buffer does not tell a time limit from a true end, so every finished episode counts as terminated."
_NO_POSITION = (
    "The arrays come without the buffer's pos and full, so nothing says whether it has wrapped around. Their first "
    "rows are taken to begin episodes. Save pos and full with them, or pass the buffer itself."
)
_CHANNELS_FIRST = (
    "Stable-Baselines3 turns pictures so that their channels come first, and the dataset has them so. If the "
    "environment gives them last, turn its pictures too before an agent plays there."
)
_MAYBE_SCALED = (
    "Stable-Baselines3's off-policy algorithms store amounts scaled to [-1, 1], and these arrays lack the bounds to "
    "undo that. So the dataset's actions may not be in the environment's units. Pass the buffer itself."
)


class _Position(NamedTuple):
    next_row: int  # The buffer's `pos`.
    is_full: bool


def is_buffer(value: Any) -> bool:
    return all(hasattr(value, name) for name in ("observations", "actions", "rewards", "pos", "full", "n_envs"))


def from_buffer(buffer: Any) -> Steps:
    if not hasattr(buffer, "dones"):
        raise InputError(
            "A dataset needs the environment's own rewards, but a RolloutBuffer adds a value estimate to the reward at "
            "each time limit, and does not record where. Play the model instead: ol.collect(env, n, policy=model)."
        )
    arrays = {name: getattr(buffer, name) for name in REQUIRED}
    if not buffer.optimize_memory_usage:
        arrays["next_observations"] = buffer.next_observations
    if buffer.handle_timeout_termination:
        arrays["timeouts"] = buffer.timeouts
    steps = _steps(arrays, _Position(buffer.pos, buffer.full))
    if buffer.optimize_memory_usage:
        steps = replace(steps, next_observations=_from_rows_below(steps, buffer))
    steps = replace(
        steps,
        observations=_shaped(steps.observations, buffer.observation_space),
        next_observations=_shaped(steps.next_observations, buffer.observation_space),
        observation_space=buffer.observation_space,
        action_space=buffer.action_space,
    )
    return _unscaled(steps, buffer.action_space) if isinstance(buffer.action_space, spaces.Box) else steps


def _from_rows_below(steps: Steps, buffer: Any) -> Array:
    """To save memory, a next observation is written to the row below. After an end, the next episode overwrites it."""
    after: Array = np.roll(steps.observations, -1, axis=0)
    after[steps.newest] = buffer.observations[buffer.pos]
    after[steps.flags.ended] = steps.observations[steps.flags.ended]
    return after


def has_layout(arrays: Mapping[str, Array], pickled: Collection[str]) -> bool:
    """Whether an archive's arrays have an axis of environments after that of the rows."""
    if not all(name in arrays or name in pickled for name in REQUIRED) or "rewards" in pickled:
        return False
    shape = arrays["rewards"].shape
    return len(shape) == 2 and all(arrays[name].shape[:2] == shape for name in REQUIRED if name in arrays)


def is_also_table(arrays: Mapping[str, Array]) -> bool:
    """Whether the arrays hold one row a step, in order: one environment, with no row unfilled or overwritten."""
    rows = len(arrays["rewards"])
    if arrays["rewards"].shape[1] > 1 or "observations" not in arrays:
        return False
    position = _saved_position(arrays)
    if position is None:
        return _count_written(arrays) >= rows - 1  # One step may be all zeros by chance.
    return position.next_row == (0 if position.is_full else rows)


def from_arrays(arrays: Mapping[str, Array], pickled: Collection[str]) -> Steps:
    if needed := [name for name in (*REQUIRED, *_OPTIONAL) if name in pickled]:
        raise InputError(
            f"{needed[0]!r} holds Python objects, such as a dict of arrays, which are never unpickled. Pass the "
            "buffer itself to load_dataset."
        )
    columns = {name: arrays[name] for name in (*REQUIRED, *_OPTIONAL) if name in arrays}
    position = _saved_position(arrays)
    steps = _steps_without_position(columns) if position is None else _steps(columns, position)
    if are_amounts(steps.actions) and np.abs(steps.actions).max() <= 1 + _ROUNDING:
        steps = replace(steps, warnings=(*steps.warnings, _MAYBE_SCALED))
    observations = steps.observations
    if observations.dtype.kind in "iu" and observations.shape[1:] == (1,):  # How a Discrete one is stored.
        after = steps.next_observations
        steps = replace(
            steps, observations=observations[:, 0], next_observations=None if after is None else after[:, 0]
        )
    return steps


def _saved_position(arrays: Mapping[str, Array]) -> _Position | None:
    if "pos" not in arrays or arrays["pos"].size != 1:
        return None
    rows = len(arrays["rewards"])
    next_row = checks.integer("pos", arrays["pos"].item(), 0, rows)
    if "full" in arrays:
        return _Position(next_row, bool(arrays["full"].any()))
    return _Position(next_row, _count_written(arrays) > next_row + 1)


def _count_written(arrays: Mapping[str, Array]) -> int:
    """The rows up to the last that is not all zeros, as a new buffer's are. If all are, they all count."""
    rows = len(arrays["rewards"])
    columns = [arrays[name] for name in (*REQUIRED, *_OPTIONAL) if name in arrays and arrays[name].shape[:1] == (rows,)]
    written = np.flatnonzero(np.any([column.any(axis=tuple(range(1, column.ndim))) for column in columns], axis=0))
    return int(written[-1]) + 1 if len(written) else rows


def _steps_without_position(arrays: dict[str, Array]) -> Steps:
    rows = len(arrays["rewards"])
    written = _count_written(arrays)
    if written < rows and "next_observations" not in arrays and not arrays["dones"][written - 1].any():
        written -= 1  # With optimize_memory_usage, this row holds only the observation after the newest step.
    steps = _steps({name: array[:written] for name, array in arrays.items()}, _Position(written, False))
    if written < rows:
        unfilled = f"The last {rows - written:,} rows are blank, as in a buffer that is not full. They are left out."
        return replace(steps, warnings=(*steps.warnings, unfilled))
    check(steps)
    jumped = jumps(steps)
    if not jumped.any():
        return replace(steps, warnings=(*steps.warnings, _NO_POSITION))
    # The newest row may lie at a jump. Then the one below it, and the first, are in the middle of episodes.
    assert steps.newest is not None
    return replace(steps, doubtful_starts=np.roll(jumped | steps.newest, 1))


def _steps(arrays: dict[str, Nested], position: _Position) -> Steps:
    capacity, environments = arrays["rewards"].shape
    for name, column in arrays.items():
        for path, array in nested.arrays_in(column, name):
            if array.shape[:2] != (capacity, environments):
                raise InputError(f"{path} must begin with the shape {(capacity, environments)}, but is {array.shape}.")
    if position.is_full:
        ring = Ring(0, capacity, oldest=position.next_row % max(capacity, 1), wrapped=True)
    else:
        ring = Ring(0, position.next_row)
    filled = rings.filled([ring] * environments)

    def by_environment(array: Array) -> Array:
        return np.concatenate([rings.in_time_order(array[:, number], [ring]) for number in range(environments)])

    columns = nested.mapped(by_environment, arrays)
    done = columns["dones"].reshape(len(columns["rewards"])) != 0
    timed_out = columns.get("timeouts", np.zeros(len(done))).reshape(len(done)) != 0
    return Steps(
        tool="Stable-Baselines3",
        observations=columns["observations"],
        actions=columns["actions"],
        rewards=columns["rewards"],
        flags=reconciled(done & ~timed_out, timed_out, done, "dones"),
        next_observations=columns.get("next_observations"),
        newest=rings.newest_rows(filled),
        doubtful_starts=rings.doubtful_starts(filled),
        notes=() if "timeouts" in arrays else (_NO_TIMEOUTS,),
        warnings=(_CHANNELS_FIRST,) if _has_channels_first(columns["observations"]) else (),
    )


def _has_channels_first(observations: Nested) -> bool:
    pictures = (array for _, array in nested.arrays_in(observations) if array.ndim == 4 and array.dtype == np.uint8)
    return any(picture.shape[1] < min(picture.shape[2:]) for picture in pictures)


def _shaped(observations: Nested, space: Any) -> Nested:
    """The buffer gives a Discrete observation an axis of its own."""
    if isinstance(space, spaces.Dict):
        return {key: _shaped(observations[key], part) for key, part in space.spaces.items()}
    return observations.reshape(len(observations), *space.shape)


def _unscaled(steps: Steps, space: spaces.Box) -> Steps:
    """The algorithms store amounts scaled to [-1, 1]. Any beyond that show that the buffer was filled by hand."""
    low = space.low.astype(np.float64).ravel()
    high = space.high.astype(np.float64).ravel()
    if not space.is_bounded() or ((low == -1).all() and (high == 1).all()):
        return steps
    if np.abs(steps.actions).max() > 1 + _ROUNDING:
        note = "Some actions lie beyond [-1, 1], so they were not scaled by an algorithm, and are kept as stored."
        return replace(steps, notes=(*steps.notes, note))
    actions = np.clip(low + (steps.actions + 1.0) / 2 * (high - low), low, high)
    warning = (
        f"The actions were scaled back from [-1, 1], as Stable-Baselines3's algorithms store them, to {space}. If you "
        "filled the buffer with the environment's own actions, give its arrays to Dataset.from_arrays instead."
    )
    return replace(steps, actions=actions, warnings=(*steps.warnings, warning))
