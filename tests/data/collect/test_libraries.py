"""What Gymnasium's vectors and PettingZoo's games may do."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from pettingzoo import ParallelEnv

import offline_linrl as ol
from tests.helpers import Scripted, make


class Fresh(Scripted):
    def step(self, action):
        count, *rest = super().step(action)
        return count.copy(), *rest


def masked():
    return Fresh(3, info=lambda count: {"action_mask": np.array([1, count % 2])})


@pytest.mark.parametrize("wrap", [lambda env: env, gym.wrappers.vector.DictInfoToList])
@pytest.mark.parametrize("mode", AutoresetMode)
def test_last_observations_and_masks(mode, wrap):
    env = SyncVectorEnv([masked] * 2, autoreset_mode=mode)
    env.metadata["autoreset_mode"] = AutoresetMode.NEXT_STEP  # As when another vector of this class has been made.
    data = ol.collect(wrap(env), 4, seed=0)
    assert data.next_observations.ravel().tolist() == [1, 2, 3] * 4
    assert data._whole().masks[:, 1].tolist() == [0, 1, 0, 1] * 4


@pytest.mark.parametrize("inner", [Fresh, lambda: make("TwoState", horizon=10)])
def test_each_copy_keeps_its_own_time_limit(inner):
    env = SyncVectorEnv([lambda limit=limit: gym.wrappers.TimeLimit(inner(), limit) for limit in (3, 8)])
    data = ol.collect(env, 4, seed=0)
    assert (data.lengths.tolist(), data.horizon, data.metadata["env_remakeable"]) == ([3, 8, 3, 8], 8, False)


def test_end_flags_that_are_not_booleans():
    class Bytes(gym.vector.VectorWrapper):
        """NumPy's logic on PyTorch's flags gives these too."""

        def step(self, actions):
            observations, rewards, terminated, truncated, infos = self.env.step(actions)
            return observations, rewards, terminated.astype(np.uint8), truncated.astype(np.uint8), infos

    data = ol.collect(Bytes(SyncVectorEnv([lambda: Fresh(2), lambda: Fresh(3)])), 2)
    assert (data.lengths.tolist(), data.terminations.sum()) == ([2, 3], 2)


def test_a_vector_names_the_single_environment():
    data = ol.collect(gym.make_vec("CartPole-v1", 4), 4, seed=0)
    assert gym.make(data.metadata["env_id"], **data.metadata["env_arguments"]).spec.max_episode_steps == 500


class Duel(ParallelEnv):
    """Two steps. The second ends the game, and its results pass through `ending`."""

    possible_agents = ("a", "b")

    def __init__(self, ending):
        self.ending = ending

    def observation_space(self, agent):
        return gym.spaces.Discrete(3)

    def action_space(self, agent):
        return gym.spaces.Discrete(2)

    def both(self, value):
        return dict.fromkeys(self.possible_agents, value)

    def reset(self, seed=None, options=None):
        self.agents, self.count = ["a", "b"], 0
        return self.both(0), self.both({})

    def step(self, actions):
        self.count += 1
        if self.count == 1:
            return self.both(1), {"a": np.float32(0.1), "b": -0.1}, self.both(False), self.both(False), self.both({})
        usual = {
            "seen": self.both(2),
            "paid": self.both(0),
            "ended": self.both(True),
            "cut": self.both(False),
            "infos": {},
        }
        return tuple((usual | self.ending).values())


def test_a_player_who_is_missing_at_the_end():
    data = ol.collect(Duel({"seen": {"b": 2}}), 2)
    assert data.next_observations.tolist() == [1, 2, 1, 2]
    assert data.returns == pytest.approx([0.1, 0.1])


def test_an_empty_mask_when_time_is_up(tmp_path):
    nothing = {"action_mask": np.zeros(2, np.int8)}
    game = Duel({"ended": {}, "cut": {"a": True}, "infos": {"a": nothing, "b": nothing}})
    single = gym.Wrapper(Fresh())
    single.step = lambda action: (np.ones(1), 0.0, False, True, nothing)
    for env in (game, single):
        ol.collect(env, 2, horizon=5, path=tmp_path / "a.h5")
        assert ol.load_dataset(tmp_path / "a.h5")._whole().masks.all()


@pytest.mark.parametrize("name", ["RandomLinearGame", "ContinuousLinearGame"])
def test_a_limit_is_checked_before_anything_is_drawn(name, monkeypatch):
    monkeypatch.delattr(np.random, "default_rng")
    with pytest.raises(ol.InputError, match="limit is 1,000,000 actions, but there are 1,002,001"):
        make(name, n_actions=1001)
