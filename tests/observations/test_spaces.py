"""Pictures, text and whole numbers in Gymnasium's spaces."""

import pickle
import string
from functools import cache

import gymnasium as gym
import h5py
import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, Text
from hypothesis import given
from hypothesis import strategies as st

import offline_linrl as ol
from offline_linrl._spaces import Codec
from offline_linrl._spaces.encoders.picture import Layout, layout_of
from tests.helpers import assert_same_data
from tests.serving import served


class Drawn(gym.Env):
    """Each step draws an observation and its right action afresh."""

    action_space, horizon = Discrete(2), 10

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.draw(), {}

    def step(self, action):
        reward = self.reward(action)
        return self.draw(), reward, False, False, {}

    def reward(self, action):
        return float(action == self.right)


class Square(Drawn):
    """The right action is the side of a bright square."""

    def __init__(self, shape=(40, 40, 3)):
        self.observation_space = Box(0, 255, shape, np.uint8)

    def draw(self):
        picture = np.zeros(self.observation_space.shape, np.uint8)
        row, column = self.np_random.integers(32, size=2)
        picture.reshape(Layout.of(picture.shape))[:, row : row + 8, column : column + 8] = 255
        self.right = int(column >= 16)
        return picture


class Missions(gym.Space):
    """As MiniGrid's: strings, with no stated length."""

    def __init__(self):
        super().__init__(dtype=str)

    def contains(self, x):
        return isinstance(x, str)


class Errand(Drawn):
    """Pick up what is ahead if the mission names its colour."""

    def __init__(self, mission=None):
        parts = {"direction": Discrete(4), "image": Box(0, 255, (3, 3, 2), np.uint8)}
        self.observation_space = Dict(parts | {"mission": mission or Missions()})

    def draw(self):
        image, wanted = np.zeros((3, 3, 2), np.uint8), self.np_random.integers(3)
        image[0] = self.np_random.integers(3, size=(3, 2))
        self.right = int(image[0, 1, 1] == wanted)
        mission = f"{self.np_random.choice(['get', 'go fetch'])} a {['red', 'green', 'blue'][wanted]} key"
        return {"direction": int(self.np_random.integers(4)), "image": image, "mission": mission}


class Beside(Square):
    def __init__(self):
        self.square = Square()
        self.observation_space = Dict(camera=self.square.observation_space, mirrored=Discrete(2), speed=Box(0, 1, (2,)))

    def draw(self):
        self.square.np_random, mirrored = self.np_random, int(self.np_random.integers(2))
        camera = self.square.draw()
        self.right = self.square.right ^ mirrored
        return {"camera": camera, "mirrored": mirrored, "speed": self.np_random.random(2, np.float32)}


ENVS = {
    "colour": Square,
    "grey": lambda: Square((40, 40)),
    "stacked": lambda: Square((2, 40, 40)),
    "nested": Beside,
    "mission": Errand,
}


@cache
def logged(name):
    return ol.collect(ENVS[name](), 150, seed=0)


@cache
def fitted(name):
    return ol.AdaptivePEVI(seed=0).fit(logged(name))


@pytest.mark.parametrize("name", ENVS)
def test_it_is_stored_as_bytes_learned_and_saved(name, tmp_path):
    logged(name).save(tmp_path / "log.h5")
    with h5py.File(tmp_path / "log.h5") as file:
        assert file["observations"].dtype == np.uint8
    for log in (logged(name), ol.load_dataset(tmp_path / "log.h5"), logged(name).split(0.9)[0]):
        bytes_a_step = sum(part.nbytes for part in log._parts) / log.n_steps
        assert bytes_a_step < 1.2 * log._header.spaces.codec.width + 30
    assert_same_data(ol.load_dataset(tmp_path / "log.h5"), logged(name))
    ol.AdaptivePEVI(seed=0).fit(tmp_path / "log.h5").save(tmp_path / "agent.h5")
    loaded, env = ol.load_agent(tmp_path / "agent.h5"), ENVS[name]()
    value = ol.evaluate(loaded, env, 30, seed=1).mean
    assert value == ol.evaluate(fitted(name), env, 30, seed=1).mean > 9.5
    assert loaded.act(env.reset(seed=2)[0], step=0) == env.right


