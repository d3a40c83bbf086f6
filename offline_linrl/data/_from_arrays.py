"""From one row a step to checked episodes."""

from typing import Any

import numpy as np
from gymnasium import Space, spaces

from offline_linrl._spaces import Labels, Players, Spaces
from offline_linrl._util import Array, InputError, checks
from offline_linrl.data._episodes import Episodes, episode_ids, offsets_of
from offline_linrl.data._guessing import guess_actions, guess_amounts, guess_observations
from offline_linrl.data._header import Header, checked_range, widened
from offline_linrl.features import Table
from offline_linrl.features._catalog import as_features


def assemble(
    columns: dict[str, Any],
    horizon: int | None,
    observation_space: Space[Any] | None,
    action_space: Space[Any] | None,
    features: Any,
    reward_range: Any,
    players: Any,
) -> tuple[Header, Episodes]:
    """Check and copy the columns of `Dataset.from_arrays`."""
    rewards = _column("rewards", columns["rewards"])
    n = len(rewards)
    if not n:
        raise InputError("A dataset needs at least one step, but rewards is empty.")
    terminations, truncations = (_flags(name, columns[name], n) for name in ("terminations", "truncations"))
    ends = terminations | truncations
    ends[-1] = True
    lengths = np.diff(np.flatnonzero(ends), prepend=-1)
    steps = _checked_horizon(horizon, lengths)

    features = as_features(features)
    table = features.array.shape if isinstance(features, Table) else None
    if observation_space is None:
        observation_space = guess_observations(columns["observations"], columns["next_observations"], steps, table)
    action_space = _declared_actions(columns["actions"], action_space, players)
    by_player = _action_columns(columns["actions"], action_space)
    task = Spaces(observation_space, _action_spaces(by_player, action_space, table), _players(players))

    before, clock = task.read_batch(columns["observations"], "observations")
    after, _ = task.read_batch(columns["next_observations"], "next_observations")
    indices = [side.indices(values) for side, values in zip(task.actions, by_player, strict=True)]
    for name, values in (("observations", before), ("next_observations", after), ("actions", indices[0])):
        _check_length(name, values, n)
    states = _chain(before, after, ends, "observations")
    actions = np.ravel_multi_index(tuple(indices), task.shape) if task.game else indices[0]
    episodes = Episodes(
        offsets_of(lengths),
        states,
        actions,
        rewards,
        terminations[ends],
        episode_ids(0, len(lengths), states, actions, rewards),
        _masks(columns["action_masks"], columns["next_action_masks"], ends, task),
        _probabilities(columns["behavior_probabilities"], n, task.action.highest_chance == np.inf),
    )
    if clock is not None:
        check_clock(clock, episodes.steps())
    episodes.check_masks(task)
    check_last_masks(episodes, task, steps)
    return Header(task, steps, horizon is not None, _reward_range(reward_range, rewards), features), episodes


def _checked_horizon(declared: int | None, lengths: Array) -> int:
    """The declared horizon, which no episode may exceed; or else the length of the longest."""
    longest = int(lengths.argmax())
    if declared is not None and lengths[longest] > checks.horizon(declared):
        offsets = offsets_of(lengths)
        raise InputError(
            f"No episode may be longer than the horizon, {declared}, but episode {longest} (rows {offsets[longest]} "
            f"to {offsets[longest + 1] - 1}) has {lengths[longest]} steps. Raise horizon, or mark where episodes end."
        )
    return checks.horizon(declared or lengths[longest])


def _declared_actions(actions: Any, space: Space[Any] | None, players: Any) -> Space[Any] | None:
    """The action space as given, with a game's as a Tuple; a Box for rows of fractions; or None."""
    if players is None:
        return guess_amounts(actions) if space is None and np.ndim(actions) == 2 else space
    by_player = _action_columns(actions, space)
    if len(by_player) > 1:
        return space
    if not isinstance(space, spaces.MultiDiscrete) or space.shape != (2,):
        raise InputError(
            "players= needs two columns of actions, one for each player, but actions has shape "
            f"{by_player[0].shape} and action_space is {space}. Give a Tuple of two spaces, or leave players out."
        )
    return spaces.Tuple([space[0], space[1]])


def check_clock(observed: Array, steps: Array) -> None:
    wrong = observed.reshape(steps.shape) != steps
    if wrong.any():
        row = int(wrong.argmax())
        raise InputError(
            f'An observation\'s "step" must count from 0 in each episode, but row {row} has {observed[row]} '
            f"where {steps[row]} belongs. Correct it, or give that entry another name."
        )


def check_last_masks(episodes: Episodes, task: Spaces, horizon: int) -> None:
    """An episode cut off before the horizon ends in a live state, which needs a legal action too."""
    if episodes.masks is not None:
        live = ~episodes.terminated & (episodes.lengths < horizon)
        task.live(episodes.masks[(episodes.firsts() + episodes.lengths)[live]])


def _check_length(name: str, values: Array, n: int) -> None:
    if len(values) != n:
        raise InputError(f"Every column needs one row a step, but {name} has {len(values)} rows and rewards has {n}.")


