"""Tianshou's buffers, loaded and as `save_hdf5` writes them."""

import pickle
from types import SimpleNamespace

import h5py
import numpy as np
import pytest

import offline_linrl as ol


def rows(steps):
    """Episodes of three steps, the second of every two truncated. Step t earns t, and -1 stands for an unfilled row."""
    steps = np.array(steps)
    done = steps % 3 == 2
    columns = {
        "obs": steps[:, None] * 1.0,
        "obs_next": (steps + np.where(done, 0.5, 1))[:, None],
        "act": steps % 2,
        "rew": steps * 1.0,
        "terminated": steps % 6 == 2,
        "truncated": steps % 6 == 5,
        "done": done,
    }
    for column in columns.values():
        column[steps < 0] = 0
    return columns


def write(group, values):
    for name, value in values.items():
        if isinstance(value, dict):
            write(group.create_group(name), value)
        elif isinstance(value, int):
            group.attrs[name] = value
        elif isinstance(value, np.ndarray) and value.dtype != object:
            group.create_dataset(name, data=value).attrs["__data_type__"] = "ndarray"
        else:
            content = np.frombuffer(pickle.dumps(value), np.byte)
            group.create_dataset(name, data=content).attrs["__data_type__"] = "pickled_ndarray"


class Trap:
    def __reduce__(self):
        return pytest.fail, ("It was unpickled.",)


@pytest.fixture
def as_file(tmp_path):
    def load(columns, **counters):
        with h5py.File(tmp_path / "buffer.hdf5", "w") as file:
            write(file, {"_meta": columns, "_random_state": Trap(), **counters})
        return ol.load_dataset(tmp_path / "buffer.hdf5")

    return load


@pytest.fixture(params=["file", "object"])
def load(request, as_file):
    def as_object(columns, **counters):
        return ol.load_dataset(SimpleNamespace(_meta=columns, maxsize=len(columns["rew"]), **counters))

    return as_file if request.param == "file" else as_object


@pytest.mark.parametrize("position", ["_insertion_idx", "_index"])
def test_a_partly_filled_and_a_wrapped_buffer(load, position):
    data = load(rows([0, 1, 2, 3, -1, -1]), _size=4, last_index=np.array([3]), **{position: 4})
    assert data.returns.tolist() == [3, 3]
    assert data._censored.tolist() == [False, True]
    with pytest.warns(ol.OfflineLinRLWarning, match="may have overwritten: 1. Their 2 rows"):
        data = load(rows([6, 7, 8, 9, 4, 5]), _size=6, last_index=np.array([3]), **{position: 4})
    assert data.returns.tolist() == [21, 9]


def test_a_buffer_made_from_data_has_not_wrapped(load):
    data = load(rows(range(6)), _size=6, _insertion_idx=0, last_index=np.array([0]))
    assert data.returns.tolist() == [3, 12]
    assert data._endings.tolist() == [True, False]


def test_sub_buffers(load):
    counters = {"_offset": np.array([0, 5, 10]), "_lengths": np.array([2, 0, 5]), "last_index": np.array([1, 5, 11])}
    data = load(rows([0, 1, -1, -1, -1, *[-1] * 5, 35, 36, 32, 33, 34]), _size=0, **counters)
    assert data.rewards.tolist() == [0, 1, 33, 34, 35, 36]
    assert data.lengths.tolist() == [2, 3, 1]


def test_nested_observations_with_masks(load):
    columns = rows(range(3))
    masks = np.array([[1, 1, 0], [0, 1, 1], [1, 0, 0], [0, 0, 0]], bool)
    columns["obs"] = {"obs": {"level": columns["obs"]}, "mask": masks[:-1], "empty": {}}
    columns["obs_next"] = {"obs": {"level": columns["obs_next"]}, "mask": masks[1:], "empty": {}}
    data = load(columns | {"info": {"notes": np.array([Trap()] * 3)}})
    assert data.observations["obs"]["level"].ravel().tolist() == [0, 1, 2]
    assert data.action_masks.tolist() == masks[:-1].tolist()


def test_without_next_observations_no_state_is_invented(load):
    data = load(rows(range(5)) | {"obs_next": {}})
    assert data._lost.tolist() == [False, True]
    assert data.next_observations.ravel().tolist() == [1, 2, 2, 4, 4]


def test_flags_of_older_and_barer_buffers(load):
    columns = rows(range(6))
    older = {name: columns[name] for name in ("obs", "obs_next", "act", "rew", "done")}
    assert load(older | {"info": {"TimeLimit.truncated": columns["truncated"]}})._endings.tolist() == [True, False]
    del columns["done"]
    assert load(columns)._endings.tolist() == [True, False]


def test_flags_that_disagree(load):
    with pytest.warns(ol.OfflineLinRLWarning, match="end flags disagree"):
        data = load(rows(range(3)) | {"terminated": np.array([False, True, True])})
    assert data.lengths.tolist() == [3]


def test_amounts_may_be_in_other_units(load):
    with pytest.warns(ol.OfflineLinRLWarning, match="map_action"):
        assert load(rows(range(3)) | {"act": np.array([[0.5], [-2], [1]])}).actions.ravel().tolist() == [0.5, -2, 1]


def test_refusals(load, as_file):
    with pytest.raises(ol.InputError, match="one agent's rewards"):
        load(rows(range(3)) | {"rew": np.ones((3, 2))})
    with pytest.raises(ol.InputError, match="size must be a whole number from 0 to 3, but is 9"):
        load(rows(range(3)), _size=9)
    with pytest.raises(ol.FileError, match=r"'_meta/obs' is pickled.*pass the loaded buffer"):
        as_file(rows(range(3)) | {"obs": np.array([Trap()] * 3)})
