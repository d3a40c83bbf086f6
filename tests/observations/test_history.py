"""Summaries of an episode's earlier rows: what they are, that nothing leaks, and that all consumers agree."""

import json
from functools import cache

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import offline_linrl as ol
from offline_linrl._engine.structure.history import history_predicts_actions, history_predicts_rewards
from offline_linrl.cli import main
from tests.helpers import ROOT, assert_same_data, make
from tests.serving import advice, in_sqlite, served

HORIZON = 5


def table(users=800, seed=0):
    """A mail earns x + 1, or x − 1 just after another."""
    rng, n = np.random.default_rng(seed), users * HORIZON
    frame = pd.DataFrame({"user": np.arange(n) // HORIZON, "week": np.arange(n) % HORIZON + 1})
    frame = frame.assign(x=rng.normal(0, 0.3, n), mood=rng.choice(["good", "bad"], n), age=20.0 + frame.user % 40)
    mail = pd.Series(rng.random(n) < 0.5)
    tired = mail.groupby(frame.user).shift(fill_value=False)
    reward = rng.normal(mail * (frame.x + 1 - 2.5 * tired), 0.5)
    return frame.assign(offer=np.where(mail, "mail", "none"), profit=reward, done=frame.week == HORIZON)


def read(frame, **options):
    return ol.read_log(frame, action="offer", history=True, **options)


@cache
def fitted():
    return ol.AdaptivePEVI().fit(read(table()))


def summaries(frame):
    log = read(frame)
    return pd.DataFrame(log._header.spaces.columns(log._whole().states[log._whole().origins()]))[
        list(log.metadata["log"]["history"])
    ]


def test_each_summary_is_what_its_name_says():
    frame = table(30)
    made, users = summaries(frame), frame.assign(mail=frame.offer == "mail", bad=frame.mood == "bad").groupby("user")

    def before(column, summarise):
        return users[column].transform(lambda series: summarise(series.astype(float)).shift())

    def halving(series):
        return series.expanding().apply(lambda earlier: earlier @ 0.5 ** np.arange(len(earlier))[::-1], raw=True)

    expected = {
        "previous_x": users.x.shift(),
        "mean_x": before("x", lambda series: series.expanding().mean()),
        "mean_mood_bad": before("bad", lambda series: series.expanding().mean()),
        "previous_profit": users.profit.shift(),
        "recent_profit": before("profit", halving).fillna(0),
        "recent_offer_mail": before("mail", halving).fillna(0),
        "total_offer_mail": before("mail", pd.Series.cumsum).fillna(0),
    }
    for name, values in expected.items():
        np.testing.assert_allclose(made[name], values, err_msg=name)
    assert made.previous_offer.fillna("").tolist() == users.offer.shift().fillna("").tolist()
    assert not [name for name in made if "age" in name]


@given(st.integers(0, HORIZON - 1), st.integers(1, 100))
def test_nothing_of_the_present_or_a_later_row_leaks_in(step, seed):
    frame, other = table(12), table(12, seed)
    changed = frame.mask((frame.week > step) & (frame.user > 5), other, axis=0)
    so_far = frame.week <= step + 1
    pd.testing.assert_frame_equal(summaries(changed)[so_far], summaries(frame)[so_far])


def test_the_agent_uses_the_past_and_a_tree_names_it():
    frame = table(200, seed=1)
    tired = frame.groupby("user").offer.shift() == "mail"
    last = frame.week == HORIZON
    assert np.mean((advice(fitted(), frame) == "mail")[last] == ~tired[last]) > 0.99
    assert str(ol.simplify(fitted(), read(table()), depth=1)).startswith(("if previous_offer", "if recent_offer"))


def test_recommend_takes_the_rows_so_far_in_any_order(tmp_path):
    frame, agent = table(40, seed=1), fitted()
    whole = agent.recommend(frame)
    so_far = frame[frame.week <= 3].copy()
    so_far.loc[so_far.week == 3, ["offer", "profit"]] = None
    so_far.sample(frac=1, random_state=0).to_csv(tmp_path / "cases.csv")
    advised = agent.recommend(tmp_path / "cases.csv")
    rows = advised.iloc[:, 0].astype(int)
    np.testing.assert_allclose(advised.value_mail, whole.value_mail[rows], atol=1e-4)
    firsts = frame[frame.week == 1][["x", "mood", "age"]]
    np.testing.assert_allclose(agent.recommend(firsts, step=0).value_mail, whole.value_mail[firsts.index], atol=1e-4)


@pytest.mark.parametrize("outcome", ["reward", "cost"])
def test_act_recommend_and_the_log_agree(outcome, tmp_path):
    frame = table(300)
    log = read(frame, **{outcome: "profit"})
    ol.AdaptivePEVI().fit(log).save(tmp_path / "agent.h5")
    agent, history, rows = ol.load_agent(tmp_path / "agent.h5"), [], frame[:HORIZON]
    advised = agent.recommend(rows).filter(like="_mail").to_numpy()[:, 0] * (-1 if outcome == "cost" else 1)
    for step, (_, row) in enumerate(rows.iterrows()):
        stored = {name: column[step] for name, column in log.observations.items()}
        assert agent.q_values(row, history=history)[0] == pytest.approx(advised[step], abs=1e-4)
        assert agent.q_values(stored, step=step)[0] == pytest.approx(advised[step], abs=1e-4)
        history.append((row, row.offer, row.profit))


def test_exports_name_their_columns_and_act_alike(tmp_path):
    frame, tree = table(60, seed=1), ol.simplify(fitted(), read(table()))
    ready = pd.concat([frame, summaries(frame)], axis=1)
    for policy in (fitted(), tree):
        np.testing.assert_array_equal(advice(policy, ready.drop(columns=["offer", "profit"])), advice(policy, frame))
        np.testing.assert_array_equal(served(policy, tmp_path / "a.onnx", ready, frame.week - 1), advice(policy, frame))
    described = pytest.importorskip("onnx").load(tmp_path / "a.onnx").doc_string
    assert "total_offer_mail: the sum of ['offer' is 'mail'] over the episode's earlier rows" in described
    assert in_sqlite(tree, tmp_path / "tree.sql", ready) == advice(tree, frame).tolist()
    tree.export(tmp_path / "tree.json")
    made = json.loads((tmp_path / "tree.json").read_text())["made_columns"]
    assert made
    assert all(f"It needs the column {name!r}" in (tmp_path / "tree.sql").read_text() for name in made)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda frame: frame[frame.week > 2], "needs each episode from week 1 on, but the one in row 0 starts at 3"),
        (lambda frame: frame[frame.week != 2], "goes from 1 to 3"),
        (lambda frame: frame.drop(columns="offer"), "no column 'offer'. Give each episode's rows so far"),
        (lambda frame: frame.drop(columns=["user", "week"]), "no column 'user'"),
        (lambda frame: frame.assign(profit=frame.profit.mask(frame.week == 2)), "A later row of its episode needs it"),
        (lambda frame: frame.assign(offer="call"), r"an earlier action must be one of \['mail', 'none'\]"),
    ],
)
def test_a_past_that_is_not_whole_is_refused(change, message):
    with pytest.raises(ol.InputError, match=message):
        fitted().recommend(change(table(3)))


