import json

import gymnasium as gym
import h5py
import numpy as np
import pandas as pd
import pytest

import offline_linrl as ol
from tests.helpers import assert_same_data

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

FLAT = {
    "observations": np.arange(5.0)[:, None],
    "actions": [0, 1, 0, 1, 1],
    "rewards": [1.0, 2, 3, 4, 5],
    "terminals": [0, 0, 1, 0, 0],
}


def saved(path, arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)
    return path


@pytest.fixture
def minari(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    return pytest.importorskip("minari")


def write_with(minari, storage="hdf5", actions=None):
    from minari.data_collector import EpisodeBuffer

    episode = EpisodeBuffer(
        observations={"at": (np.array([0, 1, 2]), np.array([[0.5], [1.5], [2.5]], np.float32))},
        actions=np.array([1, 0]),
        rewards=[1.0, 2.0],
        terminations=[False, False],
        truncations=[False, True],
        infos={"action_mask": np.array([[0, 1], [1, 1], [1, 0]], np.int8)},
    )
    seen = gym.spaces.Dict(at=gym.spaces.Tuple([gym.spaces.Discrete(3), gym.spaces.Box(0, 9, (1,))]))
    minari.create_dataset_from_buffers(
        "toy/walk-v0",
        [episode],
        env=gym.make("CartPole-v1", max_episode_steps=7),
        observation_space=seen,
        action_space=actions or gym.spaces.Discrete(2),
        data_format=storage,
    )


@pytest.mark.parametrize("storage", ["hdf5", "arrow", "parquet"])
def test_what_minari_writes(minari, tmp_path, storage):
    write_with(minari, storage)
    data = ol.load_dataset("toy/walk-v0")
    assert data.next_observations["at"][1].tolist() == [[1.5], [2.5]]
    assert (data.actions.tolist(), data.rewards.tolist(), data.horizon) == ([1, 0], [1, 2], 7)
    assert data.truncations.tolist() == [False, True]
    assert data.action_masks.tolist() == [[False, True], [True, True]]
    assert_same_data(ol.load_dataset(tmp_path / "toy/walk-v0"), data)


def test_minari_reads_an_export(minari, tmp_path):
    data = ol.collect(gym.make("Taxi-v4" if "Taxi-v4" in gym.registry else "Taxi-v3"), 3, horizon=5, seed=0)
    for _ in range(2):
        ol.export_dataset(data, tmp_path / "taxi-v0")
    episodes = list(minari.load_dataset("taxi-v0").iterate_episodes())
    assert np.concatenate([e.observations[:-1] for e in episodes]).tolist() == data.observations.tolist()
    assert np.concatenate([e.actions for e in episodes]).tolist() == data.actions.tolist()
    again = ol.load_dataset("taxi-v0")
    assert_same_data(again, data)
    np.testing.assert_equal(again.action_masks, data.action_masks)
    (tmp_path / "taxi-v0" / "notes.txt").write_text("mine")
    with pytest.raises(ol.FileError, match="more than a Minari dataset"):
        ol.export_dataset(data, tmp_path / "taxi-v0")


def test_minari_refusals(minari, tmp_path):
    with pytest.raises(ol.FileError, match="no Minari dataset of that id"):
        ol.load_dataset("toy/walk-v0")
    write_with(minari)
    folder = tmp_path / "toy/walk-v0/data"
    with h5py.File(folder / "main_data.hdf5", "a") as file:
        del file["episode_0/rewards"]
        file["episode_0/rewards"] = h5py.ExternalLink(saved(tmp_path / "other.h5", FLAT), "rewards")
    with pytest.raises(ol.FileError, match="links are not followed"):
        ol.load_dataset(folder)
    metadata = json.loads((folder / "metadata.json").read_text())
    del metadata["action_space"]
    (folder / "metadata.json").write_text(json.dumps(metadata))
    with pytest.raises(ol.FileError, match="must state both spaces"):
        ol.load_dataset(folder)


def test_continuous_actions_are_amounts(minari, tmp_path):
    write_with(minari, actions=gym.spaces.Box(0, 1, ()))
    assert ol.load_dataset("toy/walk-v0").action_space == gym.spaces.Box(0, 1, ())
    data = ol.load_dataset(saved(tmp_path / "a.h5", FLAT | {"actions": np.tile([0.5, 2.0], (5, 1))}))
    assert data.actions[0].tolist() == [0.5, 2]


def test_d4rl_with_next_observations_keeps_every_row(tmp_path):
    more = {"next_observations": FLAT["observations"] + 1, "timeouts": [1, 0, 0, 0, 1]}
    data = ol.load_dataset(saved(tmp_path / "a.h5", FLAT | more))
    assert data.returns.tolist() == [1, 5, 9]
    assert data.next_observations.ravel().tolist() == [1, 2, 3, 4, 5]


def test_the_layouts_without_next_observations_agree(tmp_path):
    by_episode = {"num_episodes": 2, "version": "2.1", "terminated_0": True, "terminated_1": False}
    for name in ("observations", "actions", "rewards"):
        values = np.reshape(FLAT[name], (5, 1))
        by_episode |= {f"{name}_0": values[:3], f"{name}_1": values[3:]}
    for arrays in (FLAT, FLAT | {"episode_terminals": [0, 0, 1, 0, 1]}, by_episode):
        data = ol.load_dataset(saved(tmp_path / "a.h5", arrays))
        assert "kept as censored" in data.metadata["notes"][0]
        assert data.returns.tolist() == [6, 9]
        assert data.next_observations.ravel().tolist() == [1, 2, 2, 4, 4]
        assert data.truncations.tolist() == [False, False, False, False, True]


def flagged(path, **flags):
    steps = len(flags["terminals"])
    columns = {
        "observations": np.arange(steps)[:, None] / 2,
        "actions": np.arange(steps) % 2,
        "rewards": np.ones(steps),
    }
    return saved(path / "a.h5", columns | flags)


def test_an_end_flagged_twice_is_one_end(tmp_path):
    path = flagged(tmp_path, terminals=[0, 0, 0, 1, 1] * 3, episode_terminals=[0, 0, 0, 0, 1] * 3)
    with pytest.warns(ol.OfflineLinRLWarning, match="end flags disagree: 3 rows"):
        data = ol.load_dataset(path)
    assert data.returns.tolist() == [5, 5, 5]
    assert data._endings.all()
    assert "end flags disagree" in ol.compare(0, "logged", data + ol.load_dataset(path)).notes[0]


def test_a_flag_far_from_the_other_still_ends_an_episode(tmp_path):
    path = flagged(tmp_path, terminals=[0, 1, 0, 0, 0], episode_terminals=[0, 0, 0, 0, 1])
    with pytest.warns(ol.OfflineLinRLWarning, match="end flags disagree"):
        assert ol.load_dataset(path).returns.tolist() == [2, 3]


def test_a_repeated_flag_with_no_other_to_check_it_is_told_of(tmp_path):
    with pytest.warns(ol.OfflineLinRLWarning, match="followed by one of a single step"):
        ol.load_dataset(flagged(tmp_path, terminals=[0, 0, 0, 1, 1] * 3, timeouts=[0, 0, 0, 0, 1] * 3))
    assert "notes" not in ol.load_dataset(flagged(tmp_path, terminals=[0, 0, 0, 1, 1, 0, 1, 1, 1])).metadata


def test_minaris_flags_that_come_early_are_told_of(minari, tmp_path):
    write_with(minari)
    with h5py.File(tmp_path / "toy/walk-v0/data/main_data.hdf5", "a") as file:
        file["episode_0/terminations"][0] = True
    with pytest.warns(ol.OfflineLinRLWarning, match="end flags disagree"):
        assert ol.load_dataset("toy/walk-v0").returns.tolist() == [3]


def visits(**columns):
    rng = np.random.default_rng(0)
    table = {"id": np.arange(60) // 3, "week": np.arange(60) % 3 + 1, "x": rng.random(60)}
    return pd.DataFrame(table | {"action": rng.choice(["a", "b"], 60), "reward": rng.random(60)} | columns)


@pytest.mark.parametrize("options", [{"return_range": (-100, 100)}, {"cost": "reward"}, {"history": True}])
def test_a_round_trip_through_minari_keeps_the_header(options, minari, tmp_path):
    log = ol.read_log(visits(), step="week", **options)
    ol.export_dataset(log, tmp_path / "visits-v0")
    again = ol.load_dataset("visits-v0")
    expected = json.loads(json.dumps(log._header.record()))
    expected["metadata"]["imported_from"] = "Minari"
    assert json.loads(json.dumps(again._header.record())) == expected
    assert_same_data(again, log)


def test_minari_says_that_it_loses_the_dates(minari, tmp_path):
    log = ol.read_log(visits(joined=pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(60) // 3, "D")), step="week")
    with pytest.warns(ol.OfflineLinRLWarning, match="does not hold the episodes' dates"):
        ol.export_dataset(log, tmp_path / "visits-v0")
    assert "date" not in ol.load_dataset("visits-v0").metadata["log"]


HUGE = {
    "D4RL": ["observations", "next_observations", "actions", "rewards", "terminals"],
    "d3rlpy": [f"{name}_{i}" for name in ("observations", "actions", "rewards") for i in (0, 1)],
    "Tianshou": [f"_meta/{name}" for name in ("obs", "obs_next", "act", "rew", "terminated")],
    "Minari": [f"episode_0/{name}" for name in ("observations", "actions", "rewards", "terminations")],
}


@pytest.mark.parametrize("layout", HUGE)
def test_arrays_that_together_pass_the_limit_are_never_read(layout, tmp_path, monkeypatch):
    """Each declares 400 MB, and is stored in none."""
    path = tmp_path / ("main_data.hdf5" if layout == "Minari" else "a.h5")
    with h5py.File(path, "w") as file:
        file.update(padding=np.ones(2**17), num_episodes=2, terminated_0=True, terminated_1=True)
        for name in HUGE[layout]:
            file.create_dataset(name, (50_000_000,), np.float64, compression="gzip")
    if layout == "Minari":
        space = json.dumps({"type": "Discrete", "n": 2, "start": 0, "dtype": "int64"})
        facts = {"observation_space": space, "action_space": space, "total_episodes": 1}
        (tmp_path / "metadata.json").write_text(json.dumps(facts))
    read = h5py.Dataset.__getitem__

    def read_if_small(array, key):
        return read(array, key) if array.size == 1 else pytest.fail("It was read.")

    monkeypatch.setattr(h5py.Dataset, "__getitem__", read_if_small)
    with pytest.raises(ol.FileError, match="may unpack to 1 GiB or 200 times its size"):
        ol.load_dataset(path)
