"""Playing one environment, one episode after another."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from offline_linrl._runtime.entropy import FixedEntropy
from offline_linrl._util import Array, InputError, checks
from offline_linrl._util.arrays import snapshot
from offline_linrl.data._episodes import Episodes, offsets_of
from offline_linrl.data._from_arrays import check_clock
from offline_linrl.envs._task import OLD_GYM, Task, mask_in
from offline_linrl.policies._rules import Rule

PATIENCE = 10_000  # Steps after which an episode with no known horizon counts as endless.
_BUFFER_VALUES = 2**21
_INT32_SEEDS = 2**31  # An engine written in C, such as Hanabi's, may take no larger one.


def endless() -> InputError:
    return InputError(
        f"Episodes must end, but one has run for {PATIENCE:,} steps and the environment declares no limit. "
        "Pass horizon= (--horizon on the command line), the number of steps after which to stop."
    )


def checked(episodes: Episodes, task: Task, horizon: int | None) -> Episodes:
    checks.finite("The environment's rewards", episodes.rewards)
    if episodes.masks is not None:  # Many environments allow nothing once time is up. That says nothing of the state.
        last = (episodes.firsts() + episodes.lengths)[~episodes.terminated & (episodes.lengths < (horizon or PATIENCE))]
        for player_masks in task.spaces.sides(episodes.masks):
            player_masks[last] |= ~player_masks[last].any(axis=1, keepdims=True)
        episodes.masks[last] = task.spaces.legal(episodes.states[last], episodes.masks[last])
    return episodes


def known_probabilities(probabilities: Array) -> Array | None:
    return None if np.isnan(probabilities).any() else probabilities


class _Buffer:
    """Raw steps of one environment. Only those of finished episodes count."""

    def __init__(self) -> None:
        self.observations: list[Any] = []
        self.masks: dict[int, Array] = {}
        self.choices: list[tuple[int, float]] = []
        self.rewards: list[Any] = []
        self.finished: list[tuple[int, bool]] = []  # Each episode's length, and whether it terminated.

    def episodes(self, task: Task, horizon: int | None) -> Episodes:
        lengths, terminated = (np.array(column) for column in zip(*self.finished, strict=True))
        n_steps = int(lengths.sum())
        n_states = n_steps + len(lengths)
        states, clock = task.spaces.read_batch(self.observations[:n_states], "The environment's observations")
        masks = np.ones((n_states, sum(task.spaces.shape)), bool) if self.masks else None
        if masks is not None:
            for place, mask in self.masks.items():
                masks[place : place + 1] = mask
        actions, probabilities = zip(*self.choices[:n_steps], strict=True)
        rewards = checks.numeric("The environment's rewards", self.rewards[:n_steps])
        if rewards.size != n_steps:
            raise InputError(f"A reward must be one number, but the environment gave {checks.show(self.rewards[0])}.")
        episodes = Episodes(
            offsets_of(lengths),
            states,
            np.array(actions, task.spaces.action.dtype),
            rewards.ravel(),
            terminated,
            np.zeros(len(lengths), np.uint64),
            masks,
            known_probabilities(np.array(probabilities)),
        )
        if clock is not None:
            check_clock(clock[episodes.origins()], episodes.steps())
        return checked(episodes, task, horizon)


def one_by_one(
    task: Task,
    rule: Rule,
    episodes: int,
    horizon: int | None,
    seed: int,
    rng: np.random.Generator,
    advance: Callable[[int], None],
) -> Iterator[Episodes]:
    """Play episodes one after another, and yield them a buffer at a time. On Ctrl-C, yield the finished ones too."""
    task.seed_actions(seed + 1)
    buffer = _Buffer()
    entropy = FixedEntropy(seed)
    try:
        for episode in range(episodes):
            with entropy:
                start = task.env.reset(seed=None) if episode else _first_reset(task, seed)
            _play(task, rule, horizon, start, rng, buffer)
            if len(buffer.rewards) * (task.spaces.codec.width + 32) >= _BUFFER_VALUES:
                full = buffer.episodes(task, horizon)
                buffer = _Buffer()
                yield full
            advance(1)
    except KeyboardInterrupt:
        if buffer.finished:
            yield buffer.episodes(task, horizon)
        raise
    if buffer.finished:
        yield buffer.episodes(task, horizon)


def _first_reset(task: Task, seed: int) -> Any:
    try:
        start = task.env.reset(seed=seed)
    except (OverflowError, RuntimeError, TypeError, ValueError):
        if seed < _INT32_SEEDS:
            raise
        start = task.env.reset(seed=seed - _INT32_SEEDS)
    task.check_first_reset()
    return start


def _play(task: Task, rule: Rule, horizon: int | None, start: Any, rng: np.random.Generator, buffer: _Buffer) -> None:
    """Add one episode to the buffer. `start` is what the reset returned."""
    spaces = task.spaces
    advance, choose = task.env.step, rule.choose  # Looked up once, since the loop below runs for every step.
    observations, choices, rewards = buffer.observations, buffer.choices, buffer.rewards
    label = spaces.label if spaces.game else spaces.action.member
    limit = horizon or PATIENCE
    if not (isinstance(start, tuple | list) and len(start) == 2 and isinstance(start[1], Mapping | None)):
        raise InputError(f"{OLD_GYM} But reset returned {checks.show(start)}.")
    observation, info = start
    step = 0
    terminated = truncated = False
    while True:
        plain = type(observation) is np.ndarray
        observations.append(observation.copy() if plain else snapshot(observation))
        mask = None if plain and not info else mask_in(observation, info)
        if mask is not None:
            mask = buffer.masks[len(observations) - 1] = spaces.flags(mask)
        if terminated or truncated or step == limit:
            break
        choice = choose(observation, mask if mask is None else spaces.live(mask), step, rng)
        result = advance(label(choice[0]))
        try:
            observation, reward, terminated, truncated, info = result
        except (TypeError, ValueError):
            raise InputError(f"{OLD_GYM} But step returned {checks.show(result)}.") from None
        rule.rewarded(reward)
        choices.append(choice)
        rewards.append(reward if type(reward) is float else snapshot(reward))
        step += 1
    if horizon is None and not (terminated or truncated):
        raise endless()
    task.end_episode(bool(terminated or truncated))
    buffer.finished.append((step, bool(terminated)))
