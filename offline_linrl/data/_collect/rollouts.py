"""Running a rule in an environment: one at a time, a vector of them, or a model in batches."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from offline_linrl.data._collect.lockstep import ModelBatch, VectorBatch, in_lockstep
from offline_linrl.data._collect.playing import one_by_one
from offline_linrl.data._episodes import Episodes
from offline_linrl.envs._task import Task
from offline_linrl.policies._rules import Rule

_BATCH_STEPS = 2**18
_SEGMENT_EPISODES = 1000


class Segment(NamedTuple):
    """A run of episodes that has a seed of its own, and so can be played anywhere."""

    number: int
    episodes: int


def segments(task: Task, episodes: int, horizon: int | None) -> list[Segment]:
    size = max(1, _BATCH_STEPS // horizon) if task.batchable and horizon else _SEGMENT_EPISODES
    return [Segment(number, min(size, episodes - done)) for number, done in enumerate(range(0, episodes, size))]


def rollouts(
    task: Task,
    rule: Rule,
    segment: Segment,
    horizon: int | None,
    seed: np.random.SeedSequence,
    advance: Callable[[int], None] = lambda amount: None,
) -> Iterator[Episodes]:
    """Yield a segment's episodes, some at a time, and tell `advance` of each as it ends.

    On Ctrl-C, the finished episodes are yielded before the interrupt is passed on.
    """
    chunks = _chunks(task, rule, segment, horizon, seed, advance)
    while True:
        with task.declarations.watched():  # Not across a yield, or an error there would leave the taps in place.
            chunk = next(chunks, None)
        if chunk is None:
            return
        yield chunk


def _chunks(
    task: Task,
    rule: Rule,
    segment: Segment,
    horizon: int | None,
    seed: np.random.SeedSequence,
    advance: Callable[[int], None],
) -> Iterator[Episodes]:
    number, episodes = segment
    segment_seed = np.random.SeedSequence(seed.entropy, spawn_key=(number,) if number else ())
    env_seed, policy_seed = (int(value) for value in segment_seed.generate_state(2))
    rng = np.random.default_rng(policy_seed)
    if task.batchable and horizon is not None:
        size = episodes
        batch: ModelBatch | VectorBatch = ModelBatch(task, env_seed)
    elif task.vector:
        size = task.env.num_envs
        batch = VectorBatch(task, env_seed)
    else:
        yield from one_by_one(task, rule, episodes, horizon, env_seed, rng, advance)
        return
    for done in range(0, episodes, size):
        yield in_lockstep(batch, rule, min(size, episodes - done), horizon, rng)
        advance(min(size, episodes - done))
