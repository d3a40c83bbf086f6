"""Where a step has fewer rows than features, the paper's agents do without their Gram matrices."""

import tracemalloc

import gymnasium as gym
import h5py
import numpy as np
import onnxruntime
import pettingzoo
import pytest
from hypothesis import given
from hypothesis import strategies as st

import offline_linrl as ol
from offline_linrl._engine.rows import footprint
from offline_linrl.solvers._low_rank import LowRankFactor, Support, SupportSum

CONNECT_FOUR = pettingzoo.make("aec", "classic/connect_four_v3")


def version(path):
    with h5py.File(path) as file:
        return file.attrs["format_version"]


@given(st.integers(0, 1000), st.integers(0, 30), st.integers(1, 8), st.sampled_from([1e-4, 1.0, 50.0]))
def test_a_low_rank_factor_is_the_inverse_of_the_gram_matrix(seed, pairs, size, ridge):
    rng = np.random.default_rng(seed)
    features = rng.integers(2, size=(pairs, size)).astype(float)  # Many rows repeat, or depend on others.
    actions, weights = rng.integers(3, size=pairs), rng.uniform(0.1, 4, pairs)
    factor = LowRankFactor(SupportSum(Support(features, actions, weights), features), 3, ridge)
    grams = np.array([features.T * weights * (actions == action) @ features for action in range(3)])
    inverses = np.linalg.inv(grams + ridge * np.eye(size))
    probes, moments = rng.normal(size=(5, size)), rng.normal(size=(3, size))

    np.testing.assert_allclose(factor.widths(probes) ** 2, np.vecdot(probes @ inverses, probes), rtol=1e-7)
    solved = (inverses @ moments[..., None]).reshape(1, -1)
    np.testing.assert_allclose(factor.solve(moments.reshape(1, -1)), solved, atol=1e-8 / ridge)
    np.testing.assert_allclose(factor.whitener.mT @ factor.whitener, inverses, atol=1e-8 / ridge)
    assert not np.triu(factor.whitener, 1).any()


@pytest.mark.parametrize("kind", [ol.PMVI, ol.LinPMVIADV, ol.LinPMVIADVPlus])
@pytest.mark.parametrize("radius", [None, 0.05])
def test_connect_four_has_the_moves_of_the_full_matrices_in_a_small_file(kind, radius, tmp_path, monkeypatch):
    log, other = (ol.collect(CONNECT_FOUR, games, seed=games) for games in (100, 3))
    kind(seed=0, radius=radius).fit(log).save(tmp_path / "agent.h5")
    small = ol.load_agent(tmp_path / "agent.h5")
    monkeypatch.setattr(footprint, "LARGE_GRAM", np.inf)
    full = kind(seed=0, radius=radius).fit(log)

    assert version(tmp_path / "agent.h5") == 3
    assert (tmp_path / "agent.h5").stat().st_size < 2e6
    rows = other._whole()
    for state, step in zip(rows.states[rows.origins()], rows.steps().tolist(), strict=True):
        seen = other._header.spaces.observation(state, step)
        np.testing.assert_array_equal(small.strategies(seen, step=step), full.strategies(seen, step=step))
        assert small.value_bounds(seen, step=step) == pytest.approx(full.value_bounds(seen, step=step), abs=1e-6)


def test_an_agent_for_go_holds_little():
    log = ol.collect(pettingzoo.make("aec", "classic/go_v6", board_size=5, komi=0.5), 60, horizon=6, seed=0)
    ol.LinPMVIADVPlus(seed=0).fit(log)  # Compiles the solver of matrix games.
    tracemalloc.start()
    ol.LinPMVIADVPlus(seed=0).fit(log)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 52 * 400**2 * 8  # Less than one step's matrices.


@pytest.mark.parametrize("kind", [ol.LSVI, ol.VAPVI, ol.LinPEVIADVPlus])
def test_one_agent_acts_alike_in_pieces_from_its_file_and_as_onnx(kind, tmp_path, monkeypatch):
    grid = gym.wrappers.TransformObservation(gym.make("CartPole-v1"), lambda x: np.round(20 * x), None)
    log = ol.collect(grid, 40, seed=0)
    settings = {"features": ol.features.RandomFourier(140), "seed": 0, "radius": 0.1}
    kind(**settings).fit(log, memory_limit="1MiB").save(tmp_path / "agent.h5")
    small = ol.load_agent(tmp_path / "agent.h5")
    monkeypatch.setattr(footprint, "LARGE_GRAM", np.inf)
    full = kind(**settings).fit(log)
    full.save(tmp_path / "full.h5")

    assert (version(tmp_path / "agent.h5"), version(tmp_path / "full.h5")) == (3, 1)
    states, steps = log.observations[:50], np.arange(50) % 20
    for state, step in zip(states, steps, strict=True):
        np.testing.assert_allclose(small.q_values(state, step=step), full.q_values(state, step=step), atol=1e-5)
    small.export(tmp_path / "agent.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "agent.onnx")
    (actions,) = session.run(None, {"observation": states.astype(float), "step": steps})
    np.testing.assert_array_equal(actions, small.act_batch(states, step=steps))


def test_measurements_are_never_copied_into_an_agents_file(tmp_path):
    log = ol.collect(gym.make("CartPole-v1"), 40, seed=0)
    ol.LSVI(features=ol.features.RandomFourier(140)).fit(log).save(tmp_path / "agent.h5")
    assert version(tmp_path / "agent.h5") == 1


def test_a_fit_past_the_limit_is_refused_before_any_row_is_summed(monkeypatch):
    monkeypatch.delattr("offline_linrl._engine.rows.sums.Rows.total")
    log = ol.collect(CONNECT_FOUR, 20, horizon=20, seed=0)

    def dense(size):
        return ol.features.FromFunction(lambda state, move: np.zeros(size))

    with pytest.raises(ol.InputError, match=r"8,000 features over 20 steps would take 19 GiB; the limit is 16.*fewer"):
        ol.PMVI(features=dense(8000)).fit(log)  # One of its two passes would fit.
    monkeypatch.setattr(footprint, "physical", lambda: 2**30)
    with pytest.raises(ol.InputError, match=r"would take 1.9 GiB, but this machine has 1.0 GiB. Use fewer features"):
        ol.LinPMVIADVPlus(features=dense(2000)).fit(log)


def test_an_agent_that_keeps_less_is_not_held_to_the_papers_needs(monkeypatch):
    log, features = ol.collect(CONNECT_FOUR, 20, seed=0), ol.features.Linear()
    monkeypatch.setattr(footprint, "physical", lambda: 5 * 2**20)  # Room to factorise one step's 14 blocks.
    assert ol.AdaptivePMVI(features=features, pool_steps=False).fit(log).horizon_ == log.horizon
    monkeypatch.setattr(footprint, "physical", lambda: 2**20)
    with pytest.raises(ol.InputError, match="but this machine has"):
        ol.AdaptivePMVI(features=features, pool_steps=False).fit(log)
