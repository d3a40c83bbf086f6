"""The paper's agents against the pseudocode, and against each other."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import offline_linrl as ol
from offline_linrl._engine.rows.folds import split_episodes
from tests import literal
from tests.helpers import at, make, q_table, rebuilt

H, D, SCALE = 12, 6, 0.02
ENV = make("UnequalVariance", horizon=H)
PHI = ENV.unwrapped.features.array
DATA, OTHER = ol.collect(ENV, 300, seed=0), ol.collect(ENV, 300, seed=1)
ROWS, OTHER_ROWS = literal.episodes_of(DATA), literal.episodes_of(OTHER)


def assert_matches(agent, expected):
    assert np.ptp(expected) > 1
    np.testing.assert_allclose(q_table(agent, len(PHI)), expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    ("agent", "beta", "ridge"),
    [
        (ol.LSVI(), 0, 1),
        (ol.PEVI(bonus_scale=SCALE), SCALE * D * H, 1),
        (ol.PEVI(radius=0.7, ridge=0.1), 0.7, 0.1),
        (ol.LinPEVIADV(bonus_scale=SCALE), SCALE * np.sqrt(D) * H, 1),
        (
            ol.LinPEVIADV(bonus_scale=SCALE, finite_features=10),
            SCALE * H * np.sqrt(np.log(2 * H**2 * 10 / 0.05)),
            1 / D,
        ),
    ],
    ids=repr,
)
def test_unweighted_agents_match_the_pseudocode(agent, beta, ridge):
    assert_matches(agent.fit(DATA), literal.value_iteration(PHI, ROWS, beta, ridge)[0])


@pytest.mark.parametrize("offset", [0, 2.0])
def test_plus_matches_the_pseudocode(offset):
    expected, _, largest = literal.plus(PHI, ROWS, OTHER_ROWS, SCALE, offset)
    assert largest > 8
    assert_matches(
        ol.LinPEVIADVPlus(bonus_scale=SCALE, variance_offset=offset).fit(DATA, variance_data=OTHER), expected
    )


def test_plus_splits_the_episodes_in_disjoint_halves():
    hands = split_episodes(300, 2, 5)
    halves = [[row for row, hand in zip(ROWS, hands, strict=True) if hand == half] for half in (0, 1)]
    assert [len(half) for half in halves] == [150, 150]
    assert_matches(ol.LinPEVIADVPlus(bonus_scale=SCALE, seed=5).fit(DATA), literal.plus(PHI, *halves, SCALE)[0])


def test_vapvi_matches_the_pseudocode():
    def sigma2(h, v):
        return literal.variance(PHI, ROWS, h, 1 / H**2, v)

    expected, _, largest = literal.value_iteration(PHI, ROWS, 0.1 * np.sqrt(D), 1 / H**2, sigma2)
    assert largest > 8
    assert_matches(ol.VAPVI().fit(DATA), expected)


def test_split_steps_gives_each_step_its_own_episodes():
    hands = split_episodes(300, H, 0)
    rows_by_step = [[episode[h] for episode, hand in zip(ROWS, hands, strict=True) if hand == h] for h in range(H)]
    expected = literal.value_iteration(PHI, list(zip(*rows_by_step, strict=True)), 0.3, 1)[0]
    assert_matches(ol.PEVI(radius=0.3, split_steps=True).fit(DATA), expected)


def test_theory_radius_is_the_proofs():
    agent = ol.LinPEVIADV(bonus_scale="theory", delta=0.1).fit(DATA)
    assert agent.radius_ == pytest.approx(4 * np.sqrt(D) * H * np.sqrt(np.log(2 * H**2 * 300 / 0.1)))
    assert ol.PEVI(bonus_scale="theory").fit(DATA).radius_ > agent.radius_


@pytest.mark.parametrize("kind", [ol.PEVI, ol.LinPEVIADV])
def test_radius_zero_is_lsvi(kind):
    assert_matches(kind(radius=0).fit(DATA), q_table(ol.LSVI().fit(DATA), 6))


def test_unit_variances_give_the_unweighted_regression():
    expected = q_table(ol.PEVI(radius=0.5, ridge=0.3).fit(DATA), 6)
    settings = {"radius": 0.5, "ridge": 0.3, "variance_offset": H**2}
    assert_matches(ol.VAPVI(**settings).fit(DATA), expected)
    assert_matches(ol.LinPEVIADVPlus(**settings).fit(DATA, variance_data=OTHER), expected)


@given(seed=st.integers(0, 1000), radius=st.floats(0, 1), discount=st.floats(0.5, 1))
def test_one_hot_features_give_the_tabular_method(seed, radius, discount):
    data = ol.collect(make("RandomLinear", n_states=4, n_actions=3, horizon=4, instance_seed=seed), 30, seed=seed)
    q, v = np.zeros((4, 4, 3)), np.zeros(4)
    for h in reversed(range(4)):
        counts, sums = np.zeros((4, 3)), np.zeros((4, 3))
        for x, (a,), r, following in (episode[h] for episode in literal.episodes_of(data)):
            counts[x, a] += 1
            sums[x, a] += r + discount * v[following]
        q[h] = np.clip(sums / (counts + 1) - radius / np.sqrt(counts + 1), 0, sum(discount**k for k in range(4 - h)))
        v = q[h].max(axis=1)
    for features in (ol.features.OneHot(), ol.features.Table(np.eye(12).reshape(4, 3, 12))):
        agent = ol.PEVI(features=features, radius=radius, discount=discount).fit(data)
        np.testing.assert_allclose(q_table(agent, 4), q, atol=1e-10)


def test_defaults_learn_the_papers_task():
    env = make("TwoState", horizon=20)
    assert ol.suboptimality(ol.LinPEVIADVPlus().fit(ol.collect(env, 5000, seed=0)), env) < 0.5


def test_weighting_cuts_the_error_where_variances_differ():
    env = make("UnequalVariance", horizon=20)
    errors = np.zeros(2)
    for seed in range(5):
        data = ol.collect(env, 1000, seed=seed)
        errors += [ol.suboptimality(kind(radius=0, ridge=0.01).fit(data), env) for kind in (ol.VAPVI, ol.LSVI)]
    assert errors[0] < errors[1] / 2


def test_continuous_states_are_learned():
    env = make("ContinuousLinear")
    agent = ol.VAPVI().fit(ol.collect(env, 5000, seed=0))
    assert ol.suboptimality(agent, env) < ol.suboptimality(None, env) / 10


def test_a_flattening_bonus_warns_and_ties_go_to_the_larger_unclipped_value():
    env = make("TwoState")
    data = ol.collect(env, 200, seed=0)
    with pytest.warns(ol.OfflineLinRLWarning, match="Lower bonus_scale"):
        agent = ol.PEVI(bonus_scale=10).fit(rebuilt(data, actions=99 - data.actions, features=ol.features.OneHot()))
    assert not agent.q_values(at(0, 0)).any()
    assert agent.act(at(0, 0)) == 99  # The most logged action has the smallest bonus.


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"bonus_scale": -1}, "bonus_scale must be a finite number of at least 0, but is -1"),
        ({"bonus_scale": "big"}, 'a number or "theory"'),
        ({"ridge": 0}, "ridge must be a finite number above 0"),
        ({"discount": 1.5}, "between 0 and 1"),
        ({"radius": float("nan")}, "radius must be"),
        ({"gamma": 0.9}, "PEVI has no setting 'gamma'. Its settings are features, discount"),
        ({"seed": -1}, "seed must be a whole number"),
        ({"features": "onehot"}, "must be a feature map"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(ol.OfflineLinRLError, match=message):
        ol.PEVI(**settings)


def test_too_few_episodes_to_split():
    one = ol.collect(ENV, 1, seed=0)
    with pytest.raises(ol.InputError, match="at least 2"):
        ol.LinPEVIADVPlus().fit(one)
    with pytest.raises(ol.InputError, match="split_steps"):
        ol.PEVI(split_steps=True).fit(one)
    with pytest.raises(ol.InputError, match="one task"):
        ol.LinPEVIADVPlus().fit(DATA, variance_data=ol.collect(make("TwoState"), 3))
