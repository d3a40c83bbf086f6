"""Learned features, and the agents on them."""

import gymnasium as gym
import h5py
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import offline_linrl as ol
from offline_linrl._spaces import Codec
from offline_linrl.features._inputs import Inputs
from offline_linrl.features._kernel import Kernel, Metric
from tests.helpers import AGENTS, make


def table(seed, n=2000, columns=30):
    """x0 moves the outcome a lot, and x1 and the ward decide which action is better."""
    rng = np.random.default_rng(seed)
    log = pd.DataFrame(rng.normal(size=(n, columns))).add_prefix("x").assign(ward=rng.choice(list("abcd"), n))
    action = 1 * (rng.random(n) < np.where(log.x0 > 0, 0.8, 0.3))
    return log.assign(action=action, reward=3 * np.sin(log.x0) + action * effect(log) + rng.normal(size=n))


def effect(log):
    return np.tanh(2 * log.x1) + (log.ward == "a") - 0.3


def regret(agent, cases):
    chosen = agent.recommend(cases)["recommended_action"].astype(int)
    return np.mean(effect(cases).clip(0) - chosen * effect(cases))


def test_the_columns_that_matter_are_found_and_named():
    agent = ol.AdaptivePEVI().fit(ol.read_log(table(0), horizon=1))
    columns = agent.chosen_["columns"]
    assert (agent.chosen_["features"], agent.chosen_["candidate"]) == ("Learned", "balanced")
    assert (list(columns["advantage"])[:2], next(iter(columns["value"]))) == (["x1", "ward"], "x0")
    assert regret(agent, table(1)) < 0.02


def test_ids_constants_and_outliers_do_no_harm():
    log = table(0).assign(year=2024, file=[f"F{max(i, 30)}" for i in range(2000)])
    log.loc[[3, 4], "x1"], log.loc[5, "x7"] = 1e30, -1e300
    agent = ol.AdaptivePEVI().fit(ol.read_log(log, horizon=1))
    assert not {"year", "file"} & {*agent.chosen_["columns"]["advantage"], *agent.chosen_["columns"]["value"]}
    assert regret(agent, table(1).assign(year=2025, file="a new one")) < 0.02
    assert agent.act({**log.iloc[0], "file": "a new one"}) == agent.act(dict(log.iloc[0]))


def test_many_actions_with_rare_rewards():
    rng = np.random.default_rng(0)
    appeal, action = np.linspace(0.005, 0.08, 100), rng.integers(100, size=15_000)
    log = pd.DataFrame({"x": rng.normal(size=15_000), "action": action, "reward": rng.random(15_000) < appeal[action]})
    agent = ol.AdaptivePEVI(caution="balanced").fit(ol.read_log(log, horizon=1))
    assert appeal[agent.act_batch({"x": rng.normal(size=200)})].mean() > 0.06


