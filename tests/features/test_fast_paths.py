"""Single precision, compiled loops and caches, against the plain formulas."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from offline_linrl.features import _compiled
from offline_linrl.features._designs import Blocks
from offline_linrl.features._distances import far_apart
from offline_linrl.features._kernel import Kernel, Metric
from offline_linrl.features._states import States


def test_the_compiled_kernels_are_their_formulas():
    distances = np.concatenate([np.linspace(0, 30, 3001), [100, 1e4]])[None]
    values = np.square(distances, dtype=np.float32)
    _compiled.matern(values)
    np.testing.assert_allclose(values, (1 + distances) * np.exp(-distances), rtol=1e-5, atol=1e-25)

    features = np.zeros((1, 1 + distances.size), np.float32)
    _compiled.laplace(distances**2, np.zeros(features.size, np.float32), features)
    np.testing.assert_allclose(features[:, 1:], np.exp(-distances), rtol=1e-5, atol=1e-25)


def fitted_kernel(rng):
    inputs = rng.normal(size=(500, 4))
    metric = Metric.from_gradients(rng.normal(size=(30, 4)), mix=True)
    return Kernel.fitted(inputs[:100], metric, 40), inputs


def test_a_kernel_is_the_same_in_single_precision():
    kernel, inputs = fitted_kernel(np.random.default_rng(0))
    np.testing.assert_allclose(kernel.in_single_precision()(inputs), kernel(inputs), atol=1e-4)


def test_pruning_keeps_the_principal_directions_that_vary_enough():
    kernel, inputs = fitted_kernel(np.random.default_rng(0))
    variances = np.linalg.eigvalsh(np.cov(kernel(inputs)[:, : kernel.basis.shape[1]].T, ddof=0))[::-1]
    pruned = kernel.without_faint(inputs, least_variance=variances[14:16].mean())
    smooth = pruned(inputs)[:, : pruned.basis.shape[1]]
    np.testing.assert_allclose(smooth.T @ smooth / len(smooth), np.diag(variances[:15]), atol=1e-6)


def test_landmarks_reach_a_rare_region():
    rng = np.random.default_rng(0)
    points = np.vstack([rng.normal(0, 0.05, (1980, 2)), rng.normal(5, 1, (20, 2))])
    chosen = far_apart(points, 100, rng)
    assert len(set(chosen)) == 100
    assert np.count_nonzero(chosen >= 1980) >= 5  # An even draw would give one.


@given(st.integers(0, 1000), st.integers(1, 5), st.integers(1, 4), st.booleans())
def test_compiled_blocks_are_the_plain_products(seed, n_functions, n_actions, draws):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(30, 7)).astype(np.float32)
    weights = rng.normal(size=(n_functions, n_actions * 7))
    states, actions = np.arange(30), rng.integers(n_actions, size=30)
    targets = rng.normal(size=(n_functions, 30))
    policy = rng.dirichlet(np.ones(n_actions), 30) if draws else np.eye(n_actions)[actions]
    policies = policy * rng.random((n_functions, 30, 1))

    fast, plain = (Blocks(matrix, n_actions, keep=False, is_single=is_single) for is_single in (True, False))
    for result in (
        lambda design: design.predict(weights),
        lambda design: design.average(weights, policies),
        lambda design: design.pairs(states, actions).predict(weights),
        lambda design: design.pairs(states, actions).moments(targets),
        lambda design: design.pairs(states, actions).gram(np.abs(targets[0])),
    ):
        assert result(fast) == pytest.approx(result(plain), abs=1e-4)


def test_a_view_is_kept_while_it_stays_the_same():
    states = States(np.arange(12.0).reshape(6, 2))
    view = states.viewed_as(states.rows[:, :1] % 4, None)
    assert states.viewed_as(states.rows[:, :1] % 4, None) is view
    assert states.viewed_as(states.rows[:, 1:], None) is not view

    distinct, position = view.without_repeats()
    assert len(distinct) == 2
    np.testing.assert_array_equal(distinct.rows[position], view.rows)
