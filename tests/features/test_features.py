"""Feature maps, and the spaces that they must handle."""

import itertools
import tracemalloc

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

import offline_linrl as ol
from offline_linrl.features import FromFunction, Linear, OneHot, Polynomial, RandomFourier
from offline_linrl.features._designs import Blocks
from offline_linrl.solvers._ridge import factorise
from tests.helpers import assert_same_data, from_episodes, make, rebuilt

BOX = spaces.Box(-np.inf, np.inf, (2,))
SPACES = [
    spaces.Discrete(3, start=-1),
    spaces.Discrete(10**12),
    spaces.MultiDiscrete([[2, 3], [40, 2]], start=[[0, 1], [-2, 0]]),
    spaces.MultiBinary(3),
    BOX,
    spaces.Box(0, 255, (2, 2), np.uint8),
    spaces.Tuple([spaces.Discrete(2), BOX]),
    spaces.Dict(z=spaces.MultiBinary(2), a=spaces.Tuple([BOX, spaces.Dict(b=spaces.Discrete(3, start=4))])),
]
CART = ol.collect(gym.make("CartPole-v1"), 30, seed=0, horizon=8)


class Noise(gym.Env):
    """Random observations. The last action always pays most."""

    horizon = 3

    def __init__(self, observation_space, action_space):
        self.observation_space, self.action_space = observation_space, action_space

    def reset(self, *, seed=None, options=None):
        if seed is not None:
            self.observation_space.seed(seed)
        return self.observation_space.sample(), {}

    def step(self, action):
        assert self.action_space.contains(action)
        return self.observation_space.sample(), float(np.sum(action)), False, False, {}


@pytest.mark.parametrize("kind", [ol.AdaptivePEVI, ol.LinPEVIADVPlus, ol.BehaviorCloning])
@pytest.mark.parametrize("space", SPACES, ids=lambda space: type(space).__name__)
def test_every_space_works_and_survives_saving(space, kind, tmp_path):
    env = Noise(space, spaces.Discrete(3, start=-1))
    data = ol.collect(env, 150, seed=0, path=tmp_path / "run.h5")
    loaded = ol.load_dataset(tmp_path / "run.h5")
    assert loaded.observation_space == space
    assert_same_data(rebuilt(loaded), data)
    agent = kind().fit(loaded)
    agent.save(tmp_path / "agent.h5")
    again, observation = ol.load_agent(tmp_path / "agent.h5"), space.sample()
    np.testing.assert_array_equal(again.q_values(observation, step=0), agent.q_values(observation, step=0))
    assert again.act(observation, step=0) in (-1, 0, 1)
    if kind is ol.AdaptivePEVI and space != SPACES[1]:
        assert ol.evaluate(again, env, 50, seed=1).mean > 2.5


@pytest.mark.parametrize("space", [spaces.MultiDiscrete([2, 3]), spaces.MultiBinary(2)])
def test_actions_with_several_parts(space):
    env = Noise(spaces.Discrete(2), space)
    agent = ol.AdaptivePEVI().fit(ol.collect(env, 100, seed=0))
    assert agent.act(0).tolist() == ([1, 2] if space.shape == (2,) and hasattr(space, "nvec") else [1, 1])


@pytest.mark.parametrize("labels", [[0, 2, 3], [10, 20], ["stay", "go"]])
def test_the_policy_returns_the_logged_labels(labels, tmp_path):
    data = from_episodes(*[[(0, label, index, 0), "terminated"] for index, label in enumerate(labels)] * 10)
    data.save(tmp_path / "run.h5")
    ol.AdaptivePEVI().fit(tmp_path / "run.h5").save(tmp_path / "agent.h5")
    agent = ol.load_agent(tmp_path / "agent.h5")
    assert (agent.act(0), len(agent.q_values(0))) == (labels[-1], len(labels))


@pytest.mark.parametrize("features", [Linear(), Polynomial(3), RandomFourier(12)], ids=repr)
def test_the_block_form_equals_the_dense_form(features):
    agent = ol.VAPVI(features=features).fit(CART)
    dense = ol.VAPVI(features=FromFunction(agent.features_)).fit(CART)
    for state in CART.observations[::40]:
        np.testing.assert_allclose(dense.q_values(state, step=1), agent.q_values(state, step=1), atol=1e-7)


def test_polynomial_has_every_monomial_once():
    fitted = ol.LSVI(features=Polynomial(3)).fit(CART).features_
    state = np.array([0.01, -0.3, 0.05, 0.2])
    phi = fitted(state, 1)
    z = phi[36:40]
    expected = [
        np.prod(z[list(term)]) for n in range(4) for term in itertools.combinations_with_replacement(range(4), n)
    ]
    np.testing.assert_allclose(np.sort(phi[35:]), np.sort(expected))
    assert not phi[:35].any()


