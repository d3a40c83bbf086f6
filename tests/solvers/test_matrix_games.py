import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

import offline_linrl as ol
from offline_linrl.solvers import _simplex
from offline_linrl.solvers._matrix_games import equilibria
from tests.literal import game_value

RNG = np.random.default_rng(0)
RANDOM = RNG.normal(size=(300, 5, 6))


def assert_solved(payoffs):
    values, x, y = ol.solve_matrix_games(payoffs)
    for strategy in (x, y):
        assert strategy.min() >= 0
        np.testing.assert_allclose(strategy.sum(axis=1), 1)
    floor, ceiling = (np.einsum("na,nab->nb", x, payoffs).min(axis=1), np.einsum("nab,nb->na", payoffs, y).max(axis=1))
    slack = 1e-9 * np.ptp(payoffs, axis=(1, 2)) + 1e-15 * np.abs(payoffs).max(axis=(1, 2))
    assert (ceiling - floor <= slack).all()
    assert ((floor - slack <= values) & (values <= ceiling + slack)).all()


KINDS = {
    "random": RANDOM,
    "constant": np.full((3, 4, 4), 7.0),
    "clipped": RANDOM.clip(0, 0.5),
    "rank one": RANDOM[:, :, :1] * RANDOM[:, :1, :],
    "repeated": RANDOM[:, [0, 0, 1, 1, 2]][:, :, [0, 1, 1, 2, 2]],
    "nearly repeated": RANDOM[:, [0, 0, 1, 1, 2]] + 1e-11 * RANDOM[::-1],
    "one row": RANDOM[:, :1],
    "one column": RANDOM[:, :, :1],
    "integers": RNG.integers(-1, 2, (500, 7, 7)).astype(float),
    "mixed scales": RANDOM * 10.0 ** RNG.integers(-6, 9, RANDOM.shape),
    "offset": RANDOM + 1e9,
    "large": RNG.random((3, 60, 80)),
    "many": RNG.random((30_000, 3, 3)),
}


@pytest.mark.parametrize("scale", [1, 1e9, 1e-6])
@pytest.mark.parametrize("kind", KINDS)
def test_every_solution_has_no_gap(kind, scale):
    assert_solved(KINDS[kind] * scale)


@given(
    arrays(
        float, array_shapes(min_dims=3, max_dims=3, max_side=6), elements=st.floats(-1e6, 1e6, allow_subnormal=False)
    )
)
def test_any_games(payoffs):
    assert_solved(payoffs)


def test_values_match_linprog_and_a_closed_form():
    np.testing.assert_allclose(ol.solve_matrix_games(RANDOM[:20])[0], list(map(game_value, RANDOM[:20])), atol=1e-9)
    values, x, y = ol.solve_matrix_games([[[3, -1], [-2, 1]]])
    np.testing.assert_allclose([values[0], x[0, 0], y[0, 0]], [1 / 7, 3 / 7, 2 / 7])
    assert [part.shape for part in ol.solve_matrix_games(np.zeros((0, 2, 3)))] == [(0,), (0, 2), (0, 3)]


@pytest.mark.parametrize("broken", [False, True])
def test_masks_and_the_fallback(broken, monkeypatch):
    expected = ol.solve_matrix_games(RANDOM[:9, 1:, :4])

    def fail(payoffs, masks, values, x, y, gaps):
        values[:] = x[:] = y[:] = gaps[:] = np.nan

    if broken:
        monkeypatch.setattr(_simplex, "solve", fail)
    values, x, y = equilibria(RANDOM[:9], np.tile([0, 1, 1, 1, 1, 1, 1, 1, 1, 0, 0], (9, 1)))
    np.testing.assert_allclose(values, expected[0], atol=1e-9)
    np.testing.assert_allclose(x, np.pad(expected[1], [(0, 0), (1, 0)]), atol=1e-8)
    np.testing.assert_allclose(y, np.pad(expected[2], [(0, 0), (0, 2)]), atol=1e-8)


@pytest.mark.parametrize(
    ("payoffs", "message"), [(np.eye(2), r"pass \[matrix\]"), (np.full((1, 2, 2), np.inf), "finite")]
)
def test_bad_payoffs(payoffs, message):
    with pytest.raises(ol.InputError, match=message):
        ol.solve_matrix_games(payoffs)
