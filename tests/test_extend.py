"""Users' own classes, starting from the guide's."""

import re
import subprocess
import sys
from dataclasses import dataclass

import gymnasium as gym
import h5py
import numpy as np
import pytest
from distributed import Client, LocalCluster

import offline_linrl as ol
from offline_linrl import extend
from offline_linrl.envs._loading import run_file
from tests.helpers import ROOT, make, q_table

ENV = make("RandomLinear", n_states=6, n_actions=3, dimension=4, horizon=4)
DATA = ol.collect(ENV, 300, seed=0)
GUIDE = re.search(r"# ensemble.py\n(.*?)```", (ROOT / "docs/extending.md").read_text(), re.S)[1]


@pytest.fixture
def ensemble(tmp_path):
    (tmp_path / "ensemble.py").write_text(GUIDE)
    return extend.register(run_file(tmp_path / "ensemble.py").EnsemblePEVI)


def test_the_guides_agent_is_short_and_reduces_to_lsvi(ensemble):
    assert len(GUIDE.splitlines()) < 40
    plain = q_table(ol.LSVI().fit(DATA), 6)
    np.testing.assert_allclose(q_table(ensemble(noise=0).fit(DATA), 6), plain, atol=1e-12)
    assert (q_table(ensemble().fit(DATA), 6) < plain).all()


@pytest.mark.parametrize("features", [None, ol.features.OneHot(), ol.features.Linear()], ids=repr)
def test_correlated_draws_have_the_inverse_gram_matrix_as_covariance(features):
    factor = ol.LSVI(features=features).fit(DATA)._passes[0][0].action_values.factor
    identity = np.eye(ol.LSVI(features=features).fit(DATA).features_.dimension)
    np.testing.assert_allclose(
        factor.correlate(identity).T @ factor.correlate(identity), factor.solve(identity), atol=1e-12
    )


@pytest.mark.xdist_group("cluster")
def test_the_guides_agent_past_memory_and_on_a_cluster(ensemble, tmp_path):
    DATA.save(tmp_path / "run.h5")
    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**settings) as cluster, Client(cluster) as client:
        spread = ensemble().fit(tmp_path / "run.h5", client=client, memory_limit="1MiB")
    np.testing.assert_allclose(q_table(spread, 6), q_table(ensemble().fit(DATA), 6), atol=1e-9)


def test_a_registered_class_loads_as_itself_and_a_file_imports_nothing(ensemble, tmp_path):
    agent = ensemble(members=7, discount=0.9).fit(DATA)
    agent.save(tmp_path / "agent.h5")
    loaded = ol.load_agent(tmp_path / "agent.h5")
    assert (type(loaded), loaded.members) == (ensemble, 7)
    np.testing.assert_array_equal(q_table(loaded, 6), q_table(agent, 6))
    command = [sys.executable, "-m", "offline_linrl", "inspect", "agent.h5"]
    failed = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert failed.returncode == 1
    assert re.fullmatch(r"error: agent.h5: needs the class 'EnsemblePEVI', .* Import the module .*\n", failed.stderr)


def test_a_subclass_never_loads_as_its_parent(tmp_path):
    class Mine(ol.PEVI):
        pass

    with pytest.warns(ol.OfflineLinRLWarning, match=r"ol.extend.register\(Mine\)"):
        Mine().fit(DATA).save(tmp_path / "mine.h5")
    with pytest.raises(ol.FileError, match=rf"'Mine', which is not registered.*{__name__}"):
        ol.load_agent(tmp_path / "mine.h5")
    assert extend.register(Mine) is type(ol.load_agent(tmp_path / "mine.h5"))
    ol.PEVI().fit(DATA).save(tmp_path / "ours.h5")
    for name, version in (("mine.h5", 2), ("ours.h5", 1)):
        with h5py.File(tmp_path / name) as file:
            assert file.attrs["format_version"] == version


