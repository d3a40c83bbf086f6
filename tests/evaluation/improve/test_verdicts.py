"""Logs that tempt a false "Better", and what the verdict says about itself."""

import gymnasium as gym
import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import offline_linrl as ol
from offline_linrl.evaluation._improve.verdict.sensitivity import robustness
from tests.evaluation.logs import confounded, steps, table
from tests.helpers import ROOT, from_episodes, rebuilt


def rare_spend(seed):
    rng, log = table(seed, 8000, 3)
    cart = rng.random(8000) < 0.01
    return log.assign(cart=1.0 * cart, action=rng.integers(3, size=8000), reward=cart * rng.exponential(100, 8000))


def rough(seed):
    return confounded(seed, 4000, 6, lambda x: 0.6 * np.sign(x.x0 * x.x1) + 0.8 * np.sin(2 * x.x2 + x.x3))


def parity(seed):
    return confounded(seed, 3000, 7, lambda x: 0.7 * np.sign(x.x0 * x.x1 * x.x2))


def drift(seed):
    rng, log = table(seed, 3000, 2)
    time = np.linspace(0, 1, 3000)
    return log.assign(action=1 * (rng.random(3000) < 0.1 + 0.8 * time), reward=rng.normal(time, 0.5))


@pytest.mark.parametrize(("make", "value"), [(rare_spend, 1), (rough, 0), (parity, 0), (drift, 0.5)])
@pytest.mark.parametrize("seed", [0, 1])
def test_an_action_that_does_nothing_is_not_better(make, value, seed):
    result = ol.improve(ol.read_log(make(seed), horizon=1))
    assert (result.improves, result.estimate.method) == (False, "dr")
    assert result.estimate.lower < value < result.estimate.upper


def test_treating_the_sick_over_several_steps_to_no_effect():
    rng, log = steps(0, 800, 4, 6)
    sick = log.x0 * log.x1 + log.x2.abs()
    log = log.assign(action=1 * (rng.random(len(log)) < 0.1 + 0.8 * expit(2 * sick - 2)), reward=rng.normal(-sick, 0.5))
    result = ol.improve(ol.read_log(log))
    assert not result.improves
    assert result.estimate.lower < -4 * np.sqrt(2 / np.pi) < result.estimate.upper


@pytest.mark.parametrize("method", ["auto", "fqe"])
def test_noise_at_the_lowest_reward_is_not_clipped(method):
    data = ol.read_log(rare_spend(0), horizon=1)
    estimates = [ol.estimate_value(ol.policies.Table(row), data, method=method).mean for row in np.eye(3)]
    assert np.mean(estimates) == pytest.approx(data.returns.mean(), abs=0.12)


def periods():
    """Both the share of B and all rewards rise with the period. A is better in each."""
    rng = np.random.default_rng(0)
    period = rng.integers(4, size=6000)
    chance = np.array([0.1, 0.3, 0.7, 0.9])[period]
    b = rng.random(6000) < chance
    columns = {"period": period, "device": rng.choice(["desk", "phone"], 6000), "action": np.where(b, "B", "A")}
    return pd.DataFrame(columns).assign(
        reward=1 * (rng.random(6000) < 0.1 * period + 0.1 - 0.05 * b), propensity=np.where(b, chance, 1 - chance)
    )


def test_logged_probabilities_are_used_even_on_finite_states():
    result = ol.improve(ol.read_log(periods().drop(columns="period"), horizon=1))
    assert (result.agent.act({"device": "desk"}), result.improves) == ("B", False)
    assert result.estimate.lower < 0.2 < result.estimate.upper < 0.26
    assert "with the logged probabilities" in str(result)


def test_with_one_step_a_period_is_an_observation():
    log = periods().drop(columns="propensity")
    for data in (ol.read_log(log, horizon=1), ol.read_log(log.assign(episode=log.index))):
        assert data.metadata["log"]["columns"]["observations"] == ["period", "device"]
    assert ol.estimate_value(lambda obs: "B", data).mean == pytest.approx(0.2, abs=0.025)
    assert ol.read_log(log.assign(period=0), horizon=1).metadata["log"]["columns"]["observations"] == ["device"]


@pytest.mark.parametrize("low", [0.2, 0.44])
def test_the_probability_of_treatment_is_not_that_of_the_action(low):
    rng = np.random.default_rng(0)
    sick = rng.integers(2, size=4000)
    log = pd.DataFrame({"sick": sick, "propensity": np.where(sick, 1 - low, low), "reward": 0.8 - 0.6 * sick})
    data = ol.read_log(log.assign(action=1 * (rng.random(4000) < log.propensity)), horizon=1)
    with pytest.raises(ol.InputError, match="probability of the action that was taken"):
        ol.estimate_value(lambda obs: 0, data, method="wpdis")
    with pytest.warns(ol.OfflineLinRLWarning, match="They are ignored"):
        assert ol.estimate_value(lambda obs: 0, data).mean == pytest.approx(0.5, abs=0.02)


def schools(seed):
    rng, school = np.random.default_rng(seed), np.arange(3000) // 50
    columns = {"school": school, "girl": rng.integers(2, size=3000), "action": rng.integers(2, size=60)[school]}
    return pd.DataFrame(columns).assign(reward=rng.normal(rng.normal(size=60)[school]))


