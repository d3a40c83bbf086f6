"""imitation's trajectories: loaded, in .npz files and in Hugging Face's folders."""

import json
from types import SimpleNamespace

import numpy as np
import pytest

import offline_linrl as ol
from tests.helpers import assert_same_data

TRAJECTORIES = [
    SimpleNamespace(obs=np.array([[0.0], [1], [2]]), acts=np.array([0, 1]), rews=np.array([1.0, 2]), terminal=True),
    SimpleNamespace(obs=np.array([[5.0], [6]]), acts=np.array([1]), rews=np.array([4.0]), terminal=False),
    SimpleNamespace(obs=np.array([[6.0], [7], [8]]), acts=np.array([1, 0]), rews=np.array([8.0, 9]), terminal=True),
]


def joined(name):
    return np.concatenate([getattr(episode, name) for episode in TRAJECTORIES])


def archive(folder, **changes):
    arrays = {name: joined(name) for name in ("obs", "acts", "rews")}
    arrays |= {"indices": [2, 3], "terminal": [True, False, True], "infos": np.array([{}] * 5)}
    np.savez_compressed(folder / "demos.npz", **arrays | changes)
    return folder / "demos.npz"


def hugging_face(folder, shards, compression=None):
    pa = pytest.importorskip("pyarrow")
    names = [f"data-{number}.arrow" for number in range(len(shards))]
    for name, shard in zip(names, shards, strict=True):
        table = pa.table(shard)
        options = pa.ipc.IpcWriteOptions(compression=compression)
        with pa.ipc.new_stream(str(folder / name), table.schema, options=options) as writer:
            writer.write_table(table)
    (folder / "state.json").write_text(json.dumps({"_data_files": [{"filename": name} for name in names]}))
    (folder / "dataset_info.json").write_text(json.dumps({"features": dict.fromkeys(shards[0], "")}))
    return folder


def shard(trajectories):
    names = vars(trajectories[0])
    columns = {name: [np.asarray(vars(episode)[name]).tolist() for episode in trajectories] for name in names}
    return columns | {"infos": [['{"py/reduce": []}'] * len(episode.acts) for episode in trajectories]}


def test_trajectories():
    with pytest.warns(ol.OfflineLinRLWarning, match="unfinished when the recording stopped: 1"):
        data = ol.load_dataset(TRAJECTORIES)
    assert data.returns.tolist() == [3, 4, 17]
    assert data.next_observations.ravel().tolist() == [1, 2, 6, 7, 8]
    assert data._censored.tolist() == [False, True, False]
    assert ol.LSVI().fit(TRAJECTORIES).horizon_ == 2


@pytest.mark.parametrize("read", [ol.load_dataset, ol.read_log])
def test_an_archive(read, tmp_path):
    assert_same_data(read(archive(tmp_path)), ol.load_dataset(TRAJECTORIES))


@pytest.mark.parametrize("compression", [None, "zstd"])
def test_a_folder(compression, tmp_path):
    folder = hugging_face(tmp_path, [shard(TRAJECTORIES[:2]), shard(TRAJECTORIES[2:])], compression)
    for read in (ol.load_dataset, ol.read_log):
        assert_same_data(read(folder), ol.load_dataset(TRAJECTORIES))


def test_a_folder_that_is_damaged_or_leads_elsewhere(tmp_path):
    folder = hugging_face(tmp_path, [shard(TRAJECTORIES)])
    (folder / "data-0.arrow").write_bytes((folder / "data-0.arrow").read_bytes()[:-100])
    with pytest.raises(ol.FileError, match="is damaged"):
        ol.load_dataset(folder)
    (folder / "state.json").write_text(json.dumps({"_data_files": [{"filename": "../other.arrow"}]}))
    with pytest.raises(ol.InputError, match="must lie in the folder itself"):
        ol.load_dataset(folder)


def test_a_small_folder_that_unpacks_beyond_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr("offline_linrl.data._neighbours.limits.ALWAYS_ALLOWED_BYTES", 2**22)
    monkeypatch.setattr("offline_linrl.data._neighbours.arrow.read", pytest.fail)
    folder = hugging_face(tmp_path, [{"obs": [np.zeros(2**20)], "acts": [[0]], "terminal": [True]}], "zstd")
    with pytest.raises(ol.FileError, match=r"bytes declare at least 8,38\d,\d+"):
        ol.load_dataset(folder)


def test_arrays_that_do_not_fit(tmp_path):
    with pytest.raises(ol.InputError, match="need 8 observations"):
        ol.load_dataset(archive(tmp_path, obs=np.zeros((7, 1))))
    with pytest.raises(ol.InputError, match="at least one action"):
        ol.load_dataset(archive(tmp_path, indices=[3, 2]))
    with pytest.raises(ol.InputError, match=r"never unpickled\. If you trust the file, load it yourself"):
        ol.read_log(archive(tmp_path, obs=np.array([{}] * 8)))


def test_a_table_with_the_same_names_stays_a_table(tmp_path):
    np.savez(tmp_path / "a.npz", obs=np.arange(4.0), acts=[0, 1, 0, 1], rews=np.ones(4), indices=np.arange(4))
    assert ol.read_log(tmp_path / "a.npz", action="acts", reward="rews", horizon=1).n_episodes == 4


def test_demonstrations_without_rewards():
    with pytest.warns(ol.OfflineLinRLWarning, match="have no rewards"):
        data = ol.load_dataset(
            [SimpleNamespace(obs={"x": episode.obs}, acts=episode.acts, terminal=True) for episode in TRAJECTORIES]
        )
    assert data.returns.tolist() == [0, 0, 0]
    assert data.observations["x"].ravel().tolist() == [0, 1, 5, 6, 7]


def test_transitions_must_be_in_order():
    def transitions(steps):
        places = steps[:, None] * 1.0
        return SimpleNamespace(obs=places, next_obs=places + 1, acts=steps % 2, rews=steps * 1.0, dones=steps % 5 == 4)

    assert ol.load_dataset(transitions(np.arange(10))).returns.tolist() == [10, 35]
    with pytest.raises(ol.InputError, match="must be in the order of their episodes"):
        ol.load_dataset(transitions(np.random.default_rng(0).permutation(40)))
