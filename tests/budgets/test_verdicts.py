"""The verdict on a budget, and the curve."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import offline_linrl as ol
from offline_linrl.evaluation._improve.verdict.spending import Spending
from scripts.tasks.tables.constrained import FINITE
from tests.budgets.logs import GRID, MAIL, is_mailed, mailing, with_postage


@cache
def result(budget, depth=None):
    return ol.improve(ol.read_log(mailing(6000)), budget=budget, spend=MAIL, depth=depth)


@pytest.mark.parametrize("depth", [None, 1])
def test_both_spends_and_the_gain_are_the_true_ones(depth):
    found, mailed = result(0.5, depth), is_mailed(result(0.5, depth).agent)
    assert (found.improves, found.budget_holds) == (True, True)
    assert found.spend.lower < mailed.mean() < found.spend.upper
    assert found.gain.lower < np.mean(GRID.x * mailed) - 0.25 < found.gain.upper
    assert found.logged_spend.mean == pytest.approx(np.mean(found.test.actions == "mail"))
    assert "where the logged policy spent 0." in found.reason


def test_the_curve_is_the_closed_form():
    curve = result(0.5).curve
    assert list(curve) == ["budget", "spend", "gain", "lower", "upper", "lower_if_chosen"]
    assert curve.budget.is_monotonic_increasing
    assert (curve.budget.min(), curve.budget.max()) == pytest.approx((0, 1), abs=0.1)
    best = curve.spend - curve.spend**2 / 2 - 0.25
    np.testing.assert_allclose(curve.gain, best, atol=0.025)
    assert (curve.lower_if_chosen < curve.lower).all()
    asked = curve.set_index("budget").loc[0.5]
    assert (asked.gain, asked.lower) == pytest.approx((result(0.5).gain.mean, result(0.5).gain.lower))


def test_a_comparison_with_a_log_that_spent_otherwise_says_so():
    assert not result(0.1).improves
    assert "a log that spent more" in result(0.1).reason
    assert result(None).improves
    assert "may come from spending more" in result(None).reason
    assert result(None).budget_holds is None


def test_without_a_spend_there_is_no_curve():
    plain = ol.improve(ol.read_log(mailing(300)))
    assert (plain.curve, plain.spend, plain.logged_spend, plain.budget_holds) == (None,) * 4


def test_a_budget_that_later_cases_break_is_not_better():
    frame = mailing(4000).sort_values("x", key=lambda x: x + np.random.default_rng(1).random(4000))
    found = ol.improve(ol.read_log(frame.drop(columns="customer"), horizon=1), budget=0.3, spend=MAIL, split="time")
    assert found.gain.lower > 0
    assert (found.improves, found.budget_holds) == (False, False)
    assert "does not hold" in found.reason


@pytest.mark.parametrize(("lower", "upper", "holds"), [(0.8, 1.09, True), (0.9, 1.2, None), (1.01, 1.2, False)])
def test_whether_a_budget_holds(lower, upper, holds):
    spend = replace(result(0.5).spend, lower=lower, upper=upper)
    assert Spending(1.0, spend, spend).holds is holds


@pytest.mark.parametrize("method", ["auto", "fqe", "dr", "wpdis"])
def test_the_spend_of_several_steps_lies_in_its_interval(method):
    task = FINITE["random"](1)
    found = ol.improve(task.log(1), budget=3, spend=task.spend, method=method)
    assert found.spend.lower < task.evaluate(found.agent)[1] < found.spend.upper
    assert found.logged_spend.lower < 6 < found.logged_spend.upper


def test_the_spend_of_a_column_lies_in_its_interval():
    frame = with_postage(mailing(4000))
    frame["postage"] *= np.random.default_rng(1).exponential(size=4000)
    found = ol.improve(frame, budget=0.3, spend="postage")
    assert found.spend.lower < np.mean(3 * GRID.x**2 * is_mailed(found.agent)) < found.spend.upper
    assert found.logged_spend.lower < 0.5 < found.logged_spend.upper


def test_an_agent_brings_its_own_budget():
    agent = ol.AdaptivePEVI(budget=0.5, spend=MAIL)
    assert ol.improve(ol.read_log(mailing(6000)), agent=agent).spend == result(0.5).spend
    with pytest.raises(ol.InputError, match="Give the agent its own settings"):
        ol.improve(ol.read_log(mailing(100)), agent=ol.LSVI(), budget=0.5, spend=MAIL)


def test_the_report_plots_the_curve(tmp_path):
    result(0.5).save_report(tmp_path / "report.html")
    section = (tmp_path / "report.html").read_text().partition("Spend and budget")[2].partition("<h2")[0]
    assert section.partition('class="curve"')[2].count("<circle") == len(result(0.5).curve)
    assert "holds for all budgets at once" in section


@pytest.mark.parametrize("spend", [MAIL, "postage"])
def test_episodes_that_leave_the_log_still_spend(spend):
    rows = np.arange(4500)
    frame = mailing(len(rows)).assign(customer=rows // 3, step=rows % 3, done=rows % 3 == 2)
    frame["postage"] = 1.0 * (frame.action == "mail")
    lengths = np.random.default_rng(1).integers(1, 6, 1500)
    log = ol.read_log(frame[frame.step < lengths[frame.customer]], observations=["x"], horizon=3)
    found = ol.improve(log, budget=0.9, spend=spend)
    mailed = sum(is_mailed(found.agent, step=step).mean() for step in range(3))
    assert mailed == pytest.approx(0.9, rel=0.1)
    assert found.spend.lower < mailed < found.spend.upper
    assert found.logged_spend.lower < 1.5 < found.logged_spend.upper
