"""Control logs that break a learner's assumptions: noise with a memory, no noise, teachers that go by the clock."""

from collections.abc import Callable
from itertools import count

import gymnasium as gym
import numpy as np

from scripts.tasks.environments.control import (
    Control,
    Policy,
    Teacher,
    checkpoints,
    lander_heuristic,
    noisy,
    rule,
    swing_up,
    uniform,
)


def drifting(teacher: Teacher, level: float, memory: float = 0.85) -> Teacher:
    """The teacher with Ornstein-Uhlenbeck noise, whose standard deviation is `level` times half the actions' range."""

    def episode(env: gym.Env, rng: np.random.Generator) -> Policy:
        policy = teacher(env, rng)
        space = env.action_space
        noise = rng.normal(size=space.shape)

        def act(observation: np.ndarray) -> np.ndarray:
            noise[:] = rng.normal(memory * noise, np.sqrt(1 - memory**2))
            action = policy(observation) + level * noise * (space.high - space.low) / 2
            return action.clip(space.low, space.high).astype(space.dtype)

        return act

    return episode


def sticky(teacher: Teacher, chance: float) -> Teacher:
    """The teacher, but repeating its last action with this chance."""

    def episode(env: gym.Env, rng: np.random.Generator) -> Policy:
        policy = teacher(env, rng)
        action = None

        def act(observation: np.ndarray) -> int:
            nonlocal action
            if action is None or rng.random() >= chance:
                action = policy(observation)
            return action

        return act

    return episode


def by_the_clock(action_at: Callable[[int], np.ndarray]) -> Teacher:
    """A teacher that goes by the number of the step, and ignores the observation."""

    def episode(env: gym.Env, rng: np.random.Generator) -> Policy:
        steps = count()
        return lambda observation: action_at(next(steps))

    return episode


def reach(observation: np.ndarray) -> np.ndarray:
    """Pulls Reacher's fingertip toward its target, through the transposed Jacobian, with damping."""
    cosines, sines, _, velocities, offset = observation.reshape(5, 2)
    angles = np.cumsum(np.arctan2(sines, cosines))
    links = 0.1 * np.array([-np.sin(angles), np.cos(angles)]).T
    return -15 * np.array([links.sum(axis=0), links[1]]) @ offset - 0.03 * velocities


_WAVE = by_the_clock(lambda step: np.sin(step / 8 + np.array([0, 1.5])))
_BALANCE = rule(lambda x: np.array([2 * x[1] + 0.3 * x[3]]))
_SWING = rule(lambda x: 2 if x[4] < 0 else 0)
_ROCK = rule(lambda x: 2 if x[1] > 0 else 0)
AWKWARD = {
    "pusher-random": Control("Pusher-v5", "random", uniform, 50_000),
    "standup-random": Control("HumanoidStandup-v5", "random", uniform, 50_000),
    "walker-random": Control("Walker2d-v5", "random", uniform, 50_000),
    "walker-tiny": Control("Walker2d-v5", "medium", noisy(checkpoints([5]), 0.2), 3000),
    "pole-random": Control("InvertedPendulum-v5", "random", uniform, 10_000),
    "pole-drifting": Control("InvertedPendulum-v5", "drifting noise", drifting(_BALANCE, 0.1), 20_000),
    "reacher-rule": Control("Reacher-v5", "noisy rule", noisy(rule(reach), 0.1), 20_000),
    "swimmer-wave": Control("Swimmer-v5", "a wave by the clock", noisy(_WAVE, 0.3), 50_000),
    "hopper-drifting": Control("Hopper-v5", "drifting noise", drifting(checkpoints([4]), 0.15), 60_000),
    "lander-sticky": Control("LunarLander-v3", "sticky actions", sticky(noisy(lander_heuristic, 0.1), 0.6), 40_000),
    "lander-pure": Control("LunarLander-v3", "no noise", noisy(lander_heuristic, 0), 30_000),
    "lander-drifting": Control("LunarLanderContinuous-v3", "drifting noise", drifting(lander_heuristic, 0.4), 40_000),
    "car-mixed": Control("MountainCar-v0", "mixed", noisy(_ROCK, 0.1, 0.5, 1), 30_000),
    "acrobot-other": Control("Acrobot-v1", "another rule", noisy(_SWING, 0.4), 30_000),
    "pendulum-drifting": Control("Pendulum-v1", "drifting noise", drifting(rule(swing_up), 0.6), 20_000),
}
