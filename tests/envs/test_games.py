"""What every game promises, and collecting from other people's games."""

import gymnasium as gym
import numpy as np
import pettingzoo
import pytest
from pettingzoo.test import parallel_api_test, parallel_seed_test
from pettingzoo.utils import BaseParallelWrapper

import offline_linrl as ol
from offline_linrl.envs import _soccer
from offline_linrl.envs._loading import make_env
from tests.helpers import ROOT, assert_same_data, make

NAMES = [key for key in pettingzoo.parallel_registry if key.startswith("offline_linrl/") and "/LinearGame" not in key]


@pytest.mark.parametrize("name", [*NAMES, str(ROOT / "envs" / "patrol.py")])
def test_contract(name):
    parallel_api_test(make_env(name, {}), num_cycles=50)
    parallel_seed_test(lambda: make_env(name, {}))
    env = make_env(name, {"render_mode": "ansi", "horizon": 6})
    env.reset(seed=0)
    assert isinstance(env.render(), str)
    assert isinstance(env.features, ol.features.FeatureMap)
    for sampled, episodes in ((env, 3000), (BaseParallelWrapper(env), 400)):
        played = ol.evaluate(None, sampled, episodes, seed=0, confidence=0.999, horizon=6)
        assert played.lower <= ol.exact_value(None, env) <= played.upper


@pytest.mark.parametrize("name", ["RandomLinearGame", "ContinuousLinearGame", "Soccer"])
def test_best_responses_attain_the_exploitability(name):
    env = make(name, horizon=5)
    agent = ol.LinPMVIADVPlus().fit(ol.collect(env, 300, seed=0))
    losses, value = ol.exploitability(agent, env), ol.nash_value(env)
    assert sum(losses.values()) == pytest.approx(ol.duality_gap(agent, env))
    for sign, player, other in ((-1, "player_0", "player_1"), (1, "player_1", "player_0")):
        response = ol.best_response(agent, env, other)
        assert ol.exact_value({player: agent.player(player), other: response}, env) == pytest.approx(
            value + sign * losses[player]
        )
        played = ol.evaluate(agent.player(player), env, 2000, opponent=response, seed=0, confidence=0.999)
        assert played.lower - 1e-9 <= value + sign * losses[player] <= played.upper + 1e-9


def test_soccer_rules():
    def run_west(start, opponent):
        return _soccer._outcome(_soccer.Position((start, opponent), ball=0), actions=(3, 4), order=(0, 1))

    assert run_west((1, 0), (3, 3))[1:] == (1, True)
    assert run_west((0, 0), (3, 3)) == (_soccer._NUMBER[((0, 0), (3, 3)), 0], 0, False)
    assert run_west((1, 2), (1, 1))[0] == _soccer._NUMBER[((1, 2), (1, 1)), 1]
    assert ol.nash_value(make("Soccer")) == pytest.approx(0, abs=1e-9)  # The start is symmetric.


class Duel(pettingzoo.ParallelEnv):
    """Unequal action counts, a mask in the info and one in the observation, and rewards that sum to 1."""

    def __init__(self, players=("left", "right"), leak=0.0):
        self.possible_agents, self.leak = list(players), leak

    def observation_space(self, agent):
        count = gym.spaces.Discrete(4)
        return count if agent == "left" else gym.spaces.Dict(observation=count, action_mask=gym.spaces.MultiBinary(3))

    def action_space(self, agent):
        return gym.spaces.Discrete(2 if agent == "left" else 3, start=0 if agent == "left" else 5)

    def observe(self):
        observations = {"left": self.t, "right": {"observation": self.t, "action_mask": np.array([1, 1, 0], np.int8)}}
        return observations, {"left": {"action_mask": np.array([1, self.t != 1])}, "right": {}}

    def reset(self, seed=None, options=None):
        self.agents, self.t = self.possible_agents, 0
        return self.observe()

    def step(self, actions):
        assert actions["right"] != 7
        assert (self.t, actions["left"]) != (1, 1)
        self.t += 1
        won, done = float(actions["left"] == actions["right"] - 5), dict.fromkeys(self.agents, self.t == 3)
        observations, infos = self.observe()
        return (
            observations,
            {"left": won, "right": 1 - won + self.leak * won},
            done,
            dict.fromkeys(done, False),
            infos,
        )


def test_a_game_with_masks_and_unequal_players(tmp_path):
    data = ol.collect(Duel(), 800, seed=0, path=tmp_path / "run.h5")
    assert_same_data(data, ol.load_dataset(tmp_path / "run.h5"))
    assert data.action_masks[:2].tolist() == [[1, 1, 1, 1, 0], [1, 0, 1, 1, 0]]
    agent = ol.LinPMVIADVPlus(radius=0).fit(data)
    assert agent.value_bounds(Duel().reset()[0], step=0) == pytest.approx((1, 1), abs=0.02)  # ½ + 0 + ½
    assert ol.evaluate(agent, Duel(), 300, seed=0).mean == pytest.approx(1, abs=0.15)
    assert ol.evaluate(agent.player("right"), Duel(), 300, opponent=lambda obs: 0, seed=0).mean == pytest.approx(
        1, abs=0.15
    )
    with pytest.raises(ol.InputError, match="both observations"):
        agent.player("left").act(0, step=0)


def test_observations_are_stored_once_where_equal():
    rps = pettingzoo.make("parallel", "classic/rps_v2", max_cycles=3)
    data = ol.collect(rps, 600, seed=0)
    assert (data.horizon, len(data.observation_space)) == (3, 2)
    np.testing.assert_array_equal(np.column_stack(data.next_observations), data.actions[:, ::-1])
    agent = ol.LinPMVIADVPlus(radius=0).fit(data)
    np.testing.assert_allclose(agent.strategies(rps.reset()[0], step=0), 1 / 3, atol=0.05)
    assert ol.collect(BaseParallelWrapper(make("RandomLinearGame")), 2).observations["state"].shape == (10,)


def test_a_function_plays_both_sides_or_one():
    env = make("RandomLinearGame")
    both = ol.collect(env, 3, policy=lambda observations: {name: obs["step"] % 2 for name, obs in observations.items()})
    assert both.actions[:2].tolist() == [[0, 0], [1, 1]]
    each = ol.collect(env, 3, policy={"player_0": lambda obs: 3, "player_1": ol.policies.Table([0.0, 1, 0, 0])})
    assert each.actions.tolist() == [[3, 1]] * 15


@pytest.mark.parametrize(
    ("maker", "message"),
    [
        (lambda: Duel(leak=0.1), "must sum to a constant"),
        (lambda: Duel("abc"), "two players, but Duel has 3"),
    ],
)
def test_games_that_are_not_supported_say_so(maker, message):
    with pytest.raises(ol.InputError, match=message):
        ol.collect(maker(), 30, seed=0)