def test_dates_as_steps():
    frame = table(300)
    dates = pd.Timestamp("2024-03-05") + pd.to_timedelta(28 * (frame.week - 1), "D")
    dated = frame.drop(columns="week").assign(date=dates.dt.strftime("%d/%m/%Y"))
    agent = ol.AdaptivePEVI().fit(read(dated))
    first_two = dated[:2]  # 05/03/2024 and 02/04/2024 do not show which comes first.
    assert advice(agent, first_two[::-1]).tolist() == advice(agent, dated)[1::-1].tolist()
    with pytest.warns(ol.OfflineLinRLWarning, match="has one row, which is taken as its first"):
        agent.recommend(dated.groupby("user").tail(1))
    with pytest.raises(ol.InputError, match="no column 'user'"):
        agent.recommend(dated.rename(columns={"user": "someone"}))


def test_a_table_is_exported_without_the_summaries(tmp_path):
    log = read(table(20))
    with pytest.warns(ol.OfflineLinRLWarning, match="read it with history=True"):
        ol.export_dataset(log, tmp_path / "log.csv")
    again = ol.read_log(tmp_path / "log.csv", history=True)
    np.testing.assert_array_equal(again.observations["recent_reward"], log.observations["recent_profit"])
    assert len(again.observations) == len(log.observations)


