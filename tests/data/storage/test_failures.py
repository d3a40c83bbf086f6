"""Whatever fails while a file is written, the old one stays whole, the error is ours, and nothing is left behind."""

import errno
import itertools
import os
import resource
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from functools import cache

import gymnasium as gym
import h5py
import numpy as np
import pytest

import offline_linrl as ol
from offline_linrl._util import checks
from offline_linrl.data._storage import guarded
from tests.helpers import Scripted, assert_same_data


@cache
def data():
    return ol.collect(gym.make("FrozenLake-v1"), 12, seed=0)


@cache
def result():
    return ol.improve(data())


SAVES = {
    "dataset.h5": lambda path: data().save(path),
    "collected.h5": lambda path: ol.collect(gym.make("CartPole-v1"), 3, seed=0, path=path),
    "agent.h5": lambda path: result().agent.save(path),
    "lake-v0": lambda path: ol.export_dataset(data().split(0.2, 0)[0], path),
    "table.csv": lambda path: ol.export_dataset(data(), path),
    "table.parquet": lambda path: ol.export_dataset(data(), path),
    "report.html": lambda path: result().save_report(path),
}


def contents(folder):
    return {path.relative_to(folder): path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@contextmanager
def size_limit(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def no_room():
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize(
    ("fault", "error"), [(no_room, ol.FileError), (lambda: signal.raise_signal(signal.SIGINT), KeyboardInterrupt)]
)
@pytest.mark.parametrize("name", SAVES)
def test_each_write_fails_in_turn(name, fault, error, tmp_path, monkeypatch):
    SAVES[name](tmp_path / name)
    calls = itertools.count()

    def sabotaged(function):
        def call(*arguments):
            if next(calls) == failing:
                fault()
            return function(*arguments)

        return call

    for function in ("write", "ftruncate", "fsync", *["replace"] * (error is ol.FileError)):
        monkeypatch.setattr(guarded.os, function, sabotaged(getattr(os, function)))
    failing = -1
    SAVES[name](tmp_path / name)
    before, total = contents(tmp_path), next(calls)
    for failing in range(total):  # noqa: B007
        calls = itertools.count()
        with pytest.raises(error):
            SAVES[name](tmp_path / name)
        assert contents(tmp_path) == before
    assert total


@pytest.mark.parametrize("name", SAVES)
def test_the_disk_fills_at_any_point(name, tmp_path):
    """The system's own refusal, which reaches the writes that libraries make too."""
    SAVES[name](tmp_path / name)
    before = contents(tmp_path)
    for size in np.linspace(0, max(map(len, filter(None, before.values()))) - 1, 3 if "html" in name else 12):
        with pytest.raises(ol.FileError, match="File too large"), size_limit(int(size)):
            SAVES[name](tmp_path / name)
        assert contents(tmp_path) == before


class Wide(gym.Env):
    observation_space, action_space, horizon = gym.spaces.Box(0, 1, (50_000,)), gym.spaces.Discrete(2), 5
    episodes = 0

    def reset(self, *, seed=None, options=None):
        self.episodes += 1
        return np.zeros(50_000, np.float32), {}

    def step(self, action):
        return np.zeros(50_000, np.float32), 0.0, False, False, {}


def test_a_long_run_stops_at_the_first_failure(tmp_path):
    env = Wide()
    with pytest.raises(ol.FileError), size_limit(2**20):
        ol.collect(env, 1000, path=tmp_path / "run.h5")
    assert env.episodes < 30
    assert not contents(tmp_path)


def command(*arguments, **options):
    return subprocess.Popen(
        [sys.executable, "-B", "-m", "offline_linrl", *arguments], stderr=subprocess.PIPE, **options
    )


def test_a_command_says_so_in_one_line(tmp_path):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    process = command("collect", "CartPole-v1", "-o", "run.h5", cwd=tmp_path, preexec_fn=limit)
    assert len(process.communicate()[1].splitlines()) == process.returncode == 1
    assert not contents(tmp_path)


def test_termination_leaves_nothing(tmp_path):
    process = command("collect", "CartPole-v1", "-n", "100000000", "-o", "run.h5", cwd=tmp_path)
    while not contents(tmp_path) and process.poll() is None:
        time.sleep(0.05)
    process.terminate()
    assert process.communicate()[1] == b""
    assert process.returncode == 128 + signal.SIGTERM
    assert not contents(tmp_path)


@pytest.mark.parametrize("options", [{"mode": "r"}, {"mode": "r+"}, {"locking": True}, {"locking": "best-effort"}])
def test_a_file_that_is_open_in_h5py(tmp_path, options):
    data().save(tmp_path / "a.h5")
    with h5py.File(tmp_path / "a.h5", **options) as file:
        assert_same_data(ol.load_dataset(tmp_path / "a.h5"), data())
        assert len(file["rewards"]) == data().n_steps


def test_what_is_too_wide_is_refused_before_it_is_played_but_still_opens(tmp_path, monkeypatch):
    wide = ol.collect(Wide(), 1, path=tmp_path / "old.h5")
    monkeypatch.setattr(checks, "MAX_WIDTH", 1000)
    env = Wide()
    for save in (wide.save, lambda path: ol.collect(env, 1, path=path), lambda path: ol.export_dataset(wide, path)):
        with pytest.raises(ol.InputError, match="may have 1,000 numbers, but these have 50,000"):
            save(tmp_path / "new-v0")
    assert not env.episodes
    assert_same_data(ol.load_dataset(tmp_path / "old.h5"), wide)


def test_damaged_parquet_is_never_misread(tmp_path):
    path, rng = tmp_path / "a.parquet", np.random.default_rng(0)
    ol.export_dataset(ol.collect(gym.make("CartPole-v1"), 5, seed=0), path)
    whole, expected, refused = path.read_bytes(), ol.read_log(path), 0
    for place in rng.integers(len(whole), size=300):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 1 << rng.integers(8)]) + whole[place + 1 :])
        try:
            found = ol.read_log(path)
        except ol.FileError:
            refused += 1
        else:
            assert_same_data(found, expected)
    assert refused > 100


@pytest.mark.skipif(not checks.accepts(gym.spaces.Discrete, 1, dtype=None), reason="This Gymnasium has int64 alone.")
def test_a_discrete_space_keeps_its_type(tmp_path):
    env = Scripted(2)
    env.action_space = gym.spaces.Discrete(2, start=3, dtype=np.int8)
    collected = ol.collect(env, 3, path=tmp_path / "a.h5")
    ol.LSVI().fit(collected).save(tmp_path / "b.h5")
    ol.export_dataset(collected, tmp_path / "c-v0")
    for name in ("a.h5", "c-v0"):
        assert (
            ol.load_dataset(tmp_path / name).action_space.dtype
            == ol.load_dataset(tmp_path / name).actions.dtype
            == np.int8
        )
    assert ol.load_agent(tmp_path / "b.h5").act_batch([[0.0]], step=0).dtype == np.int8


def test_a_broken_cache_of_kernels_only_costs_time(tmp_path):
    (tmp_path / "kernels.py").write_text(
        "from offline_linrl._runtime.compiled import kernel\nprint(kernel()(lambda x: x + 1)(1))\n"
    )

    def run(**options):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        return subprocess.run(
            [sys.executable, "-B", "kernels.py"], cwd=tmp_path, env=environment, capture_output=True, **options
        )

    assert run(preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))).stdout == b"2\n"
    files = list((tmp_path / "cache").rglob("*.nb?"))
    for path in files:
        path.write_bytes(b"")
    assert files
    assert run().stdout == b"2\n"
