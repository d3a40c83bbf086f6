import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import offline_linrl as ol
from offline_linrl.data._formats.registry import as_dataset
from tests.helpers import assert_same_data, columns, from_episodes, make, rebuilt

EPISODE = [(0, 0, 1, 1), (1, 1, 2, 2), (2, 0, 3, 0), "terminated"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"horizon": 2}, r"horizon, 2, but episode 0 \(rows 0 to 2\) has 3 steps"),
        ({"rewards": [1, np.nan, 0]}, "rewards must be finite, but row 1 is nan"),
        ({"observations": [[0.0], [np.inf], [2]], "next_observations": [[1.0], [2], [0]]}, "row 1, column 0 is inf"),
        ({"next_observations": [1, 2, np.nan]}, "next_observations must be finite, but row 2"),
        ({"actions": [0, np.nan, 1]}, "actions must be finite, but row 1"),
        ({"actions": [0, 0.5, 1]}, "row 1 is 0.5.*give a Box"),
        ({"terminations": [0, np.nan, 1]}, "terminations must be finite, but row 1"),
        ({"truncations": [0, 2, 1]}, "true or false, but row 1 is 2"),
        ({"truncations": None}, "pass zeros"),
        ({"actions": [0, 1]}, "actions has 2 rows and rewards has 3"),
        ({"next_observations": [1, 0, 0]}, "mark row 1 as terminated or truncated"),
        ({"action_space": gym.spaces.Discrete(1)}, r"Discrete\(1\), but row 1"),
        ({"observation_space": gym.spaces.Discrete(2)}, "but row 2"),
        ({"reward_range": (0, 1)}, "row 1 is 2"),
        ({"reward_range": (1, 0)}, r"\(lowest, highest\)"),
        ({"behavior_probabilities": [0.5, 0, 1]}, "row 1 is 0"),
        ({"action_masks": [[1, 1], [0, 0], [1, 1]]}, "at least one action, but the one in episode 0, step 1"),
        ({name: [] for name in columns(EPISODE)}, "at least one step"),
    ],
)
def test_bad_columns_are_named(changes, message):
    with pytest.raises(ol.InputError, match=message):
        ol.Dataset.from_arrays(**{**columns(EPISODE), **changes})


def test_a_terminal_state_may_have_no_legal_action():
    data = from_episodes(EPISODE, next_action_masks=[[0, 1], [1, 0], [0, 0]])
    assert data.action_masks.tolist() == [[1, 1], [0, 1], [1, 0]]
    assert np.isfinite(ol.VAPVI().fit(data).q_values(0, step=0)).all()


@given(lengths=st.lists(st.integers(1, 6), min_size=2, max_size=12), fraction=st.floats(0.01, 0.99))
def test_split_deals_whole_episodes_and_join_gathers_them(lengths, fraction):
    data = from_episodes(*([*[(e, 0, 2**e, e)] * n, "truncated"] for e, n in enumerate(lengths)))
    first, second = data.split(fraction, seed=0)
    assert abs(first.n_episodes - fraction * len(lengths)) <= 1
    assert sorted((first + second).returns) == sorted(data.returns)
    assert first.horizon == second.horizon == data.horizon
    assert_same_data(first, data.split(fraction, seed=0)[0])
    assert_same_data(rebuilt(first + second), first + second)


def test_len_counts_episodes_but_a_dataset_is_no_sequence():
    data = from_episodes(EPISODE, EPISODE)
    assert (len(data), len(data + data)) == (2, 4)
    assert data
    assert data._subset(np.zeros(2, bool))
    assert np.asarray(data).shape == ()
    assert np.array([data, data]).shape == (2,)
    assert not pd.api.types.is_list_like(data)
    assert pd.DataFrame({"log": [data, data]})["log"][1] is data
    assert pd.DataFrame({"seed": [1, 2, 3]}).assign(log=data)["log"][2] is data
    assert as_dataset(data) is data
    assert len(as_dataset([data, data])) == 4


def test_join_refuses_other_tasks():
    data = ol.collect(make("RandomLinear"), 2)
    with pytest.raises(ol.InputError, match="share their spaces"):
        data + ol.collect(make("TwoState"), 2)
    with pytest.raises(ol.InputError, match="share their features"):
        data + ol.collect(make("RandomLinear", instance_seed=1), 2)


def test_observations_with_a_step_may_come_as_a_list_of_dicts():
    data = ol.collect(make("TwoState", horizon=3), 4, seed=0)
    listed = {
        name: [dict(zip(values, row, strict=True)) for row in zip(*values.values(), strict=True)]
        for name, values in (("observations", data.observations), ("next_observations", data.next_observations))
    }
    assert_same_data(rebuilt(data, observation_space=None, **listed), data)
    with pytest.raises(ol.InputError, match="must count from 0"):
        rebuilt(data, observations=data.observations | {"step": np.ones(12, int)})


def test_observations_may_be_a_data_frame_of_mixed_columns():
    frame = pd.DataFrame({"dose": [0.5, 1.5, 2.5, 0.0], "ward": list("abab")})
    data = ol.Dataset.from_arrays(**{**columns(EPISODE), "observations": frame[:3], "next_observations": frame[1:]})
    assert (data.observations["dose"].tolist(), data.next_observations["ward"].tolist()) == (
        [0.5, 1.5, 2.5],
        list("bab"),
    )
