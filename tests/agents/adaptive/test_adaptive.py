import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

import offline_linrl as ol
from offline_linrl._engine.rows.problem import Problem
from offline_linrl._engine.structure.pooling import can_pool
from tests.helpers import from_episodes, make, q_table, rebuilt

LAKE = gym.make("FrozenLake-v1")
LAKE_OPTIMAL = ol.policies.Table([0, 3, 3, 3, 0, 0, 0, 0, 3, 1, 0, 0, 0, 2, 1, 0])


@pytest.mark.parametrize(
    ("env", "pooled"),
    [
        (make("TwoState"), False),
        (make("RandomLinear"), False),
        (make("UnequalVariance"), False),
        (make("RandomLinearGame"), False),
        (make("RandomLinear", stationary=True), True),
        (make("Soccer"), True),
        (gym.make("FrozenLake-v1", max_episode_steps=10), True),
        (gym.make("CartPole-v1", max_episode_steps=12), True),
    ],
    ids=str,
)
def test_steps_are_pooled_where_the_dynamics_allow(env, pooled):
    for seed in range(3):
        assert can_pool(Problem(ol.collect(env, 400, seed=seed), None, 1.0)) == pooled


def test_a_reward_on_the_last_step_alone_stops_pooling():
    data = ol.collect(make("RandomLinear", stationary=True, horizon=30), 300, seed=0)
    assert not can_pool(Problem(rebuilt(data, rewards=data.rewards * data.truncations), None, 1.0))


def test_termination_by_the_clock_is_not_learned_as_dynamics():
    data = ol.collect(make("RandomLinear", stationary=True, horizon=4), 3000, seed=0)
    marked = ol.AdaptivePEVI().fit(rebuilt(data, terminations=data.truncations))
    assert marked.chosen_["pool_steps"]
    np.testing.assert_allclose(q_table(marked, 20), q_table(ol.AdaptivePEVI().fit(data), 20), atol=0.06)


def test_without_a_penalty_pooling_is_planning_in_the_empirical_model():
    data = ol.collect(gym.make("FrozenLake-v1", is_slippery=False, max_episode_steps=30), 3000, seed=0)
    agent = ol.AdaptivePEVI(caution="none", discount=0.9).fit(data)
    assert agent.q_values(0).max() == pytest.approx(0.9**5, abs=1e-4)
    assert agent.q_values(0, step=25).max() == pytest.approx(0, abs=1e-4)  # Five steps are one too few.
    assert agent.act(0, step=10**6) == agent.act(0)


@pytest.mark.parametrize(
    ("policy", "episodes", "imitates", "floor"),
    [
        (ol.policies.EpsilonGreedy(LAKE_OPTIMAL, 0.3), 100, True, 0.7),
        (ol.policies.EpsilonGreedy(lambda obs: 1, 0.3), 1000, False, 0.55),
    ],
    ids=["good log", "bad log"],
)
def test_a_habit_is_imitated_unless_it_is_bad(policy, episodes, imitates, floor):
    agents = [ol.AdaptivePEVI().fit(ol.collect(LAKE, episodes, policy=policy, seed=seed)) for seed in range(5)]
    assert all((agent.chosen_["trust"] > 1) == imitates for agent in agents)
    assert np.mean([ol.exact_value(agent, LAKE) for agent in agents]) > floor


def test_a_deterministic_task_with_large_penalties():
    env = gym.make("CliffWalking-v1", max_episode_steps=100)
    assert ol.exact_value(ol.AdaptivePEVI().fit(ol.collect(env, 300, seed=0)), env) >= -17


def test_continuous_observations_need_no_tuning():
    env = gym.make("CartPole-v1", max_episode_steps=60)
    assert ol.evaluate(ol.AdaptivePEVI().fit(ol.collect(env, 300, seed=0)), env, 10, seed=1).mean > 55


def test_the_worst_value_does_not_feed_on_itself():
    data = ol.collect(gym.make("CartPole-v1", max_episode_steps=150), 100, seed=0)
    data = rebuilt(data, rewards=np.where(data.terminations, -10.0, data.rewards))
    agent = ol.AdaptivePEVI(caution="balanced", pool_steps=True).fit(data)
    assert min(stage.action_values.worst for stage in agent._passes[0]) >= min(data.returns.min(), 0) - 10