def test_act_never_takes_a_later_step_for_the_first():
    row = table(1).iloc[0]
    assert fitted().act(row, step=0) == fitted().act(row, history=[])
    for context in ({}, {"step": 2}, {"step": 2, "history": [(row, "mail", 1.0)]}):
        with pytest.raises(ol.InputError, match="history must hold the"):
            fitted().act(row, **context)
    with pytest.raises(ol.InputError, match="history must be a list of"):
        fitted().act(row, history=[row])
    with pytest.raises(ol.InputError, match="needs their history"):
        fitted().act_batch(table(1), step=0)


def test_other_logs_get_the_agents_history():
    frame = table(600, seed=2)
    logs = frame, read(frame), ol.read_log(frame, action="offer")
    assert [ol.estimate_value(fitted(), log).mean for log in logs] == pytest.approx([3] * 3, abs=0.3)


def test_joins_and_files(tmp_path):
    first, second = table(20), table(20, seed=1).replace("none", "call")
    joined = read(first) + read(second)
    joined.save(tmp_path / "log.h5")
    assert_same_data(ol.load_dataset(tmp_path / "log.h5"), joined)
    together = read(pd.concat([first, second.assign(user=second.user + 20)])).observations
    for name in ("total_offer_call", "recent_offer_none", "previous_offer"):
        np.testing.assert_array_equal(joined.observations[name], together[name])


def test_a_history_that_tells_nothing_costs_nothing(tmp_path):
    path = ROOT / "datasets" / "inventory.csv"
    ol.read_log(path, history=True).save(tmp_path / "log.h5")
    with pytest.warns(ol.OfflineLinRLWarning, match="The history predicts nothing"):
        agent = ol.AdaptivePEVI().fit(tmp_path / "log.h5")
    pd.testing.assert_frame_equal(agent.recommend(path), ol.AdaptivePEVI().fit(path).recommend(path))
    assert "history" not in agent.chosen_
    assert ol.improve(tmp_path / "log.h5").improves


def test_a_history_that_steered_the_log_stays_in_the_verdict():
    """The offer follows the last profit, and earns nothing."""
    frame, rng = table(), np.random.default_rng(1)
    frame["profit"] = rng.normal(frame.x)
    steered = (frame.groupby("user").profit.shift() > 0) ^ (rng.random(len(frame)) < 0.2)
    assert history_predicts_actions(read(frame.assign(offer=steered)))
    assert not history_predicts_rewards(read(frame.assign(offer=steered)))
    assert not history_predicts_actions(read(frame))
    assert not ol.improve(read(frame.assign(offer=steered))).improves


def test_the_meaning_of_a_summary_says_how_gaps_count():
    frame = table(30)
    frame.loc[[0, 7], "x"] = np.nan
    fill = summaries(frame).previous_x[1]
    assert read(frame).metadata["log"]["history"]["mean_x"].endswith(f"an empty 'x' counts as {float(fill)!r}")