def test_groups_are_the_unit_of_splits_and_errors(tmp_path):
    log = schools(0)
    with pytest.warns(ol.OfflineLinRLWarning, match="--group school"):
        naive = ol.read_log(log, horizon=1, observations=["girl"])
    ol.read_log(log, horizon=1, group="school").save(tmp_path / "log.h5")
    with h5py.File(tmp_path / "log.h5") as file:
        assert file.attrs["format_version"] == 2
    means = log[log.action == 1].groupby("school").reward.mean()
    grouped, alone = (ol.estimate_value(lambda obs: 1, data) for data in (tmp_path / "log.h5", naive))
    assert grouped.standard_error == pytest.approx(means.sem(), rel=0.05)
    assert grouped.standard_error > 4 * alone.standard_error
    first, second = ol.load_dataset(tmp_path / "log.h5").split(0.3, seed=0)
    assert (first.n_episodes, np.intersect1d(first._groups, second._groups).size) == (900, 0)
    assert sum(ol.improve(ol.read_log(schools(seed), horizon=1, group="school")).improves for seed in range(20)) <= 1
    with pytest.raises(ol.InputError, match="an episode must lie in one group"):
        ol.read_log(log.assign(episode=log.index // 7), group="school")


def test_one_group_gives_no_interval_but_the_possible_returns():
    data = ol.read_log(schools(0).assign(school=1), horizon=1, group="school")
    estimate = ol.estimate_value(lambda obs: 1, data)
    assert (estimate.lower, estimate.upper) == data.reward_range


def test_the_range_of_the_returns_is_declared_or_inferred():
    """A goal pays 1 and ends the episode. The policy's action was never logged."""
    episodes = [[(0, 0, 0, 0), (0, 0, 1, 1), "terminated"], [(0, 0, 0, 2), "terminated"]] * 50
    data = from_episodes(*episodes, action_space=gym.spaces.Discrete(2), horizon=10)
    never = ol.policies.Table([0.0, 1.0])
    assert [ol.estimate_value(never, data, method=method).upper for method in ("auto", "fqe")] == [1, 10]
    assert ol.estimate_value(never, data, method="fqe", return_range=(0, 3)).upper == 3
    with pytest.raises(ol.InputError, match=r"is \(0, 0.5\) and the log has returns from 0 to 1"):
        ol.improve(data, return_range=(0, 0.5))


def test_a_policy_nearer_the_log_is_returned_if_only_that_can_be_shown_better():
    common = [[(0, 0, 0.2, 0), "terminated"], [(0, 1, 0.6, 0), "terminated"]] * 200
    data = from_episodes(*common, *[[(0, 2, 1.0, 0), "terminated"]] * 2, action_space=gym.spaces.Discrete(3))
    results = [ol.improve(data, seed=seed) for seed in range(12)]
    nearer = [result for result in results if "first policy could not" in str(result)]
    assert nearer
    assert all(result.improves and result.agent.act(0) == 1 for result in nearer)


def test_not_shown_says_how_many_episodes_would_show_it():
    def log(n):
        action = np.arange(n) % 2
        return ol.read_log(
            pd.DataFrame({"x": 0, "action": action, "reward": 0.2 * action + np.sin(np.arange(n))}), horizon=1
        )

    result = ol.improve(log(200), seed=1)
    wanted = int(result.reason.split("About ")[1].split()[0].replace(",", ""))
    assert not result.improves
    assert result.gain.mean / (result.gain.standard_error * np.sqrt(200 / wanted)) == pytest.approx(3.2, abs=0.5)


def test_a_hidden_cause_is_sized_only_without_probabilities():
    data = ol.read_log(ROOT / "datasets/inventory.csv")
    known, unknown = (ol.improve(log, seed=0) for log in (data, rebuilt(data)))
    assert (known.improves, known.hidden_cause, unknown.improves) == (True, None, True)
    assert f"explain {100 * unknown.hidden_cause:.2g}%" in str(unknown)
    share = robustness(0.3, 2.0)
    assert 2.0 * np.sqrt(share * share / (1 - share)) == pytest.approx(0.3)


def test_the_readmes_example_is_shown_on_nearly_every_seed():
    data = ol.read_log(ROOT / "datasets/inventory.csv")
    assert sum(ol.improve(data, seed=seed).improves for seed in range(60)) >= 0.95 * 60


@pytest.mark.parametrize("method", ["auto", "fqe", "va-ope", "wpdis", "dr"])
def test_every_method_finds_a_real_gain(method):
    rng, log = table(0, 1500, 3)
    action = rng.integers(2, size=1500)
    data = ol.read_log(log.assign(action=action, reward=rng.normal(action * log.x0), propensity=0.5), horizon=1)
    result = ol.improve(data, method=method)
    assert result.improves
    assert result.gain.lower < 1 / np.sqrt(2 * np.pi) < result.gain.upper + 0.03


def test_no_hidden_cause_can_erase_a_gain_without_noise():
    flags, actions = np.random.default_rng(0).integers(2, size=(2, 600))
    table = pd.DataFrame({"x": flags, "action": actions, "reward": 1.0 * (flags == actions)})
    result = ol.improve(ol.read_log(table, horizon=1))
    assert result.hidden_cause == pytest.approx(1, abs=0.01)
    assert "explain 100%" in str(result)
