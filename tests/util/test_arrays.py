import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from offline_linrl._util.arrays import distinct_rows, draw


@given(st.integers(1, 4), st.integers(1, 12), st.sampled_from([1, 50, 5000]), st.integers(0, 10**6))
def test_draws_invert_the_distribution_function(n, width, count, seed):
    rng = np.random.default_rng(seed)
    weights = rng.integers(0, 3, (n, width)) + (np.arange(width) == rng.integers(width))
    probabilities, rows = weights / weights.sum(axis=1, keepdims=True), rng.integers(n, size=count)
    uniform = np.random.default_rng(seed).random(count) * (1 - 1e-9)
    expected = (probabilities.cumsum(axis=1)[rows] <= uniform[:, None]).sum(axis=1)
    np.testing.assert_array_equal(draw(probabilities, rows, np.random.default_rng(seed)), expected)


@pytest.mark.parametrize("base", [0, 17 * 10**17, -(2**63)])
def test_distinct_rows_of_large_whole_numbers(base):
    rows = base + np.random.default_rng(0).integers(30, size=(500, 2))
    examples, position = distinct_rows(rows)
    np.testing.assert_array_equal(rows[examples][position], rows)
    assert len(examples) == len(np.unique(rows, axis=0))
