import itertools

import gymnasium as gym
import numpy as np
import pytest

import offline_linrl as ol
from tests.helpers import at, make

SMALL = make("RandomLinear", n_states=2, n_actions=2, dimension=3, horizon=3)


def test_the_optimum_is_the_best_of_all_deterministic_policies():
    tables = [np.eye(2)[np.reshape(actions, (3, 2))] for actions in itertools.product(range(2), repeat=6)]
    for discount in (1, 0.5):
        values = [ol.exact_value(ol.policies.Table(table), SMALL, discount=discount) for table in tables]
        assert ol.optimal_value(SMALL, discount=discount) == pytest.approx(max(values))


def test_closed_form_on_the_papers_task():
    env = make("TwoState", horizon=1)
    assert ol.optimal_value(env) == pytest.approx(0.5)
    assert ol.exact_value(None, env) == pytest.approx(0.3)
    assert ol.suboptimality(lambda obs: 1, env) == pytest.approx(0.4)


def test_toy_text_models_are_read():
    env = gym.make("FrozenLake-v1")
    assert ol.optimal_value(env) == pytest.approx(0.744, abs=5e-4)
    assert ol.optimal_value(gym.make("FrozenLake-v1", is_slippery=False), discount=0.9) == pytest.approx(0.9**5)


def test_intervals_cover_at_their_level():
    truth = ol.exact_value(None, SMALL)
    estimates = [ol.evaluate(None, SMALL, 50, seed=seed, confidence=0.8) for seed in range(400)]
    assert np.mean([each.lower <= truth <= each.upper for each in estimates]) == pytest.approx(0.8, abs=0.06)
    assert ol.evaluate(None, SMALL, 1).upper == np.inf


@pytest.mark.parametrize("name", ["TwoState", "ContinuousLinear"])
def test_mean_rewards_cut_the_noise_but_not_the_mean(name):
    env = make(name, horizon=5)
    plain, means = (ol.evaluate(None, env, 2000, seed=0, mean_rewards=flag, confidence=0.999) for flag in (False, True))
    assert means.standard_error < plain.standard_error
    assert means.lower < ol.exact_value(None, env) < means.upper


def test_every_kind_of_policy_has_the_same_value():
    class Own:
        def action_probabilities(self, obs):
            return np.eye(2)[obs["state"]]

    kinds = [ol.policies.Table([0, 1]), ol.policies.Table(np.eye(2)), lambda obs: obs["state"], Own()]
    assert len({round(ol.exact_value(policy, SMALL), 12) for policy in kinds}) == 1
    noisy = ol.policies.EpsilonGreedy(kinds[0], 1.0)
    assert ol.exact_value(noisy, SMALL) == pytest.approx(ol.exact_value(ol.policies.Uniform(), SMALL))
    assert ol.policies.EpsilonGreedy(kinds[0], 0.2).action_probabilities(at(1, 0)) == pytest.approx([0.1, 0.9])


def test_what_cannot_be_exact_says_so():
    rng = np.random.default_rng(0)
    for policy, env, message in [
        (None, gym.make("CartPole-v1"), "needs the true model"),
        (None, gym.wrappers.TransformReward(SMALL, abs), "a wrapper"),
        (lambda obs: rng.integers(2), SMALL, "different actions for one observation"),
        (ol.LSVI().fit(ol.collect(make("TwoState"), 5)), SMALL, "was made for"),
    ]:
        with pytest.raises(ol.InputError, match=message):
            ol.suboptimality(policy, env)
