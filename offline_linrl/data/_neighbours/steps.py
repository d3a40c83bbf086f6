"""From another tool's rows to a dataset of episodes."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from gymnasium import Space, spaces

from offline_linrl._util import Array, InputError, checks, warn
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._endings import close
from offline_linrl.data._guessing import guess_amounts, spanned
from offline_linrl.data._neighbours import nested
from offline_linrl.data._neighbours.flags import REPEATED, Flags, seem_repeated
from offline_linrl.data._neighbours.nested import Nested


@dataclass(frozen=True)
class Steps:
    """One row a step, in the order of time. The rows of several environments lie end to end.

    Attributes
    ----------
    tool
        The library whose layout the rows had.
    newest
        Flags of the rows at which a recording stops, whether or not an episode ends there. The last row always does.
    doubtful_starts
        Flags of the rows that follow such a stop, but need not begin an episode.
    mask_key
        The entry of a dict observation that holds the action mask, if it has one.
    next_masks
        For a tool that keeps the masks apart from the observations: the one after each step.
    notes, warnings
        What the reader has to tell. Both are kept in the dataset's metadata.
    """

    tool: str
    observations: Nested
    actions: Array
    rewards: Array
    flags: Flags
    next_observations: Nested | None = None
    newest: Array | None = None
    doubtful_starts: Array | None = None
    mask_key: str = "action_mask"
    next_masks: Array | None = None
    observation_space: Space[Any] | None = None
    action_space: Space[Any] | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def check_rows(columns: dict[str, Nested], count: int, single: tuple[str, ...] = ()) -> None:
    """Every array needs `count` rows, and those named as `single` one value in each."""
    for name, column in columns.items():
        for path, array in nested.arrays_in(column, name):
            too_wide = name in single and array.size != count
            if not count or not array.ndim or len(array) != count or too_wide:
                raise InputError(f"Every array needs one row for each of {count} rewards, but {path} is {array.shape}.")


def jumps(steps: Steps) -> Array:
    """Flags of the unflagged rows whose next observation is not the observation of the row below."""
    if steps.next_observations is None:
        return np.zeros(len(steps.rewards), bool)
    after = nested.take(steps.next_observations, slice(None, -1))
    below = nested.take(steps.observations, slice(1, None))
    return np.asarray(np.append(nested.rows_differ(after, below), False) & ~steps.flags.ended & ~_newest(steps))


def check(steps: Steps) -> None:
    columns = {"observations": steps.observations, "actions": steps.actions, "rewards": steps.rewards}
    if steps.next_observations is not None:
        columns["next_observations"] = steps.next_observations
    check_rows(columns, len(steps.flags.ended), single=("rewards",))
    shapes = nested.shapes(steps.observations)
    next_shapes = shapes if steps.next_observations is None else nested.shapes(steps.next_observations)
    if next_shapes != shapes:
        raise InputError(f"next_observations must have shape {shapes}, but has {next_shapes}.")
    for name, column in columns.items():
        for path, array in nested.arrays_in(column, name):
            checks.finite(path, array)


def to_dataset(steps: Steps) -> Dataset:
    """Cut the rows into episodes, and tell of each that is not whole."""
    check(steps)
    jumped = jumps(steps)
    unfinished = _newest(steps) & ~steps.flags.ended
    ends = steps.flags.ended | jumped | unfinished
    kept = _with_known_start(ends, steps.doubtful_starts)
    warnings = [
        *steps.warnings,
        *steps.flags.warnings,
        *_warnings_of_parts(ends, kept, jumped & kept, unfinished & kept),
    ]
    if not kept.all():
        steps = _only(steps, kept)
    dataset, ending_notes = _assembled(steps, ends[kept])
    for warning in warnings:
        warn(warning)
    metadata: dict[str, Any] = {"imported_from": steps.tool}
    if notes := [*ending_notes, *steps.notes, *warnings]:
        metadata["notes"] = notes
    if warnings:
        metadata["warnings"] = warnings
    return Dataset(replace(dataset._header, horizon_declared=False, metadata=metadata), dataset._parts)


def _newest(steps: Steps) -> Array:
    last: Array = np.arange(len(steps.rewards)) == len(steps.rewards) - 1
    return last if steps.newest is None else last | steps.newest


def _with_known_start(ends: Array, doubtful_starts: Array | None) -> Array:
    """Flags of the rows whose episode is known from its first step."""
    if doubtful_starts is None:
        return np.ones(len(ends), bool)
    firsts = np.roll(ends, 1)
    kept: Array = ~doubtful_starts[firsts][np.cumsum(firsts) - 1]
    if not kept.any():
        raise InputError(
            "A dataset needs an episode from its first step, but the buffer has wrapped around and none begins in "
            f"its {len(ends):,} rows. Use a larger buffer, or give its rows to read_log as transitions, with horizon=."
        )
    return kept


def _warnings_of_parts(ends: Array, kept: Array, jumped: Array, unfinished: Array) -> list[str]:
    warnings = []
    if not kept.all():
        warnings.append(
            f"Episodes whose first steps the buffer may have overwritten: {np.sum(ends & ~kept):,}. Their "
            f"{np.sum(~kept):,} rows are left out, since their returns and first states are unknown."
        )
    if jumped.any():
        warnings.append(
            f"Unflagged rows whose next observation is not that of the next row: {jumped.sum():,}. Each is "
            "read as the end of a truncated episode."
        )
    if unfinished.any():
        warnings.append(
            f"Episodes that were unfinished when the recording stopped: {unfinished.sum():,}. They are kept as "
            "truncated, so their returns are partial."
        )
    if seem_repeated(ends[kept]):
        warnings.append(REPEATED)
    return warnings


def _only(steps: Steps, kept: Array) -> Steps:
    names = ("observations", "actions", "rewards", "next_observations", "next_masks")
    columns = {name: nested.take(column, kept) for name in names if (column := getattr(steps, name)) is not None}
    flags = Flags(steps.flags.terminated[kept], steps.flags.ended[kept])
    return replace(steps, flags=flags, newest=None, doubtful_starts=None, **columns)


def _assembled(steps: Steps, ends: Array) -> tuple[Dataset, list[str]]:
    horizon = int(np.diff(np.flatnonzero(ends), prepend=-1).max())
    after = steps.next_observations
    endings = close(ends, steps.flags.terminated, np.full(len(ends), after is None), horizon)
    if after is None:
        after = nested.take(steps.observations, endings.following)
    masks = _masks_in(steps.observations, steps.mask_key)
    next_masks = steps.next_masks if masks is None else _masks_in(after, steps.mask_key)
    if next_masks is not None:  # Many environments allow nothing once time is up. That says nothing of the state.
        next_masks = (next_masks != 0) | (ends & ~next_masks.any(axis=1))[:, None]
    action_space = steps.action_space or _guessed_action_space(steps.actions, next_masks)
    is_maskable = isinstance(action_space, spaces.Discrete)
    dataset = Dataset.from_arrays(
        observations=steps.observations,
        actions=steps.actions.reshape(len(ends), *getattr(action_space, "shape", ())),
        rewards=steps.rewards,
        next_observations=after,
        terminations=endings.terminations,
        truncations=endings.truncations,
        horizon=horizon,
        observation_space=steps.observation_space,
        action_space=action_space,
        action_masks=masks if is_maskable else None,
        next_action_masks=next_masks if is_maskable else None,
    )
    return Dataset(dataset._header, [replace(dataset._whole(), lost=endings.lost)]), endings.notes


def _masks_in(observations: Nested, key: str) -> Array | None:
    masks = observations.get(key) if isinstance(observations, dict) else None
    is_flags = isinstance(masks, np.ndarray) and masks.ndim == 2 and np.isin(masks, (0, 1)).all()
    return masks if is_flags else None


def are_amounts(actions: Array) -> bool:
    """Whether actions that come without a space are taken for amounts."""
    return actions.dtype.kind == "f" and (actions.size > len(actions) or guess_amounts(actions) is not None)


def _guessed_action_space(actions: Array, masks: Array | None) -> Space[Any] | None:
    """None stands for the set of the actions that were logged."""
    rows = actions.reshape(len(actions), -1)
    if are_amounts(rows):
        return spanned(rows.astype(np.float64))
    if rows.shape[1] > 1:
        low = np.minimum(rows.min(axis=0).astype(np.int64), 0)
        return spaces.MultiDiscrete(rows.max(axis=0).astype(np.int64) - low + 1, start=low)
    return None if masks is None else spaces.Discrete(masks.shape[1])
