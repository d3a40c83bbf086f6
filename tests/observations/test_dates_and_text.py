"""Dates and free text in a table become inputs, and every consumer reads new cases alike."""

import datetime
import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import offline_linrl as ol
from offline_linrl._spaces.encoders import Calendar
from offline_linrl._spaces.encoders.calendar import ISO, PARTS, days_in, written
from tests.helpers import assert_same_data, rebuilt
from tests.serving import advice, in_sqlite, served

WORDS = "bill app call Refund gift thanks late slow card missing größe price".split()  # noqa: SIM905
RULES = {
    "since": lambda frame: pd.to_datetime(frame.joined) > "2022-07-01",
    "weekend": lambda frame: pd.to_datetime(frame.joined).dt.day_of_week >= 5,
    "winter": lambda frame: pd.to_datetime(frame.joined).dt.month.isin([12, 1, 2]),
    "refund": lambda frame: frame.note.str.contains("Refund", na=False),
    "missing": lambda frame: frame.note.str.contains("missing", na=False),
}


def cases(n, seed):
    rng = np.random.default_rng(seed)
    joined = (np.datetime64("2021-01-01") + rng.integers(1100, size=n)).astype(str)
    notes = [", ".join(rng.choice(WORDS, 4)) + f". ticket{rng.integers(10**6)}" for _ in range(n)]
    frame = pd.DataFrame({"x": rng.normal(size=n), "joined": joined, "note": notes})
    return frame.assign(joined=frame.joined.mask(rng.random(n) < 0.02), note=frame.note.mask(rng.random(n) < 0.1))


def table(rule, n=2000, seed=0):
    rng, frame = np.random.default_rng(seed + 1), cases(n, seed)
    mail = rng.random(n) < 0.5
    reward = rng.normal(mail * np.where(RULES[rule](frame), 1, -1))
    return frame.assign(id=np.arange(n), action=np.where(mail, "mail", "none"), reward=reward)


@cache
def fitted(rule):
    log = ol.read_log(table(rule))
    return ol.AdaptivePEVI().fit(log), log


def as_days(frame):
    return frame.assign(joined=days_in(frame.joined))


@pytest.mark.parametrize("rule", RULES)
def test_the_best_policy_is_found_and_shipped(rule, tmp_path):
    (agent, log), new = fitted(rule), cases(600, 5)
    tree = ol.simplify(agent, log, depth=3)
    for policy in (agent, tree):
        advised = advice(policy, new)
        assert np.mean((advised == "mail") == RULES[rule](new)) > 0.96
        policy.save(tmp_path / "agent.h5")
        loaded = ol.load_agent(tmp_path / "agent.h5")
        np.testing.assert_array_equal(advice(loaded, new), advised)
        np.testing.assert_array_equal(loaded.act_batch(new), advised)
        assert [loaded.act(row) for _, row in new[:30].iterrows()] == advised[:30].tolist()
        np.testing.assert_array_equal(served(loaded, tmp_path / "agent.onnx", as_days(new), [0] * 600), advised)


def test_the_account_says_what_each_column_became():
    record = fitted("since")[1].metadata["log"]
    assert record["kinds"] == {
        "x": "a number",
        "joined": "a date, as days since 1970, with its weekday, month, day",
        "note": "text, with a flag for each of its 12 commonest words",
    }
    assert record["categorical"] == []


def test_a_tree_asks_about_dates_as_dates_and_says_how_its_columns_are_made(tmp_path):
    new, tree = cases(300, 5), ol.simplify(*fitted("since"), depth=1)
    assert str(tree).startswith(("if joined ≤ 2022-06", "if joined ≤ 2022-07"))
    assert in_sqlite(tree, tmp_path / "tree.sql", new) == advice(tree, new).tolist()
    assert in_sqlite(tree, tmp_path / "tree.sql", new.fillna("")) == advice(tree, new).tolist()
    assert set(in_sqlite(tree, tmp_path / "tree.sql", new.assign(joined="31.01.2022"))) == {None}
    tree = ol.simplify(*fitted("refund"), depth=1)
    made = new.assign(note_has_refund=RULES["refund"](new))
    assert in_sqlite(tree, tmp_path / "tree.sql", made) == advice(tree, new).tolist()
    assert "/* It needs the column 'note_has_refund': 1 if 'note' has" in (tmp_path / "tree.sql").read_text()
    tree.export(tmp_path / "tree.json")
    assert list(json.loads((tmp_path / "tree.json").read_text())["made_columns"]) == ["note_has_refund"]
    assert ol.compare(tmp_path / "tree.json", tree, fitted("refund")[1]).mean == 0


