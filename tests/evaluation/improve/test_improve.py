import os
import pickle
import re
import shutil
import subprocess

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

import offline_linrl as ol
from tests.helpers import from_episodes, make

LAKE = gym.make("FrozenLake-v1")
GOOD = ol.policies.Table([0, 3, 3, 3, 0, 0, 0, 0, 3, 1, 0, 0, 0, 2, 1, 0])
ODD = ["=SUM(A1)", "<script>document.title='ran'</script>", "[red]$\\frac{$"]


def odd_log(n=300):
    rng = np.random.default_rng(0)
    ward, action = rng.choice(["<b>east</b>", "west"], n), rng.choice(3, n, p=[0.6, 0.2, 0.2])
    reward = (action == 1 + (ward == "west")) + rng.normal(0, 0.1, n)
    return pd.DataFrame(
        {"episode": np.arange(n), "step": 0, "ward": ward, "action": np.array(ODD)[action], "reward": reward}
    )


def test_a_noisy_log_is_improved_and_the_bound_is_the_returned_agents():
    data = ol.collect(LAKE, 600, policy=ol.policies.EpsilonGreedy(GOOD, 0.3), seed=0)
    result = ol.improve(data, seed=3)
    assert result.improves
    assert result.verdict == "Better than the logged policy at 95% confidence."
    assert result.logged.upper < result.estimate.lower < ol.exact_value(result.agent, LAKE)
    held_out = data.split(0.5, seed=3)[0]
    alone = ol.estimate_value(result.agent, held_out)  # Its interval need not leave room for a second policy.
    assert (alone.mean, alone.standard_error) == (result.estimate.mean, result.estimate.standard_error)
    assert result.logged.mean == pytest.approx(held_out.returns.mean())


@pytest.mark.parametrize("horizon", [100, 25], ids=["whole", "some cut short"])
def test_a_good_log_is_not_shown_to_be_improved(horizon):
    data = ol.collect(LAKE, 200, policy=GOOD, seed=0) + ol.collect(LAKE, 400, policy=GOOD, seed=1, horizon=horizon)
    result = ol.improve(data)
    assert (result.improves, result.verdict) == (False, "Improvement not shown.")
    assert result.logged.lower < ol.exact_value(GOOD, LAKE) < result.logged.upper


def test_few_episodes_show_nothing():
    episodes = [[(0, action, action, 0), "terminated"] for action in (0, 1)]
    result = ol.improve(from_episodes(*episodes * 10))
    assert not result.improves
    assert "Only 10 episodes" in result.reason
    with pytest.raises(ol.InputError, match="at least 4 episodes"):
        ol.improve(from_episodes(*episodes))


def test_keeping_to_the_log_avoids_thin_actions():
    common = [[(0, 0, 0.2, 0), "terminated"], [(0, 1, 0.6, 0), "terminated"]] * 100
    data = from_episodes(*common, *[[(0, 2, 1.0, 0), "terminated"]] * 10)
    assert [ol.improve(data, keep_to_log=keep).agent.act(0) for keep in (False, True)] == [2, 1]


def test_a_game(tmp_path):
    env = make("RandomLinearGame")
    result = ol.improve(
        ol.collect(
            env,
            3000,
            policy={"player_0": ol.policies.Table([0.7, 0.1, 0.1, 0.1]), "player_1": ol.policies.Uniform()},
            seed=0,
        )
    )
    assert result.estimate.lower < ol.nash_value(env) - ol.exploitability(result.agent, env)["player_0"]
    result.save_report(tmp_path / "report.html")
    assert "against a best reply" in (tmp_path / "report.html").read_text()


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    ol.improve(ol.read_log(odd_log())).save_report(path)
    return path


def test_the_report_is_self_contained_and_keeps_labels_as_text(report):
    page = report.read_text()
    assert "<script" not in page
    assert "&lt;b&gt;east&lt;/b&gt;" in page
    assert not re.findall(r"src=|href=|url\(", page)
    opening = page[: page.index("What changes")]
    assert all(
        words in opening for words in ("Estimated gain", "in reward for each case, or +", "unrecorded", "asymptotic")
    )
    assert page.index("Who gains") < page.index("Appendix") < page.index("kappa")


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_the_report_in_a_browser(report, tmp_path):
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
    flags += ["--disable-component-update", "--disable-sync", f"--user-data-dir={tmp_path / 'profile'}"]
    flags += ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []

    def browse(*more):
        command = ["chromium", *flags, *more, report.as_uri()]
        return subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout

    page = browse("--dump-dom")
    browse("--window-size=900,900", f"--screenshot={tmp_path / 'page.png'}")
    assert "<title>Better than the logged policy at 95% confidence.</title>" in page
    assert "<b>" not in page
    pixels = pytest.importorskip("matplotlib.image").imread(tmp_path / "page.png")[..., :3]
    assert (np.abs(pixels - [0, 0x72 / 255, 0xB2 / 255]).max(axis=-1) < 0.02).sum() > 20  # The plot was drawn.