def test_a_few_skilled_episodes_are_matched():
    env = gym.make("CartPole-v1", max_episode_steps=100)
    data = ol.collect(env, 12, policy=ol.policies.EpsilonGreedy(lambda obs: int(obs[2] + obs[3] > 0), 0.05), seed=0)
    agent = ol.AdaptivePEVI(seed=0).fit(data)
    assert agent.chosen_["learner"] == "anchored"
    assert ol.evaluate(agent, env, 10, seed=1).mean >= data.returns.mean()


@pytest.mark.parametrize("name", ["TwoState", "UnequalVariance"])
def test_at_least_as_good_as_the_papers_agents(name):
    env = make(name)
    logs = [ol.collect(env, 1000, seed=seed) for seed in range(3)]
    kinds = ol.AdaptivePEVI, ol.PEVI, ol.LinPEVIADV, ol.LinPEVIADVPlus
    losses = [np.mean([ol.suboptimality(kind().fit(log), env) for log in logs]) for kind in kinds]
    assert losses[0] <= min(losses[1:]) + 1e-9


@pytest.mark.parametrize("name", ["RandomLinearGame", "UnequalVarianceGame", "Soccer"])
def test_games_at_least_as_good_as_the_papers_agents(name):
    env = make(name)
    logs = [ol.collect(env, 2000, seed=seed) for seed in range(2)]
    kinds = ol.AdaptivePMVI, ol.PMVI, ol.LinPMVIADV, ol.LinPMVIADVPlus
    gaps = [np.mean([ol.duality_gap(kind().fit(log), env) for log in logs]) for kind in kinds]
    assert gaps[0] <= min(gaps[1:])


def test_a_horizon_that_is_only_the_longest_episode_is_no_deadline():
    data = rebuilt(ol.collect(LAKE, 500, seed=0), horizon=None)
    agent = ol.AdaptivePEVI().fit(data)
    assert [agent.act(s, step=data.horizon - 1) for s in range(16)] == [agent.act(s) for s in range(16)]


def test_cloning_plays_the_commonest_action():
    data = ol.collect(LAKE, 300, policy=ol.policies.EpsilonGreedy(LAKE_OPTIMAL, 0.3), seed=0)
    agent = ol.BehaviorCloning().fit(data)
    for state in set(data.observations.tolist()):
        counts = np.bincount(data.actions[data.observations == state], minlength=4)
        np.testing.assert_allclose(agent.q_values(state), counts / counts.sum(), atol=1e-6)
    assert (
        ol.BehaviorCloning().fit(from_episodes([(1, 2, 0, 0), (0, 2, 0, 0), (0, 1, 0, 3), (3, 2, 0, 4), ""])).act(4)
        == 2
    )


def test_cloning_with_continuous_observations():
    data = ol.collect(
        gym.make("CartPole-v1"), 30, policy=lambda obs: int(obs[2] + 0.3 * obs[3] > 0), seed=0, horizon=50
    )
    agent = ol.BehaviorCloning().fit(data)
    assert ol.evaluate(agent, gym.make("CartPole-v1"), 10, seed=1, horizon=50).mean == data.returns.mean() == 50


def test_bad_settings():
    with pytest.raises(ol.InputError, match="pool_steps must be one of"):
        ol.AdaptivePEVI(pool_steps="yes")
    with pytest.raises(ol.InputError, match="caution must be one of"):
        ol.AdaptivePEVI(caution="careful")


def test_few_episodes_give_a_habit_no_more_trust_on_learned_features():
    """The log mostly waits, though a repair pays. Its 100 episodes have 2,000 rows, which all speak for the repair."""
    rng = np.random.default_rng(0)
    wear = rng.random(2000)
    repairs = rng.random(2000) < np.where(wear > 0.8, 0.5, 0.1)
    rows = {"episode": np.arange(2000) // 20, "step": np.arange(2000) % 20, "wear": wear, "action": 1 * repairs}
    log = ol.read_log(pd.DataFrame(rows).assign(reward=rng.normal(repairs * (wear - 0.3), 0.5)), last_row="terminated")
    agent = ol.AdaptivePEVI().fit(log)
    assert agent.chosen_["trust"] == 0.5 < agent.chosen_["information"]
    assert agent.act_batch([[0.05], [0.6]], step=19).tolist() == [0, 1]
