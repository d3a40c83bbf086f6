"""An environment's features and behavior policy are kept behind a wrapper just where they are still right."""

import warnings
from contextlib import contextmanager

import gymnasium as gym
import numpy as np
import pettingzoo
import pytest
from gymnasium import wrappers
from gymnasium.spaces import Box, Discrete
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv
from pettingzoo.utils import BaseParallelWrapper, BaseWrapper

import offline_linrl as ol
from tests.helpers import assert_same_data, make


def above(x):
    return int(x[0] > 15)


class Threshold(gym.Env):
    """Say whether x is above 15. The features are exact, and the behavior policy earns the best return, 4."""

    observation_space, action_space, horizon = Box(10, 20, (1,), np.float64), Discrete(2), 4
    features = ol.features.FromFunction(lambda x, a: np.eye(4)[2 * above(x) + a], 4)
    behavior_policy = staticmethod(above)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.steps = self.np_random.uniform(10, 20, 1), 0
        return self.x.copy(), {}

    def step(self, action):
        reward = float(action == above(self.x))
        self.x, self.steps = self.np_random.uniform(10, 20, 1), self.steps + 1
        return self.x.copy(), reward, False, self.steps == 4, {}


class Squeeze(gym.Wrapper):
    def reset(self, **arguments):
        x, info = self.env.reset(**arguments)
        return 5 + x / 2, info

    def step(self, action):
        x, *rest = self.env.step(action)
        return 5 + x / 2, *rest


class RarelyInPlace(gym.Wrapper):
    def step(self, action):
        x, *rest = self.env.step(action)
        x[x > 19.9] = 10
        return x, *rest


class Flip(gym.Wrapper):
    def step(self, action):
        return self.env.step(action=1 - action)


class Twice(gym.Wrapper):
    def step(self, action):
        self.env.step(action)
        return self.env.step(action)


@contextmanager
def quiet():
    with warnings.catch_warnings():
        warnings.simplefilter("error", ol.OfflineLinRLWarning)
        yield


VECTORS = {
    "alone": lambda make: make(),
    "sync": lambda make: SyncVectorEnv([make] * 2),
    "async": lambda make: AsyncVectorEnv([make] * 2),
}


@pytest.mark.parametrize("vector", VECTORS)
@pytest.mark.parametrize(
    ("wrapper", "what"),
    [(Squeeze, "observations"), (RarelyInPlace, "observations"), (Flip, "actions"), (Twice, "actions")],
)
def test_a_plain_wrapper_that_changes_things_is_named(wrapper, what, vector):
    env = VECTORS[vector](lambda: wrapper(Threshold()))
    with pytest.warns(ol.OfflineLinRLWarning) as heard:
        log = ol.collect(env, 300, seed=0)
    features, behavior = (str(warning.message) for warning in heard)
    assert f"{wrapper.__name__} changes the {what}" in features
    assert "with_features" in features
    assert "pass policy=" in behavior
    assert (log.features, log.metadata["behavior_policy"]) == (None, "Uniform()")
    assert_same_data(log, ol.collect(env, 300, policy=ol.policies.Uniform(), seed=0))
    env.close()


def test_the_agent_then_learns_as_behind_an_observation_wrapper():
    env = Squeeze(Threshold())
    assert ol.evaluate(ol.AdaptivePEVI(seed=0).fit(ol.collect(env, 300, seed=0)), env, 100, seed=1).mean > 3.9
    assert "step" not in vars(env) | vars(env.env)


@pytest.mark.parametrize("vector", VECTORS)
@pytest.mark.parametrize(
    "wrap",
    [
        gym.Wrapper,
        wrappers.FlattenObservation,
        wrappers.NormalizeReward,
        lambda env: wrappers.DtypeObservation(env, np.float32),
        lambda env: wrappers.TransformObservation(env, np.copy, Box(0, 100, (1,), np.float64)),
        lambda env: wrappers.TransformAction(env, int, None),
    ],
)
def test_a_wrapper_that_changes_neither_keeps_both(wrap, vector):
    env = VECTORS[vector](lambda: wrap(Threshold()))
    with quiet():
        log = ol.collect(env, 20, seed=0)
    env.close()
    assert log.features is Threshold.features
    np.testing.assert_array_equal(log.actions, log.observations[:, 0] > 15)


def test_a_behavior_policy_that_reads_nothing_survives_other_observations():
    with pytest.warns(ol.OfflineLinRLWarning, match="FlattenObservation changes the obs.*behavior policy is kept"):
        log = ol.collect(wrappers.FlattenObservation(make("TwoState")), 100, seed=0)
    assert log.features is None
    assert np.mean(log.actions == 0) == pytest.approx(0.5, abs=0.03)


def test_the_remedy_works():
    features = ol.features.FromFunction(lambda x, a: np.eye(4)[2 * (x[0] > 12.5) + a])
    with quiet():
        log = ol.collect(ol.envs.with_features(Squeeze(Threshold()), features), 5, policy=lambda x: 0, seed=0)
    assert log.features is features


def test_vector_wrappers_and_each_copy_are_watched():
    for env, name in [
        (wrappers.vector.TransformObservation(SyncVectorEnv([Threshold] * 2), np.sqrt), "TransformObservation"),
        (SyncVectorEnv([Threshold, lambda: Flip(Threshold())]), "Flip"),
    ]:
        with pytest.warns(ol.OfflineLinRLWarning, match=f"The wrapper {name} changes"):
            assert ol.collect(env, 4, seed=0).features is None
    with quiet():
        assert ol.collect(wrappers.vector.NormalizeReward(SyncVectorEnv([Threshold] * 2)), 4).features is not None


def test_the_wrappers_of_games_are_watched():
    class Shift(BaseParallelWrapper):
        def step(self, actions):
            return self.env.step({name: (action + 1) % 4 for name, action in actions.items()})

    class Mirror(BaseWrapper):
        def observe(self, agent):
            seen = self.env.observe(agent)
            return seen | {"observation": seen["observation"][::-1]}

    board = ol.envs.with_features(pettingzoo.make("aec", "classic/tictactoe_v3"), ol.features.Linear())
    for env, message in [(Shift(make("RandomLinearGame")), "Shift changes the act"), (Mirror(board), "Mirror changes")]:
        with pytest.warns(ol.OfflineLinRLWarning, match=message):
            assert ol.collect(env, 5, seed=0).features is None
    for env in (BaseParallelWrapper(make("RandomLinearGame")), BaseWrapper(board)):
        with quiet():
            assert ol.collect(env, 5, seed=0).features is not None
