"""The model of the behavior policy."""

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

from offline_linrl._engine.behavior.distributions import Categorical
from offline_linrl._engine.behavior.learning import learn_behavior
from tests.agents.adaptive.worlds import aiming, as_dataset, best_amounts, cases, sorting

SEEDS = st.integers(0, 2**32)


def modelled(states, amounts, **settings):
    box = gym.spaces.Box(-99, 99, amounts.shape[2:], float)
    return learn_behavior(as_dataset(states, amounts, np.zeros(amounts.shape[:2]), box), **settings)


@pytest.mark.parametrize("masked", [False, True])
def test_finite_actions(masked):
    states = cases(500)
    found = learn_behavior(sorting(masked)).at(states, 0, np.ones((500, 3), bool)).probabilities
    truth = 0.1 + 0.7 * ((states[:, :1] > 0) == np.arange(3))
    assert np.abs(found - truth).mean() < (0.07 if masked else 0.04)


def test_the_centre_and_the_scale_of_amounts():
    found = learn_behavior(aiming(17)).at(cases(200), 0)
    assert np.abs(found.mode() - best_amounts(cases(200), 17) - 0.2).mean() < 0.03
    np.testing.assert_allclose(found.scale, 0.3, rtol=0.15)


def test_the_density_of_correlated_amounts():
    rng, truth = np.random.default_rng(0), multivariate_normal([0, 0], [[1, 1.6], [1.6, 4]])
    states = rng.uniform(-1, 1, (8000, 2, 3))
    model = modelled(states, states[:, :1, :2] + truth.rvs((8000, 1), rng).reshape(8000, 1, 2))
    noise, found = truth.rvs(500, rng), model.at(cases(500), 0)
    assert np.abs(found.log_density(cases(500)[:, :2] + noise) - truth.logpdf(noise)).mean() < 0.2
    np.testing.assert_allclose(np.cov((found.draw(rng) - found.centre).T), truth.cov, rtol=0.25)


def test_the_mode_never_lies_between_two_habits():
    rng = np.random.default_rng(0)
    amounts = rng.normal(rng.choice([-1, 1], (3000, 1, 1)), 0.05)
    assert np.all(np.abs(modelled(rng.uniform(-1, 1, (3000, 2, 3)), amounts).at(cases(50), 0).mode()) > 0.7)


def test_a_policy_that_goes_by_the_step():
    rng = np.random.default_rng(0)
    model = modelled(rng.uniform(-1, 1, (500, 5, 3)), rng.normal([[0], [2], [-1], [1]], 0.2, (500, 4, 1)), timed=True)
    np.testing.assert_allclose(model.at(cases(4), np.arange(4)).mode().ravel(), [0, 2, -1, 1], atol=0.15)


@given(SEEDS, st.integers(2, 6))
def test_scores_have_mean_zero_and_a_tilt_never_loses(seed, count):
    rng = np.random.default_rng(seed)
    logged, coefficients = Categorical(rng.dirichlet(np.ones(count), 5)), rng.normal(size=(5, count))
    scores = np.stack([logged.scores(np.full(5, action)) for action in range(count)], axis=-1)
    np.testing.assert_allclose(np.vecdot(scores, logged.probabilities[:, None]), 0, atol=1e-12)
    advantages = logged.function(coefficients, None)
    np.testing.assert_allclose(advantages, np.vecdot(scores, coefficients[..., None], axis=1), atol=1e-12)
    assert np.all(np.vecdot(logged.tilted(coefficients).probabilities, advantages) >= -1e-12)


def test_a_slope_moves_a_normal_by_as_many_deviations():
    logged = learn_behavior(aiming(3)).at(cases(20), 0)
    tilted = logged.tilted(np.tile([0.5, 0, -0.5, 0, 0, 0], (20, 1)))
    np.testing.assert_allclose(((tilted.mode() - logged.mode()) / 0.3).mean(axis=0), [0.5, -0.5, 0], atol=0.12)
