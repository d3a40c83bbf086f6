"""Episodes that stop being logged."""

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import offline_linrl as ol
from tests.evaluation.logs import steps
from tests.helpers import assert_same_data

ALWAYS = ol.policies.Table([0.0, 1.0])


def cut(log, leaves):
    """Without the rows after each episode's first that `leaves`."""
    leaves = pd.Series(leaves)
    done = log.step == log.step.max()
    return log.assign(done=done)[leaves.groupby(log.episode).cumsum() - leaves == 0].reset_index(drop=True)


def sick_leave(episodes=2000, finite=False):
    """A drug does nothing, but the sick leave more often under it. Every policy is worth 0."""
    rng, log = steps(0, episodes, 4, 1)
    health = np.repeat(rng.normal(size=episodes), 4)
    log = log.assign(x0=np.sign(health) if finite else health, action=1 * (rng.random(len(log)) < 0.4))
    log = log.assign(reward=rng.normal(log.x0, 0.5))
    return cut(log, rng.random(len(log)) < 0.7 * expit(-3 * log.x0) * log.action)


@pytest.mark.parametrize("finite", [False, True])
def test_a_drug_that_only_drives_the_sick_away(finite):
    log = sick_leave(finite=finite)
    data = ol.read_log(log)
    assert (data.n_episodes, data.n_steps, data.rewards.sum()) == (2000, len(log), pytest.approx(log.reward.sum()))
    assert data.returns.mean() > 0.25
    assert ol.coverage(data).episodes.tolist() == log.step.value_counts().tolist()
    result = ol.improve(data)
    assert not result.improves
    for found in (result.estimate, result.logged, result.gain):
        assert found.lower < 0 < found.upper < found.lower + 0.7
    assert f"{2000 - log.done.sum()} of the 2,000 episodes are censored" in str(result)
    assert "This assumes that dropping out" in str(result)


@pytest.mark.parametrize("finite", [False, True])
def test_a_harm_on_the_last_logged_row_counts(finite):
    """The drug earns 1, but one time in five costs 9 and the patient is lost. It is worth −1 a step."""
    rng, log = steps(0, 1500, 3, 1)
    action = rng.integers(2, size=len(log))
    harmed = (action == 1) & (rng.random(len(log)) < 0.2)
    log = log.assign(x0=log.x0 > 0 if finite else log.x0, action=action, reward=action - 10 * harmed)
    data = ol.read_log(cut(log, harmed))
    value, gain = ol.estimate_value(ALWAYS, data), ol.compare(ALWAYS, "logged", data)
    assert value.lower < -3 < value.upper < -1
    assert gain.lower < -1.5 < gain.upper < 0


def test_the_estimate_is_centred_and_its_standard_error_right():
    """Treating cures with chance 1/2, and the cured earn 1. Those who leave do so by their state, action and reward."""

    def estimate(seed):
        rng, cured, rows = np.random.default_rng(seed), np.zeros(400, bool), []
        for step in range(3):
            action, reward = rng.integers(2, size=400), rng.normal(cured)
            rows.append(
                pd.DataFrame({"episode": range(400), "step": step, "cured": cured, "action": action, "reward": reward})
            )
            cured = cured | (rng.random(400) < action / 2)
        log = pd.concat(rows).sort_values(["episode", "step"], ignore_index=True)
        leaves = rng.random(len(log)) < expit(log.action - log.reward - 2)
        return ol.estimate_value(ALWAYS, ol.read_log(cut(log, leaves)), method="fqe")

    runs = [estimate(seed) for seed in range(60)]
    errors = np.array([run.mean - 1.25 for run in runs])
    assert abs(errors.mean()) < 3 * errors.std() / np.sqrt(len(runs))
    assert np.mean([run.standard_error for run in runs]) == pytest.approx(errors.std(), rel=0.3)


def test_agents_learn_from_no_invented_observation(tmp_path):
    log = sick_leave(300, finite=True)
    known = log.assign(next_x0=log.x0)[log.done | log.episode.duplicated(keep="last")]
    ol.read_log(log).save(tmp_path / "log.h5")
    values = [ol.LSVI().fit(data).q_values({"x0": -1}, step=0) for data in (known, log, tmp_path / "log.h5")]
    np.testing.assert_allclose(values, [values[0]] * 3)
    with pytest.raises(ol.InputError, match="needs two rows"):
        ol.LSVI().fit(ol.read_log(log[log.step == 0], horizon=4))


def test_files_and_joins_keep_the_lost_episodes(tmp_path):
    log = sick_leave(300)
    data = ol.read_log(log[log.groupby("episode").done.transform("any")]) + ol.read_log(log)
    data.save(tmp_path / "log.h5")
    ol.export_dataset(data, tmp_path / "log.csv")
    with h5py.File(tmp_path / "log.h5") as file:
        assert (file.attrs["format_version"], file["episode_lost"][()].sum()) == (3, 300 - log.done.sum())
    for copy in (ol.load_dataset(tmp_path / "log.h5"), ol.read_log(tmp_path / "log.csv")):
        assert_same_data(copy, data)
        np.testing.assert_array_equal(copy._lost, data._lost)


def trial(flag):
    """The drug does nothing, but its patients are followed for longer."""
    rng = np.random.default_rng(0)
    drug, lifetime = rng.integers(2, size=600), rng.exponential(5, 600)
    followed = np.where(drug, 10, 2)
    columns = {"age": rng.choice(["young", "old"], 600), "treatment": drug, "time": np.minimum(lifetime, followed)}
    return pd.DataFrame(columns | {flag: 1 * (lifetime < followed)})


@pytest.mark.parametrize("flag", ["status", "Event", "censored", "os_event"])
@pytest.mark.parametrize("observations", [None, ["age"]])
def test_a_survival_flag_is_named_and_bars_a_better(flag, observations):
    with pytest.warns(ol.OfflineLinRLWarning, match=f"'{flag}' looks like a survival flag"):
        data = ol.read_log(trial(flag), reward="time", horizon=1, observations=observations)
    record, result = data.metadata["log"], ol.improve(data)
    assert (flag in record["warnings"][0], record["columns"]["observations"]) == (True, ["age"])
    assert (result.improves, result.gain.lower > 0, flag in result.reason) == (False, True, True)


def test_survival_flags_in_other_guises():
    log = trial("status")
    for data in (
        ol.read_log(log.assign(id=log.index), reward="time", terminated="status"),
        ol.read_log(log.assign(status=log.status * (1 + log.index % 2)), reward="time", horizon=1),
        ol.read_log(log.rename(columns={"time": "rfstime"}), reward="rfstime", horizon=1),
    ):
        assert data.metadata["log"]["survival_flags"] == ["status"]


def test_other_flags_draw_no_such_warning():
    confirmed = ol.read_log(trial("status"), reward="time", horizon=1, observations=["age", "status"])
    no_duration = ol.read_log(trial("status").rename(columns={"time": "reward"}), horizon=1)
    other_name = ol.read_log(trial("smoking_status"), reward="time", horizon=1)
    assert not any("survival" in str(log.metadata["log"]["warnings"]) for log in (confirmed, no_duration, other_name))