@pytest.mark.parametrize("count_once", [False, True])
def test_an_outcome_of_the_whole_episode_is_no_history(count_once):
    frame = table(30)
    log = read(frame.assign(profit=frame.groupby("user").profit.transform("sum")), count_once=count_once)
    assert not [name for name in log.metadata["log"]["history"] if "profit" in name]


def test_what_has_no_history():
    assert "No history is added: no row follows another." in read(table(5)[::HORIZON]).metadata["log"]["notes"]
    moves = pd.DataFrame({"s": [1, 3, 2], "a": [0, 1, 1], "r": [0, 1, 0], "sp": [2, 3, 3]})
    with pytest.raises(ol.InputError, match="these rows are transitions"):
        ol.read_log(moves, horizon=20, history=True)
    with pytest.raises(ol.InputError, match="this is a game"):
        ol.collect(make("Soccer"), 2, history=True)


def test_the_command_line(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table().to_csv("log.csv", index=False)
    for command in ("improve log.csv --action offer --history", "recommend log-agent.h5 log.csv -o advice.csv"):
        with pytest.raises(SystemExit) as stop:
            main(command.split())
        assert not stop.value.code
    printed = capsys.readouterr().out
    assert "The history adds 13 columns" in printed
    assert "Better than the logged policy" in printed
    with pytest.raises(SystemExit):
        main(["collect", "CartPole-v1", "--episodes", "2", "--history", "-o", "run.h5"])
    assert "previous_action" in ol.load_dataset("run.h5").observations


class Cue(gym.Env):
    """The first observation says which action earns 1 at each later step. Some episodes end early."""

    observation_space, horizon = gym.spaces.Box(-1, 1, (1,)), 4

    def __init__(self, action_space=None):
        self.action_space = action_space or gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cue, self.steps = self.np_random.integers(2), 0
        return np.array([2.0 * self.cue - 1], np.float32), {}

    def step(self, action):
        self.steps += 1
        ends = self.steps == 3 and self.np_random.random() < 0.5
        return np.zeros(1, np.float32), 1 - abs(float(np.ravel(action)[0]) - self.cue), ends, False, {}


@pytest.mark.parametrize("actions", [gym.spaces.Discrete(2), gym.spaces.Box(0, 1, (1,))], ids=["finite", "amounts"])
def test_environments(actions, tmp_path):
    env = Cue(actions)
    ol.collect(env, 500, seed=0, history=True, path=tmp_path / "log.h5")
    ol.AdaptivePEVI().fit(tmp_path / "log.h5").save(tmp_path / "agent.h5")
    agent = ol.load_agent(tmp_path / "agent.h5")
    for played in (env, gym.vector.SyncVectorEnv([lambda: Cue(actions)] * 7)):
        log = ol.collect(played, 40, policy=agent, seed=1)
        assert log.rewards.mean() > 0.95
        assert log.observation_space == env.observation_space
    history, (observation, _) = [], env.reset(seed=3)
    for _ in range(3):
        action = agent.act(observation, history=history)
        following, reward, *_ = env.step(action)
        history.append((observation, action, reward))
        observation = following
    assert min(reward for *_, reward in history) > 0.9
    estimate = ol.estimate_value(agent, ol.collect(env, 500, seed=5))
    assert estimate.lower < 3.5 < estimate.upper
    assert estimate.mean > (1.75 + 3.5) / 2  # Nearer the best policy's return than the log's.
    with pytest.raises(ol.InputError, match="comes from an environment"):
        agent.export(tmp_path / "agent.onnx")


def test_collecting_a_history_changes_nothing_else():
    env = make("RandomLinear")
    plain, remembered = (ol.collect(env, 30, seed=0, history=history) for history in (False, True))
    assert_same_data(remembered._without_history(), plain)
    agent = ol.LSVI().fit(remembered)
    assert ol.evaluate(ol.policies.EpsilonGreedy(agent, 0.1), env, 20, seed=0).mean > 0
    with pytest.raises(ol.InputError, match="needs a history"):
        ol.suboptimality(agent, env)
