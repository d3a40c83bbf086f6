"""Adaptive agents, cloning and verdicts in games whose players choose together."""

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax

import offline_linrl as ol
from offline_linrl.solvers._matrix_games import anchored_strategies
from scripts.tasks.games.tabular import RPS, environment, log, matrix
from tests.helpers import at, columns_of, make

START = at(0, 0)


def played(env, first, second, episodes=2000, seed=0):
    return ol.collect(
        env, episodes, policy={"player_0": ol.policies.Table(first), "player_1": ol.policies.Table(second)}, seed=seed
    )


@given(st.integers(0, 10**6), st.integers(1, 6), st.integers(1, 6), st.sampled_from([0.01, 0.3, 5.0]))
def test_an_anchored_game_meets_its_conditions(seed, a, b, price):
    rng, legal = np.random.default_rng(seed), np.ones((1, a + b), bool)
    game, anchor = rng.normal(size=(1, a, b)), rng.dirichlet(np.full(a, 3.0), 1)
    plain = anchored_strategies(game, anchor, np.zeros(1), np.zeros(1), legal)[0]
    assert (plain @ game[0]).min() == pytest.approx(ol.solve_matrix_games(game)[0][0], abs=1e-6)
    p = anchored_strategies(game, anchor, np.array([price]), np.array([0.5]), legal)[0]
    np.testing.assert_allclose(p, softmax(np.log(anchor[0]) + game[0] @ softmax(-p @ game[0] / 0.5) / price), atol=1e-4)


@pytest.mark.parametrize("skilled", [True, False])
@pytest.mark.parametrize("name", ["Blotto", "Oshi-Zumo"])
def test_never_much_easier_to_exploit_than_the_log(name, skilled):
    def gaps(episodes):
        data = log(name, skilled, episodes, 3)
        return [ol.duality_gap(kind().fit(data), environment(name)) for kind in (ol.AdaptivePMVI, ol.BehaviorCloning)]

    (thin, thin_clone), (ample, ample_clone) = gaps(200), gaps(20_000)
    assert thin <= thin_clone + 0.05
    assert ample < 0.06 < ample_clone


def test_cloning_mixes_as_each_player_did(tmp_path):
    agent = ol.BehaviorCloning().fit(played(matrix(RPS), [0.6, 0.3, 0.1], [0.2, 0.2, 0.6], 20_000))
    agent.save(tmp_path / "agent.h5")
    for candidate in (agent, ol.load_agent(tmp_path / "agent.h5")):
        np.testing.assert_allclose(candidate.strategies(START), [[0.6, 0.3, 0.1], [0.2, 0.2, 0.6]], atol=0.015)
        assert candidate.act(START).keys() == {"player_0", "player_1"}
    with pytest.raises(ol.InputError, match="ignores rewards"):
        agent.value_bounds(START)


def test_cloning_follows_a_strategy_that_changes_with_the_step():
    env = make("RandomLinearGame", n_states=2, n_actions=2, horizon=2)
    table = [[[0.9, 0.1]] * 2, [[0.2, 0.8]] * 2]
    agent = ol.BehaviorCloning().fit(played(env, table, [0.5, 0.5], 5000))
    np.testing.assert_allclose([agent.strategies(at(0, step))[0][0] for step in (0, 1)], [0.9, 0.2], atol=0.03)


def test_learned_features(tmp_path):
    rng, n = np.random.default_rng(0), 4000
    x, actions = rng.normal(size=(n, 3)), rng.integers(2, size=(n, 2))
    rewards = (
        (2 * actions[:, 0] - 1) * np.tanh(2 * x[:, 0])
        + (2 * actions[:, 1] - 1) * np.tanh(2 * x[:, 1])
        + rng.normal(size=n)
    )
    ends = {"terminations": np.ones(n), "truncations": np.zeros(n)}
    data = ol.Dataset.from_arrays(observations=x, next_observations=x, actions=actions, rewards=rewards, **ends)
    agent = ol.AdaptivePMVI().fit(data)
    agent.save(tmp_path / "agent.h5")
    assert agent.chosen_["features"] == "Learned"
    for candidate in (agent, ol.load_agent(tmp_path / "agent.h5")):
        np.testing.assert_allclose(candidate.strategies([1.0, 1.0, 0.0]), [[0, 1], [1, 0]], atol=0.02)
    result = ol.improve(data)
    assert result.earns_more
    assert not result.improves
    assert "a better reply may have been missed" in str(result)


@pytest.mark.parametrize("side", ["player_0", "player_1"])
def test_both_questions_and_the_exploiter(side):
    env, sign = matrix(RPS), 1 if side == "player_0" else -1
    strategy, opposing = [0.6, 0.2, 0.2], [0.2, 0.6, 0.2]  # Rock loses to paper: −0.16 a game, and −0.4 at worst.
    result = ol.improve(played(env, *[strategy, opposing][::sign], 4000), side=side)
    assert result.improves
    assert result.harder_to_exploit
    assert result.earns_more
    assert result.verdict.startswith(f"Better than the logged strategy of {side!r}")
    truths = [(result.gain, 0.4), (result.earns_more.gain, 0.16), (result.exploiter_earns_more.gain, 0.56)]
    assert all(found.mean == pytest.approx(truth, abs=0.08) for found, truth in truths)
    assert result.exploiter.player(side).action_probabilities(START)[2] > 0.95
    assert result.exploiter_risk.mean == pytest.approx(-sign, abs=0.1)


def test_nothing_beats_an_equilibrium():
    results = [ol.improve(played(matrix(RPS), *[np.ones(3) / 3] * 2, 500, seed)) for seed in range(10)]
    assert not any(result.improves for result in results)
    assert sum(result.earns_more.shown for result in results) <= 1


def test_players_who_chose_together_get_no_verdict():
    env, most = matrix(RPS), 0.1 + 0.7 * np.eye(3)
    result = ol.improve(played(env, most[0], most[0]) + played(env, most[2], most[1], seed=1))
    assert not any([result.improves, result.earns_more, result.exploiter_earns_more])
    assert "go together" in str(result)


def test_soccer_knows_that_a_goal_ends_the_game():
    env = make("Soccer")
    agent = ol.AdaptivePMVI().fit(ol.collect(env, 200, seed=0))
    found = ol.estimate_value(agent, ol.collect(env, 200, seed=1))
    assert -1 <= found.lower < found.upper <= 1
    assert -1 <= min(bounds := agent.value_bounds(env.reset(seed=0)[0])) <= max(bounds) <= 1
    assert [len(policy.action_probabilities(0)) for policy in env.behavior_policy.values()] == [5, 5]


def test_players_of_a_multidiscrete_space():
    columns = columns_of(played(matrix(RPS), *[np.ones(3) / 3] * 2, 20))
    data = ol.Dataset.from_arrays(**columns, action_space=gym.spaces.MultiDiscrete([3, 4]), players=("cat", "mouse"))
    assert (data.players, data.action_space[1].n) == (("cat", "mouse"), 4)
    with pytest.raises(ol.InputError, match="two columns"):
        ol.Dataset.from_arrays(**columns | {"actions": columns["actions"][:, 0]}, players=("cat", "mouse"))
