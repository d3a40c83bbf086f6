"""Collecting a dataset."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from offline_linrl import policies
from offline_linrl._display.progress import progress
from offline_linrl._runtime import cluster
from offline_linrl._util import PathLike, checks, warn
from offline_linrl._util.signals import held_back
from offline_linrl.data._collect.rollouts import rollouts, segments
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._episodes import Episodes, concatenate, episode_ids
from offline_linrl.data._formats.registry import open_dataset
from offline_linrl.data._header import Header, widened
from offline_linrl.data._storage.episodes import Writer, writer
from offline_linrl.envs._game_task import ObservationsDifferError, as_task, paired
from offline_linrl.envs._simulator import Simulator
from offline_linrl.envs._task import Task
from offline_linrl.policies._binding import bind, describe, players_of
from offline_linrl.policies._rules import Rule

T = TypeVar("T")

_WRITE_BYTES = 2**21
_HOLD_BYTES = 2**26  # A larger run that goes to a file is not also kept in memory.


def collect(
    env: Any,
    episodes: int,
    *,
    policy: Any = None,
    horizon: int | None = None,
    seed: int | None = None,
    path: PathLike | None = None,
    maximizer: Any = None,
    client: Any = None,
) -> Dataset:
    """Play episodes and return them. Ctrl-C stops early, with a warning, and keeps the finished episodes.

    Parameters
    ----------
    env
        A Gymnasium environment, or a vector of them; or a two-player PettingZoo environment whose rewards sum to a
        constant. In an AEC environment, a step is one move.
    policy
        An agent, a function `obs -> action`, or one of `ol.policies`. By default the environment's
        `behavior_policy`, else uniform. For a game, also a dict with a policy for each player.
    horizon
        Truncate episodes after this many steps. By default, the environment's own limit.
    seed
        Fixes both the environment's and the policy's randomness.
    path
        Stream the episodes to this HDF5 file.
    maximizer
        The player of a game whose rewards are stored and maximised. By default, the first.
    client
        A `dask.distributed.Client` whose workers are to play, each on a copy of the environment and the policy.

    Examples
    --------
    >>> import offline_linrl as ol
    >>> import gymnasium as gym
    >>> ol.collect(gym.make("offline_linrl/TwoState-v0"), 100, seed=0)
    Dataset(100 episodes, 2,000 steps, horizon 20)
    """
    run = Run(env, policy, horizon, seed, maximizer, client)
    with progress("Collecting", checks.integer("episodes", episodes)) as advance:
        dataset = run.attempt(lambda: run.collect(episodes, path, advance, keep_on_interrupt=True))
    if dataset.n_episodes < episodes:
        warn(f"Interrupted: kept the {dataset.n_episodes:,} finished episodes of {episodes:,}.")
    return dataset


class _Store:
    """Takes episodes as they come: names them, notes their extremes, and writes or holds them."""

    def __init__(self, writer: Writer | None, seed: np.random.SeedSequence) -> None:
        self.writer, self.origin = writer, [seed.generate_state(4)]
        self.held: list[Episodes] | None = []
        self.unwritten: list[Episodes] = []
        self.count = self.longest = self.nbytes = self.written_bytes = 0
        self.low, self.high = np.inf, -np.inf

    def add(self, episodes: Episodes) -> None:
        if not self.count:  # With its first episode, a seed tells this run from one of another policy.
            self.origin += [episodes.actions[: episodes.offsets[1]], episodes.states[: episodes.offsets[1]]]
        episodes = replace(episodes, ids=episode_ids(self.count, episodes.n_episodes, *self.origin))
        self.count += episodes.n_episodes
        self.nbytes += episodes.nbytes
        self.longest = max(self.longest, int(episodes.lengths.max()))
        self.low, self.high = min(self.low, episodes.rewards.min()), max(self.high, episodes.rewards.max())
        if self.held is not None:
            self.held.append(episodes)
        if self.writer is not None:
            self.unwritten.append(episodes)
            if self.nbytes - self.written_bytes > _WRITE_BYTES:
                self.flush(self.writer)
            if self.nbytes > _HOLD_BYTES:
                self.held = None

    def flush(self, writer: Writer) -> None:
        if self.unwritten:
            writer.add(concatenate(self.unwritten))
        self.unwritten, self.written_bytes = [], self.nbytes


def _play(
    task: Task, rule: Rule, horizon: int | None, seed: np.random.SeedSequence, segment: tuple[int, int]
) -> Episodes:
    return concatenate(list(rollouts(task, rule, segment, horizon, seed, lambda amount: None)))


class Run:
    """A policy in an environment, ready to play."""

    def __init__(
        self, env: Any, policy: Any, horizon: int | None, seed: int | None, maximizer: Any = None, client: Any = None
    ) -> None:
        self.task = task = as_task(env, maximizer, players_of(policy))
        if policy is None:
            policy = policies.Uniform() if task.behavior_policy is None else task.behavior_policy
        self.policy, self.client = policy, client
        self.rule = bind(policy, task.spaces)
        self.horizon = task.horizon(horizon) or self.rule.horizon
        self.sequence = np.random.SeedSequence(checks.seed(seed))

    def attempt(self, work: Callable[[], T]) -> T:
        """Do some playing. If a game's players turn out to observe different things, start again with both."""
        try:
            return work()
        except ObservationsDifferError:
            self.task = paired(self.task)
            self.rule = bind(self.policy, self.task.spaces)
            return work()

    def episodes(self, count: int, advance: Callable[[int], None] = lambda amount: None) -> Iterator[Episodes]:
        parts = segments(self.task, count, self.horizon)
        if self.client is None:
            for segment in parts:
                yield from rollouts(self.task, self.rule, segment, self.horizon, self.sequence, advance)
            return
        for episodes in cluster.in_order(
            self.client, partial(_play, self.task, self.rule, self.horizon, self.sequence), parts
        ):
            yield episodes
            advance(episodes.n_episodes)

    def collect(
        self,
        count: int,
        path: PathLike | None = None,
        advance: Callable[[int], None] = lambda amount: None,
        keep_on_interrupt: bool = False,
    ) -> Dataset:
        with ExitStack() as stack:
            store = _Store(None if path is None else stack.enter_context(writer(path, self.task.spaces)), self.sequence)
            try:
                for episodes in self.episodes(count, advance):
                    with held_back():  # So that no column is left longer than another.
                        store.add(episodes)
                    if store.writer is not None:
                        store.writer.check()
            except KeyboardInterrupt:
                if not (keep_on_interrupt and store.count):
                    raise
            header = self._header(store)
            if store.writer is not None:
                store.flush(store.writer)
                store.writer.finish(header)
        if store.held is None and path is not None:
            return Dataset(header, open_dataset(path)._parts)
        return Dataset(header, [concatenate(store.held or [])])

    def _header(self, store: _Store) -> Header:
        task, reward_range = self.task, self.task.reward_range
        # Our environments declare the range of the mean rewards, which noise may exceed.
        if reward_range is None or not isinstance(task.core, Simulator):
            reward_range = widened(reward_range, store.low, store.high)
        metadata = {
            "env_id": task.name,
            "env_arguments": task.arguments,
            "env_remakeable": task.remakeable,
            "behavior_policy": describe(self.policy),
            "seed": self.sequence.entropy,
        }
        horizon = self.horizon or store.longest
        return Header(task.spaces, horizon, self.horizon is not None, reward_range, task.features, metadata)
