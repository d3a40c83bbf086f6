"""Past memory, past one machine, and past the limits."""

import os
import signal
import subprocess
import sys
import threading
import tracemalloc
from types import SimpleNamespace

import gymnasium as gym
import h5py
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from gymnasium.envs.classic_control import mountain_car
from threadpoolctl import threadpool_info, threadpool_limits

import offline_linrl as ol
from offline_linrl._engine.rows import shard, sums
from offline_linrl.cli import main
from offline_linrl.envs._loading import make_env
from offline_linrl.evaluation._offpolicy.settings import METHODS
from tests.agents.adaptive import worlds
from tests.budgets.logs import mailing, with_postage
from tests.games import openspiel
from tests.helpers import AGENTS, ROOT, assert_same_data, make

WORLDS = {
    "dense": (make("ContinuousLinear", horizon=4), 1200),
    "one-hot": (gym.make("Taxi-v4" if "Taxi-v4" in gym.registry else "Taxi-v3", max_episode_steps=6), 600),
    "blocks": (gym.make("CartPole-v1", max_episode_steps=12), 300),
    "game": (make("ContinuousLinearGame", n_actions=3, horizon=3), 1200),
}
CASES = [(name, kind) for name in WORLDS for kind in AGENTS if (kind._players == 2) == (name == "game")]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """For each world, its dataset as two files."""
    folder, paths = tmp_path_factory.mktemp("data"), {}
    for name, (env, episodes) in WORLDS.items():
        paths[name] = [folder / f"{name}{seed}.h5" for seed in (0, 1)]
        for seed, path in enumerate(paths[name]):
            ol.collect(env, episodes // 2, seed=seed, path=path)
    return paths


def in_memory(paths):
    joined = ol.Dataset.join(map(ol.load_dataset, paths))
    return ol.Dataset(joined._header, [joined._whole()])


def values(agent, paths):
    data = ol.load_dataset(paths[0])
    states = data.observations["state"] if isinstance(data.observations, dict) else data.observations
    read = agent.value_bounds if data.players else agent.q_values
    return np.array([read(state, step=step) for state in states[:30] for step in (0, data.horizon - 1)])


def name_of(parameter):
    return getattr(parameter, "__name__", parameter)


def assert_same_values(agent, other, paths):
    """Up to rounding. Learned features are summed in single precision, and all others in double."""
    is_single = isinstance(agent.features_, ol.features.Learned)
    np.testing.assert_allclose(values(agent, paths), values(other, paths), rtol=0, atol=2e-4 if is_single else 1e-8)


@pytest.mark.parametrize(("name", "kind"), CASES, ids=name_of)
def test_a_small_memory_limit_changes_nothing(name, kind, files, monkeypatch):
    spilled, put = [], shard._Spill.put
    monkeypatch.setattr(shard._Spill, "put", lambda self, block: spilled.append(1) or put(self, block))
    expected = kind().fit(in_memory(files[name]))
    assert not spilled
    assert_same_values(kind().fit(files[name], memory_limit="1MiB"), expected, files[name])
    assert spilled or name == "one-hot"


@pytest.mark.parametrize("method", METHODS)
def test_estimates_under_a_small_limit(method, files):
    policy = ol.policies.Table([0.4, 0.3, 0.1, 0.1, 0.1])
    whole, limited = (
        ol.estimate_value(policy, data, method=method, memory_limit=limit)
        for data, limit in ((in_memory(files["dense"]), None), (files["dense"], 2**20))
    )
    assert (limited.mean, limited.lower, limited.upper) == pytest.approx(
        (whole.mean, whole.lower, whole.upper), abs=1e-8
    )


def test_memory_does_not_grow_with_the_file(tmp_path):
    ol.collect(make("ContinuousLinear", horizon=20), 40_000, seed=0, path=tmp_path / "run.h5")
    tracemalloc.start()
    ol.LinPEVIADV().fit(tmp_path / "run.h5", memory_limit="16MB")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < (tmp_path / "run.h5").stat().st_size


@pytest.mark.parametrize("kind", [ol.AdaptivePEVI, ol.VAPVI])
def test_threads_change_nothing(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(shard, "CACHE_FLOATS", 0)
    ol.collect(gym.make("CartPole-v1", max_episode_steps=8), 1000, seed=0, path=tmp_path / "run.h5")
    results = []
    for threads in (1, 2):
        with threadpool_limits(threads):
            results.append(values(kind().fit(tmp_path / "run.h5", memory_limit="16MB"), [tmp_path / "run.h5"]))
    np.testing.assert_allclose(*results, atol=1e-8)


def test_boosted_trees_start_no_threads_of_their_own(monkeypatch):
    from sklearn.ensemble import HistGradientBoostingClassifier as Trees

    def openmp_threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "openmp"}

    seen, fit = [], Trees.fit
    monkeypatch.setattr(Trees, "fit", lambda *args, **options: seen.append(openmp_threads()) or fit(*args, **options))
    x, action, reward = np.random.default_rng(0).normal(size=(3, 600))
    log = ol.read_log(pd.DataFrame({"x": x, "action": 1 * (action > x), "reward": reward}), horizon=1)
    with threadpool_limits(2, "openmp"):
        ol.estimate_value(lambda observation: 0, log)
        assert openmp_threads() == {2}
    assert set().union(*seen) == {1}


@pytest.fixture(scope="module")
def client():
    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(processes=True, **settings) as cluster, Client(cluster) as client:
        yield client


ON_CLUSTER = [
    ("dense", ol.LinPEVIADVPlus),
    ("dense", ol.AdaptivePEVI),
    ("dense", ol.VAPVI),
    ("one-hot", ol.AdaptivePEVI),
]
ON_CLUSTER += [
    ("blocks", ol.AdaptivePEVI),
    ("blocks", ol.BehaviorCloning),
    ("game", ol.AdaptivePMVI),
    ("game", ol.PMVI),
]


def tunable(make_engine):
    class Tunable(gym.Env, gym.utils.EzPickle):
        """Like Gymnasium's Box2D and MuJoCo environments, it pickles as its constructor's arguments."""

        observation_space = action_space = gym.spaces.Discrete(2)

        def __init__(self):
            gym.utils.EzPickle.__init__(self)
            self.prize, self.engine, self.itself = 1.0, make_engine(), [self]

        def reset(self, seed=None, options=None):
            return 0, {}

        def step(self, action):
            return 0, self.itself[0].prize + getattr(self.engine, "bonus", 0), True, False, {}

    return Tunable()


@pytest.mark.xdist_group("cluster")
class TestCluster:
    @pytest.mark.parametrize(("name", "kind"), ON_CLUSTER, ids=name_of)
    def test_a_fit_equals_the_single_process_one(self, name, kind, files, client):
        spread, alone = kind().fit(files[name], client=client), kind().fit(in_memory(files[name]))
        assert_same_values(spread, alone, files[name])

    def test_so_does_one_with_a_budget_and_weights(self, client, tmp_path):
        frame = with_postage(mailing(1200)).assign(customer=np.arange(1200) // 2, w=1 + np.arange(1200) // 2 % 3)
        log = ol.read_log(frame, weight="w", spend="postage")
        log.save(tmp_path / "log.h5")
        spread = ol.AdaptivePEVI(budget=0.3, spend="postage").fit(tmp_path / "log.h5", client=client)
        alone = ol.AdaptivePEVI(budget=0.3, spend="postage").fit(log)
        assert spread.chosen_["spending"] == pytest.approx(alone.chosen_["spending"], rel=1e-3)
        assert spread.chosen_["spending"]["price"] > 0

    @pytest.mark.parametrize("log", [worlds.sorting, lambda: worlds.aiming(3)], ids=["finite", "amounts"])
    def test_so_does_an_anchored_one(self, log, client, tmp_path):
        log().save(tmp_path / "log.h5")
        spread, alone = ol.AdaptivePEVI().fit(tmp_path / "log.h5", client=client), ol.AdaptivePEVI().fit(log())
        assert spread.chosen_["learner"] == "anchored"
        np.testing.assert_allclose(spread.act_batch(worlds.cases(50)), alone.act_batch(worlds.cases(50)), atol=0.02)

    @pytest.mark.parametrize("on_disk", [True, False])
    def test_a_worker_killed_in_the_middle(self, on_disk, files, client, monkeypatch):
        data, total, killed = (files["dense"] if on_disk else in_memory(files["dense"]), sums.Rows.total, [])
        expected = values(ol.PEVI().fit(data), files["dense"])

        def sabotaged(self, step, function):
            if step == 1 and not killed:
                holder = client.who_has(self._shards.futures[:1])[self._shards.futures[0].key][0]
                killed.append(client.run(os.getpid, workers=[holder])[holder])
                os.kill(killed[0], signal.SIGKILL)
            return total(self, step, function)

        monkeypatch.setattr(sums.Rows, "total", sabotaged)
        np.testing.assert_allclose(
            values(ol.PEVI().fit(data, client=client), files["dense"]), expected, rtol=0, atol=1e-8
        )
        assert killed
        client.wait_for_workers(2)

    def test_what_travels_does_not_grow_with_the_data(self, client, tmp_path, monkeypatch):
        sizes, packed = [], sums.cluster.packed
        monkeypatch.setattr(
            sums.cluster, "packed", lambda function: sizes.append(len(code := packed(function))) or code
        )
        ol.collect(make("ContinuousLinear", horizon=50), 4000, seed=0, path=tmp_path / "run.h5")
        ol.PEVI().fit(tmp_path / "run.h5", client=client)
        assert max(sizes[2:]) < 10_000
        assert sum(sizes) < (tmp_path / "run.h5").stat().st_size / 10

    @pytest.mark.parametrize(
        ("name", "arguments", "episodes"),
        [
            ("offline_linrl/TwoState-v0", {}, 30_000),
            (str(ROOT / "envs" / "inventory.py"), {"horizon": 2}, 2100),
            ("classic/rps_v2", {"max_cycles": 1}, 1100),
        ],
        ids=["batched", "own file", "game"],
    )
    def test_collection(self, name, arguments, episodes, client, tmp_path):
        spread = ol.collect(make_env(name, arguments), episodes, seed=0, path=tmp_path / "run.h5", client=client)
        assert_same_data(spread, ol.collect(make_env(name, arguments), episodes, seed=0))

    @pytest.mark.parametrize("engine", [int, threading.Lock], ids=["picklable", "with an engine"])
    def test_changes_to_an_environment_travel(self, engine, client):
        env = tunable(engine)
        env.prize = 5.0
        assert ol.collect(env, 3, seed=0, client=client).returns.tolist() == [5, 5, 5]

    def test_changes_that_cannot_travel_are_refused(self, client, monkeypatch):
        env = tunable(lambda: SimpleNamespace(lock=threading.Lock(), bonus=0))
        env.engine.bonus = 1
        monkeypatch.setattr(
            mountain_car.MountainCarEnv, "step", lambda self, action: (np.zeros(2, "f4"), 1, True, False, {})
        )
        for changed in (env, gym.make("MountainCar-v0")):
            with pytest.raises(ol.InputError, match=r"as it stands.*in the constructor, or collect without client="):
                ol.collect(changed, 3, seed=0, client=client)

    def test_what_workers_find_is_heeded(self, client):
        env = openspiel("pig", winscore=5)  # Shimmy does not pickle its config, and starts a generator at each reset.
        assert_same_data(ol.collect(env, 30, seed=0, client=client), ol.collect(env, 30, seed=0))
        flipped = gym.wrappers.TransformAction(make("TwoState", horizon=2), lambda action: 99 - action, None)
        with pytest.warns(ol.OfflineLinRLWarning, match="TransformAction changes the actions"):
            log = ol.collect(flipped, 30, seed=0, client=client)
        assert (log.features, log.metadata["behavior_policy"]) == (None, "Uniform()")
        with pytest.raises(ol.InputError, match="must sum to a constant"):
            ol.collect(openspiel("matrix_pd"), 30, seed=0, client=client)

    def test_experiments_and_estimates(self, client, files):
        spec = {"environments": ["offline_linrl/RandomLinear-v0"], "agents": ["VAPVI"], "episodes": 20, "trials": 5}
        pd.testing.assert_frame_equal(ol.experiments.run(spec, client=client), ol.experiments.run(spec, workers=1))
        spread, alone = (ol.improve(files["dense"], client=where) for where in (client, None))
        assert spread.gain.lower == pytest.approx(alone.gain.lower, abs=1e-8)

    def test_a_verdict_on_learned_features(self, client, tmp_path):
        rng = np.random.default_rng(0)
        log = pd.DataFrame(rng.normal(size=(1800, 3))).add_prefix("x").assign(episode=np.arange(1800) // 6)
        action = 1 * (rng.normal(size=1800) < log.x1)
        data = ol.read_log(log.assign(action=action, reward=rng.normal(action * log.x0)))
        data.save(tmp_path / "log.h5")
        alone, spread = ol.improve(data), ol.improve(tmp_path / "log.h5", client=client, memory_limit="1MiB")
        assert (spread.estimate.method, spread.agent.chosen_["features"]) == ("dr", "Learned")
        assert (spread.gain.mean, spread.gain.lower) == pytest.approx((alone.gain.mean, alone.gain.lower), abs=1e-5)

    def test_the_command_line(self, client, files, tmp_path):
        with pytest.raises(SystemExit) as stop:
            main(
                [
                    "fit",
                    *map(str, files["dense"]),
                    "--agent",
                    "PEVI",
                    "-o",
                    str(tmp_path / "agent.h5"),
                    "--scheduler",
                    client.scheduler.address,
                ]
            )
        assert not stop.value.code
        np.testing.assert_allclose(
            values(ol.load_agent(tmp_path / "agent.h5"), files["dense"]),
            values(ol.PEVI().fit(files["dense"]), files["dense"]),
            atol=1e-8,
        )


def test_bad_resources(files):
    for resources, message in [
        ({"memory_limit": "lots"}, "such as"),
        ({"memory_limit": 500}, "at least 1 MiB"),
        ({"client": "here"}, "distributed.Client"),
    ]:
        with pytest.raises(ol.InputError, match=message):
            ol.PEVI().fit(files["dense"], **resources)


@pytest.mark.skipif(sys.platform != "linux", reason="caps the address space")
def test_sizes_past_the_limits_are_refused_under_a_cap_on_memory(files, tmp_path):
    vast = tmp_path / "vast.h5"
    vast.write_bytes(files["dense"][0].read_bytes())
    with h5py.File(vast, "r+") as file:
        file["episode_offsets"].resize((2**37,))
    code = """
import resource, sys
import gymnasium as gym, numpy as np, offline_linrl as ol
resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31))
data = ol.collect(gym.make("CartPole-v1"), 5, seed=0)
wide = gym.make("FrozenLake-v1").unwrapped
wide.action_space = gym.spaces.Discrete(10**9)
for attempt in [
    lambda: ol.LSVI(features=lambda x, a: np.ones(100_000)).fit(data),
    lambda: ol.LSVI(features=ol.features.RandomFourier(9000)).fit(ol.collect(gym.make("MountainCar-v0"), 1)),
    lambda: ol.load_dataset(sys.argv[1]),
    lambda: ol.collect(wide, 1),
    lambda: ol.collect(gym.make("CartPole-v1"), 1, horizon=10**12),
    lambda: gym.make("offline_linrl/RandomLinear-v0", n_states=10**9),
]:
    try:
        attempt()
    except ol.OfflineLinRLError as error:
        print(error)
"""
    lines = subprocess.run(
        [sys.executable, "-c", code, vast], capture_output=True, text=True, check=True
    ).stdout.splitlines()
    remedies = [
        "Use fewer features",
        "pools the steps",
        "declares 1,099,511,627,776 bytes",
        "coarser",
        "from 1 to 1,000,000",
        "smaller sizes",
    ]
    assert [remedy in line for remedy, line in zip(remedies, lines, strict=True)] == [True] * 6


def test_the_only_worker_is_killed_and_comes_back(monkeypatch):
    data, total, killed = ol.collect(make("RandomLinear", horizon=3), 50, seed=0), sums.Rows.total, []
    expected = ol.PEVI().fit(data).q_values(0, step=0)

    def sabotaged(self, step, function):
        if step == 1 and not killed:
            killed.extend(client.run(os.getpid).values())
            os.kill(killed[0], signal.SIGKILL)
        return total(self, step, function)

    monkeypatch.setattr(sums.Rows, "total", sabotaged)
    settings = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(processes=True, **settings) as cluster, Client(cluster) as client:
        np.testing.assert_allclose(ol.PEVI().fit(data, client=client).q_values(0, step=0), expected)
    assert killed
