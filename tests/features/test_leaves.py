"""Leaves find sharp rules, and held-out rows say when to use them."""

from functools import cache
from itertools import groupby

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import offline_linrl as ol
from offline_linrl.features._boxes import Boxes, Condition
from offline_linrl.features._tuning import LEAF_PRIOR_ROWS
from offline_linrl.solvers import _forward_selection
from offline_linrl.solvers._boosting import boosted_leaves
from offline_linrl.solvers._forward_selection import Examples, select_terms
from tests.helpers import make
from tests.serving import advice, served


def cases(n, seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({f"size{i}": rng.lognormal(size=n) for i in range(6)})
    frame = frame.assign(count=rng.poisson(2, n), ward=rng.choice(list("abcde"), n))
    return frame.assign(size1=frame.size1.mask(rng.random(n) < 0.1))


def effect(frame):
    window = (frame.size0 > 0.8) & (frame.size0 < 1.6)
    return 2.0 * (window | frame.size1.isna()) - 3.0 * (frame.ward == "c") * (frame["count"] > 1) - 1


@cache
def sharp_log(horizon=1, n=4500):
    """With several steps, the rule turns round at each."""
    rng, frame, steps = np.random.default_rng(1), cases(n, 0), np.arange(n) % horizon
    action = rng.integers(2, size=n)
    reward = rng.normal(4 * (frame.size2 > 1) + action * effect(frame) * (-1) ** steps, 0.7)
    return ol.read_log(frame.assign(episode=np.arange(n) // horizon, step=steps, action=action, reward=reward))


@cache
def fitted(horizon=1, alone=False):
    return ol.AdaptivePEVI(features=ol.features.Leaves() if alone else None).fit(sharp_log(horizon))


def accuracy(agent, step=0):
    new = cases(2000, 2)
    return np.mean(advice(agent, new, step=step) == (effect(new) * (-1) ** step > 0))


@pytest.mark.parametrize("alone", [False, True])
@pytest.mark.parametrize("horizon", [1, 3])
def test_sharp_rules_with_gaps_and_categories_are_found_at_each_step(horizon, alone):
    agent = fitted(horizon, alone)
    assert min(accuracy(agent, step) for step in range(horizon)) > 0.95
    assert agent.chosen_["leaves"]["advantage"] >= 3
    assert {"size0", "ward"} <= set(agent.chosen_["columns"]["advantage"])


def test_wild_rewards_draw_no_leaves():
    rng, frame = np.random.default_rng(1), cases(6000, 0)
    action = rng.integers(2, size=len(frame))
    reward = action * effect(frame) + rng.standard_t(2, len(frame))
    log = ol.read_log(frame.assign(action=action, reward=reward), horizon=1)
    assert accuracy(ol.AdaptivePEVI(features=ol.features.Leaves()).fit(log)) > 0.95


def test_the_kernel_alone_blurs_them():
    kernel = ol.AdaptivePEVI(features=ol.features.Learned()).fit(sharp_log())
    assert not kernel.features_.leaves_
    assert 1 - accuracy(kernel) > 3 * (1 - accuracy(fitted()))


def test_a_smooth_log_keeps_the_kernel_as_it_is():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(3000, 5)), columns=list("vwxyz")).assign(action=rng.integers(2, size=3000))
    log = ol.read_log(frame.assign(reward=rng.normal(np.sin(frame.v) + frame.action * frame.w, 0.5)), horizon=1)
    default, kernel = (ol.AdaptivePEVI(features=features).fit(log) for features in (None, ol.features.Learned()))
    assert "leaves" not in default.chosen_
    np.testing.assert_array_equal(default.q_values(np.ones(5)), kernel.q_values(np.ones(5)))


def test_leaves_are_flags_that_any_agent_can_use():
    agent = ol.PEVI(features=ol.features.Leaves(), radius=0.1).fit(sharp_log())
    assert set(agent.features_(cases(1, 3).iloc[0], 1)) == {0, 1}
    assert accuracy(agent) > 0.97


def test_leaves_serve_a_game():
    agent = ol.AdaptivePMVI(features=ol.features.Leaves()).fit(ol.collect(make("Soccer"), 100, seed=0))
    assert agent.chosen_["features"] == "Leaves"


def test_a_dose_can_jump():
    rng, frame = np.random.default_rng(0), cases(4000, 0)
    dose = rng.uniform(0, 4, len(frame))

    def best(frame):
        return np.where((frame.size0 > 0.8) & (frame.size0 < 1.6), 3, 1)

    reward = rng.normal(-((dose - best(frame)) ** 2), 0.5)
    log = ol.read_log(frame.assign(action=dose, reward=reward), horizon=1, continuous=True)
    new = cases(500, 1)
    assert np.mean(np.abs(advice(ol.AdaptivePEVI().fit(log), new) - best(new)) < 0.4) > 0.95
    with pytest.raises(ol.InputError, match="these are amounts"):
        ol.AdaptivePEVI(features=ol.features.Leaves()).fit(log)


@pytest.mark.parametrize("alone", [False, True])
def test_files_and_onnx_act_alike(alone, tmp_path):
    agent, new = fitted(3, alone), cases(300, 4).assign(step=np.arange(300) % 3)
    agent.save(tmp_path / "agent.h5")
    loaded = ol.load_agent(tmp_path / "agent.h5")
    assert repr(loaded) == repr(agent)
    pd.testing.assert_frame_equal(loaded.recommend(new), agent.recommend(new))
    np.testing.assert_array_equal(served(loaded, tmp_path / "agent.onnx", new, new.step), advice(agent, new))


def test_a_file_past_memory_gives_the_same_agent(tmp_path):
    sharp_log(3).save(tmp_path / "log.h5")
    streamed, new = ol.AdaptivePEVI().fit(tmp_path / "log.h5", memory_limit="2MB"), cases(300, 4)
    assert streamed.chosen_["leaves"] == fitted(3).chosen_["leaves"]
    np.testing.assert_array_equal(advice(streamed, new, step=0), advice(fitted(3), new, step=0))


@pytest.mark.parametrize("rows", [1, 3, 8, 30])
def test_tiny_and_constant_logs_are_no_trouble(rows):
    frame = cases(rows, 0).assign(action=np.arange(rows) % 2, size1=1.0)
    for reward in (1.0, frame.size0):
        agent = ol.AdaptivePEVI(features=ol.features.Leaves()).fit(ol.read_log(frame.assign(reward=reward), horizon=1))
        assert np.isfinite(agent.q_values(frame.iloc[0])).all()


def test_advantage_trees_look_past_a_large_shared_jump():
    rng = np.random.default_rng(0)
    inputs, actions = rng.integers(2, size=(2000, 3)).astype(float), rng.integers(2, size=2000)
    targets = 10 * inputs[:, 0] + (2 * actions - 1) * (inputs[:, 2] - 0.5)
    leaves = list(boosted_leaves(inputs, actions, targets - targets.mean()))
    first_splits = [split for split, _ in groupby(leaf[0].input for leaf in leaves)]
    assert first_splits[:4] == [0, 2, 0, 2]


@given(st.integers(0, 1000))
def test_selected_weights_are_those_of_ridge_regression(seed):
    rng = np.random.default_rng(seed)
    inputs, actions = rng.normal(size=(300, 2)), rng.integers(2, size=300)
    rows = Examples(inputs, actions, 2.0 * (inputs[:, 0] > 0) * actions + rng.normal(size=300))
    leaves = [(Condition(0, 1.0, 0.0), Condition(1, -1.0, 0.3)), (Condition(1, 1.0, 1.0),)]
    candidates = _forward_selection._Candidates(leaves, rows)
    path = _forward_selection._Path(candidates, rows)
    for index in [0, *rng.choice(np.arange(1, len(candidates.moments)), 4, replace=False)]:
        path.add(index)
    terms = [candidates[index] for index in path.chosen]
    matrix = Boxes.of([leaf for leaf, _ in terms], np.ones(5))(inputs)
    matrix *= np.column_stack([(actions == action) | (action is None) for _, action in terms])
    exact = np.linalg.solve(matrix.T @ matrix + LEAF_PRIOR_ROWS * np.eye(5), matrix.T @ rows.targets)
    np.testing.assert_allclose(path.weights(5), exact)
    assert path.errors[-1] == pytest.approx(np.mean((rows.targets - matrix @ exact) ** 2))
    assert max(select_terms(leaves, rows, rows), key=lambda term: term.size)[:2] == ((Condition(0, 1.0, 0.0),), 1)