def test_where_only_dice_match_the_log_the_agent_throws_them(tmp_path):
    """Repeating an action costs 1, and the table does not show the last action."""
    rng = np.random.default_rng(0)
    actions = rng.choice(2, (1500, 4), p=[0.7, 0.3])
    rewards = 0.1 * actions - (np.diff(actions, prepend=-1) == 0) + rng.normal(0, 0.3, actions.shape)
    log = pd.DataFrame({"episode": np.arange(6000) // 4, "x": rng.normal(size=6000), "action": actions.ravel()})
    ol.AdaptivePEVI(seed=0).fit(ol.read_log(log.assign(reward=rewards.ravel()))).save(tmp_path / "agent.h5")
    agent = ol.load_agent(tmp_path / "agent.h5")
    assert agent.chosen_["candidate"] == "logged"
    np.testing.assert_allclose(agent.action_probabilities({"x": 0.3}, step=1), [0.7, 0.3], atol=0.03)
    assert agent.action_probabilities({"x": 0.3}, step=1, mask=[0, 1]).tolist() == [0, 1]
    assert np.mean([agent.act({"x": 0.3}, step=1) for _ in range(400)]) == pytest.approx(0.3, abs=0.08)
    advice = agent.recommend(log[["x"]], step=1)
    assert advice["recommended_action"].mean() == pytest.approx(advice["probability_1"].mean(), abs=0.03)


@pytest.mark.parametrize("kind", AGENTS)
def test_every_agent_takes_them_and_saves_them(kind, tmp_path):
    env = make("ContinuousLinearGame" if kind._players == 2 else "ContinuousLinear", horizon=2)
    agent = kind(features=ol.features.Learned(12)).fit(ol.collect(env, 300, seed=0))
    agent.save(tmp_path / "agent.h5")
    loaded, state = ol.load_agent(tmp_path / "agent.h5"), np.array([0.3])
    read = "value_bounds" if kind._players == 2 else "q_values"
    np.testing.assert_array_equal(getattr(loaded, read)(state, step=0), getattr(agent, read)(state, step=0))
    with h5py.File(tmp_path / "agent.h5") as file:
        assert file.attrs["format_version"] == (
            3 if kind in (ol.AdaptivePEVI, ol.AdaptivePMVI, ol.BehaviorCloning) else 2
        )


def test_cloning_finds_the_column_that_drove_the_log():
    agent = ol.BehaviorCloning().fit(ol.read_log(table(0), horizon=1))
    advice = agent.recommend(cases := table(1))
    assert next(iter(agent.features_.columns_["advantage"])) == "x0"
    assert np.mean(advice["recommended_action"] == (cases.x0 > 0)) > 0.93
    assert np.mean(np.abs(advice["value_1"] - np.where(cases.x0 > 0, 0.8, 0.3))) < 0.07


def test_a_discrete_state_beside_its_mask_is_one_hot(tmp_path):
    rng = np.random.default_rng(0)
    space = gym.spaces.Dict(observation=gym.spaces.Discrete(40), action_mask=gym.spaces.Box(0, 1, (8,), np.int8))
    seen = {"observation": rng.integers(40, size=3000), "action_mask": rng.integers(2, size=(3000, 8), dtype=np.int8)}
    actions, ends = rng.integers(8, size=3000), np.ones(3000, bool)
    seen["action_mask"][np.arange(3000), actions] = 1
    columns = {"observations": seen, "next_observations": seen, "terminations": ends, "truncations": ~ends}
    rewards = actions == seen["observation"] % 8
    data = ol.Dataset.from_arrays(**columns, actions=actions, rewards=rewards, observation_space=space)
    ol.AdaptivePEVI().fit(data).save(tmp_path / "agent.h5")
    agent = ol.load_agent(tmp_path / "agent.h5")
    assert (agent.chosen_["features"], agent.features_.dimension) == ("OneHot", 41 * 8)
    assert [agent.act({"observation": s, "action_mask": np.ones(8)}) for s in range(40)] == list(np.arange(40) % 8)


@given(arrays(float, (30, 2), elements=st.floats(-1e300, 1e300, allow_subnormal=False)))
def test_inputs_are_bounded_and_keep_the_order(states):
    inputs = Inputs.fitted(Codec(gym.spaces.Box(-np.inf, np.inf, (2,))), states)
    for column, encoded in zip(inputs.numbers.columns, inputs(states).T, strict=True):
        assert np.abs(encoded).max() <= 8
        assert (np.diff(encoded[np.argsort(states[:, column])]) >= 0).all()


def test_the_kernels_gradients_are_its_slopes():
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(60, 4))
    kernel = Kernel.fitted(inputs, Metric.from_gradients(rng.normal(size=(9, 4)), mix=True), 20)
    weights, points = rng.normal(size=(1, kernel.size)), rng.normal(size=(5, 4))
    slopes = [(kernel(points + step) - kernel(points - step)) @ weights[0] / 2e-6 for step in 1e-6 * np.eye(4)]
    np.testing.assert_allclose(kernel.gradients(points, weights), np.transpose(slopes), atol=1e-5)


def test_a_log_with_nothing_to_see_or_learn():
    log = table(0, 100, 2).assign(x0=1.0, x1=2.0, ward="a", reward=0.0)
    agent = ol.AdaptivePEVI(features=ol.features.Learned()).fit(ol.read_log(log, horizon=1))
    assert agent.q_values({"x0": 1.0, "x1": 2.0, "ward": "a"}).tolist() == [0, 0]
