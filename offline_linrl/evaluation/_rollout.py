"""Evaluation by playing episodes."""

from dataclasses import replace
from typing import Any

import numpy as np

from offline_linrl import _checks
from offline_linrl._progress import progress
from offline_linrl.data._collect import Run
from offline_linrl.data._episodes import Episodes
from offline_linrl.envs._task import Task
from offline_linrl.evaluation._estimate import Estimate, mean_of


def evaluate(
    policy: Any,
    env: Any,
    episodes: int,
    *,
    seed: int | None = None,
    horizon: int | None = None,
    discount: float = 1.0,
    confidence: float = 0.95,
    mean_rewards: bool = False,
) -> Estimate:
    """The mean return of a policy over fresh episodes, with a t interval.

    Parameters
    ----------
    policy
        As for `collect`; None is the environment's behavior policy.
    mean_rewards
        Count each reward at its mean under the true model, as the paper does. This removes the rewards' own
        noise, and needs an environment whose model is known.
    """
    _checks.real("confidence", confidence, 0, 1, strict=True)
    _checks.real("discount", discount, 0, 1)
    run = Run(Task(env), policy, horizon, seed)
    if mean_rewards:
        run.task.known_model("mean_rewards")
    with progress("Evaluating", _checks.integer("episodes", episodes)) as advance:
        chunks = (
            _at_means(chunk, run.task) if mean_rewards else chunk for chunk in run.episodes(episodes, advance)
        )
        return mean_of(np.concatenate([chunk.returns(discount) for chunk in chunks]), confidence)


def _at_means(chunk: Episodes, task: Task) -> Episodes:
    model, codec = task.known_model("mean_rewards"), task.spaces.codec
    states = chunk.states if codec.n_states is None else codec.index(chunk.states)[:, None]
    rewards = np.empty(chunk.n_steps)
    for step in range(chunk.lengths.max()):
        running = np.flatnonzero(chunk.lengths > step)
        rows = chunk.offsets[running] + step
        rewards[rows] = model._means(step, states[rows + running], chunk.actions[rows])
    return replace(chunk, rewards=rewards)
