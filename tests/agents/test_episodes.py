"""Episodes of awkward shapes, against values worked out by hand."""

import numpy as np
import pytest

import offline_linrl as ol
from tests.helpers import columns, from_episodes, q_table


def fit(*episodes, **settings):
    return q_table(ol.LSVI(ridge=1e-12).fit(from_episodes(*episodes, **settings)), 1)[:, 0, 0]


def episode(length, end="terminated"):
    return [*[(0, 0, 1, 0)] * length, end]


def test_lengths_one_three_and_five():
    # Step 2: one of two episodes goes on to earn 2. Step 0: two of three go on to earn 3.
    np.testing.assert_allclose(fit(episode(1), episode(3), episode(5), horizon=5), [3, 3, 2, 2, 1])


def test_only_one_step_episodes_and_steps_that_none_reaches():
    np.testing.assert_allclose(fit(episode(1), episode(1), horizon=3), [1, 0, 0])


@pytest.mark.parametrize(("end", "value"), [("terminated", 1.5), ("truncated", 2), ("both", 1.5)])
def test_only_a_truncated_episode_bootstraps(end, value):
    assert fit(episode(1, end), episode(2))[0] == pytest.approx(value)


def test_the_callers_arrays_are_unchanged_and_not_shared():
    given = columns(episode(2, "both"))
    data = ol.Dataset.from_arrays(**given)
    np.testing.assert_equal(given, columns(episode(2, "both")))
    given["rewards"][:] = 7
    assert data.returns.tolist() == [2]
    assert (data.terminations.tolist(), data.truncations.tolist()) == ([False, True], [False, False])


def test_a_last_row_reward_and_rows_after_the_last_flag_are_kept():
    data = from_episodes([(0, 0, 0, 1), (1, 0, 5, 2), "terminated"], [(3, 0, 0, 4), (4, 0, 2, 5), ""])
    assert data.returns.tolist() == [5, 2]
    assert data.next_observations.tolist() == [1, 2, 4, 5]
    assert data.truncations.tolist() == [False, False, False, True]
    np.testing.assert_allclose(q_table(ol.LSVI(ridge=1e-12).fit(data), 6)[0, [0, 3], 0], [5, 2])
