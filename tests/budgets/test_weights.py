"""Sample weights: in reading, learning and judging."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import offline_linrl as ol
from tests.budgets.logs import GRID, is_mailed, mailing


def survey(n=4000):
    """A mail gains 1 from those who answer surveys, who are half the sample. It loses 0.5 on the others, who stand for
    nine each."""
    rng, frame = np.random.default_rng(1), mailing(n)
    is_keen = rng.random(n) < 0.5
    reward = (frame.action == "mail") * np.where(is_keen, 1, -0.5) + rng.normal(0, 0.5, n)
    return frame.assign(reward=reward, sample_weight=np.where(is_keen, 1, 9))


def downsampled(n=40_000):
    """All buyers and a tenth of the others. A mail is worth 10 × 0.02 − 0.5."""
    rng, frame = np.random.default_rng(1), mailing(n)
    mailed = frame.action == "mail"
    bought = rng.random(n) < 0.04 + 0.02 * mailed
    frame = frame.assign(reward=10 * bought - 0.5 * mailed, sample_weight=np.where(bought, 1, 10))
    return frame[bought | (rng.random(n) < 0.1)]


def visits(weights, seed=0):
    """Three steps an episode, on three states."""
    rng, n = np.random.default_rng(seed), 3 * len(weights)
    state, action = rng.integers(3, size=n), rng.integers(2, size=n)
    columns = {"episode": np.arange(n) // 3, "step": np.arange(n) % 3, "state": state, "action": action}
    reward = (state * action + rng.integers(3, size=n)) / 4
    return pd.DataFrame(columns).assign(reward=reward, propensity=0.5, w=np.repeat(weights, 3))


def repeated(frame):
    copies = frame.loc[frame.index.repeat(frame.w)]
    return copies.assign(episode=copies.episode * 100 + copies.groupby(level=0).cumcount()).drop(columns="w")


WEIGHTS = np.random.default_rng(0).choice([1, 2, 9], 300)


@pytest.mark.parametrize("sample", [survey, downsampled])
@pytest.mark.parametrize("keywords", [{}, {"weight": "sample_weight"}, {"observations": ["x"]}], ids=str)
def test_a_mailing_that_loses_money_in_the_population_goes_to_nobody(sample, keywords):
    frame = sample()
    assert frame.groupby("action").reward.mean().idxmax() == "mail"
    result = ol.improve(ol.read_log(frame, **keywords), depth=1)
    assert not is_mailed(result.agent).any()
    assert is_mailed(result._audit.agent).mean() < 0.05
    assert result.estimate.lower < (0 if sample is survey else 0.4) < result.estimate.upper


@pytest.mark.parametrize("name", ["weight", "wgt", "final_weight", "WTMEC2YR", "ipw"])
def test_a_name_like_weights_is_no_observation_in_silence(name):
    with pytest.warns(ol.OfflineLinRLWarning, match=f"{name}.*weight="):
        ol.read_log(survey(200).rename(columns={"sample_weight": name}))


@pytest.mark.parametrize("name", ["weight_kg", "birth_weight", "growth"])
def test_the_weight_of_a_thing_is_an_observation(name):
    log = ol.read_log(survey(200).rename(columns={"sample_weight": name}))
    assert name in log.observation_space.spaces
    assert not any("weight=" in warning for warning in log.metadata["log"]["warnings"])


@pytest.mark.parametrize(
    ("weights", "message"),
    [([1, 1, 1, -1, -1, -1], "0 or more"), ([0] * 6, "not all 0"), ([1, 2, 1, 1, 1, 1], "one sample weight")],
)
def test_bad_weights_are_refused(weights, message):
    with pytest.raises(ol.InputError, match=message):
        ol.read_log(visits([1, 1]).assign(w=weights), weight="w")


def test_weights_follow_their_episodes(tmp_path):
    frame = visits(np.arange(20)).assign(reward=lambda frame: frame.w)
    log = ol.read_log(frame.sample(frac=1, random_state=0), weight="w")
    assert log.n_episodes == 19  # A weight of 0 stands for nobody.
    log.save(tmp_path / "log.h5")
    ol.export_dataset(log, tmp_path / "log.csv")
    reopened = ol.load_dataset(tmp_path / "log.h5"), ol.read_log(tmp_path / "log.csv")
    for dataset in (log, *log.split(0.5, seed=1), *reopened):
        np.testing.assert_allclose(3 * dataset.weights, dataset.returns)


@given(st.lists(st.integers(1, 6), min_size=30, max_size=30), st.integers(0, 99))
def test_whole_weights_give_the_fitted_values_of_repeated_rows(weights, seed):
    frame = visits(weights, seed)
    logs = ol.read_log(frame, weight="w"), ol.read_log(repeated(frame))
    first, second = (ol.LSVI(ridge=1e-9).fit(log) for log in logs)
    for step, state in frame[["step", "state"]].drop_duplicates().to_numpy().tolist():
        case = {"state": state}
        np.testing.assert_allclose(first.q_values(case, step=step), second.q_values(case, step=step), atol=1e-5)


@pytest.mark.parametrize(("method", "tolerance"), [("fqe", 1e-6), ("wpdis", 1e-9), ("dr", 0.05), ("auto", 0.05)])
def test_whole_weights_give_the_estimates_of_repeated_rows_without_their_precision(method, tolerance):
    """The doubly robust ones are fitted on folds, and the folds of two logs differ."""
    frame = visits(WEIGHTS)
    frame["reward"] += frame.step  # So that neither log pools its steps: copies make noise look like a difference.
    weighted, copied = (
        ol.estimate_value(lambda row: 1, log, method=method)
        for log in (ol.read_log(frame, weight="w"), ol.read_log(repeated(frame)))
    )
    assert weighted.mean == pytest.approx(copied.mean, rel=tolerance)
    inflation = np.sqrt(np.sum(WEIGHTS**2) / np.sum(WEIGHTS))
    assert weighted.standard_error / copied.standard_error == pytest.approx(inflation, rel=0.3)


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_the_unit_of_the_weights_does_not_matter(factor):
    first, second = (ol.improve(ol.read_log(visits(unit * WEIGHTS), weight="w")).gain for unit in (1, factor))
    assert (second.mean, second.lower) == pytest.approx((first.mean, first.lower), rel=1e-4)


def test_equal_weights_are_no_weights():
    frame = visits(np.full(200, 7))
    first, second = (
        ol.improve(ol.read_log(frame, weight="w")).gain,
        ol.improve(ol.read_log(frame.drop(columns="w"))).gain,
    )
    assert (first.mean, first.lower) == pytest.approx((second.mean, second.lower))


def test_the_logged_value_is_the_weighted_mean():
    result = ol.improve(ol.read_log(visits(WEIGHTS), weight="w"))
    assert result.logged.mean == pytest.approx(np.average(result.test.returns, weights=result.test.weights))


def test_one_episode_with_most_of_the_weight_shows_nothing():
    frame = mailing(2000).assign(w=lambda frame: np.where(frame.index % 200, 1, 1e5))
    result = ol.improve(ol.read_log(frame, weight="w"))
    assert not result.improves
    assert "weights" in result.reason


@pytest.mark.parametrize("columns", [["x"], ["segment"]])
def test_cloning_and_its_tree_copy_the_population(columns):
    frame = mailing(1500).assign(segment=lambda frame: np.where(frame.x > 0.5, "a", "b"))
    frame["w"] = np.where((frame.action == "mail") == (frame.x > 0.5), 5, 1)
    log, cases = ol.read_log(frame, weight="w", observations=columns), frame.query("abs(x - 0.5) > 0.1")
    clone = ol.BehaviorCloning().fit(log)
    for policy in (clone, ol.simplify(clone, log, depth=1)):
        assert np.mean(is_mailed(policy, cases[columns]) == (cases.x > 0.5)) > 0.97


def test_amounts_are_those_that_suit_the_population():
    """The best dose is 0.8 for half the sample, and 0.2 for the others, who stand for nine each."""
    rng, frame = np.random.default_rng(2), survey(3000)
    dose, best = rng.random(3000), np.where(frame.sample_weight == 1, 0.8, 0.2)
    log = ol.read_log(frame.assign(action=dose, reward=-((dose - best) ** 2)), continuous=True)
    assert ol.AdaptivePEVI().fit(log).recommend(GRID)["recommended_action"].mean() == pytest.approx(0.26, abs=0.08)


def test_a_small_memory_limit_changes_nothing(tmp_path):
    ol.read_log(visits(np.tile(WEIGHTS, 60)), weight="w").save(tmp_path / "log.h5")
    first, second = (ol.AdaptivePEVI().fit(tmp_path / "log.h5", memory_limit=limit) for limit in (None, "1MiB"))
    np.testing.assert_allclose(*(agent.q_values({"state": 1}, step=0) for agent in (first, second)), atol=1e-6)
