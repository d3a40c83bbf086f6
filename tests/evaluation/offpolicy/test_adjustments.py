"""Each adjustment, on a log whose bound is false without it."""

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import offline_linrl as ol
from offline_linrl.evaluation._offpolicy.adjustments.impossible import within_range
from offline_linrl.evaluation._offpolicy.adjustments.overlap import pseudo_observation
from offline_linrl.evaluation._offpolicy.interval.bounds import confidence_interval
from offline_linrl.evaluation._offpolicy.interval.point_estimate import Adjustment, PointEstimate
from offline_linrl.evaluation._offpolicy.interval.units import Units
from offline_linrl.evaluation._offpolicy.models.method import Method
from tests.evaluation.logs import bound, confounded, steps, table

ALWAYS = ol.policies.Table([0.0, 1.0])


def size_of(name, interval):
    return sum(adjustment.down for adjustment in interval.adjustments if adjustment.name == name)


def assert_needed(name, interval, truth):
    assert interval.estimate.lower <= truth < interval.estimate.lower + size_of(name, interval)


def point_estimate(scores, possible=(-np.inf, np.inf), units=None, **more):
    units = np.arange(len(scores)) if units is None else units
    return PointEstimate(np.tile(scores, (3, 1)), Units(units, np.ones(len(units))), possible, Method("dr"), **more)


@given(st.integers(0, 10**6), st.floats(0.1, 10), st.floats(0.5, 0.999))
def test_the_adjustments_add_up_to_both_ends(seed, edge, confidence):
    rng = np.random.default_rng(seed)
    value = point_estimate(
        adjustments=(Adjustment("A", *rng.exponential(size=2), ""),),
        scores=rng.lognormal(size=30) - 1.5,
        possible=(-edge, edge),
        alternative=point_estimate(rng.normal(size=30)),
    )
    value.scores[1:] += [[-rng.random()], [rng.random()]]
    estimate, adjustments = confidence_interval(value, confidence)
    mirror = confidence_interval(value.negated(), confidence).estimate
    assert estimate.mean - sum(adjustment.down for adjustment in adjustments) == pytest.approx(estimate.lower)
    assert estimate.mean + sum(adjustment.up for adjustment in adjustments) == pytest.approx(estimate.upper)
    assert -edge <= estimate.lower <= estimate.mean <= estimate.upper <= edge
    assert (mirror.lower, mirror.upper) == pytest.approx((-estimate.upper, -estimate.lower))


def test_symmetric_scores_get_the_t_interval():
    scores = np.linspace(-1, 3, 25)
    estimate = confidence_interval(point_estimate(scores), 0.9).estimate
    assert (estimate.lower, estimate.upper) == pytest.approx(stats.t.interval(0.9, 24, 1, stats.sem(scores)))


def test_skewness():
    """Lognormal costs. The pseudo-observation alone leaves the bound false too often."""
    truth = -np.exp(0.5)
    intervals = []
    for returns in -np.random.default_rng(0).lognormal(size=(3000, 400)):
        unseen = pseudo_observation(returns.mean(), returns, np.ones(400))
        intervals.append(confidence_interval(point_estimate(returns, adjustments=(unseen,)), 0.95))
    lowers = np.array([interval.estimate.lower for interval in intervals])
    sizes = np.array([size_of("Skewness", interval) for interval in intervals])
    assert np.mean(lowers > truth) < 0.025 < np.mean(lowers + sizes > truth)


def test_the_pseudo_observation():
    """The action fails once in a hundred, and never did in the log. The other shows what a failure is."""
    log = pd.DataFrame({"x": 0, "action": [1] * 40 + [0] * 10, "reward": [1] * 45 + [0] * 5})
    assert_needed("Pseudo-observation", bound(ALWAYS, ol.read_log(log, horizon=1)), 0.99)


def test_limited_overlap():
    """The action fails one time in five. The ward that hardly uses it has been lucky."""
    ward, rows = np.repeat(["usual", "rare"], 2000), np.arange(4000)
    action = (ward == "usual") | (rows % 400 == 1)
    log = pd.DataFrame({"ward": ward, "action": 1 * action, "reward": 1 * (rows % 5 > 0)})
    assert_needed("Limited overlap", bound(ALWAYS, ol.read_log(log, horizon=1)), 0.83)


def test_positivity_on_learned_features():
    """The action helps where the log gives it, and costs 0.8 where it never does."""
    rng, log = table(0, 2000, 1)
    action = (log.x0 < 0) & (rng.random(2000) < 0.9)
    interval = bound(ALWAYS, ol.read_log(log.assign(action=1 * action, reward=rng.normal(action, 0.3)), horizon=1))
    assert_needed("Positivity", interval, 0.1)
    assert interval.estimate.outside == pytest.approx(0.5, abs=0.06)


