"""Running a rule in an environment: one at a time, a vector of them, or a model in batches."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import iterate

from offline_linrl import _checks
from offline_linrl._arrays import Array
from offline_linrl._errors import InputError
from offline_linrl._rules import Rule
from offline_linrl.data._episodes import Episodes, offsets_of
from offline_linrl.data._from_arrays import check_clock, check_last_masks
from offline_linrl.envs._task import Task

_PATIENCE = 10_000  # Steps after which an episode with no known horizon counts as endless.
_BUFFER_VALUES = 2**21
_BATCH_STEPS = 2**18
_SEGMENT_EPISODES = 1000


def segments(task: Task, episodes: int, horizon: int | None) -> list[tuple[int, int]]:
    """The number and size of each run of episodes that has a seed of its own, and so can be played anywhere."""
    size = max(1, _BATCH_STEPS // horizon) if task.batchable and horizon else _SEGMENT_EPISODES
    return list(enumerate(min(size, episodes - done) for done in range(0, episodes, size)))


def rollouts(
    task: Task,
    rule: Rule,
    segment: tuple[int, int],
    horizon: int | None,
    seed: np.random.SeedSequence,
    advance: Callable[[int], None],
) -> Iterator[Episodes]:
    """Yield a segment's episodes, some at a time, and tell `advance` of each as it ends.

    On Ctrl-C, the finished episodes are yielded before the interrupt is passed on.
    """
    number, episodes = segment
    own = np.random.SeedSequence(seed.entropy, spawn_key=(number,) if number else ())
    env_seed, policy_seed = (int(value) for value in own.generate_state(2))
    rng = np.random.default_rng(policy_seed)
    if task.batchable and horizon is not None:
        size = episodes
        batch: _ModelBatch | _VectorBatch = _ModelBatch(task, env_seed)
    elif task.vector:
        size, batch = task.env.num_envs, _VectorBatch(task, env_seed)
    else:
        yield from _one_by_one(task, rule, episodes, horizon, env_seed, rng, advance)
        return
    for done in range(0, episodes, size):
        yield _in_lockstep(batch, rule, min(size, episodes - done), horizon, rng)
        advance(min(size, episodes - done))


def _endless() -> InputError:
    return InputError(
        f"Episodes must end, but one has run for {_PATIENCE:,} steps and the environment declares no limit. "
        "Pass horizon= (--horizon on the command line), the number of steps after which to stop."
    )


def _checked(episodes: Episodes, task: Task, horizon: int | None) -> Episodes:
    _checks.finite("The environment's rewards", episodes.rewards)
    check_last_masks(episodes, task.spaces, horizon or _PATIENCE)
    return episodes


def _known(probabilities: Array) -> Array | None:
    return None if np.isnan(probabilities).any() else probabilities


def _mask_in(observation: Any, info: Any) -> Any:
    mask = info.get("action_mask") if info else None
    return observation.get("action_mask") if mask is None and isinstance(observation, dict) else mask


def _snapshot(value: Any) -> Any:
    """A copy that stays as it is when the environment reuses its arrays."""
    if isinstance(value, np.ndarray):
        return value.copy()
    if isinstance(value, Mapping):
        return {key: _snapshot(part) for key, part in value.items()}
    return tuple(map(_snapshot, value)) if isinstance(value, tuple | list) else value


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
        n, count = int(lengths.sum()), len(lengths)
        states, clock = task.spaces.read_batch(
            self.observations[: n + count], "The environment's observations"
        )
        masks = np.ones((n + count, sum(task.spaces.shape)), bool) if self.masks else None
        if masks is not None:
            for place, mask in self.masks.items():
                masks[place : place + 1] = mask
        actions, probabilities = zip(*self.choices[:n], strict=True)
        rewards = _checks.numeric("The environment's rewards", self.rewards[:n])
        if rewards.size != n:
            raise InputError(
                f"A reward must be one number, but the environment gave {_checks.show(self.rewards[0])}."
            )
        episodes = Episodes(
            offsets_of(lengths),
            states,
            np.array(actions, np.intp),
            rewards.ravel(),
            terminated,
            np.zeros(count, np.uint64),
            masks,
            _known(np.array(probabilities)),
        )
        if clock is not None:
            check_clock(clock[episodes.origins()], episodes.steps())
        return _checked(episodes, task, horizon)


def _one_by_one(
    task: Task,
    rule: Rule,
    episodes: int,
    horizon: int | None,
    seed: int,
    rng: np.random.Generator,
    advance: Callable[[int], None],
) -> Iterator[Episodes]:
    task.seed_actions(seed + 1)
    buffer = _Buffer()
    try:
        for episode in range(episodes):
            _play(task, rule, horizon, None if episode else seed, rng, buffer)
            if len(buffer.rewards) * (task.spaces.codec.width + 32) >= _BUFFER_VALUES:
                full, buffer = buffer.episodes(task, horizon), _Buffer()
                yield full
            advance(1)
    except KeyboardInterrupt:
        if buffer.finished:
            yield buffer.episodes(task, horizon)
        raise
    if buffer.finished:
        yield buffer.episodes(task, horizon)


def _play(
    task: Task, rule: Rule, horizon: int | None, seed: int | None, rng: np.random.Generator, buffer: _Buffer
) -> None:
    """Add one episode to the buffer."""
    spaces, advance, choose = task.spaces, task.env.step, rule.choose
    observations, choices, rewards = buffer.observations, buffer.choices, buffer.rewards
    label = spaces.actions[0].labels.__getitem__ if len(spaces.shape) == 1 else spaces.label
    limit = horizon or _PATIENCE
    observation, info = task.env.reset(seed=seed)
    step, terminated, truncated = 0, False, False
    while True:
        plain = type(observation) is np.ndarray
        observations.append(observation.copy() if plain else _snapshot(observation))
        mask = None if plain and not info else _mask_in(observation, info)
        if mask is not None:
            mask = buffer.masks[len(observations) - 1] = spaces.flags(mask)
        if terminated or truncated or step == limit:
            break
        choice = choose(observation, mask if mask is None else spaces.live(mask), step, rng)
        observation, reward, terminated, truncated, info = advance(label(choice[0]))
        choices.append(choice)
        rewards.append(reward if type(reward) is float else _snapshot(reward))
        step += 1
    if horizon is None and not (terminated or truncated):
        raise _endless()
    buffer.finished.append((step, bool(terminated)))


class _Step(NamedTuple):
    """What the running episodes of a batch see after a step."""

    states: Array
    masks: Array | None
    rewards: Array
    terminated: Array
    ended: Array


class _ModelBatch:
    def __init__(self, task: Task, seed: int) -> None:
        self.task, self.model, self.rng = task, task.known_model("Sampling"), np.random.default_rng(seed)

    def reset(self, n: int) -> tuple[Array, Array | None]:
        return self.model._start(n, self.rng), None

    def step(self, step: int, running: Array, states: Array, actions: Array) -> _Step:
        following, rewards, terminated = self.model._sample(step, states, actions, self.rng)
        return _Step(following, None, self.task.reward_sign * rewards + 0.0, terminated, terminated)


class _VectorBatch:
    """Plays one episode in each copy, and ignores a copy from its end until all are reset together.

    So no automatic reset is taken for a transition, and short episodes are not favoured.
    """

    def __init__(self, task: Task, seed: int) -> None:
        self.task, self.env = task, task.env
        self.seed: int | None = seed
        self.mode = AutoresetMode(self.env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP))
        self.env.single_action_space.seed(seed + self.env.num_envs)
        self.idle = np.zeros(self.env.num_envs, np.intp)

    def _read(self, observations: Any, infos: dict[str, Any]) -> tuple[Array, Array | None]:
        spaces = self.task.spaces
        states = spaces.read_batch(
            list(iterate(self.env.observation_space, observations)), "The environment's observations"
        )[0]
        given = _mask_in(observations, infos)
        if given is None:
            return states, None
        present = infos.get("_action_mask", np.ones(len(states), bool))
        masks = np.ones((len(states), spaces.n_actions), bool)
        for copy in np.flatnonzero(present):
            masks[copy] = spaces.flags(given[copy])
        return states, masks

    def _observe(self, observations: Any, infos: dict[str, Any]) -> tuple[Array, Array | None]:
        states, masks = self._read(observations, infos)
        self.idle = np.zeros_like(self.idle) if masks is None else masks.argmax(axis=1)
        return states, masks

    def reset(self, n: int) -> tuple[Array, Array | None]:
        states, masks = self._observe(*self.env.reset(seed=self.seed))
        self.seed = None
        return states[:n], None if masks is None else masks[:n]

    def step(self, step: int, running: Array, states: Array, actions: Array) -> _Step:
        everyone = self.idle.copy()
        everyone[running] = actions
        observations, rewards, terminated, truncated, infos = self.env.step(self.task.spaces.labels(everyone))
        ended = np.logical_or(terminated, truncated)
        states, masks = self._observe(observations, infos)
        if ended.any() and self.mode is AutoresetMode.SAME_STEP:
            masks = self._restore_finals(states, masks, ended, infos)
        elif ended.any() and self.mode is AutoresetMode.DISABLED:
            self._observe(*self.env.reset(options={"reset_mask": ended.copy()}))
        own = (np.asarray(column)[running] for column in (rewards, terminated, ended))
        return _Step(states[running], None if masks is None else masks[running], *own)

    def _restore_finals(
        self, states: Array, masks: Array | None, ended: Array, infos: dict[str, Any]
    ) -> Array | None:
        """Put each last observation back in place of the first of the next episode."""
        spaces, last = self.task.spaces, infos.get("final_info", {})
        for copy in np.flatnonzero(ended):
            final = infos["final_obs"][copy]
            states[copy] = spaces.read(final)[0]
            known = "action_mask" in last and last["_action_mask"][copy]
            mask = last["action_mask"][copy] if known else _mask_in(final, None)
            if masks is not None:
                masks[copy] = True if mask is None else spaces.flags(mask)
        return masks


def _in_lockstep(
    batch: _ModelBatch | _VectorBatch, rule: Rule, n: int, horizon: int | None, rng: np.random.Generator
) -> Episodes:
    spaces = batch.task.spaces
    states, masks = batch.reset(n)
    running, lengths, terminated = np.arange(n), np.zeros(n, np.int64), np.zeros(n, bool)
    seen, done = [(running, states, masks)], []
    for step in range(horizon or _PATIENCE):
        actions, probabilities = rule.sample(
            states, masks if masks is None else spaces.live(masks), step, rng
        )
        result = batch.step(step, running, states, actions)
        states, masks = result.states, result.masks
        seen.append((running, states, masks))
        done.append((running, actions, result.rewards, probabilities))
        if result.ended.any():
            lengths[running[result.ended]], terminated[running] = step + 1, result.terminated
            going = ~result.ended
            running, states, masks = running[going], states[going], None if masks is None else masks[going]
            if not len(running):
                break
    if horizon is None and len(running):
        raise _endless()
    lengths[running] = len(done)
    offsets = offsets_of(lengths)
    firsts = offsets[:-1] + np.arange(n)

    def column(records: list[Any], field: int, starts: Array, blank: Array) -> Array:
        for step, record in enumerate(records):
            if record[field] is not None:
                blank[step:][starts if len(record[0]) == n else starts[record[0]]] = record[field]
        return blank

    total, masked = int(offsets[-1]), any(record[2] is not None for record in seen)
    episodes = Episodes(
        offsets,
        column(seen, 1, firsts, np.empty((total + n, spaces.codec.width), spaces.codec.dtype)),
        column(done, 1, offsets[:-1], np.empty(total, np.intp)),
        column(done, 2, offsets[:-1], np.empty(total)),
        terminated,
        np.zeros(n, np.uint64),
        column(seen, 2, firsts, np.ones((total + n, sum(spaces.shape)), bool)) if masked else None,
        _known(column(done, 3, offsets[:-1], np.empty(total))),
    )
    return _checked(episodes, batch.task, horizon)
