"""Games with turns, from environments and from logs. In Nim, whoever leaves a multiple of three stones wins."""

import gymnasium as gym
import numpy as np
import pandas as pd
import pettingzoo
import pytest
from pettingzoo.utils.conversions import turn_based_aec_to_parallel

import offline_linrl as ol


class Nim(pettingzoo.AECEnv):
    metadata = {"name": "nim"}  # noqa: RUF012
    possible_agents = ["ann", "bob"]  # noqa: RUF012

    def observation_space(self, agent):
        return gym.spaces.Discrete(9)

    def action_space(self, agent):
        return gym.spaces.Discrete(2, start=1)

    def observe(self, agent):
        return self.stones

    def reset(self, seed=None, options=None):
        self.rng = self.rng if seed is None else np.random.default_rng(seed)
        self.agents, self.agent_selection = list(self.possible_agents), "ann"
        self._show(int(self.rng.integers(6, 9)), 0)

    def step(self, action):
        won = (action >= self.stones) * (1 if self.agent_selection == "ann" else -1)
        self.agent_selection = "bob" if self.agent_selection == "ann" else "ann"
        self._show(max(self.stones - action, 0), won)

    def _show(self, stones, won):
        self.stones, self.rewards = stones, {"ann": won, "bob": -won}
        self.terminations, self.truncations = dict.fromkeys(self.agents, not stones), dict.fromkeys(self.agents, False)
        self.infos = {name: {"action_mask": np.array([1, stones > 1])} for name in self.agents}


DATA = ol.collect(Nim(), 1500, seed=0)


def table(movers_rewards=False):
    seen = DATA.observations
    rewards = np.abs(DATA.rewards) if movers_rewards else DATA.rewards
    episode = np.repeat(np.arange(DATA.n_episodes), DATA.lengths)
    return pd.DataFrame(
        {
            "episode": episode,
            "player": seen["player"],
            "stones": seen["observation"],
            "action": DATA.actions,
            "reward": rewards,
        }
    )


@pytest.mark.parametrize("agent", [ol.AdaptivePMVI(), ol.PMVI(radius=0.1), ol.LinPMVIADVPlus(radius=0.1)], ids=repr)
def test_both_sides_learn_to_win(agent, tmp_path):
    agent.fit(DATA).save(tmp_path / "agent.h5")
    for fitted in (agent, ol.load_agent(tmp_path / "agent.h5")):
        assert [fitted.player("ann").act(stones, step=0) for stones in (7, 8)] == [1, 2]
        assert [fitted.player("bob").act(stones, step=1) for stones in (4, 5, 7)] == [1, 2, 1]
    assert agent.act({"bob": 5}, step=1) == {"bob": 2}
    assert agent.player("bob").act(2, step=3, mask=[1, 0]) == 1
    assert agent.act_batch([{"ann": 7}, {"ann": 8}], step=0)["ann"].tolist() == [1, 2]
    assert agent.value_bounds({"ann": 6}, step=0)[1] < -0.8
    assert ol.evaluate(agent, Nim(), 600, seed=0).mean == pytest.approx(1 / 3, abs=0.12)


def test_a_lost_position_is_played_for_the_logged_opponents_mistakes():
    bob = ol.AdaptivePMVI().fit(DATA).player("bob")
    assert ol.evaluate(bob, Nim(), 200, opponent=lambda stones: 1, seed=0).mean == -1


def test_a_dataset_keeps_its_turns(tmp_path):
    DATA.save(tmp_path / "nim.h5")
    ol.export_dataset(ol.load_dataset(tmp_path / "nim.h5"), tmp_path / "nim.csv")
    again = ol.read_log(tmp_path / "nim.csv")
    assert again.players == ("ann", "bob")
    for name in ("actions", "rewards", "action_masks", "behavior_probabilities"):
        np.testing.assert_array_equal(getattr(again, name), getattr(DATA, name))
    assert ol.coverage(DATA).actions == [("ann", 1), ("ann", 2), ("bob", 1), ("bob", 2)]
    np.testing.assert_allclose(ol.BehaviorCloning().fit(DATA).player("bob").action_probabilities(5), 0.5, atol=0.06)


@pytest.mark.parametrize("options", [{}, {"player": "player"}, {"observations": ["stones"]}])
@pytest.mark.parametrize("movers_rewards", [False, True])
def test_a_log_with_a_player_column_is_a_game(movers_rewards, options):
    data = ol.read_log(table(movers_rewards), **options)
    assert (data.players, data.maximizer) == (("ann", "bob"), "ann")
    np.testing.assert_array_equal(data.rewards, DATA.rewards)
    agent = ol.AdaptivePMVI().fit(data)
    assert agent.player("bob").act({"stones": 5}, step=1) == agent.player("bob").act(5, step=1) == 2
    advice = agent.recommend(pd.DataFrame({"player": ["ann", "bob"], "stones": [7, 5], "step": [0, 1]}))
    np.testing.assert_allclose(advice[["ann_1", "ann_2", "bob_1", "bob_2"]], [[1, 0, 0, 0], [0, 0, 0, 1]], atol=0.01)


def test_whose_rewards_they_are():
    frame = table()
    data = ol.read_log(frame.assign(reward=-frame.reward), reward_for="bob")
    assert data.maximizer == "bob"
    assert ol.AdaptivePMVI().fit(data).player("ann").act({"stones": 8}, step=0) == 2
    assert "taken to be those of 'ann'" in str(ol.improve(frame.assign(reward=-frame.reward)))
    with pytest.raises(ol.InputError, match="two players, but column 'player' has 3"):
        ol.read_log(frame.assign(player=np.arange(len(frame)) % 3))


def test_the_verdict_is_about_one_side(tmp_path):
    result = ol.improve(DATA, side="bob")
    assert result.improves
    assert result.earns_more
    assert result.estimate.cost
    assert result.estimate.lower <= 1 / 3 <= result.estimate.upper
    result.save_report(tmp_path / "report.html")
    perfect = ol.collect(Nim(), 1000, policy=lambda stones: stones % 3 or 1, seed=0)
    assert not ol.improve(perfect).improves


def test_pettingzoos_own_games():
    env = pettingzoo.make("aec", "classic/tictactoe_v3")
    data = ol.collect(env, 30, seed=0)
    assert data.action_masks[
        np.arange(data.n_steps), data.actions + 9 * (data.observations["player"] == "player_2")
    ].all()
    np.testing.assert_array_equal(ol.collect(turn_based_aec_to_parallel(env), 30, seed=0).actions, data.actions)
    assert ol.evaluate(ol.AdaptivePMVI().fit(data), env, 5, seed=0).episodes == 5
    with pytest.raises(ol.InputError, match="illegal move"):
        ol.collect(env, 1, policy=lambda observation: 0)
    assert ol.collect(pettingzoo.make("aec", "classic/rps_v2"), 2).actions.shape == (30, 2)


def test_logs_in_which_another_player_opens_are_not_mixed_up():
    frame = table()
    first, second = ol.read_log(frame), ol.read_log(frame.replace({"ann": "bob", "bob": "ann"}))
    with pytest.raises(ol.InputError, match="must share"):
        first + second
    with pytest.raises(ol.InputError, match="was made for"):
        ol.estimate_value(ol.AdaptivePMVI().fit(first), second)
