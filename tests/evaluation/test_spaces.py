"""An agent that plays in other spaces than it learned on is told so."""

import warnings

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from gymnasium import wrappers
from gymnasium.spaces import Box

import offline_linrl as ol
from tests.helpers import make


class Dose(gym.Env):
    observation_space, action_space, horizon = Box(0, 1, (1,), np.float64), Box(0, 10, (1,), np.float64), 1

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.np_random.random(1), {}

    def step(self, action):
        return self.np_random.random(1), 1 - abs(float(action[0]) - 7) / 10, True, False, {}


def heard(policy, env):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ol.OfflineLinRLWarning)
        ol.evaluate(policy, env, 2, seed=0)
    return " ".join(str(warning.message) for warning in caught if warning.category is ol.OfflineLinRLWarning)


def test_rescaled_amounts_and_observations(tmp_path):
    scaled = wrappers.RescaleAction(Dose(), np.float64(-1), np.float64(1))
    ol.AdaptivePEVI(seed=0).fit(ol.collect(scaled, 100, seed=0)).save(tmp_path / "agent.h5")
    agent = ol.load_agent(tmp_path / "agent.h5")
    expected = "the actions were Box(-1.0, 1.0, (1,), float64), and here are Box(0.0, 10.0, (1,), float64)"
    assert expected in heard(agent, Dose())
    assert expected in heard(ol.policies.EpsilonGreedy(agent), Dose())
    assert "the observations were Box(0.0, 1.0" in heard(agent, wrappers.RescaleObservation(scaled, -1.0, 1.0))
    assert not heard(agent, scaled)
    assert not heard(agent, wrappers.DtypeObservation(scaled, np.float32))


def test_more_states_or_actions_but_not_another_horizon():
    agent = ol.AdaptivePEVI(pool_steps=True).fit(ol.collect(make("RandomLinear", n_states=20), 50, seed=0))
    assert "were Discrete(20), and here are Discrete(10)" in heard(agent, make("RandomLinear", n_states=10))
    assert "were Discrete(5), and here are Discrete(6)" in heard(agent, make("RandomLinear", n_actions=6))
    assert not heard(agent, make("RandomLinear", horizon=4))
    rival = ol.AdaptivePMVI().fit(ol.collect(make("RandomLinearGame"), 50, seed=0)).player("player_0")
    with pytest.warns(ol.OfflineLinRLWarning, match=r"Discrete\(10\), and here are Discrete\(5\)"):
        ol.evaluate(rival, make("RandomLinearGame", n_states=5), 2, opponent=ol.policies.Uniform())


@pytest.mark.parametrize(("low", "high", "warned"), [(1, 9, False), (-1, 1, True)])
def test_a_logs_amounts_need_only_lie_within_the_environments(low, high, warned):
    x, amounts = np.random.default_rng(0).uniform([0, low], [1, high], (100, 2)).T
    log = ol.read_log(pd.DataFrame({"x": x, "action": amounts, "reward": x}), horizon=1, continuous=True)
    agent = ol.BehaviorCloning().fit(log)
    assert ("the actions were" in heard(agent, Dose())) == warned