@pytest.mark.parametrize("kind", [ol.AdaptivePEVI, ol.LinPEVIADVPlus, ol.BehaviorCloning])
def test_recommendations(kind):
    agent = kind().fit(ol.read_log(odd_log()))
    advice = agent.recommend(pd.DataFrame({"id": [7, 8, 9], "Ward": ["west", "north", "<b>east</b>"]}, index=[5, 3, 1]))
    assert (advice["id"].tolist(), advice.index.tolist()) == ([7, 8, 9], [5, 3, 1])
    assert advice["covered"].tolist() == [True, False, True]
    assert advice["recommended_action"].isna().tolist() == [False, True, False]
    assert advice["recommended_action"][5] == agent.act({"ward": "west"}) == ODD[0 if kind is ol.BehaviorCloning else 2]
    np.testing.assert_allclose(advice.filter(like="value_").iloc[0].astype(float), agent.q_values({"ward": "west"}))


def test_a_case_far_from_the_data_is_flagged():
    rng = np.random.default_rng(0)
    log = odd_log(2000).assign(ward=rng.normal(size=2000))
    assert ol.AdaptivePEVI().fit(ol.read_log(log)).recommend(pd.DataFrame({"ward": [0.1, 40]}))["covered"].tolist() == [
        True,
        False,
    ]


def threshold_log(seed, treated, effect):
    """The sick do worse, and are treated more often. Smooth features cannot fit the jump."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(2000, 3))
    sick = x[:, 0] > 0.5
    action = rng.random(2000) < np.where(sick, treated, 1 - treated)
    reward = -3.0 * sick + action * effect(x, sick) + rng.normal(0, 0.5, 2000)
    return ol.read_log(pd.DataFrame(x).add_prefix("x").assign(action=action * 1, reward=reward), horizon=1)


@pytest.mark.parametrize(
    ("treated", "effect", "improvable"),
    [(0.9, lambda x, sick: 0, False), (1.0, lambda x, sick: 2 * sick - 1, False), (0.8, lambda x, sick: x[:, 1], True)],
    ids=["no effect", "already optimal", "a real effect"],
)
def test_a_log_that_chose_by_a_threshold_does_not_mislead(treated, effect, improvable):
    results = [ol.improve(threshold_log(seed, treated, effect)) for seed in range(8)]
    shown = sum(result.improves for result in results)
    assert shown >= 6 if improvable else shown == 0
    if treated == 0.9:  # Every policy is worth −3·P(x > 0.5).
        assert np.mean([result.estimate.mean for result in results]) == pytest.approx(-0.926, abs=0.1)


def test_a_result_can_be_copied(tmp_path):
    result = ol.improve(ol.read_log(odd_log()))
    copy = pickle.loads(pickle.dumps(result))
    copy.save_report(tmp_path / "report.html")
    assert (copy.estimate, copy.agent.act({"ward": "west"})) == (result.estimate, ODD[2])


def test_cases_number_their_steps_as_the_log_did():
    log = odd_log(1500).assign(episode=np.arange(1500) // 3, period=np.arange(1500) % 3 + 1).drop(columns="step")
    agent = ol.AdaptivePEVI().fit(
        ol.read_log(log.assign(reward=1.0 * (log["action"] == np.array(ODD)[log["period"] - 1])))
    )
    assert agent.recommend(pd.DataFrame({"ward": "west", "period": [1, 2, 3]}))["recommended_action"].tolist() == ODD
    with pytest.raises(ol.InputError, match="count from 1"):
        agent.recommend(pd.DataFrame({"ward": ["west"], "period": [0]}))
    with pytest.warns(ol.OfflineLinRLWarning, match="no step column"):
        ol.AdaptivePEVI(pool_steps=True).fit(ol.read_log(log)).recommend(pd.DataFrame({"ward": ["west"]}))


def test_one_whole_number_covariate_is_a_quantity():
    rng = np.random.default_rng(0)
    log = pd.DataFrame({"age": rng.integers(18, 80, 600), "action": rng.choice(["a", "b"], 600)})
    result = ol.improve(ol.read_log(log.assign(reward=(log["action"] == "a") + rng.normal(size=600)), horizon=1))
    assert result.improves
    assert np.mean(result.agent.act_batch({"age": np.arange(18, 80)}) == "a") > 0.9