def test_smoothing_bias():
    """Each of many doses helps alone, and together they harm. A window holds too much to show that."""
    rng, log = table(0, 3000, 1)
    doses = pd.DataFrame(rng.normal(size=(3000, 10))).add_prefix("dose")
    total = doses.sum(axis=1)
    log = log.join(doses).assign(reward=rng.normal(total - np.maximum(total - 5, 0) * 3, 0.1))
    data = ol.read_log(log, action=list(doses), continuous=True, horizon=1)
    assert_needed("Smoothing bias", bound(lambda row: np.ones(10), data), -5 + 9)


def test_missing_weight():
    """No logged dose is near the policy's, though a model that is smooth in the state allows that some could be.
    It costs 1.5, which nothing in the log shows."""
    rng, log = table(0, 600, 1)
    dose = rng.normal(size=600).clip(-2, 2)
    log = log.assign(action=dose, reward=rng.normal(dose, 0.1))
    whole, with_gap = (ol.read_log(rows, continuous=True, horizon=1) for rows in (log, log[np.abs(dose - 1) > 0.45]))
    assert size_of("Missing weight", bound(lambda row: 1.0, whole)) == 0
    assert_needed("Missing weight", bound(lambda row: 1.0, with_gap), -1.5)


def test_a_negative_control():
    """All is paid at the last of many steps. Too few episodes show that the steps differ, so they are pooled."""
    rng, log = steps(0, 60, 40, 2)
    log = log.assign(action=rng.integers(2, size=len(log)), reward=-1.0 * rng.poisson(2, len(log)) * (log.step == 39))
    assert_needed("Negative control", bound(ALWAYS, ol.read_log(log), pool_steps=True), -2)


def test_missing_weight_where_some_of_the_state_is_hidden():
    """With some of the state hidden, a bill at the end that only ever pushing brings cannot be ruled out."""
    rng, log = steps(0, 200, 12, 1)
    action = rng.integers(2, size=len(log))
    data = ol.read_log(log.assign(x0=0, action=action, reward=rng.normal(action, 0.1)))
    assert_needed("Missing weight", bound(ALWAYS, data, markov=False), 1)


def test_second_order_bias():
    log = confounded(0, 3000, 7, lambda x: 0.7 * np.sign(x.x0 * x.x1 * x.x2))
    assert_needed("Second-order bias", bound(ALWAYS, ol.read_log(log, horizon=1)), 0)


def test_second_order_bias_of_a_dose():
    """The keen get more of a dose that does nothing. Few rows are near the policy's, so their ratios show little."""
    rng, log = table(0, 3000, 7)
    keen = np.sign(log.x0 * log.x1 * log.x2)
    data = ol.read_log(log.assign(action=rng.normal(keen), reward=rng.normal(keen, 0.3)), continuous=True, horizon=1)
    interval = bound(lambda row: 1.5, data)
    assert_needed("Second-order bias", interval, 0)
    assert "Similar cases show" in " ".join(interval.estimate.notes)


def test_second_order_bias_of_a_doses_spread():
    """The keen get the usual dose more exactly, but no more of it."""
    rng, log = table(0, 3000, 3)
    keen = np.sign(log.x0 * log.x1 * log.x2)
    log = log.assign(action=rng.normal(0, 1 - keen / 2), reward=rng.normal(keen, 0.3))
    assert_needed("Second-order bias", bound(lambda row: 0.0, ol.read_log(log, continuous=True, horizon=1)), 0)


@pytest.mark.parametrize("seed", range(3))
def test_fixed_effects_of_a_dose(seed):
    """Good sites give more of a dose that does nothing."""
    rng, log = table(seed, 3000, 1)
    site = rng.integers(200, size=3000)
    quality = np.linspace(-0.6, 0.6, 200)[site]
    log = log.assign(site=site, action=rng.normal(quality), reward=rng.normal(quality, 0.1))
    interval = bound(lambda row: 2.0, ol.read_log(log, continuous=True, horizon=1, group="site"))
    assert interval.estimate.lower < 0 < size_of("Fixed effects", interval)


@pytest.mark.parametrize("strata", ["periods", "groups", "values of 'site'"])
def test_fixed_effects(strata):
    """Good sites, which came later, use the action more."""
    rng, log = table(0, 3000, 1)
    site = np.arange(3000) // 15
    log = log.assign(action=1 * (rng.random(3000) < 0.1 + 0.004 * site), reward=rng.normal(site / 100, 0.3))
    if strata != "periods":
        log = log.assign(site=[f"s{number}" for number in site]).sample(frac=1, random_state=0)
    interval = bound(ALWAYS, ol.read_log(log, horizon=1, group="site" if strata == "groups" else None))
    assert interval.estimate.lower < 0.995 < interval.estimate.mean - size_of("Sampling error", interval)
    assert interval.estimate.mean - size_of("Fixed effects", interval) == pytest.approx(0.995, abs=0.05)
    assert f"differs between the {strata}" in " ".join(interval.estimate.notes)


