"""What every single-agent environment promises."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from scipy import stats

import offline_linrl as ol
from offline_linrl.envs._loading import make_env
from tests.helpers import ROOT, make

NAMES = [key for key in gym.registry if key.startswith("offline_linrl/") and "LinearMDP" not in key]
INVENTORY = str(ROOT / "envs" / "inventory.py")
ARRAYS = {
    "features": np.eye(2)[[[0, 1], [1, 0]]],
    "measures": np.tile([[0.9, 0.1], [0.2, 0.8]], (3, 1, 1)),
    "reward_weights": np.tile([1.0, -2.0], (3, 1)),
    "initial": [1, 0],
}


@pytest.mark.filterwarnings("ignore:.*not having a spec")
@pytest.mark.parametrize("name", [*NAMES, INVENTORY])
def test_contract(name):
    env = make_env(name, {"render_mode": "ansi"})
    check_env(env.unwrapped)
    env.reset(seed=0)
    assert isinstance(env.render(), str)
    assert isinstance(env.unwrapped.features, ol.features.FeatureMap)
    played = ol.evaluate(None, env, 3000, seed=0, confidence=0.999)
    assert played.lower < ol.exact_value(None, env) < played.upper
    assert ol.exact_value(None, env) < ol.optimal_value(env)


@pytest.mark.parametrize("name", NAMES)
def test_batches_have_the_distribution_of_step(name):
    env = gym.make(name, horizon=3)
    samples = [ol.collect(each, 1500, seed=seed) for seed, each in enumerate([env, gym.Wrapper(env)])]
    keys = [
        np.column_stack(
            [
                data.observations["step"],
                np.floor(3 * data.observations["state"].ravel()) % 4,
                data.actions % 3 if data.actions.ndim == 1 else np.floor(3 * data.actions),
                data.rewards > 0.5,
                np.floor(3 * data.next_observations["state"].ravel()) % 4,
            ]
        )
        for data in samples
    ]
    cells = np.unique(np.concatenate(keys), axis=0, return_inverse=True)[1].reshape(2, -1)
    counts = np.array([np.bincount(row, minlength=cells.max() + 1) for row in cells])
    assert stats.chi2_contingency(counts[:, counts.sum(axis=0) >= 10]).pvalue > 1e-3


@pytest.mark.parametrize("signed_bits", [False, True])
def test_two_state_is_the_papers(signed_bits):
    env = make("TwoState", signed_bits=signed_bits)
    phi, off = env.unwrapped.features.array, -1 if signed_bits else 0
    assert phi.shape == (2, 100, 10)
    assert phi[1, 5].tolist() == [off] * 5 + [1, off, 1, 0, 1]
    assert np.argwhere(phi[..., 8]).tolist() == [[0, 0]]
    assert np.linalg.matrix_rank(phi.reshape(-1, 10)) == 9
    assert set(np.unique(phi @ env.unwrapped.model.measures[:, None])) == {0, 1}
    assert np.mean(ol.collect(env, 500, seed=0).actions == 0) == pytest.approx(0.5, abs=0.02)


def test_the_continuous_environment_is_exactly_linear():
    env = make("ContinuousLinear", horizon=1, dimension=4)
    data, model = ol.collect(env, 200_000, seed=0), env.unwrapped.model
    states = data.observations["state"]
    assert len(np.unique(states)) == len(states)
    phi = model._map._at(states, data.actions)
    fitted = np.linalg.lstsq(phi, np.sin(5 * data.next_observations["state"][:, 0]))[0]
    np.testing.assert_allclose(fitted, model.measures[0] @ np.sin(5 * model._listed()[:, 0]), atol=0.02)


def test_a_users_arrays():
    env = gym.make("offline_linrl/LinearMDP-v0", **ARRAYS)
    check_env(env.unwrapped)
    assert env.unwrapped.reward_range == (-2, 1)
    assert ol.optimal_value(env) == pytest.approx(3)
    with pytest.raises(ol.InputError, match="Call reset"):
        ol.envs.LinearMDP(**ARRAYS).step(0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"features": np.eye(2)}, r"\(S, A, d\)"),
        ({"measures": np.ones((3, 2, 3))}, r"measures must have shape \(H, d, S\) = \(3, 2, 2\)"),
        ({"reward_weights": np.ones((2, 2))}, r"reward_weights must have shape"),
        ({"measures": np.ones((3, 2, 2))}, "at step 0, state 0, action 0 the sum is 2"),
        ({"measures": np.tile([[1.5, -0.5], [0, 1]], (3, 1, 1))}, "smallest is -0.5"),
        ({"initial": [0.5, 0.4]}, "initial must be probabilities"),
        ({"reward_weights": np.full((3, 2), np.nan)}, "must be finite"),
        ({"reward_noise": "bernoulli"}, r"means in \[0, 1\]"),
    ],
)
def test_bad_arrays(changes, message):
    with pytest.raises(ol.InputError, match=message):
        ol.envs.LinearMDP(**{**ARRAYS, **changes})


def test_a_large_random_model_samples_its_own_law():
    env = make("RandomLinear", n_states=3000, n_actions=4, horizon=3)
    played = ol.evaluate(None, env, 30_000, seed=0, confidence=0.999)
    assert played.lower < ol.exact_value(None, env) < played.upper
