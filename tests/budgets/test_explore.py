"""Exploring, and the log that it makes."""

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import offline_linrl as ol
from scripts.tasks.tables.budgets import Habit, next_log
from tests.budgets.logs import GRID, budgeted, mailing, tied
from tests.serving import advice


@pytest.fixture(scope="module")
def masked():
    """Action 2 is best, then 1."""
    action = np.arange(300) % 3
    flags = {f"allowed_{number}": 1 for number in range(3)}
    return ol.AdaptivePEVI().fit(
        ol.read_log(pd.DataFrame({"x": 0, "action": action, "reward": action, **flags}), horizon=1)
    )


@given(share=st.floats(0, 1), allowed=st.lists(st.booleans(), min_size=3, max_size=3).filter(any))
def test_propensities_are_the_chances_of_the_draws(masked, share, allowed):
    cases = pd.DataFrame(
        {"x": np.zeros(2000), **{f"allowed_{number}": int(flag) for number, flag in enumerate(allowed)}}
    )
    drawn = ol.explore(masked, share, seed=0).recommend(cases)
    *others, best = np.flatnonzero(allowed)
    chances = dict.fromkeys(others, share / max(len(others), 1)) | {best: 1 - share * bool(others)}
    np.testing.assert_allclose(drawn.propensity, drawn.recommended_action.map(chances))
    assert drawn.propensity.min() > 0
    for action, chance in chances.items():
        assert np.mean(drawn.recommended_action == action) == pytest.approx(chance, abs=0.04)


def test_the_propensity_includes_the_lottery_of_a_tie():
    drawn = ol.explore(tied(), 0.1, seed=0).recommend(pd.DataFrame({"segment": ["warm"] * 50}))
    np.testing.assert_allclose(drawn.propensity, np.where(drawn.recommended_action == "mail", 0.42, 0.58))


def test_a_seed_fixes_the_draws_and_a_file_keeps_it(tmp_path):
    ol.explore(budgeted(), 0.3, seed=4).save(tmp_path / "agent.h5")
    first, again, other = (advice(ol.explore(budgeted(), 0.3, seed=seed), GRID).tolist() for seed in (4, 4, 5))
    assert first == again == advice(ol.load_agent(tmp_path / "agent.h5"), GRID).tolist()
    assert first != other


def test_the_advice_and_its_rewards_are_the_next_log(tmp_path):
    drawn = ol.explore(budgeted(), 0.2, seed=0).recommend(mailing(500)[["customer", "x"]])
    drawn.assign(reward=1.0).to_csv(tmp_path / "next.csv", index=False)
    log = ol.read_log(tmp_path / "next.csv")
    assert list(log.observation_space) == ["x"]
    np.testing.assert_allclose(log.behavior_probabilities, drawn.propensity)
    assert log.actions.tolist() == drawn.recommended_action.tolist()


def test_propensities_are_ignored_where_the_advice_was_not_followed():
    drawn = ol.explore(budgeted(), 0.2, seed=0).recommend(mailing(500))
    with pytest.warns(ol.OfflineLinRLWarning, match="'action' is not 'recommended_action'"):
        assert ol.read_log(drawn).behavior_probabilities is None


def test_exploring_shows_a_gain_that_the_habit_hides():
    task, flags = Habit(), {f"allowed_{action}": 1 for action in range(3)}
    frame = task.frame(0)[["x0", "x1", "x2", "x3", "action", "reward"]]
    first = ol.improve(ol.read_log(frame.assign(**flags), horizon=1))
    assert not first.improves
    assert any("ol.explore(agent, 0.2)" in note and "such episodes would show" in note for note in first.notes)
    second = ol.improve(ol.read_log(next_log(task, ol.explore(first.agent, 0.2, seed=0), 0), horizon=1))
    assert second.improves
    assert task.score(second.agent) - task.score() > 0.2


def test_a_small_gain_is_told_how_many_episodes_it_needs():
    results = (ol.improve(mailing(300, seed, 1.5)) for seed in range(9))
    found = next(result for result in results if not result.improves)
    assert "episodes" in found.reason.partition(".")[2]
    assert not any("explore" in note for note in found.notes)


def test_an_exploring_agent_collects_with_its_probabilities():
    env = gym.make("FrozenLake-v1")
    agent = ol.LSVI().fit(ol.collect(env, episodes=50, seed=0))
    data = ol.collect(env, episodes=20, policy=ol.explore(agent, 0.3), seed=0)
    assert set(data.behavior_probabilities.round(6)) == {0.1, 0.7}


def test_exploring_beyond_the_budget_is_announced():
    with pytest.warns(ol.OfflineLinRLWarning, match=r"about 0.3[12]\d* an episode in all, where the budget is 0.2"):
        ol.explore(budgeted(), 0.2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ol.explore(budgeted(), 1.5), "share must"),
        (lambda: ol.explore(ol.AdaptivePEVI(), 0.1), "fit"),
        (lambda: ol.explore(lambda row: 0, 0.1), "needs a fitted agent"),
        (lambda: ol.explore(budgeted(), 0.1).export("a.onnx"), "must record its propensities"),
        (lambda: ol.simplify(ol.explore(budgeted(), 0.1), mailing()), "explore with the tree"),
    ],
)
def test_mistakes(call, message):
    with pytest.raises(ol.InputError, match=message):
        call()
