"""The theorems' logic, on instances whose model is known."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import offline_linrl as ol
from offline_linrl import theory
from tests import literal
from tests.helpers import make

SINGLE = [ol.PEVI, ol.LinPEVIADV, ol.LinPEVIADVPlus, ol.VAPVI]
GAME = [ol.PMVI, ol.LinPMVIADV, ol.LinPMVIADVPlus]


def smallest_covering(kind, data, env):
    """The certificate of a radius just large enough, where the inequalities have the least slack."""
    radius = 0.2
    while not (found := theory.certificate(kind(radius=radius).fit(data), env)).covered:
        radius *= max(1.05, min(found.error_ratio, 2))
    return found


@given(
    st.sampled_from(SINGLE),
    st.sampled_from(["RandomLinear", "UnequalVariance", "LowerBound"]),
    st.integers(0, 999),
    st.sampled_from([10, 300, 3000]),
)
def test_a_covering_bonus_gives_pessimism_and_the_bound(kind, name, seed, episodes):
    env = make(name, horizon=4, instance_seed=seed)
    found = smallest_covering(kind, ol.collect(env, episodes, seed=seed), env)
    assert found.fitted_value <= found.true_value + 1e-9
    assert found.loss <= found.true_value + found.loss - found.fitted_value <= found.bound + 1e-9


@given(
    st.sampled_from(GAME),
    st.sampled_from(["RandomLinearGame", "UnequalVarianceGame", "LowerBoundGame"]),
    st.integers(0, 999),
    st.sampled_from([10, 3000]),
)
def test_the_same_for_games(kind, name, seed, episodes):
    env = make(name, horizon=3, instance_seed=seed)
    found = smallest_covering(kind, ol.collect(env, episodes, seed=seed), env)
    assert found.fitted_value - 1e-9 <= found.true_value <= found.true_upper + 1e-9 <= found.fitted_upper + 2e-9
    assert found.loss <= found.fitted_upper - found.fitted_value + 1e-9 <= found.bound + 2e-9


@pytest.mark.parametrize(
    "agent",
    [kind(bonus_scale="theory", delta=0.1) for kind in SINGLE + GAME]
    + [ol.LinPEVIADV(bonus_scale="theory", delta=0.1, finite_features=100)],
    ids=repr,
)
def test_the_theorys_radius_covers_in_enough_trials(agent):
    env = make("RandomLinear" if agent._players == 1 else "RandomLinearGame", horizon=3)
    assert (
        np.mean([theory.certificate(agent.fit(ol.collect(env, 500, seed=seed)), env).covered for seed in range(20)])
        >= 0.9
    )


@pytest.mark.parametrize(("kind", "name"), [(ol.LinPEVIADV, "RandomLinear"), (ol.LinPMVIADV, "RandomLinearGame")])
def test_too_small_a_radius_fails_the_check_and_its_conclusions(kind, name):
    env = make(name)
    runs = [
        theory.certificate(kind(radius=1e-3, ridge=1e-3).fit(ol.collect(env, 100, seed=seed)), env) for seed in range(5)
    ]
    assert not any(run.covered for run in runs)
    assert all(run.loss > run.bound for run in runs)
    assert any(run.fitted_value > run.true_value for run in runs)


def test_the_bound_in_closed_form():
    """One state, one-hot features and H = 1: twice the best action's bonus."""
    env = ol.envs.LinearMDP(np.eye(2)[None], np.ones((1, 2, 1)), [[0.2, 0.7]], [1])
    data = ol.collect(env, 50, seed=0)
    assert theory.certificate(ol.PEVI(radius=1.5).fit(data), env).bound == pytest.approx(
        3 / np.sqrt(data.actions.sum() + 1)
    )
    assert theory.instance_bound(data, env) == pytest.approx(np.sqrt(2 / (data.actions.sum() + 1)))


def test_the_optimal_covariance_uses_the_true_variances():
    env = make("UnequalVariance", horizon=8)
    data, phi, model = ol.collect(env, 100, seed=0), env.unwrapped.features.array, env.unwrapped.model
    found = theory.optimal_covariance(data, env)
    v = np.zeros(6)
    largest = 0
    for h in reversed(range(8)):
        chances = phi @ model.measures[h]
        variances = np.maximum(chances @ v**2 - (chances @ v) ** 2, 1)
        inverse = literal.ridge(phi, literal.episodes_of(data), h, 1 / 64, lambda r, x: 0, variances)[1]
        np.testing.assert_allclose(found[h], np.linalg.inv(inverse), atol=1e-8)
        v, largest = (phi @ model.reward_weights[h] + chances @ v).max(axis=1), max(largest, variances.max())
    assert largest > 4


@pytest.mark.parametrize("name", ["RandomLinear", "ContinuousLinear", "RandomLinearGame"])
def test_kappa_is_the_limit_of_the_datas(name):
    env = make(name, horizon=3)
    data = ol.collect(env, 60_000, seed=0)
    assert theory.kappa(env) == pytest.approx(ol.coverage(data).kappa.min(), rel=0.1)
    assert theory.sample_thresholds(env) == pytest.approx(
        {"adv": 64 * 9 / theory.kappa(env), "adv_plus": 64 * 3**6 / theory.kappa(env)}
    )
    assert theory.instance_bound(data.split(0.25, seed=0)[0], env) == pytest.approx(
        2 * theory.instance_bound(data, env), rel=0.05
    )


def test_the_papers_instance_has_no_coverage():
    env = make("TwoState", horizon=3)
    assert theory.kappa(env) == 0 < theory.kappa(env, on_span=True)
    assert theory.sample_thresholds(env)["adv"] == np.inf


@pytest.mark.parametrize("name", ["LowerBound", "LowerBoundGame"])
def test_the_lower_bound_instances(name):
    env = make(name, dimension=4, horizon=3, episodes=400)
    assert env.unwrapped.zeta == pytest.approx(0.1)
    assert ol.optimal_value(env) == pytest.approx(3 * 2 * 0.1 / np.sqrt(8))
    data, vectors = ol.collect(env, 20_000, seed=0), list(itertools.product((-1, 0, 1), repeat=2))
    played = np.bincount(data.actions.reshape(data.n_steps, -1)[:, 0], minlength=9) / data.n_steps
    np.testing.assert_allclose(
        played, [{(0, 0): 0.5, (0, 1): 0.25, (1, 0): 0.25}.get(a, 0) for a in vectors], atol=0.01
    )
    assert data.rewards.var() == pytest.approx(1 + 1 / 6, rel=0.03)
    for arguments, message in [
        ({"dimension": 13}, "may be at most"),
        ({"zeta": 0.9}, "zeta must be"),
        ({"episodes": 5}, "episodes must be"),
    ]:
        with pytest.raises(ol.InputError, match=message):
            make(name, **arguments)


def test_other_agents_have_no_certificate():
    with pytest.raises(ol.InputError, match="the paper's agents"):
        theory.certificate(ol.AdaptivePEVI(), make("TwoState"))
