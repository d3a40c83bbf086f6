"""Cells whose meaning depends on those around them."""

import warnings

import numpy as np
import pandas as pd
import pytest

import offline_linrl as ol


def table(x, reward=1):
    return pd.DataFrame({"x": pd.Series(x, dtype=object), "action": 0, "reward": reward})


@pytest.mark.parametrize("separator", [",", ";", "\t"])
@pytest.mark.parametrize("reward", [1, 0.25])
def test_one_comma_does_not_make_thousands_of_the_points_beside_it(read, separator, reward):
    text = table([1.234, 2.125, "1,5"], reward).to_csv(index=False, sep=separator)
    with pytest.raises(ol.InputError, match=r"decimals or thousands, but row 2, column 'x' is '1\.234'"):
        read(text, horizon=1)


def test_a_typed_number_among_text_is_never_read_as_text():
    assert ol.read_log(table([1.234, 2.125, "1,5"]), horizon=1).observations["x"].tolist() == [1.234, 2.125, 1.5]


@pytest.mark.parametrize(
    ("cells", "reward", "separator", "first"),
    [
        (["1.234", "1,5", "2.000,5"], 1, ";", 1234),
        (["1.234", "1,5"], "0,5", ";", 1234),
        (["1,234", "1.5"], 1, ",", 1234),
    ],
)
def test_thousands_that_the_table_confirms_are_read(read, cells, reward, separator, first):
    assert read(table(cells, reward).to_csv(index=False, sep=separator), horizon=1).observations["x"][0] == first


def test_spaces_around_words_count_in_no_format(tmp_path):
    frame = table(["east", " east ", "west\xa0"]).assign(action=["go ", "go", " no"], id=["a", "a ", "b"])
    frame.to_json(tmp_path / "log.jsonl", orient="records", lines=True)
    for source in (frame, tmp_path / "log.jsonl"):
        data = ol.read_log(source)
        assert data.observations["x"].tolist() == ["east", "east", "west"]
        assert data.actions.tolist() == ["go", "go", "no"]
        assert data.lengths.tolist() == [2, 1]


@pytest.mark.parametrize("missing", ["fill", "drop"])
def test_none_is_an_action_among_numbers(read, missing):
    data = read("x,action,reward\n0,5,1\n1,10,1\n2,none,1\n3,5,1\n", horizon=1, missing=missing)
    assert data.actions.tolist() == ["5", "10", "none", "5"]


def test_a_long_action_keeps_its_digits(read):
    data = read(f"x,action,reward\n0,-1,1\n1,{2**53 + 1},1\n2,{2**53},1\n", horizon=1)
    assert data.actions.tolist() == ["-1", str(2**53 + 1), str(2**53)]


def test_warnings_point_at_the_caller():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        data = ol.read_log(table([1, None, 3]), horizon=1)
        ol.LSVI().fit(data).recommend(table([None]))
    assert [warning.filename for warning in caught] == [__file__] * 2


def test_features_of_vowpal_wabbit_play_no_other_part(read):
    data = read("1:2:0.5 | reward:2 id:1 day:3\n2:1:0.5 | reward:1 id:1 day:3\n")
    assert data.returns.tolist() == [-2, -1]
    assert list(data.observation_space) == ["reward", "id", "day"]


def test_the_levels_of_an_unnamed_index_are_no_observations():
    frame = table([1, 2]).set_index([[0, 0], [0, 1]]).reset_index()
    assert list(ol.read_log(frame, horizon=1).observation_space) == ["x"]
    assert list(ol.read_log(frame.drop(columns="level_0"), horizon=1).observation_space) == ["level_1", "x"]


def test_a_long_text_file_is_read_as_its_data_frame_is(tmp_path):
    rng = np.random.default_rng(0)
    rows = 110_000
    numbers = {"recurring": rng.normal(size=rows).round(4), "distinct": rng.normal(size=rows)}
    frame = pd.DataFrame(numbers | {"action": rng.integers(2, size=rows), "reward": rng.integers(2, size=rows)})
    frame.to_csv(tmp_path / "long.csv", index=False)
    np.testing.assert_equal(ol.read_log(tmp_path / "long.csv", horizon=1).observations, numbers)
