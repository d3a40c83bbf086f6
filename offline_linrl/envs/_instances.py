"""The arrays of the built-in linear models. `actions` holds each player's number of actions."""

import math
from typing import NamedTuple

import numpy as np

from offline_linrl._spaces.actions import check_count
from offline_linrl._util import Array, checks
from offline_linrl.envs._linear_model import ContinuousModel


class Instance(NamedTuple):
    features: Array
    measures: Array
    reward_weights: Array
    initial: Array


def _generator(seed: int, horizon: int, n_states: int, actions: tuple[int, ...], d: int) -> np.random.Generator:
    """Check the sizes, and give the generator that fixes the instance."""
    n_actions = math.prod(checks.integer("n_actions", n, 1, checks.MAX_ACTIONS) for n in actions)
    check_count(n_actions)
    size = checks.integer("n_states", n_states) * checks.integer("dimension", d, 1, checks.MAX_DENSE_DIMENSION)
    checks.model_size("This model", size * (n_actions + checks.horizon(horizon)), "Choose smaller sizes.")
    return np.random.default_rng(checks.integer("instance_seed", seed, 0))


def _simplex(rng: np.random.Generator, shape: tuple[int, ...], size: int) -> Array:
    """Distributions over `size` things, each with most of its mass on a few."""
    return rng.dirichlet(np.full(size, min(1.0, 2 / size)), shape)


def two_state(horizon: int, seed: int, signed_bits: bool) -> Instance:
    alpha = _generator(seed, horizon, 2, (100,), 10).integers(2, size=horizon)
    bits = (np.arange(100)[:, None] >> np.arange(7, -1, -1)) & 1
    features = np.zeros((2, 100, 10))
    features[:, :, :8] = 2 * bits - 1 if checks.flag("signed_bits", signed_bits) else bits
    features[0, 0, 8] = 1
    features[:, :, 9] = 1 - features[:, :, 8]
    following = np.arange(2)
    measures = np.zeros((horizon, 10, 2))
    measures[:, 8] = (1 - following) ^ alpha[:, None]
    measures[:, 9] = following ^ alpha[:, None]
    return Instance(features, measures, np.tile([0.0] * 8 + [0.9, 0.1], (horizon, 1)), np.full(2, 0.5))


def random_linear(
    n_states: int, actions: tuple[int, ...], d: int, horizon: int, seed: int, stationary: bool
) -> Instance:
    rng = _generator(seed, horizon, n_states, actions, d)
    features = _simplex(rng, (n_states, *actions), d)
    distinct = 1 if checks.flag("stationary", stationary) else horizon
    steps = np.arange(horizon) % distinct
    measures = _simplex(rng, (distinct, d), n_states)
    weights = rng.random((distinct, d))
    return Instance(features, measures[steps], weights[steps], np.full(n_states, 1 / n_states))


def unequal_variance(actions: tuple[int, ...], horizon: int, seed: int) -> tuple[Instance, Array]:
    """Four ordinary states, an absorbing good one (4) and an absorbing bad one (5); and a behavior policy.

    Each of the first four features leads surely to one ordinary state. The first half of the (first
    player's) actions are safe: one such feature. The others gamble: half that feature, a quarter each good
    and bad. The behavior policy gambles about four times an episode, so that late steps have data too.
    """
    rng = _generator(seed, horizon, 6, actions, 6)
    safe = actions[0] // 2
    ordinary = np.broadcast_to(np.arange(safe).reshape(safe, *[1] * (len(actions) - 1)), (4, safe, *actions[1:]))
    vertices = np.eye(6)[rng.permuted(ordinary, axis=1)]
    features = np.empty((6, *actions, 6))
    features[:4] = np.concatenate([vertices, vertices / 2 + [0, 0, 0, 0, 0.25, 0.25]], axis=1)
    features[4], features[5] = np.eye(6)[4:]
    weights = np.column_stack([rng.uniform(0.4, 0.7, (horizon, 4)), np.ones(horizon), np.zeros(horizon)])
    gamble = min(0.5, 4 / horizon)
    behavior = np.repeat([1 - gamble, gamble], math.prod(actions) // 2) / (math.prod(actions) // 2)
    instance = Instance(features, np.tile(np.eye(6), (horizon, 1, 1)), weights, np.repeat([0.25, 0], [4, 2]))
    return instance, behavior


def continuous(actions: tuple[int, ...], d: int, horizon: int, seed: int) -> tuple[ContinuousModel, Array]:
    """The model, and the table of its features at the knots."""
    rng = _generator(seed, horizon, 2048 + checks.integer("dimension", d), actions, d)
    knots = _simplex(rng, (max(9, d), *actions), d)
    destinations = rng.permuted(np.tile(np.arange(d), (horizon, 1)), axis=1)
    return ContinuousModel(knots, destinations, rng.random((horizon, d))), knots
