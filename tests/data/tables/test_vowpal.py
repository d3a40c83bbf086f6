import numpy as np
import pytest

import offline_linrl as ol
from offline_linrl.data._tables.sources.files import Options, read_table


@pytest.fixture
def cases(tmp_path):
    def cases(text, *columns):
        (tmp_path / "cases.txt").write_text(text)
        return read_table(tmp_path / "cases.txt", Options(case_columns=columns)).frame.to_dict("list")

    return cases


def observations(data):
    return {name: values.tolist() for name, values in data.observations.items()}


def test_single_lines(read):
    data = read("1:2:0.4 | x:0.5 red city:bern\n\n2:-1:0.6 'tag|user:2 age:30 | x:1\n")
    assert observations(data) == {"x": [0.5, 1], "red": [1, 0], "city=bern": [1, 0], "user^age": [0, 60]}
    assert (data.actions.tolist(), data.rewards.tolist(), data.horizon) == ([1, 2], [-2, 1], 1)
    assert data.behavior_probabilities.tolist() == [0.4, 0.6]


def test_unnamed_features_are_told_apart_by_position(read):
    data = read("1:2:0.4 | :3 :4 |a :5\n2:1:0.5 | :0 :1 |a :7\n")
    assert observations(data) == {"0": [3, 0], "1": [4, 1], "a^0": [5, 7]}


def test_an_earlier_agent_finds_its_unnamed_feature(cases):
    assert cases("| :3 |a :4\n", "^", "a^") == {"^": [3], "a^": [4]}


@pytest.mark.parametrize("text", ["| a c\n| b\n", "'one | a c\n'two| b\n", "| a c\n\n| b\n", "one| a:1 c\ntwo| b:1\n"])
def test_lines_without_a_label_are_cases(cases, text):
    assert cases(text, "a", "b", "c") == {"a": [1, 0], "c": [1, 0], "b": [0, 1]}


@pytest.mark.parametrize("text", ["|a|b|\n|1|2|\n", "a|b\n1|2\n", "| a | b |\n|---|---|\n| 1 | 2 |\n"])
def test_a_table_with_bars_is_no_example(cases, text):
    assert [cells[0].strip() for cells in cases(text, "a", "b").values()] == ["1", "2"]


def test_actions_are_named_by_their_indicators(read):
    data = read(
        "shared |U age:30\n|A mail price:2\n0:-1:0.25 |A call\n\n"
        "shared |U age:40\n7:3:0.5 |A mail price:5\n|A visit\n|A call\n"
    )
    assert observations(data) == {"U^age": [30, 40], "[A^mail]:A^price": [2, 5]}
    assert (data.actions.tolist(), data.rewards.tolist(), data.horizon) == (["A^call", "A^mail"], [1, -3], 1)
    assert data.behavior_probabilities.tolist() == [0.25, 0.5]
    assert data.action_masks.tolist() == [[True, True, False], [True, True, True]]


def test_other_actions_are_positions(read):
    data = read("| size:1\n0:1:0.5 | size:2\n\n0:2:0.5 | size:3\n| size:4\n")
    assert observations(data) == {"0:size": [1, 3], "1:size": [2, 4]}
    assert data.actions.tolist() == [1, 0]


def test_cases_keep_to_the_positions_of_their_log(cases):
    found = cases("| red\n| blue\n", "0:red", "1:red")
    assert found == {"allowed_actions": [(0, 1)], "0:red": [1], "1:blue": [1]}


def test_cases_without_a_shared_line(cases):
    assert cases("| red\n| blue\n", "shared")["allowed_actions"] == [("red", "blue")]


def test_advice_keeps_to_the_actions_on_offer(read, tmp_path):
    costs = {"sat": {"mail": 0, "call": 1, "wait": 2}, "sun": {"mail": 2, "call": 1, "wait": 0}}
    rng = np.random.default_rng(0)
    lines = []
    for day in ["sat", "sun"] * 200:
        taken = rng.choice(list(costs[day]))
        label = f"0:{costs[day][taken]}:0.333 "
        offered = [f"{label if action == taken else ''}| {action}" for action in rng.permutation(list(costs[day]))]
        lines += [f"shared |U {day}", *offered, ""]
    agent = ol.LSVI().fit(read("\n".join(lines)))
    (tmp_path / "cases.txt").write_text(
        "shared |U sat\n| wait\n| mail\n\nshared |U sat\n| wait\n| call\n\nshared |U sun\n| mail\n| wait\n| new\n"
    )
    assert agent.recommend(tmp_path / "cases.txt")["recommended_action"].tolist() == ["mail", "call", "wait"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("shared | x\n0:1:0.5 | a\n0:1:0.5 | b\n", "only one action of an example can have a cost, but lines 2 and 3"),
        ("shared | x\n0:1:0.5 | a\nshared | x\n| a\n", "must be the first of its example, but line 3"),
        ("shared | x\n\n0:1:0.5 | a\n", "needs a line for each action, but line 1"),
        ("shared | x\n0:1:0.5 |\n|\n\nshared | y\n0:1:0.5 |\n", "lines 1 and 5 offer different numbers"),
        ("1:2:0.5 | x:1,5\n", "line 1 is '1:2:0.5 . x:1,5'"),
        ("1:2:0.5 2:1:0.5 | x\n", "only lines of"),
    ],
)
def test_what_cannot_be_read_rightly_is_refused(read, text, message):
    with pytest.raises(ol.FileError, match=message):
        read(text)