def _column(name: str, values: Any, n: int | None = None) -> Array:
    if values is None:
        raise InputError(f"{name} must hold one value a step, but is None. For flags never set, pass zeros.")
    column = checks.numeric(name, values)
    if column.ndim not in (1, 2) or column.size != len(column):
        raise InputError(f"{name} must hold one number a step, but has shape {column.shape}.")
    _check_length(name, column, len(column) if n is None else n)
    return column.ravel()


def _flags(name: str, values: Any, n: int) -> Array:
    column = _column(name, values, n)
    odd = (column != 0) & (column != 1)
    if odd.any():
        raise InputError(f"{name} must be true or false, but row {odd.argmax()} is {column[odd][0]:g}.")
    return column.astype(bool)


def impossible_probabilities(values: Array, are_densities: bool) -> Array:
    """Flags of the values that no logged action can have as its propensity."""
    return values <= 0 if are_densities else (values <= 0) | (values > 1 + 1e-9)


def _probabilities(values: Any, n: int, densities: bool) -> Array | None:
    if values is None:
        return None
    column = _column("behavior_probabilities", values, n)
    odd = impossible_probabilities(column, densities)
    if odd.any():
        raise InputError(
            f"behavior_probabilities must lie in (0, {'∞)' if densities else '1]'}, but row {odd.argmax()} is "
            f"{column[odd][0]:g}. Give the probability with which the logged action was chosen."
        )
    return column


def _reward_range(declared: Any, rewards: Array) -> tuple[float, float]:
    if declared is None:
        return widened(None, rewards.min(), rewards.max())
    low, high = checked_range(declared)
    slack = 1e-6 * max(abs(low), abs(high))
    outside = (rewards < low - slack) | (rewards > high + slack)
    if outside.any():
        raise InputError(
            f"Rewards must lie in reward_range, [{low:g}, {high:g}], but row {outside.argmax()} is "
            f"{rewards[outside][0]:g}. Widen the range, or leave it out."
        )
    return low, high


def _chain(before: Array, after: Array, ends: Array, name: str) -> Array:
    """The T + 1 rows of each episode, from its T rows before and after each step."""
    broken = (before[1:] != after[:-1]).any(axis=1) & ~ends[:-1]
    if broken.any():
        row = int(broken.argmax())
        raise InputError(
            f"Within an episode, next_{name} must equal the next row's {name}, but row {row} has "
            f"{checks.show(after[row])} and row {row + 1} has {checks.show(before[row + 1])}. If an episode "
            f"ends there, mark row {row} as terminated or truncated."
        )
    return np.insert(before, np.flatnonzero(ends) + 1, after[ends], axis=0)


def _masks(before: Any, after: Any, ends: Array, task: Spaces) -> Array | None:
    if before is None and after is None:
        return None
    task.action.check_maskable(after if before is None else before)
    shape = len(ends), sum(task.shape)
    given = {"action_masks": before, "next_action_masks": after}
    arrays: dict[str, Array] = {
        name: checks.numeric(name, value) != 0 for name, value in given.items() if value is not None
    }
    for name, array in arrays.items():
        if array.shape != shape:
            raise InputError(f"{name} must have shape (steps, actions) = {shape}, but has {array.shape}.")
    if after is None:
        return np.insert(arrays["action_masks"], np.flatnonzero(ends) + 1, True, axis=0)
    following = arrays["next_action_masks"]
    implied = np.roll(following | ends[:, None], 1, axis=0)
    return _chain(arrays.get("action_masks", implied), following, ends, "action_masks")


def _action_columns(actions: Any, space: Space[Any] | None) -> list[Array]:
    """One column of actions for each player."""
    values = np.asarray(actions, dtype=None if hasattr(actions, "dtype") else object)
    if values.ndim == 0:
        raise InputError(f"actions must hold one action a step, but is {checks.show(actions)}.")
    if isinstance(space, spaces.MultiDiscrete | spaces.MultiBinary | spaces.Box):
        return [values]
    if values.ndim == 2 and values.shape[1] == 2:
        return [values[:, 0], values[:, 1]]
    if values.ndim > 1 and values.size != len(values):
        raise InputError(f"actions must hold one action a step, or two for a game, but has shape {values.shape}.")
    return [values.ravel()]


def _action_spaces(
    columns: list[Array], declared: Space[Any] | None, table: tuple[int, ...] | None
) -> list[Space[Any]]:
    if declared is not None:
        by_player = list(declared.spaces) if isinstance(declared, spaces.Tuple) else [declared]
    elif table is not None:
        by_player = [spaces.Discrete(n) for n in table[1:-1]]
    else:
        by_player = [guess_actions(values) for values in columns]
    if len(by_player) != len(columns):
        raise InputError(
            f"actions needs one column a player, but has {len(columns)} for the action spaces {by_player}. A game's "
            "action_space is a Tuple of two spaces."
        )
    return by_player


def _players(names: Any) -> Players:
    if names is None:
        return Players()
    if not isinstance(names, list | tuple) or len(names) != 2:
        raise InputError(f"players must be the names of the max and the min player, but is {checks.show(names)}.")
    return Players(Labels(names).labels)
