"""Files: what they keep, how they fail, and that released formats still open."""

import json
import re
import subprocess
import sys

import gymnasium as gym
import h5py
import numpy as np
import pytest

import offline_linrl as ol
from offline_linrl.data._storage import hdf5
from tests.helpers import ROOT, assert_same_data, from_episodes, make, q_table

DATA = ol.collect(make("TwoState", horizon=4), 50, seed=0)


@pytest.fixture(params=["dataset", "agent"])
def saved(request, tmp_path):
    """A file, and the function that opens it."""
    path = tmp_path / "file.h5"
    (DATA if request.param == "dataset" else ol.LSVI().fit(DATA)).save(path)
    return path, getattr(ol, f"load_{request.param}")


def refused(load, path, cause):
    with pytest.raises(ol.FileError, match=f"^{re.escape(str(path))}: .*{cause}") as caught:
        load(path)
    assert "\n" not in str(caught.value)
    assert isinstance(caught.value, OSError)


def test_a_dataset_describes_itself(tmp_path):
    DATA.save(tmp_path / "run.h5")
    loaded = ol.load_dataset(tmp_path / "run.h5")
    assert_same_data(loaded, DATA)
    assert (loaded.observation_space, loaded.action_space) == (DATA.observation_space, DATA.action_space)
    assert loaded.metadata == DATA.metadata
    assert [loaded.metadata[key] for key in ("env_id", "env_arguments", "seed")] == [
        "offline_linrl/TwoState-v0",
        {"horizon": 4},
        0,
    ]
    np.testing.assert_array_equal(loaded.features.array, DATA.features.array)
    np.testing.assert_array_equal(loaded.behavior_probabilities, DATA.behavior_probabilities)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [(lambda b: b[: len(b) // 2], "cut short"), (lambda b: b"", "empty"), (lambda b: b"a,b\n1,2\n", "not an HDF5")],
)
def test_damaged_files(saved, damage, cause):
    path, load = saved
    path.write_bytes(damage(path.read_bytes()))
    refused(load, path, cause)


def test_a_flipped_data_byte(saved):
    path, load = saved
    with h5py.File(path) as file:
        place = file["episode_ids"].id.get_chunk_info(0).byte_offset + 3
    content = bytearray(path.read_bytes())
    content[place] ^= 0x10
    path.write_bytes(content)
    refused(load, path, "checksum")


def wipe(path, name, index):
    """Zeros pass Fletcher-32, whose checksum of zeros is zero."""
    with h5py.File(path) as file:
        chunk = file[name].id.get_chunk_info(index)
    with path.open("r+b") as file:
        file.seek(chunk.byte_offset)
        file.write(bytes(chunk.size))


def test_a_chunk_wiped_with_zeros(saved):
    path, load = saved
    wipe(path, "rewards" if load is ol.load_dataset else "model/lower_weights", 0)
    refused(load, path, "checksum")


def test_a_wiped_chunk_in_a_file_that_is_written_and_read_in_pieces(tmp_path):
    path, env = tmp_path / "run.h5", make("TwoState", horizon=7)
    ol.collect(env, 100_000, seed=0, path=path)
    streamed = ol.LSVI().fit(path, memory_limit="20MB")
    np.testing.assert_allclose(q_table(streamed, 2), q_table(ol.LSVI().fit(ol.load_dataset(path)), 2), atol=1e-8)
    wipe(path, "rewards", 5)
    refused(lambda path: ol.LSVI().fit(path, memory_limit="20MB"), path, "checksum")


def test_other_versions_kinds_and_missing_files(saved):
    path, load = saved
    refused(ol.load_agent if load is ol.load_dataset else ol.load_dataset, path, "is an? (agent|dataset), not")
    refused(load, path.with_name("absent.h5"), "no such file")
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 999
    refused(load, path, "version 999.*Upgrade")


@pytest.mark.parametrize("how", ["link", "storage", "size"])
def test_nothing_outside_the_file_is_read(saved, how):
    path, load = saved
    with h5py.File(path, "r+") as file:
        del file["header"]
        if how == "link":
            file["header"] = h5py.ExternalLink(path.with_name("other.h5"), "header")
        elif how == "storage":
            file.create_dataset("header", (8,), "u1", external=[(path.with_name("other.bin"), 0, 8)])
        else:
            file.create_dataset("header", (2**40,), "u1", chunks=(1024,))
    refused(load, path, {"link": "links are not followed", "storage": "other files", "size": "declares"}[how])


def test_a_failed_save_keeps_the_old_file(saved, monkeypatch):
    path, load = saved
    before, thing = path.read_bytes(), load(path)

    def full_disk(*arguments):
        raise OSError(28, "full")

    monkeypatch.setattr(hdf5.Output, "finish", full_disk)
    with pytest.raises(ol.FileError, match="No space left"):
        thing.save(path)
    assert (path.read_bytes(), list(path.parent.iterdir())) == (before, [path])
    with pytest.raises(ol.FileError, match="does not exist"):
        thing.save(path.parent / "absent" / "file.h5")


def test_a_killed_save_keeps_the_old_file(saved):
    path, load = saved
    before = path.read_bytes()
    code = (
        "import os, sys, offline_linrl as ol; from offline_linrl.data._storage import hdf5\n"
        f"hdf5.Output.finish = lambda *a: os._exit(9); ol.{load.__name__}(sys.argv[1]).save(sys.argv[1])"
    )
    assert subprocess.run([sys.executable, "-c", code, path]).returncode == 9
    assert path.read_bytes() == before


def test_many_short_episodes_make_no_more_objects_than_a_few_long_ones(tmp_path):
    names = []
    for horizon, episodes in ((2, 20_000), (200, 200)):
        ol.collect(make("TwoState", horizon=horizon), episodes, seed=0, path=tmp_path / "run.h5")
        with h5py.File(tmp_path / "run.h5") as file:
            names.append(list(file))
        assert ol.load_dataset(tmp_path / "run.h5").n_episodes == episodes
    assert names[0] == names[1]


def test_joined_files_fill_in_masks_and_drop_partial_probabilities(tmp_path):
    episode, space = [(0, 1, 1, 0), "terminated"], gym.spaces.Discrete(2)
    plain = from_episodes(episode, action_space=space, behavior_probabilities=[0.5])
    (plain + from_episodes(episode, action_space=space, action_masks=[[0, 1]]) + plain).save(tmp_path / "run.h5")
    loaded = ol.load_dataset(tmp_path / "run.h5")
    assert loaded.action_masks.tolist() == [[1, 1], [0, 1], [1, 1]]
    assert loaded.behavior_probabilities is None


def test_a_function_is_not_stored_but_asked_for(tmp_path):
    def phi(state, action):
        return [1, state, action == 0]

    agent = ol.LSVI(features=ol.features.FromFunction(phi)).fit(DATA)
    agent.save(tmp_path / "agent.h5")
    with pytest.raises(ol.InputError, match="Pass it back"):
        ol.load_agent(tmp_path / "agent.h5")
    with pytest.raises(ol.InputError, match="same features"):
        ol.load_agent(tmp_path / "agent.h5", features=lambda state, action: [2, state, 0])
    np.testing.assert_array_equal(q_table(ol.load_agent(tmp_path / "agent.h5", features=phi), 2), q_table(agent, 2))


def as_lists(column):
    if isinstance(column, dict):
        return {name: as_lists(part) for name, part in column.items()}
    column = np.asarray(column)
    return (column.sum(axis=(1, 2)) if column.ndim == 3 else column).tolist()  # A picture stands as its sum.


def test_released_formats_still_open():
    """tests/files holds files of each format version, and what they contained when they were written."""
    folder = ROOT / "tests" / "files"
    for name, expected in json.loads((folder / "expected.json").read_text()).items():
        if name.startswith("dataset"):
            data = ol.load_dataset(folder / name)
            found = {key: as_lists(getattr(data, key)) for key in expected}
            assert found == expected, name
        else:
            agent = ol.load_agent(folder / name)
            assert repr(agent) == expected["repr"]
            rounding = 1e-3 if expected.get("single_precision") else 1e-9
            for method, values in expected["outputs"].items():
                found = getattr(agent, method)(expected["observation"], **expected.get("context", {"step": 0}))
                np.testing.assert_allclose(np.hstack(found), values, atol=rounding, err_msg=name)