@pytest.mark.parametrize("history", [False, True])
def test_pictures_beside_other_numbers_lose_nothing(history, tmp_path):
    env = Beside()
    log = ol.collect(env, 4, seed=0, history=history, path=tmp_path / "log.h5")
    seen = log.observations["observation"] if history else log.observations
    with h5py.File(tmp_path / "log.h5") as file:
        first_row = file["observations"][0]
    np.testing.assert_array_equal(first_row[:4800].reshape(40, 40, 3), seen["camera"][0])
    np.testing.assert_array_equal(first_row[4801:4809].view("<f4"), seen["speed"][0])
    assert set(np.unique(seen["camera"])) == {0, 255}
    assert 0 < seen["speed"].min() < seen["speed"].max() < 1
    assert_same_data(pickle.loads(pickle.dumps(log)), ol.collect(env, 4, seed=0, history=history))
    assert (log + log).n_steps == 80


@pytest.mark.parametrize("name", ["colour", "stacked", "nested"])
def test_onnx_takes_whole_pictures(name, tmp_path):
    seen = ol.collect(ENVS[name](), 10, seed=3)
    rows = seen._whole().states[seen._whole().origins()] if name == "nested" else seen.observations
    for policy in (fitted(name), ol.simplify(fitted(name), logged(name))):
        actions = served(policy, tmp_path / "agent.onnx", {"observation": rows}, [0] * 100)
        np.testing.assert_array_equal(actions, policy.act_batch(seen.observations, step=0))
    with pytest.raises(ol.InputError, match="made from pictures"):
        policy.export(tmp_path / "tree.sql")


def test_onnx_refuses_an_environments_text(tmp_path):
    pytest.importorskip("onnx")
    with pytest.raises(ol.InputError, match="'mission' is text"):
        fitted("mission").export(tmp_path / "agent.onnx")


@pytest.mark.parametrize("name", ["colour", "mission"])
def test_verdicts_and_estimates(name):
    assert ol.improve(logged(name)).improves
    other = ol.collect(ENVS[name](), 100, seed=4)
    assert ol.estimate_value(fitted(name), other).mean == pytest.approx(9.9, abs=0.7)


def test_a_users_features_get_the_whole_observation():
    def phi(observation, action):
        left = observation[:, :20].sum() > observation[:, 20:].sum()
        return np.eye(4)[2 * left + action]

    agent = ol.LSVI(features=phi).fit(logged("grey"))
    assert ol.evaluate(agent, ENVS["grey"](), 10, seed=1).mean > 9


def test_an_agent_plays_where_the_text_is_declared_otherwise():
    env = Errand(Text(30, charset=string.ascii_letters + " "))
    assert ol.evaluate(fitted("mission"), env, 10, seed=1) == ol.evaluate(fitted("mission"), Errand(), 10, seed=1)


def test_texts_go_through_tables(tmp_path):
    log = ol.collect(Errand(), 3, seed=0)
    ol.export_dataset(log, tmp_path / "log.csv")
    advised = fitted("mission").recommend(tmp_path / "log.csv")
    assert advised["mission"].tolist() == log.observations["mission"].tolist()
    assert advised["recommended_action"].tolist() == fitted("mission").act_batch(log.observations, step=0).tolist()


@given(st.lists(st.text("aé 字\n", max_size=6), min_size=1))
def test_texts_come_back_as_they_were(texts):
    codec = Codec(Text(6, min_length=0, charset="aé 字\n"))
    assert codec.decode_batch(codec.encode_batch(texts)).tolist() == texts


def test_a_text_is_never_cut_short():
    with pytest.raises(ol.InputError, match=r"may take 256 bytes .* takes 300\. Declare"):
        Codec(Missions()).encode("a" * 300)