def test_a_game_agent_from_the_parts_is_pmvi():
    @extend.register
    class Minimax(extend.GameAgent):
        def learn(self, problem):
            games = extend.MatrixGame(extend.LOWER), extend.MatrixGame(extend.UPPER)
            return [extend.backward_pass(problem.rows(), penalty=extend.Elliptical(0.3), choice=game) for game in games]

    extend.check(Minimax)
    data = ol.collect(make("RandomLinearGame"), 200, seed=0)
    assert Minimax().fit(data).value_bounds(0, step=0) == ol.PMVI(radius=0.3).fit(data).value_bounds(0, step=0)


@extend.register
@dataclass
class Powers(extend.FeatureMap):
    degree: int = 2

    def fit(self, states):
        self.mean_ = states.mean()

    def transform(self, states, actions):
        return np.column_stack([(np.ravel(states) - self.mean_) ** k * (actions + 1) for k in range(self.degree + 1)])


def test_a_feature_map_equals_its_function_and_is_saved(tmp_path):
    extend.check(Powers)
    ol.AdaptivePEVI(features=Powers(1)).fit(DATA).save(tmp_path / "agent.h5")
    agent = ol.load_agent(tmp_path / "agent.h5")
    same = ol.AdaptivePEVI(features=lambda s, a: np.array([1, s - agent.features_.mean_]) * (a + 1)).fit(DATA)
    assert agent.features == Powers(1)
    np.testing.assert_allclose(q_table(agent, 6), q_table(same, 6))
    ol.collect(ol.envs.with_features(ENV, Powers()), 5, seed=0, path=tmp_path / "run.h5")
    assert ol.load_dataset(tmp_path / "run.h5").features is None


class Even(extend.Policy):
    def probabilities(self, states, step):
        return np.full((len(states), 3), 1 / 3)


def test_a_policy_is_masked_and_evaluated():
    policy = Even(ENV.observation_space, ENV.action_space)
    extend.check(policy)
    assert policy.action_probabilities(0, mask=[1, 0, 1]).tolist() == [0.5, 0, 0.5]
    assert ol.exact_value(policy, ENV) == pytest.approx(ol.exact_value(ol.policies.Uniform(), ENV))


def test_a_policy_is_given_the_step():
    class Late(Even):
        def probabilities(self, states, step):
            return np.eye(3)[np.full(len(states), step % 3)]

    policy = Late(ENV.observation_space, ENV.action_space)
    assert [policy.act({"state": 0, "step": 2}), policy.act(0, step=1)] == [2, 1]


def test_broken_classes_are_told_why():
    @extend.register
    class Unseeded(extend.SingleAgent):
        def learn(self, problem):
            return extend.backward_pass(problem.rows(), penalty=extend.Elliptical(np.random.default_rng().random()))

    class Forgetful(extend.SingleAgent):
        def learn(self, problem):
            pass

    class Flat(extend.StateFeatureMap):
        def transform(self, states):
            return np.ones(len(states))

    for call, message in [
        (lambda: extend.check(Unseeded), "Seed all randomness"),
        (lambda: extend.check(Forgetful), "must return the result of backward_pass"),
        (lambda: extend.check(Flat), r"transform must return shape \(1, d\)"),
        (lambda: extend.check(Even(gym.spaces.Discrete(2), gym.spaces.Discrete(2))), r"shape \(1, 2\)"),
        (lambda: extend.check(Even), "Pass an instance"),
        (lambda: extend.register(type("PEVI", (ol.PEVI,), {"__module__": "mine"})), "Rename it"),
        (lambda: extend.register(dict), "takes a subclass"),
    ]:
        with pytest.raises(ol.InputError, match=message):
            call()


@pytest.mark.parametrize("kind", [ol.PEVI, ol.LinPEVIADVPlus, ol.AdaptivePEVI, ol.BehaviorCloning, ol.AdaptivePMVI])
def test_our_own_agents_pass_the_check(kind):
    assert extend.check(kind) is None
