"""A verdict shows its work, and can be repeated."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import offline_linrl as ol
from offline_linrl.cli import main
from tests.helpers import ROOT, make

INVENTORY = ROOT / "datasets/inventory.csv"


def assert_adds_up(result):
    table = result.adjustments
    assert list(table) == ["name", "size", "reason"]
    assert result.gain.mean - table["size"].sum() == pytest.approx(result.gain.lower)
    assert table.reason.str.len().min() > 20


def test_the_adjustments_and_the_split_let_a_user_repeat_it():
    result = ol.improve(INVENTORY, agent=ol.AdaptivePEVI(), seed=4)
    assert_adds_up(result)
    t = stats.t.ppf(0.975, result.test.n_episodes - 1)
    assert result.adjustments["size"][0] == pytest.approx(t * result.gain.standard_error)
    again = ol.compare(ol.AdaptivePEVI(seed=4).fit(result.train), "logged", result.test)
    assert (again.mean, again.standard_error) == (result.gain.mean, result.gain.standard_error)


def test_they_add_up_for_costs_and_games():
    assert_adds_up(ol.improve(ol.read_log(INVENTORY, cost="reward")))
    game = ol.collect(make("RandomLinearGame", n_states=3, n_actions=2), 300, seed=0)
    assert_adds_up(ol.improve(game, side="player_1"))
    assert_adds_up(ol.improve(game, agent=ol.PMVI(radius=0.1)))


@pytest.mark.parametrize("agent", [ol.LSVI(), ol.LinPEVIADVPlus(radius=0.1), ol.BehaviorCloning()], ids=repr)
def test_any_unfitted_agent(agent, tmp_path):
    result = ol.improve(INVENTORY, agent=agent)
    assert (type(result.agent), hasattr(agent, "features_")) == (type(agent), False)
    result.save_report(tmp_path / "report.html")
    assert type(agent).__name__ in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"agent": ol.LSVI}, "Call it first"),
        ({"agent": lambda row: "order 0"}, "use ol.compare"),
        ({"agent": ol.LSVI().fit(INVENTORY)}, "has been fitted"),
        ({"agent": ol.LSVI(), "keep_to_log": True}, "keep_to_log is for the default agent"),
        ({"agent": ol.LSVI(), "features": ol.features.OneHot()}, "features is for the default agent"),
        ({"agent": ol.PMVI()}, "is for two-player games"),
    ],
)
def test_agents_that_cannot_be_judged(options, message):
    with pytest.raises(ol.InputError, match=message):
        ol.improve(INVENTORY, **options)


def test_the_effective_sample_size_and_the_report(tmp_path):
    """The best action is taken with chance 1/5, so a fifth of the rows speak for it."""
    rng = np.random.default_rng(0)
    action = 1 * (rng.random(4000) < 0.2)
    result = ol.improve(ol.read_log(pd.DataFrame({"x": 0, "action": action, "reward": rng.normal(action)}), horizon=1))
    assert result.effective_sample_size == pytest.approx(result.test.actions.sum())
    result.save_report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert f"effective sample size is {result.test.actions.sum()}, of 2,000" in page
    assert 'aria-label="100.0% and 100.0%"' in page.split("12% to 25%")[1].split("</div>")[0]
    assert all(f"<td>{name}</td>" in page for name in result.adjustments.name)


def test_the_command_line(tmp_path, capsys):
    flags = ["--agent", "pevi", "--set", "radius=0.1", "--split", "time", "--json", "-o", str(tmp_path / "a.h5")]
    with pytest.raises(SystemExit):
        main(["improve", str(INVENTORY), *flags])
    printed = json.loads(capsys.readouterr().out)
    assert repr(ol.load_agent(tmp_path / "a.h5")) == "PEVI(radius=0.1)"
    margin = sum(adjustment["size"] for adjustment in printed["adjustments"])
    assert printed["gain"]["mean"] - margin == pytest.approx(printed["gain"]["lower"])
    assert "judged on the later" in " ".join(printed["notes"])


@pytest.mark.parametrize("seed", [0, 1])
def test_a_trial_by_groups_has_the_power_of_the_cluster_robust_test(seed):
    """A coin assigns each school. The course adds 4.3 points, and the pupils' answers all but name their school."""
    rng, school = np.random.default_rng(seed), np.arange(4800) // 12
    answers = pd.DataFrame(1.0 * (rng.random((4800, 8)) < rng.beta(1, 1, (400, 8))[school])).add_prefix("q")
    course = rng.integers(2, size=400)[school]
    reward = 4.3 * course + rng.normal(0, 3, 400)[school] + rng.normal(0, 10, 4800)
    result = ol.improve(
        ol.read_log(answers.assign(school=school, action=course, reward=reward), horizon=1, group="school")
    )
    schools = (
        pd.DataFrame({"course": result.test.actions, "reward": result.test.rewards}).groupby(result.test._groups).mean()
    )
    arms = schools.groupby("course").reward
    # The gain is the difference between the arms, times the share of the schools that lack the course.
    lacking, difference = 1 - schools.course, arms.mean()[1] - arms.mean()[0]
    plain_margin = 2 * np.hypot(lacking.mean() * np.linalg.norm(arms.sem()), difference * lacking.sem())
    assert (result.improves, result.estimate.outside) == (True, 0)
    assert result.gain.mean - result.gain.lower < 1.2 * plain_margin
    assert result.gain.lower < 2.15
