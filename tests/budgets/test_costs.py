"""A cost beside a reward."""

import numpy as np
import pandas as pd
import pytest

import offline_linrl as ol
from tests.budgets.logs import GRID, is_mailed, mailing


def with_costs(outcome):
    """A mail brings 3x more and costs 0.5, so it pays where x > 1/6."""
    frame = mailing(4000, noise=0.1)
    return frame.drop(columns="reward").assign(**{outcome: 10 + 3 * frame.reward}, cost=0.5 * (frame.action == "mail"))


@pytest.mark.parametrize("outcome", ["reward", "revenue"])
def test_the_policy_is_that_of_the_difference(outcome):
    frame = with_costs(outcome)
    log = ol.read_log(frame, reward=outcome, cost="cost")
    np.testing.assert_allclose(log.rewards, frame[outcome] - frame.cost)
    assert list(log.observation_space) == ["x"]
    assert np.mean(is_mailed(ol.AdaptivePEVI().fit(log)) == (GRID.x > 1 / 6)) > 0.97


@pytest.mark.parametrize("outcome", ["reward", "revenue"])
def test_with_neither_named_the_message_offers_both_and_no_verdict_is_better(outcome):
    with pytest.warns(ol.OfflineLinRLWarning, match=f"reward='{outcome}' with cost='cost'"):
        log = ol.read_log(with_costs(outcome))
    assert list(log.observation_space) == ["x"]
    result = ol.improve(log)
    assert not result.improves
    assert "--reward, --cost" in result.reason


@pytest.mark.parametrize("named", [{"reward": "revenue"}, {"cost": "cost"}])
def test_with_one_named_the_message_offers_the_other_and_the_user_is_believed(named):
    with pytest.warns(ol.OfflineLinRLWarning, match="reward='revenue' with cost='cost'"):
        log = ol.read_log(with_costs("revenue"), **named)
    assert ol.improve(log).improves


def test_a_cost_under_a_longer_name_is_no_observation_in_silence():
    with pytest.warns(ol.OfflineLinRLWarning, match="'mail_cost' looks like the cost of the action"):
        log = ol.read_log(with_costs("reward").rename(columns={"cost": "mail_cost"}))
    assert not ol.improve(log).improves


def test_a_cost_that_was_known_before_can_be_an_observation():
    frame = mailing(200).assign(cost=np.linspace(1, 2, 200))
    assert set(ol.read_log(frame, reward="reward", observations=["x", "cost"]).observation_space) == {"x", "cost"}


def test_an_outcome_on_every_row_counts_once_but_each_cost_counts():
    frame = pd.DataFrame({"id": [0, 0, 1, 1], "x": [0, 1, 0, 1], "action": [1, 1, 0, 1], "won": [5, 5, 0, 0]})
    log = ol.read_log(frame.assign(fee=frame.action), reward="won", cost="fee", count_once=True)
    assert log.returns.tolist() == [3, -1]


def test_an_empty_cost_is_refused():
    frame = with_costs("reward")
    frame.loc[3, "cost"] = np.nan
    with pytest.raises(ol.InputError, match="0 where nothing was spent"):
        ol.read_log(frame, reward="reward", cost="cost")


def test_a_file_keeps_the_cost_which_can_then_be_the_spend(tmp_path):
    ol.read_log(with_costs("reward"), reward="reward", cost="cost").save(tmp_path / "log.h5")
    agent = ol.AdaptivePEVI(budget=0.1, spend="cost").fit(tmp_path / "log.h5")
    assert np.mean(is_mailed(agent) == (GRID.x > 0.8)) > 0.98
