import random

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv

import offline_linrl as ol
from tests.helpers import Scripted, assert_same_data, make


@pytest.mark.parametrize(
    "env",
    [make("TwoState"), gym.make("CartPole-v1"), gym.make_vec("CartPole-v1", 3), gym.make_vec("FrozenLake-v1", 3)],
    ids=["batched", "plain", "native vector", "sync vector"],
)
def test_a_seed_fixes_the_data_and_nothing_else(env, tmp_path):
    before = random.getstate(), np.random.get_state()[1].tolist()  # noqa: NPY002
    data = ol.collect(env, 10, seed=0, path=tmp_path / "run.h5")
    assert_same_data(data, ol.collect(env, 10, seed=0))
    assert_same_data(data, ol.load_dataset(tmp_path / "run.h5"))
    assert not np.array_equal(data.actions, ol.collect(env, 10, seed=1).actions)
    assert len({part.tobytes() for part in np.split(data.actions, np.cumsum(data.lengths)[:-1])}) > 5
    assert before == (random.getstate(), np.random.get_state()[1].tolist())  # noqa: NPY002


def test_an_endless_environment_stops_at_the_horizon_or_asks_for_one():
    data = ol.collect(Scripted(), 2, horizon=7)
    assert (data.lengths.tolist(), data.truncations.sum(), data.terminations.sum()) == ([7, 7], 2, 0)
    with pytest.raises(ol.InputError, match="Pass horizon="):
        ol.collect(Scripted(), 2)


def test_reused_arrays_and_changing_infos_are_stored_correctly(tmp_path):
    env = Scripted(3, info=lambda count: {"action_mask": np.array([0, 1])} if count == 1 else {f"key{count}": 1})
    ol.collect(env, 20, seed=0, path=tmp_path / "run.h5")
    data = ol.load_dataset(tmp_path / "run.h5")
    assert data.observations.ravel().tolist() == [0, 1, 2] * 20
    assert data.action_masks.tolist() == [[1, 1], [0, 1], [1, 1]] * 20
    assert data.behavior_probabilities.tolist() == [0.5, 1, 0.5] * 20
    assert data.actions[1::3].all()


@pytest.mark.parametrize("mode", list(AutoresetMode))
def test_no_reset_of_a_vector_environment_is_stored(mode):
    def info(count):
        return {"action_mask": np.array([count % 2, 1])}

    copies = [gym.wrappers.TransformObservation(Scripted(n, info), np.copy, None) for n in (2, 5, 3)]
    env = SyncVectorEnv([lambda copy=copy: copy for copy in copies], autoreset_mode=mode)
    data = ol.collect(env, 7, seed=0)
    assert data.lengths.tolist() == [2, 5, 3, 2, 5, 3, 2]
    np.testing.assert_array_equal(data.next_observations, data.observations + 1)
    np.testing.assert_array_equal(data.action_masks[:, 0], data.observations[:, 0] % 2)
    assert (data.rewards == 1).all()
    assert data.terminations.sum() == 7


def test_a_vector_of_our_environments_keeps_features_and_behavior():
    data = ol.collect(gym.make_vec("offline_linrl/TwoState-v0", 4, horizon=5), 40, seed=0)
    assert (data.horizon, data.features.dimension) == (5, 10)
    assert set(data.behavior_probabilities.round(6)) == {0.5, round(0.5 / 99, 6)}


def test_ctrl_c_keeps_the_finished_episodes(tmp_path):
    calls = iter(range(100))

    def policy(obs):
        if next(calls) == 10:
            raise KeyboardInterrupt
        return 0

    with pytest.warns(ol.OfflineLinRLWarning, match="kept the 3 finished episodes"):
        data = ol.collect(Scripted(3), 50, policy=policy, path=tmp_path / "run.h5")
    assert data.lengths.tolist() == [3, 3, 3]
    assert_same_data(data, ol.load_dataset(tmp_path / "run.h5"))


def test_functions_get_the_step_and_mask_and_log_no_probabilities():
    env = Scripted(4, info=lambda count: {"action_mask": np.array([count < 3, 1])})
    data = ol.collect(env, 1, policy=lambda obs, step, mask: step % 2 if mask[0] else 1)
    assert data.actions.tolist() == [0, 1, 0, 1]
    assert data.behavior_probabilities is None


def test_epsilon_greedy_logs_its_probabilities():
    data = ol.collect(Scripted(50), 40, policy=ol.policies.EpsilonGreedy(lambda obs: 1, 0.3), seed=0)
    np.testing.assert_allclose(data.behavior_probabilities, np.where(data.actions, 0.85, 0.15))
    assert data.actions.mean() == pytest.approx(0.85, abs=0.03)


def test_wrappers_are_obeyed():
    env = gym.wrappers.TransformReward(make("TwoState", horizon=3), lambda reward: -5 * reward)
    data = ol.collect(env, 30, seed=0)
    assert (set(data.rewards), data.reward_range, data.features.dimension) == ({0, -5}, (-5, 0), 10)
    assert ol.collect(make("TwoState", max_episode_steps=4), 2).lengths.tolist() == [4, 4]


@pytest.mark.parametrize(
    ("env", "settings", "message"),
    [
        ("CartPole-v1", {}, "gymnasium.make"),
        (Scripted(2), {"policy": lambda obs: 2}, r"Discrete\(2\), but found 2"),
        (Scripted(2), {"policy": "greedy"}, "A policy must be"),
        (Scripted(2), {"policy": lambda obs, extra: 0}, r"must take \(obs\)"),
        (Scripted(2), {"episodes": 0}, "episodes must be"),
        (Scripted(2, reward=lambda count: np.nan), {}, "rewards must be finite"),
        (Scripted(2, info=lambda count: {"action_mask": [0, 0]}), {}, "at least one action"),
    ],
)
def test_mistakes_leave_the_old_file_alone(env, settings, message, tmp_path):
    path = tmp_path / "run.h5"
    path.write_text("old")
    with pytest.raises(ol.InputError, match=message):
        ol.collect(env, **{"episodes": 3, **settings}, path=path)
    assert (path.read_text(), list(tmp_path.iterdir())) == ("old", [path])


def test_a_function_may_play_a_masked_action_but_an_agent_does_not():
    env = Scripted(2, info=lambda count: {"action_mask": [0, 1]})
    data = ol.collect(env, 5, policy=lambda obs: 0)
    assert not data.actions.any()
    agent = ol.LSVI(features=lambda state, action: [1 - action, action]).fit(data)
    assert ol.collect(env, 5, policy=agent).actions.all()


@pytest.mark.parametrize(
    "methods",
    [
        {"reset": lambda self: 0},
        {"reset": lambda self, seed=None: np.zeros(1)},
        {"step": lambda self, action: (np.zeros(1), 0, True, {})},
    ],
)
def test_an_environment_for_the_old_gym_is_told_what_to_return(methods):
    with pytest.raises(ol.InputError, match="must follow Gymnasium"):
        ol.collect(type("Old", (Scripted,), methods)(2), 1)
