import io
import zipfile

import numpy as np
import pytest

import offline_linrl as ol
from offline_linrl.data._tables.sources.arrays import read_npz

ARRAYS = {"obs": np.arange(40.0), "actions": np.arange(40) % 2, "rewards": np.ones(40)}


class Trap:
    """Fails the test that unpickles it."""

    def __reduce__(self):
        return pytest.fail, ("It was unpickled.",)


def test_a_short_array_saved_first_is_skipped(tmp_path):
    np.savez(tmp_path / "a.npz", action_names=["call", "wait"], **ARRAYS)
    data = ol.read_log(tmp_path / "a.npz", horizon=1)
    assert (data.n_episodes, list(data.observation_space)) == (40, ["obs"])
    assert "skipped: 'action_names'" in str(data.metadata["log"])


def test_bytes_are_utf8(tmp_path):
    np.savez(tmp_path / "a.npz", city=np.char.encode(["Zürich", "Bern"] * 20, "utf-8"), **ARRAYS)
    assert ol.read_log(tmp_path / "a.npz", horizon=1).observations["city"].tolist() == ["Zürich", "Bern"] * 20


def test_records_and_either_byte_order(tmp_path):
    records = np.array([(i, -i) for i in range(40)], [("up", ">f8"), ("down", "<i4")])
    np.savez(tmp_path / "a.npz", **ARRAYS | {"obs": records})
    observations = ol.read_log(tmp_path / "a.npz", horizon=1).observations
    assert (observations["obs_up"][3], observations["obs_down"][3]) == (3, -3)


def test_objects_are_skipped_and_never_unpickled(tmp_path):
    np.savez_compressed(tmp_path / "a.npz", infos=np.array([Trap()] * 40), **ARRAYS)
    archive = read_npz((tmp_path / "a.npz").read_bytes(), "a.npz")
    assert (list(archive.arrays), archive.skipped) == (list(ARRAYS), ["infos"])
    assert "never unpickled, were skipped: 'infos'" in str(ol.read_log(tmp_path / "a.npz", horizon=1).metadata["log"])


def test_a_header_that_lies_about_its_shape_is_refused(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**11,)})
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("action.npy", header.getvalue() + bytes(80))
    with pytest.raises(ol.FileError, match=r"'action' claims the shape \(100000000000,\).* holds 80\."):
        ol.read_log(tmp_path / "a.npz")
