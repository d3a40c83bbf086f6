"""A past that the present row hides."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import offline_linrl as ol
from tests.evaluation.logs import bound, steps
from tests.helpers import make

ALWAYS = ol.policies.Table([0.0, 1.0])


@pytest.mark.parametrize("finite", [False, True])
def test_a_cost_that_the_states_hide_is_counted(finite):
    """An action earns 0.3, and costs 0.8 at the next step."""
    rng, log = steps(0, 500, 6, 1)
    action = pd.Series(rng.integers(2, size=len(log)))
    reward = 0.3 * action - 0.8 * action.shift(1).where(log.step > 0, 0) + rng.normal(0, 0.3, len(log))
    data = ol.read_log(log.assign(x0=log.x0 > 0 if finite else log.x0, action=action, reward=reward))
    estimate = ol.estimate_value(ALWAYS, data)
    assert estimate.lower < 6 * 0.3 - 5 * 0.8 == pytest.approx(estimate.mean, abs=0.25)
    assert "history=True" in " ".join(estimate.notes)


def fatigue(seed, episodes, choose):
    """Messages lift today's use and tire the user."""
    rng, log = steps(seed, episodes, 8, 1)
    action = choose(rng, log).reshape(-1, 8)
    tired = lfilter([0, 1], [1, -0.6], action, axis=1).ravel()
    mean = action.ravel() * (1 + 0.7 * log.x0 - 0.9 * tired) - 0.5 * tired
    return log.assign(action=action.ravel(), reward=rng.normal(mean)), mean.sum() / episodes


def test_the_bound_holds_under_fatigue():
    def coin(rng, log):
        return rng.integers(2, size=len(log))

    result = ol.improve(fatigue(0, 600, coin)[0])

    def agent(rng, log):
        return result.agent.act_batch(log[["x0"]], step=log.step.to_numpy())

    value, logged = (fatigue(1, 5000, choose)[1] for choose in (agent, coin))
    assert result.gain.lower < value - logged < result.gain.upper
    assert result.estimate.lower < value
    assert "history=True" in str(result)


def frailty(episodes, horizon, **options):
    """The log follows the last reward, which tells of a lasting frailty. The action does nothing."""
    rng, rows = np.random.default_rng(0), []
    frail, reward = rng.normal(size=episodes), np.zeros(episodes)
    for step in range(horizon):
        action = 1 * (rng.random(episodes) < np.where(reward > 0, 0.8, 0.2))
        reward = frail + rng.standard_t(3, episodes)
        rows.append(pd.DataFrame({"episode": range(episodes), "step": step, "action": action, "reward": reward}))
    return ol.read_log(pd.concat(rows).assign(x=0), **options)


def test_the_interval_covers_the_view_without_the_past_too():
    found = bound(ALWAYS, frailty(400, 6))
    assert found.estimate.lower < 0 < found.estimate.upper
    assert "Hidden past" in [adjustment.name for adjustment in found.adjustments]


@pytest.mark.parametrize("history", [False, True])
def test_earlier_actions_that_only_tell_of_a_frailty_are_not_taken_for_causes(history):
    gain = ol.compare(1, "logged", frailty(2500, 8, history=history))
    assert gain.lower < 0
    assert abs(gain.mean) < 2 * gain.standard_error


def test_false_alarms_are_rare():
    env = make("RandomLinear", n_states=5, n_actions=2, horizon=4)
    notes = [ol.estimate_value(ALWAYS, ol.collect(env, 300, seed=seed)).notes for seed in range(60)]
    assert sum("history=True" in " ".join(of_seed) for of_seed in notes) <= 1


def test_a_rare_earlier_action_that_missed_the_rare_outcomes_is_no_alarm():
    rng, log = steps(0, 2000, 4, 1)
    action = rng.choice(8, len(log), p=[0.93, *[0.01] * 7])
    data = ol.read_log(log.assign(x0=log.x0 > 0, action=action, reward=1 * (rng.random(len(log)) < 0.01)))
    assert "history=True" not in " ".join(ol.estimate_value(ol.policies.Table(np.eye(8)[0]), data).notes)
