"""The learner that stays on the logged rows, against truth."""

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

import offline_linrl as ol
from offline_linrl._engine.landmarks.returns import look_ahead
from scripts.tasks.environments.control import swing_up
from tests.agents.adaptive.worlds import aiming, as_dataset, best_action, best_amounts, cases, sorting
from tests.helpers import rebuilt

THREE_AMOUNTS = gym.spaces.Box(-9, 9, (3,), float)


def anchored(log, **settings):
    agent = ol.AdaptivePEVI(**settings).fit(log)
    assert agent.chosen_["learner"] == "anchored"
    return agent


def miss(agent, k):
    return np.square(agent.act_batch(cases(300), step=0) - best_amounts(cases(300), k)).mean()


@pytest.mark.parametrize("k", [3, 17, 28])
def test_any_number_of_amounts_gains_on_cloning(k):
    assert miss(ol.BehaviorCloning().fit(aiming(k)), k) == pytest.approx(0.2**2, rel=0.25)
    assert miss(anchored(aiming(k)), k) < 0.8 * 0.2**2


def test_a_skilled_log_is_corrected_where_it_errs():
    agent, states = anchored(sorting()), cases(500)
    assert np.mean(agent.act_batch(states) == best_action(states)) > 0.9
    assert np.mean(ol.BehaviorCloning().fit(sorting()).act_batch(states) == (states[:, 0] > 0)) > 0.97


def test_a_log_that_explores_blindly_gets_the_exact_learner():
    blind = rebuilt(sorting(), actions=np.random.default_rng(0).permutation(sorting().actions))
    chosen = ol.AdaptivePEVI().fit(blind).chosen_
    assert (chosen["learner"], chosen["information"]) == ("exact", pytest.approx(0, abs=1e-9))


def test_the_information_is_the_mutual_information_of_an_episode():
    usual, blind = np.array([0.8, 0.1, 0.1]), np.array([0.45, 0.45, 0.1])
    assert anchored(sorting()).chosen_["information"] == pytest.approx(30 * usual @ np.log(usual / blind), rel=0.15)


def test_masks_bind():
    agent, states = anchored(sorting(masked=True)), cases(300)
    assert np.mean(agent.act_batch(states, masks=np.ones((300, 3))) == best_action(states)) > 0.85
    forbidden = best_action(states)[:, None] == np.arange(3)
    assert not np.any(agent.act_batch(states, masks=~forbidden) == best_action(states))


@pytest.mark.parametrize("reward", [0.0, 5.0, "noise"])
def test_rewards_that_say_nothing_leave_the_log_as_it_is(reward):
    log = aiming(3)
    rewards = np.random.default_rng(0).normal(size=log.n_steps) if reward == "noise" else np.full(log.n_steps, reward)
    assert miss(anchored(rebuilt(log, rewards=rewards)), 3) == pytest.approx(0.2**2, rel=0.3)


def test_the_units_of_reward_do_not_matter():
    rescaled = anchored(rebuilt(aiming(3), rewards=1e4 * aiming(3).rewards))
    np.testing.assert_allclose(rescaled.act_batch(cases(50)), anchored(aiming(3)).act_batch(cases(50)), atol=0.02)


def test_luck_is_not_rewarded():
    """A high first amount wins a prize one time in ten, and pays more than that is worth."""
    log = aiming(3, episodes=1000)
    offsets = log.actions - best_amounts(log.observations, 3) - 0.2
    prizes = (offsets[:, 0] > 0) * (10 * (np.random.default_rng(0).random(log.n_steps) < 0.1) - 1.5)
    chosen = anchored(rebuilt(log, rewards=prizes)).act_batch(cases(300))
    assert np.mean(chosen[:, 0] < best_amounts(cases(300), 3)[:, 0] + 0.2) > 0.9


def test_the_better_of_two_logged_policies_is_followed():
    """One pushes left and one right. Their average earns nothing."""
    rng = np.random.default_rng(0)
    states, sides = rng.uniform(-1, 1, (100, 41, 3)), np.resize([-1, 1], 100)[:, None, None]
    amounts = rng.normal(sides * states[:, :-1], 0.1)
    near = [np.square(amounts - side * states[:, :-1]).sum(axis=-1) < 0.1 for side in (-1, 1)]
    log = as_dataset(states, amounts, 0.5 * near[0] + near[1], THREE_AMOUNTS)
    assert ol.AdaptivePEVI(caution="logged").fit(log).chosen_["episodes"] == 100
    agent = anchored(log)
    assert agent.chosen_["episodes"] <= 50
    assert np.abs(agent.act_batch(cases(200)) - cases(200)).mean() < 0.08


def test_noise_that_drifts_is_no_style():
    """One policy made every episode, and the luckiest are no better guide than the rest."""
    rng = np.random.default_rng(0)
    states = rng.uniform(-1, 1, (100, 201, 3))
    noise = lfilter([0.1], [1, -0.8], rng.normal(size=(100, 200, 3)), axis=1)
    agent = anchored(as_dataset(states, states[:, :-1] + noise, noise[..., 0], THREE_AMOUNTS))
    assert agent.chosen_["episodes"] > 80