@pytest.mark.parametrize("rule", ["weekend", "winter", "refund"])
def test_sql_takes_a_made_column_that_is_null_as_an_empty_cell(rule, tmp_path):
    new, tree = cases(600, 5), ol.simplify(*fitted(rule), depth=2)
    joined = pd.to_datetime(new.joined).dt
    made = {"joined_weekday": joined.day_of_week + 1, "joined_month": joined.month, "joined_day": joined.day}
    made["note_has_refund"] = RULES["refund"](new).astype(float).mask(new.note.isna())
    assert in_sqlite(tree, tmp_path / "tree.sql", new.assign(**made)) == advice(tree, new).tolist()


@pytest.mark.parametrize("form", ["%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%d %H:%M", "%Y-%m-%d 00:00:00", "%Y-%m-%d", "%H:%M"])
def test_exports_compare_times_however_they_are_written(form, tmp_path):
    rng = np.random.default_rng(0)
    seen = pd.Series(np.datetime64("2023-03-14T00:00") + rng.integers(5000, size=600)).dt.strftime(form)
    frame = pd.DataFrame({"seen": seen, "action": rng.integers(2, size=600)})
    log = ol.read_log(
        frame.assign(reward=frame.action * np.where(seen > seen.sort_values().iloc[250], 1, -1)), horizon=1
    )
    tree = ol.simplify(ol.AdaptivePEVI().fit(log), log, depth=1)
    advised = advice(tree, frame)
    made = {name: values for name, values in log.observations.items() if name != "seen"}
    assert set(advised) == {0, 1}
    assert in_sqlite(tree, tmp_path / "tree.sql", frame.assign(**made)) == advised.tolist()
    days = pd.to_timedelta(seen + ":00") / pd.Timedelta(days=1) if form == "%H:%M" else days_in(seen)
    np.testing.assert_array_equal(served(tree, tmp_path / "tree.onnx", {"seen": days}, [0] * 600), advised)


@pytest.mark.skipif(pd.__version__ < "3", reason="Its dates end in 2262, so it warns of a cell that is none.")
def test_a_far_date_is_named_as_a_date():
    frame = table("since", 200)
    frame.loc[5, "joined"] = "9999-12-31"
    with pytest.warns(ol.OfflineLinRLWarning, match="is 9999-12-31, though most lie from 2021-"):
        ol.read_log(frame)


@pytest.mark.parametrize(("wanted", "other"), [("मिला", "माला"), ("İade", "ade"), ("cafe\u0301", "cafe")])
def test_a_word_keeps_its_marks(wanted, other, tmp_path):
    rng = np.random.default_rng(0)
    has = rng.random(600) < 0.5
    notes = [f"{wanted if is_wanted else other} n{number}" for number, is_wanted in enumerate(has)]
    frame = pd.DataFrame({"note": notes, "action": rng.integers(2, size=600)})
    agent = ol.AdaptivePEVI().fit(ol.read_log(frame.assign(reward=frame.action * (has - 0.5)), horizon=1))
    np.testing.assert_array_equal(advice(agent, frame), has)
    np.testing.assert_array_equal(served(agent, tmp_path / "agent.onnx", frame, [0] * 600), has)


def test_an_agent_file_holds_no_free_text_and_a_dataset_all_of_it(tmp_path):
    agent, log = fitted("refund")
    agent.save(tmp_path / "agent.h5")
    log.save(tmp_path / "log.h5")
    assert b"ticket" not in (tmp_path / "agent.h5").read_bytes()
    ol.export_dataset(tmp_path / "log.h5", tmp_path / "log.csv")
    columns = ["joined", "note"]
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "log.csv")[columns], table("refund")[columns])


