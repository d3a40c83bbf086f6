"""Amounts as actions, from collecting to the verdict."""

import pickle

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import offline_linrl as ol
from tests.helpers import assert_same_data, at, columns_of, make

ENV = make("AmountLinear")
DATA = ol.collect(ENV, 4000, seed=0)


def bandit(n, choose, pay, seed=0, **options):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 3))
    dose = choose(rng, x)
    frame = pd.DataFrame(x, columns=list("xyz")).assign(dose=dose, reward=pay(x, dose) + 0.3 * rng.normal(size=n))
    return ol.read_log(frame, action="dose", continuous=True, horizon=1, **options)


def doses(agent, x):
    return agent.recommend(pd.DataFrame({"x": x, "y": 0.0, "z": 0.0}))["recommended_action"].to_numpy()


def test_the_known_optimum_is_that_of_a_fine_grid():
    model, a = ENV.unwrapped.model, np.linspace(0, 1, 2001)[:, None]
    values, weights = np.zeros(10), np.hstack([(1 - a) ** 2, 2 * a * (1 - a), a**2])
    for step in reversed(range(5)):
        values = ((model.mean_rewards(step) + model.expect(step, values)) @ weights.T).max(axis=1)
    assert ol.optimal_value(ENV) == pytest.approx(model.initial @ values, abs=1e-6)


@pytest.mark.parametrize("kind", [ol.LSVI, ol.PEVI, ol.LinPEVIADV, ol.LinPEVIADVPlus, ol.VAPVI, ol.AdaptivePEVI])
def test_agents_near_the_optimum_and_after_saving(kind, tmp_path):
    agent = kind().fit(DATA)
    assert ol.suboptimality(agent, ENV) < 0.25 * ol.suboptimality(None, ENV)
    agent.save(tmp_path / "agent.h5")
    loaded = ol.load_agent(tmp_path / "agent.h5")
    actions = [agent.act(at(state, 1)) for state in range(10)]
    assert all(map(ENV.action_space.contains, actions))
    np.testing.assert_allclose(loaded.act_batch(np.arange(10), step=1), actions)
    np.testing.assert_array_equal(loaded.q_values(at(3, 0), [0.1, 0.7]), agent.q_values(at(3, 0), [0.1, 0.7]))


def test_the_papers_formula_with_a_users_features():
    def phi(state, amount):
        return [1, state / 9, amount[0], amount[0] ** 2]

    data = ol.collect(make("AmountLinear", horizon=1), 300, seed=0)
    agent, grid = ol.PEVI(features=phi, radius=0.5).fit(data), np.linspace(0, 1, 501)
    rows, asked = (
        np.array(list(map(phi, data.observations["state"], data.actions))),
        np.array([phi(4, [a]) for a in grid]),
    )
    inverse, scale = np.linalg.inv(rows.T @ rows + np.eye(4)), data.reward_range[1]
    q = asked @ inverse @ rows.T @ data.rewards - 0.5 * scale * np.sqrt(np.vecdot(asked @ inverse, asked))
    np.testing.assert_allclose(agent.q_values(at(4, 0), grid), q, atol=1e-9)
    assert agent.act(at(4, 0))[0] == pytest.approx(grid[q.argmax()], abs=0.003)


@given(st.integers(1, 6), st.integers(0, 1000))
def test_the_search_finds_a_peak_of_several_amounts(k, seed):
    rng = np.random.default_rng(seed)
    peak, actions = rng.uniform(-1.3, 1.3, k), rng.uniform(-1, 1, (100, k))
    zeros, ends = np.zeros(100, int), {"terminations": np.ones(100), "truncations": np.zeros(100)}
    data = ol.Dataset.from_arrays(
        observations=zeros,
        next_observations=zeros,
        actions=actions,
        rewards=-((actions - peak) ** 2).sum(axis=1),
        action_space=gym.spaces.Box(-1, 1, (k,), np.float64),
        **ends,
    )
    phi = ol.features.FromFunction(lambda state, a: np.column_stack([a[:, :1] ** 0, a, a**2]), batched=True)
    np.testing.assert_allclose(ol.LSVI(features=phi, ridge=1e-8).fit(data).act(0), peak.clip(-1, 1), atol=0.04)


def test_learned_features_follow_the_best_dose(tmp_path):
    data = bandit(4000, lambda rng, x: rng.normal(5, 1.5, len(x)), lambda x, dose: -((dose - 5 - x[:, 0]) ** 2) / 4)
    agent = ol.AdaptivePEVI().fit(data)
    agent.save(tmp_path / "agent.h5")
    for policy in (agent, ol.load_agent(tmp_path / "agent.h5")):
        np.testing.assert_allclose(doses(policy, [-1, 0, 1]), [4, 5, 6], atol=0.25)
    assert data.action_space.contains(agent.act({"x": 0, "y": 0, "z": 0}))
    np.testing.assert_allclose(doses(ol.LSVI().fit(data), [-1, 1]), [4, 6], atol=0.5)
    with pytest.raises(ol.InputError, match="takes the amounts"):
        agent.q_values([0, 0, 0])


def test_the_choice_stays_where_the_log_goes_in_that_state(tmp_path):
    data = bandit(4000, lambda rng, x: 3 * x[:, 0] + rng.uniform(-0.5, 0.5, len(x)), lambda x, dose: dose)
    np.testing.assert_allclose(doses(ol.AdaptivePEVI().fit(data), [-1, 1]), [-2.5, 3.5], atol=0.15)
    ol.BehaviorCloning().fit(data).save(tmp_path / "clone.h5")
    np.testing.assert_allclose(doses(ol.load_agent(tmp_path / "clone.h5"), [-1, 1]), [-3, 3], atol=0.1)
    assert ol.coverage(data, lambda row: 3 * row["x"] + 2).outside > 0.95