def test_random_fourier_approximates_a_gaussian_kernel():
    fitted = ol.BehaviorCloning(features=RandomFourier(2000, bandwidth=2.0)).fit(CART).features_
    first, second = np.zeros(4), np.array([0.02, 0.1, 0, 0.2])
    a, b = fitted(first, 0)[:2005], fitted(second, 0)[:2005]
    distance = 2 * np.linalg.norm(a[2001:] - b[2001:])  # The inputs are stored divided by √4.
    assert a[:2000] @ b[:2000] == pytest.approx(np.exp(-(distance**2) / 8), abs=0.01)


def test_scaling_is_learned_from_the_data():
    def stretched(states):
        return states.astype(float) * [1e6, 1, 1e-6, 1] + [5e6, 0, 0, -3]

    other = rebuilt(
        CART,
        observations=stretched(CART.observations),
        next_observations=stretched(CART.next_observations),
        observation_space=None,
    )
    state = CART.observations[3]
    np.testing.assert_allclose(
        ol.AdaptivePEVI().fit(other).q_values(stretched(state)), ol.AdaptivePEVI().fit(CART).q_values(state), rtol=1e-6
    )


@pytest.mark.parametrize("kind", [ol.AdaptivePEVI, ol.VAPVI, ol.LSVI, ol.BehaviorCloning])
@pytest.mark.parametrize(
    "features",
    [lambda x, a: [x[0], x[0], 1, 1, 0, a], RandomFourier(400), lambda x, a: [0.0]],
    ids=["repeated", "wide", "zero"],
)
def test_degenerate_features_give_a_finite_fit(kind, features):
    assert np.isfinite(kind(features=features).fit(CART).q_values(CART.observations[0], step=0)).all()


def test_a_batched_function_equals_a_plain_one():
    plain = FromFunction(lambda x, a: [1, x[2] * (2 * a - 1)])
    batched = FromFunction(lambda x, a: np.column_stack([np.ones(len(a)), x[:, 2] * (2 * a - 1)]), batched=True)
    np.testing.assert_allclose(
        *(ol.LSVI(features=f).fit(CART).q_values(CART.observations[0], step=0) for f in (plain, batched)), rtol=1e-6
    )


@pytest.mark.parametrize(
    ("features", "message"),
    [
        (lambda x, a: [np.nan], "finite numbers"),
        (lambda x, a: [1.0] * (a + 1), "equally many"),
        (lambda x, a: 1.0, "numbers for each state"),
        (FromFunction(lambda x, a: [1.0], dimension=2), "must return 2 numbers"),
        (OneHot(), "states that recur"),
        (lambda x: [1.0], r"must take \(state, action\)"),
        (ol.features.Table(np.ones((3, 2, 1))), "has 3 states"),
        (Polynomial(20), "at most 10,000 features"),
    ],
)
def test_unsuitable_features(features, message):
    with pytest.raises(ol.InputError, match=message):
        ol.LSVI(features=features).fit(CART)


@pytest.mark.parametrize(
    "env",
    [gym.make("FrozenLake-v1"), gym.make_vec("FrozenLake-v1", 2), make("RandomLinearGame")],
    ids=["single", "vector", "game"],
)
def test_a_wrapper_gives_any_environment_features(env, tmp_path):
    wrapped = ol.envs.with_features(env, Polynomial(3))
    ol.collect(wrapped, 4, seed=0, path=tmp_path / "run.h5")
    assert repr(ol.load_dataset(tmp_path / "run.h5").features) == repr(wrapped.features) == "Polynomial(degree=3)"
    if isinstance(env, gym.Env):
        assert ol.optimal_value(wrapped) == ol.optimal_value(env)


@pytest.mark.parametrize("agent", [ol.LinPEVIADV()], ids=repr)
def test_the_full_feature_array_is_never_built(agent):
    env = make("ContinuousLinear", n_actions=100, dimension=100, horizon=2)
    data = ol.collect(env, 5000, seed=0)
    agent.features = data.features
    tracemalloc.start()
    agent.fit(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 10_000 * 100 * 100 / 2


@pytest.mark.parametrize("count", [1, 2, 7])
def test_a_kept_single_precision_matrix_is_multiplied_in_double_precision(count):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(4001, 70)).astype(np.float32)
    kept, plain = (Blocks(matrix, 3, keep) for keep in (True, False))
    assert (kept.nbytes, plain.nbytes) == (matrix.nbytes, 2 * matrix.nbytes)
    weights, targets = rng.normal(size=(count, 210)), rng.normal(size=(count, 4001, 3)) * (rng.random((4001, 3)) < 0.5)
    pairs = np.arange(4001), rng.integers(3, size=4001)
    factor = factorise(plain.pairs(*pairs).gram(np.ones(4001)), 1.0)
    for product in (
        lambda design: design.predict(weights),
        lambda design: design.moments(targets),
        lambda design: design.pairs(*pairs).gram(np.arange(4001.0) / 4001),
        lambda design: design.width(factor),
        lambda design: design.norms(),
    ):
        np.testing.assert_allclose(product(kept), product(plain), rtol=1e-11, atol=1e-11)
