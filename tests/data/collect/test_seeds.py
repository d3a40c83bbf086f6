"""A seed fixes the whole log, and leaves alone what it fixed before."""

import random
import threading

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv

import offline_linrl as ol
from offline_linrl._runtime.entropy import FixedEntropy


class Dice(gym.Env):
    """Pays a number that `draw(env, seed)` chose at the reset."""

    observation_space = action_space = gym.spaces.Discrete(1)

    def __init__(self, draw):
        self.draw = draw
        self.constructor_rng = np.random.default_rng(7)
        self.resets = 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.resets += 1
        self.prize = self.draw(self, seed)
        return 0, {}

    def step(self, action):
        return 0, self.prize, True, False, {}


AFRESH = {
    "default_rng": lambda env, seed: np.random.default_rng(seed).random(),
    "RandomState": lambda env, seed: np.random.RandomState(seed).rand(),
    "Random": lambda env, seed: random.Random(seed).random(),
    "numpy's own": lambda env, seed: np.random.seed(seed) or np.random.rand(),  # noqa: NPY002
    "random's own": lambda env, seed: random.seed(seed) or random.random(),
}
CARRIED_ON = {
    "np_random": lambda env, seed: env.np_random.random(),
    "a child": lambda env, seed: np.random.RandomState(env.np_random.integers(1000)).rand(),
    "the constructor's": lambda env, seed: env.constructor_rng.random(),
    "a count": lambda env, seed: env.resets,
}


@pytest.mark.parametrize("vector", [lambda makers: makers[0](), SyncVectorEnv, AsyncVectorEnv])
@pytest.mark.parametrize("name", AFRESH)
def test_where_each_reset_starts_a_new_generator(name, vector):
    env = vector([lambda: Dice(AFRESH[name])] * 2)
    first, again, other = (ol.collect(env, 12, seed=seed).returns for seed in (0, 0, 1))
    env.close()
    np.testing.assert_array_equal(first, again)
    assert len({*first, *other}) == 24


@pytest.mark.parametrize("name", CARRIED_ON)
def test_a_reproducible_log_is_that_of_one_seeded_reset_and_then_unseeded_ones(name):
    env, expected = Dice(CARRIED_ON[name]), []
    for seed in [int(np.random.SeedSequence(0).generate_state(1)[0]), *[None] * 9]:
        env.reset(seed=seed)
        expected.append(env.prize)
    np.testing.assert_array_equal(ol.collect(Dice(CARRIED_ON[name]), 10, seed=0).returns, expected)


def test_other_threads_and_later_code_get_the_systems_entropy():
    before, draws = (np.random.bit_generator.randbits, random.Random.seed, random.seed), []
    for _ in range(2):
        with FixedEntropy(0) as entropy:
            thread = threading.Thread(target=lambda: draws.append(np.random.default_rng().random()))
            thread.start()
            thread.join()
        assert entropy.requests == 0
    assert draws[0] != draws[1]
    with pytest.raises(ZeroDivisionError):
        ol.collect(Dice(lambda env, seed: 1 / 0), 1)
    assert before == (np.random.bit_generator.randbits, random.Random.seed, random.seed)
