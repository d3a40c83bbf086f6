import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from offline_linrl._util.arrays import draw


@given(st.integers(1, 4), st.integers(1, 12), st.sampled_from([1, 50, 5000]), st.integers(0, 10**6))
def test_draws_invert_the_distribution_function(n, width, count, seed):
    rng = np.random.default_rng(seed)
    weights = rng.integers(0, 3, (n, width)) + (np.arange(width) == rng.integers(width))
    probabilities, rows = weights / weights.sum(axis=1, keepdims=True), rng.integers(n, size=count)
    uniform = np.random.default_rng(seed).random(count) * (1 - 1e-9)
    expected = (probabilities.cumsum(axis=1)[rows] <= uniform[:, None]).sum(axis=1)
    np.testing.assert_array_equal(draw(probabilities, rows, np.random.default_rng(seed)), expected)
