import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from offline_linrl._util.arrays import distinct_rows
from offline_linrl.solvers._ridge import factorise


@given(st.integers(1, 90), st.integers(1, 3), st.integers(0, 99))
def test_solve_inverts_the_regularised_gram_matrix(size, blocks, seed):
    rng = np.random.default_rng(seed)
    rows, moments = rng.normal(size=(blocks, 20, size)), rng.normal(size=(2, blocks * size))
    gram = rows.mT @ rows
    solved = factorise(gram, 0.1).solve(moments).reshape(2, blocks, size, 1)
    np.testing.assert_allclose(((gram + 0.1 * np.eye(size)) @ solved).reshape(2, -1), moments, atol=1e-9)


def test_huge_dependent_features_give_a_finite_fit():
    assert np.isfinite(factorise(np.full((1, 4, 4), 1e20), 1e-6).whitener).all()


@given(st.lists(st.tuples(st.integers(-3, 3), st.integers(0, 2)), min_size=1), st.sampled_from([1, 0.5, 2**55]))
def test_distinct_rows(rows, scale):
    array = np.array(rows) * scale
    examples, position = distinct_rows(array)
    np.testing.assert_array_equal(array[examples][position], array)
    assert len(examples) == len(set(rows))
