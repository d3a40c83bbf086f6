import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import LogisticRegression

from offline_linrl.features._learned import Ridges
from offline_linrl.features._tuning import LEAST_RIDGE
from offline_linrl.solvers._kernel_ridge import KernelRidge
from offline_linrl.solvers._logistic import fit_softmax, softmax
from offline_linrl.solvers._shrinkage import SharedRidge


def solved(features, actions, y, count, split):
    by_action = [features[actions == a] for a in range(count)]
    moments = np.concatenate([rows.T @ y[actions == a] for a, rows in enumerate(by_action)])
    grams = np.array([rows.T @ rows for rows in by_action])
    return SharedRidge(grams, split).solve(moments[None], np.array([y @ y]), Ridges())


@given(st.integers(0, 1000), st.integers(1, 4), st.integers(1, 4), st.integers(0, 3))
def test_the_solution_is_the_joint_ridge_regression(seed, count, split, shared):
    rng = np.random.default_rng(seed)
    features = np.column_stack([np.ones(60), rng.normal(size=(60, split - 1 + shared))])
    actions, y = rng.integers(count, size=60), features @ rng.normal(size=split + shared) + rng.normal(size=60)
    found = solved(features, actions, y, count, split)
    blocks = [features[:, :split] * (actions == a)[:, None] for a in range(count)]
    design = np.column_stack([*blocks, np.full(60, 1 / LEAST_RIDGE), features[:, split:]])
    of_an_action = [found.ridges.offsets, *[found.ridges.advantages] * (split - 1)]
    ridges = np.diag(of_an_action * count + [found.ridges.value] * (1 + shared))
    expected = design @ np.linalg.solve(design.T @ design + ridges, design.T @ y)
    np.testing.assert_allclose(np.vecdot(features, found.weights.reshape(count, -1)[actions]), expected, atol=1e-6)


@pytest.mark.parametrize("effect", [0.0, 0.3])
def test_the_advantages_are_shrunk_by_their_own_amount(effect):
    rng = np.random.default_rng(0)
    features, actions = np.column_stack([np.ones(20_000), rng.normal(size=(20_000, 20))]), rng.integers(10, size=20_000)
    truth = effect * rng.normal(size=(10, 10))
    y = features[:, 11:].sum(axis=1) + np.vecdot(features[:, 1:11], truth[actions]) + rng.normal(size=20_000)
    found = solved(features, actions, y - y.mean(), 10, 11)
    assert found.noise == pytest.approx(1, abs=0.02)
    assert np.std(found.weights.reshape(10, -1)[:, 1:11] - truth) < (0.03 if effect else 0.008)  # Unshrunk: 0.022.
    assert found.ridges.value == pytest.approx(1)  # The noise's variance over the weights'.


def test_the_softmax_is_scikit_learns():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3000, 3))
    classes = (x @ rng.normal(size=(3, 3)) + rng.gumbel(size=(3000, 3))).argmax(axis=1)
    features = np.column_stack([np.ones(3000), x])
    gram = KernelRidge.of(features.T @ features, np.eye(3))
    ours = softmax(features @ fit_softmax(features, gram, np.ones(len(classes)), classes, 3, 2.0, None))
    np.testing.assert_allclose(ours, LogisticRegression(C=0.5, tol=1e-8).fit(x, classes).predict_proba(x), atol=3e-3)