def test_a_gap_between_two_habits_is_not_chosen():
    data = bandit(
        3000, lambda rng, x: rng.normal(rng.choice([0, 10], len(x)), 0.7), lambda x, dose: -((dose - 5) ** 2) / 20
    )
    for kind in (ol.AdaptivePEVI, ol.BehaviorCloning):
        assert np.abs(doses(kind().fit(data), [-1, 0, 1]) - 5).min() > 2.5


def test_estimates_hold_the_truth():
    agent = ol.AdaptivePEVI().fit(DATA)
    test = ol.collect(ENV, 3000, seed=1)
    for policy in (agent, lambda obs: 0.9):
        found = ol.estimate_value(policy, test, confidence=0.99)
        assert found.lower < ol.exact_value(policy, ENV) < found.upper < found.lower + 1
    with pytest.raises(ol.InputError, match="draws at random"):
        ol.estimate_value(ol.policies.Uniform(), test)


@pytest.mark.parametrize("effect", [0, 1])
def test_the_verdict_on_a_biased_log(effect, tmp_path):
    result = ol.improve(
        bandit(
            3000, lambda rng, x: rng.normal(x[:, 0]), lambda x, dose: 2 * x[:, 0] - effect * np.abs(dose - x[:, 0] - 1)
        )
    )
    assert result.improves == bool(effect)
    result.save_report(tmp_path / "report.html")


def test_a_bias_that_smooth_models_blur_is_allowed_for():
    def quadrant(x):
        return 2.0 * (x[:, 0] * x[:, 1] > 0)

    log = bandit(3000, lambda rng, x: rng.normal(quadrant(x)), lambda x, dose: quadrant(x), observations=list("xyz"))
    result = ol.improve(log, features=ol.features.Learned())
    assert not result.improves
    with_leaves = ol.improve(log)
    assert not with_leaves.improves
    assert abs(with_leaves.gain.mean) < result.gain.mean / 2


@pytest.mark.parametrize("name", ["run.h5", "run-v0", "run.csv"])
def test_files_keep_amounts(name, tmp_path):
    data, path = ol.collect(gym.make_vec("Pendulum-v1", 2), 3, horizon=4, seed=0), tmp_path / name
    data.save(path) if name == "run.h5" else ol.export_dataset(data, path)
    again = ol.read_log(path, continuous=True) if name == "run.csv" else ol.load_dataset(path)
    np.testing.assert_array_equal(again.actions, data.actions)
    assert again.behavior_probabilities.tolist() == [0.25] * 12
    if name != "run.csv":
        assert_same_data(again, data)


def test_a_log_with_two_amounts():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(1500, 3)), columns=["x", "water", "feed"])
    frame = frame.assign(cost=(frame.water - 1) ** 2 + (frame.feed + frame.x / 2) ** 2, propensity=2.5)
    halves = [
        ol.read_log(rows, action=["water", "feed"], continuous=True, horizon=1) for rows in (frame[:700], frame[700:])
    ]
    advice = ol.AdaptivePEVI().fit(halves).recommend(pd.DataFrame({"x": [1.0]}))
    np.testing.assert_allclose(advice[["recommended_water", "recommended_feed", "cost"]], [[1, -0.5, 0]], atol=0.2)
    with pytest.raises(ol.InputError, match="continuous=True"):
        ol.read_log(frame, action="water", horizon=1)


def test_what_amounts_cannot_do():
    with pytest.raises(ol.InputError, match="features for each of a few actions"):
        ol.LSVI(features=ol.features.OneHot()).fit(DATA)
    with pytest.raises(ol.InputError, match="function that returns an amount"):
        ol.collect(ENV, 2, policy=ol.policies.Table([1.0]))
    for function, arguments in ((ol.theory.kappa, [ENV]), (ol.theory.instance_bound, [DATA, ENV])):
        with pytest.raises(ol.InputError, match="list of actions"):
            function(*arguments)
    box, columns = gym.spaces.Box(0, 1, (1,)), columns_of(DATA)
    with pytest.raises(ol.InputError, match="game's actions must be discrete"):
        ol.Dataset.from_arrays(
            **columns | {"actions": np.tile(DATA.actions, 2)}, action_space=gym.spaces.Tuple([box, box])
        )
    with pytest.raises(ol.InputError, match="must lie in Box"):
        ol.Dataset.from_arrays(**columns | {"actions": DATA.actions + 1}, action_space=box)


def test_coverage_over_several_steps():
    data = ol.collect(gym.make("Pendulum-v1"), 30, horizon=8, seed=0)
    found = ol.coverage(data, lambda obs: 0.0)
    assert (found.episodes.tolist(), found.choice, found.outside) == ([30] * 8, 1, 0)


def test_a_verdict_on_amounts_can_be_pickled():
    result = ol.improve(ol.collect(ENV, 200, seed=0))
    assert str(pickle.loads(pickle.dumps(result))) == str(result)


def test_a_pendulum_swings_up_from_random_play():
    """Its speed hardly shows in the values of the next twenty steps."""
    agent = ol.AdaptivePEVI().fit(ol.collect(gym.make("Pendulum-v1"), 200, seed=3))
    assert ol.evaluate(agent, gym.make_vec("Pendulum-v1", 20), 20, seed=0).mean > -250