def test_what_a_rough_model_misses_is_no_style():
    """One intricate policy made every episode. Luck sends each to a place, and some places pay more."""
    rng = np.random.default_rng(0)
    places = rng.uniform(-1, 1, (30, 3))[rng.integers(30, size=200)]
    states = rng.normal(places[:, None], 0.2, (200, 101, 3))
    states[:, 0] = 0
    amounts = rng.normal(np.sin(6 * states[:, :-1]), 0.2)
    agent = anchored(as_dataset(states, amounts, states[:, :-1, 0], THREE_AMOUNTS))
    assert agent.chosen_["episodes"] > 180


def test_the_rounds_of_improvement_settle():
    """On this pendulum, full steps swing between a policy that holds it up and one far below the log."""
    noise = iter(lfilter([0.63], [1, -0.85], np.random.default_rng(0).normal(size=20_000)))

    def noisy_teacher(observation):
        return np.clip(swing_up(observation) + next(noise), -2, 2).astype("f")

    agent = anchored(ol.collect(gym.make("Pendulum-v1"), 100, policy=noisy_teacher, seed=0))
    assert ol.evaluate(agent, gym.make_vec("Pendulum-v1", 20), 20, seed=0).mean > -200


def test_steps_that_differ_get_their_own_actions():
    log = aiming(4, episodes=1500, horizon=2)
    signs = np.resize([1, -1], log.n_steps)
    agent = anchored(rebuilt(log, rewards=signs * (log.actions - best_amounts(log.observations, 4))[:, 0]))
    first, second = (agent.act_batch(cases(100), step=step)[:, 0] for step in (0, 1))
    assert np.all(first - second > 0.4)


@pytest.mark.parametrize("repaid", [0.7, 1.4])
def test_a_late_reward_counts_in_full(repaid):
    """The first amount at the first step is a loan, repaid at the last. The state shows the step and the loan."""
    rng = np.random.default_rng(0)
    amounts, states, rewards = rng.normal(size=(1500, 5, 4)), np.zeros((1500, 6, 2)), np.zeros((1500, 5))
    states[..., 0], states[:, 1:, 1] = np.arange(6), amounts[:, :1, 0]
    rewards[:, 0], rewards[:, 4] = -amounts[:, 0, 0], repaid * amounts[:, 0, 0]
    agent = anchored(as_dataset(states, amounts, rewards, gym.spaces.Box(-9, 9, (4,), float)))
    assert agent.act([0.0, 0.0], step=0)[0] * np.sign(repaid - 1) > 0.5


def test_the_values_are_those_of_the_policy():
    """Whatever the actions, a step earns 1 and the first input, which is drawn afresh."""
    log = aiming(3, horizon=4)
    agent = anchored(rebuilt(log, rewards=1 + log.observations[:, 0]), discount=0.9, pool_steps=False)
    for step in range(4):
        values = [agent.q_values(case, agent.act(case, step=step), step=step)[0] for case in cases(200)]
        errors = values - cases(200)[:, 0] - sum(0.9**ahead for ahead in range(4 - step))
        assert abs(errors.mean()) < 0.08
        assert errors.std() < 0.2


@given(st.lists(st.tuples(st.floats(-9, 9), st.floats(0, 1)), min_size=1, max_size=40))
def test_looking_ahead_solves_the_recursion(rows):
    terms, decays = np.array(rows).T
    expected = [0.0]
    for term, decay in rows[::-1]:
        expected.append(term + decay * expected[-1])
    np.testing.assert_allclose(look_ahead(terms, decays), expected[:0:-1], atol=1e-3)


@pytest.mark.parametrize("kind", [ol.AdaptivePEVI, ol.BehaviorCloning])
@pytest.mark.parametrize("log", [sorting, lambda: aiming(3)], ids=["finite", "amounts"])
def test_a_saved_agent_acts_the_same(kind, log, tmp_path):
    agent = kind().fit(log())
    agent.save(tmp_path / "agent.h5")
    loaded = ol.load_agent(tmp_path / "agent.h5")
    np.testing.assert_array_equal(loaded.act_batch(cases(99)), agent.act_batch(cases(99)))
    np.testing.assert_array_equal([loaded.act(case) for case in cases(99)], [agent.act(case) for case in cases(99)])
    np.testing.assert_allclose([agent.act(case) for case in cases(5)], agent.act_batch(cases(5)), atol=1e-3)


def test_a_log_past_memory(tmp_path):
    aiming(3).save(tmp_path / "log.h5")
    agent = ol.AdaptivePEVI().fit(tmp_path / "log.h5", memory_limit="4MiB")
    np.testing.assert_allclose(agent.act_batch(cases(50)), anchored(aiming(3)).act_batch(cases(50)), atol=0.05)


def test_a_tree_keeps_the_gain():
    small = ol.simplify(anchored(sorting()), sorting())
    assert np.mean(small.act_batch(cases(500), step=0) == best_action(cases(500))) > 0.9
    assert miss(ol.simplify(anchored(aiming(3)), aiming(3), depth=6), 3) < 0.1


@pytest.mark.parametrize("log", [sorting, lambda: aiming(3)], ids=["finite", "amounts"])
def test_a_verdict_and_its_report(log, tmp_path):
    result = ol.improve(log(), seed=0)
    assert result.agent.chosen_["learner"] == "anchored"
    assert result.estimate.mean > log().returns.mean()
    result.save_report(tmp_path / "report.html")
    assert "under the default features" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_report_on_cloning(tmp_path):
    ol.improve(sorting(), agent=ol.BehaviorCloning(), seed=0).save_report(tmp_path / "report.html")
    assert "under the default features" in (tmp_path / "report.html").read_text(encoding="utf-8")
