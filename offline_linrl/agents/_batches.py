"""Many observations at once: reading them, going through them step by step, and the columns of an answer."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from offline_linrl._runtime.memory import BATCH_ROWS
from offline_linrl._runtime.threads import slices
from offline_linrl._spaces import Spaces
from offline_linrl._util import Array, InputError, checks
from offline_linrl.data._tables.sources.files import is_frame, read_table
from offline_linrl.policies._base import has_summaries, read_step


class Batch(NamedTuple):
    states: Array  # (n, width)
    steps: Array  # (n,)
    masks: Array | None  # (n, A); in a game, the players' end to end.


def read_batch(agent: Any, observations: Any, step: Any, masks: Any) -> Batch:
    """The arguments of `act_batch`, checked. Steps and masks that are not given come from the observations."""
    spaces = agent._own_spaces()
    if is_frame(observations) and not hasattr(observations, "keys"):  # Such as polars' or Arrow's.
        observations = read_table(observations).frame
    if spaces.unreduced.history and not has_summaries(spaces.unreduced, observations):
        raise InputError(
            "act_batch has no episodes, but this agent needs their history. Use act(obs, history=), recommend on "
            "each episode's rows so far, or ol.evaluate on a vector of environments."
        )
    states, observed_steps = _read_states(spaces, observations, step)
    n = len(states)
    if step is None:
        step = read_step(agent, None) if observed_steps is None else observed_steps
    steps = np.asarray(step)

    if masks is None and spaces.reading and (spaces.reading.stages or any(spaces.reading.allowed)):
        masks = spaces.masks_of(observations, np.broadcast_to(steps, n))
    flags = None if masks is None else checks.numeric("masks", masks) != 0
    if spaces.turns:
        flags = _masks_of_turns(spaces, states, flags)

    mask_shape = n, sum(spaces.shape)
    if steps.shape not in ((), (n,)) or (flags is not None and flags.shape != mask_shape):
        raise InputError(
            f"For {n} observations, step must be one number or {n}, and masks must have shape "
            f"{mask_shape}, but their shapes are {steps.shape} and {np.shape(masks)}."
        )
    return Batch(states, np.broadcast_to(steps, n), flags)


def _read_states(spaces: Spaces, observations: Any, step: Any) -> tuple[Array, Array | None]:
    """The states, and their steps if they carry them. What is plainly one observation is refused."""
    if _has_no_axis(observations):
        raise _not_a_batch(observations)
    try:
        return spaces.read_batch(observations, steps=step)
    except (TypeError, ValueError) as error:
        if _is_one_observation(spaces, observations):
            raise _not_a_batch(observations) from None
        if isinstance(error, InputError):
            raise
        raise InputError(
            f"observations must be a batch with the columns {checks.show(spaces.unreduced.column_names)}, but found "
            f"{checks.show(observations)}."
        ) from error


def _has_no_axis(observations: Any) -> bool:
    """Whether this is one number or text, or a mapping of such. Else a text could pass for a batch of letters."""
    if isinstance(observations, Mapping):
        return all(map(_has_no_axis, observations.values()))
    return np.isscalar(observations) or getattr(observations, "ndim", None) == 0


def _is_one_observation(spaces: Spaces, observation: Any) -> bool:
    try:
        spaces.read(observation)
    except (TypeError, ValueError):
        return False
    return True


def _not_a_batch(observation: Any) -> InputError:
    return InputError(
        f"observations must be a batch, but found a single one: {checks.show(observation)}. Pass [observation], or "
        "use act."
    )


def _masks_of_turns(spaces: Spaces, states: Array, flags: Array | None) -> Array | None:
    """Both players' masks, from the mover's or those in the observations. Flags of a wrong shape stay as they are."""
    if flags is None:
        names = spaces.codec.names
        mask_names = [f"observation.action_mask_{action}" for action in range(spaces.shape[0])]
        if set(mask_names) <= set(names):
            flags = states[:, [names.index(name) for name in mask_names]] != 0
    elif flags.shape not in [(len(states), width) for width in (*spaces.shape, spaces.n_actions)]:
        return flags
    return spaces.legal(states, flags)


def rows_by_step(steps: Array) -> Iterator[tuple[Any, Array]]:
    """Each step with the indices of its rows, a batch at a time."""
    for step in np.unique(steps).tolist():
        rows = np.flatnonzero(steps == step)
        for span in slices(len(rows), BATCH_ROWS):
            yield step, rows[span]


def column_per_action(prefix: Any, labels: Sequence[Any], table: Array) -> dict[str, Array]:
    """An (n, A) table as columns named `<prefix>_<label>`."""
    return {f"{prefix}_{label}": column for label, column in zip(labels, table.T, strict=True)}
