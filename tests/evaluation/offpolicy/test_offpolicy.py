"""Off-policy estimates against exact values and identities."""

import warnings

import gymnasium as gym
import numpy as np
import pytest

import offline_linrl as ol
from offline_linrl.evaluation._offpolicy.settings import METHODS
from tests.helpers import from_episodes, make, rebuilt

ENV = make("RandomLinear", n_states=5, n_actions=3, dimension=4, horizon=4)
TARGET = ol.policies.EpsilonGreedy(ol.policies.Table([0, 1, 2, 0, 1]), 0.4)
DATA = ol.collect(ENV, 400, seed=0)


@pytest.mark.parametrize("method", METHODS)
def test_estimates_are_centred_and_their_standard_errors_right(method):
    truth = ol.exact_value(TARGET, ENV, discount=0.9)
    runs = [
        ol.estimate_value(TARGET, ol.collect(ENV, 300, seed=seed), method=method, discount=0.9, pool_steps=False)
        for seed in range(80)
    ]
    errors = np.array([run.mean - truth for run in runs])
    assert abs(errors.mean()) < 3 * errors.std() / np.sqrt(len(runs))
    assert np.mean([run.standard_error for run in runs]) == pytest.approx(errors.std(), rel=0.25)
    assert np.mean([run.lower <= truth <= run.upper for run in runs]) >= 0.9


@pytest.mark.parametrize("features", [None, ol.features.OneHot()], ids=["dense", "one-hot"])
@pytest.mark.parametrize("pool_steps", [False, True])
def test_the_standard_error_is_the_jackknifes(features, pool_steps):
    """The two agree where pairs recur. A pair seen once has no residual, so only the jackknife sees its noise."""
    data = ol.collect(make("RandomLinear", n_states=3, n_actions=2, horizon=3, stationary=True), 80, seed=0)

    def estimate(episodes):
        return ol.estimate_value(ol.policies.Uniform(), episodes, pool_steps=pool_steps, features=features)

    left_out = [estimate(data._subset(np.arange(80) != episode)).mean for episode in range(80)]
    assert estimate(data).standard_error == pytest.approx(np.sqrt(79) * np.std(left_out), rel=0.05)


def test_importance_sampling_of_the_behavior_policy_is_the_mean_return():
    data = ol.collect(gym.make("FrozenLake-v1"), 500, seed=0)
    estimate = ol.estimate_value(ol.policies.Uniform(), data, method="wpdis")
    assert estimate.mean == pytest.approx(data.returns.mean())
    assert estimate.standard_error == pytest.approx(data.returns.std(ddof=1) / np.sqrt(500))


def test_weighting_helps_where_variances_differ():
    env = make("UnequalVariance")
    data, safe = ol.collect(env, 1000, seed=0), ol.policies.Table([1.0, 0, 0, 0, 0, 0, 0, 0])
    plain, weighted = (ol.estimate_value(safe, data, method=method) for method in ("fqe", "va-ope"))
    assert weighted.standard_error < plain.standard_error / 2
    assert weighted.lower <= ol.exact_value(safe, env) <= weighted.upper


@pytest.mark.parametrize("method", METHODS)
def test_what_lies_outside_the_data_widens_the_interval(method):
    episodes = [[(0, 0, 0.5, 0), "terminated"]] * 200
    data = from_episodes(
        *episodes, action_space=gym.spaces.Discrete(2), reward_range=(0, 1), behavior_probabilities=np.ones(200)
    )
    estimate = ol.estimate_value(ol.policies.Table([0.75, 0.25]), data, method=method)
    assert (estimate.lower, estimate.mean, estimate.upper, estimate.outside) == pytest.approx(
        (0.375, 0.5, 0.625, 0.25), abs=1e-5
    )
    assert "25.00% of its steps are outside" in str(estimate)


def test_only_importance_sampling_needs_probabilities():
    data = rebuilt(DATA)
    assert ol.estimate_value(TARGET, data).mean == pytest.approx(ol.estimate_value(TARGET, DATA).mean)
    for method in ("wpdis", "dr"):
        with pytest.raises(ol.InputError, match="needs the probability of each logged action"):
            ol.estimate_value(TARGET, data, method=method)


def test_scoring_on_the_training_episodes_warns(tmp_path):
    train, test = DATA.split(0.5, seed=0)
    ol.AdaptivePEVI().fit(train).save(tmp_path / "agent.h5")
    DATA.save(tmp_path / "run.h5")
    agent = ol.load_agent(tmp_path / "agent.h5")
    with pytest.warns(ol.OfflineLinRLWarning, match="fitted on some of these episodes"):
        ol.estimate_value(ol.policies.EpsilonGreedy(agent), tmp_path / "run.h5")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ol.estimate_value(agent, test)
        ol.estimate_value(agent, ol.collect(ENV, 50, seed=1))


def test_a_games_guarantees_bracket_the_truth():
    env = make("RandomLinearGame")
    agent = ol.AdaptivePMVI().fit(ol.collect(env, 1000, seed=0))
    data, value, losses = ol.collect(env, 20_000, seed=1), ol.nash_value(env), ol.exploitability(agent, env)
    estimate = ol.estimate_value(agent, data, confidence=0.999)
    assert estimate.guarantees == {"player_0": estimate.lower, "player_1": estimate.upper}
    assert 0 < value - losses["player_0"] - estimate.lower < 0.1
    assert 0 < estimate.upper - value - losses["player_1"] < 0.1
    assert ol.estimate_value(agent.player("player_0"), data, confidence=0.999).lower == pytest.approx(estimate.lower)


def test_coverage_by_step():
    data = from_episodes(
        [(0, 0, 0, 1), (1, 1, 0, 0), "terminated"],
        [(0, 1, 0, 1), "terminated"],
        [(0, 1, 0, 1), "terminated"],
        action_space=gym.spaces.Discrete(3),
    )
    found = ol.coverage(data, lambda obs: 2)
    assert (found.episodes.tolist(), found.rank.tolist(), found.dimension) == ([3, 1], [2, 1], 6)
    np.testing.assert_allclose(found.kappa, [1 / 3, 1])
    assert found.action_counts.tolist() == [[1, 2, 0], [0, 1, 0]]
    assert found.unsupported_actions == [[2], [0, 2]]
    assert found.outside == pytest.approx(1)
    assert "1 of 3 actions were never logged: [2]" in str(found)


def test_the_papers_features_have_rank_nine():
    found = ol.coverage(ol.collect(make("TwoState", horizon=3), 500, seed=0))
    assert (set(found.rank), found.dimension, found.outside) == ({9}, 10, None)
    assert found.kappa.min() > 0
