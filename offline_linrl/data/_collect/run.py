"""Collecting a dataset."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from offline_linrl import policies
from offline_linrl._display.progress import progress
from offline_linrl._spaces import Spaces
from offline_linrl._util import PathLike, checks, warn
from offline_linrl._util.signals import held_back
from offline_linrl.data._collect.games import SealedMovesError, check_order, game_facts
from offline_linrl.data._collect.rollouts import rollouts, segments
from offline_linrl.data._compact import packed
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._episodes import Episodes, concatenate, episode_ids
from offline_linrl.data._formats.registry import open_dataset
from offline_linrl.data._header import Header, widened
from offline_linrl.data._history import signals_of, with_summaries
from offline_linrl.data._storage.episodes import Writer, writer
from offline_linrl.envs._declarations import BehaviorDroppedError
from offline_linrl.envs._game_task import GameTask, as_task
from offline_linrl.envs._reward_sums import RewardSums
from offline_linrl.envs._rounds import ObservationsDifferError
from offline_linrl.envs._simulator import Simulator
from offline_linrl.policies._binding import describe, players_of, warn_of_other_spaces
from offline_linrl.policies._recalling import bind_to_play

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
    history: bool = False,
) -> Dataset:
    """Play episodes and return them. Ctrl-C stops early, with a warning, and keeps the finished episodes.

    Parameters
    ----------
    env
        A Gymnasium environment, or a vector of them; or a two-player PettingZoo environment whose rewards sum to a
        constant over a game. In an AEC environment a step is one move, or both players' if the moves are sealed.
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
        A `dask.distributed.Client` whose workers are to play, each on a copy of the environment and the policy as
        they stand.
    history
        Add summaries of each episode's earlier actions, rewards and observations to what is stored. The policy still
        sees the environment's own observations.

    Examples
    --------
    >>> import offline_linrl as ol
    >>> import gymnasium as gym
    >>> ol.collect(gym.make("offline_linrl/TwoState-v0"), 100, seed=0)
    Dataset(100 episodes, 2,000 steps, horizon 20)
    """
    run = Run(env, policy, horizon, seed, maximizer, client)
    history = checks.flag("history", history)
    with progress("Collecting", checks.integer("episodes", episodes)) as advance:
        dataset = run.attempt(lambda: run.collect(episodes, path, advance, keep_on_interrupt=True, history=history))
    if dataset.n_episodes < episodes:
        warn(f"Interrupted: kept the {dataset.n_episodes:,} finished episodes of {episodes:,}.")
    dataset._warn_if_unrewarded()
    return dataset


class _Store:
    """Takes episodes as they come: names them, notes their extremes, and writes or holds them."""

    def __init__(self, writer: Writer | None, seed: np.random.SeedSequence, horizon: int | None) -> None:
        self.writer = writer
        self.horizon = horizon
        self.origin = [seed.generate_state(4)]  # What the episodes' ids are made from.
        self.held: list[Episodes] | None = []
        self.unwritten: list[Episodes] = []
        self.count = self.longest = self.nbytes = self.written_bytes = 0
        self.ended_early = 0  # The episodes that were truncated before the horizon.
        self.low, self.high = np.inf, -np.inf

    def add(self, episodes: Episodes) -> None:
        if not self.count:  # With its first episode, a seed tells this run from one of another policy.
            self.first = episodes
            self.origin += [episodes.actions[: episodes.offsets[1]], episodes.states[: episodes.offsets[1]]]
        episodes = replace(episodes, ids=episode_ids(self.count, episodes.n_episodes, *self.origin))
        self.count += episodes.n_episodes
        self.ended_early += int(np.count_nonzero(~episodes.terminated & (episodes.lengths != self.horizon)))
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
        self.unwritten = []
        self.written_bytes = self.nbytes


class NoisyBehavior(NamedTuple):
    """As a policy: the environment's behavior policy, or with chance `epsilon` a uniform action."""

    epsilon: float


