"""Policies under a budget, against closed forms and linear programs."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import offline_linrl as ol
from scripts.tasks.tables.budgets import Nurture, true_value_and_spend
from scripts.tasks.tables.constrained import FINITE, random_task
from tests.budgets.logs import GRID, MAIL, alike, budgeted, by_column, is_mailed, mailing, tied, with_postage
from tests.helpers import make


@pytest.mark.parametrize("budget", [0, 0.2, 0.6])
def test_one_step_spends_on_those_who_gain_most(budget):
    mailed = is_mailed(budgeted(budget))
    assert np.mean(mailed == (GRID.x > 1 - budget)) > 0.97
    assert mailed.mean() == pytest.approx(budget, rel=0.1)


def test_a_spend_far_below_the_others_can_be_priced_out():
    frame = mailing().assign(action=lambda frame: frame.action.mask(frame.customer % 3 == 0, "visit"))
    agent = ol.AdaptivePEVI(budget=0, spend={"mail": 1e-3, "visit": 100}).fit(frame)
    for policy in (agent, ol.simplify(agent, frame, depth=1)):
        assert set(policy.recommend(GRID)["recommended_action"]) == {"none"}


def test_the_price_is_the_gain_of_the_last_case_that_is_served():
    assert budgeted().chosen_["spending"]["price"] == pytest.approx(0.8, abs=0.08)


def test_an_ample_budget_changes_nothing():
    free = ol.AdaptivePEVI().fit(ol.read_log(mailing()))
    pd.testing.assert_frame_equal(budgeted(5).recommend(GRID), free.recommend(GRID))
    assert budgeted(5).chosen_["spending"]["price"] == 0


@pytest.mark.parametrize("name", ["random", "loyalty", "chain"])
def test_several_steps_reach_the_linear_program(name):
    task = FINITE[name](0)
    budget, least = task.budget(0.3), task.optimum(task.budget(0))
    value, spend = task.evaluate(ol.AdaptivePEVI(budget=budget, spend=task.spend).fit(task.log(0)))
    assert spend == pytest.approx(budget, rel=0.05)
    assert value - least > 0.9 * (task.optimum(max(budget, spend)) - least)


@settings(max_examples=12)
@given(st.integers(0, 999), st.floats(0, 1), st.booleans())
def test_any_budget_is_kept_and_no_policy_beats_the_linear_program(seed, share, pooled):
    task = random_task(seed, n_states=3, horizon=3, episodes=2000)
    budget = task.budget(share)
    agent = ol.AdaptivePEVI(budget=budget, spend=task.spend, pool_steps=pooled).fit(task.log(seed))
    value, spend = task.evaluate(agent)
    assert agent.chosen_["spending"]["spend"] <= budget + 1e-6
    assert spend <= 1.1 * budget + 0.01
    assert task.optimum(spend) - 0.1 < value <= task.optimum(spend) + 1e-6


def test_a_discount_does_not_shrink_later_spends():
    task = random_task(0, n_states=4)
    agent = ol.AdaptivePEVI(budget=2, spend=task.spend, discount=0.5).fit(task.log(0))
    assert task.evaluate(agent)[1] == pytest.approx(2, rel=0.05)


def test_several_steps_of_numbers_keep_the_budget_and_so_does_their_tree():
    task, log = Nurture(), Nurture().log(0)
    agent, logged = ol.AdaptivePEVI(budget=0.8, spend={1: 1}).fit(log), true_value_and_spend(task, None)
    for policy in (agent, ol.simplify(agent, log)):
        value, spend = true_value_and_spend(task, policy)
        assert spend == pytest.approx(0.8, rel=0.12)
        assert value > logged[0]
        assert logged[1] > 1


def test_a_column_of_spends_gives_each_case_its_own():
    """Postage of 3x² for a gain of x: 0.125 pays for all x < 0.5. Near 0, the noise outweighs the gain."""
    mailed = is_mailed(by_column())
    assert np.mean(3 * GRID.x**2 * mailed) == pytest.approx(0.125, rel=0.1)
    assert np.mean(GRID.x * mailed) > 0.85 * 0.125


@pytest.mark.parametrize("keywords", [{}, {"observations": ["x"]}, None], ids=str)
def test_a_column_can_be_named_after_the_log_was_read(keywords):
    frame = with_postage(mailing())
    log = frame if keywords is None else ol.read_log(frame, **keywords)
    agent = ol.AdaptivePEVI(budget=0.125, spend="postage").fit(log)
    assert is_mailed(agent).tolist() == is_mailed(by_column()).tolist()


def test_a_spend_that_changes_with_the_step():
    """A mail gains 1 at both steps, but uses up 1 at the first and 4 at the second."""
    rng, step = np.random.default_rng(0), np.arange(2000) % 2
    mailed = rng.integers(2, size=2000)
    frame = pd.DataFrame({"episode": np.arange(2000) // 2, "step": step, "state": 0, "action": mailed})
    frame = frame.assign(reward=mailed + rng.normal(0, 0.1, 2000), used=mailed * (1 + 3 * step))
    agent = ol.AdaptivePEVI(budget=2, spend="used").fit(frame)
    chances = [agent.action_probabilities({"state": 0}, step=step)[1] for step in (0, 1)]
    assert chances == pytest.approx([1, 0.25], abs=0.02)


def test_cases_that_tie_are_mixed():
    chances = [tied().action_probabilities({"segment": segment})[0] for segment in ("warm", "cold")]
    assert chances == pytest.approx([0.4, 0], abs=1e-6)


def test_a_budget_is_the_populations():
    frame = alike().assign(w=lambda frame: np.where(frame.segment == "warm", 1, 3))
    agent = ol.AdaptivePEVI(budget=0.2, spend=MAIL).fit(ol.read_log(frame, weight="w"))
    assert agent.action_probabilities({"segment": "warm"})[0] == pytest.approx(0.8, abs=1e-6)


def test_forced_actions_count_against_the_budget():
    frame = mailing().query("x > 0.1 or action == 'mail'")
    log = ol.read_log(frame.assign(allowed_mail=1, allowed_none=1 * (frame.x > 0.1)))
    agent = ol.AdaptivePEVI(budget=0.2, spend=MAIL).fit(log)
    mailed = is_mailed(agent, frame.assign(allowed_mail=1, allowed_none=1 * (frame.x > 0.1)))
    assert mailed[frame.x <= 0.1].all()
    assert mailed.mean() == pytest.approx(0.2, abs=0.005)
    with pytest.raises(ol.InputError, match=r"No policy can meet a budget of 0.01: the thriftiest spends 0.05"):
        ol.AdaptivePEVI(budget=0.01, spend=MAIL).fit(log)


def test_stages_share_one_budget():
    first, second = mailing(seed=1), mailing(seed=2)
    frame = pd.DataFrame({"x1": first.x, "a1": first.action, "x2": second.x, "a2": second.action})
    frame["reward"] = first.reward + second.reward
    log = ol.read_log(frame, stages={"a1": ["x1"], "a2": ["x2"]})
    agent = ol.AdaptivePEVI(budget=0.4, spend=MAIL).fit(log)
    early = is_mailed(agent, frame[["x1"]])
    late = is_mailed(agent, frame[["x1", "x2"]].assign(a1=np.where(early, "mail", "none")))
    assert early.mean() + late.mean() == pytest.approx(0.4, rel=0.08)
    assert np.mean(early * frame.x1 + late * frame.x2) > 0.9 * 2 * 0.18


def test_a_small_memory_limit_changes_nothing(tmp_path):
    task = random_task(0, n_states=4)
    task.log(0).save(tmp_path / "log.h5")
    whole = ol.AdaptivePEVI(budget=2, spend=task.spend).fit(tmp_path / "log.h5")
    limited = ol.AdaptivePEVI(budget=2, spend=task.spend).fit(tmp_path / "log.h5", memory_limit="1MiB")
    np.testing.assert_allclose(task.evaluate(whole), task.evaluate(limited), rtol=1e-6)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"budget": 0.2}, "A budget needs spend="),
        ({"budget": 0.5, "spend": {"mail": 2, "none": 1}}, "the thriftiest spends 1 an episode"),
        ({"budget": 0.2, "spend": {"post": 1}}, "must name actions of the log"),
        ({"budget": 0.2, "spend": "postage"}, "must name a column"),
        ({"budget": 0.2, "spend": [0, 1]}, "what actions use up"),
        ({"budget": 0.2, "spend": {"mail": "1"}}, "spend of 'mail'"),
        ({"budget": float("nan"), "spend": MAIL}, "budget must"),
        ({"budget": 0.2, "spend": MAIL, "caution": "logged"}, "Leave out one"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(ol.InputError, match=message):
        ol.AdaptivePEVI(**settings).fit(ol.read_log(mailing(200)))


def test_games_and_amounts_take_no_budget():
    doses = ol.read_log(mailing(200).assign(action=np.linspace(0, 1, 200)), continuous=True)
    game = ol.collect(make("RandomLinearGame"), episodes=20, seed=0)
    for log, message in ((doses, "needs a list of actions"), (game, "for one agent")):
        with pytest.raises(ol.InputError, match=message):
            ol.improve(log, budget=1, spend={0: 1})