def test_what_counts_as_a_picture():
    assert layout_of(Box(0, 1, (4, 84, 84, 3))) == (4, 84, 84, 3)
    assert not layout_of(Box(0, 255, (7, 7, 3), np.uint8))
    assert not layout_of(Box(-np.inf, np.inf, (100, 20)))


def test_arrays_of_bytes_are_taken_for_pictures():
    log = logged("grey")
    names = "observations", "next_observations", "actions", "rewards", "terminations", "truncations"
    assert ol.Dataset.from_arrays(**{name: getattr(log, name) for name in names}).observation_space == Box(
        0, 255, (40, 40), np.uint8
    )


def buffer_of(env, seed):
    from minari.data_collector import EpisodeBuffer

    seen = [env.reset(seed=seed)[0], *(env.step(0)[0] for _ in range(3))]
    if isinstance(seen[0], dict):
        seen = {key: [observation[key] for observation in seen] for key in seen[0]}
    ends = {"terminations": [False] * 3, "truncations": [False, False, True]}
    return EpisodeBuffer(observations=seen, actions=[0] * 3, rewards=[0.0, 1.0, seed], **ends)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("storage", ["hdf5", "arrow"])
def test_minaris_jpeg_pictures_and_texts_open(storage, tmp_path, monkeypatch):
    minari = pytest.importorskip("minari")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    monkeypatch.setattr("offline_linrl.data._formats.minari._BATCH_BYTES", 20_000)
    for number, env in enumerate([Beside(), Square((40, 40)), Errand(Text(30, charset=string.ascii_letters + " "))]):
        spaces = {"observation_space": env.observation_space, "action_space": env.action_space}
        buffers = [buffer_of(env, seed) for seed in range(3)]
        episodes = list(minari.create_dataset_from_buffers(f"drawn-v{number}", buffers, data_format=storage, **spaces))
        ours = ol.load_dataset(f"drawn-v{number}")
        codec = ours._header.spaces.codec
        expected = np.concatenate([codec.encode_batch(episode.observations) for episode in episodes])
        np.testing.assert_array_equal(ours._whole().states, expected, strict=True)
        ol.export_dataset(ours, tmp_path / f"again-v{number}")
        assert_same_data(ol.load_dataset(f"again-v{number}"), ours)


class Switches(Drawn):
    """The first should be at its highest if x > 0.5, and else at 0. The others do nothing."""

    observation_space, horizon = Box(0, 1, (1,)), 5

    def __init__(self, actions, reward=lambda share, x: share * (x - 0.5)):
        self.action_space, self.earned = actions, reward

    def draw(self):
        self.x = self.np_random.random(1, np.float32)
        return self.x

    def reward(self, action):
        return float(self.earned(action[0] / np.max(getattr(self.action_space, "high", 1)), self.x[0]))


def share_of_best(env):
    agent = ol.AdaptivePEVI(seed=0).fit(ol.collect(env, 500, seed=0))
    high = getattr(env.action_space, "high", np.ones(3, int))
    best = ol.evaluate(lambda x: high * (x[0] > 0.5), env, 60, seed=9)
    return ol.evaluate(agent, env, 60, seed=9).mean / best.mean


@pytest.mark.parametrize(
    "space",
    [MultiBinary(3), Box(0, 1, (3,)), *(Box(0, high, (k,), int) for high, k in [(1, 1), (1, 2), (1, 3), (3, 1)])],
    ids=str,
)
def test_any_kind_of_switch_is_set_right(space):
    assert share_of_best(Switches(space)) > 0.97


def test_an_input_that_matters_only_to_the_advantages_is_kept():
    assert share_of_best(Switches(Box(0, 1, (6,), int), lambda share, x: share == (x > 0.5))) > 0.9


def test_uniform_whole_numbers_are_equally_likely():
    log = ol.collect(Switches(Box(0, 2, (1,), int)), 600, seed=0)
    np.testing.assert_allclose(np.bincount(log.actions[:, 0]) / log.n_steps, 1 / 3, atol=0.03)
    np.testing.assert_allclose(log.behavior_probabilities, 1 / 3)