def test_fixed_effects_of_strata_that_are_too_small_to_tell_apart():
    rng, log = table(0, 3000, 1)
    site = rng.integers(600, size=3000)
    quality = np.linspace(-1, 1, 600)[site]
    log = log.assign(site=site, action=1 * (rng.random(3000) < 0.5 + 0.18 * quality), reward=rng.normal(quality, 0.2))
    assert_needed("Fixed effects", bound(ALWAYS, ol.read_log(log, horizon=1, group="site")), log.reward.mean())


def test_before_and_after_shows_nothing_though_the_modelled_ratios_vary():
    rng, log = table(0, 2000, 1)
    time = np.linspace(0, 1, 2000)
    log = log.assign(x0=log.x0 + 0.3 * (time > 0.5), action=1 * (time > 0.5), reward=rng.normal(time, 0.1))
    assert ol.compare(1, "logged", ol.read_log(log, horizon=1)).lower < 0


def test_a_gain_under_drift_is_still_shown():
    rng, log = table(0, 3000, 1)
    time = np.linspace(0, 1, 3000)
    action = 1 * (rng.random(3000) < 0.1 + 0.8 * time)
    gain = ol.compare(1, "logged", ol.read_log(log.assign(action=action, reward=rng.normal(time + action)), horizon=1))
    assert 0.3 < gain.lower < 0.5


@pytest.mark.parametrize(
    ("mean", "best_return", "failed"),
    [(0.02, 0.0, False), (0.02, -5.0, True), (3.0, 0.0, True), (-0.5, -5.0, False)],
    ids=["noise at an edge that the log reaches", "at one that it never nears", "far beyond", "possible"],
)
def test_an_impossible_estimate(mean, best_return, failed):
    scores, returns = np.linspace(-1, 1, 101) + mean, np.linspace(-1, 0, 101) + best_return
    value = within_range(point_estimate(scores, (-10.0, 0.0)), returns)
    estimate = confidence_interval(value, 0.95).estimate
    assert (value.failed, estimate.lower == -10) == (failed, failed)
    assert estimate.mean == pytest.approx(min(mean, 0))


def test_a_policy_that_avoids_every_cost_is_no_failure():
    """No logged episode comes near 0. In some logs, noise puts the estimate just above it."""
    means = []
    for seed in range(4):
        rng, log = steps(seed, 200, 12, 2)
        action = rng.integers(3, size=len(log))
        data = ol.read_log(log.assign(action=action, reward=-np.exp(log.x0 / 2) * (action > 0)))
        estimate = bound(lambda row: 0, data).estimate
        assert -0.2 < estimate.lower < estimate.mean == pytest.approx(0, abs=1e-3)
        means.append(estimate.mean)
    assert max(means) == pytest.approx(0, abs=1e-9)


def test_a_policy_that_always_guesses_right_is_no_failure():
    rng, log = steps(2, 200, 20, 2)
    action = rng.integers(2, size=len(log))
    data = ol.read_log(log.assign(action=action, reward=1.0 * (action == (log.x0 > 0))))
    assert bound(lambda row: int(row["x0"] > 0), data).estimate.lower > 19.5


def test_a_failed_estimate_is_never_better():
    """No cost is below 0, but a straight line through those of the two logged doses says that the third's is."""
    features = ol.features.Table(np.array([[[1, 0], [1, 1], [1, 3]]], float))
    rng = np.random.default_rng(0)
    dose, zeros = rng.integers(2, size=400), np.zeros(400, int)
    data = ol.Dataset.from_arrays(
        observations=zeros,
        actions=dose,
        rewards=rng.normal(4 * dose - 10, 0.1),
        next_observations=zeros,
        terminations=zeros + 1,
        truncations=zeros,
        features=features,
    )
    result = ol.improve(data, agent=ol.LSVI())
    assert (result.agent.act(0), result.improves) == (2, False)
    assert result.reason.startswith("The estimator failed")
    assert (result.estimate.lower, result.estimate.upper) == data.reward_range
    assert result.gain.upper == -result.logged.mean


def test_a_pendulums_gain_is_possible_and_near_the_truth():
    def swing_up(observation):
        cosine, sine, speed = observation
        if cosine > 0.9:
            return np.clip([-10 * sine - 2 * speed], -2, 2)
        return np.clip([speed * (15 * (1 - cosine) - speed**2 / 2)], -2, 2)

    env, rng = gym.make("Pendulum-v1", max_episode_steps=40), np.random.default_rng(3)
    log = ol.collect(env, 90, policy=lambda obs: rng.normal(0, 2, 1).clip(-2, 2).astype("f"), seed=3)
    gain, logged = ol.compare(swing_up, "logged", log), log.returns.mean()
    truth = ol.evaluate(swing_up, env, 300, seed=1).mean - logged
    assert 0 < gain.lower < truth < gain.upper <= -logged + 1e-9
    assert gain.mean == pytest.approx(truth, rel=0.15)
