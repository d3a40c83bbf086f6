"""Evaluation by playing episodes."""

from dataclasses import replace
from typing import Any

import numpy as np

from offline_linrl._display.progress import progress
from offline_linrl._util import Array, InputError, checks
from offline_linrl.agents import GameAgent, Player
from offline_linrl.data._collect.run import Run
from offline_linrl.data._episodes import Episodes
from offline_linrl.envs._game_task import as_task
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
    opponent: Any = None,
) -> Estimate:
    """The mean return of a policy over fresh episodes, with a t interval.

    Parameters
    ----------
    policy
        As for `collect`; None is the environment's behavior policy.
    mean_rewards
        Count each reward at its mean under the true model, as the paper does. This removes the rewards' own
        noise, and needs an environment whose model is known.
    opponent
        In a game, the policy to play against `agent.player(name)`. A whole game agent plays itself. Either
        way, the return is the maximiser's.

    Examples
    --------
    >>> import offline_linrl as ol
    >>> import gymnasium as gym
    >>> ol.evaluate(lambda obs: 0, gym.make("MountainCar-v0"), 3, seed=0).mean
    -200.0
    """
    checks.real("confidence", confidence, 0, 1, strict=True)
    checks.real("discount", discount, 0, 1)
    run = Run(env, policy if opponent is None else against(policy, opponent, env), horizon, seed)
    if mean_rewards:
        run.task.known_model("mean_rewards")
    with progress("Evaluating", checks.integer("episodes", episodes)) as advance:

        def returns() -> Array:
            chunks = run.episodes(episodes, advance)
            if mean_rewards:
                chunks = (_with_mean_rewards(chunk, run.task) for chunk in chunks)
            return np.concatenate([chunk.returns(discount) for chunk in chunks])

        return mean_of(run.attempt(returns), confidence)


def against(player: Any, opponent: Any, env: Any) -> dict[Any, Any]:
    """A policy for each side of a game, from one player and its opponent."""
    spaces = as_task(env).spaces
    if not spaces.game or not isinstance(player, Player):
        raise InputError(
            "opponent= needs a game and one side of it, such as agent.player(name), but the policy is "
            f"{checks.show(player)}. Or pass a dict with a policy for each player."
        )
    names = spaces.players.names
    side = player._side
    if isinstance(opponent, GameAgent) and opponent._own_spaces().game:
        opponent = Player(opponent, 1 - side)
    return {names[side]: player, names[1 - side]: opponent}


def _with_mean_rewards(chunk: Episodes, task: Task) -> Episodes:
    model = task.known_model("mean_rewards")
    codec = task.spaces.codec
    states = chunk.states if codec.n_states is None else codec.index(chunk.states)[:, None]
    rewards = np.empty(chunk.n_steps)
    for step in range(chunk.lengths.max()):
        running = np.flatnonzero(chunk.lengths > step)
        rows = chunk.offsets[running] + step
        rewards[rows] = task.reward_sign * model._means(step, states[rows + running], chunk.actions[rows])
    return replace(chunk, rewards=rewards)