def test_other_logs_can_be_joined_and_judged_on(tmp_path):
    (agent, log), other = fitted("refund"), table("refund", 1500, seed=7)
    other = ol.read_log(other.assign(note=other.note + np.resize([" again", ""], len(other))))
    truth = RULES["refund"](cases(20_000, 9)).mean()
    agent.save(tmp_path / "agent.h5")
    assert ol.estimate_value(ol.load_agent(tmp_path / "agent.h5"), other).mean == pytest.approx(truth, abs=0.1)
    seen = (log + other).observations
    assert seen["note_has_again"].sum() == other.observations["note_has_again"].sum() > 0
    assert seen["note_has_refund"].tolist() == ["Refund" in note for note in seen["note"]]


MOMENTS = pd.Series(pd.to_datetime(["2024-01-31 14:30", "2024-02-03 09:00", "2023-12-25 23:59"]))


@pytest.mark.parametrize(
    "cells",
    [
        MOMENTS,
        MOMENTS.astype("datetime64[ns]"),
        MOMENTS.dt.tz_localize("Asia/Tokyo"),
        MOMENTS.dt.strftime("%Y-%m-%dT%H:%M:%S") + pd.Series(["+02:00", "Z", "-0500"]),
        MOMENTS.dt.strftime("%d/%m/%Y %H:%M"),
        MOMENTS.dt.strftime("%m/%d/%Y %I:%M %p"),
        MOMENTS.dt.strftime("%d %b %Y %H:%M"),
        MOMENTS.dt.strftime("%a, %d %b %Y %H:%M:%S GMT"),
    ],
)
def test_any_spelling_gives_the_same_local_time(cells):
    frame = pd.DataFrame({"seen": cells, "action": [0, 1, 0], "reward": 1.0})
    log = ol.read_log(frame, horizon=1)
    assert written(log._whole().states[::2, 0]).tolist() == MOMENTS.astype(str).tolist()
    assert log.observations["seen_weekday"].tolist() == [3, 6, 1]
    assert log.observations["seen_hour"].tolist() == [14, 9, 23]
    spaces = log._header.spaces
    for batch in (frame[1:2], {"seen": frame.seen.to_numpy()[1:2]}, [{"seen": cells[1]}]):  # It shows no day first.
        np.testing.assert_array_equal(spaces.read_batch(batch)[0], log._whole().states[2:3])


@given(st.datetimes(datetime.datetime(1700, 1, 1), datetime.datetime(2250, 1, 1)))
def test_the_calendar_is_pythons(moment):
    moment, encoder = moment.replace(microsecond=0), Calendar(ISO, tuple(PARTS))
    assert encoder(days_in([moment])).tolist() == [[moment.isoweekday(), moment.month, moment.day, moment.hour]]


@pytest.mark.parametrize(
    ("cells", "reason"),
    [
        (["01/02/2024", "03/04/2024", "05/06/2024"], "whether the day or the month is first"),
        (["2024-01-31", "2024-02-30", "2024-03-01"], "'2024-02-30' is not written as its other dates are"),
    ],
)
def test_doubtful_dates_stay_categories_and_say_why(cells, reason):
    with pytest.warns(ol.OfflineLinRLWarning, match=reason):
        log = ol.read_log(pd.DataFrame({"seen": cells, "action": [0, 1, 0], "reward": 1.0}), horizon=1)
    assert log.metadata["log"]["categorical"] == ["seen"]


def american(seed):
    rng = np.random.default_rng(seed)
    days = pd.Series(np.datetime64("2024-01-10") + rng.integers(8, size=600)).dt.strftime("%m/%d/%Y")
    frame = pd.DataFrame({"seen": days.mask(rng.random(600) < 0.1 * seed), "action": rng.integers(2, size=600)})
    return frame.assign(reward=frame.action * np.where(days > "01/13/2024", 1, -1), id=np.arange(600))