class Run:
    """A policy in an environment, ready to play."""

    def __init__(
        self, env: Any, policy: Any, horizon: int | None, seed: int | None, maximizer: Any = None, client: Any = None
    ) -> None:
        self.task = as_task(env, maximizer, players_of(policy))
        self.given_policy = policy
        self.given_horizon = horizon
        self.client = client
        self.task.declarations.wants_behavior = policy is None or isinstance(policy, NoisyBehavior)
        self.task.declarations.wants_features = False
        self._prepare()
        self.sequence = np.random.SeedSequence(checks.seed(seed))
        warn_of_other_spaces(policy, self.task.spaces)

    def _prepare(self) -> None:
        """Start afresh, from all that is known of the task by now."""
        task = self.task
        self.policy = self.given_policy
        if task.declarations.wants_behavior:
            self.policy = policies.Uniform() if task.behavior_policy is None else task.behavior_policy
        if isinstance(self.given_policy, NoisyBehavior):
            self.policy = policies.EpsilonGreedy(self.policy, self.given_policy.epsilon)
        self.rule = bind_to_play(self.policy, task.spaces)
        self.horizon = task.horizon(self.given_horizon) or self.rule.horizon
        task.sums = RewardSums()

    def attempt(self, work: Callable[[], T]) -> T:
        """Do some playing. If that shows the environment to be other than it was taken for, start again."""
        while True:
            task: Any = self.task
            try:
                result = work()
            except ObservationsDifferError:
                self.task = task.seen_as(paired=True)
            except SealedMovesError:
                self.task = task.seen_as(turns=None)
            except BehaviorDroppedError as error:
                task.declarations.changes.update(error.args)  # It may have come from a worker.
            else:
                task.declarations.warn_of_losses()
                return result
            self._prepare()

    def episodes(self, count: int, advance: Callable[[int], None] = lambda amount: None) -> Iterator[Episodes]:
        parts = segments(self.task, count, self.horizon)
        if self.client is None:
            for segment in parts:
                yield from rollouts(self.task, self.rule, segment, self.horizon, self.sequence, advance)
            return
        from offline_linrl.data._collect.remote import played_on

        for episodes in played_on(self.client, self.task, self.rule, self.horizon, self.sequence, parts):
            yield episodes
            advance(episodes.n_episodes)

    def collect(
        self,
        count: int,
        path: PathLike | None = None,
        advance: Callable[[int], None] = lambda amount: None,
        keep_on_interrupt: bool = False,
        history: bool = False,
    ) -> Dataset:
        self.task.declarations.wants_features = not history  # They know nothing of a history.
        spaces = self.task.spaces.with_history(signals_of(self.task.spaces)) if history else self.task.spaces
        with ExitStack() as stack:
            output = None if path is None else stack.enter_context(writer(path, spaces))
            store = _Store(output, self.sequence, self.horizon)
            try:
                for episodes in self.episodes(count, advance):
                    with held_back():  # So that no column is left longer than another.
                        store.add(packed(spaces, with_summaries(episodes, spaces) if history else episodes))
                    if store.writer is not None:
                        store.writer.check()
            except KeyboardInterrupt:
                if not (keep_on_interrupt and store.count):
                    raise
            if isinstance(self.task, GameTask) and store.count == count:
                check_order(self.task, store.first, self.horizon)
            header = self._header(store, spaces)
            if store.writer is not None:
                store.flush(store.writer)
                store.writer.finish(header)
        if store.held is None and path is not None:
            return Dataset(header, open_dataset(path)._parts)
        return Dataset(header, [concatenate(store.held or [])])

    def _header(self, store: _Store, spaces: Spaces) -> Header:
        task = self.task
        reward_range = task.reward_range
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
        if isinstance(task, GameTask) and not task.batchable:
            metadata["game"] = game_facts(task, store.ended_early, store.count)
        horizon = self.horizon or store.longest
        features = None if spaces.history else task.features
        return Header(spaces, horizon, self.horizon is not None, reward_range, features, metadata)
