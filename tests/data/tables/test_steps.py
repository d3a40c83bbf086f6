"""Keys of several columns, and steps that do not simply count."""

import pandas as pd
import pytest

import offline_linrl as ol

PLAYS = """game,drive,play_id,down,action,reward
1,1,58,2,p,7
1,1,36,1,r,0
1,2,81,1,r,0
1,2,120,2,p,0
2,1,40,1,p,0
2,1,77,2,r,3
"""


@pytest.mark.parametrize("episode", [["game", "drive"], "game,drive", ("Game", "drive")])
def test_a_key_of_two_columns_with_gaps_in_the_steps(read, episode):
    data = read(PLAYS, episode=episode, step="play_id")
    assert data.lengths.tolist() == [2, 2, 2]
    assert data.rewards.tolist() == [0, 7, 0, 0, 0, 3]
    assert list(data.observation_space) == ["down"]
    assert data.metadata["log"]["columns"]["episode"] == ["game", "drive"]
    assert not data.metadata["log"]["warnings"]


def test_a_part_of_the_key_may_be_the_group_or_an_observation(read):
    data = read(PLAYS, episode=["game", "drive"], step="play_id", group="game", observations=["down", "drive"])
    assert sorted(half.n_episodes for half in data.split(0.5, seed=0)) == [1, 2]
    assert data.observations["drive"].tolist() == [1, 1, 2, 2, 1, 1]


def test_keys_that_would_read_alike_end_to_end_stay_apart():
    table = pd.DataFrame({"a": ["1, 2", "1"], "b": ["3", "2, 3"], "x": 0, "action": 0, "reward": 1})
    assert ol.read_log(table, episode=["a", "b"]).n_episodes == 2


def test_a_repeated_step_suggests_a_longer_key(read):
    with pytest.raises(ol.InputError, match="if several columns name an episode, list them all"):
        read(PLAYS, episode="game", step="down")


def steps(cells):
    table = pd.DataFrame({"id": 0, "step": cells, "x": 0, "action": 0, "reward": range(len(cells))})
    return ol.read_log(table[::-1])


def test_a_rare_gap_stands_beside_the_verdict():
    (warning,) = steps([1, 2, 3, 5]).metadata["log"]["warnings"]
    assert "step 3, 5" in warning
    assert "decisions may be missing" in warning


@pytest.mark.parametrize(
    "cells",
    [
        ["2023Q4", "2024Q1", "2024Q2"],
        ["Q4 2023", "Q1 2024", "Q2 2024"],
        ["2023-W52", "2024-W01", "2024-W10"],
        ["visit 2", "Visit 9", "visit 10"],
        pd.period_range("2023-10", periods=3, freq="Q"),
    ],
)
def test_periods_are_put_in_order(cells):
    assert steps(cells).rewards.tolist() == [0, 1, 2]


@pytest.mark.parametrize("cells", [["Q4 23", "Q1 24"], ["baseline", "visit 1"], ["spring", "summer"]])
def test_steps_of_doubtful_order_are_refused(cells):
    with pytest.raises(ol.InputError, match="steps must be numbers, or times in one format"):
        steps(cells)


def flagged(**flags):
    repeated = {name: values * 4 for name, values in flags.items()}
    return ol.read_log(pd.DataFrame({"x": 0, "action": 0, "reward": 1, **repeated}))


def test_done_marks_the_ends_that_another_flag_does_not():
    data = flagged(terminated=[0, 1, 0, 0], done=[0, 1, 0, 1])
    assert data.lengths.tolist() == [2] * 8
    assert not data.metadata["log"]["warnings"]


@pytest.mark.parametrize("name", ["done", "episode_terminals"])
def test_end_flags_that_disagree_are_reconciled_with_a_warning(name):
    data = flagged(terminals=[0, 0, 0, 1, 1], **{name: [0, 0, 0, 0, 1]})
    assert data.returns.tolist() == [5] * 4
    assert list(data.observation_space) == ["x"]
    assert "The end flags disagree" in data.metadata["log"]["warnings"][0]


def test_an_end_that_is_flagged_twice_is_noticed():
    assert "flag only the last" in flagged(done=[0, 0, 0, 1, 1]).metadata["log"]["warnings"][0]


def test_done_may_be_another_name_for_terminated():
    data = flagged(terminated=[0, 0, 1], truncated=[0, 1, 0], done=[0, 0, 1])
    assert data.lengths.tolist() == [2, 1] * 4
    assert not data.metadata["log"]["warnings"]