def test_users_get_dates_as_the_log_wrote_them(tmp_path):
    log = ol.read_log(american(0))
    assert log.observations["seen"].tolist() == american(0).seen.tolist()
    assert log.observation_space["seen"].contains("01/31/2024")
    assert_same_data(rebuilt(log), log)
    assert ol.estimate_value(lambda row: int(row["seen"] > "01/13/2024"), log).mean == pytest.approx(0.5, abs=0.05)
    pytest.importorskip("minari")
    ol.export_dataset(log, tmp_path / "days-v0")
    assert_same_data(ol.load_dataset(tmp_path / "days-v0"), log)


def test_dates_that_were_read_as_categories_go_with_dates():
    """As earlier releases read them all."""
    categories, dates = ol.read_log(american(1), categorical=["seen"]), ol.read_log(american(0))
    agent = ol.AdaptivePEVI().fit(categories)
    assert ol.estimate_value(agent, dates).mean == pytest.approx(0.5, abs=0.05)
    together = ol.read_log(pd.concat([american(1), american(0).assign(id=np.arange(600, 1200))])).observations
    for joined, order in ((categories + dates, 0), (dates + categories, 600)):
        present = np.roll(joined.observations["seen_missing"], order) == 0
        assert present.tolist() == (together["seen_missing"] == 0).tolist()
        assert np.roll(joined.observations["seen"], order)[present].tolist() == together["seen"][present].tolist()


def test_categories_stay_categories():
    frame = table("since", 400).assign(ward=np.resize([f"ward {i}" for i in range(40)], 400), band="10-20")
    record = ol.read_log(frame, categorical=["joined", "note"]).metadata["log"]
    assert record["categorical"] == ["joined", "note", "ward", "band"]


def test_many_names_are_categories_and_notes_from_a_few_words_are_text():
    rng = np.random.default_rng(0)
    stores = [f"Store {number}" for number in rng.integers(150, size=3000)]
    notes = [" ".join(words) for words in rng.choice(WORDS, (3000, 2))]
    log = ol.read_log(pd.DataFrame({"store": stores, "note": notes, "action": 0, "reward": 1.0}), horizon=1)
    assert [kind.partition(",")[0] for kind in log.metadata["log"]["kinds"].values()] == ["a category", "text"]


def test_text_without_spaces_is_read_by_its_letters(tmp_path):
    rng = np.random.default_rng(0)
    notes = pd.Series(
        ["".join(words) for words in rng.choice(["退款", "账单", "谢谢", "vip", "电话", "价格"], (1500, 4))]
    )
    frame = pd.DataFrame({"note": notes, "action": rng.integers(2, size=1500)})
    wanted = notes.str.contains("退款") | notes.str.contains(r"(?<!p)vip(?!v)")
    agent = ol.AdaptivePEVI().fit(ol.read_log(frame.assign(reward=frame.action * (wanted - 0.5)), horizon=1))
    assert np.mean(advice(agent, frame) == wanted) > 0.99
    np.testing.assert_array_equal(served(agent, tmp_path / "agent.onnx", frame, [0] * 1500), advice(agent, frame))


@pytest.mark.parametrize("cell", ["soon", "today", 20241331])
def test_a_new_case_must_hold_a_date(cell):
    agent, case = fitted("since")[0], {"x": 0.0, "joined": cell, "note": "hello"}
    for ask in (lambda: agent.act(case), lambda: agent.recommend(pd.DataFrame([case]))):
        with pytest.raises(ol.InputError, match=r"Column 'joined' must hold dates, but has .* Write it as the log did"):
            ask()


def test_a_number_counts_days_unless_it_spells_a_date():
    agent = fitted("since")[0]
    values = [
        agent.q_values({"x": 0.0, "joined": cell, "note": ""}).tolist() for cell in ("2022-07-01", 19174, 20220701)
    ]
    assert values[0] == values[1] == values[2]


def test_a_made_column_never_replaces_one_of_the_logs():
    log = ol.read_log(table("since", 100).assign(joined_month=-1.5))
    assert set(log.observations["joined_month"]) == {-1.5}
    assert log.observations["joined_month_"].max() == 12


def test_the_report_quotes_no_note(tmp_path):
    result = ol.improve(fitted("refund")[1])
    result.save_report(tmp_path / "report.html")
    assert result.improves
    assert "ticket" not in (tmp_path / "report.html").read_text()
